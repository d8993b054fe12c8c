"""What the few-shot rule must know of some estimates, and can tell from their weights."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array, divided_or_zero, group_by, largest_by_owner, slices, sum_by_owner
from ..model.features import NO_QUBIT
from ..model.polynomials import Symmetric, binomial_odds
from ..model.weights import CHUNK_ENTRIES, Table, Weights
from .few_shots import Sampling, Scatter, satterthwaite
from .shots import Shots

_SAMPLED_SETTINGS = 1024  # of those with one shot, which then stand for all

_Cells: TypeAlias = tuple[Array | slice, Array]  # some of them, and for how many each stands


def sampling_of(shots: Shots, weights: Sequence[Weights], size: int) -> Sampling:
    alike = defaultdict(list)
    for own in weights:
        qubits = tuple(own.features.qubits) if isinstance(own.features, Symmetric) else ()
        alike[own.is_pooled, qubits].append(own)
    parts: list[tuple[Array, Sampling]] = []
    for (is_pooled, qubits), same in alike.items():
        counts = shots.design.pool_counts if is_pooled else shots.design.counts
        of_kind = _of_symmetric if qubits else _of_products
        parts += of_kind(shots, same, size, _sampled(counts))
    if len(parts) == 1 and len(parts[0][0]) == size:
        return parts[0][1]
    return Scatter.added_up(
        size, [(rows, Scatter(0 * own.mixed, own)) for rows, own in parts]
    ).sampling


def _sampled(counts: Array) -> _Cells:
    lone = np.flatnonzero(counts == 1)
    if len(lone) <= _SAMPLED_SETTINGS:
        return slice(None), np.ones(len(counts))
    some = lone[:: len(lone) // _SAMPLED_SETTINGS]
    cells = np.union1d(np.flatnonzero(counts != 1), some)
    return cells, np.where(counts[cells] == 1, len(lone) / len(some), 1)


def _table_at(chunk: Weights, cells: Array | slice) -> Table:
    return Table(*(part[:, cells] for part in chunk.table()))


def _of_products(
    shots: Shots, weights: list[Weights], size: int, sampled: _Cells
) -> list[tuple[Array, Sampling]]:
    """Terms of one estimate that use the same shots have one scatter between them."""
    cells, repeats = sampled
    keys = np.concatenate([_names_of_shots(own) for own in weights])
    owners = np.concatenate([own.owners for own in weights])
    first, group_of = group_by([owners, np.unique(keys, return_inverse=True)[1]])
    variances, squares, half_ranges = np.zeros((3, len(first), len(repeats)))
    pools = slice(None) if weights[0].is_pooled else shots.design.pool_of[cells]
    flips = []
    start = 0
    for chunk in (chunk for own in weights for chunk in own.chunks()):
        table = _table_at(chunk, cells)
        features, per_shot = chunk.features.as_products(table.per_shot)
        sizes = features.half_ranges(per_shot) * features.amplification(shots.reach)[:, pools]
        # The products behind one term's features all belong to its owner.
        terms = start + np.arange(len(sizes)) * (features is chunk.features)
        start += len(chunk)
        for total, own in (
            (variances, sizes**2 * table.counts),
            (squares, sizes**2),
            (half_ranges, sizes),
        ):
            total += sum_by_owner(total.shape, [(group_of[terms], own)])
        # A flipped bit moves all terms on its qubit.
        rows, places = np.nonzero(features.supports != NO_QUBIT)
        flips.append(
            (owners[terms][rows], features.supports[rows, places], 2 * sizes.max(axis=1)[rows])
        )
    freedom = np.maximum(divided_or_zero(variances, squares) - 1, 1) * repeats
    variances *= repeats
    of_cells = owners[first].repeat(len(repeats))
    flipped, qubits, shifts = map(np.concatenate, zip(*flips, strict=True))
    one_each, bit_of = group_by([flipped, qubits])
    sampling = Sampling.of(
        np.bincount(of_cells, variances.ravel(), size),
        satterthwaite(size, of_cells, variances.ravel(), freedom.ravel()),
        largest_by_owner(size, flipped[one_each], np.bincount(bit_of, shifts)),
        largest_by_owner(size, owners[first], 2 * half_ranges.max(axis=1)),
    )
    return [(np.arange(size), sampling)]


def _names_of_shots(weights: Weights) -> Array:
    """In a pool, terms use the same shots only if the same settings measure them."""
    where = weights.features.where
    return where.names if where and weights.is_pooled else np.zeros(len(weights), dtype=np.uint64)


def _of_symmetric(
    shots: Shots, weights: list[Weights], size: int, sampled: _Cells
) -> Iterator[tuple[Array, Sampling]]:
    """Add up all features of an estimate, as a function of the number of ones."""
    cells, repeats = sampled
    features: list[Any] = [own.features for own in weights]
    qubits = features[0].qubits
    tables = [_table_at(own, cells) for own in weights]
    counts = tables[0].counts[0]
    is_of_a_projector = np.zeros(size, dtype=bool)
    for own in weights:
        is_of_a_projector[own.owners] |= own.features.are_of_a_projector
    odds = binomial_odds(len(qubits))
    is_near = _steps_near(shots, qubits, weights[0].is_pooled)[cells]
    listed = np.unique(np.concatenate([own.owners for own in weights]))
    for owners in (listed[some] for some in slices(len(listed), CHUNK_ENTRIES // is_near.size)):
        kernels = np.zeros((len(owners), len(counts), len(odds)))
        for own, table in zip(weights, tables, strict=True):
            rows = np.flatnonzero(np.isin(own.owners, owners))
            if len(rows):
                chosen: Any = own.features.take(rows)
                chosen.add_kernels(
                    table.take(rows).per_shot, owners.searchsorted(own.owners[rows]), kernels
                )
        ranges = np.ptp(kernels, axis=2)
        steps = np.abs(np.diff(kernels))
        of_shots = ranges**2 / 4
        if not (is_any := is_of_a_projector[owners]).all():
            mixed = (kernels - (kernels @ odds)[..., None]) ** 2 @ odds
            of_shots = np.where(is_any[:, None], of_shots, mixed)
            steps *= is_near | is_any[:, None, None]
        variances = of_shots * counts * repeats
        freedom = np.tile(np.maximum(counts - 1, 1) * repeats, len(owners))
        of_cells = np.arange(len(owners)).repeat(len(counts))
        freedom = satterthwaite(len(owners), of_cells, variances.ravel(), freedom)
        yield (
            owners,
            Sampling.of(variances.sum(axis=1), freedom, steps.max(axis=(1, 2)), ranges.max(axis=1)),
        )


def _steps_near(shots: Shots, qubits: Array, is_pooled: bool) -> Array:
    """Mark the steps from h to h + 1 ones that one flipped bit can take, in each cell."""
    ones = shots.ones(qubits)
    starts = shots.bounds(is_pooled)[:-1]
    steps = np.arange(len(qubits))
    low = np.minimum.reduceat(ones, starts)[:, None]
    return (steps + 1 >= low) & (steps <= np.maximum.reduceat(ones, starts)[:, None])
