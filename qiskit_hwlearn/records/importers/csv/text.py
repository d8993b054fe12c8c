"""From the bytes of a file to rows of cells: encoding, separator, title and blank rows."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice

from .header import Column, known_columns, names_a_setting, outcome_columns

MAX_TITLE_ROWS = 200
_SEPARATORS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SETTING_ROLES = ("theta", "pulse_area", "basis", "setting", "x")
_SETTING = re.compile(r"[-+\d.,eXYZ\s]+", re.IGNORECASE)
_OUTCOME = re.compile(r"\s*[-+b]?[01]+\s*")
_TOTAL = re.compile(r"-?\d+(?:[.,]\d+)?")
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"\x93NUMPY")


class TableError(ValueError):
    """A fault of the table. Whoever knows the file and the row adds them to the message."""


class Rows:
    """The header of a table, and then its rows, each with as many cells as the header."""

    def __init__(
        self, text: io.TextIOWrapper, markers: Collection[str] = (), needs_setting: bool = True
    ) -> None:
        top = list(islice(text, MAX_TITLE_ROWS + 1))
        skipped, self.separator = _find_header(top, needs_setting)
        self._lines: Iterator[str] = chain(top[skipped + 1 :], text)
        self.header = _split(top[skipped], self.separator)
        self.number = skipped + 1  # of the row being read, counted from 1 as editors do
        self._check_title(top[:skipped], markers)

    def __iter__(self) -> Iterator[list[str]]:
        separator = self.separator
        width = len(self.header)
        first_name = self.header[0].strip()
        end = self.number
        for line in self._lines:
            self.number = end = end + 1
            if '"' in line or separator == " ":
                lines = chain([line.strip() if separator == " " else line], self._lines)
                reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
                row = next(reader, [])
                if reader.line_num > 1:
                    end += reader.line_num - 1
                    self._check_quotes(row)
            else:
                row = line.rstrip("\r\n").split(separator)  # twice as fast as csv.reader
            first = row[0].strip() if row else ""
            is_unclear = not first or first[0] in "#\x1a" or first.endswith(first_name)
            if is_unclear and self._holds_no_shot(row):
                continue
            if len(row) != width:
                if any(cell.strip() for cell in row[width:]):
                    raise TableError(
                        f"it has {len(row)} cells, but the header has {width}. If numbers have "
                        "decimal commas, separate the cells with semicolons"
                    )
                row += [""] * (width - len(row))
            yield row

    def _check_title(self, lines: list[str], markers: Collection[str]) -> None:
        """Sorting in a spreadsheet can move shots above the header, where they would be skipped."""
        columns = known_columns(self.header)
        outcomes = outcome_columns(columns)
        settings = [columns[role][0].position for role in _SETTING_ROLES if role in columns][:1]
        for number, line in enumerate(lines, 1):
            row = _split(line, self.separator)
            if len(row) != len(self.header) or not any(cell.strip() for cell in row[1:] or row):
                continue
            has_outcome = all(_is_outcome(row[item.position], item, markers) for item in outcomes)
            if has_outcome and all(_SETTING.fullmatch(row[position]) for position in settings):
                raise TableError(
                    f"row {number} looks like a shot, but the header is in row {self.number}. "
                    "Move the header to the top, or remove that row"
                )

    def _holds_no_shot(self, row: list[str]) -> bool:
        """Whether a row is blank, a comment, or the header again, as in files that were joined."""
        filled = [cell for cell in (cell.strip().strip("\ufeff\x1a") for cell in row) if cell]
        if len(filled) == 1 and filled[0].startswith("# "):
            return True
        return not filled or filled == [name.strip() for name in self.header if name.strip()]

    def _check_quotes(self, row: list[str]) -> None:
        """A note may span lines, but a stray quotation mark must not swallow rows."""
        for cell in row:
            lines = cell.splitlines()
            if len(lines) > 1 and any(
                line.count(self.separator) >= min(2, len(self.header) - 1) for line in lines
            ):
                raise TableError(
                    "a quoted cell runs on into lines that look like rows of their own. Close or "
                    "remove the quotation mark, or put the note on one line"
                )


def decoded(file: io.BufferedReader) -> io.TextIOWrapper:
    start = file.peek(64)[:64]
    if start.startswith(_NOT_TEXT):
        raise TableError(
            "it is a workbook, an archive or another binary file, not CSV text. Save or unpack it "
            "as CSV. For a file written by save, use Records.load"
        )
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    # Settings and outcomes are ASCII, so a legacy code page need not be known. Its other bytes
    # show as escapes in labels, or else raise an error in their cell.
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    return io.TextIOWrapper(file, encoding, errors, newline="")


def _split(line: str, separator: str) -> list[str]:
    line = line.strip().lstrip("# ") if separator == " " else line
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _is_outcome(cell: str, column: Column, markers: Collection[str]) -> bool:
    text = cell.strip().casefold()
    if column.role == "ones":
        return bool(_TOTAL.fullmatch(text))
    if text in markers:
        return True
    for marker in (*markers, column.marker or ""):
        text = text.replace(marker, "0") if len(marker) == 1 else text
    return bool(_OUTCOME.fullmatch(text))


def _find_header(lines: list[str], needs_setting: bool) -> tuple[int, str]:
    """Return the number of lines above the header, and the separator."""
    nearest = ""
    for separators in (_SEPARATORS[:-1], _SEPARATORS[-1]):
        for number, line in enumerate(lines):
            for separator in separators:
                names = _split(line, separator)
                found = names_a_setting(names), bool(outcome_columns(known_columns(names)))
                if all(found):
                    return number, separator
                if any(found) and len(names) > 1 and not nearest:
                    missing = "the outcome" if found[0] else "the setting"
                    nearest = f" Row {number + 1}, {line.strip()!r:.120}, has none for {missing}."
    if not needs_setting and (header := _find_outcome_header(lines)):
        return header
    if not "".join(lines).strip():
        raise TableError("the file is empty. It needs a header and at least one row of shots")
    raise TableError(
        f"no header names both a setting and an outcome.{nearest} Name the setting's columns "
        "theta_rad and phi_rad (or _deg), or x, y and z, or basis, or setting. Name the "
        "outcome's column bitstring, or give one for each qubit: q0, q1, ... If all rows have "
        "one setting, pass it, as in from_csv(path, 'Z')"
    )


def _find_outcome_header(lines: list[str]) -> tuple[int, str] | None:
    """Find the first line that names outcomes. Words that titles use too are tried last."""
    for roles in (("qubit", "bitstring", "ones"), ("result",)):
        for separators in (_SEPARATORS[:-1], _SEPARATORS[-1]):
            for number, line in enumerate(lines):
                for separator in separators:
                    if not known_columns(_split(line, separator)).keys().isdisjoint(roles):
                        return number, separator
    return None
