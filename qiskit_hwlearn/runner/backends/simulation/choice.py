"""Choosing the simulation method that fits a circuit."""

from __future__ import annotations

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate
from qiskit.circuit.library import Initialize, StatePreparation

from ...._lowering import lower
from ....circuits.device import active_qubits, holds_vector
from ....circuits.preparation import Preparation
from ....controls.unitaries.unitary import Unitary
from .chain import MAX_BOND, Chain
from .dense import MAX_DENSE_QUBITS, Dense
from .stabilizer import Stabilizer
from .state import State
from .trajectories import SMALL_BOND, SMALL_QUBITS, Trajectories

_SMALL_GATES = ["id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg", "rx", "ry", "rz", "u", "r"]
_SMALL_GATES += ["cx", "cy", "cz", "ecr", "swap", "rxx", "ryy", "rzz", "rzx", "cp", "reset"]


def choose_state(circuit: QuantumCircuit, pauli_axes: bool, shots: int) -> State:
    width = circuit.num_qubits
    if not is_pure(circuit):
        return Trajectories(circuit, pauli_axes, shots)
    fits = width <= MAX_DENSE_QUBITS
    # Breaking a large matrix or vector into gates takes longer than simulating it.
    has_large = any(len(item.params) > 2**6 or len(item.qubits) > 6 for item in circuit.data)
    if width <= SMALL_QUBITS or (fits and has_large):
        return Dense.from_circuit(circuit)
    gates = _in_small_gates(circuit)
    tableau = Unitary.from_circuit(gates, "The circuit").clifford if pauli_axes else None
    if tableau is not None:
        return Stabilizer(tableau)
    chain = Chain.from_circuit(gates, SMALL_BOND if fits else MAX_BOND)
    if chain is not None:
        return chain
    if fits:
        return Dense.from_circuit(circuit)
    raise ValueError(
        f"The default simulation cannot hold this {width}-qubit state. Its limits are "
        f"{MAX_DENSE_QUBITS} qubits, or bond dimension {MAX_BOND}, or a Clifford circuit measured "
        "along X, Y and Z. Make the circuit smaller or shallower, or pass a backend."
    )


def is_pure(circuit: QuantumCircuit) -> bool:
    """Whether every shot of a lowered circuit prepares the same state."""
    touched: set[object] = set()
    for item in circuit.data:
        if item.name in ("reset", "initialize"):
            if touched.intersection(item.qubits):
                return False
        elif item.name not in ("barrier", "delay") and not isinstance(item.operation, Gate):
            return False
        if item.name not in ("barrier", "delay", "reset"):
            touched.update(item.qubits)
    return True


def without_idle_wires(preparation: Preparation) -> Preparation:
    """Keep the wires that are measured or acted on, and the instructions that do something."""
    circuit = preparation.circuit
    wires = sorted(active_qubits(circuit).union(preparation.qubits))
    kept = [circuit.qubits[wire] for wire in wires]
    small = QuantumCircuit(kept, circuit.clbits, *circuit.cregs)
    for item in circuit.data:
        if item.name not in ("barrier", "delay"):
            small.append(item, copy=False)
    return Preparation(small, tuple(wires.index(qubit) for qubit in preparation.qubits))


def with_direct_initialization(circuit: QuantumCircuit) -> QuantumCircuit:
    """Load the vector of ``prepare_state`` on fresh qubits, in place of its many gates."""
    if "state_preparation" not in circuit.count_ops():
        return circuit
    direct = circuit.copy()
    touched: set[object] = set()
    for position, item in enumerate(circuit.data):
        is_vector = (
            item.name == "state_preparation"
            and type(item.operation) is StatePreparation
            and holds_vector(item.operation)
        )
        if is_vector and not touched.intersection(item.qubits):
            direct.data[position] = item.replace(operation=Initialize(item.params))
        touched.update(item.qubits)
    return direct


def _in_small_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    circuit = lower(circuit)
    if any(len(item.qubits) > 2 for item in circuit.data):
        circuit = transpile(circuit, basis_gates=_SMALL_GATES, optimization_level=0)
    gates = QuantumCircuit(circuit.qubits)
    for item in circuit.data:
        # In a pure circuit, resets meet only fresh qubits.
        if item.qubits and item.name != "reset":
            gates.append(item, copy=False)
    return gates
