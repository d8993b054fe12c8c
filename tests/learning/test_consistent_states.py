import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    Statevector,
    entropy,
    negativity,
    partial_trace,
    random_clifford,
    random_density_matrix,
)

import qiskit_hwlearn as hw
from tests.learning.quenches import along, evolved, on
from tests.reference import (
    draw_bits,
    exact,
    odds_with_errors,
    random_operator,
    random_state,
    sample,
    tilted_circuit,
    tilted_state,
    unitaries,
)
from tests.synthetic import Decaying, calibrated, uneven

STATE = tilted_state(3, 4)
PLAN = hw.random_plan(3, settings=20, shots_per_setting=5000, seed=0)
RECORDS = sample(STATE, PLAN, 0)
HIDDEN = on(3, "XY", 0, 1) - on(3, "YX", 0, 1)
PROBES = [HIDDEN, on(3, "ZX", 0, 2), on(3, "YZX", 0, 1, 2), on(3, "Y", 1), along(3, "ZZ")]


def assert_hold(states, state=STATE, probes=PROBES, widest=0.4):
    low, high = states.bounds(probes)
    truth = exact(state, probes)
    assert np.all((low <= truth) & (truth <= high)), (low, truth, high)
    assert (high - low).max() < widest


def test_a_pure_state_is_pinned_down_under_global_rotations():
    states = hw.consistent_states(RECORDS, [2, 0, 1])
    assert_hold(states, widest=0.3)
    for qubit in range(3):
        true = negativity(STATE, [qubit])
        assert true - 0.08 < states.min_negativity([qubit]) <= true
    assert states.min_negativity([0, 2]) == pytest.approx(states.min_negativity([1]), abs=1e-4)
    assert 0.9 < states.min_purity() <= 1
    assert 0 < states.max_entropy() < 0.3
    assert "37 of their 63" in repr(states)


def test_under_local_control_the_bounds_close_in_on_a_mixed_patch():
    state = random_state(4, 1)
    plan = hw.random_plan(4, hw.LocalPauli(), settings=300, shots_per_setting=3000, seed=0)
    states = hw.consistent_states(sample(state, plan, 0), [3, 1])
    rho = partial_trace(state, [0, 2])
    assert rho.purity().real - 0.015 < states.min_purity() < rho.purity().real
    assert entropy(rho) < states.max_entropy() < entropy(rho) + 0.04
    assert negativity(rho, [0]) - 0.02 < states.min_negativity([1]) <= negativity(rho, [0])
    assert_hold(states, state, [on(4, "XY", 1, 3), on(4, "ZY", 3, 1) + 2 * on(4, "I", 0)], 0.04)


def test_one_axis_leaves_a_slice_of_the_bloch_ball():
    states = hw.consistent_states(hw.Records.from_counts("Z", {"0": 800_000, "1": 200_000}), [0])
    z = 0.6 + 1.96 * 0.8 / 1000 * np.array([-1, 1])
    np.testing.assert_allclose(states.bounds("Z"), z, atol=2e-5)
    np.testing.assert_allclose(states.bounds("Y"), np.sqrt(1 - z[0] ** 2) * np.r_[-1, 1], atol=1e-4)
    assert states.min_purity() == pytest.approx((1 + z[0] ** 2) / 2, abs=1e-4)
    assert states.max_entropy() == pytest.approx(entropy(np.diag([1 + z[0], 1 - z[0]]) / 2), 1e-4)


@pytest.mark.slow
def test_the_known_bounds_of_two_chains():
    plan = hw.random_plan(8, settings=60, shots_per_setting=10**6 // 60, seed=1)
    current = on(8, "XY", 3, 4) - on(8, "YX", 3, 4)
    ground = np.linalg.eigh((-along(8, "ZZ") - along(8, "X")).to_matrix())[1][:, 0]
    wall = next(evolved(along(8, "XX") + along(8, "YY"), np.eye(256)[15], [0.3]))
    # The sign of the wall's current is not in the data.
    for state, bound, least in ((ground, 0.033, 0.148), (wall, 1.69, 0.114)):
        states = hw.consistent_states(sample(state, plan, 0), [3, 4, 5])
        np.testing.assert_allclose(states.bounds(current), [-bound, bound], rtol=0.1)
        assert states.min_negativity([3]) == pytest.approx(least, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, 4])
def test_bounds_chosen_after_the_fact_hold_from_a_thousand_shots(rank):
    """The observable points from the estimate to the truth, which is the hardest case."""
    plan = hw.random_plan(2, settings=20, shots_per_setting=50, seed=0)
    turns = np.array(unitaries(plan))
    basis = list(hw.GlobalSU2().visible_basis(2).values())[1:]
    held = 0
    for seed in range(80):
        rho = random_density_matrix(4, rank=rank, seed=seed)
        odds = ((turns @ rho.data) * turns.conj()).sum(axis=2).real.clip(0)
        records = hw.Records.from_bits(plan, draw_bits(odds, 50, np.random.default_rng(seed)))
        found = hw.estimate(records, basis)
        truth = np.array([rho.expectation_value(own).real for own in basis])
        factors = np.linalg.solve(found.covariance(), found.evs - truth)
        try:
            states = hw.consistent_states(records, [0, 1], delta=0.1)
        except ValueError:
            continue
        low, _ = states.bounds(sum(c * own for c, own in zip(factors, basis, strict=True)))
        held += low <= factors @ truth
    assert 67 <= held < 80


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from([hw.GlobalSU2(), hw.GlobalClifford(), hw.Zoned([[0, 2], [1]]), hw.LocalSU2()]),
    st.integers(1, 12),
)
def test_any_control_gives_bounds_within_the_spectrum(seed, control, count):
    state = random_state(3, seed)
    plan = hw.random_plan(3, control, settings=count, shots_per_setting=300, seed=seed)
    states = hw.consistent_states(sample(state, plan, seed), range(3), delta=1e-4)
    operator = random_operator(3, seed)
    spectrum = np.linalg.eigvalsh(operator.to_matrix())
    low, high = states.bounds(operator)
    assert spectrum[0] - 1e-9 <= low <= exact(state, operator) <= high <= spectrum[-1] + 1e-9


def test_readout_errors_losses_and_gate_noise_are_corrected():
    rng = np.random.default_rng(0)
    bits = uneven(RECORDS.bits.astype(int), rng)
    misread = hw.Records.from_bits(PLAN, bits, missing=rng.random(bits.shape) < 0.1)
    errors = calibrated(uneven, rng, 50_000).errors
    corrected = hw.consistent_states(misread.with_readout_errors(errors, 0.0015), range(3))
    assert_hold(corrected)
    assert corrected.min_purity() > 0.8 > hw.consistent_states(misread, range(3)).min_purity()
    noisy = Decaying(STATE, PLAN, 0.02).records(0)
    assert_hold(hw.consistent_states(noisy, range(3)), widest=1)


def test_bias_bounds_widen_the_set():
    plan = hw.make_plan([on(3, letter, 1) for letter in "XYZ"], shots=10**6)
    bits = draw_bits(odds_with_errors(STATE, plan, 0.03), plan.shots, np.random.default_rng(0))
    records = hw.Records.from_bits(plan, bits)
    spin = [on(3, letter, 1) for letter in "XYZ"]
    assert_hold(hw.consistent_states(records.with_amplitude_error(0.03), [1]), probes=spin)
    with pytest.raises(AssertionError):
        assert_hold(hw.consistent_states(records, [1]), probes=spin)


def test_circuits_that_reach_beyond_the_patch():
    circuits = [random_clifford(3, seed=seed).to_circuit() for seed in range(40)]
    plan = hw.random_plan(3, hw.UnitarySet(circuits), settings=80, shots_per_setting=500, seed=0)
    assert_hold(hw.consistent_states(sample(STATE, plan, 0), [0, 1]), probes=[HIDDEN], widest=0.3)


@pytest.mark.slow
def test_pulses_and_double_wells():
    control = hw.GlobalPulses.rydberg(
        [0, 10, 20], c6=5.42e6, max_rabi=15.8, max_detuning=125, min_segment=0.05
    )
    wanted = [along(3, letters) for letters in ("X", "Y", "Z")]
    plan = hw.make_plan(wanted, control, shots=50_000, allow_bias=True)
    states = hw.consistent_states(hw.run(tilted_circuit(3, 4), plan, seed=1), [0, 1])
    assert_hold(states, probes=[HIDDEN], widest=2)

    circuit = QuantumCircuit(4)
    circuit.prepare_state(np.eye(16)[[5, 6, 9, 10]].T @ [0.3, 0.8, 0.4j, 0.3], normalize=True)
    hopping = on(4, "XX", 0, 1) + on(4, "YY", 0, 1)
    plan = hw.make_plan([hopping, on(4, "ZZ", 0, 1)], hw.DoubleWells(2, [[(0, 1)]]), shots=20_000)
    states = hw.consistent_states(hw.run(circuit, plan, seed=1), [0, 1])
    assert_hold(states, Statevector(circuit), [on(4, "XX", 0, 1)], 0.1)


def test_a_scan_shares_delta_and_has_nan_in_its_holes():
    numbers = np.arange(RECORDS.num_shots) % 3
    labels = {"a": numbers // 2, "b": numbers % 2}
    records = hw.Records.from_bits(PLAN, RECORDS.bits, labels=labels)
    states = hw.consistent_states(records, [0, 1], by=("a", "b"), delta=0.06)
    alone = hw.consistent_states(records.select(numbers == 1), [0, 1], delta=0.02)
    low, high = states.bounds([HIDDEN, 1j * HIDDEN])
    assert np.array(states.points).tolist() == [[0, 1], [0, 1]]
    assert np.isnan(states.min_purity()).tolist() == [[False, False], [False, True]]
    expected = np.outer(alone.bounds(HIDDEN), [1, 1j])
    np.testing.assert_allclose([low[0, 1], high[0, 1]], expected, atol=1e-4)


def test_a_separable_state_proves_nothing():
    product = DensityMatrix.from_label("r+").to_statevector()
    plan = hw.random_plan(2, settings=10, shots_per_setting=2000, seed=0)
    assert hw.consistent_states(sample(product, plan, 0), [0, 1]).min_negativity([0]) == 0


def test_shots_that_no_state_gives_are_refused():
    with pytest.raises(ValueError, match=r"No state of the qubits \[0, 1, 2\].*corrects too much"):
        hw.consistent_states(RECORDS.with_readout_errors([0.05, 0.05]), range(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda _: hw.consistent_states(hw.Records.from_counts("Z", {"0" * 9: 1}), range(6)),
            "of 5",
        ),
        (lambda _: hw.consistent_states(RECORDS, [0, 3]), "qubit"),
        (lambda _: hw.consistent_states(RECORDS, [0], delta=0.95), "pass 0.05"),
        (
            lambda _: hw.consistent_states(hw.Records.from_totals("Z", [1, 2], num_qubits=3), [0]),
            "totals",
        ),
        (lambda states: states.bounds(["IZZ", "ZII"]), r"\[1\] acts outside the qubits \[0, 1\]"),
        (lambda states: states.min_negativity([2]), "does not cut"),
        (lambda states: states.min_negativity([0, 1]), "does not cut"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(hw.consistent_states(RECORDS, [0, 1]))


def test_refusals_of_the_invisible_name_this_way_out():
    local = sample(STATE, hw.make_plan(["XYZ", "ZZX"], hw.LocalPauli(), shots=100), 0)
    for call in (
        lambda: hw.estimate(RECORDS, HIDDEN),
        lambda: hw.make_plan(HIDDEN, shots=100),
        lambda: hw.purity(RECORDS, [0, 1]),
        lambda: hw.reduced_state(RECORDS, [0, 1]),
        lambda: hw.purity(local, [0, 1]),
        lambda: hw.reduced_state(local, [0]),
    ):
        with pytest.raises(hw.InvisibleObservableError, match="consistent_states"):
            call()
