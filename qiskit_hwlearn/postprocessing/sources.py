"""The noise of numbers that draw on several sources, which may have units in common."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import (
    Array,
    add_all,
    divided_or_zero,
    entries_of,
    identity,
    members,
    row_dots,
    slices,
    sparse,
    sparse_from,
)
from ..model.weights import Sparse
from .error_bars import Evaluation
from .few_shots import Scatter
from .influences import Influences
from .shots import Unit

_BATCH_ENTRIES = 2**24
_MANY_TERMS = 2**20
# Imagined shots only set a correlation within the few-shot rule, so a few will do.
_LEAST_IMAGINED = 128
_MOST_ROUNDS = 16
_NEGLIGIBLE = 0.01  # a share of a variance whose correlations are not worth another pass


@dataclass(frozen=True, eq=False)
class Known:
    """Inputs whose errors are known combinations of independent ones, each of variance 1."""

    names: Array  # of those
    root: Sparse  # (inputs, names)
    is_calibration: bool = False

    @property
    def size(self) -> int:
        return self.root.shape[0]


Source: TypeAlias = Evaluation | Known


class Use(NamedTuple):
    """Some of the numbers, as combinations of one source's inputs."""

    source: Any
    rows: Array
    combinations: Sparse


def known_variances(size: int, uses: Sequence[Use]) -> Array:
    if not uses:
        return np.zeros(size)
    jacobian, root = _of_known(size, uses)
    batches = slices(size, _BATCH_ENTRIES // 4 // np.diff(root.indptr).max(initial=1))
    parts = (jacobian[rows] @ root for rows in batches)
    return np.concatenate([part.multiply(part).sum(axis=1) for part in parts])


def known_covariance(size: int, uses: Sequence[Use]) -> Array:
    if not uses:
        return np.zeros((size, size))
    jacobian, root = _of_known(size, uses)
    return jacobian @ (jacobian @ (root @ root.T)).toarray().T


def known_root(size: int, uses: Sequence[Use]) -> Sparse:
    if not uses:
        return identity(size)[:, :0]
    jacobian, root = _of_known(size, uses)
    return jacobian @ root


def _of_known(size: int, uses: Sequence[Use]) -> tuple[Sparse, Sparse]:
    """The derivatives by all inputs, and the root of those, in which one name is one column."""
    names, column_of = np.unique(
        np.concatenate([u.source.names for u in uses]), return_inverse=True
    )
    derivatives = []
    roots = []
    num_inputs = num_names = 0
    for source, rows, combinations in uses:
        places, inputs, values = entries_of(combinations)
        derivatives.append((rows[places], num_inputs + inputs, values))
        inputs, columns, values = entries_of(source.root)
        roots.append((num_inputs + inputs, column_of[num_names + columns], values))
        num_inputs += source.size
        num_names += len(source.names)
    return sparse_from(derivatives, (size, num_inputs)), sparse_from(
        roots, (num_inputs, len(names))
    )


def scatter_of(size: int, uses: Sequence[Use]) -> Scatter:
    """The scatter over the shots of some evaluations."""
    is_shared = len(uses) > 1 and np.bincount(np.concatenate([u.rows for u in uses])).max() > 1
    groups = _sharing_units(uses) if is_shared else [[use] for use in uses]
    return Scatter.added_up(size, list(map(_scatter, groups)))


def covariance_of(size: int, uses: Sequence[Use], imagined: bool = False) -> Array:
    """Σ influence · influence over the units, of the real outcomes or of random ones."""
    matrix = np.zeros((size, size))
    for group in _sharing_units(uses):
        source, rows, combinations = group[0]
        if _is_by_shot(group) and not imagined:
            own = source.combined(combinations)
            if own.is_small or len(rows) * len(source.shots) <= _BATCH_ENTRIES:
                matrix[np.ix_(rows, rows)] += own.products
                continue
        batches = _batches(group)
        seeds = _seeds(group) if imagined else [0]
        for seed, (number, rows) in itertools.product(seeds, enumerate(batches)):
            ours = list(_signed_influences(group, rows, seed))
            for columns in batches[: number + 1]:
                theirs = ours if columns is rows else _signed_influences(group, columns, seed)
                pairs = zip(ours, theirs, strict=True)
                block = add_all(sign * a.covariances(b) for (sign, a), (_, b) in pairs) / len(seeds)
                matrix[np.ix_(rows, columns)] += block
                matrix[np.ix_(columns, rows)] += block.T * (columns is not rows)
    return matrix


def influences_of(uses: Sequence[Use]) -> Iterator[tuple[Array, Iterator[Array]]]:
    """Yield the numbers that share some units, and the influences of those, some at a time."""
    for group in _sharing_units(uses):
        rows = np.unique(np.concatenate([use.rows for use in group]))
        source, _, combinations = group[0]
        if _is_by_shot(group):
            yield rows, (own for _, own in source.combined(combinations).windows())
        else:
            yield rows, (own.values for sign, own in _signed_influences(group, rows, 0) if sign > 0)


def _is_by_shot(group: list[Use]) -> bool:
    shots = group[0].source.shots
    return len(group) == 1 and shots.unit is Unit.SHOT and not shots.are_twirled


def needs_imagined_shots(added: Array, seen: Array) -> bool:
    return bool((added > _NEGLIGIBLE * seen).any())


def _sharing_units(uses: Sequence[Use]) -> list[list[Use]]:
    if len(uses) < 2:
        return [[use] for use in uses]
    from scipy.sparse.csgraph import connected_components

    lists = [_all_names(use.source) for use in uses]
    names = np.concatenate(lists)
    order = np.argsort(names, kind="stable")
    use_of = np.arange(len(uses)).repeat(list(map(len, lists)))[order]
    is_twin = np.diff(names[order]) == 0
    links = sparse(use_of[1:][is_twin], use_of[:-1][is_twin], 1.0, (len(uses), len(uses)))
    group_of = connected_components(links, directed=False)[1]
    return [[uses[number] for number in same] for same in members(group_of)]


def _all_names(source: Evaluation) -> Array:
    shots = source.shots
    if shots.unit is Unit.SHOT:
        return shots.names(Unit.SHOT)
    units = source.draws[0] if source.draws else shots.names(shots.unit)
    return np.append(shots.names(Unit.SHOT), np.unique(units))


def _alone(use: Use) -> Scatter:
    source, _, combinations = use
    count = combinations.shape[0]
    if combinations.nnz == count:
        return source.scatter.multiples(combinations.indices, combinations.data)
    is_dense = combinations.nnz > source.size * count / 2 and source.size <= 4 * count
    if not is_dense or source.term_counts[combinations.indices].sum() < _MANY_TERMS:
        return source.combined(combinations).scatter
    # Many combinations of a few long sums, which have hardly a term in common.
    inputs = Use(source, np.arange(source.size), identity(source.size))
    seen = row_dots(combinations @ covariance_of(source.size, [inputs]), combinations.toarray())
    rows, columns, factors = entries_of(combinations)
    sampling = Scatter.added_up(
        count, [(rows, source.scatter.multiples(columns, factors))]
    ).sampling
    freedom = np.minimum(sampling.freedom, source.scatter.sampling.freedom.max())
    return Scatter(seen, sampling._replace(freedom=freedom))


def _scatter(group: list[Use]) -> tuple[Array, Scatter]:
    apart = list(map(_alone, group))
    if len(group) == 1:
        return group[0].rows, apart[0]
    batches = _batches(group)
    rows = np.concatenate(batches)
    places = [np.searchsorted(rows, use.rows) for use in group]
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
    for own, part in zip(places, apart, strict=True):
        np.maximum.at(freedom, own, part.sampling.freedom)
    sampling = total.sampling._replace(freedom=np.minimum(freedom, total.sampling.freedom))
    return rows, Scatter(seen, sampling.scaled(np.sqrt(ratios)))


def _variances(group: list[Use], rows: Array) -> Array:
    """A few clusters may scatter less than their shots, by chance. That must cancel nothing."""
    terms = [sign * part.variances for sign, part in _signed_influences(group, rows, 0)]
    is_used = [
        np.isin(rows, np.concatenate([use.rows for use in uses]))
        for uses in _by_unit(group).values()
    ]
    return np.maximum(np.sum(terms, axis=0), terms[-1] * (np.sum(is_used, axis=0) > 1))


def _by_unit(group: list[Use]) -> dict[Unit | str, list[Use]]:
    found = defaultdict(list)
    for use in group:
        found[use.source.shots.unit].append(use)
    return found


def _signed_influences(
    group: list[Use], rows: Array, seed: int
) -> Iterator[tuple[int, Influences]]:
    """Yield influences whose products, times their signs, add up to the covariance.

    Sources with unlike units keep their own variances, and are correlated through their shots.
    The last influences are then those of all sources on the shots.
    """
    kinds = {Unit.SHOT: group} if seed else _by_unit(group)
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


def _influences(use: Use, rows: Array, unit: Unit | str, seed: int) -> Influences:
    """Each seed above 0 puts other random bits in place of the outcomes."""
    _, ours, places = np.intersect1d(use.rows, rows, assume_unique=True, return_indices=True)
    if not len(ours):
        return Influences(np.zeros(0, dtype=np.uint64), np.zeros((len(rows), 0)))
    source = use.source.combined(use.combinations[ours])
    if seed:
        source.shots = source.shots.imagined(seed)
    names, found = source.influences(unit)
    if len(ours) == len(rows):
        return Influences(names, found)
    values = np.zeros((len(rows), len(names)))
    values[places] = found
    return Influences(names, values)


def _batches(group: list[Use]) -> list[Array]:
    rows = np.unique(np.concatenate([use.rows for use in group]))
    width = sum(len(use.source.shots) for use in group)
    return [rows[some] for some in slices(len(rows), _BATCH_ENTRIES // width)]


def _seeds(group: list[Use]) -> range:
    fewest = min(len(use.source.shots) for use in group)
    return range(1, 1 + min(-(-_LEAST_IMAGINED // fewest), _MOST_ROUNDS))
