"""The outcome of each row: a bitstring, a column for each qubit, or a total."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ...._arrays import Array
from ..header import Heading
from ..table import Totals
from ..totals import read_totals
from . import cells
from .cells import Markers
from .text import Column, Sheet, TableError

_NO_DIGIT = 255
_ONLY_ONES_LEFT = (
    "with -1 as a marker in `missing`, every outcome is 1, which could be the bit 1 or the "
    "eigenvalue +1. If -1 marks a lost atom among bits, pass outcomes='bits'. If it is an "
    "eigenvalue, take it out of `missing` and pass outcomes='eigenvalues'"
)


def bits_in(
    sheet: Sheet,
    headings: list[Heading],
    width: int | None,
    order: str | None,
    values: str | None,
    markers: Markers,
) -> tuple[Array, Array | None]:
    """Return the bits (rows, qubits), and the marks of those that are missing.

    Args:
        width: The number of qubits, if it is known.
        values: Whether the caller has said that they are "bits" or "eigenvalues".
    """
    if "" in markers.texts and sheet.separator == " ":
        raise TableError(
            "missing='' cannot be used between spaces, where an empty cell leaves no trace. "
            "Separate the cells with commas, or write a marker such as '?'"
        )
    markers = Markers([*markers.texts, *(own.marker for own in headings if own.marker)])
    if headings[0].role == "qubit" or values == "eigenvalues":
        is_numbered = headings[0].role == "qubit"
        listed = _in_a_row(headings) if is_numbered else [cells.only(headings)]
        codes, one = _qubit_columns([sheet.columns[h.position] for h in listed], values, markers)
    else:
        column = sheet.columns[cells.only(headings).position]
        codes = bitstrings(column, width, markers)
        one = 1
        is_lost = (cell in markers and cells.typed_number(cell) == -1 for cell in column.spellings)
        if codes.shape[1] == 1 and not values and codes.all() and any(is_lost):
            raise TableError(_ONLY_ONES_LEFT)
        order = cells.convention("order", headings, order, needed=codes.shape[1] > 1)
        codes = codes[:, ::-1] if order == "q0_right" else codes
    if not markers.texts:
        return codes if one == 1 else codes == one, None
    return codes == one, codes == cells.UNREAD


def bitstrings(column: Column, width: int | None, markers: Markers) -> Array:
    """Return the digits of each row, from left to right."""
    if clashing := set(markers.characters) & set("0b"):
        raise TableError(
            f"missing={clashing.pop()!r} cannot be told from the rest of a bitstring. Use "
            "another marker, such as '?'"
        )
    digits = _plain_bitstrings(column.spellings, markers)
    if digits is None or width not in (None, digits.shape[1]):
        digits = _any_bitstrings(column, width, markers)
    return digits if np.array_equal(column.codes, np.arange(len(digits))) else digits[column.codes]


def _plain_bitstrings(spellings: Array, markers: Markers) -> Array | None:
    """Read strings of one length all at once, unless some cell needs a closer look."""
    length = len(spellings[0])
    try:
        rows = spellings.astype(f"S{length + 1}").view(np.uint8).reshape(-1, length + 1)
    except UnicodeError:
        return None
    if length < 2 or rows[:, -1].any():
        return None
    codes = np.full(256, _NO_DIGIT, dtype=np.uint8)
    codes[list(b"01")] = 0, 1
    codes[list(markers.characters.encode(errors="ignore", encoding="ascii"))] = cells.UNREAD
    start = int((rows[:, 0] == ord("b")).all())
    digits = np.frombuffer(rows[:, start:-1].tobytes().translate(codes.tobytes()), np.uint8)
    return None if digits.max() == _NO_DIGIT else digits.reshape(len(rows), -1)


def _any_bitstrings(column: Column, width: int | None, markers: Markers) -> Array:
    @cache
    def read(cell: str, name: str) -> str:
        """Empty if a marker stands for the whole shot. A digit may be what is left of 002."""
        text = cell.strip().casefold()
        is_unread = text in markers.texts and not text.isdecimal()
        return "" if is_unread else cells.bitstring(cell, name, markers.characters)

    texts = column.read(read)
    lengths = np.array(list(map(len, texts)))
    expected = width or int(lengths.max())
    if not expected:
        raise TableError("every outcome is missing. Check the marker given as `missing`")
    is_faulty = (lengths != expected) & (lengths > 0)
    if is_faulty.any():
        text = texts[is_faulty.argmax()]
        fault = cells.too_short(column.name, text, expected)
        if len(text) > expected:
            fault = (
                f"{column.name} {cells.spelt(text)} has {len(text)} bits, but the plan has "
                f"{expected} qubits. Check that it is the right plan, and leave out other bits"
            )
        elif not width:
            fault = f"compared with row {column.first_row(lengths == expected)}, {fault}"
        raise TableError(fault, column.first_row(is_faulty))
    joined = "".join(text or str(cells.UNREAD) * expected for text in texts)
    return np.frombuffer(joined.encode(), np.uint8).reshape(-1, expected) - ord("0")


def _in_a_row(headings: list[Heading]) -> list[Heading]:
    headings = sorted(headings, key=lambda heading: heading.qubits)
    for expected, heading in enumerate(headings, min(headings[0].qubits[0], 1)):
        if heading.qubits != (expected,):
            fault = "missing" if heading.qubits[0] > expected else "followed by a repeat"
            raise TableError(
                f"the outcome's columns must be numbered in a row, from 0 or from 1, but "
                f"before {heading.name!r} a column is {fault}. Add or rename it"
            )
    return headings


def _qubit_columns(
    columns: list[Column], values: str | None, markers: Markers
) -> tuple[Array, int]:
    """Return a code for each outcome (rows, qubits), and the code of the bit 1."""

    def read(cell: str, name: str) -> int:
        return cells.UNREAD if cell in markers else cells.outcome(cell, name)

    # For bits and for eigenvalues, the first cell that can only be such.
    evidence = {values: (0, f"outcomes={values!r} was passed")} if values else {}
    codes = np.empty((len(columns), len(columns[0].codes)), dtype=np.uint8)
    has_lost_minus_one = False
    for qubit, column in enumerate(columns):
        found = np.array(column.read(read), dtype=np.uint8)
        codes[qubit] = found[column.codes]
        for cell, code in zip(column.spellings, found, strict=True):
            has_lost_minus_one |= code == cells.UNREAD and cells.typed_number(cell) == -1
            kind = "bits" if code == 0 else "eigenvalues"
            if code not in (1, cells.UNREAD) and kind not in evidence:
                row = column.first_row(found == code)
                evidence[kind] = (row, f"{column.name} is {cell.strip()} in row {row}")
    if len(evidence) > 1:
        (_, earlier), (row, later) = sorted(evidence.values())
        raise TableError(
            f"{later.rpartition(' in row')[0]}, but {earlier}. Outcomes are either 0 and 1 or +1 "
            "and -1. If one of these marks a lost atom, name it, as in missing=-1",
            row,
        )
    if has_lost_minus_one and "eigenvalues" in evidence:
        raise TableError(
            f"the outcomes are +1 and -1, since {evidence['eigenvalues'][1]}, so with -1 as a "
            "marker in `missing` only +1 would be left. Take -1 out of `missing`. If it does mark "
            "a lost atom, write the other outcomes as 0 and 1, and pass outcomes='bits'"
        )
    if not evidence:
        raise TableError(
            _ONLY_ONES_LEFT
            if has_lost_minus_one
            else "every outcome is 1, which could be the bit 1 or the eigenvalue +1. Pass "
            "outcomes='bits' or outcomes='eigenvalues'"
        )
    return codes.T, 1 if "bits" in evidence else cells.MINUS_ONE


def totals_in(sheet: Sheet, headings: dict[str, list[Heading]], width: int | None) -> Totals:
    def constant(role: str, cell_reader: Callable[[str, str], Any], default: Any) -> Any:
        if role not in headings:
            return default
        column = sheet.columns[cells.only(headings[role]).position]
        values = column.values(cell_reader)
        if (differs := values != values[0]).any():
            raise TableError(
                f"{column.name} is {values[differs][0]:g}, but {values[0]:g} in earlier rows. Put "
                "the rows of each value into a file of their own",
                column.rows[differs.argmax()],
            )
        return values[0].item()

    column = sheet.columns[cells.only(headings["ones"]).position]
    num_qubits = constant("num_qubits", cells.whole_number, width)
    if num_qubits is None:
        raise TableError(
            f"the column {column.name!r} holds totals, but the number of qubits is not stated. "
            "Add a column num_qubits, or pass the plan"
        )
    ones = column.values(partial(cells.total, separator=sheet.separator))
    return read_totals(ones, num_qubits, constant("noise", cells.number, 0.0))
