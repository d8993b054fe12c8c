"""Rigorous bounds on the error of estimates from fixed numbers of shots.

Shots are independent but not alike, as each has its own setting. With r the half-range of a
shot's contribution, J the widest full range and V the variance at the worst state, an error
above e has at most the smaller of these chances:

    2 exp(−e² / (2 Σ r²))                                  Hoeffding (1963)
    2 exp(−V/J² · [(1 + u) ln(1 + u) − u]),  u = J e / V   Bennett (1962)

Bennett's bound is never weaker than the paper's Bernstein bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, slices
from ..controls.protocol.estimating import Settings
from ..model.design import Design
from ..model.fit import least_squares
from ..model.invisible import Invisible
from ..model.weights import Fit, Fitter
from ..observables.shapes import same_shapes
from ..observables.strings import support_of
from ..observables.table import Observables
from .building import design_kernel
from .kernel import Kernel

# Beyond these, an observable's range is bounded by the sum of its terms' ranges.
_MAX_REFINED_QUBITS = 12
_MAX_REFINED_SHAPES = 200


@dataclass(frozen=True, eq=False)
class Tails:
    """For each estimate: what its tail bounds need, and its bias."""

    squared_ranges: Array  # Σ over shots of the squared half-range of the shot's contribution
    variances: Array  # at the worst state
    widest_ranges: Array  # the widest range of one shot's contribution
    biases: Array

    @classmethod
    def of_kernel(cls, kernel: Kernel, counts: Array) -> Tails:
        """For the estimate Σ_V q(V) · (mean of K over the ``counts[V]`` shots of V)."""
        low, high, _ = kernel._extremes
        per_shot = kernel.probabilities / np.where(counts > 0, counts, np.inf)
        halves = per_shot * (high - low) / 2
        variance = kernel.worst_variance * per_shot.max()
        return cls(*np.array([[counts @ halves**2, variance, 2 * halves.max(), kernel.bias]]).T)

    @classmethod
    def of_fit(cls, found: Fit, design: Design) -> Tails:
        """Bound each shot's range by the sum of those of its terms."""
        squared, widest_ranges = np.zeros((2, len(found)))
        for chunk in slices(len(found), 2**22 // len(design)):
            owners = np.arange(len(found))[chunk]
            ranges = Fit.of(found.select(owners), len(owners)).half_ranges(design)
            squared[chunk] = ranges**2 @ design.counts
            widest_ranges[chunk] = 2 * ranges.max(axis=1)
        return cls(squared, squared, widest_ranges, found.bias_bounds())

    def scaled(self, factor: float) -> Tails:
        """The same for ``factor`` times the shots in every setting."""
        return Tails(
            self.squared_ranges / factor,
            self.variances / factor,
            self.widest_ranges / factor,
            self.biases,
        )

    def failure(self, errors: Array | float) -> Array:
        """Bound the chance that each estimate misses by more than ``errors``."""
        room = np.maximum(errors - self.biases, 0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            hoeffding = room**2 / (2 * self.squared_ranges)
            ratio = self.widest_ranges * room / self.variances
            bennett = (
                self.variances / self.widest_ranges**2 * ((1 + ratio) * np.log1p(ratio) - ratio)
            )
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


def fitted_tails(
    design: Design, table: Observables, tuned: Fitter | None = None
) -> tuple[Tails, Invisible]:
    """The tails of fitted or ``tuned`` kernels, exact in range and variance where that is cheap."""
    if not tuned:
        table = design.settings.expanded(table, design)
    found = design.settings.as_played((tuned or least_squares)(design, table), design)
    crude = Tails.of_fit(found, design)
    squared, variances, widest_ranges = np.array(
        [crude.squared_ranges, crude.variances, crude.widest_ranges]
    )
    several = np.setdiff1d(np.flatnonzero(table.count_supports() > 1), list(table.unexpanded))
    zone_of = None if tuned else design.settings.zone_of  # A guess need not be uniform.
    has_kernels = len(design) <= 2000 and not design.settings.is_inexact
    shapes = same_shapes(table, several, zone_of) if has_kernels else []
    for owners in sorted(shapes, key=lambda same: -squared[same[0]])[:_MAX_REFINED_SHAPES]:
        one = table.select(owners[:1])
        if len(support_of(one.strings)) <= _MAX_REFINED_QUBITS:
            own = Fit.of(found.select(owners[:1]), 1)
            exact = Tails.of_kernel(design_kernel(design, own, one), design.counts)
            squared[owners] = exact.squared_ranges
            widest_ranges[owners] = exact.widest_ranges
            variances[owners] = np.minimum(exact.variances, exact.squared_ranges)
    return Tails(squared, variances, widest_ranges, crude.biases), found.invisible


def _bisect(holds: Callable[[Array], Array], upper: Array) -> Array:
    """Find the least value below ``upper`` from which on a condition holds."""
    low = np.zeros_like(upper)
    high = upper * (1 + 1e-12)
    for _ in range(50):
        middle = (low + high) / 2
        good = holds(middle)
        low = np.where(good, low, middle)
        high = np.where(good, middle, high)
    return high


def refuse_sampled(table: Observables) -> None:
    if table.sampled:
        raise ValueError(
            f"Observable {min(table.sampled)} is a wide target, of which only a sample of the "
            "stabilizers is measured, and no guarantee covers that sampling. Plan with shots=, "
            "and use the error bar of estimate."
        )


def tails_at(
    settings: Settings,
    counts: Array,
    table: Observables,
    biases: Array,
    tuned: Fitter | None = None,
) -> tuple[Tails, Invisible]:
    tails, invisible = fitted_tails(Design(settings, np.asarray(counts)), table, tuned)
    return replace(tails, biases=tails.biases + biases), invisible
