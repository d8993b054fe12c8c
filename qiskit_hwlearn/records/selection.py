"""Some of the shots: chosen by a mask, or sorted by a label."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, cell_means, divided_or_zero, group_by, members, slices
from .._bits import take_shots, unpack
from .._hashing import hashed
from .batch import Batch
from .draws import FALSE_ALARM
from .labels import has_no_value, joined_label, label_names

_MAX_TESTED = 8192


def selected(batches: Sequence[Batch], mask: ArrayLike) -> list[Batch]:
    starts = _starts(batches)
    is_kept = _checked_mask(mask, starts[-1])
    chosen = np.flatnonzero(is_kept)
    if not len(chosen):
        raise ValueError(
            f"The selection is empty: the mask is False for all {starts[-1]:,} shots. Loosen the "
            "condition, and compare labels with values of their own type."
        )
    has_looked = _depends_on_outcomes(batches, is_kept)
    return [
        replace(
            batch,
            is_selected=True,
            is_blind_to_outcomes=not has_looked and not batch.is_selected_by_outcomes,
        )
        for batch in _take(batches, starts, chosen)
    ]


def split_by(batches: Sequence[Batch], label: str) -> dict[Any, list[Batch]]:
    names = label_names(batches)
    if not isinstance(label, str) or label not in names:
        known = f"Choose one of {names!r:.300}" if names else "Pass labels= when importing them"
        raise ValueError(f"These records have no label {label!r:.80}. {known}.")
    values = joined_label(batches, label)
    is_unlabelled = has_no_value(values)
    labelled = np.flatnonzero(~is_unlabelled)
    levels, level_of = np.unique(np.ma.getdata(values)[labelled], return_inverse=True)
    groups = (labelled[same] for same in members(level_of))
    shots = dict(zip(levels.tolist(), groups, strict=True))
    if is_unlabelled.any():
        shots[None] = np.flatnonzero(is_unlabelled)
    starts = _starts(batches)
    return {value: _take(batches, starts, chosen) for value, chosen in shots.items()}


def _checked_mask(mask: ArrayLike, num_shots: int) -> Array:
    values = np.asarray(np.ma.filled(mask, False))
    if values.dtype != bool:
        raise ValueError(
            f"mask must hold booleans, got {values.dtype}: numbers could be flags or positions. "
            "Pass a condition, such as records.labels['herald'] == 1."
        )
    if values.shape != (num_shots,):
        raise ValueError(
            f"mask has shape {values.shape}, but there are {num_shots:,} shots. Give one boolean "
            "for each shot, as ~records.missing.any(axis=1) is."
        )
    return values


def _starts(batches: Sequence[Batch]) -> Array:
    """The first shot of each batch, and then their number."""
    return np.cumsum([0, *map(len, batches)])


def _take(batches: Sequence[Batch], starts: Array, shots: Array) -> list[Batch]:
    """Take shots by their rising positions in all the batches."""
    cuts = np.searchsorted(shots, starts)
    parts = []
    for number in np.flatnonzero(np.diff(cuts)).tolist():
        batch = batches[number]
        own = shots[cuts[number] : cuts[number + 1]] - starts[number]
        parts.append(batch if len(own) == len(batch) else batch.take(own))
    return parts


def _depends_on_outcomes(batches: Sequence[Batch], is_kept: Array) -> bool:
    """Compare the kept shots with the others, where the setting and the lost atoms are the same."""
    step = -(-len(is_kept) // _MAX_TESTED)
    starts = np.cumsum([0, *map(len, batches)])
    parts = [
        _written_out(batch, np.arange(-start % step, len(batch), step))
        for batch, start in zip(batches, starts, strict=False)
    ]
    outcomes, settings, losses = (
        np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)
    )
    kept = is_kept[::step].astype(float)
    _, setting_of, sizes = np.unique(settings, return_inverse=True, return_counts=True)
    # Settings with one shot have nothing to compare, unless they are taken together.
    keys = [(setting_of + 1) * (sizes[setting_of] > 1), _numbered(losses)]
    if _equal_outcomes_share_their_fate(outcomes, kept, group_by(keys)[1]):
        return True
    # A herald may well go with the outcomes, and is no cause for alarm.
    labels = (_numbered(joined_label(batches, name)[::step]) for name in label_names(batches))
    keys += [label for label in labels if label.max() < math.sqrt(len(kept))]
    return _kept_shots_differ(outcomes, kept, group_by(keys)[1])


def _written_out(batch: Batch, shots: Array) -> tuple[Array, Array, Array]:
    """Outcomes (rows, shots), and names for the setting and the lost atoms of each shot."""
    settings = hashed(batch.job_name, batch.setting_of[shots])
    losses = np.zeros(len(shots), dtype=np.uint64)
    if batch.totals is not None:
        return batch.totals[None, shots], settings, losses
    if batch.missing is not None:
        losses = _column_names(unpack(take_shots(batch.missing, shots), 0, len(shots)))
    return unpack(take_shots(batch.words, shots), 0, len(shots)), settings, losses


def _equal_outcomes_share_their_fate(outcomes: Array, kept: Array, cell_of: Array) -> bool:
    """A blind rule that keeps the share p parts two equal shots with the chance 2 p (1 − p)."""
    first, kind_of = group_by([cell_of, _numbered(_column_names(outcomes))])
    shares = cell_means(kept, cell_of)[first]
    expected = 2 * shares * (1 - shares) @ (np.bincount(kind_of) // 2)
    return bool((kept == kept[first][kind_of]).all() and expected > -math.log(FALSE_ALARM))


def _kept_shots_differ(outcomes: Array, kept: Array, cell_of: Array) -> bool:
    """Test single qubits, neighbours and the number of ones, by the score Σ x y / √Σ x² y²."""
    ones = outcomes.sum(axis=0, dtype=float)
    spread = (ones - cell_means(ones, cell_of)) ** 2
    series = [np.array([ones, spread, ones % 2])]
    series += [outcomes[rows] for rows in slices(len(outcomes), 128)]
    series += [outcomes[1:][rows] != outcomes[rows] for rows in slices(len(outcomes) - 1, 128)]
    surprise = kept - cell_means(kept, cell_of)
    limit = 2 * math.log(2 * sum(map(len, series)) / FALSE_ALARM)
    for rows in series:
        products = (rows - cell_means(rows, cell_of)) * surprise
        if (divided_or_zero(products.sum(axis=1) ** 2, (products**2).sum(axis=1)) > limit).any():
            return True
    return False


def _column_names(rows: Array) -> Array:
    return hashed(np.arange(len(rows))) @ np.rint(rows).astype(np.int64).view(np.uint64)


def _numbered(values: Array) -> Array:
    return np.unique(np.ma.getdata(values), return_inverse=True)[1]
