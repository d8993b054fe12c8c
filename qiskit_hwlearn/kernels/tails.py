"""Rigorous bounds on the error of estimates from fixed numbers of shots.

Shots are independent but not alike, as each has its own setting. Hoeffding's inequality needs
only each shot's range. Bennett's, which is never weaker than the paper's Bernstein bound, needs
the worst-case variance too. The smaller tail is used.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, slices
from ..controls.settings import AxisSettings
from ..controls.visibility import Hidden
from ..observables.shapes import same_shapes
from ..observables.strings import support_of
from ..observables.table import Observables
from .building import fitted_kernel
from .design import Design
from .kernel import Kernel
from .variances import shot_ranges

# Beyond these, an observable's range is bounded by the sum of its terms' ranges.
_MAX_REFINED_QUBITS = 12
_MAX_REFINED_SHAPES = 200


@dataclass(frozen=True, eq=False)
class Tails:
    """For each estimate: what its tail bounds need, and its bias."""

    squared_ranges: Array  # Σ over shots of the squared half-range of the shot's contribution
    variances: Array  # at the worst state
    jumps: Array  # the widest range of one shot's contribution
    biases: Array

    @classmethod
    def of_kernel(cls, kernel: Kernel, counts: Array) -> Tails:
        """For the estimate Σ_V q(V) · (mean of K over the ``counts[V]`` shots of V)."""
        low, high, _ = kernel._extremes
        shares = np.divide(kernel.probabilities, counts, out=np.zeros(len(low)), where=counts > 0)
        halves = shares * (high - low) / 2
        variance = kernel.worst_variance * shares.max()
        return cls(*np.array([[counts @ halves**2, variance, 2 * halves.max(), kernel.bias]]).T)

    def scaled(self, factor: float) -> Tails:
        """The same for ``factor`` times the shots in every setting."""
        return Tails(
            self.squared_ranges / factor, self.variances / factor, self.jumps / factor, self.biases
        )

    def failure(self, errors: Array | float) -> Array:
        """Bound the chance that each estimate misses by more than ``errors``."""
        room = np.maximum(errors - self.biases, 0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            hoeffding = room**2 / (2 * self.squared_ranges)
            ratio = self.jumps * room / self.variances
            bennett = self.variances / self.jumps**2 * ((1 + ratio) * np.log1p(ratio) - ratio)
        exponent = np.fmax(hoeffding, np.where(np.isfinite(bennett), bennett, 0))
        certain = (self.squared_ranges == 0) & (errors >= self.biases)
        return np.where(certain, 0.0, 2 * np.exp(-exponent))

    def common_error(self, delta: float) -> float:
        """The least error within which all estimates lie, with probability 1 - δ."""
        upper = self._hoeffding(delta).max(keepdims=True)
        return float(_bisect(lambda error: self.failure(error).sum() <= delta, upper)[0])

    def half_widths(self, delta: float) -> Array:
        """Errors that hold all at once, with δ shared equally."""
        share = delta / len(self.biases)
        return _bisect(lambda errors: self.failure(errors) <= share, self._hoeffding(delta))

    def _hoeffding(self, delta: float) -> Array:
        return self.biases + np.sqrt(2 * self.squared_ranges * np.log(2 * len(self.biases) / delta))


def fitted_tails(design: Design, table: Observables, hidden: Hidden) -> Tails:
    """The tails of the fitted kernels. Their biases are those tallied in ``hidden``."""
    squared, jumps = np.zeros((2, len(table)))
    for chunk in slices(len(table), 2**22 // len(design)):
        owners = np.arange(len(table))[chunk]
        tally = Hidden(len(owners))
        ranges = shot_ranges(design, table.select(owners), tally)
        squared[chunk], jumps[chunk] = ranges**2 @ design.counts, 2 * ranges.max(axis=1)
        hidden.absorb(tally, owners)
    variances = squared.copy()
    zone_of = design.settings.zone_of if isinstance(design.settings, AxisSettings) else None
    shapes = same_shapes(table, np.flatnonzero(table.count_supports() > 1), zone_of)
    for owners in sorted(shapes, key=lambda same: -squared[same[0]])[:_MAX_REFINED_SHAPES]:
        one = table.select(owners[:1])
        if len(support_of(one.strings)) <= _MAX_REFINED_QUBITS and len(design) <= 2000:
            kernel = fitted_kernel(design.settings, design.counts, one, Hidden(1))
            exact = Tails.of_kernel(kernel, design.counts)
            squared[owners], jumps[owners] = exact.squared_ranges, exact.jumps
            variances[owners] = np.minimum(exact.variances, exact.squared_ranges)
    return Tails(squared, variances, jumps, hidden.bounds)


def _bisect(holds: Callable[[Array], Array], upper: Array) -> Array:
    """Find the least value below ``upper`` from which on a condition holds."""
    low, high = np.zeros_like(upper), upper * (1 + 1e-12)
    for _ in range(50):
        middle = (low + high) / 2
        good = holds(middle)
        low, high = np.where(good, low, middle), np.where(good, middle, high)
    return high
