"""Pair the draws of two experiments that used the same settings."""

from __future__ import annotations

import numpy as np

from ...._arrays import Array, group_by, occurrences
from ....controls.errors import InvisibleObservableError
from ....measurements.axes.settings import AxisSettings

_SAME_AXIS = 1e-6  # allows for unitaries that were stored in single precision


def shared_draws(first: AxisSettings, second: AxisSettings) -> tuple[Array, Array]:
    """List the draws that both have, in any order. At least half of the shorter list must be."""
    columns = zip(*_axis_numbers(first, second), strict=True)
    kinds = group_by(np.concatenate(pair) for pair in columns)[1]
    # Equal draws, which a finite control repeats, are paired in their order.
    keys = [
        own * len(kinds) + occurrences(own) for own in (kinds[: len(first)], kinds[len(first) :])
    ]
    _, ours, theirs = np.intersect1d(*keys, return_indices=True)
    if 2 * len(ours) < min(len(first), len(second)):
        raise InvisibleObservableError(
            f"An overlap needs the same settings in both experiments, but of {len(first):,} and "
            f"{len(second):,} they share {len(ours):,}. Run one random_plan in both. For a few "
            "qubits, reduced_state gives each state from its own settings."
        )
    order = np.argsort(ours)
    return ours[order], theirs[order]


def _axis_numbers(first: AxisSettings, second: AxisSettings) -> tuple[Array, Array]:
    """Number the axes (qubits, settings) so that those which agree within rounding are equal."""
    from scipy.spatial import KDTree

    tree = KDTree(first.table)
    own = tree.query(first.table)[1]
    distances, nearest = tree.query(second.table)
    is_same = distances <= first.resolutions[nearest] + second.resolutions + _SAME_AXIS
    other = np.where(is_same, own[nearest], len(own))
    return own[first.index[first.zone_of]], other[second.index[second.zone_of]]
