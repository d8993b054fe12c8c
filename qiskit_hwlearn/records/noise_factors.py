"""Records at several noise factors, which are of different states and must not be pooled."""

from __future__ import annotations

import numpy as np

from .._arrays import members
from .batch import Batch
from .labels import NOISE_FACTOR
from .records import Records

MAX_FACTORS = 100
_ROUND_OFF = 1e-6  # Factors this close are one, as in single and double precision.


def by_noise_factor(records: Records) -> dict[float, Records]:
    """Part the shots by ascending factor. Those of a circuit that was not folded have factor 1."""
    parts = [part for whole in records._batches for part in _by_factor(whole)]
    batches: dict[float, list[Batch]] = {}
    least = 0.0
    for factor, batch in sorted(parts, key=lambda part: part[0]):
        if factor > least * (1 + _ROUND_OFF):
            least = factor
        batches.setdefault(least, []).append(batch)
    if len(batches) == 1:
        return dict.fromkeys(batches, records)
    return {factor: Records(own) for factor, own in batches.items()}


def least_noisy(records: Records) -> Records:
    return next(iter(by_noise_factor(records).values()))


def has_several_factors(records: Records) -> bool:
    factors = set()
    for batch in records._batches:
        own = batch.noise_factor or batch.labels.get(NOISE_FACTOR, 1.0)
        factors |= set(np.unique(own).tolist())
    return len(factors) > 1 and len(by_noise_factor(records)) > 1


def _by_factor(batch: Batch) -> list[tuple[float, Batch]]:
    """An import has its factors as a label."""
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
