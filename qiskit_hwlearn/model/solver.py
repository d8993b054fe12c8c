"""The normal equations of generalised least squares, for any numbers of shots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from ..optimal_design.costs import Cost, normal_matrix, ridged_solution
from .joint import Model

MAX_UNKNOWNS = 4096
# Every covariance has at least this much of the prior's, so that no weight runs away.
LEAST_SHRINKAGE = 1e-3
_DENSE_FILL = 0.1
_MAX_SECONDS = 1.5  # for one solution, by the model in ``seconds_to_solve``


def shrunk(model: Model, covariances: Array, shrinkage: float) -> Array:
    """Mix in some of the prior, which limits what a wrong guess can cost."""
    return (1 - shrinkage) * covariances + shrinkage * model.prior


def seconds_to_solve(model: Model) -> float:
    """A rough model of the time of one solution, by which effort is limited reproducibly."""
    entries = len(model.sum_of)
    unknowns = model.num_unknowns
    per_sum = unknowns / model.num_sums
    factorising = 1.5e-11 * unknowns**3 + 1e-8 * unknowns**2
    sparse_product = 1e-8 * model.layout.num_pairs * per_sum**2
    dense_product = entries * unknowns * (3e-9 + min(1e-9 * per_sum, 1.5e-10 * unknowns))
    return 2e-4 + 4e-8 * entries + factorising + min(sparse_product, dense_product)


def is_solvable(model: Model, patience: float = 1) -> bool:
    return model.num_unknowns <= MAX_UNKNOWNS and seconds_to_solve(model) <= patience * _MAX_SECONDS


@dataclass(frozen=True, eq=False)
class Solver:
    """Holds M and C⁻¹M, each sparse or dense as is quicker, with the setting of each row."""

    rows: Any
    weighted: Any
    setting_of: Array

    @classmethod
    def of(cls, model: Model, covariances: Array) -> Solver | DenseSolver:
        if isinstance(model.rows, np.ndarray):
            return DenseSolver.of(model, covariances)
        precision = model.layout.matrix(model.layout.each(np.linalg.inv, covariances))
        rows = in_best_form(model.rows)
        weighted = precision @ rows
        if rows.shape[0] < model.rows.nnz:
            weighted = in_best_form(weighted)
        return cls(rows, weighted, model.setting_of)

    def on(self, settings: Array) -> Solver:
        """Keep some settings, which must ascend, and number them anew."""
        kept = np.flatnonzero(np.isin(self.setting_of, settings))
        setting_of = np.searchsorted(settings, self.setting_of[kept])
        return Solver(self.rows[kept], self.weighted[kept], setting_of)

    def multipliers(self, counts: Array, target: Array, refinements: int = 0) -> Array:
        """Solve (Σ n Mᵀ C⁻¹ M) λ = o."""
        return ridged_solution(self._normal(counts), target, refinements)

    def weights(self, counts: Array, target: Array) -> Array:
        """The weight of one shot of each entry."""
        return self.weighted @ self.multipliers(counts, target, refinements=3)

    def squares(self, multipliers: Array) -> Array:
        """Each entry's part in wᵀ C w."""
        return (self.rows @ multipliers) * (self.weighted @ multipliers)

    def _normal(self, counts: Array) -> Array:
        size = self.rows.shape[1]
        if self._summands is not None:
            places, values, settings = self._summands
            return np.bincount(places, values * counts[settings], size**2).reshape(size, size)
        normal = (self.rows.T * counts[self.setting_of]) @ self.weighted
        return normal if isinstance(normal, np.ndarray) else normal.toarray()

    @cached_property
    def _summands(self) -> tuple[Array, Array, Array] | None:
        """Where each entry has one unknown, as Pauli strings do, no matrix product is needed."""
        rows = self.rows
        weighted = self.weighted
        if isinstance(rows, np.ndarray) or isinstance(weighted, np.ndarray):
            return None
        if (np.diff(rows.indptr) != 1).any():
            return None
        entries = np.arange(rows.shape[0]).repeat(np.diff(weighted.indptr))
        places = rows.indices[entries].astype(np.intp) * rows.shape[1] + weighted.indices
        return places, rows.data[entries] * weighted.data, self.setting_of[entries]


@dataclass(frozen=True, eq=False)
class DenseSolver:
    """The same where all settings have the same dense entries, in half the time and memory.

    With C = L Lᵀ it holds L⁻¹M, whose Gram matrix is the normal one.
    """

    whitened: Array  # (settings, sums, unknowns)
    inverse_roots: Array  # (settings, sums, sums)

    @classmethod
    def of(cls, model: Model, covariances: Array) -> DenseSolver:
        shape = (len(model.design), model.num_sums, -1)
        inverse_roots = np.linalg.inv(np.linalg.cholesky(covariances.reshape(shape)))
        return cls(inverse_roots @ model.rows.reshape(shape), inverse_roots)

    @property
    def setting_of(self) -> Array:
        return np.arange(len(self.whitened)).repeat(self.whitened.shape[1])

    def on(self, settings: Array) -> DenseSolver:
        if len(settings) == len(self.whitened):
            return self
        return DenseSolver(self.whitened[settings], self.inverse_roots[settings])

    def multipliers(self, counts: Array, target: Array, refinements: int = 0) -> Array:
        return ridged_solution(normal_matrix(self.whitened, counts), target, refinements)

    def weights(self, counts: Array, target: Array) -> Array:
        white = self.whitened @ self.multipliers(counts, target, refinements=3)
        return np.einsum("vij,vi->vj", self.inverse_roots, white).ravel()

    def squares(self, multipliers: Array) -> Array:
        return (self.whitened @ multipliers).ravel() ** 2


@dataclass(frozen=True, eq=False)
class TunedCost(Cost):
    """The variance oᵀλ of one observable as a function of the shot fractions."""

    solver: Solver | DenseSolver
    target: Array
    owner: int
    seconds_to_solve: float

    @property
    def seconds(self) -> float:
        return self.seconds_to_solve

    def on(self, settings: Array) -> TunedCost:
        return replace(self, solver=self.solver.on(settings))

    def weights(self, fractions: Array) -> Array:
        """The weight of each entry's mean."""
        return self.solver.weights(fractions, self.target) * fractions[self.solver.setting_of]

    def evaluate(self, fractions: Array, mixture: Array) -> tuple[Array, Array]:
        solver = self.solver
        variances = np.zeros(len(mixture))
        multipliers = solver.multipliers(fractions, self.target)
        variances[self.owner] = abs(multipliers @ self.target)
        squares = solver.squares(multipliers)
        gains = np.bincount(solver.setting_of, squares, len(fractions))
        return variances, mixture[self.owner] * np.maximum(gains, 0)


def in_best_form(matrix: Any) -> Any:
    if isinstance(matrix, np.ndarray):
        return matrix
    size = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if matrix.nnz > _DENSE_FILL * size or size < 20_000 else matrix
