"""Pulses whose areas are off: pairs that cancel it, and bounds on the rest."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hwlearn as hw
from tests.reference import (
    assert_unbiased_and_covering,
    draw_bits,
    exact,
    odds_with_errors,
    random_state,
    tilted_circuit,
    tilted_state,
)
from tests.synthetic import uneven

pytestmark = pytest.mark.filterwarnings("error::qiskit_hwlearn.HWLearnWarning")

STATE = tilted_state(3, 4)
PROFILE = np.array([-0.02, 0.006, 0.013])
ENERGY = SparsePauliOp(["IIY", "IXI", "ZII", "IZX", "IXZ", "YYI"], [1, -0.7, 0.6, 0.8, 0.8, 0.5])
W_STATE = hw.SymmetricProjector([0.1, 1, 0.2j, 0])
CASES = {
    "global": (ENERGY, {}),
    "tuned": (ENERGY, {"state": tilted_state(3, 5)}),
    "zoned": (ENERGY + SparsePauliOp("XIZ"), {"control": hw.Zoned([[0], [1, 2]])}),
    "Paulis": (ENERGY + SparsePauliOp("XYZ"), {"control": hw.LocalPauli()}),
    "spin": (hw.spin_observables(3)[4], {}),
    "fidelity": (W_STATE, {}),
    "tuned fidelity": (W_STATE, {"state": STATE}),
    "product": ("+r0", {"control": hw.LocalPauli()}),
}


def mean_of(plan, observable, odds, factors=1, **options):
    """Estimate from counts that follow the odds as nearly as whole numbers can."""
    counts = np.rint(odds * (plan.shots * factors)[:, None]).astype(int)
    return hw.estimate(hw.Records.from_counts(plan, counts), observable, **options)


def played(plan, errors, seed=0):
    bits = draw_bits(odds_with_errors(STATE, plan, errors), plan.shots, np.random.default_rng(seed))
    return hw.Records.from_bits(plan, bits)


@pytest.mark.parametrize("name", CASES)
def test_pairs_cancel_the_first_order_at_no_cost_whatever_shots_the_halves_get(name):
    observable, options = CASES[name]
    plain = hw.make_plan(observable, shots=400_000, **options)
    paired = hw.make_plan(observable, shots=400_000, amplitude_error=0.02, **options)
    assert paired.variances == pytest.approx(plain.variances, rel=0.01)
    truth = mean_of(plain, observable, odds_with_errors(STATE, plain, 0)).evs

    def slope(plan, factors=1):
        ends = (odds_with_errors(STATE, plan, sign * PROFILE) for sign in (1, -1))
        return np.subtract(*(mean_of(plan, observable, odds, factors).evs for odds in ends)) / 2

    factors = np.random.default_rng(0).uniform(0.3, 2, len(paired.shots))
    assert abs(slope(paired, factors)) < 0.05 * abs(slope(plain))
    found = mean_of(paired, observable, odds_with_errors(STATE, paired, PROFILE))
    assert abs(found.evs - truth) < found.bias_bounds
    assert found.bias_bounds == pytest.approx(paired.bias_bounds, rel=0.01)


def test_the_shares_and_the_bounds_are_those_of_the_formulas():
    theta = np.sqrt(0.8)
    axis = SparsePauliOp(["Y", "Z"], [np.sin(theta), np.cos(theta)])
    plan = hw.make_plan(3 * axis.tensor(axis), shots=10**5, amplitude_error=0.05)
    along = np.array([0, np.sin(theta), np.cos(theta)])
    signs = plan.axes[:, 0] @ along
    np.testing.assert_allclose(np.sort(signs), [-1, 1], atol=1e-6)
    assert plan.shots[signs < 0] / 10**5 == pytest.approx(theta / np.pi, abs=1e-4)
    assert plan.bias_bounds == pytest.approx(3 * 0.1**2 * theta * (np.pi - theta) / 2, rel=1e-4)
    for sign, area in [(1, theta), (-1, np.pi - theta)]:
        records = hw.Records.from_counts([sign * along], [{"00": 5, "01": 5}])
        found = hw.estimate(records.with_amplitude_error(0.05), 3 * axis.tensor(axis))
        assert found.bias_bounds == pytest.approx(3 * 0.1 * area)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["global", "zoned", "Paulis", "fidelity"]))
def test_the_bounds_hold_on_random_states_and_profiles(seed, name):
    observable, options = CASES[name]
    state = random_state(3, seed)
    errors = 0.15 * np.random.default_rng(seed).choice([-1, 1, 0.3], 3)
    for stated in (0.15, None):
        plan = hw.make_plan(observable, shots=10**5, amplitude_error=stated, **options)
        counts = np.rint(odds_with_errors(state, plan, errors) * plan.shots[:, None]).astype(int)
        records = hw.Records.from_counts(plan, counts).with_amplitude_error(0.15)
        found = hw.estimate(records, observable)
        truth = mean_of(plan, observable, odds_with_errors(state, plan, 0)).evs
        assert abs(found.evs - truth) < found.bias_bounds


def test_the_bound_is_reached_by_the_worst_state():
    plan = hw.make_plan("XXX", shots=10**6, amplitude_error=0.02)
    cat = (Statevector.from_label("rrr") + 1j * Statevector.from_label("lll")) / np.sqrt(2)
    found = mean_of(plan, "XXX", odds_with_errors(cat, plan, 0.02))
    assert abs(found.evs - exact(cat, "XXX")) == pytest.approx(found.bias_bounds, rel=0.01)


def test_a_lost_half_brings_the_first_order_back_into_the_bound():
    records = played(hw.make_plan("IIX", shots=1000, amplitude_error=0.05), 0)
    found = hw.estimate(records.select(records.axes[:, 0, 0] > 0), "IIX")
    assert found.bias_bounds == pytest.approx(0.05 * np.pi / 2)


@pytest.mark.parametrize("name", ["global", "Paulis"])
def test_atoms_that_are_lost_more_in_one_half_do_not_spoil_the_cancellation(name):
    observable, options = CASES[name]
    plan = hw.make_plan(observable, shots=400_000, amplitude_error=0.05, **options)
    bits = played(plan, -0.05).bits
    chances = np.repeat(np.arange(len(plan.shots)) % 2 * 0.5, plan.shots)
    missing = np.random.default_rng(1).random(bits.shape) < chances[:, None]
    found = hw.estimate(hw.Records.from_bits(plan, bits, missing=missing), observable)
    assert found.bias_bounds < 1.5 * plan.bias_bounds
    whole = mean_of(plan, observable, odds_with_errors(STATE, plan, -0.05))
    assert abs(found.evs - whole.evs) < 3 * found.stds


@pytest.mark.parametrize("options", [{}, {"kernel": "tuned"}, {"errors": "settings"}])
def test_error_bars_are_true(options):
    plan = hw.make_plan(ENERGY, shots=400, amplitude_error=0.05)
    odds = odds_with_errors(STATE, plan, -0.05)
    rng = np.random.default_rng(0)

    def job():
        return hw.Records.from_bits(plan, draw_bits(odds, plan.shots, rng))

    results = [hw.estimate(job().merge(job(), job()), ENERGY, **options) for _ in range(150)]
    assert_unbiased_and_covering(results, mean_of(plan, ENERGY, odds, 1000).evs, 0.9, 0.995)


def test_tuned_weights_keep_their_variance_in_pairs():
    options = {"shots": 400_000, "state": STATE}
    paired = hw.make_plan(ENERGY, amplitude_error=0.02, **options)
    found = mean_of(paired, ENERGY, odds_with_errors(STATE, paired, 0.0))
    assert found.stds**2 * 400_000 == pytest.approx(hw.make_plan(ENERGY, **options).variances, 0.01)


def test_halves_are_not_settings_to_compare():
    records = played(hw.make_plan("IIX", shots=10**5, amplitude_error=0.1), 0.1)
    assert np.isnan(hw.estimate(records, "IIX").consistency)
    with pytest.raises(ValueError, match="settings or jobs to compare"):
        hw.estimate(records, "IIX", errors="settings")


def test_the_difference_of_the_halves_is_the_error_of_plain_pulses():
    plain = hw.make_plan("IIX", shots=10**6)
    plan = hw.make_plan("IIX", shots=10**6, amplitude_error=0.05)
    found = mean_of(plan, ["IIX", "IXI"], odds_with_errors(STATE, plan, 0.04))
    unpaired = mean_of(plain, ["IIX", "IXI"], odds_with_errors(STATE, plain, 0.04))
    np.testing.assert_allclose(found.pair_difference.evs, unpaired.evs - found.evs, atol=1e-5)
    np.testing.assert_allclose(found.pair_difference.bias_bounds, 0.05 * np.pi / 2)
    np.testing.assert_allclose(found.pair_difference.stds, found.stds, rtol=1e-3)
    assert unpaired.pair_difference is None


def test_an_error_beyond_the_stated_one_is_refused_even_where_the_observable_hides_it():
    plan = hw.make_plan("IXX", shots=10**5, amplitude_error=0.02)
    up = Statevector.from_label("000")
    mean_of(plan, "IXX", odds_with_errors(up, plan, 0.02))
    counts = np.rint(odds_with_errors(up, plan, 0.05) * plan.shots[:, None]).astype(int)
    records = hw.Records.from_counts(plan, counts)
    with pytest.raises(ValueError, match=r"2.5 times more than amplitude_error=0.02"):
        hw.estimate(records, "IXX")
    assert (
        hw.estimate(records.with_amplitude_error(0.05), "IXX").bias_bounds
        > np.sin(0.05 * np.pi / 2) ** 2
    )


def test_readout_is_corrected_in_both_halves():
    plan = hw.make_plan(ENERGY, shots=200_000, amplitude_error=0.02)
    bits = uneven(played(plan, PROFILE).bits, np.random.default_rng(0))
    found = hw.estimate(hw.Records.from_bits(plan, bits).with_readout_errors([0.02, 0.12]), ENERGY)
    assert abs(found.evs - exact(STATE, ENERGY)) < 3 * found.stds + found.bias_bounds < 0.06


def test_a_guarantee_includes_the_bias():
    plain = hw.make_plan(ENERGY, epsilon=0.15)
    for options in ({}, {"state": STATE}):
        plan = hw.make_plan(ENERGY, epsilon=0.15, amplitude_error=0.05, **options)
        assert 0.149 < plan.guaranteed_error() <= 0.15
        assert plan.num_shots > 1.3 * plain.num_shots
        low, high = hw.estimate(played(plan, 0.05), ENERGY).intervals(method="rigorous")
        assert (high - low) / 2 == pytest.approx(plan.guaranteed_error())
    with pytest.raises(ValueError, match="not above the bias of"):
        hw.make_plan(ENERGY, epsilon=0.01, amplitude_error=0.05)


@pytest.mark.parametrize("name", ["tuned", "zoned"])
def test_files_keep_the_pairs(name, tmp_path):
    observable, options = CASES[name]
    hw.make_plan(observable, shots=3000, amplitude_error=0.05, **options).save(tmp_path / "plan")
    plan = hw.Plan.load(tmp_path / "plan")
    assert "paired against amplitude errors of up to 5%" in repr(plan)
    records = played(plan, 0.05)
    records = records.select(
        np.random.default_rng(1).random(3000) < 0.95, independent_of_outcomes=True
    )
    records.save(tmp_path / "records")
    records.to_csv(tmp_path / "shots.csv")
    found = hw.estimate(records, observable)
    for other in (
        hw.Records.load(tmp_path / "records"),
        hw.Records.from_csv(tmp_path / "shots.csv", plan),
    ):
        assert repr(hw.estimate(other, observable)) == repr(found)
    assert hw.estimate(hw.Records.from_csv(tmp_path / "shots.csv"), observable).bias_bounds > 0


def test_a_table_without_its_plan_is_seen_to_be_paired(tmp_path):
    path = tmp_path / "shots.csv"
    path.write_text("basis,q0,count\nX,0,156\nX,1,144\n-X,0,52\n-X,1,48\nZ,1,50\nZ,0,50\n")
    records = hw.Records.from_csv(path)
    assert hw.estimate(records, "X").evs == pytest.approx(0.02)
    found = hw.estimate(records.with_amplitude_error(0.05), "X")
    assert found.evs == pytest.approx(0)
    assert found.bias_bounds == pytest.approx((0.05 * np.pi / 2) ** 2 / 2)
    path.write_text("setting,basis,q0,count\n0,X,0,50\n1,X,1,50\n")
    with pytest.raises(ValueError, match="not played in pairs"):
        hw.Records.from_csv(path, hw.make_plan("X", shots=100, amplitude_error=0.05))


def test_other_records_keep_their_values_and_get_the_first_order_bound():
    plan = hw.random_plan(3, hw.LocalSU2(), settings=60, shots_per_setting=20, seed=0)
    records = played(plan, 0)
    stated = records.with_amplitude_error(0.03)
    for analysis in (
        lambda own: hw.estimate(own, ENERGY),
        lambda own: hw.estimate(own, ENERGY, kernel="shadow"),
        lambda own: hw.purity(own, [0], method="pauli"),
        lambda own: hw.purity(own, [0], method="hamming"),
        lambda own: hw.correlations(own, "XY"),
        lambda own: hw.overlap(own, STATE, [0, 1]),
    ):
        with warnings.catch_warnings(action="ignore"):
            before, after = analysis(records), analysis(stated)
        np.testing.assert_array_equal([after.evs, after.stds], [before.evs, before.stds])
        assert np.max(after.bias_bounds) > 0.03
    both_ways = hw.Records.from_counts(["Z", "-Z", "X"], [{"0": 9}, {"1": 9}, {"0": 9}])
    assert hw.estimate(both_ways.with_amplitude_error(0.1), "Z").bias_bounds >= 0.1 * np.pi / 2
    assert hw.counting_statistics(both_ways.with_amplitude_error(0.1), "X").bias_bounds.min() > 0


def test_very_many_pauli_settings_have_the_same_bound():
    records = hw.Records.from_pennylane(
        *np.random.default_rng(0).integers([[[2]], [[3]]], size=(2, 120_000, 15))
    )
    terms = [
        SparsePauliOp.from_sparse_list([("XZ", [i, j], 2)], 15) for i in range(15) for j in range(i)
    ]
    found = hw.estimate(records.with_amplitude_error(0.01), terms)
    np.testing.assert_allclose(found.bias_bounds, 0.01 * np.pi)


def test_circuits_play_one_pulse_and_other_devices_say_that_they_do_not():
    plan = hw.make_plan(ENERGY, shots=6000, amplitude_error=0.05)
    circuit = tilted_circuit(3, 4)
    for backend in (None, AerSimulator()):
        (pub,) = hw.build_circuits(circuit, plan, backend)
        assert pub.circuit.count_ops()["r"] == 3
    found = hw.estimate(
        hw.run(circuit, plan, AerSimulator(), mitigate_readout=True, seed=1), ENERGY
    )
    assert abs(found.evs - exact(STATE, ENERGY)) < 4 * found.stds
    assert (
        plan.bias_bounds < found.bias_bounds < 2 * plan.bias_bounds
    )  # for the calibration's pulse
    with pytest.raises(ValueError, match="has no gate r"):
        hw.estimate_cost(circuit, plan, FakeManilaV2())


def test_bad_input_is_refused():
    circuits = hw.UnitarySet([QuantumCircuit(1)])
    for arguments, message in [
        ({"amplitude_error": 5}, "for 5%, pass 0.05"),
        ({"amplitude_error": -0.1}, "amplitude_error"),
        ({"control": circuits}, "has no axes"),
    ]:
        with pytest.raises(ValueError, match=message):
            hw.make_plan("Z", **{"shots": 100, "amplitude_error": 0.05} | arguments)
    records = hw.run(QuantumCircuit(1), hw.make_plan("Z", circuits, shots=10))
    with pytest.raises(ValueError, match="no axes"):
        records.with_amplitude_error(0.05)


def test_plain_shots_merged_with_paired_ones_do_not_count_as_exact():
    plans = [hw.make_plan("IIY", shots=10**6, amplitude_error=own) for own in (0.05, None)]
    odds = [odds_with_errors(STATE, plan, -0.05) * plan.shots[:, None] for plan in plans]
    paired, plain = map(hw.Records.from_counts, plans, (np.rint(o).astype(int) for o in odds))
    with warnings.catch_warnings(action="ignore"):  # The two disagree, and rightly.
        result = hw.estimate(paired + plain, "IIY")
    assert 0.005 < abs(result.evs - exact(STATE, "IIY")) < result.bias_bounds


def test_a_calibration_through_the_same_weak_beam_is_within_the_bias_bound():
    plan = hw.make_plan("ZZZ", shots=10**6, amplitude_error=0.05)
    ones = np.random.default_rng(0).random((10**6, 3)) < np.sin(0.95 * np.pi / 2) ** 2
    records = hw.Records.from_counts(plan, [{"111": 10**6}])
    result = hw.estimate(records.with_calibration(0 * ones, ones), "ZZZ")
    assert 10 * result.stds < abs(result.evs + 1) < result.bias_bounds + 3 * result.stds < 0.08
