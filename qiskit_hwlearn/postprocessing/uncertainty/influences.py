"""Influences, and the sources of noise that give them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array, add_all, divided_or_zero, row_dots, slices, sparse
from ...kernels.weights import inflation
from .few_shots import Sampling, Scatter

BATCH_ENTRIES = 2**22
Sparse: TypeAlias = Any  # a csr_array


class Unit(Enum):
    """What counts as one independent sample."""

    SHOT = auto()  # or a randomization, for twirled shots
    SETTING = auto()  # a setting in one job
    DRAW = auto()  # a random setting, in whichever job


class Influences(NamedTuple):
    names: Array  # of the units, as the records give them
    values: Array  # (estimates, units)

    @classmethod
    def gathered(cls, names: Array, values: Array) -> Influences:
        """Add up the columns that have the same name."""
        distinct, unit_of = np.unique(names, return_inverse=True)
        if len(distinct) == len(names):
            return cls(names, values)
        belongs = sparse(np.arange(len(names)), unit_of, 1.0, (len(names), len(distinct)))
        return cls(distinct, values @ belongs)

    @classmethod
    def summed(cls, parts: Sequence[Influences]) -> Influences:
        """Influences of the same unit add before they are squared."""
        names = parts[0].names
        if all(np.array_equal(part.names, names) for part in parts[1:]):
            return cls(names, add_all(part.values for part in parts))
        names = np.concatenate([part.names for part in parts])
        return cls.gathered(names, np.hstack([part.values for part in parts]))

    @property
    def variances(self) -> Array:
        return row_dots(self.values, self.values)

    def covariances(self, other: Influences) -> Array:
        if np.array_equal(self.names, other.names):
            return self.values @ other.values.T
        _, ours, theirs = np.intersect1d(self.names, other.names, True, return_indices=True)
        return self.values[:, ours] @ other.values[:, theirs].T


def leverage_factor(leverage: Any) -> Array:
    """A unit pulls a fitted mean towards itself by its leverage h. 1 / √(1 − h) makes up for it.

    This is the HC2 of MacKinnon and White, and for clusters that of Bell and McCaffrey.
    """
    return inflation(leverage, 0.5)


def about_their_mean(parts: Array, shares: Array) -> Array:
    """Turn the units' parts in a mean into influences. A lone unit is taken about 0."""
    leverage = shares * (shares < 1)
    return (parts - leverage * parts.sum(axis=1, keepdims=True)) * leverage_factor(leverage)


def sum_of_squares(sums: Array, squares: Array, leverage: Array | float) -> Array:
    """Σ influence² over the n shots of a cell, from Σ f, Σ f² and the leverage 1 / n."""
    excess = squares - leverage * sums**2
    return np.where(excess > 1e-13 * squares, excess, 0) * leverage_factor(leverage) ** 2


def observed_freedom(influences: Array) -> Array:
    """The degrees of freedom of Σ r² where a few units dominate: 2 (Σ r²)² / Σ (r² − mean)²."""
    count = influences.shape[1]
    squares = divided_or_zero(influences, np.abs(influences).max(axis=1, keepdims=True)) ** 2
    freedom = 2 * squares.sum(axis=1) ** 2 / np.maximum(count * squares.var(axis=1), 1e-12)
    return np.minimum(freedom, count - 1)


class KnownNoise:
    """Inputs whose covariance is known as it is, such as the rates of a calibration.

    This class itself stands for independent errors of variance 1, such as second-order terms.
    """

    def covariance(self, jacobian: Sparse, inputs: Array, whole: bool) -> Array | float:
        """What was seen of some combinations of these inputs: the matrix, or its diagonal."""
        return 0.0

    def additions(self, inputs: Array) -> Array:
        """A further variance of each input by itself."""
        return np.ones(len(inputs))


class ShotNoise(ABC):
    """The noise of some numbers that were estimated from the same shots."""

    size: int
    unit: Unit
    num_units: int

    @property
    @abstractmethod
    def names(self) -> Array:
        """Of its shots and its units. Sources with no name in common are independent."""

    @abstractmethod
    def influences(self, combinations: Sparse, unit: Unit, imagined: int = 0) -> Influences:
        """Those of some linear combinations, on the source's own units or on ``Unit.SHOT``.

        Each number ``imagined`` above 0 puts other random bits in place of the outcomes.
        """

    @abstractmethod
    def measure(self, combinations: Sparse) -> Scatter:
        """Σ influence² of each combination, by the quickest way, and how well that is sampled."""

    def sampling(self, combinations: Sparse) -> Sampling:
        return self.scatter(combinations).sampling

    def quick_covariance(self, combinations: Sparse) -> Array | None:
        """Σ influence · influence, if the source can tell it without writing them out."""
        return None

    @cached_property
    def own(self) -> Scatter:
        """The scatter of each estimate by itself."""
        return self.measure(identity(self.size))

    def scatter(self, combinations: Sparse) -> Scatter:
        """Take combinations of which none is empty."""
        if combinations.nnz > combinations.shape[0]:
            return self.measure(combinations)
        return self.own.multiples(combinations.indices, combinations.data)

    def seen(self, combinations: Sparse) -> Array:
        """Σ influence², with the influences written out."""
        batches = slices(combinations.shape[0], 8 * BATCH_ENTRIES // self.num_units)
        parts = (self.influences(combinations[rows], self.unit).variances for rows in batches)
        return np.concatenate(list(parts))


class NoiseOfSums(ShotNoise):
    """Sums of another source's estimates that have no term in common, or hardly any.

    Many combinations of a few long sums are quicker to form from the sums' influences.
    """

    def __init__(self, source: ShotNoise, sums: Sparse) -> None:
        self._source = source
        self._sums = sums
        self.size = sums.shape[0]
        self.unit = source.unit
        self.num_units = source.num_units

    @property
    def names(self) -> Array:
        return self._source.names

    def influences(self, combinations: Sparse, unit: Unit, imagined: int = 0) -> Influences:
        used = np.unique(combinations.indices)

        def part(sums: Array) -> Influences:
            names, values = self._source.influences(self._sums[sums], unit, imagined)
            return Influences(names, combinations[:, sums].toarray() @ values)

        batches = slices(len(used), 8 * BATCH_ENTRIES // self.num_units)
        return reduce(lambda *both: Influences.summed(both), (part(used[some]) for some in batches))

    def measure(self, combinations: Sparse) -> Scatter:
        rows = np.arange(combinations.shape[0]).repeat(np.diff(combinations.indptr))
        of_sums = self._source.sampling(self._sums)
        terms = Scatter(0 * of_sums.mixed, of_sums).multiples(
            combinations.indices, combinations.data
        )
        sampling = Scatter.added_up(combinations.shape[0], [(rows, terms)]).sampling
        freedom = np.minimum(sampling.freedom, of_sums.freedom.max())
        return Scatter(self.seen(combinations), sampling._replace(freedom=freedom))


def identity(size: int) -> Sparse:
    from scipy.sparse import csr_array

    return csr_array((np.ones(size), np.arange(size), np.arange(size + 1)), shape=(size, size))
