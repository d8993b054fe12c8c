"""The equations of motion between neighbouring times, which are linear in the coefficients.

For a probe O, ⟨O⟩ changes by Σ cⱼ ∫⟨i[hⱼ, O]⟩ dt. The energy Σ cⱼ⟨hⱼ⟩ does not change.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, sparse
from ..model.weights import Sparse
from .probes import ENERGY, ITSELF, Probes

_DEGREE = 5  # of the spline, if there are enough times
_MOST_GAIN = 5  # Σ |weights| over the length of a gap. Even times have up to 2.3.
_TREND_POWERS = np.array([1, 2])
_MOST_TRENDING = 16  # quenches
_ROUND_OFF = 1e-13


class Equations(NamedTuple):
    """Entries of a table (equations, terms, estimates). Its last term holds the change of ⟨O⟩."""

    rows: Array
    terms: Array
    inputs: Array
    weights: Array
    coarser: Array  # (3, entries), the weights for the next two degrees and for straight lines
    quench_of: Array  # each equation
    gaps: Array  # the time that each equation spans
    trends: Array  # (equations, patterns), see ``_trends``
    duration: float  # of the longest quench
    shape: tuple[int, int]  # the numbers of terms and of estimates

    @classmethod
    def of(cls, probes: Probes, times: Sequence[Array], num_terms: int) -> Equations:
        """The estimates are those of ``probes.table``, at each time of each quench in turn."""
        listed, probe_of = np.unique(probes.probes, return_inverse=True)
        is_a_change = (probes.probes == ENERGY) | (probes.terms == ITSELF)
        width = len(probes.table)
        entries = []
        num_rows = num_inputs = 0
        for own in times:
            count = len(own) - 1
            changes = np.diff(np.eye(len(own)), axis=0)
            integrals = _rules(own)
            for links, rules in ((is_a_change, [changes] * 4), (~is_a_change, integrals)):
                gap, time = np.nonzero(np.any(rules, axis=0))
                columns = (
                    num_rows + probe_of[links, None] * count + gap,
                    probes.terms[links, None] % (num_terms + 1),
                    num_inputs + time * width + probes.observables[links, None],
                    *(probes.factors[links, None] * rule[gap, time] for rule in rules),
                )
                entries.append([column.ravel() for column in np.broadcast_arrays(*columns)])
            num_rows += len(listed) * count
            num_inputs += len(own) * width
        rows, terms, inputs, weights, *coarser = map(np.concatenate, zip(*entries, strict=True))
        gaps = [np.tile(np.diff(own), len(listed)) for own in times]
        quench_of = np.arange(len(times)).repeat(list(map(len, gaps)))
        table = (rows, terms, inputs, weights, np.array(coarser))
        duration = max(map(np.ptp, times))
        trends = _trends(listed, times, num_rows)
        return cls(*table, quench_of, np.hstack(gaps), trends, duration, (num_terms, num_inputs))

    @property
    def are_of_energy(self) -> Array:
        return ~np.isin(np.arange(len(self.quench_of)), self.rows[self.terms == self.shape[0]])

    def sides(self, values: Array) -> Array:
        """The matrix A and then the column b of A c = b, for these values of the estimates."""
        width = self.shape[0] + 1
        places = self.rows * width + self.terms
        totals = np.bincount(
            places, self.weights * values[self.inputs], len(self.quench_of) * width
        )
        return totals.reshape(-1, width)

    def at(self, coefficients: Array) -> Sparse:
        """The matrix that takes the estimates to b − A c."""
        weights = self.weights * np.append(-coefficients, 1)[self.terms]
        return sparse(self.rows, self.inputs, weights, (len(self.quench_of), self.shape[1]))

    def integration_errors(self, coefficients: Array, values: Array, rate: float) -> Array:
        """Three gauges of each equation's error, from the coarser rules.

        The first two follow successive derivatives of the signal, and so do not vanish together.
        They miss frequencies ω near π / gap, where all splines fail alike. There degree 5 errs
        (ω gap / (2π − ω gap))⁴ times as much as a line, and ω is taken as twice the spins' rate.
        """
        changes = (self._replace(weights=self.weights - own) for own in self.coarser)
        errors = np.array([own.at(coefficients) @ values for own in changes])
        turns = np.minimum(rate * self.gaps, np.pi / 2)
        errors[-1] *= (turns / (np.pi - turns)) ** 4
        return errors


def _trends(probes: Array, times: Sequence[Array], num_rows: int) -> Array:
    """What a term that is missing on all sites leaves: slow drifts of the total spin and energy.

    A χ² over all equations would bury these in the noise of the single spins.
    """
    from scipy.linalg import block_diag

    kinds = np.eye(4)[np.where(probes == ENERGY, 3, probes % 3)]
    phases = ((own - own[0]) / np.ptp(own) for own in times[:_MOST_TRENDING])
    drifts = (np.diff(own[:, None] ** _TREND_POWERS, axis=0) for own in phases)
    trends = block_diag(*(np.kron(kinds, own) for own in drifts))
    return np.pad(trends, ((0, num_rows - len(trends)), (0, 0)))


def _rules(times: Array) -> list[Array]:
    """Weights (gaps, times) for the integral over each gap, and then the coarser ones.

    A spline through times that lie close together would magnify their noise, so it skips some.
    """
    gaps = np.diff(times)[:, None]
    knots = np.arange(len(times))
    while True:
        degree = min(_DEGREE, len(knots) - 1)
        weights = _integrals(times, knots, degree)
        if (np.abs(weights) / gaps).sum(axis=1).max() <= _MOST_GAIN:
            break
        knots = np.delete(knots, 1 + np.argmin(times[knots[2:]] - times[knots[:-2]]))
    line = _integrals(times, knots, 1)
    if degree > 2:
        return [weights, *(_integrals(times, knots, degree - less) for less in (1, 2)), line]
    # A straight line errs most where a curve starts flat: by a third of what a constant does.
    return [weights, line, weights + (_integrals(times, knots, 0) - line) / 3, line]


def _integrals(times: Array, knots: Array, degree: int) -> Array:
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(times[knots], np.eye(len(times))[knots], k=degree)
    weights = np.diff(spline.antiderivative()(times), axis=0)
    return weights * (np.abs(weights) > _ROUND_OFF * np.ptp(times))
