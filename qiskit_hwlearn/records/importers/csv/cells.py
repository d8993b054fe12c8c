"""What single cells hold, and the conventions that they are read by."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence

from ...._checks import is_whole
from .header import Column
from .text import TableError

LETTERS = "XYZ"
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


def convention(what: str, columns: Sequence[Column], given: str | None, needed: bool = True) -> str:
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


def only(columns: Sequence[Column]) -> Column:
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


def whole_number(cell: str, name: str) -> int:
    text = cell.strip()
    if text.isdecimal():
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


def letters(cell: str, name: str) -> bytes:
    """Return 0, 1, 2 for each X, Y, Z, and 3, 4, 5 for -X, -Y, -Z."""
    text = cell.strip().upper().replace("−", "-").encode(errors="replace")
    if len(text) == 2 and text[:1] in b"+-" and text[1:] in LETTERS.encode():
        return bytes([text[1] - ord("X") + 3 * text.startswith(b"-")])
    text = text.replace(b" ", b"")
    if not text or text.translate(None, LETTERS.encode()):
        raise TableError(
            f"{name} is {_shown(cell)}, not a Pauli basis. Give X, Y or Z, with a sign or "
            "without, or one letter for each qubit"
        )
    return text.translate(_LETTER_CODES)


def typed_number(cell: str) -> float:
    text = unicodedata.normalize("NFKC", cell).strip()
    try:
        return float(text.lstrip("'").replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan


def _shown(cell: str) -> str:
    return f"{cell.strip()!r:.140}" if cell.strip() else "empty"


_LETTER_CODES = bytes.maketrans(LETTERS.encode(), bytes(range(3)))
