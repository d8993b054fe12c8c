"""The shots with a known number of ones."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_hwlearn as hw
from qiskit_hwlearn.model.features import NO_QUBIT
from qiskit_hwlearn.model.products import Products
from qiskit_hwlearn.postprocessing.extrapolation.sectors import odds_of_ones, sector_means
from qiskit_hwlearn.records.batch import Sector
from tests.controls import dense_pulses
from tests.reference import assert_unbiased_and_covering, draw_bits, exact, sample
from tests.synthetic import shot_noise, uneven


def hopping(size, angles):
    circuit = QuantumCircuit(size)
    for qubit, angle in enumerate(angles):
        circuit.append(
            XXPlusYYGate(angle, 0.4 * qubit), [qubit % (size - 1), qubit % (size - 1) + 1]
        )
    return circuit


STATE = Statevector.from_label("00011").evolve(hopping(5, [0, 1.1, 0.9, 1.7, 0.6]))
ODDS = STATE.probabilities()[None]
Z_TERMS = ["IIIIZ", "IIZZI"]


def test_the_counted_qubits_must_be_read_and_the_others_need_not():
    bits = [[1, 0, 0], [1, np.nan, 0], [0, 1, np.nan], [1, 1, 0], [0, 0, 1]]
    records = hw.Records.from_bits("Z", bits, labels={"shot": range(5)})
    assert records.post_select(1).labels["shot"].tolist() == [0, 4]
    assert records.post_select(1, [1, 0]).labels["shot"].tolist() == [0, 2]
    twice = records.post_select(1, [0, 1]).post_select(0, [2])
    assert (twice.labels["shot"].tolist(), twice.provenance[0]["kept_share"]) == ([0], 0.2)


def test_reversed_axes_and_totals_count_along_z():
    axes = [[(0, 0, 1), (0, 0, -1), (1, 0, 0)]] * 3
    records = hw.Records.from_bits(axes, [[1, 1, 0], [1, 0, 0], [0, 0, 1]])
    assert records.post_select(1, [0, 1]).bits.tolist() == [[1, 1, 0], [0, 0, 1]]
    totals = hw.Records.from_totals([(0, 0, 1), (0, 0, -1)], [[1, 2], [1, 2]], num_qubits=3)
    assert totals.post_select(1).totals.tolist() == [1, 2]


def test_readout_errors_go_to_first_order_with_no_calibration_and_true_error_bars():
    rng = np.random.default_rng(0)

    def misread(bits):
        return bits ^ (rng.random(bits.shape) < np.where(bits, 0.03, 0.002))

    runs = [hw.Records.from_bits("Z", misread(draw_bits(ODDS, [400], rng))) for _ in range(300)]
    selected = [run.post_select(2) for run in runs]
    results = [hw.estimate(records, Z_TERMS) for records in selected]
    assert_unbiased_and_covering(results, exact(STATE, Z_TERMS))
    # Equal qubits are dropped alike, so their rates have nothing to correct.
    calibrated = hw.estimate(selected[0].with_readout_errors([0.002, 0.03]), Z_TERMS)
    np.testing.assert_allclose(calibrated.evs, results[0].evs, atol=1e-6)


def test_other_settings_are_refused_and_the_way_out_works():
    energy = SparsePauliOp(["IIIXX", "IIIYY", "IIZZI"], [1, 1, 0.5])
    plan = hw.make_plan(energy, shots=60_000)
    bits = uneven(sample(STATE, plan, 0).bits, np.random.default_rng(1))
    records = hw.Records.from_bits(plan, bits).with_readout_errors([0.02, 0.12])
    with pytest.raises(ValueError, match=r"do not conserve.*records.select\(is_z\)"):
        records.post_select(2)
    is_z = (abs(records.axes[:, :, 2]) > 0.999).all(axis=1)
    merged = records.select(is_z).post_select(2) + records.select(~is_z)
    with warnings.catch_warnings(action="error"):
        result = hw.estimate(merged, energy, mitigate_readout=True)
    assert abs(result.evs - exact(STATE, energy)) < 4 * result.stds


@pytest.mark.parametrize("size", [3, 9])
def test_circuits_and_pulses_are_judged_by_what_they_do(size):
    hop = hopping(size, [0.7])
    control = hw.UnitarySet([hop, QuantumCircuit(size)])
    records = hw.run(hopping(size, []), hw.random_plan(size, control, settings=9, seed=0))
    assert records.post_select(0).num_shots == records.post_select(0, [0, 1]).num_shots == 9
    with pytest.raises(ValueError, match="do not conserve"):
        records.post_select(0, [1, 2])


def test_only_the_reading_with_no_pulse_conserves_the_number():
    control = hw.GlobalPulses.rydberg([0, 30], c6=dense_pulses.C6, **dense_pulses.LIMITS)
    along_z, along_x = (
        hw.run(QuantumCircuit(2), hw.make_plan(label, control, shots=200, allow_bias=True))
        for label in ("IZ", "IX")
    )
    assert along_z.post_select(0).num_shots == 200
    with pytest.raises(ValueError, match="do not conserve"):
        along_x.post_select(0)


def scrambled(factor, shots, rng):
    """A shot stays right with the chance exp(−0.3 λ), and otherwise has two ones or none."""
    bits = draw_bits(ODDS, [shots], rng)
    is_wrong = rng.random(shots) > np.exp(-0.3 * factor)
    bits[is_wrong] = rng.permuted(bits[is_wrong], axis=1)
    bits[rng.random(shots) < 0.1 * factor] = 0
    return bits


def test_each_point_and_factor_has_its_share_and_decays_towards_the_sector(tmp_path):
    rng = np.random.default_rng(2)
    batches = []
    for point, factor, _ in itertools.product((0, 1), (1.0, 3.0), range(2)):
        labels = {"point": point, "noise_factor": factor}
        (batch,) = hw.Records.from_bits("Z", scrambled(factor, 50_000, rng), labels=labels)._batches
        batches.append(replace(batch, point=f"point = {point}"))
    hw.Records(batches).post_select(2).save(tmp_path / "shots")
    records = hw.Records.load(tmp_path / "shots")
    shares = {(own["point"], own["noise_factor"], own["kept_share"]) for own in records.provenance}
    assert [share for *_, share in sorted(shares)] == pytest.approx([0.9, 0.7] * 2, abs=0.01)
    result = hw.estimate(records, Z_TERMS, by="point")
    assert (np.abs(result.evs - exact(STATE, Z_TERMS)) < 3.5 * result.stds).all()
    counts = hw.counting_statistics(records, qubits=[0, 1], by="point")
    truth = np.bincount([0, 1, 1, 2], STATE.probabilities([0, 1]))
    assert (np.abs(counts.evs - truth) < 3.5 * counts.stds).all()
    assert shot_noise(result).max() < 0.012
    assert counts.stds.max() < 0.015


def test_nested_sectors_extrapolate_alike_however_they_are_named():
    rng = np.random.default_rng(0)
    factors = np.repeat([1, 3], 20_000)
    mixed = np.hstack([np.eye(size, dtype=int)[rng.integers(size, size=40_000)] for size in (2, 3)])
    is_intact = rng.random(40_000) < np.exp(-0.3 * factors)
    bits = np.where(is_intact[:, None], [0, 1, 1, 0, 0], mixed)
    records = hw.Records.from_bits("Z", bits, labels={"noise_factor": factors})
    apart = hw.estimate(records.post_select(1, [0, 1]).post_select(1, [2, 3, 4]), "ZIIII")
    nested = hw.estimate(records.post_select(2).post_select(1, [0, 1]), "ZIIII")
    assert nested.evs == pytest.approx(apart.evs)
    assert abs(apart.evs - 1) < 3 * shot_noise(apart)
    with pytest.raises(ValueError, match="partly overlap"):
        hw.estimate(records.post_select(1, [0, 1]).post_select(2, [1, 2, 3]), "ZIIII")


@given(st.integers(0, 10**6))
def test_means_in_a_sector_against_a_sum_over_its_outcomes(seed):
    rng = np.random.default_rng(seed)
    sectors = [Sector((0, 2, 5), int(rng.integers(4))), Sector((1, 4), int(rng.integers(3)))]
    bits = np.arange(64) >> np.arange(7)[:, None] & 1
    bits = bits[:, np.all([bits[list(q)].sum(axis=0) == ones for q, ones in sectors], axis=0)]
    supports = np.array([rng.choice([*range(6), NO_QUBIT], 4, replace=False) for _ in range(5)])
    for signs in (None, rng.integers(-1, 2, supports.shape) * (supports >= 0)):
        features = Products(supports, signs)
        assert sector_means(features, sectors) == pytest.approx(features.at(bits).mean(axis=1))
    counted = rng.choice(6, 4, replace=False)
    odds = np.bincount(bits[counted].sum(axis=0), minlength=5) / bits.shape[1]
    assert odds_of_ones(counted, sectors) == pytest.approx(odds)


def test_a_factor_that_keeps_no_shot_is_named():
    records = hw.Records.from_bits("Z", [[0, 1], [1, 1]], labels={"noise_factor": [1, 3]})
    with pytest.warns(hw.HWLearnWarning, match="at the noise factor 3"):
        records.post_select(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "No shot has 0 ones"),
        ((3,), "more than the 2"),
        ((0.5,), "whole"),
        ((1, [2]), "range"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        hw.Records.from_bits("Z", [[0, 1], [1, 1]]).post_select(*arguments)


def test_noisy_totals_are_refused():
    totals = hw.Records.from_totals("Z", [1.1, 0.8], num_qubits=3, detection_noise=0.2)
    with pytest.raises(ValueError, match="detection noise"):
        totals.post_select(1)
