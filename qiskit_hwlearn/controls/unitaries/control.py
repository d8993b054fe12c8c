"""The control that applies any one of some circuits."""

from __future__ import annotations

from collections.abc import Sequence

from qiskit import QuantumCircuit

from ..._checks import counted
from ..control import Control, circuit_space
from ..protocol.planning import Space


class UnitarySet(Control):
    """Any one of a list of circuits, which may entangle.

    Clifford circuits work at any size and depth. Others are treated exactly on up to 5 qubits,
    and beyond that through each term's light cone, which may cover 8 qubits.

    Args:
        circuits: Circuits of gates only, each as wide as the system. They are copied.
    """

    def __init__(self, circuits: Sequence[QuantumCircuit]) -> None:
        self._circuits = circuit_space(circuits, None)
        self._width = self._circuits.num_qubits

    def unitaries(self, num_qubits: int) -> Sequence[QuantumCircuit]:
        return [unitary.circuit() for unitary in self._circuits.unitaries]

    def __repr__(self) -> str:
        return f"UnitarySet({counted(len(self._circuits.unitaries), 'circuit')})"

    def _space(self, num_qubits: int) -> Space:
        # Reusing the converted circuits keeps their tableaus. Otherwise the general path reports.
        if num_qubits == self._circuits.num_qubits:
            return self._circuits
        return super()._space(num_qubits)
