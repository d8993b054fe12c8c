"""Features that do not tell qubits apart: polynomials in the number of ones, h."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._arrays import Array, add_all, read_only
from .features import NO_QUBIT, Features, Run, Slopes, Tally, by_shot
from .products import Products

# Up to this degree, sums of parities follow from sums of powers with no loss of digits.
MAX_MOMENT_DEGREE = 8
_MAX_COMMUTATOR_ENTRIES = 2**22


class Symmetric(Features):
    """Functions of the number of ones on some qubits."""

    qubits: Array

    @property
    def supports(self) -> Array:  # type: ignore[override]
        return self.qubits[None]

    @abstractmethod
    def add_kernels(self, weights: Array, owners: Array, kernels: Array) -> None:
        """Add weight × feature as a function of h to an array (owners, cells, qubits + 1)."""


@dataclass(frozen=True, eq=False)
class Polynomials(Symmetric):
    """Polynomials φ_j(h) on some qubits, all of one observable."""

    qubits: Array
    degrees: tuple[int, ...]
    table: Array  # (features, qubits + 1)
    norms: Array  # the mean square of each, under the distribution that makes them orthogonal
    are_of_a_projector: bool = False  # Otherwise each is the sum of all parities of its degree.

    def __len__(self) -> int:
        return len(self.degrees)

    @property
    def mean_squares(self) -> Array:
        return self.norms

    def values(self, run: Run) -> Array:
        if run.is_raw:
            values = self.table[:, run.ones(self.qubits)]
        else:
            values = add_all(
                share * self._corrected(own) for share, own in run.tallies(self.qubits)
            )
        return values * run.are_whole(self.qubits)

    def slopes(self, run: Run, weights: Array, sums: Array, owners: Array) -> Slopes:
        of_shots = by_shot(run, weights) * run.are_whole(self.qubits)
        if run.importance is not None:
            of_shots *= run.importance
        slopes_of = self._slopes_of_moments if self._are_moments else self._slopes_of_any
        by_rates = add_all(
            share * slopes_of(tallies, of_shots).real for share, tallies in run.tallies(self.qubits)
        )
        return Slopes(
            owners[:1], self.supports[:, : by_rates.shape[1]], by_rates[:, None], np.zeros(1)
        )

    def completed(self, run: Run) -> Array:
        """The spins that were read stand for all, as whole shots may be rare."""
        if not run.has_losses or not self._are_moments:
            return super().completed(run)
        ((_, tallies),) = run.tallies(self.qubits)
        read = np.maximum(add_all(own.counts.sum(axis=0) for own in tallies), 1)
        return self._corrected(tallies) * (len(self.qubits) / read) ** np.c_[list(self.degrees)]

    def add_kernels(self, weights: Array, owners: Array, kernels: Array) -> None:
        kernels[owners[0]] += weights.T @ self.table

    def half_ranges(self, weights: Array) -> Array:
        return np.ptp(weights.T @ self.table, axis=1)[None] / 2

    def planned_variances(self, weights: Array) -> Array:
        if self.are_of_a_projector:  # A projector hardly scatters in the mixed state.
            return self.half_ranges(weights) ** 2
        return (self.norms @ weights**2)[None]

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
        commutators[:, ones + 1, ones] = np.diff(weights.T @ self.table) * ladder
        return np.linalg.eigvalsh(commutators)[:, -1] * angles

    def amplification(self, of_qubits: Array) -> Array:
        return of_qubits[self.supports].mean(axis=1) ** self.degrees[-1]

    def prior_covariance(self) -> Array:
        """Near a symmetric target all h are about as likely, far from what a mixed state gives."""
        if self.are_of_a_projector:
            return np.atleast_2d(np.cov(self.table, bias=True))
        return np.diag(self.norms)

    def at(self, bits: Array) -> Array:
        return self.table[:, bits[self.qubits].sum(axis=0)]

    def as_products(self, weights: Array) -> tuple[Products, Array]:
        """Where it is written out, a polynomial is a multiple of the sum of its parities."""
        sizes = [math.comb(len(self.qubits), degree) for degree in self.degrees]
        supports = [
            (*subset, *[NO_QUBIT] * (self.degrees[-1] - degree))
            for degree in self.degrees
            for subset in itertools.combinations(self.qubits.tolist(), degree)
        ]
        each = weights * self.table[:, :1] / np.array(sizes)[:, None]
        return Products(np.array(supports)), each.repeat(sizes, axis=0)

    @property
    def _are_moments(self) -> bool:
        return not self.are_of_a_projector and self.degrees[-1] <= MAX_MOMENT_DEGREE

    def _corrected(self, tallies: list[Tally]) -> Array:
        if self._are_moments:
            return _parity_sums(tallies, self.degrees[-1])[list(self.degrees)].real
        return (self._of_roots @ generating_function(tallies, len(self.qubits)).T).real

    @cached_property
    def _of_roots(self) -> Array:
        """Takes the generating function to the features."""
        size = len(self.qubits) + 1
        units = np.eye(size // 2 + 1)
        return self.table @ (np.fft.irfft(units, size) - 1j * np.fft.irfft(1j * units, size)).T

    def _slopes_of_any(self, tallies: list[Tally], weights: Array) -> Array:
        size = len(self.qubits)
        weighted = generating_function(tallies, size) * (weights.T @ self._of_roots)
        return slopes_at_roots(tallies, weighted, size).sum(axis=2)

    def _slopes_of_moments(self, tallies: list[Tally], weights: Array) -> Array:
        """Without its factor y, the sum e_k becomes e_(k−1) − y e_(k−2) + y² e_(k−3) − ..."""
        sums = _parity_sums(tallies, self.degrees[-1])
        by_power = np.zeros_like(sums[1:])
        for degree, own in zip(self.degrees, weights, strict=True):
            by_power[:degree] += own * sums[degree - 1 :: -1]
        powers = np.arange(len(by_power))
        return add_all(
            shifts * ((-levels[:, None]) ** powers * (counts @ by_power.T)).sum(axis=1)
            for levels, shifts, counts in tallies
        )


def _parity_sums(tallies: list[Tally], degree: int) -> Array:
    """The sums of all products of k different outcomes, from Newton's identities."""
    orders = np.arange(1, degree + 1)[:, None]
    powers = add_all(-((-levels) ** orders) @ counts for levels, _, counts in tallies)
    sums = np.ones((degree + 1, powers.shape[1]), powers.dtype)
    for k in range(1, degree + 1):
        sums[k] = (powers[:k] * sums[k - 1 :: -1]).sum(axis=0) / k
    return sums


def generating_function(tallies: list[Tally], size: int) -> Array:
    """Π ((1 + y) + (1 − y) z) / 2 at half of the roots of unity z, shape (shots, roots).

    Its coefficient of z^h is an unbiased stand-in for "there are h ones", and ``irfft`` gives it.
    """
    logarithms = (
        counts.T @ np.log(_factors(levels, size)).view(float) for levels, _, counts in tallies
    )
    return np.exp(add_all(logarithms).view(complex))


def slopes_at_roots(tallies: list[Tally], products: Array, size: int) -> Array:
    """Differentiate the sum over shots of multiples of that function, shape (2, rows, roots)."""
    slope = _factors(np.ones(1), size) - _factors(np.zeros(1), size)
    return add_all(
        shifts[..., None]
        * (counts @ products.view(float)).view(complex)
        * slope
        / _factors(levels, size)
        for levels, shifts, counts in tallies
    )


def _factors(levels: Array, size: int) -> Array:
    roots = np.exp(-2j * np.pi * np.arange((size + 1) // 2 + 1) / (size + 1))
    return (1 + levels[:, None] + (1 - levels[:, None]) * roots) / 2


@lru_cache(maxsize=8)
def binomial_odds(size: int) -> Array:
    """The chance of each number of ones among random bits."""
    ways = itertools.accumulate(
        range(size), lambda count, ones: count * (size - ones) // (ones + 1), initial=1
    )
    return read_only(np.array([count / 2**size for count in ways]))


def parity_sums(size: int, total: Any, degree: int) -> list[Any]:
    """The sums of all parities of k raw outcomes, for k up to ``degree``, given their sum.

    These are Krawtchouk's polynomials. ``total`` may be an array, also of fractions.
    """
    rows = [total**0, total]
    for k in range(1, degree):
        rows.append((total * rows[k] - (size - k + 1) * rows[k - 1]) / (k + 1))
    return rows[: degree + 1]
