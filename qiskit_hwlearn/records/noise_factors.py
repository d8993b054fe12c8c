"""Records at several noise factors, which are of different states and must not be pooled."""

from __future__ import annotations

from collections import defaultdict

from .records import Records


def by_noise_factor(records: Records) -> dict[float, Records]:
    """Part the shots by ascending factor. Those of a circuit that was not folded have factor 1."""
    batches = defaultdict(list)
    for batch in records._batches:
        batches[batch.noise_factor or 1.0].append(batch)
    if len(batches) == 1:
        return dict.fromkeys(batches, records)
    return {factor: Records(batches[factor]) for factor in sorted(batches)}


def least_noisy(records: Records) -> Records:
    return next(iter(by_noise_factor(records).values()))


def check_one_factor(records: Records, what: str) -> None:
    factors = list(by_noise_factor(records))
    if len(factors) > 1:
        raise ValueError(
            f"These records hold the noise factors {factors}, and {what} cannot be extrapolated. "
            f"Choose one, as in records.split('noise_factor')[{factors[0]}]."
        )
