"""Plans for budgets that are small beside the number of Pauli strings."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._checks import counted
from .._warn import warn
from ..kernels.design import Design
from ..kernels.strata import least_squares
from ..measurements.protocol.estimating import Settings
from ..measurements.protocol.planning import ExactSpace
from ..observables.table import Observables
from .origin import Goal, Purpose
from .plan import Plan

# Above this many shots for each setting, rounding an optimal design to whole shots costs little.
FEW_SHOTS_PER_SETTING = 8
# Unless bias is allowed, the strings left out may hold this part of an observable's Σ |c|.
_MAX_DROPPED = 0.1


def few_shot_plan(space: ExactSpace, goal: Goal, shots: int, allow_bias: bool) -> Plan | None:
    """Return ``None`` if the space has no such plans. Strings that get no shot count as 0.

    With ``allow_bias``, more strings are left out for as long as that narrows the intervals.
    """
    if goal.substitutes.unexpanded:
        return None
    options = space.for_few_shots(goal.substitutes, shots)
    plans = (_plan_on(settings, counts, goal) for settings, counts in options)
    best = next(plans, None)
    if best is None:
        return None
    if not allow_bias:
        _announce_left_out(best, goal)
        return best
    guaranteed = best.guaranteed_error()
    for plan in plans:
        if half_width(plan) >= half_width(best) or plan.guaranteed_error() > guaranteed:
            break
        best = plan
    return best


def half_width(plan: Plan) -> float:
    """That of the widest 95% interval at the maximally mixed state, bias included."""
    stds = np.sqrt(np.asarray(plan.variances) / plan.num_shots)
    return float(np.max(np.asarray(plan.bias_bounds) + 1.96 * stds))


def _plan_on(settings: Settings, counts: Array, goal: Goal) -> Plan:
    """Take the strings that these settings miss out of the goal's substitutes."""
    visible = goal.substitutes
    unseen = least_squares(Design(settings, counts), visible).invisible
    removed = (strings.scaled(-1) for strings in unseen.strings)
    kept = Observables.from_strings(
        visible.num_qubits, visible.shape, [*visible.with_constants(), *removed]
    )
    biases = goal.bias_bounds + unseen.bounds(len(visible))
    biased = np.flatnonzero(biases)
    substitutes = goal.observables.replaced(biased, kept.select(biased))
    return Plan(settings, counts, Purpose(goal=Goal(goal.observables, substitutes, biases)))


def _announce_left_out(plan: Plan, goal: Goal) -> None:
    assert plan._purpose.goal is not None
    biases = plan._purpose.goal.bias_bounds
    if (biases > _MAX_DROPPED * goal.substitutes.norm_bounds()).any():
        raise ValueError(
            f"shots={plan.num_shots:,} is too few: the terms that could not be measured may add "
            f"up to {biases.max():.3g}. Give more shots, or call make_plan with allow_bias=True "
            "to count them as 0."
        )
    if biases.any():
        kept = plan._purpose.goal.substitutes.count_strings().sum()
        left_out = counted(goal.substitutes.count_strings().sum() - kept, "term")
        warn(
            f"{plan.num_shots:,} shots cannot measure every term. The plan counts {left_out} as "
            f"0, which is off by at most {biases.max():.3g}, as bias_bounds will say. Give more "
            "shots, or call make_plan with allow_bias=True to accept this in silence."
        )
