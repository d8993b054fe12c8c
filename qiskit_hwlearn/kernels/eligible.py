"""Weights for shots in which some qubits were not read.

A term uses the shots that have all its qubits: its *eligible* shots. In each setting these share
the weight of all. Where a setting has none, the term's regression on the others makes up for it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._arrays import Array
from .weights import FULL_LEVERAGE, Matched, Weights, inflation, with_rounding

_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Thinned(Weights):
    """Terms whose ``coefs`` are the weight of an eligible shot in each setting."""

    eligible: Array  # (terms, settings)
    whole: Weights  # the same terms on all shots

    @property
    def is_one_piece(self) -> bool:
        return self.whole.is_one_piece

    def means(self, sums: Array, counts: Array | None = None) -> tuple[Array, Array]:
        return self.whole.means(sums, self.eligible if counts is None else counts)

    def residuals(self, sums: Array, power: float) -> tuple[Array, Array]:
        means, leverage = self.means(sums)
        leverage = leverage * (self.eligible > 0)
        return (sums - means) * inflation(leverage, power), leverage

    def rest_on_one_shot(self) -> Array:
        leverage = self.means(0.0 * self.eligible)[1]
        return ((leverage > FULL_LEVERAGE) & (self.coefs != 0)).any(axis=1)

    def take(self, rows: Array | slice) -> Self:
        return replace(
            super().take(rows), eligible=self.eligible[rows], whole=self.whole.take(rows)
        )


def thinned(block: Weights, eligible: Array) -> tuple[Weights, Array]:
    """Return the weights on the eligible shots, and which terms these do not determine."""
    totals = block.table() * block.design.counts
    weights = np.divide(totals, eligible, out=np.zeros(totals.shape), where=eligible > 0)
    lost = totals * (eligible == 0)
    is_unseen = np.zeros(len(totals), dtype=bool)
    if lost.any():
        added = block.means(lost, eligible)[0] * (eligible > 0)
        missed = block.means(added * eligible - lost)[0] * block.design.counts
        sizes = np.abs(totals).sum(axis=1)
        is_unseen = np.abs(missed).sum(axis=1) > _TOLERANCE * (
            sizes.max() if block.is_one_piece else sizes
        )
        weights += added
    shared = (block.design, block.owners, block.features, weights, block.biases)
    return with_rounding(Thinned(*shared, eligible, block)), is_unseen


def thinned_matches(block: Matched, eligible: Array) -> tuple[Weights, Array]:
    """The same for strings, given how many of their matching shots are eligible."""
    factors = block.shots / np.maximum(eligible, 1)
    return replace(block.scaled(factors), shots=eligible), (eligible == 0) & (block.shots > 0)
