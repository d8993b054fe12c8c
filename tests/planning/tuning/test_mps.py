"""A matrix product state as the guess."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import qiskit_hwlearn as hw
from tests.planning.tuning import cases
from tests.reference import tilted_state


def tensors_of(state):
    """Split qubits off one by one, from qubit 0."""
    rest = state.reverse_qargs().data.reshape(1, -1)
    tensors = []
    for _ in range(state.num_qubits):
        left, rest = np.linalg.qr(rest.reshape(2 * len(rest), -1))
        tensors.append(left.reshape(-1, 2, len(rest)))
    return tensors


def test_a_small_mps_is_its_vector_whatever_its_norm():
    state = tilted_state(4, 1)
    plans = (
        hw.make_plan(cases.CHAIN, shots=6000, state=guess)
        for guess in (state, [3 * tensor for tensor in tensors_of(state)])
    )
    first, second = (plan.variances for plan in plans)
    assert second == pytest.approx(first, rel=0.01)


def test_a_long_mps_foretells_the_error_bar():
    """Its pairs are entangled and differ along the chain, so a reversed order would show."""
    circuit = QuantumCircuit(22)
    tensors = []
    for first in range(0, 22, 2):
        pair = QuantumCircuit(2)
        pair.u(0.1 + 0.04 * first, 0.64, 0, [0, 1])
        pair.rzx(0.02 * first, 0, 1)
        circuit.compose(pair, [first, first + 1], inplace=True)
        tensors += tensors_of(Statevector(pair))
    chain = cases.ordered_chain(22)
    plan = hw.make_plan(chain, shots=20_000, state=tensors)
    result = hw.estimate(hw.run(circuit, plan, seed=0), chain)
    assert 20_000 * result.stds**2 == pytest.approx(plan.variances, rel=0.1)
    assert plan.variances < 0.6 * hw.make_plan(chain, shots=20_000).variances


@pytest.mark.parametrize(
    ("number", "tensor", "message"),
    [
        (0, np.ones((2, 2)), r"Tensor 0 .*\(2, 2\).*at its ends"),
        (1, np.ones((2, 3, 2)), r"Tensor 1 .*\(2, 3, 2\)"),
        (2, np.ones((3, 2, 2)), "Tensor 2 .*left bond must be 4"),
        (2, np.full((4, 2, 2), np.nan), "Tensor 2 .*finite"),
        (3, np.ones((2, 2, 2)), "Tensor 3 .*open ends"),
    ],
)
def test_misshapen_tensors_are_refused_by_their_number(number, tensor, message):
    tensors = tensors_of(cases.GROUND)
    tensors[number] = tensor
    with pytest.raises(ValueError, match=message):
        hw.make_plan(cases.CHAIN, shots=100, state=tensors)
    with pytest.raises(ValueError, match=message):
        hw.Estimator(state=tensors)


def test_the_estimator_needs_no_pilot_with_a_guess():
    circuit = QuantumCircuit(4)
    circuit.initialize(cases.GROUND, normalize=True)
    estimator = hw.Estimator(state=tensors_of(cases.GROUND), seed=0)
    results = estimator.run([(circuit, cases.CHAIN)], precision=0.015).result()
    found = results[0]
    assert results.metadata["rounds"] == 1
    assert abs(found.data.evs - cases.ENERGY) < 4 * found.data.stds < 4 * 1.1 * 0.015
    plain = cases.dense_variance(cases.plain_plan(), cases.CHAIN, cases.GROUND)
    assert found.metadata["shots"] * found.data.stds**2 < plain / 4
    with pytest.raises(ValueError, match="state has 4 qubits"):
        estimator.run([(QuantumCircuit(2), "ZZ")])
