"""Cut observables into the pieces that each decay at a rate of their own.

A piece is the terms on one set of qubits, or one Pauli string, less its value in the maximally
mixed state, which after post-selection is that of the sector. Noise drives it to zero. Terms that
are fitted together stay one piece.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, group_by, largest_by_owner, sum_by_owner
from ..._hashing import set_hashes
from ...kernels.design import Stratum
from ...kernels.eligible import Thinned
from ...kernels.weights import Fit, Matched, Weights
from ...model.features import NO_QUBIT, HammingPolynomials
from ...model.invisible import Invisible
from ..linear.evaluation import Evaluation
from .sectors import sector_means


@dataclass(frozen=True, eq=False)
class Pieces:
    owners: Array  # the observable of each piece
    of_terms: list[list[Array]]  # for each factor and block, the piece of each term
    mixed: Array  # (pieces, factors): what the terms add up to in the maximally mixed state
    weights: Array  # the number of qubits in each one's longest string
    bounds: Array  # on the size of each

    @classmethod
    def of(cls, evaluations: Sequence[Evaluation]) -> Pieces:
        fits = [item.fit for item in evaluations]
        blocks = [block for fit in fits for block in fit.blocks]
        is_whole = np.zeros(len(fits[0]), dtype=bool)
        for block in blocks:
            is_whole[block.owners] |= block.is_one_piece
        are_strings = all(isinstance(block, Matched) or block.is_one_piece for block in blocks)
        owners = np.concatenate([np.zeros(0, dtype=np.intp), *(block.owners for block in blocks)])
        marks = np.concatenate([np.zeros(0, np.uint64), *(_marks(b, are_strings) for b in blocks)])
        marks = np.unique(marks * ~is_whole[owners], return_inverse=True)[1]
        first, piece_of = group_by([owners, marks])
        by_block = iter(np.split(piece_of, np.cumsum([len(block.owners) for block in blocks])))
        of_terms = [[next(by_block) for _ in fit.blocks] for fit in fits]
        mixed = [
            sum_by_owner(len(first), zip(own, _mixed_values_of(item), strict=True))
            for own, item in zip(of_terms, evaluations, strict=True)
        ]
        sizes = zip(of_terms[0], map(_sizes, fits[0].blocks), strict=True)
        weights = largest_by_owner(len(first), piece_of, np.hstack([[], *map(_weights, blocks)]))
        bounds = sum_by_owner(len(first), sizes) + np.abs(mixed[0])
        return cls(owners[first], of_terms, np.transpose(mixed), weights, bounds)

    def apart(self, fit: Fit, factor: int) -> Fit:
        """Make each piece an observable of its own."""
        pairs = zip(fit.blocks, self.of_terms[factor], strict=True)
        blocks = [replace(block, owners=pieces) for block, pieces in pairs]
        return Fit(blocks, -self.mixed[:, factor], Invisible())


def _marks(block: Weights, by_letters: bool) -> Array:
    """A 64-bit hash of each term's qubits, and of its letters if wanted."""
    if block.is_one_piece:
        return np.zeros(len(block.owners), dtype=np.uint64)
    factors = 3 * block.features.supports.astype(np.int64)
    if by_letters and isinstance(block, Matched):
        factors += block.matches.mask_rows % 3
    return set_hashes(factors)


def _weights(block: Weights) -> Array:
    if isinstance(block.features, HammingPolynomials):
        return np.maximum(block.features.degrees, 1)
    return np.maximum((block.features.supports != NO_QUBIT).sum(axis=1), 1)


def _mixed_values_of(evaluation: Evaluation) -> list[Array]:
    blocks = evaluation.fit.blocks
    values = list(map(_mixed_values, blocks))
    shots = evaluation.shots
    batches = evaluation.records._batches
    for sectors in {batch.sectors for batch in batches if batch.sectors}:
        is_selected = np.array([batch.sectors == sectors for batch in batches])[shots.batch_of]
        counts = np.bincount(shots.setting_of, is_selected, len(shots.design))
        for number, block in enumerate(blocks):
            own: Array = counts[block.design.rows] if isinstance(block.design, Stratum) else counts
            shifts = sector_means(block.features, sectors) - block.features.mixed_means
            if isinstance(block, Thinned):
                own = block.eligible * own / block.design.counts
            values[number] = values[number] + shifts * (block.table() * own).sum(axis=1)
    return values


def _mixed_values(block: Weights) -> Array:
    if not block.features.are_of_a_projector:
        return np.zeros(len(block.owners))
    shots = block.eligible if isinstance(block, Thinned) else block.design.counts
    totals = (
        block.coefs[:, 0] * block.shots
        if isinstance(block, Matched)
        else (block.table() * shots).sum(axis=1)
    )
    return block.features.mixed_means * totals


def _sizes(block: Weights) -> Array:
    """Bound each term by Σ |w| over its shots, and that by √(N Σ w²)."""
    if block.is_one_piece:
        return np.full(len(block.owners), np.inf)
    shots = block.shots if isinstance(block, Matched) else block.design.counts.sum()
    return np.sqrt(block.variances() * shots)
