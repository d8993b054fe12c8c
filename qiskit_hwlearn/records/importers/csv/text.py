"""From a file to named columns of text. Libraries decode and split it. Ours is the header."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array, compact
from ...._files import PathLike
from ..header import AXIS_FORMS, known_columns, names_a_setting, outcome_columns

MAX_TITLE_ROWS = 200
# Names, settings and outcomes are nearly all ASCII, which is too little to tell code pages apart.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# The library's score of oddness stays below this for text, and is 4 for UTF-16 read as UTF-8.
_MAX_MESS = 3.0
_WORD = 8
_CELLS_AT_ONCE = 2**21
_SEPARATORS = ",;\t|"
_LINE = re.compile(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
_SHOT_CELL = re.compile(r"\s*(?:[-+\d.,e\s]+|[-+]?[XYZ]+|b[01x]+)\s*", re.IGNORECASE)


class TableError(ValueError):
    """A fault of the table. Whoever knows the file adds its name to the message."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row  # counted from 1, as editors do


class Column(NamedTuple):
    """Each spelling is kept once, and so read once."""

    name: str
    spellings: Array  # of text
    codes: Array  # the spelling in each row
    rows: Array  # the number of each row in the file

    def first_row(self, is_meant: Array) -> int:
        """Of any of the spellings that are marked."""
        return int(self.rows[is_meant[self.codes].argmax()])

    def read(self, cell_reader: Callable[[str, str], Any]) -> list[Any]:
        """The value of each spelling. The reader gets the cell and the column's name."""
        values: list[Any] = []
        try:
            values.extend(cell_reader(cell, self.name) for cell in self.spellings)
        except TableError as error:
            error.row = self.first_row(np.arange(len(self.spellings)) == len(values))
            raise
        return values

    def values(self, cell_reader: Callable[[str, str], Any], dtype: Any = None) -> Array:
        return np.array(self.read(cell_reader), dtype)[self.codes]

    def holds(self, condition: Callable[[str], Any], rows: Array) -> Array:
        used, place = np.unique(self.codes[rows], return_inverse=True)
        found = [bool(condition(cell)) for cell in self.spellings[used]]
        return np.array(found, dtype=bool)[place]

    def take(self, rows: Array) -> Column:
        is_used = np.bincount(self.codes[rows], minlength=len(self.spellings)) > 0
        spellings = self.spellings[is_used]
        codes = compact(is_used.cumsum() - 1)[self.codes[rows]]
        return Column(self.name, spellings, codes, self.rows[rows])


class Sheet(NamedTuple):
    columns: list[Column]
    separator: str
    header_row: int


def read_sheet(path: PathLike, needs_setting: bool, markers: Collection[str]) -> Sheet:
    text = _text_of(path)
    top = [match[0] for match in islice(_LINE.finditer(text), MAX_TITLE_ROWS + 1)]
    skipped, separator = _find_header(top, needs_setting)
    header = [name.strip() for name in _split(top[skipped], separator)]
    _check_title(top[:skipped], header, separator, markers)
    body = io.BytesIO(text.encode())
    body.seek(len("".join(top[: skipped + 1]).encode()))
    has_quotes = '"' in text
    del text
    first = [_split(line, separator) for line in top[skipped + 1 :]]
    spare = max(map(len, [header, *first])) + 1 - len(header)
    columns = _columns(body, header + [""] * spare, separator, skipped + 2, _widths(first, header))
    is_shot = _holds_a_shot(columns)
    if not is_shot.any():
        raise TableError("the table is empty: no row of shots follows the header")
    if not is_shot.all():
        columns = [column.take(is_shot) for column in columns]
    _check_cells(columns, len(header), separator, has_quotes)
    return Sheet(columns[: len(header)], separator, skipped + 1)


def _text_of(path: PathLike) -> str:
    from charset_normalizer import from_bytes

    readings = from_bytes(Path(path).read_bytes(), cp_isolation=_ENCODINGS, threshold=_MAX_MESS)
    # What is valid UTF-8 is meant so, however odd its few signs look to the library.
    decoded = min(readings, key=lambda reading: reading.encoding != "utf_8", default=None)
    if decoded is None or "\0" in (text := str(decoded)):
        raise TableError(
            "it has NUL bytes, or is not text in UTF-8, UTF-16 or Windows' Western code page. Save "
            "a workbook or other file as CSV in UTF-8. For a file from save, use Records.load"
        )
    return text


def _columns(
    body: io.BytesIO, names: list[str], separator: str, first_row: int, widths: dict[int, int]
) -> list[Column]:
    """Cells of the columns in ``widths`` are read as so many bytes, which is far faster."""
    import pandas

    start = body.tell()
    parts: list[list[tuple[Array, Array]]] = [[] for _ in names]
    try:
        for frame in pandas.read_csv(
            body,
            sep=r"\s+" if separator == " " else separator,
            names=range(len(names)),
            index_col=False,
            dtype={n: f"S{widths[n]}" if n in widths else object for n in range(len(names))},
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            chunksize=_CELLS_AT_ONCE // max(len(names), 32),
        ):
            for number, own in enumerate(parts):
                own.append(_distinct(frame[number].to_numpy()))
    except pandas.errors.ParserError as error:
        place = re.search(r"line (\d+), saw (\d+)", str(error))
        if place is None:
            raise TableError("a quotation mark is never closed. Close or remove it") from None
        raise _too_many_cells(int(place[2]), first_row + int(place[1]) - 1) from None
    rows = first_row + np.arange(sum(len(codes) for codes, _ in parts[0]))
    columns = []
    for name, own in zip(names, parts, strict=True):
        renumbered, spellings = _distinct(np.concatenate([cells for _, cells in own]))
        firsts = np.cumsum([0, *(len(cells) for _, cells in own)])
        codes = [renumbered[first:][codes] for first, (codes, _) in zip(firsts, own, strict=False)]
        own.clear()
        if spellings.dtype.kind == "S":
            if spellings.view(np.uint8)[spellings.itemsize - 1 :: spellings.itemsize].any():
                body.seek(start)  # A cell fills its bytes, and may have been cut off.
                return _columns(body, names, separator, first_row, {})
            spellings = spellings.astype(np.dtypes.StringDType())
        columns.append(Column(name, spellings, np.concatenate(codes), rows))
    return columns


def _distinct(cells: Array) -> tuple[Array, Array]:
    """Number the spellings. Wide bitstrings all differ, so there that would not pay."""
    import pandas

    if cells.dtype.kind != "S":
        codes, spellings = pandas.factorize(cells)
        return compact(codes), spellings
    if cells.itemsize > _WORD:
        return compact(np.arange(len(cells))), cells
    codes, words = pandas.factorize(cells.view(np.uint64))
    return compact(codes), words.view(cells.dtype)


def _widths(rows: list[list[str]], header: list[str]) -> dict[int, int]:
    """Room for the outcomes, judged from the first rows."""
    widths = {}
    for position, *_ in outcome_columns(known_columns(header)):
        widest = max((len(row[position]) for row in rows if position < len(row)), default=0)
        widths[position] = _WORD * (1 + widest // _WORD)
    return widths


def _holds_a_shot(columns: list[Column]) -> Array:
    """Other rows are blank, a comment, or the header again, as in files that were joined."""

    def bare(cell: str) -> str:
        return cell.strip().strip("\ufeff\x1a")

    def is_filler(name: str, cell: str) -> bool:
        return bare(cell).strip('"') in ("", name)

    is_shot = np.ones(len(columns[0].codes), dtype=bool)
    rows = np.arange(len(is_shot))
    for number, column in sorted(enumerate(columns), key=lambda pair: len(pair[1].spellings)):
        is_kept = column.holds(partial(is_filler, column.name), rows)
        if number == 0:
            is_kept |= column.holds(lambda cell: bare(cell).startswith("# "), rows)
        rows = rows[is_kept]
    is_shot[rows] = False
    return is_shot


def _check_cells(columns: list[Column], width: int, separator: str, has_quotes: bool) -> None:
    for number, column in enumerate(columns):
        if number >= width:
            is_filled = np.array([bool(cell.strip()) for cell in column.spellings])
            if is_filled.any():
                raise _too_many_cells(number + 1, column.first_row(is_filled))
        elif has_quotes and ("\n" in (joined := "".join(column.spellings)) or "\r" in joined):
            column.read(partial(_check_note, separator, min(2, width - 1)))


def _check_note(separator: str, row_like: int, cell: str, _: str) -> None:
    """A note may span lines, but a stray quotation mark must not swallow rows."""
    lines = cell.splitlines()
    if len(lines) > 1 and any(line.count(separator) >= row_like for line in lines):
        raise TableError(
            "a quoted cell runs on into lines that look like rows of their own. Close or remove "
            "the quotation mark, or put the note on one line"
        )


def _too_many_cells(count: int, row: int) -> TableError:
    return TableError(
        f"it has {count} cells, more than the header. If numbers have decimal commas, separate "
        "the cells with semicolons",
        row,
    )


def _split(line: str, separator: str) -> list[str]:
    line = line.strip().lstrip("# ") if separator == " " else line
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _check_title(
    lines: list[str], header: list[str], separator: str, markers: Collection[str]
) -> None:
    """Sorting in a spreadsheet can move shots above the header, where they would be skipped."""
    columns = known_columns(header)
    settings = [columns[role][0] for role, *_ in (*AXIS_FORMS, ("setting",)) if role in columns]
    positions = [own.position for own in (*settings[:1], *outcome_columns(columns))]
    for number, line in enumerate(lines, 1):
        row = _split(line.casefold(), separator)
        if len(row) != len(header) or not any(cell.strip() for cell in row[1:] or row):
            continue
        cells = [row[position].strip() for position in positions]
        for marker in markers:
            cells = [cell.replace(marker, "0") if marker else cell or "0" for cell in cells]
        if all(map(_SHOT_CELL.fullmatch, cells)):
            raise TableError(
                f"row {number} looks like a shot, but the header is in row {len(lines) + 1}. Move "
                "the header to the top, or remove that row"
            )


def _find_header(lines: list[str], needs_setting: bool) -> tuple[int, str]:
    """Return the number of lines above the header, and the separator.

    Spaces, and words that titles use too, are tried last.
    """

    def candidates() -> Iterator[tuple[int, str, list[str]]]:
        for separators in (_SEPARATORS, " "):
            for number, line in enumerate(lines):
                yield from ((number, own, _split(line, own)) for own in separators)

    nearest = ""
    for number, separator, names in candidates():
        found = names_a_setting(names), bool(outcome_columns(known_columns(names)))
        if all(found):
            return number, separator
        if any(found) and len(names) > 1 and not nearest:
            missing = "the outcome" if found[0] else "the setting"
            nearest = f" Row {number + 1}, {lines[number].strip()!r:.120}, has none for {missing}."
    for roles in () if needs_setting else ({"qubit", "bitstring", "ones"}, {"result"}):
        for number, separator, names in candidates():
            if roles & known_columns(names).keys():
                return number, separator
    if not "".join(lines).strip():
        raise TableError("the file is empty. It needs a header and at least one row of shots")
    raise TableError(
        f"no header names both a setting and an outcome.{nearest} Name the setting's columns "
        "theta_rad and phi_rad (or _deg), or x, y and z, or basis, or setting. Name the "
        "outcome's column bitstring, or give one for each qubit: q0, q1, ... If all rows have "
        "one setting, pass it, as in from_csv(path, 'Z')"
    )
