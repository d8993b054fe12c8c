"""The influences of named units. Units of the same name are one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, add_all, divided_or_zero, row_dots, sparse


class Influences(NamedTuple):
    names: Array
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

    @property
    def observed_freedom(self) -> Array:
        """The degrees of freedom of Σ r² where a few units dominate: 2 (Σ r²)² / Σ (r² − mean)²."""
        count = len(self.names)
        squares = divided_or_zero(self.values, np.abs(self.values).max(axis=1, keepdims=True)) ** 2
        freedom = 2 * squares.sum(axis=1) ** 2 / np.maximum(count * squares.var(axis=1), 1e-12)
        return np.minimum(freedom, count - 1)

    def covariances(self, other: Influences) -> Array:
        if np.array_equal(self.names, other.names):
            return self.values @ other.values.T
        _, ours, theirs = np.intersect1d(self.names, other.names, True, return_indices=True)
        return self.values[:, ours] @ other.values[:, theirs].T
