"""Plans that are made for given observables."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._warn import warn
from ..controls.control import Control
from ..controls.errors import refuse_invisible
from ..measurements.protocol.planning import ExactSpace, as_uniform
from ..observables.table import Observables
from ..optimal_design.candidate import Candidate, best_of
from .allocation import allocate
from .bias import nearest_visible, visible_parts, with_bias
from .budget import Budget, Sized
from .few_shots import FEW_SHOTS_PER_SETTING, few_shot_plan, half_width
from .origin import Goal, Purpose
from .plan import Plan
from .reallocate import MAX_ENTRIES, reallocated, squared_ranges
from .search import search
from .threads import one_blas_thread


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
        tight = few_shot_plan(space, goal, budget.shots, allow_bias)
        if tight and not (affordable and _beats(candidate, tight, goal)):
            return tight
    if budget.shots and not (allow_bias and affordable):
        counts = allocate(candidate.fractions, budget.shots)
        return Plan(
            candidate.settings, counts, Purpose(goal=Goal(asked, asked, biases)), found.lower_bound
        )
    sized = _tightest(candidate, visible, biases, budget)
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
    return half_width(Plan(candidate.settings, counts, Purpose(goal=goal))) <= half_width(tight)


def _visible(
    asked: Observables, control: Control, space: ExactSpace, budget: Budget, allow_bias: bool
) -> tuple[Observables, Observables, Array]:
    """Return the observables as the space sees them, their visible parts, and what those lose."""
    table, invisible = space.expanded(asked)
    refuse_invisible(
        invisible, table, repr(control), "A bias cannot stand in for a projector this large."
    )
    invisible = space.invisible(table)
    if not allow_bias:
        advice = (
            "Use a stronger control, or pass allow_bias=True to accept a nearby visible operator."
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


def _tightest(candidate: Candidate, table: Observables, biases: Array, budget: Budget) -> Sized:
    """Guarantees depend on ranges, which for several supports call for other fractions."""
    options = [candidate]
    several = table.count_supports().max() > 1 or table.unexpanded
    if several and len(table) * len(candidate.settings) <= MAX_ENTRIES:
        steps = reallocated(candidate.settings, candidate.fractions, table, squared_ranges, 3)
        options += steps[1:][-1:]
    sized = [item for option in options if (item := budget.size(option, table, biases))]
    if not sized:
        raise ValueError(
            "Round-off spoils every design that was found for these observables. "
            "Use a control with more axes, or terms of lower weight."
        )
    return min(sized, key=lambda item: item.score)
