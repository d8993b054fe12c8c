"""Plans for budgets that are small beside the number of Pauli strings."""

from __future__ import annotations

import warnings

import numpy as np

from .._arrays import Array
from ..kernels.design import Design
from ..kernels.strata import least_squares
from ..measurements.protocol import Space
from ..observables.table import Observables
from .origin import Goal, Purpose
from .plan import Plan

# Above this many shots for each setting, rounding an optimal design to whole shots costs little.
FEW_SHOTS_PER_SETTING = 8
# Unless bias is allowed, the strings left out may hold this part of an observable's Σ |c|.
_MAX_DROPPED = 0.1


def few_shot_plan(
    space: Space,
    asked: Observables,
    visible: Observables,
    biases: Array,
    shots: int,
    allow_bias: bool,
) -> Plan | None:
    """Return ``None`` if the space has no such plans. Strings that get no shot count as 0."""
    found = None if visible.unexpanded else space.for_few_shots(visible, shots)
    if found is None:
        return None
    settings, counts = found
    design = Design(settings, counts)
    unseen = least_squares(design, visible).invisible
    dropped = unseen.bounds(len(visible))
    if not allow_bias and (dropped > _MAX_DROPPED * visible.norm_bounds()).any():
        raise ValueError(
            f"shots={shots:,} is too few: the terms that could not be measured may add up to "
            f"{dropped.max():.3g}. Give more shots, or pass allow_bias=True to count them as 0."
        )
    if unseen and not allow_bias:
        warnings.warn(
            f"{shots:,} shots cannot measure every term. The {sum(map(len, unseen.strings)):,} "
            f"that are left out count as 0, which is off by at most {dropped.max():.3g}. This is "
            "in bias_bounds and in intervals(). Pass allow_bias=True to accept it in silence.",
            stacklevel=4,
        )
    removed = (strings.scaled(-1) for strings in unseen.strings)
    kept = Observables.from_strings(
        visible.num_qubits, visible.shape, [*visible.with_constants(), *removed]
    )
    biased = np.flatnonzero(biases + dropped)
    goal = Goal(asked, asked.replaced(biased, kept.select(biased)), biases + dropped)
    return Plan(settings, counts, Purpose(goal=goal))
