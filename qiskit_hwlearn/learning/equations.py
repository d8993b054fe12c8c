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
_ROUND_OFF = 1e-13


class Equations(NamedTuple):
    """Entries of a table (equations, terms, estimates). Its last term holds the change of ⟨O⟩."""

    rows: Array
    terms: Array
    inputs: Array
    weights: Array
    coarser: Array  # (2, entries), the weights for splines of the next two degrees
    quench_of: Array  # each equation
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
            gaps = len(own) - 1
            changes = np.diff(np.eye(len(own)), axis=0)
            integrals = [_integrals(own, max(min(_DEGREE, gaps) - less, 0)) for less in range(3)]
            for links, rules in ((is_a_change, [changes] * 3), (~is_a_change, integrals)):
                gap, time = np.nonzero(np.any(rules, axis=0))
                columns = (
                    num_rows + probe_of[links, None] * gaps + gap,
                    probes.terms[links, None] % (num_terms + 1),
                    num_inputs + time * width + probes.observables[links, None],
                    *(probes.factors[links, None] * rule[gap, time] for rule in rules),
                )
                entries.append([column.ravel() for column in np.broadcast_arrays(*columns)])
            num_rows += len(listed) * gaps
            num_inputs += len(own) * width
        rows, terms, inputs, weights, *coarser = map(np.concatenate, zip(*entries, strict=True))
        quench_of = np.arange(len(times)).repeat([len(listed) * (len(own) - 1) for own in times])
        shape = (num_terms, num_inputs)
        return cls(rows, terms, inputs, weights, np.array(coarser), quench_of, shape)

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

    def integration_errors(self, coefficients: Array, values: Array) -> Array:
        """By how much each coarser spline changes each equation.

        Their errors follow successive derivatives of the signal, and so do not vanish together.
        """
        changes = (self._replace(weights=self.weights - own) for own in self.coarser)
        return np.array([own.at(coefficients) @ values for own in changes])


def _integrals(times: Array, degree: int) -> Array:
    """The weights (gaps, times) by which a spline through some values is integrated."""
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(times, np.eye(len(times)), k=degree)
    weights = np.diff(spline.antiderivative()(times), axis=0)
    return weights * (np.abs(weights) > _ROUND_OFF * np.ptp(times))
