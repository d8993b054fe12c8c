"""Each qubit is turned to suit the problem and the guess."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_unitary

import qiskit_hwlearn as hw
from tests.planning.tuning import cases

CHAIN = cases.ordered_chain(5)
GROUND = Statevector(np.linalg.eigh(CHAIN.to_matrix())[1][:, 0].copy())


def in_random_frames(seed):
    circuit = QuantumCircuit(5)
    for qubit in range(5):
        circuit.append(random_unitary(2, seed=10 * seed + qubit), [qubit])
    turn = Operator(circuit)
    matrix = turn.data @ CHAIN.to_matrix() @ turn.data.conj().T
    return SparsePauliOp.from_operator(matrix, atol=1e-12, rtol=1e-12), GROUND.evolve(turn)


def variance(observable, state, control):
    plan = hw.make_plan(observable, control, shots=50_000, state=state)
    np.testing.assert_allclose(
        cases.measured_operator(plan, observable), observable.to_matrix(), atol=1e-7
    )
    return cases.dense_variance(plan, observable, state)


def test_a_problem_costs_the_same_in_any_frame_and_no_more_than_with_less_control():
    local = variance(CHAIN, GROUND, hw.LocalSU2())
    assert local <= 1.01 * variance(CHAIN, GROUND, hw.GlobalSU2())
    assert local < 0.5 * variance(CHAIN, GROUND, hw.LocalPauli())
    assert variance(*in_random_frames(0), hw.LocalSU2()) == pytest.approx(local, rel=0.2)


def test_without_a_guess_the_frame_does_not_matter_either():
    plans = (hw.make_plan(h, hw.LocalSU2(), shots=50_000) for h in (CHAIN, in_random_frames(1)[0]))
    first, second = (plan.variances for plan in plans)
    assert second == pytest.approx(first, rel=0.2)


@pytest.mark.slow
def test_a_few_asymmetric_terms_keep_the_gain_on_many_qubits():
    chain = cases.ordered_chain(24)
    odd = SparsePauliOp.from_sparse_list([("ZX", [0, 1], 0.01), ("YZ", [11, 12], 0.02)], 24)
    guess = cases.product_state(24)
    even = hw.make_plan(chain, shots=50_000, state=guess)
    plan = hw.make_plan(chain + odd, hw.LocalSU2(), shots=50_000, state=guess)
    assert plan.variances < 1.3 * even.variances
    result = hw.estimate(hw.run(guess, plan, seed=0), chain + odd)
    assert 50_000 * result.stds**2 < 1.3 * even.variances
