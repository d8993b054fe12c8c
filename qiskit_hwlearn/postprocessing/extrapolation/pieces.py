"""Cut observables into the pieces that each decay at a rate of their own.

A piece is the terms on one set of qubits, or one Pauli string, less its value in the maximally
mixed state, which after post-selection is that of the sector. Noise drives it to zero. Terms that
are fitted together stay one piece.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import Array, group_by, largest_by_owner, row_dots, sum_by_owner
from ..._hashing import set_hashes
from ...model.features import NO_QUBIT
from ...model.polynomials import Polynomials
from ...model.weights import Fit, Weights
from ..evaluate import evaluate
from ..options import ByFactor
from ..shots import Shots
from ..weighing import Weighed
from .extrapolated import Decaying, Extrapolated, errors_of_qubits
from .sectors import sector_means


def extrapolated_by_pieces(
    shots: ByFactor, weighed: Sequence[Weighed], model: str, are_alike: bool
) -> Extrapolated:
    table = weighed[0].table
    blocks = [weights for own in weighed for weights in own.fit.weights]
    is_whole = np.zeros(len(table), dtype=bool)
    for block in blocks:
        is_whole[block.owners] |= _is_one_piece(block)
    are_strings = all(block.is_pooled or _is_one_piece(block) for block in blocks)
    owners = np.concatenate([np.zeros(0, dtype=np.intp), *(block.owners for block in blocks)])
    marks = np.concatenate([np.zeros(0, np.uint64), *(_marks(b, are_strings) for b in blocks)])
    first, piece_of = group_by(
        [owners, np.unique(marks * ~is_whole[owners], return_inverse=True)[1]]
    )
    of_blocks = iter(np.split(piece_of, np.cumsum(list(map(len, blocks)))))
    fits = []
    for own in weighed:
        apart = [replace(weights, owners=next(of_blocks)) for weights in own.fit.weights]
        mixed = sum_by_owner(len(first), ((w.owners, _mixed_values(own.shots, w)) for w in apart))
        undrawn = None if own.fit.undrawn is None else own.fit.undrawn[owners[first]]
        fits.append(Fit(apart, -mixed, np.zeros(len(first)), undrawn=undrawn))
    sizes = sum_by_owner(len(first), ((own.owners, _sizes(own)) for own in fits[0].weights))
    mixed = weighed[0].fit.constants - np.bincount(owners[first], fits[0].constants, len(table))
    errors = errors_of_qubits(shots)
    loads = np.hstack([[], *(_loads(block, errors) for block in blocks)])
    layout = Decaying(
        mixed,
        owners[first],
        largest_by_owner(len(first), piece_of, loads),
        sizes + np.abs(fits[0].constants),
        table.norm_bounds() + np.abs(mixed - table.constants),
        table.name,
        is_whole[owners[first]],
        are_alike,
    )
    pieces = [evaluate(own.shots, found) for own, found in zip(weighed, fits, strict=True)]
    return Extrapolated(shots, pieces, layout, model)


def _is_one_piece(weights: Weights) -> bool:
    return weights.is_joint or weights.features.are_of_a_projector


def _marks(weights: Weights, by_letters: bool) -> Array:
    """A 64-bit hash of each term's qubits, and of its letters if wanted."""
    features = weights.features
    if _is_one_piece(weights):
        return np.zeros(len(weights), dtype=np.uint64)
    letters = features.where.letters if by_letters and features.where else 0
    return set_hashes(3 * features.supports.astype(np.int64) + letters)


def _loads(weights: Weights, errors: Array) -> Array:
    features = weights.features
    if isinstance(features, Polynomials):
        return np.maximum(features.degrees, 1) * errors[features.qubits].mean()
    supports = features.as_products(np.zeros((len(weights), 0)))[0].supports
    loads = np.maximum((errors[supports] * (supports != NO_QUBIT)).sum(axis=1), errors.min())
    return loads if len(loads) == len(weights) else np.full(len(weights), loads.max())


def _mixed_values(shots: Shots, weights: Weights) -> Array:
    """What each term adds up to when all outcomes that post-selection allows are equally likely."""
    sectors = [readout.sectors for readout in shots.readouts]
    if not any(sectors) and not weights.features.are_of_a_projector:
        return np.zeros(len(weights))
    parts = []
    for chunk in weights.chunks():
        by_sectors = {own: sector_means(chunk.features, own) for own in set(sectors)}
        means = np.transpose([by_sectors[own] for own in sectors])
        by_cell = means if chunk.is_pooled else means[:, shots.design.pool_of]
        parts.append(row_dots(chunk.table().weights, by_cell))
    return np.concatenate(parts)


def _sizes(weights: Weights) -> Array:
    """Bound each term by Σ |W| over its means."""
    if _is_one_piece(weights):
        return np.full(len(weights), np.inf)
    return np.concatenate([np.abs(chunk.table().weights).sum(axis=1) for chunk in weights.chunks()])
