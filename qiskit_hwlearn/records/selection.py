"""Some of the shots: chosen by a mask, or sorted by a label."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, group_by, members
from .._bits import count_ones
from .batch import Batch
from .labels import MAX_POINTS, NOISE_FACTOR, has_no_value, joined_label, label_names, levels_of

_LEAST_GROUP = 4  # shots on average


def selected(batches: Sequence[Batch], mask: ArrayLike, is_independent: bool) -> list[Batch]:
    starts = _starts(batches)
    is_kept = _checked_mask(mask, starts[-1])
    chosen = np.flatnonzero(is_kept)
    if not len(chosen):
        raise ValueError(
            f"The selection is empty: the mask is False for all {starts[-1]:,} shots. Loosen the "
            "condition, and compare labels with values of their own type."
        )
    is_blind = is_independent or _follows_from_the_rest(batches, is_kept)
    covers_earlier = is_independent and bool(is_kept.all())
    return [
        replace(
            batch,
            is_selected=True,
            is_blind_to_outcomes=covers_earlier
            or (is_blind and not batch.may_be_selected_by_outcomes),
        )
        for batch in _take(batches, starts, chosen)
    ]


def split_by(batches: Sequence[Batch], labels: Sequence[str]) -> dict[Any, list[Batch]]:
    """The shots of each tuple of values, rising, and under ``None`` those that lack one."""
    names = label_names(batches)
    for label in labels:
        if not isinstance(label, str) or label not in names:
            known = f"Choose one of {names!r:.300}" if names else "Pass labels= when importing them"
            raise ValueError(f"These records have no label {label!r:.80}. {known}.")
    columns = [joined_label(batches, label) for label in labels]
    is_unlabelled = np.any([has_no_value(values) for values in columns], axis=0)
    labelled = np.flatnonzero(~is_unlabelled)
    found = [levels_of(np.ma.getdata(values)[labelled]) for values in columns]
    sizes = [len(levels) for levels, _ in found]
    if math.prod(sizes) > MAX_POINTS:
        raise ValueError(
            f"The label {' × '.join(map(repr, labels))} has {' × '.join(f'{n:,}' for n in sizes)} "
            f"values, past the limit of {MAX_POINTS:,} points in a scan. If one is a time stamp, "
            "round it into bins before the import."
        )
    shots: dict[Any, Array] = {}
    for same in members(group_by(level_of for _, level_of in found)[1]):
        point = tuple(levels[level_of[same[0]]].item() for levels, level_of in found)
        shots[point] = labelled[same]
    if is_unlabelled.any():
        shots[None] = np.flatnonzero(is_unlabelled)
    starts = _starts(batches)
    return {value: _take(batches, starts, chosen) for value, chosen in shots.items()}


def emptied_by(
    before: Sequence[Batch], after: Sequence[Batch], may_choose_points: bool
) -> dict[str, Array]:
    """For each label, the values of which a selection has left no shot.

    Args:
        may_choose_points: A selection that keeps or drops whole values of a label is then taken to
            choose among its points, and empties none.
    """
    emptied = {}
    for name in set(label_names(before)) - {NOISE_FACTOR}:
        values, counts = _tally(before, name)
        left, left_counts = _tally(after, name)
        is_left = np.isin(values, left)
        are_whole = len(left) == is_left.sum() and np.array_equal(counts[is_left], left_counts)
        if (
            not is_left.all()
            and len(values) <= MAX_POINTS
            and not (may_choose_points and are_whole)
        ):
            emptied[name] = values[~is_left]
    return emptied


def _tally(batches: Sequence[Batch], name: str) -> tuple[Array, Array]:
    values = joined_label(batches, name) if name in label_names(batches) else np.zeros(0)
    return np.unique(np.ma.getdata(values)[~has_no_value(values)], return_counts=True)


def united(*emptied: Mapping[str, Array]) -> dict[str, Array]:
    names = dict.fromkeys(name for own in emptied for name in own)
    return {n: np.unique(np.concatenate([own[n] for own in emptied if n in own])) for n in names}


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


def _follows_from_the_rest(batches: Sequence[Batch], is_kept: Array) -> bool:
    """Whether the mask is a function of the job, the labels, the losses and the setting.

    Any mask is one of a column that tells all shots apart. So a column is taken only as far as
    most shots still have others that agree with them in all that was taken.
    """
    jobs = np.arange(len(batches)).repeat(list(map(len, batches)))
    lost = [
        np.zeros(len(b), int) if b.missing is None else count_ones(b.missing, len(b))
        for b in batches
    ]
    columns = [jobs, np.concatenate(lost), np.concatenate([b.setting_of for b in batches])]
    columns += [_numbered(joined_label(batches, name)) for name in label_names(batches)]
    group_of = np.zeros(len(is_kept), dtype=np.intp)
    for column in sorted(columns, key=np.max):
        first, finer = group_by([group_of, column])
        if len(first) <= max(len(is_kept) // _LEAST_GROUP, 1):
            group_of = finer
            if np.array_equal(is_kept, is_kept[first][finer]):
                return True
    return False


def _numbered(values: Array) -> Array:
    return np.unique(np.ma.getdata(values), return_inverse=True)[1]
