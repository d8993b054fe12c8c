"""The means of features when all outcomes of a post-selected sector are equally likely."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ...model.features import NO_QUBIT, Features
from ...model.polynomials import Polynomials, binomial_odds
from ...model.products import Combinations, Products
from ...records.batch import Sector


def sector_means(features: Features, sectors: Sequence[Sector]) -> Array:
    """Qubits outside the sectors give fair coins."""
    if isinstance(features, Polynomials):
        return features.table @ odds_of_ones(features.qubits, sectors)
    if isinstance(features, Combinations):
        return features.matrix @ sector_means(features.parities, sectors)
    assert isinstance(features, Products)
    disjoint = _disjoint(sectors)
    signs = 0 * features.supports if features.signs is None else features.signs
    kinds, kind_of = np.unique(
        np.hstack([_sector_of(features.supports, disjoint), signs]), axis=0, return_inverse=True
    )
    means = [_product_mean(own, its, disjoint) for own, its in kinds.reshape(len(kinds), 2, -1)]
    return np.array(means)[kind_of]


def _disjoint(sectors: Sequence[Sector]) -> list[Sector]:
    """Take each sector out of those that hold it."""
    kept: list[Sector] = []
    for qubits, ones in sorted(sectors, key=lambda sector: len(sector.qubits)):
        rest = set(qubits)
        for other in (own for own in kept if not rest.isdisjoint(own.qubits)):
            if not rest.issuperset(other.qubits):
                raise ValueError(
                    f"The shots were post-selected on the qubits {list(qubits)} and on some that "
                    f"partly overlap, {list(other.qubits)}, so the values to which noise "
                    "leads are not known. Select on nested or separate qubits, or pass "
                    "extrapolate=False."
                )
            rest -= set(other.qubits)
            ones -= other.ones
        kept += [Sector(tuple(sorted(rest)), ones)] * bool(rest)
    return kept


def _sector_of(qubits: Array, sectors: Sequence[Sector]) -> Array:
    """A position in ``sectors``, their number for a qubit outside them, and NO_QUBIT for none."""
    numbers = np.where(qubits == NO_QUBIT, NO_QUBIT, len(sectors))
    for number, sector in enumerate(sectors):
        numbers[np.isin(qubits, sector.qubits)] = number
    return numbers


def _product_mean(sector_of: Array, signs: Array, sectors: Sequence[Sector]) -> float:
    """Multiply out the factors a + b z of the bits z.

    With k ones on n qubits, j bits are all 1 with the chance k! (n − j)! / (n! (k − j)!).
    """
    mean = float(np.prod(np.abs(signs[sector_of == len(sectors)]) / 2))
    for number, (qubits, ones) in enumerate(sectors):
        powers = np.ones(1)
        for sign in signs[sector_of == number]:
            powers = np.convolve(powers, [(1 + sign) / 2, -sign] if sign else [1, -2])
        chances = [math.perm(ones, j) / math.perm(len(qubits), j) for j in range(len(powers))]
        mean *= float(powers @ chances)
    return mean


def odds_of_ones(qubits: Array, sectors: Sequence[Sector]) -> Array:
    """The chance of each number of ones on some qubits."""
    sectors = _disjoint(sectors)
    sizes = np.bincount(_sector_of(qubits, sectors), minlength=len(sectors) + 1)
    odds = binomial_odds(int(sizes[-1]))
    for size, (counted, ones) in zip(sizes, sectors, strict=False):
        from scipy.stats import hypergeom

        odds = np.convolve(odds, hypergeom.pmf(np.arange(size + 1), len(counted), ones, size))
    return odds
