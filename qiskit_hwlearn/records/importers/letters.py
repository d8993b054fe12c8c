"""Settings given as Pauli letters."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ...measurements.axes.settings import AxisSettings
from .axes import SIGNED_PAULI_AXES

_NO_LETTER = 255
_CODES = np.full(128, _NO_LETTER, dtype=np.uint8)
_CODES[list(b"XYZxyz")] = [0, 1, 2, 0, 1, 2]


def settings_of_letters(texts: Array, order: str | None) -> AxisSettings:
    """Make a setting of each string (rows,), or of each list of letters (rows, qubits).

    Args:
        order: The end of a string at which qubit 0 is, or ``None`` if that is not known.
    """
    codes = _codes(texts.ravel())
    if texts.ndim == 2:
        if codes.shape[1] > 1:
            raise ValueError(
                "settings holds lists of strings with several letters. Give one string for each "
                "setting, or a list with one letter for each qubit."
            )
        codes = codes.reshape(texts.shape)
    elif order == "q0_right":
        codes = codes[:, ::-1]
    elif order is None and (codes != codes[:, ::-1]).any():
        text = str(texts[(codes != codes[:, ::-1]).any(axis=1)][0])
        raise ValueError(
            f"The setting {text!r:.80} could have qubit 0 at the right, as in Qiskit, or at the "
            "left. Give a list of letters for each setting, qubit 0 first, as in [['X', 'Z']]."
        )
    return AxisSettings(SIGNED_PAULI_AXES, np.ascontiguousarray(codes.T), np.arange(codes.shape[1]))


def _codes(texts: Array) -> Array:
    """Number the signed letters, shape (strings, letters). A lone letter fills its row."""
    letters = np.strings.lstrip(texts, "+-")
    lengths = np.strings.str_len(letters)
    width = max(int(lengths.max()), 1)
    characters = letters.astype(f"U{width}").view(np.uint32).reshape(-1, width)
    codes = _CODES.take(characters, mode="clip")
    codes[lengths == 1] = codes[lengths == 1, :1]
    signs = np.strings.str_len(texts) - lengths
    faulty = (codes == _NO_LETTER).any(axis=1) | (signs > (lengths == 1))
    if faulty.any():
        raise ValueError(
            f"The setting {str(texts[faulty][0])!r:.80} is not a Pauli basis. Give X, Y or Z, with "
            "a sign or without, or one of these letters for each qubit, as many in every string."
        )
    codes[np.strings.startswith(texts, "-")] += 3
    return codes
