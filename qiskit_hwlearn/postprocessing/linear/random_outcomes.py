"""What the few-shot rule must know of weighted sums, and can tell from their weights."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import (
    Array,
    divided_or_zero,
    group_by,
    largest_by_owner,
    slices,
    sparse_from,
    sum_by_owner,
)
from ..._hashing import hashed, set_hashes
from ...kernels.eligible import Thinned
from ...kernels.weights import Weights
from ...model.features import NO_QUBIT, HammingPolynomials
from ..shots import SortedShots
from ..uncertainty.few_shots import Sampling, Scatter, satterthwaite, satterthwaite_by_row
from ..uncertainty.influences import BATCH_ENTRIES
from .terms import Terms

_SAMPLED_SETTINGS = 1024  # of those with one shot, which then stand for all


def sampling_of(terms: Terms) -> Sampling:
    matched, others = terms.by_matching()
    parts = [(np.arange(terms.size), _of_strings(matched))] if matched.blocks else []
    listed = np.flatnonzero(others.counts)
    width = 8 * (terms.shots.design.num_repeated + _SAMPLED_SETTINGS)
    for owners in (listed[some] for some in slices(len(listed), BATCH_ENTRIES // width)):
        some = others.select(owners)
        products = [b for b in some.blocks if not isinstance(b.features, HammingPolynomials)]
        parts += [(owners, _of_products(some.of(products)))] if products else []
        polynomials = some.of(b for b in some.blocks if isinstance(b.features, HammingPolynomials))
        parts += [(owners[[owner]], found) for owner, found in _of_polynomials(polynomials)]
    if len(parts) == 1 and len(parts[0][0]) == terms.size:
        return parts[0][1]
    scatters = [(owners, Scatter(0 * found.mixed, found)) for owners, found in parts]
    return Scatter.added_up(terms.size, scatters).sampling


def _of_strings(terms: Terms) -> Sampling:
    """Strings that match the same settings share their shots, and so are one cell."""
    blocks: list[Any] = list(terms.blocks)
    owners, same = _like_terms(terms, [set_hashes(b.matches.mask_rows) for b in blocks])
    sizes = np.bincount(same, np.concatenate([_sizes(terms, b) * b.coefs[:, 0] for b in blocks]))
    shots = np.zeros(len(owners))
    cells = np.zeros(len(owners), dtype=np.uint64)
    shots[same] = np.concatenate([block.shots for block in blocks])
    cells[same] = np.concatenate(list(map(_matched_settings, blocks)))
    first, cell_of = group_by([owners, np.unique(cells, return_inverse=True)[1]])
    variances = np.bincount(cell_of, sizes**2 * shots)
    freedom = divided_or_zero(variances, np.bincount(cell_of, sizes**2)) - 1
    return Sampling.of(
        np.bincount(owners[first], variances, terms.size),
        satterthwaite(terms.size, owners[first], variances, freedom),
        _flip_shifts(terms, owners, same, np.abs(sizes)),
        largest_by_owner(terms.size, owners[first], 2 * np.bincount(cell_of, np.abs(sizes))),
    )


def _matched_settings(block: Any) -> Array:
    """Name the set of settings that match each string. Of very many, some and their count do."""
    masks = block.matches.letters.masks
    head = masks[:, : _SAMPLED_SETTINGS // 64]
    matched = np.bitwise_and.reduce(head[block.matches.mask_rows], axis=1)
    names = hashed(matched, np.arange(head.shape[1])).sum(axis=1)
    return names if head.shape == masks.shape else hashed(names, block.shots)


def _of_products(terms: Terms) -> Sampling:
    """Each setting is a cell."""
    owners, same = _like_terms(terms, [0 * block.owners for block in terms.blocks])
    ranges, repeats = _sampled_settings(terms)
    variances, squares, half_ranges = np.zeros((3, terms.size, len(repeats)))
    largest = np.zeros(len(owners))
    for merged, sizes, shots in _merged_tables(terms, same, ranges):
        variances += terms.total(owners[merged], sizes**2 * shots)
        squares += terms.total(owners[merged], sizes**2)
        half_ranges += terms.total(owners[merged], np.abs(sizes))
        largest[merged] = np.abs(sizes).max(axis=1)
    freedom = np.maximum(divided_or_zero(variances, squares) - 1, 1)
    return Sampling.of(
        variances @ repeats,
        satterthwaite_by_row(variances * repeats, freedom * repeats),
        _flip_shifts(terms, owners, same, largest),
        2 * half_ranges.max(axis=1),
    )


def _merged_tables(terms: Terms, same: Array, ranges: list[slice]) -> Iterator[tuple[Array, ...]]:
    """Yield merged terms, the half-range of a shot's part in each setting, and the shots there."""
    shared = np.flatnonzero(np.bincount(same) > 1)
    width = len(_shots(terms.blocks[0], ranges)[0])
    total, total_shots = np.zeros((2, len(shared), width))
    start = 0
    for block in (chunk for whole in terms.blocks for chunk in whole.chunks(width)):
        own = same[start : start + len(block.owners)]
        start += len(own)
        sizes = _table(block, ranges) * _sizes(terms, block)[:, None]
        shots = np.broadcast_to(_shots(block, ranges), sizes.shape)
        is_shared = np.isin(own, shared)
        yield own[~is_shared], sizes[~is_shared], shots[~is_shared]
        if is_shared.any():
            rows = np.searchsorted(shared, own[is_shared])
            np.add.at(total, rows, sizes[is_shared])
            total_shots[rows] = shots[is_shared]
    yield shared, total, total_shots


def _of_polynomials(terms: Terms) -> Iterator[tuple[int, Sampling]]:
    """Add up the polynomials of an estimate, as a function of the number of ones."""
    if not terms.blocks:
        return
    shots = terms.shots
    (ranges, repeats) = _sampled_settings(terms)
    alike: dict[Any, list[Any]] = defaultdict(list)
    for block in terms.blocks:
        alike[block.owners[0], block.features.supports.tobytes()].append(block)
    for blocks in alike.values():
        features = blocks[0].features
        kernels = sum(_table(block, ranges).T @ block.features.values for block in blocks)
        if any(block.features.are_of_a_projector for block in blocks):
            per_shot = np.ptp(kernels, axis=1) ** 2 / 4
        else:
            odds = features.mixed_odds
            per_shot = (kernels - (kernels @ odds)[:, None]) ** 2 @ odds
        is_near = _steps_near(shots, features.qubits, ranges) | features.are_of_a_projector
        counts = _shots(blocks[0], ranges)[:1]
        variances = per_shot * counts * repeats
        freedom = satterthwaite_by_row(variances, np.maximum(counts - 1, 1) * repeats)
        flip_shift = np.abs(np.diff(kernels) * is_near).max()
        yield (
            blocks[0].owners[0],
            Sampling.of(variances.sum(axis=1), freedom, flip_shift, np.ptp(kernels, axis=1).max()),
        )


def _steps_near(shots: SortedShots, qubits: Array, ranges: list[slice]) -> Array:
    """Mark the steps from h to h + 1 ones that one flipped bit can take, in each setting."""
    key = ("steps", qubits.tobytes())
    if key not in shots.cache:
        ones = np.clip(shots.hamming_weights(qubits), 0, len(qubits))
        extremes = [
            extreme.reduceat(ones, shots.bounds[:-1]) for extreme in (np.minimum, np.maximum)
        ]
        low, high = np.hstack([np.array(extremes)[:, some] for some in ranges])[..., None]
        steps = np.arange(len(qubits))
        shots.cache[key] = (steps + 1 >= low) & (steps <= high)
    return shots.cache[key]


def _like_terms(terms: Terms, marks: list[Array]) -> tuple[Array, Array]:
    """Merge the terms of one estimate that have the same feature and mark.

    Returns the owner of each merged term, and the merged term of each term.
    """
    owners = np.concatenate([block.owners for block in terms.blocks])
    if terms.counts.max() == 1:
        return owners, np.arange(len(owners))
    features: list[Any] = [block.features for block in terms.blocks]
    factors = (
        3 * f.supports.astype(int) + 1 + (0 if f.signs is None else f.signs) for f in features
    )
    names = hashed(owners, np.concatenate(list(map(set_hashes, factors))), np.concatenate(marks))
    _, first, same = np.unique(names, return_index=True, return_inverse=True)
    return owners[first], same


def _sizes(terms: Terms, block: Weights) -> Array:
    """Half the range of each feature, after readout correction."""
    raw = block.features.half_ranges(np.ones((len(block.owners), 1)))[:, 0]
    return raw * terms.outcomes.reach(block.features.supports).prod(axis=1)


def _flip_shifts(terms: Terms, owners: Array, same: Array, half_ranges: Array) -> Array:
    """A flipped bit moves all terms on its qubit."""
    if terms.counts.max() == 1:
        return sum_by_owner(terms.size, [(owners, 2 * half_ranges)])
    shares = 2 * half_ranges / np.bincount(same)
    merged = np.split(same, np.cumsum([len(block.owners) for block in terms.blocks]))
    entries = []
    for block, own in zip(terms.blocks, merged, strict=False):
        rows, places = np.nonzero(block.features.supports != NO_QUBIT)
        entries.append(
            (block.owners[rows], block.features.supports[rows, places], shares[own[rows]])
        )
    shape = (terms.size, terms.shots.design.settings.num_qubits)
    by_qubit = sparse_from(entries, shape)
    return by_qubit.max(axis=1).toarray().ravel()


def _sampled_settings(terms: Terms) -> tuple[list[slice], Array]:
    """Ranges of settings, and for how many each of them stands."""
    design = terms.shots.design
    singles = len(design) - design.num_repeated
    step = max(singles // _SAMPLED_SETTINGS, 1)
    ranges = [slice(0, design.num_repeated), slice(design.num_repeated, len(design), step)]
    sampled = -(-singles // step)
    repeats = np.repeat([1, singles / max(sampled, 1)], [design.num_repeated, sampled])
    return [some for some in ranges if some.start < some.stop], repeats


def _table(block: Weights, ranges: list[slice]) -> Array:
    return np.hstack([block.table(some) for some in ranges])


def _shots(block: Weights, ranges: list[slice]) -> Array:
    counts = block.eligible if isinstance(block, Thinned) else block.design.counts[None]
    return np.hstack([counts[:, some] for some in ranges])
