"""Records at several noise factors, which are of different states and must not be pooled."""

from __future__ import annotations

import numpy as np

from .batch import Batch
from .labels import NOISE_FACTOR, by_factor
from .records import Records

_ROUND_OFF = 1e-6  # Factors this close are one, as in single and double precision.


def by_noise_factor(records: Records) -> dict[float, Records]:
    """Part the shots by ascending factor. Those of a circuit that was not folded have factor 1."""
    parts = [part for whole in records._batches for part in by_factor(whole)]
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
