"""Variances as functions of the shot fractions q, and their slopes.

A cost gives each observable's variance per shot at the maximally mixed state, with the best weights
for that q. For a mixture of observables it also gives each setting's gain: minus the derivative by
its fraction.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array, slices

SomeCost = TypeVar("SomeCost", bound="Cost")

MAX_INVARIANTS = 2000
_SPAN_TOLERANCE = 2e-12
_CLEARLY_FULL_RANK = 1e-10  # a lower bound on the ratio of the singular values
_RIDGE = 1e-11  # for unknowns that the shots do not reach


def full_rank_basis(rows: Array) -> tuple[Array, Array] | None:
    """Return Q and R⁻¹ of a matrix of full rank, in a fraction of the time of an SVD."""
    from scipy.linalg import lapack, qr

    if len(rows) < rows.shape[1]:
        return None
    basis, triangle = qr(rows, mode="economic", check_finite=False)
    if lapack.dtrcon(triangle)[0] < _CLEARLY_FULL_RANK:
        return None
    return basis, lapack.dtrtri(triangle)[0]


def normal_matrix(rows: Array, counts: Array) -> Array:
    """Σ n Mᵀ M, for rows M of shape (settings, features, unknowns)."""
    size = rows.shape[-1]
    total = np.zeros((size, size))
    for some in slices(len(rows), 2**23 // rows[0].size):
        scaled = (rows[some] * np.sqrt(counts[some])[:, None, None]).reshape(-1, size)
        total += scaled.T @ scaled
    return total


def ridged_solution(normal: Array, targets: Array, refinements: int = 0) -> Array:
    """Solve normal equations that may be singular. Refining takes out what the ridge has put in."""
    from scipy.linalg import cho_factor, cho_solve

    diagonal = normal.diagonal()
    ridged = normal.copy()
    np.fill_diagonal(ridged, diagonal + _RIDGE * (diagonal + 1e-3 * diagonal.mean()) + 1e-300)
    factors = cho_factor(ridged.T, overwrite_a=True, check_finite=False)
    found = cho_solve(factors, targets, check_finite=False)
    for _ in range(refinements):
        found += cho_solve(factors, targets - normal @ found, check_finite=False)
    return found


class Cost(ABC):
    @property
    @abstractmethod
    def seconds(self) -> float:
        """A rough model of the time of one evaluation."""

    @abstractmethod
    def evaluate(self, fractions: Array, mixture: Array) -> tuple[Array, Array]:
        """Return the variances and the gains."""

    @abstractmethod
    def on(self, settings: Array) -> Cost | None:
        """The cost on some of the settings, in ascending order, if they still see everything."""

    def invariants(self, fractions: Array) -> Array | None:
        """A matrix A, if there is a small one, such that fractions with equal A q cost the same."""
        return None


def all_or_none(costs: Iterable[SomeCost | None]) -> list[SomeCost] | None:
    found = []
    for cost in costs:
        if cost is None:
            return None
        found.append(cost)
    return found


def seconds_to_regress(num_rows: int, num_unknowns: int, num_targets: int) -> float:
    rank = min(num_unknowns, num_rows)
    return 6e-5 + (num_rows + 3 * num_targets) * (2e-8 + 1e-10 * rank * (rank + 40))


@dataclass(frozen=True, eq=False)
class RegressionCost(Cost):
    """Σ oᵀ G⁻¹ o over targets o, with G = Σ q m mᵀ, in well-conditioned coordinates."""

    rows: Array
    settings: Array  # of each row
    owners: Array
    targets: Array
    to_features: Array  # takes a dual vector back to the original coordinates
    original: tuple[Array, Array]  # rows and targets, in which round-off has a known size
    is_generic: bool

    @classmethod
    def build(
        cls, rows: Array, settings: Array, owners: Array, targets: Array, is_generic: bool = False
    ) -> RegressionCost | None:
        """Return ``None`` unless the rows span every target. Generic rows tend to span all."""
        if not len(rows):
            return None
        if is_generic and (found := full_rank_basis(rows)):
            basis, inverse = found
            return cls(basis, settings, owners, targets @ inverse, inverse.T, (rows, targets), True)
        left, values, right = np.linalg.svd(rows, full_matrices=False)
        keep = values > 1e-10 * values[0]
        inside = targets @ right[keep].T
        missed = np.linalg.norm(targets - inside @ right[keep], axis=1)
        if (missed > _SPAN_TOLERANCE * np.linalg.norm(targets, axis=1)).any():
            return None
        back = right[keep] / values[keep, None]
        scaled = inside / values[keep]
        return cls(left[:, keep], settings, owners, scaled, back, (rows, targets), is_generic)

    def on(self, settings: Array) -> RegressionCost | None:
        rows, targets = self.original
        is_kept = np.isin(self.settings, settings)
        numbers = np.searchsorted(settings, self.settings[is_kept])
        return self.build(rows[is_kept], numbers, self.owners, targets, self.is_generic)

    @property
    def seconds(self) -> float:
        return seconds_to_regress(len(self.rows), self.rows.shape[1], len(self.targets))

    def invariants(self, fractions: Array) -> Array | None:
        """G λ = o must keep its solutions λ."""
        if len(self.rows) != len(fractions):
            return None
        duals = self.duals(fractions)
        _, values, span = np.linalg.svd(duals / np.linalg.norm(duals, axis=1)[:, None], False)
        span = span[values > 1e-10 * values[0]]
        if span.size > MAX_INVARIANTS:
            return None
        return ((span @ self.rows.T)[:, None] * self.rows.T).reshape(-1, len(fractions))

    def duals(self, fractions: Array) -> Array:
        """G⁻¹ o for each target."""
        return np.linalg.solve(
            (self.rows.T * fractions[self.settings]) @ self.rows, self.targets.T
        ).T

    def evaluate(self, fractions: Array, mixture: Array) -> tuple[Array, Array]:
        duals = self.duals(fractions)
        variances = np.bincount(self.owners, (duals * self.targets).sum(axis=1), len(mixture))
        weighted = duals * np.sqrt(mixture[self.owners])[:, None]
        if len(weighted) > weighted.shape[1]:
            weighted = np.asarray(np.linalg.qr(weighted, mode="r"))
        gains = ((self.rows @ weighted.T) ** 2).sum(axis=1)
        return variances, np.bincount(self.settings, gains, len(fractions))


@dataclass(frozen=True, eq=False)
class MatchCost(Cost):
    """Σ c² / p over Pauli strings, p being the fraction of shots that measure the string."""

    matches: Any  # sparse (strings, settings)
    squares: Any  # sparse (observables, strings)

    @classmethod
    def build(cls, measured: Sequence[Array], squares: Any) -> MatchCost:
        """Build from the strings that each setting measures."""
        from scipy.sparse import csc_array

        starts = np.cumsum([0, *map(len, measured)])
        shape = (squares.shape[1], len(measured))
        return cls(
            csc_array((np.ones(starts[-1]), np.concatenate(measured), starts), shape), squares
        )

    def on(self, settings: Array) -> MatchCost | None:
        some = self.matches[:, settings]
        return MatchCost(some, self.squares) if some.sum(axis=1).all() else None

    @property
    def seconds(self) -> float:
        return 2e-4 + 4e-9 * (self.matches.nnz + self.squares.nnz)

    def invariants(self, fractions: Array) -> Array | None:
        return self.matches.toarray() if self.matches.shape[0] < len(fractions) <= 1000 else None

    def evaluate(self, fractions: Array, mixture: Array) -> tuple[Array, Array]:
        inverse = 1 / (self.matches @ fractions)
        return self.squares @ inverse, (mixture @ self.squares * inverse**2) @ self.matches


@dataclass(frozen=True, eq=False)
class FixedCost(Cost):
    """Σ w² / q over settings, for weights that are held fixed."""

    squares: Array  # (observables, settings)

    def on(self, settings: Array) -> None:
        """No other weights can make up for those of a setting."""

    @property
    def seconds(self) -> float:
        return 5e-5 + 2e-9 * self.squares.size

    def evaluate(self, fractions: Array, mixture: Array) -> tuple[Array, Array]:
        return self.squares @ (1 / fractions), mixture @ self.squares / fractions**2
