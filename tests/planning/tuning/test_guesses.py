"""Plans that are tuned to a guess: what they measure, what they gain, and what they refuse."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, SparseObservable, SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap

import qiskit_hwlearn as hw
from qiskit_hwlearn.planning.tuning import pool, states, tuner
from qiskit_hwlearn.runner import free_shots
from tests.controls.examples import example
from tests.planning.tuning.cases import (
    CHAIN,
    GROUND,
    dense_variance,
    measured_operator,
    plain_plan,
    product_state,
    spread_plan,
    tuned_plan,
)
from tests.reference import random_operator, random_state, sample, tilted_state


def assert_exact(plan, observable, state):
    """The plan measures the observable in every state, with the variance that it predicts."""
    assert np.allclose(measured_operator(plan, observable), observable.to_matrix(), atol=1e-8)
    assert plan.variances == pytest.approx(dense_variance(plan, observable, state), rel=1e-3)


def gain(plan):
    return dense_variance(plain_plan(), CHAIN, GROUND) / dense_variance(plan, CHAIN, GROUND)


@pytest.mark.parametrize("name", ["clifford", "plane", "pauli", "cliffords", "circuits"])
def test_finite_controls_stay_unbiased_and_gain(name):
    control = example(name, 3)[0]
    observable = control.split(random_operator(3, 0))[0]
    state = tilted_state(3, 1)
    plan = hw.make_plan(observable, control, shots=5000, state=state)
    assert_exact(plan, observable, state)
    plain = hw.make_plan(observable, control, shots=5000)
    assert plan.variances < dense_variance(plain, observable, state)


@pytest.mark.parametrize("control", [hw.GlobalSU2(), hw.Zoned([[0, 2], [1]]), hw.LocalSU2()])
def test_free_axes_stay_unbiased(control):
    observable = SparsePauliOp(["IZZ", "IIX", "YII"], [1, 0.5, -0.7])
    state = tilted_state(3, 2)
    assert_exact(hw.make_plan(observable, control, shots=5000, state=state), observable, state)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(18, 5000))
def test_any_guess_and_budget_is_unbiased(seed, shots):
    observable = random_operator(2, seed)
    state = random_state(2, seed)
    plan = hw.make_plan(observable, hw.LocalPauli(), shots=shots, state=state)
    assert plan.num_shots == shots
    assert_exact(plan, observable, state)


def test_a_mean_field_gains_and_prints_both_variances():
    assert gain(tuned_plan()) > 4
    plain = dense_variance(plain_plan(), CHAIN, Statevector(product_state(4)))
    assert f"at the guess, where the plan for no guess has {plain:.4g}" in repr(tuned_plan())


@pytest.mark.parametrize("polar", [0, np.pi / 2, 2.6])
def test_a_wrong_guess_costs_a_bounded_number_of_shots(polar):
    plan = hw.make_plan(CHAIN, shots=6000, state=product_state(4, polar))
    assert gain(plan) > 1 / 6
    assert plan.kernel(CHAIN).mixed_variance < 1.1 * tuner.MAX_REGRET * plain_plan().variances


def test_a_density_matrix_is_a_guess_like_its_vector():
    arguments = (CHAIN, hw.GlobalClifford())
    plans = [hw.make_plan(*arguments, shots=999, state=s) for s in (GROUND, DensityMatrix(GROUND))]
    assert plans[0].variances == pytest.approx(plans[1].variances, rel=1e-3)


def test_a_transpiled_circuit_is_read_through_its_layout(monkeypatch):
    monkeypatch.setattr(states, "_PILOT_SHOTS", (5000, 5000))
    circuit = QuantumCircuit(2)
    circuit.ry(1.4, 1)
    laid_out = transpile(circuit, coupling_map=CouplingMap.from_line(4), initial_layout=[3, 0])
    observable = SparsePauliOp(["IZ", "XI"])
    plan = hw.make_plan(observable, hw.GlobalClifford(), shots=1000, state=laid_out)
    assert dense_variance(plan, observable, Statevector(circuit)) < 0.1


def test_a_dynamic_circuit_is_guessed_as_the_mixture_that_it_makes(monkeypatch):
    monkeypatch.setattr(states, "_PILOT_SHOTS", (2000, 10**9))
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    plan = hw.make_plan({"ZI": 1, "IZ": 1}, hw.GlobalClifford(), shots=1000, state=circuit)
    assert plan.variances == pytest.approx(4, rel=0.1)


def test_a_wide_circuit_is_sampled(monkeypatch):
    monkeypatch.setattr(states, "_PILOT_SHOTS", (4000, 4000))
    terms = [(p, [i], c) for i in range(40) for p, c in (("X", 0.1), ("Z", 1))]
    observable = SparsePauliOp.from_sparse_list(terms, 40)
    circuit = QuantumCircuit(40)
    circuit.h(range(40))
    plan = hw.make_plan(observable, hw.GlobalClifford(), shots=4000, state=circuit)
    assert plan.variances == pytest.approx(40, rel=0.15)
    assert plan.shots.max() > 3900


@pytest.mark.parametrize("pilot", [spread_plan(100), spread_plan(1, 1500)], ids=["some", "single"])
def test_a_pilot_gains(pilot):
    plan = hw.make_plan(CHAIN, shots=6000, state=sample(GROUND, pilot, 0))
    assert np.allclose(measured_operator(plan, CHAIN), CHAIN.to_matrix(), atol=1e-8)
    assert gain(plan) > 2.5


def test_lists_may_hold_constants_zeros_and_projectors():
    product = SparseObservable("0+1") + SparseObservable("IZZ")
    observables = [{"III": 2}, {"ZII": 0}, product, hw.SymmetricProjector.dicke(3, 1)]
    plan = hw.make_plan(observables, hw.LocalPauli(), shots=3000, state=tilted_state(3, 0))
    assert plan.variances[:2].tolist() == [0, 0]
    dense = SparsePauliOp.from_sparse_observable(product).to_matrix()
    assert np.allclose(measured_operator(plan, product), dense, atol=1e-8)


def test_a_fidelity_gains_from_its_target():
    target = Statevector((np.bitwise_count(np.arange(16)) == 1) / 2)
    projector = hw.SymmetricProjector.dicke(4, 1)
    plan = hw.make_plan(projector, shots=5000, state=target)
    assert np.allclose(measured_operator(plan, projector), DensityMatrix(target).data, atol=1e-8)
    assert dense_variance(plan, projector, target) < plan.variances < 0.15


def test_a_guarantee_holds_for_every_state_and_says_what_it_costs():
    plan = hw.make_plan(CHAIN, epsilon=0.5, state=product_state(4))
    plain = hw.make_plan(CHAIN, epsilon=0.5)
    assert plan.guaranteed_error() <= 0.5
    assert f"with no guess it takes only {plain.num_shots:,} shots" in repr(plan)
    for state in (Statevector(product_state(4, 2.0)), random_state(4, 0)):
        assert 1.96 * (dense_variance(plan, CHAIN, state) / plan.num_shots) ** 0.5 < 0.5


def test_an_allowed_bias_stays_within_its_bound():
    observable = SparsePauliOp(["ZZ", "XI", "XY"], [1, 0.5, 0.02])
    plan = hw.make_plan(
        observable, hw.GlobalClifford(), shots=900, state=tilted_state(2, 0), allow_bias=True
    )
    bias = np.linalg.norm(measured_operator(plan, observable) - observable.to_matrix(), 2)
    assert 0.019 < bias <= plan.bias_bounds + 1e-8


def test_a_problem_too_large_for_weights_still_has_its_shots_tuned(monkeypatch):
    monkeypatch.setattr(pool, "is_solvable", lambda model, patience: False)
    observable = SparsePauliOp(["ZZ", "XI"])
    state = Statevector.from_label("00")
    plan = hw.make_plan(observable, hw.GlobalClifford(), shots=1000, state=state)
    assert_exact(plan, observable, state)
    assert plan.variances < 1.3


def test_too_many_observables_fall_back_with_a_warning(monkeypatch):
    monkeypatch.setattr(pool, "MAX_TUNED_OBSERVABLES", 1)
    with pytest.warns(UserWarning, match="guess of the state is not used: 2 observables"):
        plan = hw.make_plan(["ZZ", "XX"], hw.GlobalClifford(), shots=100, state=QuantumCircuit(2))
    assert plan.shots.tolist() == [50, 50]


@pytest.mark.parametrize(
    "pilot", [spread_plan(1, 3), hw.Plan.from_axes([[0, 1, 0]], 1000, num_qubits=4)]
)
def test_a_pilot_that_tells_too_little_falls_back_with_a_warning(pilot):
    with pytest.warns(UserWarning, match="cannot tell the covariances"):
        plan = hw.make_plan(CHAIN, shots=6000, state=sample(GROUND, pilot, 0))
    assert np.array_equal(plan.axes, plain_plan().axes)


def unbound():
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("angle"), 0)
    return circuit


@pytest.mark.parametrize(
    ("state", "error", "message"),
    [
        (np.ones(4) / 2, TypeError, "state is a ndarray"),
        (QuantumCircuit(3), ValueError, "3 qubits, but the observables have 2"),
        (hw.Records.from_counts([[0, 0, 1]], [{"0": 9}]), ValueError, "the observables have 2"),
        (Statevector(np.ones(4)), ValueError, "normalised"),
        (Statevector(np.full(4, np.nan)), ValueError, "finite"),
        (Statevector(np.ones(3) / 3**0.5), ValueError, "not one of qubits"),
        (DensityMatrix(np.diag([2, -1, 0, 0])), ValueError, "positive"),
        (unbound(), ValueError, r"unbound parameters \['angle'\]"),
        (hw.Records.from_counts([[1, 1, 0]], [{"00": 9}]), ValueError, "None of the pilot's"),
    ],
)
def test_bad_guesses_are_refused(state, error, message):
    with pytest.raises(error, match=message):
        hw.make_plan({"ZZ": 1, "XX": 1}, hw.GlobalClifford(), shots=100, state=state)


def test_a_guess_too_large_to_simulate_names_the_ways_out(monkeypatch):
    def refuse(*arguments):
        raise ValueError("The default simulation cannot hold this state.")

    monkeypatch.setattr(free_shots, "simulate", refuse)
    with pytest.raises(ValueError, match=r"cannot hold this state\. As a guess, a product state"):
        hw.make_plan("Z" * 40, hw.GlobalClifford(), shots=100, state=QuantumCircuit(40))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_trying_settings_that_miss_an_observable_does_not_overflow():
    observables = [random_operator(3, 0), SparsePauliOp("IZZ"), SparsePauliOp("YYY")]
    state = tilted_state(3, 1)
    plan = hw.make_plan(observables, hw.LocalPauli(), shots=4000, state=state)
    for observable in observables:
        assert np.allclose(measured_operator(plan, observable), observable.to_matrix(), atol=1e-8)
