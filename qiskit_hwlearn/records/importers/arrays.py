"""Shots that come as arrays: plain bits, Qiskit's ``BitArray`` and PennyLane's shadows."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BitArray

from ..._arrays import Array, compact, slices
from ...controls.axes.settings import AxisSettings
from ...controls.axes.space import AxisSpace
from ...controls.axes.table import PAULI_AXES
from ...controls.control import Control
from ...plans.origin import Purpose
from ..batch import Batch
from .header import in_named_order
from .labels import LabelsLike, checked_labels, labels_of_shots
from .settings import SettingsLike, count_rows, read_settings, rows_of_shots
from .table import Table, to_batch

_BITS_ADVICE = (
    "Bits are 0 for the eigenvalue +1 and 1 for -1: for an array of ±1, pass `values < 0`. "
    "Mark outcomes that were not read with NaN, or with `missing`."
)
_RECIPES_ADVICE = "PennyLane's recipes are 0 for X, 1 for Y and 2 for Z."


def batch_from_bits(
    settings: SettingsLike,
    bits: ArrayLike | BitArray,
    missing: ArrayLike | None,
    labels: LabelsLike | None,
    drawn_from: Control | None,
) -> Batch:
    outcome, unread, shape = read_bits(bits, "bits", missing)
    given = read_settings(settings)
    width = outcome.shape[1]
    if given.num_qubits not in (None, width):
        raise ValueError(
            f"bits of shape {(*shape, width)} hold {width} qubits, but the settings are for "
            f"{given.num_qubits} qubits. Give one row for each shot, one column for each qubit."
        )
    are_blocks = given.num_qubits is not None or isinstance(bits, BitArray)
    are_blocks |= any(values.ndim == 2 for _, values in checked_labels(labels))
    if len(shape) == 2 and shape[0] != count_rows(given) and shape[1] > 1 and not are_blocks:
        raise ValueError(
            f"bits of shape {(*shape, width)} could be {shape[0]} pictures of {shape[1] * width} "
            f"qubits, or blocks of shots of {width} qubits. Pass bits.reshape({shape[0]}, -1) for "
            f"pictures, and bits.reshape(-1, {width}) for blocks."
        )
    setting, are_draws = rows_of_shots(given, shape, "bits")
    table = Table(setting, outcome, unread, labels=labels_of_shots(labels, shape))
    return to_batch(table, given, "from_bits", drawn_from, rows_are_draws=are_draws)


def batch_from_pennylane(bits: ArrayLike, recipes: ArrayLike) -> Batch:
    if np.ma.is_masked(recipes):
        raise ValueError(f"recipes has masked entries. {_RECIPES_ADVICE}")
    values = _numbers(bits, "bits")
    letters = _numbers(recipes, "recipes")
    if values.ndim != 2 or values.shape != letters.shape:
        raise ValueError(
            f"bits and recipes must both have shape (shots, qubits), got {values.shape} and "
            f"{letters.shape}. Pass the two halves of one classical_shadow result."
        )
    words, missing = Table(letters[:, 0], *read_bits(bits, "bits")[:2]).words()
    _check_whole(letters, "recipes", 3, _RECIPES_ADVICE)
    num_shots, num_qubits = letters.shape
    index = np.empty((num_qubits, num_shots), dtype=np.uint8)
    for rows in slices(num_shots, 4096):
        index[:, rows] = letters[rows].T
    return Batch(
        AxisSettings(PAULI_AXES, index, np.arange(num_qubits)),
        compact(np.arange(num_shots)),
        words,
        Purpose(drawn_from=AxisSpace.local_pauli(num_qubits)),
        provenance={"source": "from_pennylane"},
        missing=missing,
    )


def read_bits(
    bits: ArrayLike | BitArray, name: str, missing: ArrayLike | None = None
) -> tuple[Array, Array | None, tuple[int, ...]]:
    """Return checked bits and missing marks (shots, qubits), and the shape of the shots."""
    bits = in_named_order(bits, "qubit")
    missing = in_named_order(missing, "qubit")
    values = unpack_bit_array(bits) if isinstance(bits, BitArray) else _numbers(bits, name)
    if values.ndim not in (2, 3):
        raise ValueError(
            f"{name} must have shape (shots, qubits) or (settings, shots, qubits), got "
            f"{values.shape}. For a single qubit, pass {name}[:, None]."
        )
    unread = _unread(bits, values, missing)
    if unread is not None:
        values = np.where(unread, False, values)
    if values.dtype != bool and not isinstance(bits, BitArray):
        _check_whole(values, name, 2, _BITS_ADVICE)
    width = values.shape[-1]
    marks = None if unread is None else unread.reshape(-1, width)
    return values.reshape(-1, width), marks, values.shape[:-1]


def unpack_bit_array(bits: BitArray) -> Array:
    """Return zeros and ones of shape (..., shots, qubits)."""
    if not bits.array.size:
        raise ValueError("The records are empty: the BitArray holds no bits.")
    return np.unpackbits(bits.array[..., ::-1], axis=-1, count=bits.num_bits, bitorder="little")


def _unread(bits: ArrayLike | BitArray, values: Array, missing: ArrayLike | None) -> Array | None:
    """Join the three ways to mark an outcome as missing."""
    marks = [] if missing is None else [_checked_mask(missing, values.shape)]
    if isinstance(bits, np.ma.MaskedArray):
        marks.append(np.ma.getmaskarray(bits))
    elif isinstance(bits, list | tuple) and any(map(np.ma.isMaskedArray, bits)):
        marks.append(np.array([np.ma.getmaskarray(part) for part in bits]))
    if values.dtype.kind in "fO":
        marks.append(values != values)
    marks = [mark for mark in marks if mark.any()]
    return np.logical_or.reduce(marks) if marks else None


def _checked_mask(missing: ArrayLike, shape: tuple[int, ...]) -> Array:
    mask = np.asarray(missing)
    if mask.shape != shape:
        raise ValueError(
            f"missing has shape {mask.shape}, but the bits have shape {shape}. Give a boolean for "
            "each outcome, such as bits == -1."
        )
    if mask.dtype != bool:
        _check_whole(mask, "missing", 2, "Give True where an outcome was not read, else False.")
    return mask.astype(bool, copy=False)


def _numbers(given: ArrayLike, name: str) -> Array:
    try:
        values = np.asarray(given)
    except ValueError:
        raise ValueError(_why_ragged(given, name)) from None
    if values.dtype.kind not in "biufO" or not values.ndim:
        raise ValueError(
            f"{name} must be an array of numbers, got {given!r:.80}. For Qiskit's bitstrings, "
            "use BitArray.from_samples or Records.from_counts."
        )
    if not values.size:
        raise ValueError(f"The records are empty: {name} has shape {values.shape}.")
    return values


def _why_ragged(given: Any, name: str) -> str:
    """Tell settings with unequal shots from shots with unequal qubits."""
    with suppress(ValueError):  # A part may itself be ragged.
        shapes = [np.shape(part) for part in given]
        if all(len(shape) == 2 and shape[1] == shapes[0][1] for shape in shapes):
            shots = [shape[0] for shape in shapes]
            return (
                f"The blocks of {name} differ in their number of shots: {shots!r:.80}. Join them "
                f"with np.concatenate({name}). For from_bits, then give the setting of each shot, "
                f"as np.repeat(settings, [len(block) for block in {name}], axis=0) does."
            )
    return f"The rows of {name} differ in length. Give one entry a qubit."


def _check_whole(values: Array, name: str, limit: int, advice: str) -> None:
    """Check that an array holds only whole numbers from 0 to below ``limit``."""
    for rows in slices(len(values), 2**20 * len(values) // values.size):
        faulty = np.logical_and.reduce([values[rows] != valid for valid in range(limit)])
        if faulty.any():
            where = np.argwhere(faulty)[0]
            where[0] += rows.start
            raise ValueError(
                f"{name}{where.tolist()}, in row {where[0]}, is {values[tuple(where)]}. {advice}"
            )
