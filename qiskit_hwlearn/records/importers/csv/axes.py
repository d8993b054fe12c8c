"""The axes of a table, from whichever columns give them."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...._arrays import Array, compact, group_by
from ....controls.axes.rounding import angle_errors, vector_errors
from ....controls.axes.settings import AxisSettings
from ....controls.axes.table import axes_at, unit_axes
from ..axes import SIGNED_PAULI_AXES
from ..counts import BIT_ORDERS
from ..header import AXIS_FORMS, Heading
from . import cells
from .labels import AS_LABEL
from .matching import disagree, tolerance
from .text import Sheet, TableError

_MAX_LENGTH = 1e6
_MAX_RADIANS = 8 * math.pi
# Two forms of one axis may differ by this angle besides their rounding, and a letter by the second.
_SAME_AXIS = 0.02
_NEAR_LETTER = 0.1

Form: TypeAlias = list[list[Heading]]  # the columns of each zone, such as θ and φ


def axis_forms(headings: dict[str, list[Heading]]) -> list[Form]:
    """List each form of axis whose columns are all there, the plainest first."""
    forms: list[Form] = []
    for roles in AXIS_FORMS:
        # Next to numbers, a basis is a label such as "parity".
        if not headings.keys() >= set(roles) or (forms and roles == ("basis",)):
            continue
        by_zone: dict[tuple[int, ...], dict[str, list[Heading]]] = {}
        for heading in (heading for role in roles for heading in headings[role]):
            by_zone.setdefault(heading.qubits, {}).setdefault(heading.role, []).append(heading)
        whole = (zone for zone in by_zone.values() if len(zone) == len(roles))
        if zones := [[cells.only(zone[role]) for role in roles] for zone in whole]:
            forms.append(zones)
    return forms


class AxisReader(NamedTuple):
    """Reads a setting from some of the rows, one for each way in which settings are spelt."""

    sheet: Sheet
    rows: Array
    num_qubits: int
    outcome: Heading  # whose bit order a string of letters has, unless it states its own
    angle_unit: str | None
    bit_order: str | None

    def agreed(self, forms: list[Form], letters: list[Heading]) -> AxisSettings:
        """Return the first form, once the others and any letters are seen to agree with it."""
        first, *others = map(self.axes, forms)
        names = [heading.name for heading in forms[0][0]]
        for form, other in zip(forms[1:], others, strict=True):
            differs = disagree(first, other, tolerance(first) + tolerance(other) + _SAME_AXIS, True)
            self._refuse(
                differs,
                f"the columns {names} and {[heading.name for heading in form[0]]} give different "
                "axes. Check the angle unit, or rename the columns that are not the axis",
            )
        if letters and forms[0][0][0].role != "basis":
            self._refuse(
                self._contradicts(first, letters),
                f"the letters in {letters[0].name!r} and the columns {names} give different axes. "
                f"Put {AS_LABEL!r} before the names of those that are not the axis, as in "
                f"{AS_LABEL + letters[0].name!r}",
            )
        return first

    def axes(self, form: Form) -> AxisSettings:
        zone_of = self._zone_of(form)
        if form[0][0].role == "basis":
            return self._letters(form, zone_of)
        read = self._vectors if form[0][0].role == "x" else self._angles
        tables, errors, picks = zip(*map(read, form), strict=True)
        offsets = np.cumsum([0, *map(len, tables)])
        index = compact(np.array(picks) + offsets[:-1, None])
        return AxisSettings(np.concatenate(tables), index, zone_of, np.concatenate(errors))

    def _numbers(self, zone: list[Heading]) -> tuple[Array, Array]:
        """The distinct rows of numbers, and the place of each row among them."""
        columns = [self.sheet.columns[heading.position] for heading in zone]
        first, pick = group_by(column.codes[self.rows] for column in columns)
        return np.column_stack([cells.numbers(own)[self.rows[first]] for own in columns]), pick

    def _vectors(self, zone: list[Heading]) -> tuple[Array, Array, Array]:
        vectors, pick = self._numbers(zone)
        with np.errstate(over="ignore"):
            lengths = np.linalg.norm(vectors, axis=1)
        for is_faulty, fault in (
            (lengths < 1e-12, "zero length"),
            (lengths > _MAX_LENGTH, "lost a decimal mark"),
        ):
            axis = tuple(vectors[is_faulty.argmax()].tolist())
            message = f"the axis {axis} has {fault}. Give a direction such as 0, 0, 1"
            self._refuse(is_faulty[pick], message)
        return unit_axes(vectors), vector_errors(vectors), pick

    def _angles(self, zone: list[Heading]) -> tuple[Array, Array, Array]:
        units = [cells.convention("unit", [own, *zone], self.angle_unit) for own in zone]
        are_degrees = np.equal(units, "deg")
        written, pick = self._numbers(zone)
        angles = np.where(are_degrees, np.radians(written), written)
        is_large: Any = (np.abs(angles) > _MAX_RADIANS).any(axis=1)
        self._refuse(
            is_large[pick],
            f"the angles {written[is_large.argmax()].tolist()} in {units[0]} make more than four "
            "full turns. Check the angle unit and the decimal mark, or reduce them to one turn",
        )
        turn = np.pi / 2 if zone[0].role == "pulse_area" else 0.0
        errors = angle_errors(written, are_degrees)
        return axes_at(angles[:, 0], angles[:, 1] + turn), errors, pick

    def _letters(self, form: Form, zone_of: Array) -> AxisSettings:
        index = []
        for (heading,) in form:
            column = self.sheet.columns[heading.position].take(self.rows)
            allowed = (1,) if heading.qubits else (1, self.num_qubits)
            codes = column.read(partial(cells.letters, lengths=allowed))
            width = max(map(len, codes))
            joined = b"".join(own * (width // len(own)) for own in codes)
            index += list(np.frombuffer(joined, np.uint8).reshape(-1, width)[column.codes].T)
        if len(index) > len(form):
            zone_of = np.arange(self.num_qubits)
            if cells.convention("order", [form[0][0], self.outcome], self.bit_order) == "q0_right":
                index.reverse()
        return AxisSettings(SIGNED_PAULI_AXES, np.array(index), zone_of)

    def _contradicts(self, axes: AxisSettings, letters: list[Heading]) -> Array:
        """A name such as "parity" contradicts nothing. With no bit order stated, either may fit."""
        are_letters = np.ones(len(self.rows), dtype=bool)
        for heading in letters:
            are_letters &= self.sheet.columns[heading.position].holds(cells.are_letters, self.rows)
        verdicts = []
        for order in [self.bit_order] if self.bit_order else BIT_ORDERS:
            with suppress(ValueError):
                reader = self._replace(rows=self.rows[are_letters], bit_order=order)
                named = reader.axes(axis_forms({"basis": letters})[0])
                verdicts.append(
                    disagree(axes.take(np.flatnonzero(are_letters)), named, _NEAR_LETTER)
                )
        are_letters[are_letters] = min(verdicts, key=np.sum, default=False)
        return are_letters

    def _zone_of(self, form: Form) -> Array:
        zones = [zone[0].qubits for zone in form]
        if zones == [()]:
            return np.zeros(self.num_qubits, dtype=np.intp)
        qubits = np.array([qubit for zone in zones for qubit in zone])
        if not all(zones) or sorted(qubits - min(qubits.min(), 1)) != list(range(self.num_qubits)):
            raise TableError(
                f"the columns {[zone[0].name for zone in form]!r:.200} do not give each of the "
                f"{self.num_qubits} qubits one axis. End each name with its qubits, as in _q0 or "
                "_q0-3+7"
            )
        return np.repeat(np.arange(len(zones)), list(map(len, zones)))[np.argsort(qubits)]

    def _refuse(self, is_faulty: Array, message: str) -> None:
        if is_faulty.any():
            raise TableError(message, self.sheet.columns[0].rows[self.rows[is_faulty].min()])
