"""One pass over a table, which sorts its cells into settings, outcomes and counts."""

from __future__ import annotations

import warnings
from array import array
from collections.abc import Iterable
from itertools import chain, islice
from operator import itemgetter
from typing import Any

from ..counts import MAX_SHOTS
from . import cells
from .axes import axis_readers
from .header import Column, known_columns, plain_name
from .outcomes import Bitstrings, QubitColumns
from .text import Rows, TableError

_MAX_REMEMBERED_CELLS = 2**18
_LIKE_A_COUNT = frozenset(
    ("n", "num", "number", "freq", "frequency", "weight", "prob", "probability")
) | {"repeats", "repetitions", "reps", "multiplicity", "hits", "events", "total"}


class Scan:
    """The content of a table. An item is a setting as spelt in some rows, parsed only once."""

    def __init__(
        self, rows: Rows, num_qubits: int | None, angle_unit: str | None, outcomes: str | None
    ) -> None:
        columns = known_columns(rows.header)
        header_row, body = rows.number, iter(rows)
        first = list(islice(body, 1))
        if not first:
            raise TableError("the table is empty: no row of shots follows the header")
        # Faults in the choice of columns belong to the header's row.
        first_row, rows.number = rows.number, header_row
        for column in columns.get("setting", []):
            if first[0][column.position].strip().upper().strip("+-")[:1] in tuple(cells.LETTERS):
                del columns["setting"]
                columns.setdefault("basis", [column._replace(role="basis")])
                break
        self.axes = axis_readers(columns, angle_unit)
        self.setting = _optional(columns.get("setting")) if num_qubits else None
        if not self.axes and not self.setting:
            raise TableError(
                "the rows give only a setting's number, or incomplete axes. Pass the plan that "
                "the numbers refer to, as in Records.from_csv(path, plan), or add the axes"
            )
        self.outcome, self.outcomes = _outcome_reader(rows, columns, num_qubits, outcomes)
        self.count = _optional(columns.get("count") or columns.get("shots"))
        self._resolution = _optional(columns.get("resolution"))
        if not self.count:
            _warn_of_unread_counts(rows.header)

        self.item_of, self.counts = array("I"), array("I")  # of each row
        self.rows, self.numbers = array("I"), array("I")  # of each item
        self.resolutions = array("d")  # of each item, if the table states them
        rows.number = first_row
        self._read(rows, chain(first, body))

    def _read(self, rows: Rows, body: Iterable[list[str]]) -> None:
        used = [column for reader in self.axes for column in reader.columns]
        used += [column for column in (self.setting, self._resolution) if column]
        spelling = itemgetter(*(column.position for column in used))
        items: dict[Any, int] = {}
        add_outcome, count = self.outcomes.add, self.count
        for row in body:
            key = spelling(row)
            item = items.get(key)
            if item is None:
                if len(items) * len(used) > _MAX_REMEMBERED_CELLS:
                    items.clear()
                item = items[key] = len(self.rows)
                self._add_item(row, rows.number)
            self.item_of.append(item)
            add_outcome(row)
            if count:
                self.counts.append(_bounded(row, count))

    def _add_item(self, row: list[str], number: int) -> None:
        self.rows.append(number)
        for reader in self.axes:
            reader.add(row)
        if self.setting:
            self.numbers.append(_bounded(row, self.setting))
        if column := self._resolution:
            value = cells.number(row[column.position], column.name)
            if not 0 <= value <= 1 or column.unit != "rad":
                raise TableError(
                    f"{column.name} is {value:g}. Give an angle from 0 to 1 in radians, in a "
                    "column named axis_resolution_rad"
                )
            self.resolutions.append(value)


def _optional(columns: list[Column] | None) -> Column | None:
    return cells.only(columns) if columns else None


def _bounded(row: list[str], column: Column) -> int:
    value = cells.whole_number(row[column.position], column.name)
    if value > MAX_SHOTS:
        raise TableError(f"{column.name} is {value:,}, past the limit of {MAX_SHOTS:,}. Check it")
    return value


def _outcome_reader(
    rows: Rows, columns: dict[str, list[Column]], num_qubits: int | None, outcomes: str | None
) -> tuple[Column, Bitstrings | QubitColumns]:
    per_qubit = columns.get("qubit")
    if per_qubit and "bitstring" in columns:
        cells.only([columns["bitstring"][0], per_qubit[0]])
    if per_qubit:
        return per_qubit[0], QubitColumns(rows, per_qubit, outcomes)
    column = cells.only(columns.get("bitstring") or columns["result"])
    if outcomes == "eigenvalues":
        return column, QubitColumns(rows, [column._replace(qubits=(0,))], outcomes)
    return column, Bitstrings(rows, column, num_qubits)


def _warn_of_unread_counts(names: list[str]) -> None:
    for name in names:
        words = plain_name(name).split("_")
        if "_".join(words) in _LIKE_A_COUNT or {"count", "counts"} & set(words):
            warnings.warn(
                f"The column {name.strip()!r} is not read, and each row is taken as one shot. If "
                "it holds how often the outcome came, rename it to 'count'.",
                stacklevel=5,
            )
