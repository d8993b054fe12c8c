"""How noisy kernels are, setting by setting."""

from __future__ import annotations

from .._arrays import Array, sum_by_owner
from ..observables.table import Observables
from .design import Design
from .paired import as_played
from .strata import least_squares
from .weights import Fit


def half_ranges(fit: Fit, design: Design) -> Array:
    """Bound the half-range of one shot's part in each estimate, shape (observables, settings)."""
    return fit.by_setting(len(design), lambda features, table: features.half_ranges(table))


def mixed_variances(fit: Fit, design: Design) -> Array:
    """The variance of that part, as plans count it, in the same shape."""
    return fit.by_setting(len(design), lambda features, table: features.planned_variances(table))


def shot_ranges(design: Design, table: Observables) -> Array:
    return half_ranges(least_squares(design, table), design)


def shot_variances(design: Design, table: Observables) -> Array:
    return mixed_variances(least_squares(design, table), design)


def planned_variances(design: Design, table: Observables) -> Array:
    """The variance per shot that plans minimise: N Σ n w² for a parity."""
    fit = as_played(least_squares(design, table))
    parts = ((block.support_owners, block.variances()) for block in fit.blocks)
    return sum_by_owner(len(table), parts) * design.counts.sum()
