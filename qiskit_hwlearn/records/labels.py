"""The labels of several batches, as one column for each name."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, members, read_only
from .batch import Batch

NOISE_FACTOR = "noise_factor"
POINT = "point"
MAX_FACTORS = 100
MAX_POINTS = 10_000
# Two ways to compute a value differ by a few units in the last place of the largest in the scan.
_ROUND_OFF = 1e-13
_SAME_DIGITS = 1e-9
_MAX_GROUPS = 500
_BINS = 12


def label_names(batches: Sequence[Batch]) -> list[str]:
    names = [name for batch in batches for name in batch.labels]
    if any(batch.noise_factor is not None for batch in batches):
        names.append(NOISE_FACTOR)
    return list(dict.fromkeys(names))


def joined_label(batches: Sequence[Batch], name: str) -> Array:
    """The value of each shot, masked in the batches that lack the label.

    Numbers beside text are shown as text. The batches keep their own values.
    """
    parts = [_values(batch, name) for batch in batches]
    given = [part for part in parts if part is not None]
    if any(part.dtype.kind == "U" for part in given):
        given = [part.astype(str, copy=False) for part in given]
    if len({part.dtype for part in given}) > 1:  # so that 0.1 in single precision stays 0.1
        given = [own.astype(str).astype(float) if own.dtype == np.float32 else own for own in given]
    values = np.concatenate(given)
    if len(given) == len(parts):
        return read_only(values)
    is_absent = np.repeat([part is None for part in parts], list(map(len, batches)))
    filled = np.zeros(len(is_absent), values.dtype)
    filled[~is_absent] = values
    return np.ma.MaskedArray(read_only(filled), read_only(is_absent))


def has_no_value(values: Array) -> Array:
    """Mark the shots whose label is masked or NaN."""
    plain = np.ma.getdata(values)
    return np.ma.getmaskarray(values) | (plain != plain)


def levels_of(values: Array) -> tuple[Array, Array]:
    """The ascending values of a label, and the place of each. Round-off does not part them.

    >>> levels_of(np.array([0.1 + 0.2, 0.3, 1e-20]))[0].tolist()
    [1e-20, 0.3]
    """
    levels, level_of = np.unique(values, return_inverse=True)
    if levels.dtype.kind != "f" or len(levels) < 2:
        return levels, level_of
    gaps = np.diff(levels)
    largest = np.abs(levels[np.isfinite(levels)]).max(initial=0)
    smaller = np.minimum(np.abs(levels[1:]), np.abs(levels[:-1]))
    # On a logarithmic scale small values differ in their digits, which round-off does only at 0.
    is_at_zero = (levels[1:] >= 0) & (levels[:-1] <= 0)
    is_same = (gaps <= _ROUND_OFF * largest) & ((gaps <= _SAME_DIGITS * smaller) | is_at_zero)
    if not is_same.any():
        return levels, level_of
    joined = np.r_[0, np.cumsum(~is_same)]
    shortest = [min(levels[same].tolist(), key=lambda v: len(repr(v))) for same in members(joined)]
    return np.array(shortest), joined[level_of]


def _values(batch: Batch, name: str) -> Array | None:
    if name == NOISE_FACTOR and batch.noise_factor is not None:
        return np.full(len(batch), batch.noise_factor)
    return batch.labels.get(name)


def by_factor(batch: Batch) -> list[tuple[float, Batch]]:
    """Part a batch by noise factor. An import has its factors as a label."""
    if batch.noise_factor is not None or NOISE_FACTOR not in batch.labels:
        return [(batch.noise_factor or 1.0, batch)]
    values, group = np.unique(batch.labels[NOISE_FACTOR], return_inverse=True)
    are_factors = values.dtype.kind in "iuf" and (values > 0).all() and np.isfinite(values).all()
    if not are_factors or len(values) > MAX_FACTORS:
        raise ValueError(
            f"The label {NOISE_FACTOR!r} holds {values[:6].tolist()}, in {len(values):,} different "
            "values. It must say by how much the noise of each shot was raised, in numbers above 0 "
            f"and at most {MAX_FACTORS} different ones. Give anything else another name."
        )
    if len(values) == 1:
        return [(float(values[0]), batch)]
    return list(zip(map(float, values), map(batch.take, members(group)), strict=True))


def label_groups(values: Array) -> Array:
    """Number the values. Very many numbers, such as time stamps, are put into a few bins."""
    distinct, groups = np.unique(np.ma.getdata(values), return_inverse=True)
    if len(distinct) > min(_MAX_GROUPS, max(len(values) // 10, _BINS)):
        groups = groups * _BINS // len(distinct)
    return np.unique(np.where(has_no_value(values), -1, groups), return_inverse=True)[1]
