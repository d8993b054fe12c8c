from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import Operator, SparsePauliOp

import qiskit_hwlearn as hw
from qiskit_hwlearn.records.calibration import Calibration
from tests.reference import (
    assert_unbiased_and_covering,
    draw_bits,
    exact,
    probabilities,
    sample,
    tilted_state,
)


def misread(bits, errors, rng):
    return bits ^ (rng.random(bits.shape) < np.where(bits, errors[:, 1], errors[:, 0]))


def noisy(plan, bits, errors, rng, calibration_shots=1000):
    blank = np.zeros((calibration_shots, plan.num_qubits), dtype=int)
    calibration = Calibration.from_bits(
        misread(blank, errors, rng), misread(1 - blank, errors, rng)
    )
    batch = hw.Records.from_bits(plan, misread(bits, errors, rng))._batches[0]
    return hw.Records([replace(batch, calibration=calibration)])


def test_mitigated_values_cover_and_raw_ones_are_off():
    rng, state = (
        np.random.default_rng(1),
        tilted_state(10, 0).from_label("0r1+0l-1+0").evolve(Operator.from_label("T"), [1]),
    )
    errors = np.column_stack([rng.uniform(0.02, 0.04, 10), rng.uniform(0.05, 0.08, 10)])
    terms = [("Y", [8]), ("ZZ", [2, 5]), ("XXX", [1, 3, 6]), ("ZZZZ", [0, 2, 7, 9])]
    observables = [SparsePauliOp.from_sparse_list([(*term, 1)], 10) for term in terms]
    observables.append(sum(observables))
    plan, truth = hw.make_plan(observables, shots=3000), exact(state, observables)
    odds = probabilities(state, plan)
    # So few calibration shots that leaving out their noise would spoil the coverage.
    runs = [noisy(plan, draw_bits(odds, plan.shots, rng), errors, rng, 800) for _ in range(600)]
    assert_unbiased_and_covering([hw.estimate(records, observables) for records in runs], truth)
    raw = [hw.estimate(records, observables, mitigate_readout=False) for records in runs[:20]]
    assert (np.abs(np.mean([r.evs for r in raw], axis=0) - truth) > 3 * raw[0].stds)[:4].all()


@pytest.mark.parametrize("kernel", ["fitted", "shadow"])
def test_merged_parts_keep_their_own_calibration_under_reversed_axes(kernel):
    rng, state = np.random.default_rng(2), tilted_state(2, 4)
    observables = [SparsePauliOp(["XY", "YX", "IZ"]), SparsePauliOp("YI")]
    results = []
    for seed in range(500):
        parts = []
        for part, errors in enumerate(([[0.01, 0.2]] * 2, [[0.15, 0.03]] * 2, None)):
            plan = hw.random_plan(2, settings=150, shots_per_setting=1 + part, seed=3 * seed + part)
            records = sample(state, plan, rng)
            parts.append(
                noisy(plan, records.bits, np.array(errors), rng, 300)
                if errors
                else records.with_readout_errors([0, 0])
            )
        results.append(hw.estimate(parts[0].merge(*parts[1:]), observables, kernel=kernel))
    assert_unbiased_and_covering(results, exact(state, observables))


@pytest.mark.usefixtures("no_few_shot_rule")
def test_symmetric_observables_are_mitigated_like_their_expansions():
    rng, plan = (
        np.random.default_rng(3),
        hw.random_plan(5, settings=40, shots_per_setting=30, seed=1),
    )
    records = noisy(
        plan, sample(tilted_state(5, 1), plan, 1).bits, rng.uniform(0.02, 0.1, (5, 2)), rng
    )
    symmetric = [
        hw.SymmetricProjector([1, 0.5j, -0.3, 0.8], qubits=[0, 2, 3]),
        *hw.spin_observables(5)[1:5],
    ]
    expanded = [
        hw.LocalPauli().split(item)[0]
        for item in [
            hw.SymmetricProjector([1, 0.5j, -0.3, 0.8], qubits=[0, 2, 3], num_qubits=5),
            *symmetric[1:],
        ]
    ]
    first, second = hw.estimate(records, symmetric), hw.estimate(records, expanded)
    assert np.allclose(first.evs, second.evs)
    assert np.allclose(first.covariance(), second.covariance())


def test_a_30_qubit_fidelity_is_mitigated():
    rng, projector = np.random.default_rng(4), hw.SymmetricProjector.ghz(30)
    plan = hw.make_plan(projector, shots=30_000)
    bits = rng.integers(2, size=(plan.num_shots, 30))
    axes = np.repeat(plan.axes[:, 0], plan.shots, axis=0)
    odd = np.cos(30 * np.arctan2(axes[:, 1], axes[:, 0])) < 0
    bits[:, 0] ^= (bits.sum(axis=1) + odd) % 2
    bits = np.where(axes[:, 2:] == 1, bits[:, 1:2], bits)
    records = noisy(plan, bits, rng.uniform(0.005, 0.02, (30, 2)), rng, 20_000)
    result = hw.estimate(records, projector)
    assert abs(result.evs - 1) < 4 * result.stds < 0.08
    assert hw.estimate(records, projector, mitigate_readout=False).evs < 0.7
    with pytest.raises(ValueError, match="Rigorous intervals do not cover"):
        result.intervals(method="rigorous")


def test_a_dead_qubit_is_refused_only_where_it_matters():
    rng, plan = np.random.default_rng(5), hw.make_plan("ZZ", shots=500)
    records = noisy(plan, np.zeros((500, 2), dtype=int), np.array([[0.02, 0.03], [0.5, 0.5]]), rng)
    assert hw.estimate(records, "IZ").evs == pytest.approx(1, abs=0.06)
    with pytest.raises(ValueError, match="qubit 1 cannot be inverted"):
        hw.estimate(records, "ZZ")


def test_errors_that_come_together_in_a_calibration_count_together():
    flips = (np.arange(1000) < 100)[:, None].repeat(2, axis=1)
    calibration = Calibration.from_bits(flips, np.ones_like(flips))
    batch = hw.Records.from_counts([(0, 0, 1)], [{"00": 50}])._batches[0]
    records = hw.Records([replace(batch, calibration=calibration)])
    result = hw.estimate(records, ["IZ", {"IZ": 1, "ZI": 1}, {"IZ": 1, "ZI": -1}])
    variances = result._estimates.variances
    # The estimate is (1 + p) / (1 − p), with p = 0.1 from 1,000 shots.
    shared = (2 / 0.9**2) ** 2 * 0.1 * 0.9 / 999
    assert variances.of_calibration == pytest.approx([shared, 4 * shared, 0])
    # No 1 was misread, so the few-shot rule takes that rate as uncertain by about two errors. It
    # adds little to the other rate. Both count for each qubit on its own.
    unseen = (0.2 / 0.9**2) ** 2 * 8 / 1007 / 4000
    unseen += (2 / 0.9**2) ** 2 * 8 / 1007 * (0.25 - 0.09) / 1000
    assert variances.other == pytest.approx([unseen, 2 * unseen, 2 * unseen])
