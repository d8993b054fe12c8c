"""Features: the functions of a shot's outcomes from which every estimate is built.

An outcome is x = ±1. An estimate is the sum, over terms t and shots, of a weight w(t, setting)
times the term's feature.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array, read_only

NO_QUBIT = -1  # fills up supports of unequal size
_MAX_COMMUTATOR_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Products:
    """For each term, a product over its support of x, or of (1 + sign · x) / 2 if sign is ±1."""

    supports: Array  # (terms, weight)
    signs: Array | None = None  # ``None`` for parities, which have no projectors

    @property
    def are_parities(self) -> bool:
        return self.signs is None

    @property
    def largest(self) -> Array:
        """The largest size of each feature."""
        return np.ones(len(self.supports))

    mean_squares = largest

    def take(self, rows: Array | slice) -> Products:
        return Products(self.supports[rows], None if self.signs is None else self.signs[rows])

    @property
    def are_of_a_projector(self) -> bool:
        return self.signs is not None

    def at(self, bits: Array) -> Array:
        """Evaluate on zeros and ones (qubits + 1, outcomes), whose last row is 0 for NO_QUBIT."""
        values = np.ones((len(self.supports), bits.shape[1]), dtype=np.int8)
        signs = 0 * self.supports if self.signs is None else self.signs
        for qubits, sign in zip(self.supports.T, signs.T[..., None].astype(np.int8), strict=True):
            outcomes = 1 - 2 * bits[qubits].astype(np.int8)
            values *= np.where(sign, outcomes == sign, outcomes) if sign.any() else outcomes
        return values

    @property
    def mixed_means(self) -> Array:
        """The mean of each feature in the maximally mixed state."""
        return (
            np.zeros(len(self.supports))
            if self.signs is None
            else (np.abs(self.signs) / 2).prod(axis=1)
        )

    def prior_covariance(self) -> Array | None:
        """The covariance to expect with no knowledge of the state, or ``None`` for the identity."""
        return None

    def half_ranges(self, weights: Array) -> Array:
        """Half the range of each term's part in one shot, for weights (terms, settings)."""
        if self.signs is None:
            return np.abs(weights)
        # Projectors alone give 0 or 1. With any factor x, the product can be −1 too.
        return np.abs(weights) / np.where(self.signs.all(axis=1), 2, 1)[:, None]

    def planned_variances(self, weights: Array) -> Array:
        """The variance of that part: at the maximally mixed state, or a projector's worst."""
        return self.half_ranges(weights) ** 2

    def drifts(self, weights: Array, tilts: Callable[[Array], Array]) -> Array:
        """Bound the shift of that part's mean: turning an axis by α moves x by at most α."""
        return np.abs(weights) * tilts(self.supports)


@dataclass(frozen=True, eq=False)
class Combination:
    """Features that are each a combination of parities: plain sums, mixed by a square matrix."""

    parities: Products
    sum_of: Array  # of each parity
    scales: Array  # of each parity within its sum
    mixing: Array

    @cached_property
    def matrix(self) -> Array:
        """Shape (features, parities)."""
        return self.mixing[:, self.sum_of] * self.scales

    @cached_property
    def inverse(self) -> Array:
        """Gives values of the parities that have the given features."""
        return np.linalg.pinv(self.matrix)


@dataclass(frozen=True, eq=False)
class HammingPolynomials:
    """Polynomials φ_j(h) in the number of ones h on some qubits, all of one observable.

    Its methods are those of :class:`Products`, with a single row for all terms together.
    """

    qubits: Array
    degrees: tuple[int, ...]
    values: Array  # (terms, qubits + 1)
    mean_squares: Array  # under the distribution of h that makes them orthogonal
    # φ_j as Σ_k of this times the sum of all parities of weight k, where that sum is short.
    from_parities: Array | None = None

    are_parities = False

    @property
    def supports(self) -> Array:
        return self.qubits[None]

    @property
    def largest(self) -> Array:
        return np.abs(self.values).max(axis=1)

    def take(self, rows: Array | slice) -> HammingPolynomials:
        return self  # The terms are never parted.

    @property
    def are_of_a_projector(self) -> bool:
        return self.from_parities is None

    def at(self, bits: Array) -> Array:
        return self.values[:, bits[self.qubits].sum(axis=0)]

    @property
    def mixed_means(self) -> Array:
        return self.values @ self.mixed_odds

    @property
    def mixed_odds(self) -> Array:
        return binomial_odds(len(self.qubits))

    def prior_covariance(self) -> Array:
        """Near a symmetric target all h are about as likely, far from what a mixed state gives."""
        if self.are_of_a_projector:
            return np.atleast_2d(np.cov(self.values, bias=True))
        return np.diag(self.mean_squares)

    def half_ranges(self, weights: Array) -> Array:
        return np.ptp(weights.T @ self.values, axis=1)[None] / 2

    def planned_variances(self, weights: Array) -> Array:
        if self.are_of_a_projector:  # A projector hardly scatters at the mixed state.
            return self.half_ranges(weights) ** 2
        return (self.mean_squares @ weights**2)[None]

    def drifts(self, weights: Array, tilts: Callable[[Array], Array]) -> Array:
        """The slope is the norm of the kernel's commutator with a spin component.

        That is largest at the top spin. Bernstein's inequality for polynomials, degree × half
        range, is looser and cheaper.
        """
        size = len(self.qubits)
        num_settings = weights.shape[1]
        angles = tilts(self.qubits[:1, None])
        if num_settings * size**2 > _MAX_COMMUTATOR_ENTRIES:
            return self.degrees[-1] * self.half_ranges(weights) * angles
        ones = np.arange(size)
        ladder = np.sqrt((ones + 1) * (size - ones)) / 2
        commutators = np.zeros((num_settings, size + 1, size + 1))
        commutators[:, ones + 1, ones] = np.diff(weights.T @ self.values) * ladder
        return np.linalg.eigvalsh(commutators)[:, -1] * angles


@lru_cache(maxsize=8)
def binomial_odds(size: int) -> Array:
    """The chance of each number of ones among random bits."""
    ways = accumulate(
        range(size), lambda count, ones: count * (size - ones) // (ones + 1), initial=1
    )
    return read_only(np.array([count / 2**size for count in ways]))


def parity_sums(size: int, total: Any, degree: int) -> list[Any]:
    """Σ χ_A over all sets A of k qubits, for k up to ``degree``, given the sum of the ±1 outcomes.

    These are Krawtchouk's polynomials. ``total`` may be an array, fractions or a polynomial.
    """
    rows = [total**0, total]
    for k in range(1, degree):
        rows.append((total * rows[k] - (size - k + 1) * rows[k - 1]) / (k + 1))
    return rows[: degree + 1]


Features: TypeAlias = Products | HammingPolynomials
