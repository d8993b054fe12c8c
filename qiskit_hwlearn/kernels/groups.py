"""Kernels in the J form, a group of terms at a time.

An estimate is the sum, over the terms t of its groups and over shots, of ``weights()[t, v]``
times the shot's response, where v is the shot's setting. A response is the parity of the
outcomes on ``supports[t]``, or a function of their Hamming weight.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._arrays import Array, slices
from ..controls.multipoles import Expansion
from .regression import Regression

CHUNK_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class GivenWeights:
    """Parities whose weights come with no model of their means."""

    owners: Array
    supports: Array
    values: Array

    def weights(self) -> Array:
        return self.values

    def model(self, sums: Array) -> tuple[Array, Array]:
        """The fitted mean of each response in each setting, and the leverage of a shot there."""
        return np.zeros((1, sums.shape[1])), np.zeros((1, sums.shape[1]))

    def chunks(self) -> Iterator[GivenWeights]:
        yield self


@dataclass(frozen=True, eq=False)
class MatchedWeights:
    """Pauli strings, each averaged over the shots that measured it."""

    owners: Array
    supports: Array
    coeffs: Array
    shares: Array  # (terms, settings): 1 / matching shots, or 0 where the setting does not match

    def weights(self) -> Array:
        return self.coeffs[:, None] * self.shares

    def model(self, sums: Array) -> tuple[Array, Array]:
        means = (self.shares * sums).sum(axis=1, keepdims=True)
        return np.broadcast_to(means, sums.shape), self.shares

    def chunks(self) -> Iterator[MatchedWeights]:
        yield self


@dataclass(frozen=True, eq=False)
class FittedWeights:
    """Parities on supports of one shape, which share a regression."""

    owners: Array
    supports: Array
    coefs: Array
    regression: Regression

    def weights(self) -> Array:
        return self.regression.at_settings(self.coefs)

    def model(self, sums: Array) -> tuple[Array, Array]:
        return self.regression.predict(sums), self.regression.leverage[None]

    def take(self, rows: Array | slice) -> FittedWeights:
        return FittedWeights(
            self.owners[rows], self.supports[rows], self.coefs[rows], self.regression
        )

    def chunks(self) -> Iterator[FittedWeights]:
        """Split into groups whose weights are small enough to write out."""
        return map(
            self.take, slices(len(self.owners), CHUNK_ENTRIES // len(self.regression.counts))
        )


@dataclass(frozen=True, eq=False)
class SymmetricWeights:
    """The polynomials in the Hamming weight that make up one symmetric observable."""

    owner: int
    qubits: Array
    expansion: Expansion
    values: Array
    usable: Array  # the settings in which all these qubits share an axis
    regressions: list[Regression]  # one for each term, over those settings, or none at all

    @property
    def owners(self) -> Array:
        return np.full(len(self.values), self.owner)

    def weights(self) -> Array:
        return self.values

    def table(self) -> Array:
        """The kernel at each setting and Hamming weight."""
        return self.values.T @ self.expansion.responses

    def model(self, sums: Array) -> tuple[Array, Array]:
        means, leverage = np.zeros((2, *sums.shape))
        for term, regression in enumerate(self.regressions):
            means[term, self.usable] = regression.predict(sums[term, self.usable])
            leverage[term, self.usable] = regression.leverage
        return means, leverage

    def chunks(self) -> Iterator[SymmetricWeights]:
        yield self


Group: TypeAlias = GivenWeights | MatchedWeights | FittedWeights | SymmetricWeights


def half_ranges(group: Group) -> tuple[Array, Array]:
    """Return owners, and for each a bound on half the range of a shot's value in each setting."""
    if isinstance(group, SymmetricWeights):
        return group.owners[:1], np.ptp(group.table(), axis=1)[None] / 2
    return group.owners, np.abs(group.weights())


def mean_squares(group: Group, weights: Array) -> Array:
    """The variance of each term's part in one shot, at a state that favours no outcome."""
    if isinstance(group, SymmetricWeights):
        return weights**2 * group.expansion.mean_squares[:, None]
    return weights**2


def add_rows(totals: Array, owners: Array, rows: Array) -> None:
    """Add each row to its owner's total. ``np.add.at`` is far slower on long rows."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    sums = rows if len(starts) == len(owners) else np.add.reduceat(rows, starts)
    if rows.shape[1] < 64:
        np.add.at(totals, owners[starts], sums)
    else:
        for owner, row in zip(owners[starts], sums, strict=True):
            totals[owner] += row
