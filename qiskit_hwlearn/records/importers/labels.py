"""The ``labels`` argument of the importers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array
from ..batch import LABEL_KINDS

LabelsLike: TypeAlias = Mapping[str, ArrayLike]


def labels_of_shots(labels: LabelsLike | None, shape: tuple[int, ...]) -> dict[str, Array]:
    """Spread labels over shots of shape (shots,) or (settings, shots)."""
    num_shots = int(np.prod(shape))
    found = {}
    for name, values in checked_labels(labels):
        fits = values.ndim == len(shape) and all(
            length in (1, full) for length, full in zip(values.shape, shape, strict=True)
        )
        if values.shape == (num_shots,):
            found[name] = values
        elif not values.ndim or (fits and values.ndim == 2):
            found[name] = np.broadcast_to(values, shape).flatten()
        else:
            by_setting = f" For one value a setting, give shape ({shape[0]}, 1)."
            raise ValueError(
                f"The label {name!r} has shape {values.shape}, but the shots have shape {shape}. "
                "Give one value for each shot, or a single one for all."
                + (by_setting if len(shape) == 2 else "")
            )
    return found


def labels_of_entries(
    labels: LabelsLike | None, shots: Array, *, are_ordered: bool = False
) -> dict[str, Array]:
    """Spread labels over entries that hold so many ``shots`` each.

    Args:
        are_ordered: Whether the entries list their shots, which can then be labelled one by one.
    """
    found = {}
    for name, values in checked_labels(labels):
        if values.shape in ((), shots.shape):
            found[name] = np.repeat(np.broadcast_to(values, shots.shape), shots)
        elif are_ordered and values.shape == (shots.sum(),):
            found[name] = values
        else:
            by_shot = f", or one for each of the {shots.sum():,} shots" if are_ordered else ""
            raise ValueError(
                f"The label {name!r} has shape {values.shape}. Give a single value, or one for "
                f"each of the {len(shots)} results{by_shot}."
            )
    return found


def checked_labels(labels: Any) -> Iterator[tuple[str, Array]]:
    if labels is None:
        return
    if not hasattr(labels, "items"):
        raise TypeError(f"labels must be a dict such as {{'time': times}}, got {labels!r:.80}.")
    for name, given in labels.items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"A label is named {name!r:.80}. Give it a name such as 'time'.")
        yield str(name), _plain_copy(given, name)


def _plain_copy(given: Any, name: str) -> Array:
    try:
        values = np.array(given)
        if values.dtype == object:  # as pandas keeps text
            values = np.array(values.tolist())
    except ValueError:
        values = np.array(None)
    if values.dtype.kind == "S":
        values = np.strings.decode(values, errors="backslashreplace")
    if values.dtype.kind not in LABEL_KINDS:
        raise ValueError(
            f"The label {name!r} is {given!r:.80}, not an array of real numbers, booleans or "
            "strings. Convert it, with NaN or '' where a shot has no value."
        )
    if np.ma.is_masked(given):
        return np.where(
            np.ma.getmaskarray(given), "" if values.dtype.kind == "U" else np.nan, values
        )
    return values
