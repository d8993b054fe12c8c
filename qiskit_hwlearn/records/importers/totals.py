"""Shots of which only the number of ones is known."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array
from ..._checks import whole_number
from ...controls.control import Control
from ..batch import Batch
from .labels import LabelsLike, labels_of_entries, labels_of_shots
from .settings import SettingsLike, read_settings, rows_of_entries, rows_of_shots
from .table import Table, Totals, to_batch

MAX_QUBITS = 10_000
_NOISE_REACH = 8  # standard deviations by which noise may carry a total out of its range


def batch_from_totals(
    settings: SettingsLike,
    ones: ArrayLike,
    num_qubits: int,
    detection_noise: float,
    labels: LabelsLike | None,
    drawn_from: Control | None,
) -> Batch:
    given = read_settings(settings)
    lengths = _uneven_lengths(ones)
    values = _numbers(ones if lengths is None else np.ma.concatenate(ones))
    totals = read_totals(values.ravel(), num_qubits, detection_noise)
    are_draws = True
    if lengths is None:
        setting, are_draws = rows_of_shots(given, values.shape, "ones")
        columns = labels_of_shots(labels, values.shape)
    else:
        setting = rows_of_entries(given, len(lengths), "lists of totals").repeat(lengths)
        columns = labels_of_entries(labels, lengths, are_ordered=True)
    table = Table(setting, totals, labels=columns)
    return to_batch(table, given, "from_totals", drawn_from, rows_are_draws=are_draws)


def read_totals(values: Array, num_qubits: int, detection_noise: float) -> Totals:
    """Check the total of each shot against the size of the system and the noise."""
    num_qubits = whole_number(num_qubits, "num_qubits")
    if num_qubits > MAX_QUBITS:
        raise ValueError(
            f"num_qubits={num_qubits:,} is past the limit of {MAX_QUBITS:,} for totals."
        )
    noise = _checked_noise(detection_noise)
    totals = values.astype(float)
    _refuse(~np.isfinite(totals), totals, "Leave out the shots that gave no total.")
    is_fraction = np.abs(totals - np.round(totals)) > 1e-9
    if not is_fraction.any():
        totals = np.round(totals)
    elif not noise:
        advice = (
            "Give numbers of ones, not fractions of the qubits. If detection gives real numbers, "
            "state its standard deviation as detection_noise."
        )
        _refuse(is_fraction, totals, advice)
    margin = _NOISE_REACH * noise
    advice = (
        f"The number of ones lies from 0 to num_qubits={num_qubits}, give or take the "
        f"detection_noise of {noise:g}. For a spin J, pass num_qubits / 2 - J."
    )
    _refuse((totals < -margin) | (totals > num_qubits + margin), totals, advice)
    stored = totals if is_fraction.any() else totals.astype(np.int64)
    return Totals(stored, num_qubits, noise)


def _uneven_lengths(ones: Any) -> Array | None:
    """The shots of each setting, if they come as lists that differ in length."""
    if not isinstance(ones, list | tuple) or not all(np.ndim(part) == 1 for part in ones):
        return None
    lengths = np.array([len(part) for part in ones], dtype=int)
    return lengths if len(set(lengths.tolist())) > 1 else None


def _numbers(ones: Any) -> Array:
    try:
        values = np.ma.asarray(ones)
    except ValueError:
        values = np.ma.asarray(None)
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2):
        raise ValueError(
            "ones must be numbers of shape (shots,) or (settings, shots), got shape "
            f"{values.shape} of {values.dtype}. For the outcomes of single qubits, use from_bits."
        )
    if not values.size:
        raise ValueError(f"The records are empty: ones has shape {values.shape}.")
    return np.ma.filled(values.astype(float), np.nan)


def _checked_noise(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(
            f"detection_noise must be a finite number from 0 up, got {value!r:.80}. It is the "
            "standard deviation of a total, in numbers of qubits."
        )
    return float(value)


def _refuse(is_faulty: Array, totals: Array, advice: str) -> None:
    if is_faulty.any():
        shot = is_faulty.argmax()
        raise ValueError(f"The total of shot {shot} is {totals[shot]:g}. {advice}")
