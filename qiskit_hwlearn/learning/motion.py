"""Solve the equations of motion A c = b, both of whose sides are noisy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, add_all, members, sum_by_owner
from .._hashing import hashed
from ..observables.strings import collect
from ..observables.table import Observables
from ..postprocessing.estimates import Estimates
from .directions import Directions
from .equations import Equations
from .result import Solution
from .weighting import DRAWS, Weighting

_ROUGH_ROUNDS = 3
_ROUGH_DRAWS = 8
_MARGIN = 3  # times the most by which the noise in AᵀA exceeds its mean in any draw
_LEAST_NOISE = 1e-3  # Steps with a smaller share of it are far from any limit.
_ENERGY_MARGIN = 8  # Its square is the ratio of the best signal in A to the energy's noise there.


@dataclass(frozen=True, eq=False)
class Motion:
    terms: Observables
    equations: Equations
    data: Estimates

    def solution(self) -> Solution:
        """The weights depend on the coefficients. Those are first found with no correlations."""
        data = self.data
        apart = Estimates.exact(data.values).with_errors(hashed(np.arange(len(data))), data.stds)
        apart = apart.changed(bias_bounds=data.bias_bounds)
        values = self._typical
        floor = largest = self._energy_errors()
        for _ in range(_ROUGH_ROUNDS):
            weighting = self._weighting(apart, values, floor)
            rough = _balanced(self.equations, weighting, self._typical, _ROUGH_DRAWS)
            values = rough.values
            # The energy's equations have no noise of their own if H vanishes, or if they follow
            # from the others. With no floor, the noise in their rows of A would drown all else.
            signal = np.linalg.norm(rough.design * self._typical, axis=0).max()
            floor = largest / max(signal / _ENERGY_MARGIN / np.sqrt(np.count_nonzero(floor) + 1), 1)
        return _balanced(self.equations, self._weighting(data, values, floor), 0 * values, DRAWS)

    def rate(self, coefficients: Array) -> float:
        """That of the fastest spin: twice the root of Σ c², over the strings of H on it."""
        strings = collect(
            replace(batch.scaled(coefficients[batch.owners]), owners=0 * batch.owners)
            for batch in self.terms.strings
        )
        on_qubits = ((own.qubits.ravel(), (own.coeffs**2).repeat(own.weight)) for own in strings)
        return float(2 * np.sqrt(sum_by_owner(self.terms.num_qubits, on_qubits).max()))

    def integration_bounds(self, solution: Solution) -> Array:
        """The largest shift by a coarser rule, added up over the quenches."""
        errors = self._integration_errors(solution.values)
        gains = solution.gains
        shifts = (gains[:, rows] @ errors[:, rows].T for rows in members(self.equations.quench_of))
        return add_all(np.abs(own).max(axis=1) for own in shifts)

    def effects_of_open(self, solution: Solution) -> Array:
        """An open coefficient may be as strong as the strongest that the data suggest."""
        steps = solution.directions.steps
        changes = solution.residuals + solution.design @ solution.values
        suggested = steps @ (steps.T @ (solution.design.T @ changes))
        strongest = np.abs(suggested / self._typical).max(initial=1)
        return solution.directions.effects_of_open(strongest * self._typical)

    @cached_property
    def _typical(self) -> Array:
        """Coefficients at which each term turns a spin by about a radian in the longest quench."""
        size = len(self.terms)
        squares = sum_by_owner(size, ((own.owners, own.coeffs**2) for own in self.terms.strings))
        sizes = np.sqrt(squares / np.maximum(self.terms.count_strings(), 1))
        # Unlike sizes keep terms from cancelling.
        unlike = np.random.default_rng(0).uniform(0.5, 1, size)
        return unlike / (np.where(sizes > 0, sizes, 1) * self.equations.duration)

    def _energy_errors(self) -> Array:
        matrix = self.equations.at(self._typical)
        variances = matrix.multiply(matrix) @ self.data.variances.total
        return np.sqrt(variances) * self.equations.are_of_energy

    def _integration_errors(self, coefficients: Array) -> Array:
        rate = self.rate(coefficients)
        return self.equations.integration_errors(coefficients, self.data.values, rate)

    def _weighting(self, inputs: Estimates, coefficients: Array, floor: Array) -> Weighting:
        slack = np.linalg.norm(self._integration_errors(coefficients), axis=0)
        matrix = self.equations.at(coefficients)
        return Weighting(inputs, matrix, self.equations.quench_of, slack, floor)


def _balanced(equations: Equations, weighting: Weighting, centre: Array, count: int) -> Solution:
    """Solve (AᵀA − ⟨δAᵀδA⟩) c = Aᵀb − ⟨δAᵀδb⟩, with the means taken over draws of the noise.

    Without those means, the noise in A would pull all coefficients towards 0. Along the steps that
    are not fixed, they stay at ``centre``.
    """
    sides = weighting.whitened(equations.sides(weighting.data.values))
    design = sides[:, :-1]
    changes = sides[:, -1]
    products = []
    for draw, gain in list(zip(weighting.draws.T, weighting.gains.T, strict=True))[:count]:
        noise = equations.sides(draw)
        noise[:, -1] += gain
        noise = weighting.whitened(noise)
        products.append(noise[:, :-1].T @ noise)
    mean = np.mean(products, axis=0)
    directions = Directions.of(design, mean[:, :-1], 0)
    directions = _beyond_noise(directions, np.array(products)[..., :-1])
    inverse = directions.inverse(2 * directions.shares - 1)
    residuals = changes + weighting.whitened(weighting.shift) - design @ centre
    values = centre + inverse @ (design.T @ residuals - mean @ np.append(-centre, 1))
    return Solution(values, weighting, design, changes - design @ values, directions, inverse)


def _beyond_noise(directions: Directions, grams: Array) -> Directions:
    """A step is fixed if A moves the equations along it far more than any draw of its noise."""
    shares = directions.shares
    noise = np.einsum("ij,ik,kj->j", directions.steps, grams.mean(axis=0), directions.steps)
    is_noisy = noise > _LEAST_NOISE
    steps = directions.steps[:, is_noisy] / np.sqrt(noise[is_noisy])
    largest = np.linalg.eigvalsh(steps.T @ grams @ steps).max(initial=1)
    return directions._replace(is_fixed=shares > (1 + _MARGIN * (largest - 1)) * (1 - shares))
