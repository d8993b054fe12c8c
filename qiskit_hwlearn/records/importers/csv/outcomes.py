"""Readers that collect the outcome of each row."""

from __future__ import annotations

from operator import itemgetter

import numpy as np

from ...._arrays import Array
from . import cells
from .header import Column
from .text import Rows, TableError

_UNKNOWN = 255


class Bitstrings:
    """One column with a character for each qubit."""

    def __init__(self, rows: Rows, column: Column, width: int | None) -> None:
        self._rows, self._column = rows, column
        self._stated, self._width = width, width or 0
        self._first = (0, "")
        self._digits = bytearray()

    def add(self, row: list[str]) -> None:
        cell = row[self._column.position]
        digits = cell.removeprefix("b").encode(errors="replace")
        if not digits or len(digits) != self._width or digits.translate(None, b"01"):
            digits = self._unusual(cell).encode()
        self._digits += digits

    def bits(self, order: str | None) -> Array:
        """Return the outcomes, (rows, qubits)."""
        bits = np.frombuffer(self._digits, np.uint8).reshape(-1, self._width)
        bits -= ord("0")
        order = cells.convention("order", [self._column], order, needed=self._width > 1)
        return bits[:, ::-1] if order == "q0_right" else bits

    def _unusual(self, cell: str) -> str:
        name = self._column.name
        digits = cells.bitstring(cell, name)
        if not self._width:
            self._width, self._first = len(digits), (self._rows.number, digits)
        if len(digits) < self._width:
            raise TableError(cells.too_short(name, digits, self._width))
        if len(digits) > self._width and self._stated:
            raise TableError(
                f"{name} {digits!r} has {len(digits)} bits, but the plan has {self._stated} "
                "qubits. Check that it is the right plan, and leave out other bits"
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

    def __init__(self, rows: Rows, columns: list[Column], values: str | None) -> None:
        columns = sorted(columns, key=lambda column: column.qubits)
        start = min(columns[0].qubits[0], 1)
        for expected, column in enumerate(columns, start):
            if column.qubits != (expected,):
                fault = "missing" if column.qubits[0] > expected else "followed by a repeat"
                raise TableError(
                    f"the outcome's columns must be numbered in a row, from 0 or from 1, but "
                    f"before {column.name!r} a column is {fault}. Add or rename it"
                )
        self._rows, self._names = rows, [column.name for column in columns]
        positions = [column.position for column in columns]
        in_a_row = positions == list(range(positions[0], positions[-1] + 1))
        self._cells = itemgetter(
            *([slice(positions[0], positions[-1] + 1)] if in_a_row else positions)
        )
        self._values, self._evidence = values, f"outcomes={values!r} was passed"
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

    def bits(self, order: str | None) -> Array:
        """Return the outcomes, (rows, qubits). Columns are numbered, so they need no order."""
        if self._values is None:
            raise TableError(
                "every outcome is 1, which could be the bit 1 or the eigenvalue +1. Pass "
                "outcomes='bits' or outcomes='eigenvalues'"
            )
        codes = np.frombuffer(self._codes, np.uint8).reshape(-1, len(self._names))
        return codes if self._values == "bits" else codes == cells.MINUS_ONE

    def _learn(self, cell: str, name: str) -> int:
        """Read a spelling for the first time, and see that it goes with the earlier ones."""
        code = self._code_of[cell] = cells.outcome(cell, name)
        if len(byte := _one_byte_each(cell)) == 1 and cell.isascii():
            self._code_of_byte[byte[0]] = code
        if code != 1:
            values = "bits" if code == 0 else "eigenvalues"
            if self._values is None:
                self._values = values
                self._evidence = f"{name} is {cell.strip()} in row {self._rows.number}"
            elif self._values != values:
                raise TableError(
                    f"{name} is {cell.strip()}, but {self._evidence}. Outcomes are either 0 and 1 "
                    "or +1 and -1. If one of these marks a lost atom, remove those rows or fill "
                    "them in yourself"
                )
        return code


def _one_byte_each(text: str) -> bytes:
    """Put bytes that UTF-8 never has in place of -1 and +1."""
    return text.encode(errors="replace").replace(b"-1", b"\xff").replace(b"+1", b"\xfe")
