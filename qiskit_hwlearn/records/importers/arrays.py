"""Shots that come as arrays: plain bits, Qiskit's ``BitArray`` and PennyLane's shadows."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BitArray

from ..._arrays import Array, compact, slices
from ..._bits import pack_shots
from ...controls.axes.settings import AxisSettings
from ...controls.axes.space import AxisSpace
from ...controls.axes.table import PAULI_AXES
from ...controls.control import Control
from ...plans.origin import Purpose
from ..batch import Batch
from .assembly import Outcomes, assemble
from .labels import LabelsLike, labels_of_shots
from .settings import Given, SettingsLike, read_settings, rows_of_shots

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
    outcomes, shape = read_bits(bits, "bits", missing)
    given = read_settings(settings)
    if given.num_qubits not in (None, outcomes.num_qubits):
        raise ValueError(
            f"bits of shape {(*shape, outcomes.num_qubits)} hold {outcomes.num_qubits} qubits, but "
            f"the settings are for {given.num_qubits} qubits. Give one row for each shot, one "
            "column for each qubit."
        )
    batch = batch_of_array(given, outcomes, shape, "bits", drawn_from)
    return replace(batch, provenance={"source": "from_bits"}, labels=labels_of_shots(labels, shape))


def batch_of_array(
    given: Given, outcomes: Outcomes, shape: tuple[int, ...], name: str, drawn_from: Control | None
) -> Batch:
    """Join settings to shots of shape (shots,) or (settings, shots)."""
    row_of = rows_of_shots(given, shape, name)
    if row_of is None:
        own_rows = np.arange(np.prod(shape))
        return assemble(given, own_rows, outcomes, drawn_from, rows_are_draws=False)
    return assemble(given, row_of, outcomes, drawn_from)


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
    outcomes = read_bits(bits, "bits")[0]
    _check_whole(letters, "recipes", 3, _RECIPES_ADVICE)
    num_shots, num_qubits = letters.shape
    index = np.empty((num_qubits, num_shots), dtype=np.uint8)
    for rows in slices(num_shots, 4096):
        index[:, rows] = letters[rows].T
    return Batch(
        AxisSettings(PAULI_AXES, index, np.arange(num_qubits)),
        compact(np.arange(num_shots)),
        outcomes.words,
        Purpose(drawn_from=AxisSpace.local_pauli(num_qubits)),
        provenance={"source": "from_pennylane"},
        missing=outcomes.missing,
    )


def read_bits(
    bits: ArrayLike | BitArray, name: str, missing: ArrayLike | None = None
) -> tuple[Outcomes, tuple[int, ...]]:
    """Check and pack outcomes. Also returns their shape without the qubits."""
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
    words = pack_shots(values.reshape(-1, width))
    marks = None if unread is None else pack_shots(unread.reshape(-1, width))
    return Outcomes(width, words, marks), values.shape[:-1]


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
