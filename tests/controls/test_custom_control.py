"""Controls written outside the package, with public names only."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from tests.reference import exact, tilted_circuit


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
