import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp

import qiskit_hwlearn as hw
from tests.reference import exact, sample, tilted_state


def on(width, label, qubits):
    return SparsePauliOp.from_sparse_list([(label, qubits, 1)], width)


def brickwork(width, depth, seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(width)
    for layer in range(depth):
        for qubit in range(layer % 2, width - 1, 2):
            circuit.u(*rng.uniform(0, 3, 3), qubit)
            circuit.u(*rng.uniform(0, 3, 3), qubit + 1)
            circuit.rxx(rng.uniform(0, 3), qubit, qubit + 1)
            circuit.rx(rng.uniform(0, 3), qubit + 1)
            circuit.ry(rng.uniform(0, 3), qubit)
    return circuit


def test_bell_pairs_give_three_correlators_from_one_setting_on_100_qubits():
    bell, state = QuantumCircuit(100), QuantumCircuit(100)
    for qubit in range(0, 100, 2):
        bell.cx(qubit, qubit + 1)
        bell.h(qubit)
        state.u(0.3 + qubit / 40, 0.9, 0, qubit)
        state.cx(qubit, qubit + 1)
    observables = [[on(100, letter * 2, [q, q + 1]) for letter in "XYZ"] for q in range(0, 100, 2)]
    plan = hw.make_plan(observables, hw.UnitarySet([QuantumCircuit(100), bell]), shots=1000)
    assert plan.shots.tolist() == [1000]
    result = hw.estimate(hw.run(state, plan, seed=1), observables)
    coherence = np.sin(0.3 + np.arange(0, 100, 2) / 40) * np.cos(0.9)
    truth = np.column_stack([coherence, -coherence, np.ones(50)])
    assert (np.abs(result.evs - truth) <= 4.5 * result.stds + 1e-12).all()
    assert not hw.UnitarySet([bell]).is_visible(on(100, "XX", [1, 2]))


def test_light_cones_agree_with_dense_values():
    control = hw.UnitarySet([brickwork(7, 1, seed) for seed in range(12)])
    observables = [on(7, "XY", [2, 3]) + on(7, "Z", [5]), on(7, "Y", [0]), on(7, "Z", [6])]
    plan, state = hw.make_plan(observables, control, shots=400_000), tilted_state(7, 2)
    for observable in observables:
        assert plan.kernel(observable).operator().equiv(observable)
    result = hw.estimate(sample(state, plan, 1), observables)
    assert (np.abs(result.evs - exact(state, observables)) < 4 * result.stds).all()
    assert result.stds.max() < 0.05


def test_terms_that_are_only_visible_together():
    circuit = brickwork(6, 2, 0)
    measured = SparsePauliOp.from_operator(
        Operator(circuit).adjoint() @ Operator(on(6, "Z", [0])) @ Operator(circuit),
        atol=1e-14,
        rtol=0,
    )
    control = hw.UnitarySet([circuit])
    assert not control.is_visible(measured[0])
    assert hw.make_plan(measured, control, shots=10).variances == pytest.approx(1)


def test_shallow_circuits_work_at_any_size_and_deep_ones_are_refused():
    control = hw.UnitarySet([brickwork(100, 1, seed) for seed in range(8)])
    assert (
        hw.make_plan(on(100, "XZ", [50, 51]), control, shots=100)
        .kernel(on(100, "XZ", [50, 51]))
        .bias
        == 0
    )
    with pytest.raises(ValueError, match=r"light cone .* limit of 8"):
        hw.UnitarySet([brickwork(100, 6, 0)]).is_visible(on(100, "Z", [50]))


def test_a_small_rotation_is_not_taken_for_a_clifford_gate():
    circuit = QuantumCircuit(1)
    circuit.rx(1e-5, 0)
    assert not hw.UnitarySet([circuit]).is_visible("Z")
