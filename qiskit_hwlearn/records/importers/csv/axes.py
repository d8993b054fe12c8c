"""Readers that collect the axes of each row."""

from __future__ import annotations

import math
from array import array
from operator import itemgetter

import numpy as np

from ...._arrays import Array, compact
from ....controls.axes.settings import AxisSettings
from ....controls.axes.table import axes_at
from ..axes import SIGNED_PAULI_AXES, distinct_rows
from . import cells
from .header import AXIS_FORMS, Column
from .text import TableError

_MAX_LENGTH = 1e6
_MAX_RADIANS = 8 * math.pi


class AxisColumns:
    """The columns of one form of axis, such as θ and φ, for all qubits or for each zone."""

    def __init__(self, zones: list[list[Column]], angle_unit: str | None) -> None:
        self.columns = [column for zone in zones for column in zone]
        self._zones = zones
        self._role = zones[0][0].role
        self._cells = itemgetter(*(column.position for column in self.columns))
        self._names = [column.name for column in self.columns]
        self._numbers = array("d")
        self._letters = bytearray()
        self._size = 0
        self._units = [
            cells.convention("unit", [column, *zone], angle_unit) if len(zone) == 2 else None
            for zone in zones
            for column in zone
        ]

    def add(self, row: list[str]) -> None:
        found = self._cells(row)
        if self._role == "basis":
            self._add_letters([found] if isinstance(found, str) else found)
        else:
            self._add_numbers(found)
        self._size += 1

    def written(self, num_qubits: int, order: str | None, outcome: Column) -> AxisSettings:
        """Return a setting for each row added, with the vectors at the length that they came."""
        zone_of = self._zone_of(num_qubits)
        if self._role == "basis":
            index = np.frombuffer(self._letters, np.uint8).reshape(self._size, -1).T
            if len(index) > len(self._zones):
                if len(index) != num_qubits:
                    raise TableError(
                        f"{self.columns[0].name} has {len(index)} letters, but the outcomes have "
                        f"{num_qubits} qubits. Give one letter, or one for each qubit"
                    )
                zone_of = np.arange(num_qubits)
                if cells.convention("order", [self.columns[0], outcome], order) == "q0_right":
                    index = index[::-1]
            return AxisSettings(SIGNED_PAULI_AXES, np.ascontiguousarray(index), zone_of)
        values = np.frombuffer(self._numbers).reshape(self._size, -1)
        if self._role != "x":
            values = np.where([unit == "deg" for unit in self._units], np.radians(values), values)
            turn = np.pi / 2 if self._role == "pulse_area" else 0.0
            values = axes_at(values[:, ::2], values[:, 1::2] + turn)
        table, pick = distinct_rows(values.reshape(-1, 3))
        index = np.ascontiguousarray(compact(pick).reshape(self._size, -1).T)
        return AxisSettings(table, index, zone_of)

    def _add_numbers(self, found: tuple[str, ...]) -> None:
        values = list(map(cells.number, found, self._names))
        if self._role == "x":
            for start in range(0, len(values), 3):
                axis = values[start : start + 3]
                if not 1e-12 <= math.hypot(*axis) <= _MAX_LENGTH:
                    fault = "lost a decimal mark" if max(map(abs, axis)) > 1 else "zero length"
                    raise TableError(
                        f"the axis {tuple(axis)} has {fault}. Give a direction such as 0, 0, 1"
                    )
        elif max(map(abs, values)) > _MAX_RADIANS:
            for value, unit, column in zip(values, self._units, self.columns, strict=True):
                if (abs(value) if unit == "rad" else math.radians(abs(value))) > _MAX_RADIANS:
                    raise TableError(
                        f"{column.name} is {value:g} {unit}, more than four full turns. Check the "
                        "angle unit and the decimal mark, or reduce the angle to one turn"
                    )
        self._numbers.extend(values)

    def _add_letters(self, found: list[str] | tuple[str, ...]) -> None:
        codes = b"".join(map(cells.letters, found, self._names))
        if self.columns[0].qubits and len(codes) != len(found):
            raise TableError(f"the bases are {found}. Give one letter in each of these columns")
        width = len(self._letters) // self._size if self._size else len(codes)
        if width == 1 < len(codes):
            width = len(codes)
            self._letters = bytearray(np.repeat(np.frombuffer(self._letters, np.uint8), width))
        if len(codes) not in (1, width):
            raise TableError(
                f"{self.columns[0].name} has {len(codes)} letters, but earlier rows have {width}. "
                "Give one letter, or one for each qubit"
            )
        self._letters += codes * (width // len(codes))

    def _zone_of(self, num_qubits: int) -> Array:
        members = [zone[0].qubits for zone in self._zones]
        if members == [()]:
            return np.zeros(num_qubits, dtype=np.intp)
        qubits = np.array([qubit for zone in members for qubit in zone])
        start = min(qubits.min(), 1)
        if not all(members) or sorted(qubits - start) != list(range(num_qubits)):
            names = [zone[0].name for zone in self._zones]
            raise TableError(
                f"the columns {names!r:.200} do not give each of the {num_qubits} qubits one "
                "axis. End each name with its qubits, as in _q0 or _q0-3+7"
            )
        return np.repeat(np.arange(len(members)), list(map(len, members)))[np.argsort(qubits)]


def axis_readers(columns: dict[str, list[Column]], angle_unit: str | None) -> list[AxisColumns]:
    """Make a reader for each form of axis whose columns are all there, the plainest first."""
    readers: list[AxisColumns] = []
    for form in AXIS_FORMS:
        # Next to numbers, a basis is a label such as "parity".
        if not columns.keys() >= set(form) or (readers and form == ("basis",)):
            continue
        by_zone: dict[tuple[int, ...], dict[str, list[Column]]] = {}
        for role in form:
            for column in columns[role]:
                by_zone.setdefault(column.qubits, {}).setdefault(role, []).append(column)
        zones = [
            [cells.only(zone[role]) for role in form]
            for zone in by_zone.values()
            if len(zone) == len(form)
        ]
        if zones:
            readers.append(AxisColumns(zones, angle_unit))
    return readers
