"""Features that are products of outcomes, such as parities, and sums of those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, row_dots, sum_by_owner
from .._hashing import set_hashes
from .features import NO_QUBIT, Features, Run, Slopes, by_cell
from .matches import Matches
from .multiplying import Weighted, summed_products

_NEARLY_ZERO = 1e-15  # stands in for a factor of 0, which could not be divided out again


class _Columns(NamedTuple):
    """The distinct factors of some products."""

    qubits: Array
    signs: Array
    where: Matches | None
    places: Array  # (products, 2 or more): the column of each factor


@dataclass(frozen=True, eq=False)
class Products(Features):
    """For each term, the product over its support of y, or of (1 + sign · y) / 2 if sign is ±1."""

    supports: Array
    signs: Array | None = None  # ``None`` for parities
    where: Matches | None = None

    is_one_term = False

    def __len__(self) -> int:
        return len(self.supports)

    def take(self, rows: Array | slice) -> Products:
        signs = None if self.signs is None else self.signs[rows]
        return Products(self.supports[rows], signs, self.where and self.where.take(rows))

    def wherever(self) -> Products:
        return Products(self.supports, self.signs)

    @property
    def are_of_a_projector(self) -> bool:  # type: ignore[override]
        return self.signs is not None

    @property
    def are_parities(self) -> bool:  # type: ignore[override]
        return self.signs is None

    @property
    def names(self) -> Array:
        return set_hashes(self._factor_numbers)

    @property
    def floats_per_shot(self) -> int:
        return len(self._columns.qubits)

    def values(self, run: Run) -> Array:
        products = self._factors(run)[self._columns.places].prod(axis=1)
        return products * self._crosstalk(run)

    def are_read(self, run: Run) -> Array:
        return self._are_read(run)[self._columns.places].prod(axis=1)

    def sums(self, run: Run) -> Array:
        return self._summed(run, self._factors(run)) * self._crosstalk(run)

    def squares(self, run: Run) -> Array:
        return self._summed(run, self._factors(run) ** 2) * self._crosstalk(run) ** 2

    def counts(self, run: Run) -> Array:
        are_read = self._are_read(run)
        return self._summed(run, are_read + np.zeros(run.bounds[-1], np.float32))

    def add_residuals(
        self, run: Run, weights: Array, means: Array, owners: Array, totals: Array
    ) -> None:
        for terms in self.residuals(run, weights, means, owners):
            terms.add_to(totals, run)

    def residuals(self, run: Run, weights: Array, means: Array, owners: Array) -> list[Weighted]:
        """The terms weight × feature, and then −weight × mean where the feature was read."""
        factors = self._factors(run)
        rows = self._measured(factors)
        places = self._columns.places[rows]
        values = Weighted(factors, places, (weights * self._crosstalk(run))[rows], owners[rows])
        offsets = -(weights * means)[rows]
        are_read = self._are_read(run)
        if are_read.shape[1] > 1:
            return [values, Weighted(are_read, places, offsets, owners[rows])]
        if not are_read.all():
            offsets *= are_read[places].prod(axis=1)
        distinct, row_of = np.unique(owners[rows], return_inverse=True)
        offsets = sum_by_owner((len(distinct), offsets.shape[1]), [(row_of, offsets)])
        return [
            values,
            Weighted(factors[-1:], np.zeros((len(distinct), 2), int), offsets, distinct),
        ]

    def slopes(self, run: Run, weights: Array, sums: Array, owners: Array) -> Slopes:
        """A product is linear in each factor: put that factor's derivative in its place."""
        values = row_dots(weights, sums)
        if self.signs is None and run.crosstalk(self.supports) is not None:
            return Slopes(owners, self.supports, np.zeros((2, *self.supports.shape)), values)
        qubits, signs, where, places = self._columns
        alpha, beta = run.rate_slopes(qubits)
        by_rates = alpha[:, places] * values[:, None]
        in_place = [(beta * np.where(signs, signs / 2, 1), run.signs(qubits, where))]
        if self.signs is not None:  # The ½ in a projector does not change.
            in_place.append((-alpha * np.abs(signs) / 2, self._are_read(run)))
        for factors, columns in in_place:
            replaced = self._with_each_replaced(run, columns)
            by_rates += factors[:, places] * np.einsum("jtc,tc->tj", replaced, weights)
        width = self.supports.shape[1]
        return Slopes(owners, self.supports, by_rates[..., :width], np.zeros(len(self)))

    def _with_each_replaced(self, run: Run, columns: Array) -> Array:
        """The sums with another column in place of one factor, shape (factors, terms, cells)."""
        places = self._columns.places
        factors = self._factors(run)
        if places.shape[1] > 2:
            factors = np.where(factors == 0, _NEARLY_ZERO * self._are_read(run), factors)
            return summed_products(
                run, factors, places, columns / np.where(factors == 0, 1, factors), places
            )
        kept = places[:, ::-1].T.reshape(-1, 1)
        replaced = places.T.reshape(-1, 1)
        if columns.shape[1] == 1:
            sums = by_cell(run, factors)[kept[:, 0]] * columns[replaced[:, 0]]
        else:
            sums = summed_products(run, factors, kept, columns, replaced)
        return sums.reshape(2, len(self), -1)

    def half_ranges(self, weights: Array) -> Array:
        if self.signs is None:
            return np.abs(weights)
        # Projectors alone give 0 or 1. With any factor y, the product can be −1 too.
        return np.abs(weights) / np.where(self.signs.all(axis=1), 2, 1)[:, None]

    def drifts(self, weights: Array, tilts: Callable[[Array], Array]) -> Array:
        return np.abs(weights) * tilts(self.supports)

    def at(self, bits: Array) -> Array:
        values = np.ones((len(self), bits.shape[1]), dtype=np.int8)
        signs = 0 * self.supports if self.signs is None else self.signs
        for qubits, sign in zip(self.supports.T, signs.T[..., None].astype(np.int8), strict=True):
            outcomes = 1 - 2 * bits[qubits].astype(np.int8)
            values *= np.where(sign, outcomes == sign, outcomes) if sign.any() else outcomes
        return values

    @cached_property
    def _factor_numbers(self) -> Array:
        """A number for each qubit with its sign and its mask, which is negative for NO_QUBIT."""
        numbers = 3 * self.supports.astype(np.int64) + 1 + (0 if self.signs is None else self.signs)
        return numbers * len(self.where.masks) + self.where.mask_rows if self.where else numbers

    @cached_property
    def _columns(self) -> _Columns:
        """The last column is always 1, and gives a lone factor something to be multiplied by."""
        _, first, places = np.unique(self._factor_numbers, return_index=True, return_inverse=True)
        if places.shape[1] == 1:
            places = np.column_stack([places, np.full(len(places), len(first))])
        qubits = np.append(self.supports.flat[first], NO_QUBIT)
        signs = np.append(0 * first if self.signs is None else self.signs.flat[first], 0)
        where = self.where
        if where is not None:
            where = Matches(where.masks, np.append(where.mask_rows.flat[first], 0))
        return _Columns(qubits, signs.astype(np.float32), where, np.ascontiguousarray(places))

    def _factors(self, run: Run) -> Array:
        qubits, signs, where, _ = self._columns
        outcomes = run.outcomes(qubits, where)
        if self.signs is None:
            return outcomes
        projectors = (self._are_read(run) + signs[:, None] * outcomes) / 2
        return np.where(signs[:, None], projectors, outcomes)

    def _are_read(self, run: Run) -> Array:
        return run.are_read(self._columns.qubits, self._columns.where)

    def _crosstalk(self, run: Run) -> Array | float:
        factors = run.crosstalk(self.supports) if self.signs is None else None
        return 1.0 if factors is None else factors[:, None]

    def _summed(self, run: Run, factors: Array) -> Array:
        places = self._columns.places
        rows = self._measured(factors)
        sums = np.zeros((len(self), len(run.bounds) - 1))
        sums[rows] = summed_products(run, factors, places[rows, :-1], factors, places[rows, -1:])[0]
        return sums

    def _measured(self, factors: Array) -> Array | slice:
        """Leave out the terms that no setting of a run measures."""
        is_used: Array = np.any(factors, axis=1) if self.where else np.ones(1, dtype=bool)
        if is_used.all():
            return slice(None)
        return np.flatnonzero(is_used[self._columns.places].all(axis=1))


@dataclass(frozen=True, eq=False)
class Combinations(Features):
    """Sums of parities, all of one observable, which have the covariance 1 in the prior."""

    parities: Products
    matrix: Array  # (features, parities)

    def __len__(self) -> int:
        return len(self.matrix)

    @cached_property
    def supports(self) -> Array:  # type: ignore[override]
        return np.setdiff1d(self.parities.supports, [NO_QUBIT])[None]

    @property
    def floats_per_shot(self) -> int:
        return len(self.parities)

    def values(self, run: Run) -> Array:
        return self.matrix @ self.parities.values(run)

    def sums(self, run: Run) -> Array:
        return self.matrix @ self.parities.sums(run)

    def slopes(self, run: Run, weights: Array, sums: Array, owners: Array) -> Slopes:
        parities = self.parities
        owners = owners[:1].repeat(len(parities))
        return parities.slopes(run, self.matrix.T @ weights, parities.sums(run), owners)

    def half_ranges(self, weights: Array) -> Array:
        return np.abs(self.matrix.T @ weights).sum(axis=0, keepdims=True)

    def planned_variances(self, weights: Array) -> Array:
        return (weights**2).sum(axis=0, keepdims=True)

    def amplification(self, of_qubits: Array) -> Array:
        return self.parities.amplification(of_qubits).mean(axis=0, keepdims=True)

    def at(self, bits: Array) -> Array:
        return self.matrix.astype(np.float32) @ self.parities.at(bits)

    def as_products(self, weights: Array) -> tuple[Products, Array]:
        return self.parities, self.matrix.T @ weights
