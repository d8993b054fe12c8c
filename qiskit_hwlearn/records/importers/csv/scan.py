"""One pass over a table, which sorts its cells into settings, outcomes, counts and labels."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterable
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

from ...._warn import warn
from ....controls.control import Control
from ..settings import Given, count_rows
from ..tallies import MAX_SHOTS
from . import cells
from .axes import axis_readers
from .header import Column, known_columns, plain_name
from .labels import PREFIXES, LabelColumns
from .markers import Markers
from .outcomes import outcome_reader
from .text import Rows, TableError

_MAX_REMEMBERED_CELLS = 2**18
_LIKE_A_COUNT = frozenset(
    ("n", "num", "number", "freq", "frequency", "weight", "prob", "probability")
) | {"repeats", "repetitions", "reps", "multiplicity", "hits", "events", "total"}


class Options(NamedTuple):
    """What the caller of ``from_csv`` has said about the table."""

    settings: Given | None
    angle_unit: str | None
    bit_order: str | None
    outcomes: str | None
    markers: Markers
    drawn_from: Control | None

    @property
    def has_one_setting(self) -> bool:
        return self.settings is not None and count_rows(self.settings) == 1


class Scan:
    """The content of a table. An item is a setting as spelt in some rows, parsed only once."""

    def __init__(self, rows: Rows, options: Options) -> None:
        header_row = rows.number
        body = iter(rows)
        first = next(body, None)
        if first is None:
            raise TableError("the table is empty: no row of shots follows the header")
        first_row = rows.number
        rows.number = header_row  # Faults in the choice of columns belong to the header's row.
        self._choose_columns(rows, _roles(rows.header, first), options)
        self.item_of = array("I")  # of each row
        self.counts = array("I")  # of each row
        self.rows = array("I")  # of each item
        self.numbers = array("I")  # of each item
        self.resolutions = array("d")  # of each item, if the table states them
        rows.number = first_row
        self._read(rows, chain([first], body))

    def _choose_columns(
        self, rows: Rows, columns: dict[str, list[Column]], options: Options
    ) -> None:
        given = options.settings
        self.axes = axis_readers(columns, options.angle_unit)
        self.basis_columns = columns.get("basis", [])  # labels, if the axes come as numbers
        is_numbered = given is not None or options.drawn_from is not None
        self.setting = _optional(columns.get("setting")) if is_numbered else None
        if not (self.axes or (self.setting and given) or options.has_one_setting):
            raise TableError(
                "the rows give only a setting's number, or incomplete axes. Pass the plan that "
                "the numbers refer to, as in Records.from_csv(path, plan), or add the axes"
            )
        num_qubits = given.num_qubits if given else None
        self.outcomes = outcome_reader(rows, columns, num_qubits, options.outcomes, options.markers)
        self.count = _optional(columns.get("count") or columns.get("shots"))
        self._resolution = _optional(columns.get("resolution"))
        self._of_setting = [column for reader in self.axes for column in reader.columns]
        self._of_setting += [column for column in (self.setting, self._resolution) if column]
        used = {c.position for c in (*self._of_setting, *self.outcomes.columns, self.count) if c}
        self.labels = LabelColumns(rows.header, used, rows.separator)
        if not self.count:
            _warn_of_unread_counts([name for i, name in enumerate(rows.header) if i not in used])

    def _read(self, rows: Rows, body: Iterable[list[str]]) -> None:
        positions = [column.position for column in self._of_setting]
        spelling: Callable[[list[str]], Any] = itemgetter(*positions) if positions else _no_setting
        items: dict[Any, int] = {}
        add_outcome = self.outcomes.add
        add_labels = self.labels.add if self.labels.columns else None
        count = self.count
        for row in body:
            key = spelling(row)
            item = items.get(key)
            if item is None:
                if len(items) * len(positions) > _MAX_REMEMBERED_CELLS:
                    items.clear()
                item = items[key] = len(self.rows)
                self._add_item(row, rows.number)
            self.item_of.append(item)
            add_outcome(row)
            if add_labels:
                add_labels(row)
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


def _roles(header: list[str], first: list[str]) -> dict[str, list[Column]]:
    """Sort the columns by role. The first row shows whether ``setting`` holds letters."""
    columns = known_columns(header)
    for column in columns.get("setting", []):
        if first[column.position].strip().upper().strip("+-")[:1] in tuple(cells.LETTERS):
            del columns["setting"]
            columns.setdefault("basis", [column._replace(role="basis")])
            break
    return columns


def _no_setting(row: list[str]) -> None:
    """In a table without a setting, all rows are one item."""


def _optional(columns: list[Column] | None) -> Column | None:
    return cells.only(columns) if columns else None


def _bounded(row: list[str], column: Column) -> int:
    value = cells.whole_number(row[column.position], column.name)
    if value > MAX_SHOTS:
        raise TableError(f"{column.name} is {value:,}, past the limit of {MAX_SHOTS:,}. Check it")
    return value


def _warn_of_unread_counts(names: list[str]) -> None:
    for name in names:
        words = plain_name(name).split("_")
        if name.strip().startswith(PREFIXES):
            continue
        if "_".join(words) in _LIKE_A_COUNT or {"count", "counts"} & set(words):
            warn(
                f"The column {name.strip()!r} is not read as a count: it becomes a label, and each "
                "row is one shot. If it holds how often the outcome came, rename it to 'count'."
            )
