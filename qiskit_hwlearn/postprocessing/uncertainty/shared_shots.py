"""The shot noise of numbers that draw on several sources, which may have units in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, add_all, divided_or_zero, members, slices, sparse
from .few_shots import Scatter
from .influences import BATCH_ENTRIES, Influences, ShotNoise, Sparse, Unit

# Imagined shots only set a correlation within the few-shot rule, so a few will do.
_LEAST_IMAGINED = 128
_MOST_ROUNDS = 16
_NEGLIGIBLE = 0.01  # a share of a variance whose correlations are not worth another pass


class Use(NamedTuple):
    """Some of the numbers, as combinations of one source's estimates."""

    source: ShotNoise
    rows: Array
    combinations: Sparse


def scatter_of(size: int, uses: Sequence[Use]) -> Scatter:
    is_shared = len(uses) > 1 and np.bincount(np.concatenate([u.rows for u in uses])).max() > 1
    groups = _sharing_units(uses) if is_shared else [[use] for use in uses]
    return Scatter.added_up(size, list(map(_scatter, groups)))


def covariance_of(size: int, uses: Sequence[Use], imagined: bool = False) -> Array:
    """Σ influence · influence over the units, of the real outcomes or of random ones."""
    matrix = np.zeros((size, size))
    for group in _sharing_units(uses):
        source, rows, combinations = group[0]
        quick = None if imagined or group[1:] else source.quick_covariance(combinations)
        if quick is not None:
            matrix[np.ix_(rows, rows)] += quick
            continue
        batches = _batches(group)
        seeds = _seeds(group) if imagined else [0]
        for seed in seeds:
            for number, rows in enumerate(batches):
                ours = list(_signed_influences(group, rows, seed))
                for columns in batches[: number + 1]:
                    theirs = ours if columns is rows else _signed_influences(group, columns, seed)
                    pairs = zip(ours, theirs, strict=True)
                    block = add_all(sign * a.covariances(b) for (sign, a), (_, b) in pairs)
                    matrix[np.ix_(rows, columns)] += block / len(seeds)
                    if columns is not rows:
                        matrix[np.ix_(columns, rows)] += block.T / len(seeds)
    return matrix


def have_unlike_units(uses: Sequence[Use]) -> bool:
    return len({use.source.unit for use in uses}) > 1


def needs_imagined_shots(added: Array, seen: Array) -> bool:
    return bool((added > _NEGLIGIBLE * seen).any())


def _sharing_units(uses: Sequence[Use]) -> list[list[Use]]:
    if len(uses) < 2:
        return [[use] for use in uses]
    from scipy.sparse.csgraph import connected_components

    names = np.concatenate([use.source.names for use in uses])
    order = np.argsort(names, kind="stable")
    use_of = np.arange(len(uses)).repeat([len(use.source.names) for use in uses])[order]
    is_twin = np.diff(names[order]) == 0
    links = sparse(use_of[1:][is_twin], use_of[:-1][is_twin], 1.0, (len(uses), len(uses)))
    group_of = connected_components(links, directed=False)[1]
    return [[uses[number] for number in same] for same in members(group_of)]


def _scatter(group: list[Use]) -> tuple[Array, Scatter]:
    apart = [use.source.scatter(use.combinations) for use in group]
    if len(group) == 1:
        return group[0].rows, apart[0]
    batches = _batches(group)
    rows = np.concatenate(batches)
    places = (np.searchsorted(rows, use.rows) for use in group)
    total = Scatter.added_up(len(rows), list(zip(places, apart, strict=True)))
    seen = np.concatenate([_variances(group, some) for some in batches])
    # As far as the sources cancel on any outcomes, so does what the few-shot rule imagines.
    together = seen.copy()
    alone = total.seen.copy()
    for seed in _seeds(group) if needs_imagined_shots(total.addition, seen) else ():
        for some in batches:
            parts = [_influences(use, some, Unit.SHOT, seed) for use in group]
            together[np.searchsorted(rows, some)] += Influences.summed(parts).variances
            alone[np.searchsorted(rows, some)] += add_all(part.variances for part in parts)
    ratios = np.where(alone > 0, divided_or_zero(together, alone), 1)
    # The same units twice give no more degrees of freedom.
    freedom = np.zeros(len(rows))
    for use, part in zip(group, apart, strict=True):
        np.maximum.at(freedom, np.searchsorted(rows, use.rows), part.sampling.freedom)
    sampling = total.sampling._replace(freedom=np.minimum(freedom, total.sampling.freedom))
    return rows, Scatter(seen, sampling.scaled(np.sqrt(ratios)))


def _variances(group: list[Use], rows: Array) -> Array:
    """A few clusters may scatter less than their shots, by chance. That must cancel nothing."""
    terms = [sign * part.variances for sign, part in _signed_influences(group, rows, 0)]
    units = {use.source.unit for use in group}
    is_used = [
        np.isin(rows, np.concatenate([use.rows for use in group if use.source.unit is unit]))
        for unit in units
    ]
    of_shots = terms[-1] * (np.sum(is_used, axis=0) > 1)
    return np.maximum(np.sum(terms, axis=0), of_shots)


def _signed_influences(
    group: list[Use], rows: Array, seed: int
) -> Iterator[tuple[int, Influences]]:
    """Yield influences whose products, times their signs, add up to the covariance.

    Sources with unlike units keep their own variances, and are correlated through their shots.
    The last influences are then those of all sources on the shots.
    """
    units = [Unit.SHOT if seed else use.source.unit for use in group]
    kinds = {
        kind: [use for use, unit in zip(group, units, strict=True) if unit is kind]
        for kind in units
    }
    by_shot = []
    for unit, uses in kinds.items():
        own = Influences.summed([_influences(use, rows, unit, seed) for use in uses])
        yield 1, own
        if len(kinds) > 1:
            parts = (_influences(use, rows, Unit.SHOT, seed) for use in uses)
            by_shot.append(own if unit is Unit.SHOT else Influences.summed(list(parts)))
            yield -1, by_shot[-1]
    if by_shot:
        yield 1, Influences.summed(by_shot)


def _influences(use: Use, rows: Array, unit: Unit, seed: int) -> Influences:
    _, ours, places = np.intersect1d(use.rows, rows, assume_unique=True, return_indices=True)
    if not len(ours):
        return Influences(np.zeros(0, dtype=np.uint64), np.zeros((len(rows), 0)))
    names, found = use.source.influences(use.combinations[ours], unit, seed)
    if len(ours) == len(rows):
        return Influences(names, found)
    values = np.zeros((len(rows), len(names)))
    values[places] = found
    return Influences(names, values)


def _batches(group: list[Use]) -> list[Array]:
    rows = np.unique(np.concatenate([use.rows for use in group]))
    width = sum(len(use.source.names) for use in group)
    return [rows[some] for some in slices(len(rows), 8 * BATCH_ENTRIES // width)]


def _seeds(group: list[Use]) -> range:
    fewest = min(use.source.num_units for use in group)
    return range(1, 1 + min(-(-_LEAST_IMAGINED // fewest), _MOST_ROUNDS))
