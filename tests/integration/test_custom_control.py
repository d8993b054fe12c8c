"""Controls written outside the package, with public names only."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import Operator, SparsePauliOp
from scipy.linalg import expm

import qiskit_hwlearn as hw
from tests.reference import exact, tilted_circuit, tilted_state


class OneFreeQubit(hw.Control):
    """Qubit 0 turns freely. The rest share one of three axes."""

    def zones(self, num_qubits):
        return [[0], range(1, num_qubits)]

    def allowed_axes(self, zone):
        return None if zone == 0 else [[0, 0, 1], [1, 0, 0], [1, 0, 1]]


class Entangler(hw.Control):
    def unitaries(self, num_qubits):
        bell = QuantumCircuit(num_qubits)
        bell.cx(0, 1)
        bell.h(0)
        return [QuantumCircuit(num_qubits), bell]


@pytest.mark.parametrize(
    ("control", "seen", "unseen", "dimension"),
    [
        (OneFreeQubit(), SparsePauliOp(["XZY", "ZXY", "IIX"], [1, 1, 0.5]), "IYI", 32),
        (Entangler(), SparsePauliOp(["ZYY", "IZI"]), "IIX", 12),
    ],
)
def test_every_step_works(control, seen, unseen, dimension, tmp_path):
    circuit = tilted_circuit(3, 5)
    assert control.visible_dimension(3) == dimension
    with pytest.raises(hw.InvisibleObservableError, match=type(control).__name__):
        hw.make_plan(unseen, control, shots=100)
    guaranteed = hw.make_plan(seen, control, epsilon=0.1, delta=1e-4)
    assert (
        abs(hw.estimate(hw.run(circuit, guaranteed, seed=1), seen).evs - exact(circuit, seen)) < 0.1
    )
    random = hw.random_plan(3, control, settings=2000, seed=2)
    hw.run(circuit, random, seed=3).save(tmp_path / "records")
    for kernel in ("fitted", "shadow"):
        result = hw.estimate(hw.Records.load(tmp_path / "records"), seen, kernel=kernel)
        assert np.abs(result.evs - exact(circuit, seen)) < 4 * result.stds < 0.8


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_an_evolution_is_exact_in_the_kernel_and_in_the_circuit_that_runs():
    hamiltonian, circuit = SparsePauliOp(["ZZ", "XI", "IY"]), QuantumCircuit(2)
    circuit.append(PauliEvolutionGate(hamiltonian, 1.0), [0, 1])
    turn = expm(-1j * hamiltonian.to_matrix())
    measured = SparsePauliOp.from_operator(turn.conj().T @ np.diag([1, -1, 1, -1]) @ turn)
    plan = hw.make_plan(measured, hw.UnitarySet([circuit]), shots=20_000)
    assert Operator(plan.circuits[0]).equiv(turn)
    result = hw.estimate(hw.run(tilted_circuit(2, 1), plan, seed=1), measured)
    assert abs(result.evs - exact(tilted_state(2, 1), measured)) < 4 * result.stds < 0.04
