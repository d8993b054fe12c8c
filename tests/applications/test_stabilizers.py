import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Statevector, random_clifford

from qiskit_hwlearn.applications import (
    patch_states,
    product_state_circuit,
    random_clifford_layers,
    toric_code_circuit,
    toric_patches,
)


def dense_patch_state(circuit, patch):
    width = circuit.num_qubits
    tensor = Statevector(circuit).data.reshape([2] * width)
    front = np.moveaxis(tensor, [width - 1 - qubit for qubit in patch[::-1]], range(len(patch)))
    matrix = front.reshape(2 ** len(patch), -1)
    return matrix @ matrix.conj().T


@pytest.mark.parametrize("prepare", [toric_code_circuit, product_state_circuit])
@pytest.mark.parametrize("depth", range(4))
def test_patch_states_match_dense_ones(prepare, depth):
    circuit = prepare(2).compose(random_clifford_layers(2, depth, seed=depth))
    for patches in ([*toric_patches(2), (7, 0, 1)], [(6, 1, 3, 0, 2)], [(4,), (7,)]):
        expected = [dense_patch_state(circuit, patch) for patch in patches]
        np.testing.assert_allclose(patch_states(circuit, patches), expected, atol=1e-12)


def test_every_toric_patch_is_maximally_mixed():
    states = patch_states(toric_code_circuit(10), toric_patches(10))
    np.testing.assert_array_equal(states, [np.eye(8) / 8] * 180)


def test_all_clifford_gates_are_understood():
    names = "id x y z h s sdg sx sxdg cx cy cz swap iswap ecr dcx"
    gates = [get_standard_gate_name_mapping()[name] for name in names.split()]
    inner = QuantumCircuit(2)
    inner.rz(np.pi / 2, 0)
    inner.cx(0, 1, ctrl_state=0)
    for gate in [*gates, inner.to_gate(), random_clifford(2, seed=1)]:
        for seed in range(3):
            circuit = random_clifford(3, seed=seed).to_circuit()
            circuit.barrier()
            circuit.append(gate, [2, 0][: gate.num_qubits])
            expected = dense_patch_state(circuit, [0, 1, 2])
            np.testing.assert_allclose(patch_states(circuit, [[0, 1, 2]])[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("t", [0]),
        ("rx", [0.3, 0]),
        ("rz", [Parameter("a"), 0]),
        ("measure", [0, 0]),
        ("reset", [0]),
    ],
)
def test_other_instructions_are_refused(name, arguments):
    circuit = QuantumCircuit(1, 1)
    getattr(circuit, name)(*arguments)
    with pytest.raises(ValueError, match=f"'{name}', which is not a Clifford gate"):
        patch_states(circuit, [[0]])
