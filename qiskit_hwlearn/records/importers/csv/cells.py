"""What single cells hold, and the conventions that they are read by."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._checks import counted, is_whole
from ..header import Heading
from ..table import MAX_SHOTS
from .text import Column, TableError

WRITTEN_MARKER = "x"  # by ``to_csv``, for a missing outcome
MINUS_ONE, PLUS_ONE = 2, 3  # codes of the outcomes "-1" and "+1", beside the bits 0 and 1
UNREAD = 4  # the code of a missing outcome. In a bitstring it is the digit 4.

_LOSS = "If it marks a lost atom, name the marker, as in missing='?', or missing='' for empty cells"
_WHOLE_STRING = "Write a character for each qubit, with a marker such as missing='?' for lost atoms"
_AS_TEXT = "Go back to the original file and import the column as text, or write b0101 for 0101"
_GAP = "\uffff"  # no character, so no cell holds it
_WRAPPING = re.compile(r"^(?:0?b|=)|[\s_,'\"|>⟩\[\]()]", re.IGNORECASE)
_SPREADSHEET_NUMBER = re.compile(r"\d+(?:[.,]\d+)?e[-+]?\d+|\d+\.\d+", re.IGNORECASE)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([\s'’.,])\d{3}(?:\1\d{3})*")
_PAULI_LETTERS = re.compile("[-+−][XYZ]|[XYZ]+", re.IGNORECASE)
_LETTER_CODES = bytes.maketrans(b"XYZ", bytes(range(3)))
_OPTIONS = {
    "unit": (
        "angle_unit",
        "the unit of {!r} is not stated. Pass angle_unit='rad' or angle_unit='deg', or end the "
        "column's name with _rad or _deg",
    ),
    "order": (
        "bit_order",
        "the bit order of {!r} is not stated. Pass bit_order='q0_right' if qubit 0 is the last "
        "character, as in Qiskit, or bit_order='q0_left', or end the column's name with _q0_right "
        "or _q0_left",
    ),
}


class Markers:
    """The markers that the user or the header names. Case and surrounding spaces do not count."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.texts = frozenset(text.strip().casefold() for text in texts)
        self._numbers = set(map(typed_number, self.texts))
        # Only these can stand for one qubit within a bitstring.
        self.characters = "".join(sorted(text for text in self.texts if len(text) == 1))

    def __contains__(self, cell: str) -> bool:
        text = cell.strip().casefold()
        return text in self.texts or typed_number(text) in self._numbers


def read_markers(missing: Any) -> Markers:
    """Check the argument ``missing`` of ``from_csv``."""
    if missing is None:
        return Markers(())
    given = list(missing) if isinstance(missing, list | tuple | set | frozenset) else [missing]
    for marker in given:
        if isinstance(marker, bool) or not isinstance(marker, str | Real):
            raise TypeError(
                f"missing must be the text that marks an unread outcome, or a list of such, got "
                f"{missing!r:.80}. Pass, say, missing='?', or missing='' for empty cells."
            )
        if typed_number(str(marker)) == 1:
            raise ValueError(f"missing={marker!r} is an outcome. Name what marks an unread one.")
    return Markers(map(str, given))


def convention(
    what: str, columns: Sequence[Heading], given: str | None, needed: bool = True
) -> str:
    """Settle the "unit" or "order" of the first column. The others stand in if it states none."""
    option, unstated = _OPTIONS[what]
    stating = [column for column in columns if getattr(column, what)]
    if given and stating and getattr(stating[0], what) != given:
        raise TableError(
            f"{option}={given!r} conflicts with the column {stating[0].name!r}. Leave the option "
            "out, or correct the header"
        )
    if needed and not (given or stating):
        raise TableError(unstated.format(columns[0].name))
    return str(getattr(stating[0], what) if stating else given)


def only(columns: Sequence[Heading]) -> Heading:
    if len(columns) > 1:
        raise TableError(
            f"the columns {columns[0].name!r} and {columns[1].name!r} mean the same. Remove or "
            "rename the one that should not be read"
        )
    return columns[0]


def number(cell: str, name: str) -> float:
    try:
        value = float(cell)
    except ValueError:
        value = typed_number(cell)
    if not math.isfinite(value) or "_" in cell:
        raise TableError(f"{name} is {_shown(cell)}, not a number. Fill in a plain decimal number")
    return value


def numbers(column: Column) -> Array:
    """The number in each row."""
    with suppress(ValueError):
        plain = np.array(column.spellings, dtype=float)
        if np.isfinite(plain).all() and "_" not in "".join(column.spellings):
            return plain[column.codes]
    return column.values(number)


def whole_number(cell: str, name: str) -> int:
    text = cell.strip()
    if text.isdecimal() and len(text) < 10:
        return int(text)
    if _THOUSANDS.fullmatch(text):
        raise TableError(
            f"{name} is {text!r}, where the mark could separate thousands or decimals. Write the "
            "whole number without it"
        )
    grouped = _GROUPED.fullmatch(text)
    value = number(text.replace(grouped[1], "") if grouped else cell, name)
    if value < 0:
        raise TableError(f"{name} is {text}, which is negative. Give the raw, uncorrected number")
    if value > MAX_SHOTS:
        raise TableError(f"{name} is {text}, past the limit of {MAX_SHOTS:,}. Check it")
    if not is_whole(value):
        raise TableError(
            f"{name} is {text}, not a whole number. Give raw counts, not probabilities or weights"
        )
    return round(value)


def total(cell: str, name: str, separator: str) -> float:
    """Read a number of ones, which detection noise may have made real."""
    text = cell.strip()
    if _THOUSANDS.fullmatch(text) and ("," in text or separator == ";"):
        raise TableError(
            f"{name} is {text!r}, where the mark could separate thousands or decimals. Write no "
            "thousands mark, and other than three decimals"
        )
    return number(cell, name)


def bitstring(cell: str, name: str, markers: str = "") -> str:
    """Return the digits of a cell, without what is put around or between them.

    Args:
        markers: The characters, in lower case, that become the digit ``UNREAD``.
    """
    text = cell.strip()
    if _SPREADSHEET_NUMBER.fullmatch(text) and text.lower().strip("01" + markers):
        raise TableError(
            f"{name} is {text!r}: a spreadsheet has turned the bitstring into a number, and its "
            f"digits are lost. {_AS_TEXT}"
        )
    marked = text.lower().replace("−", "-").translate(dict.fromkeys(map(ord, markers), _GAP))
    digits = _WRAPPING.sub("", marked)
    if not digits:
        raise TableError(f"{name} is empty, so the outcome is missing. {_LOSS}")
    if unknown := digits.strip("01" + _GAP):
        raise TableError(
            f"{name} is {_shown(cell)}, with the unknown outcome {unknown[0]!r}. A "
            f"bitstring holds only 0 and 1; give ±1 in columns q0, q1, ... {_LOSS}"
        )
    return digits.replace(_GAP, str(UNREAD))


def too_short(name: str, digits: str, expected: int) -> str:
    fault = f"{name} {spelt(digits)} has {len(digits)} bits, not {expected}"
    cause = "it has lost its leading zeros, as in a spreadsheet"
    if digits.startswith("0") and len(digits) > 1:
        return f"{fault}: some are missing. {_WHOLE_STRING}"
    return f"{fault}. Probably {cause}. {_AS_TEXT}"


def spelt(digits: str) -> str:
    """Show digits from :func:`bitstring` in a message."""
    return repr(digits.replace(str(UNREAD), "?"))


def outcome(cell: str, name: str) -> int:
    """Return 0, 1, ``MINUS_ONE`` or ``PLUS_ONE``."""
    text = cell.strip().casefold()
    value = {"false": 0, "true": 1}.get(text, typed_number(text))
    if value not in (0, 1, -1):
        fault = (
            f"{_shown(cell)}, an unknown outcome" if text else "empty, so its outcome is missing"
        )
        raise TableError(f"{name} is {fault}. Outcomes are 0 and 1, or +1 and -1. {_LOSS}")
    if value == 1 and text.startswith("+"):
        return PLUS_ONE
    return MINUS_ONE if value == -1 else int(value)


def are_letters(cell: str) -> bool:
    return bool(_PAULI_LETTERS.fullmatch(cell.strip().replace(" ", "")))


def letters(cell: str, name: str, lengths: Sequence[int]) -> bytes:
    """Return 0, 1, 2 for each X, Y, Z, and 3, 4, 5 for -X, -Y, -Z."""
    plain = cell.encode()
    if len(plain) in lengths and plain and not plain.translate(None, b"XYZ"):
        return plain.translate(_LETTER_CODES)
    if not are_letters(cell):
        raise TableError(
            f"{name} is {_shown(cell)}, not a Pauli basis. Give X, Y or Z, with a sign or "
            "without, or one letter for each qubit"
        )
    text = cell.strip().upper().replace(" ", "")
    codes = text.lstrip("+-−").encode().translate(_LETTER_CODES)
    if len(codes) not in lengths:
        raise TableError(
            f"{name} has {len(codes)} letters for {counted(lengths[-1], 'qubit')}. Give one "
            "letter, or one for each qubit"
        )
    return bytes([codes[0] + 3]) if text[0] in "-−" else codes


def typed_number(cell: str) -> float:
    text = unicodedata.normalize("NFKC", cell).strip()
    try:
        return float(text.lstrip("'").replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan


def _shown(cell: str) -> str:
    return f"{cell.strip()!r:.140}" if cell.strip() else "empty"
