"""The built-in controls."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from .._arrays import Array, read_only
from .._checks import counted, distinct_qubits
from ..measurements.axes.table import PAULI_AXES
from ..measurements.protocol.planning import Space
from .control import Control, circuit_space, distinct_axes, zone_numbers


class GlobalSU2(Control):
    """One rotation for all qubits, to any axis.

    It sees the operators that keep their form when the letters of each string are permuted.

    >>> GlobalSU2().is_visible({"XY": 1, "YX": 1}), GlobalSU2().is_visible("XY")
    (True, False)
    """


class GlobalClifford(Control):
    """One rotation for all qubits, to X, Y or Z. It sees the strings of a single letter."""

    def allowed_axes(self, zone: int) -> Array:
        return PAULI_AXES


class GlobalAxes(Control):
    """One rotation for all qubits, to one of the given axes.

    Args:
        axes: Directions of shape (count, 3). They are normalised and taken as exact.
    """

    def __init__(self, axes: ArrayLike) -> None:
        self._axes = read_only(distinct_axes(axes))

    def allowed_axes(self, zone: int) -> Array:
        return self._axes

    def __repr__(self) -> str:
        return f"GlobalAxes({len(self._axes)} axes)"


class Zoned(Control):
    """A rotation to any axis for each group of qubits.

    Args:
        zones: Lists of qubits that hold each qubit of the system once.

    >>> Zoned([[0, 2], [1, 3]]).is_visible("XZXZ")
    True
    """

    def __init__(self, zones: Sequence[Sequence[int]]) -> None:
        self._zones = tuple(
            distinct_qubits(zone, f"Zone {i}")
            for i, zone in enumerate(zones if np.iterable(zones) else ())
        )
        if not self._zones:
            raise ValueError(f"zones is {zones!r}. Give lists of qubits, such as [[0, 2], [1, 3]].")
        listed = sum(map(len, self._zones))
        self._width = listed
        zone_numbers(self._zones, min(max(map(max, self._zones)), listed + 10**6) + 1)

    def zones(self, num_qubits: int) -> Sequence[Sequence[int]]:
        return self._zones

    def __repr__(self) -> str:
        return f"Zoned({counted(len(self._zones), 'zone')})"


class LocalSU2(Control):
    """A rotation to any axis for each qubit. It sees everything."""

    def zones(self, num_qubits: int) -> Sequence[Sequence[int]]:
        return [[qubit] for qubit in range(num_qubits)]


class LocalPauli(Control):
    """X, Y or Z for each qubit. It sees everything. Random plans give classical shadows."""

    def zones(self, num_qubits: int) -> Sequence[Sequence[int]]:
        return LocalSU2().zones(num_qubits)

    def allowed_axes(self, zone: int) -> Array:
        return PAULI_AXES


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


GLOBAL_SU2 = GlobalSU2()
