"""Labels: the columns that are neither setting nor outcome."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable
from urllib.parse import quote, unquote

import numpy as np

from ...._arrays import Array
from ...._warn import warn
from ..header import known_columns
from .text import Sheet, TableError

# Before a name, these keep the column from being taken for a setting, or its text for numbers.
AS_LABEL = "label:"
AS_TEXT = "text:"
# Text in which a leading apostrophe only shields its cell from a spreadsheet.
AS_QUOTED = "quoted:"
# What ``to_csv`` must keep of the shots, so that their estimates stay right.
OURS = "hwlearn:"
PREFIXES = (AS_LABEL, AS_TEXT, AS_QUOTED, OURS)

_MAX_CHARACTERS = 2**28  # 1 GiB as an array
_BLANKS = frozenset(("", "nan", "na", "n/a", "#n/a", "null", "none"))
_BOOLEANS = {"true": True, "false": False}
_LEADING_ZERO = re.compile(r"0\d+")
_WHOLE = re.compile(r"[-+]?\d+")
# What a spreadsheet may take for a formula, a number, a date or a time, and what a reader may trim.
_UNSAFE = re.compile(
    r"^[\W\d_]|\s$|^(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d", re.IGNORECASE
)
# Percent signs and line breaks, as in a URL. The latter could pass for rows.
_ESCAPES = {ord(mark): quote(mark) for mark in "%\n\r\x00"}
_DIGIT_GROUPS = str.maketrans("", "", " '’")


def _notation(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    plain = rf"{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:(?:{plain})(?:e[-+]?\d+)?|inf)", re.ASCII)


_WITH_POINT = _notation(".", ",")
_WITH_COMMA = _notation(",", ".")


def labels_in(sheet: Sheet, positions: Iterable[int], num_shots: int) -> dict[str, Array]:
    """The labels of each row, from the columns at these positions."""
    labels: dict[str, Array] = {}
    for position in positions:
        heading, spellings, codes, _ = sheet.columns[position]
        cells = [cell.strip() for cell in spellings]
        if not any(cells):
            continue
        if heading.startswith(AS_QUOTED):
            name = _unused_name(unquote(heading.removeprefix(AS_QUOTED)), labels)
            labels[name] = np.array([unquote(cell.removeprefix("'")) for cell in spellings])[codes]
            continue
        heading = unicodedata.normalize("NFC", heading)
        name = _unused_name(_without_prefix(heading) or f"column {position + 1}", labels)
        levels = None if heading.startswith(AS_TEXT) else _typed(cells, name, sheet.separator)
        if levels is None and max(map(len, cells)) * num_shots > _MAX_CHARACTERS:
            raise TableError(
                f"as a label of each shot, the text of the column {name!r} would pass the limit of "
                "1 GiB. Shorten its longest cells, or remove it"
            )
        if levels is None:
            levels = np.array([unicodedata.normalize("NFC", cell) for cell in cells])
        labels[name] = levels[codes]
    return labels


def _typed(cells: list[str], name: str, separator: str) -> Array | None:
    texts = list(map(_normal, cells))
    filled = [text for text in texts if text not in _BLANKS]
    if filled and all(text in _BOOLEANS for text in filled):
        return np.array([_BOOLEANS.get(text, np.nan) for text in texts])
    if any(map(_LEADING_ZERO.fullmatch, filled)):  # a bitstring, or a name such as 007
        return None
    mark = _decimal_mark(filled, name, separator) if filled else None
    return None if mark is None else _numbers(texts, mark)


def _decimal_mark(texts: list[str], name: str, separator: str) -> str | None:
    """The mark with which all the cells are numbers, if that is clear."""
    fits_point = all(map(_WITH_POINT.fullmatch, texts))
    has_comma = any("," in text for text in texts)
    if fits_point and not has_comma and separator != ";":
        return "."
    fits_comma = all(map(_WITH_COMMA.fullmatch, texts))
    marked = [text for text in texts if "," in text or "." in text]
    if fits_point and fits_comma and marked:
        warn(
            f"The label {name!r} is kept as text: in {marked[0]!r} the mark could separate "
            "thousands or decimals. Write no thousands mark, or other than three decimals."
        )
        return None
    if not fits_point and not fits_comma:
        _warn_if_partly_numbers(texts, name)
        return None
    return "." if fits_point else ","


def as_column(name: str, values: Array) -> tuple[str, Array]:
    """Return a heading and cells that read back as this label, and stay text in a spreadsheet."""
    texts = np.unique(np.ma.compressed(values)).tolist() if values.dtype.kind == "U" else []
    if any(map(_needs_quote, texts)) or texts == [""]:
        distinct, places = np.unique(np.ma.getdata(values), return_inverse=True)
        cells = np.array(["'" * _needs_quote(t) + t.translate(_ESCAPES) for t in distinct.tolist()])
        cells[cells == ""] = "'"
        heading = AS_QUOTED + name.translate(_ESCAPES)
        return heading, np.ma.MaskedArray(cells[places], np.ma.getmaskarray(values))
    is_reserved = known_columns([name]) or name.startswith(PREFIXES) or _needs_quote(name)
    return AS_LABEL + name if is_reserved else name, values


def _needs_quote(text: str) -> bool:
    is_changed = not text.isprintable() or not unicodedata.is_normalized("NFC", text)
    return is_changed or bool(_UNSAFE.search(text)) or _could_be_typed(text)


def _warn_if_partly_numbers(texts: list[str], name: str) -> None:
    others = [text for text in texts if not _could_be_typed(text)]
    if len(others) < len(texts):
        cause = f"{others[0]!r:.80} is not a number" if others else "its cells differ in notation"
        warn(f"The label {name!r} is kept as text, as {cause}. Correct that to get numbers.")


def _could_be_typed(text: str) -> bool:
    """Whether a cell of text might be read as a number or a boolean."""
    text = _normal(text)
    return text in _BOOLEANS or bool(_WITH_POINT.fullmatch(text) or _WITH_COMMA.fullmatch(text))


def _normal(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    return text.strip().lower().removeprefix("'")


def _numbers(texts: list[str], mark: str) -> Array | None:
    """Return ``None`` if numbers cannot hold all the digits of whole ones."""
    thousands = "," if mark == "." else "."
    plain = [
        "nan" if text in _BLANKS else text.translate(_DIGIT_GROUPS).replace(thousands, "")
        for text in texts
    ]
    whole = [text for text in plain if _WHOLE.fullmatch(text)]
    limit = 2**63 if len(whole) == len(plain) else 2**53
    if any(len(text) > 20 or abs(int(text)) >= limit for text in whole):
        return None
    if len(whole) == len(plain):
        return np.array(list(map(int, whole)), dtype=np.int64)
    return np.array([float(text.replace(",", ".")) for text in plain])


def _without_prefix(heading: str) -> str:
    prefix = AS_TEXT if heading.startswith(AS_TEXT) else AS_LABEL
    return heading.removeprefix(prefix)


def _unused_name(name: str, taken: Collection[str]) -> str:
    repeats = (f"{name} ({number})" for number in range(2, len(taken) + 2))
    return name if name not in taken else next(item for item in repeats if item not in taken)
