"""Readers that collect the outcome of each row."""

from __future__ import annotations

from array import array
from operator import itemgetter

import numpy as np

from ...._arrays import Array
from ...._bits import if_any
from ..assembly import Outcomes
from ..counts import check_size, pack_repeated
from ..totals import read_totals
from . import cells
from .header import Column, outcome_columns
from .markers import Markers
from .text import Rows, TableError

_UNKNOWN = 255
_ONLY_ONES_LEFT = (
    "with -1 as a marker in `missing`, every outcome is 1, which could be the bit 1 or the "
    "eigenvalue +1. If -1 marks a lost atom among bits, pass outcomes='bits'. If it is an "
    "eigenvalue, take it out of `missing` and pass outcomes='eigenvalues'"
)


class Bitstrings:
    """One column with a character for each qubit."""

    def __init__(
        self, rows: Rows, column: Column, width: int | None, values: str | None, markers: Markers
    ) -> None:
        if clashing := set(markers.characters) & set("0b"):
            raise TableError(
                f"missing={clashing.pop()!r} cannot be told from the rest of a bitstring. Use "
                "another marker, such as '?'"
            )
        self.columns = [column]
        self._rows = rows
        self._column = column
        self._stated = width
        self._values = values
        self._has_minus_one = False
        self._width = width or 0
        self._markers = markers
        self._first = (0, "")
        self._digits = bytearray()
        self._unread_rows: list[int] = []  # where to insert those in which nothing was read
        self._code_of_byte = bytearray([_UNKNOWN] * 256)
        self._code_of_byte[ord("0") : ord("2")] = b"01"
        for marker in filter(str.isascii, markers.characters):
            self._code_of_byte[ord(marker)] = ord("0") + cells.UNREAD

    def add(self, row: list[str]) -> None:
        cell = row[self._column.position]
        digits = cell.removeprefix("b").encode("utf-8", "surrogatepass")
        digits = digits.translate(self._code_of_byte)
        if digits and len(digits) == self._width and _UNKNOWN not in digits:
            self._digits += digits
        elif self._is_unread(cell):
            self._has_minus_one |= cells.typed_number(cell) == -1
            self._unread_rows.append(len(self._digits) // max(self._width, 1))
        else:
            self._digits += self._unusual(cell).encode()

    def packed(self, counts: Array, order: str | None) -> Outcomes:
        """Return the outcomes of the shots, given the shots of each row."""
        if not self._width:
            raise TableError("every outcome is missing. Check the marker given as `missing`")
        codes = np.frombuffer(self._digits, np.uint8).reshape(-1, self._width)
        codes -= ord("0")
        if self._has_minus_one and self._width == 1 and not self._values and codes.all():
            raise TableError(_ONLY_ONES_LEFT)
        if self._unread_rows:
            codes = np.insert(codes, self._unread_rows, cells.UNREAD, axis=0)
        order = cells.convention("order", [self._column], order, needed=self._width > 1)
        return _packed(codes[:, ::-1] if order == "q0_right" else codes, 1, counts, self._markers)

    def _is_unread(self, cell: str) -> bool:
        """Whether a marker stands for the whole shot. A digit may be what is left of 002."""
        text = cell.strip().casefold()
        return text in self._markers.texts and not text.isdecimal()

    def _unusual(self, cell: str) -> str:
        name = self._column.name
        digits = cells.bitstring(cell, name, self._markers.characters)
        if not self._width:
            self._width = len(digits)
            self._first = (self._rows.number, digits)
        if len(digits) < self._width:
            raise TableError(cells.too_short(name, digits, self._width))
        if len(digits) > self._width and self._stated:
            raise TableError(
                f"{name} {cells.spelt(digits)} has {len(digits)} bits, but the plan has "
                f"{self._stated} qubits. Check that it is the right plan, and leave out other bits"
            )
        if len(digits) > self._width:
            longer = self._rows.number
            self._rows.number, first = self._first
            raise TableError(
                f"compared with row {longer}, {cells.too_short(name, first, len(digits))}"
            )
        return digits


class QubitColumns:
    """A column for each qubit, of 0 and 1 or of +1 and -1."""

    def __init__(
        self, rows: Rows, columns: list[Column], values: str | None, markers: Markers
    ) -> None:
        columns = sorted(columns, key=lambda column: column.qubits)
        start = min(columns[0].qubits[0], 1)
        for expected, column in enumerate(columns, start):
            if column.qubits != (expected,):
                fault = "missing" if column.qubits[0] > expected else "followed by a repeat"
                raise TableError(
                    f"the outcome's columns must be numbered in a row, from 0 or from 1, but "
                    f"before {column.name!r} a column is {fault}. Add or rename it"
                )
        self.columns = columns
        self._rows = rows
        self._names = [column.name for column in columns]
        self._markers = markers
        positions = [column.position for column in columns]
        in_a_row = positions == list(range(positions[0], positions[-1] + 1))
        self._cells = itemgetter(
            *([slice(positions[0], positions[-1] + 1)] if in_a_row else positions)
        )
        self._values = values
        self._evidence = f"outcomes={values!r} was passed"
        self._code_of: dict[str, int] = {}
        self._code_of_byte = bytearray([_UNKNOWN] * 256)
        self._commas = b"," * (len(columns) - 1)
        self._codes = bytearray()

    def add(self, row: list[str]) -> None:
        found = self._cells(row)
        # The usual spellings become one byte each, and are then checked for the whole row at once.
        text = _one_byte_each(",".join(found))
        codes = text[::2].translate(self._code_of_byte)
        if text[1::2] != self._commas or len(codes) != len(found) or _UNKNOWN in codes:
            try:
                codes = bytes(map(self._code_of.__getitem__, found))
            except KeyError:
                codes = bytes(map(self._learn, found, self._names))
        self._codes += codes

    def packed(self, counts: Array, order: str | None) -> Outcomes:
        """Return the outcomes of the shots. Columns are numbered, so they need no order."""
        has_lost_minus_one = any(
            code == cells.UNREAD and cells.typed_number(cell) == -1
            for cell, code in self._code_of.items()
        )
        if has_lost_minus_one and self._values == "eigenvalues":
            raise TableError(
                f"the outcomes are +1 and -1, since {self._evidence}, so with -1 as a marker in "
                "`missing` only +1 would be left. Take -1 out of `missing`. If it does mark a "
                "lost atom, write the other outcomes as 0 and 1, and pass outcomes='bits'"
            )
        if has_lost_minus_one and self._values is None:
            raise TableError(_ONLY_ONES_LEFT)
        if self._values is None:
            raise TableError(
                "every outcome is 1, which could be the bit 1 or the eigenvalue +1. Pass "
                "outcomes='bits' or outcomes='eigenvalues'"
            )
        codes = np.frombuffer(self._codes, np.uint8).reshape(-1, len(self._names))
        one = 1 if self._values == "bits" else cells.MINUS_ONE
        return _packed(codes, one, counts, self._markers)

    def _learn(self, cell: str, name: str) -> int:
        """Read a spelling for the first time, and see that it goes with the earlier ones."""
        if cell in self._code_of:
            return self._code_of[cell]
        code = cells.UNREAD if cell in self._markers else cells.outcome(cell, name)
        self._code_of[cell] = code
        if len(byte := _one_byte_each(cell)) == 1 and cell.isascii():
            self._code_of_byte[byte[0]] = code
        if code not in (1, cells.UNREAD):
            values = "bits" if code == 0 else "eigenvalues"
            if self._values is None:
                self._values = values
                self._evidence = f"{name} is {cell.strip()} in row {self._rows.number}"
            elif self._values != values:
                raise TableError(
                    f"{name} is {cell.strip()}, but {self._evidence}. Outcomes are either 0 and 1 "
                    "or +1 and -1. If one of these marks a lost atom, name it, as in missing=-1"
                )
        return code


class Totals:
    """A column with the number of ones, and others with the size and the detection noise."""

    def __init__(
        self, rows: Rows, columns: dict[str, list[Column]], num_qubits: int | None
    ) -> None:
        self._separator = rows.separator
        self._ones = cells.only(columns["ones"])
        self._constants = [cells.only(columns[r]) for r in ("num_qubits", "noise") if r in columns]
        if num_qubits is None and "num_qubits" not in columns:
            raise TableError(
                f"the column {self._ones.name!r} holds totals, but the number of qubits is not "
                "stated. Add a column num_qubits, or pass the plan"
            )
        self.columns = [self._ones, *self._constants]
        self._num_qubits = num_qubits
        self._stated: dict[str, float] = {}
        self._values = array("d")

    def add(self, row: list[str]) -> None:
        self._values.append(cells.total(row[self._ones.position], self._ones.name, self._separator))
        for column in self._constants:
            read = cells.number if column.role == "noise" else cells.whole_number
            value = read(row[column.position], column.name)
            if self._stated.setdefault(column.role, value) != value:
                raise TableError(
                    f"{column.name} is {value:g}, but {self._stated[column.role]:g} in earlier "
                    "rows. Put the rows of each value into a file of their own"
                )

    def packed(self, counts: Array, order: str | None) -> Outcomes:
        num_qubits = int(self._stated.get("num_qubits", self._num_qubits or 0))
        try:
            check_size(counts, 64)  # A total takes as many bits.
            totals = np.repeat(np.asarray(self._values), counts)
            return read_totals(totals, num_qubits, self._stated.get("noise", 0.0))
        except ValueError as error:
            raise TableError(str(error)) from None


def outcome_reader(
    rows: Rows,
    columns: dict[str, list[Column]],
    num_qubits: int | None,
    values: str | None,
    markers: Markers,
) -> Bitstrings | QubitColumns | Totals:
    found = outcome_columns(columns)
    if found[0].role == "ones":
        return Totals(rows, columns, num_qubits)
    if "" in markers.texts and rows.separator == " ":
        raise TableError(
            "missing='' cannot be used between spaces, where an empty cell leaves no trace. "
            "Separate the cells with commas, or write a marker such as '?'"
        )
    markers = Markers([*markers.texts, *(column.marker for column in found if column.marker)])
    if found[0].role == "qubit":
        cells.only([*columns.get("bitstring", [])[:1], found[0]])
        return QubitColumns(rows, found, values, markers)
    column = cells.only(found)
    if values == "eigenvalues":
        return QubitColumns(rows, [column._replace(qubits=(0,))], values, markers)
    return Bitstrings(rows, column, num_qubits, values, markers)


def _packed(codes: Array, one: int, counts: Array, markers: Markers) -> Outcomes:
    """Pack codes (rows, qubits), of which ``one`` is the bit 1."""
    missing = pack_repeated(codes == cells.UNREAD, counts) if markers.texts else None
    bits = codes if one == 1 and missing is None else codes == one  # A copy may be large.
    return Outcomes(codes.shape[1], pack_repeated(bits, counts), if_any(missing))


def _one_byte_each(text: str) -> bytes:
    """Put bytes that UTF-8 never has in place of -1 and +1."""
    return text.encode(errors="replace").replace(b"-1", b"\xff").replace(b"+1", b"\xfe")
