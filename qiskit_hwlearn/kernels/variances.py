"""How noisy the fitted kernels of many observables are, setting by setting."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from ..controls.visibility import Hidden
from ..observables.table import Observables
from .design import Design
from .fitted import fitted_groups
from .groups import Group, SymmetricWeights, add_rows, half_ranges, mean_squares


def shot_ranges(design: Design, table: Observables, hidden: Hidden) -> Array:
    """Bound the half-range of one shot's part in each estimate, shape (observables, settings)."""
    ranges = np.zeros((len(table), len(design)))
    for group in _chunks(design, table, hidden):
        add_rows(ranges, *half_ranges(group))
    return ranges


def shot_variances(design: Design, table: Observables, hidden: Hidden) -> Array:
    """The variance of one shot's part in each estimate, shape (observables, settings)."""
    variances = np.zeros((len(table), len(design)))
    for group in _chunks(design, table, hidden):
        add_rows(variances, *_variances(group))
    return variances


def planned_variances(design: Design, table: Observables, hidden: Hidden) -> Array:
    """The variance per shot that plans minimise."""
    totals = np.zeros(len(table))
    for group in _chunks(design, table, hidden):
        owners, variances = _variances(group)
        np.add.at(totals, owners, variances @ design.counts)
    return totals * design.counts.sum()


def _variances(group: Group) -> tuple[Array, Array]:
    """At the maximally mixed state. A projector hardly scatters there, so take its worst case."""
    if isinstance(group, SymmetricWeights) and group.expansion.from_parities is None:
        owners, ranges = half_ranges(group)
        return owners, ranges**2
    return group.owners, mean_squares(group, group.weights())


def _chunks(design: Design, table: Observables, hidden: Hidden) -> Iterator[Group]:
    return (chunk for group in fitted_groups(design, table, hidden) for chunk in group.chunks())
