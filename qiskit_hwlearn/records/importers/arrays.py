"""Shots that come as arrays: plain bits, Qiskit's ``BitArray`` and PennyLane's shadows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BitArray

from ..._arrays import Array, compact, slices
from ..._bits import pack_shots
from ...measurements.axes.settings import AxisSettings
from ...measurements.axes.space import AxisSpace
from ...measurements.axes.table import PAULI_AXES
from ...planning.origin import Purpose
from ...planning.plan import Plan
from ..batch import Batch
from .axes import axes_array, settings_of_rows

_ADVICE = {
    "bits": (
        "Bits are 0 for the eigenvalue +1 and 1 for -1: for an array of ±1, pass `values < 0`. "
        "Remove shots with a missing outcome yourself, knowing that this selects on loss."
    ),
    "recipes": "PennyLane's recipes are 0 for X, 1 for Y and 2 for Z.",
}


def batch_of_rows(
    settings: Plan | Array, row_of: Array, words: Array, provenance: dict[str, Any]
) -> Batch:
    """Join packed shots to a plan or to checked axes, given the row that each shot used."""
    if isinstance(settings, Plan):
        return Batch(
            settings._settings, compact(row_of), words, settings._purpose, None, provenance
        )
    distinct, setting_of = settings_of_rows(settings, len(words))
    return Batch(distinct, setting_of[row_of], words, provenance=provenance)


def stated_width(settings: Plan | Array) -> int | None:
    """The number of qubits, unless the settings are global axes, which fit any number."""
    if isinstance(settings, Plan):
        return settings.num_qubits
    return settings.shape[1] if settings.ndim == 3 else None


def batch_from_bits(settings: Plan | ArrayLike, bits: ArrayLike | BitArray) -> Batch:
    values = unpack_bit_array(bits) if isinstance(bits, BitArray) else _whole(bits, "bits", 2)
    if values.ndim not in (2, 3):
        raise ValueError(
            f"bits must have shape (shots, qubits) or (settings, shots, qubits), got "
            f"{values.shape}. For a single qubit, pass bits[:, None]."
        )
    given = settings if isinstance(settings, Plan) else axes_array(settings)
    if stated_width(given) not in (None, values.shape[-1]):
        raise ValueError(
            f"bits of shape {values.shape} hold {values.shape[-1]} qubits, but the settings are "
            f"for {stated_width(given)} qubits. Give one row for each shot, one column for each "
            "qubit."
        )
    row_of = _rows_of_shots(given, values.shape)
    words = pack_shots(values.reshape(-1, values.shape[-1]))
    return batch_of_rows(given, row_of, words, {"source": "from_bits"})


def batch_from_pennylane(bits: ArrayLike, recipes: ArrayLike) -> Batch:
    outcomes, letters = _whole(bits, "bits", 2), _whole(recipes, "recipes", 3)
    if outcomes.ndim != 2 or outcomes.shape != letters.shape:
        raise ValueError(
            f"bits and recipes must both have shape (shots, qubits), got {outcomes.shape} and "
            f"{letters.shape}. Pass the two halves of one classical_shadow result."
        )
    num_shots, num_qubits = outcomes.shape
    index = np.empty((num_qubits, num_shots), dtype=np.uint8)
    for rows in slices(num_shots, 4096):
        index[:, rows] = letters[rows].T
    return Batch(
        AxisSettings(PAULI_AXES, index, np.arange(num_qubits)),
        compact(np.arange(num_shots)),
        pack_shots(outcomes),
        Purpose(drawn_from=AxisSpace.local_pauli(num_qubits)),
        provenance={"source": "from_pennylane"},
    )


def unpack_bit_array(bits: BitArray) -> Array:
    """Return zeros and ones of shape (..., shots, qubits)."""
    if not bits.array.size:
        raise ValueError("The records are empty: the BitArray holds no bits.")
    return np.unpackbits(bits.array[..., ::-1], axis=-1, count=bits.num_bits, bitorder="little")


def _rows_of_shots(settings: Plan | Array, shape: tuple[int, ...]) -> Array:
    num_rows = len(settings.shots if isinstance(settings, Plan) else settings)
    num_shots = int(np.prod(shape[:-1]))
    if len(shape) == 3 and shape[0] == num_rows:
        return np.repeat(compact(np.arange(num_rows)), shape[1])
    if isinstance(settings, Plan):
        if len(shape) == 3 and shape[1] == num_rows > 1:
            raise ValueError(
                f"bits has shape {shape}, but the plan has {num_rows} settings. Give the shape "
                "(settings, shots, qubits), as bits.swapaxes(0, 1) may be."
            )
        if num_shots == settings.num_shots:
            return np.repeat(compact(np.arange(num_rows)), settings.shots)
        raise ValueError(
            f"bits has {num_shots} rows, but the plan has {settings.num_shots} shots, so the "
            "setting of a row is unknown. Give the axis of every shot, or use from_counts."
        )
    if num_shots != num_rows:
        raise ValueError(
            f"bits has {num_shots} rows, but there are {num_rows} rows of axes. Give one axis row "
            "for each shot, as np.repeat(axes, shots, axis=0) does."
        )
    return np.arange(num_rows)


def _whole(given: ArrayLike, name: str, limit: int) -> Array:
    """Check that an array holds only whole numbers from 0 to below ``limit``."""
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked entries, which are missing values. {_ADVICE[name]}")
    try:
        values = np.asarray(given)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Give one entry a qubit.") from None
    if values.dtype.kind not in "biufO" or not values.ndim:
        raise ValueError(
            f"{name} must be an array of numbers, got {given!r:.80}. For Qiskit's bitstrings, "
            "use BitArray.from_samples or Records.from_counts."
        )
    if not values.size:
        raise ValueError(f"The records are empty: {name} has shape {values.shape}.")
    for rows in slices(len(values), 2**20 * len(values) // values.size):
        faulty = np.logical_and.reduce([values[rows] != valid for valid in range(limit)])
        if faulty.any():
            where = np.argwhere(faulty)[0]
            where[0] += rows.start
            raise ValueError(
                f"{name}{where.tolist()}, in row {where[0]}, is {values[tuple(where)]}. "
                + _ADVICE[name]
            )
    return values
