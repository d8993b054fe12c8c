"""Pair correlators as ordinary observables, for records of any kind.

With a_i and b_j the two Pauli operators and α_i and β_j their estimated means, the connected
correlator has, to first order, the error of the observable a_i b_j − β_j a_i − α_i b_j.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ....observables.strings import Strings
from ....observables.table import Observables
from ....records.records import Records
from ...estimate import EstimateOptions, estimate_in_silence
from ...result import Result

MAX_WORK = 2e10  # pairs times shots


class PairMoments(NamedTuple):
    """Matrices over the qubits. Their diagonals mean nothing."""

    linear: Array  # the estimates of a_i b_j − β_j a_i − α_i b_j
    variances: Array  # of those
    bias_bounds: Array
    covariances: Array  # between the estimates α_i and β_j
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Pairs:
    records: Records
    qubits: Array
    letters: tuple[int, int]
    options: EstimateOptions
    means: Array  # α and β, shape (2, qubits). They are 0 for plain correlators.

    def singles(self) -> Result:
        """Estimate a_i and b_i, shape (2, qubits)."""
        sites = np.arange(len(self.qubits))
        terms = [self._on_one(side * len(sites) + sites, side, sites, 1.0) for side in (0, 1)]
        return self._estimate((2, len(sites)), terms)

    def moments(self, singles: Result | None) -> PairMoments:
        """Take :meth:`singles`, if the correlators are connected."""
        rows, columns = self._listed()
        owners = np.arange(len(rows))
        if singles is not None:
            self._check_work(len(rows))
        terms = [
            self._on_two(owners, rows, columns, np.ones(len(rows))),
            self._on_one(owners, 0, rows, -self.means[1, columns]),
            self._on_one(owners, 1, columns, -self.means[0, rows]),
        ]
        found = self._estimate((len(rows),), terms)
        covariances = (
            0 * found.evs if singles is None else self._covariances(singles, rows, columns)
        )
        listed = (found.evs, found.stds**2, found.bias_bounds, covariances)
        linear, variances, bias_bounds, covariances = map(self._as_matrix, listed)
        return PairMoments(linear, variances, bias_bounds, covariances, tuple(found._doubts))

    def own_covariances(self, singles: Result) -> Array:
        """Cov(α_i, β_i) for each qubit."""
        sites = np.arange(len(self.qubits))
        if self.letters[0] == self.letters[1]:
            return singles._found.seen[sites]
        return self._covariances(singles, sites, sites)

    def variances_of_sums(self, weights: Iterable[Array], num_terms: int) -> Array:
        """The variance of Σ W_ij C_ij for each matrix W. Together they have ``num_terms``."""
        self._check_work(num_terms)
        return np.array([self._estimate((), self._sum(matrix)).stds ** 2 for matrix in weights])

    def slopes_by_means(self, weights: Array) -> Array:
        """The coefficients of a_i and of b_j in the linear part of Σ W_ij C_ij."""
        return -np.array([weights @ self.means[1], self.means[0] @ weights])

    def _sum(self, weights: Array) -> Iterator[Strings]:
        rows, columns = np.nonzero(weights - np.diag(weights.diagonal()))
        yield self._on_two(0 * rows, rows, columns, weights[rows, columns])
        sites = np.arange(len(self.qubits))
        for side, coeffs in enumerate(self.slopes_by_means(weights)):
            yield self._on_one(0 * sites, side, sites, coeffs)

    def _covariances(self, singles: Result, rows: Array, columns: Array) -> Array:
        """Cov(α, β) = (Var(α + β) − Var α − Var β) / 2."""
        owners = np.arange(len(rows))
        terms = [self._on_one(owners, 0, rows, 1.0), self._on_one(owners, 1, columns, 1.0)]
        of_sums = self._estimate((len(rows),), terms)._found.of_shots
        own = singles._found.of_shots.reshape(2, -1)
        return (of_sums - own[0, rows] - own[1, columns]) / 2

    def _listed(self) -> tuple[Array, Array]:
        everywhere = np.ones((len(self.qubits),) * 2, dtype=bool)
        is_listed = np.triu(everywhere, 1)
        if self.letters[0] != self.letters[1]:
            is_listed |= is_listed.T
        rows, columns = np.nonzero(is_listed)
        return rows, columns

    def _as_matrix(self, values: Array) -> Array:
        matrix = np.zeros((len(self.qubits),) * 2)
        matrix[self._listed()] = values
        return matrix + matrix.T if self.letters[0] == self.letters[1] else matrix

    def _on_one(self, owners: Array, side: int, sites: Array, coeffs: Array | float) -> Strings:
        letters = np.full((len(sites), 1), self.letters[side])
        return Strings(owners, self.qubits[sites, None], letters, coeffs * np.ones(len(sites)))

    def _on_two(self, owners: Array, rows: Array, columns: Array, coeffs: Array) -> Strings:
        qubits = self.qubits[np.column_stack([rows, columns])]
        letters = np.broadcast_to(self.letters, qubits.shape)
        return Strings(owners, qubits, letters, coeffs).in_qubit_order()

    def _estimate(self, shape: tuple[int, ...], terms: Iterable[Strings]) -> Result:
        table = Observables.from_strings(self.records.num_qubits, shape, filter(len, terms))
        return estimate_in_silence(self.records, table, self.options)

    def _check_work(self, num_terms: int) -> None:
        if num_terms * self.records.num_shots > MAX_WORK:
            raise ValueError(
                f"The errors of {num_terms:,} pairs on {self.records.num_shots:,} shots are past "
                f"the limit of {MAX_WORK:.0e} for their product. Name fewer qubits or wavevectors. "
                "Untwirled shots along X, Y and Z have no such limit."
            )
