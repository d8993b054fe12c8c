"""The controls that turn each qubit to an axis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, read_only
from ..._checks import counted, distinct_qubits
from ..control import Control, distinct_axes, zone_numbers
from .table import PAULI_AXES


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


GLOBAL_SU2 = GlobalSU2()
