"""Plans that are made for given observables."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._checks import counted
from .._warn import warn
from ..controls.control import Control
from ..controls.errors import refuse_invisible
from ..controls.protocol.estimating import Settings, concatenate
from ..controls.protocol.planning import ExactSpace, UniformSpace, as_uniform
from ..model.design import Design
from ..model.fit import least_squares
from ..observables.symmetric import SpinMoment, SymmetricProjector
from ..observables.table import Observables
from ..optimal_design.candidate import Candidate, Search, best_of
from ..plans.allocation import allocate
from ..plans.origin import Goal, Purpose
from ..plans.plan import Plan
from .bias import nearest_visible, visible_parts, with_bias
from .budget import Budget
from .reallocate import reallocated
from .threads import one_blas_thread

# Above this many shots for each setting, rounding an optimal design to whole shots costs little.
FEW_SHOTS_PER_SETTING = 8
# Unless bias is allowed, the strings left out may hold this part of an observable's Σ |c|.
_MAX_DROPPED = 0.1


def adapted_plan(
    asked: Observables, control: Control, space: ExactSpace, budget: Budget, allow_bias: bool
) -> Plan:
    """Plan for the maximally mixed state."""
    table, visible, biases = _visible(asked, control, space, budget, allow_bias)
    with one_blas_thread():
        found = search(visible, space)
    affordable = [item for item in found.candidates if budget.affords(item)]
    candidate = best_of(affordable or [min(found.candidates, key=lambda item: len(item.settings))])
    if budget.shots and budget.shots < FEW_SHOTS_PER_SETTING * len(candidate.settings):
        goal = Goal(asked, visible, biases)
        tight = _few_shot_plan(space, goal, budget.shots, allow_bias)
        if tight and not (affordable and _beats(candidate, tight, goal)):
            return tight
    if budget.shots and not (allow_bias and affordable):
        counts = allocate(candidate.fractions, budget.shots)
        return Plan(
            candidate.settings, counts, Purpose(goal=Goal(asked, asked, biases)), found.lower_bound
        )
    sized = budget.size(candidate, visible, biases)
    if sized is None:
        raise ValueError(
            "Round-off spoils the design that was found for these observables. "
            "Use a control with more axes, or terms of lower weight."
        )
    if allow_bias:
        sized = with_bias(as_uniform(space), table, sized, budget)
    biased = np.flatnonzero(sized.biases)
    if sized.substitutes.norm_bounds().max() < 1e-4 * table.norm_bounds().max():
        warn(
            f"The best bound comes from ignoring the shots, with a bias of "
            f"{sized.biases.max():.3g}, so this plan measures nothing of use. Ask for a smaller "
            "error, use a stronger control, or plan for control.split(observable)[0]."
        )
    goal = Goal(asked, asked.replaced(biased, sized.substitutes.select(biased)), sized.biases)
    return Plan(
        sized.settings, sized.counts, Purpose(goal=goal), None if len(biased) else found.lower_bound
    )


def _beats(candidate: Candidate, tight: Plan, goal: Goal) -> bool:
    """Whether an optimal design, rounded to whole shots, is as good as a plan for few shots."""
    counts = allocate(candidate.fractions, tight.num_shots)
    return _half_width(Plan(candidate.settings, counts, Purpose(goal=goal))) <= _half_width(tight)


def _visible(
    asked: Observables, control: Control, space: ExactSpace, budget: Budget, allow_bias: bool
) -> tuple[Observables, Observables, Array]:
    """Return the observables as the space sees them, their visible parts, and what those lose."""
    table, invisible = space.expanded(asked)
    refuse_invisible(
        invisible, table, repr(control), "A bias cannot stand in for a projector this large."
    )
    invisible = space.invisible(table)
    if not isinstance(space, UniformSpace):
        refuse_invisible(invisible, table, repr(control), "")
    if not allow_bias:
        advice = (
            "Use a stronger control, or pass allow_bias=True to accept a nearby visible operator. "
            "On a few qubits, consistent_states can bound it from the shots of a random_plan."
        )
        refuse_invisible(invisible, table, repr(control), advice)
    if not invisible:
        return table, table, np.zeros(len(table))
    visible, biases = visible_parts(as_uniform(space), table, invisible.owners)
    if budget.epsilon is not None and budget.epsilon <= biases.max():
        visible, biases = nearest_visible(as_uniform(space), table, visible, biases, budget.epsilon)
        if budget.epsilon <= biases.max():
            raise ValueError(
                f"epsilon={budget.epsilon} is not above the unavoidable bias of "
                f"{biases.max():.4g}, by which {table.name(int(biases.argmax()))} lies outside "
                f"what {control!r} can see. Ask for a larger error, or use a stronger control."
            )
    return table, visible, biases


def search(table: Observables, space: ExactSpace) -> Search:
    """Find good designs for observables that ``space`` can see."""
    found = space.search(table)
    projectors = [item for item in table.unexpanded.values() if not isinstance(item, SpinMoment)]
    if not projectors:
        return found
    lists = [space.settings_for(item) for item in projectors]
    if table.strings or len(projectors) < len(table.unexpanded):
        lists.append(best_of(found.candidates).settings)
    fractions = np.concatenate([np.full(len(settings), 1 / len(settings)) for settings in lists])
    rounds = 12 if len(fractions) <= 150 else 3
    steps = reallocated(concatenate(lists), fractions, table, rounds)
    # No estimate of a probability beats counting, whose worst-case variance is 1/4.
    are_fidelities = all(isinstance(item, SymmetricProjector) for item in projectors)
    return Search(steps[::-1], max(found.lower_bound or 0, 0.25) if are_fidelities else None)


def _few_shot_plan(space: ExactSpace, goal: Goal, shots: int, allow_bias: bool) -> Plan | None:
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
        if _half_width(plan) >= _half_width(best) or plan.guaranteed_error() > guaranteed:
            break
        best = plan
    return best


def _half_width(plan: Plan) -> float:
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
