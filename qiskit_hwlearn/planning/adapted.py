"""Plans that are made for given observables."""

from __future__ import annotations

import warnings

import numpy as np

from .._arrays import Array
from .._checks import failure_probability, one_of, positive_number, whole_number
from ..controls.builtin import GLOBAL_SU2
from ..controls.control import Control, check_control, space_of
from ..controls.errors import refuse_invisible
from ..measurements.protocol import Space
from ..observables.reading import ObservablesLike, read_observables
from ..observables.table import Observables
from ..optimal_design.candidate import Candidate, best_of
from .allocation import allocate
from .bias import nearest_visible, visible_parts, with_bias
from .budget import Budget, Sized
from .origin import Goal, Purpose
from .plan import Plan
from .reallocate import MAX_ENTRIES, reallocated, squared_ranges
from .search import search
from .threads import one_blas_thread


def make_plan(
    observables: ObservablesLike,
    control: Control = GLOBAL_SU2,
    *,
    shots: int | None = None,
    epsilon: float | None = None,
    delta: float = 0.05,
    allow_bias: bool = False,
) -> Plan:
    """Choose settings and shots for some observables, for a budget or for a guarantee.

    The plan minimises the largest variance at the maximally mixed state, then the mean variance,
    then the number of settings.

    Args:
        observables: One observable or a nested list.
        control: What the device can do.
        shots: The number of shots to deal out. Give this or ``epsilon``.
        epsilon: Use the fewest shots that put all estimates within this error, bias included,
            on any state.
        delta: The chance that this guarantee may fail.
        allow_bias: Let a kernel be biased where that lowers the guaranteed error. This also
            admits observables that are partly invisible.

    Returns:
        The plan, with the variances that it predicts.

    Raises:
        InvisibleObservableError: The control cannot see an observable, and bias is not allowed.

    >>> plan = make_plan({"ZZ": 2, "XX": 1}, shots=300)
    >>> plan.axes[:, 0].tolist(), plan.shots.tolist()
    ([[0.0, 0.0, 1.0], [1.0, 0.0, 0.0]], [200, 100])
    """
    check_control(control)
    if (shots is None) == (epsilon is None):
        raise ValueError(
            f"Give exactly one of shots (a budget) and epsilon (an error to guarantee), got "
            f"shots={shots!r} and epsilon={epsilon!r}."
        )
    budget = Budget(
        None if shots is None else whole_number(shots, "shots"),
        None if epsilon is None else positive_number(epsilon, "epsilon"),
        failure_probability(delta),
    )
    one_of(allow_bias, "allow_bias", (False, True))
    asked = read_observables(observables, likely=control._width)
    space = space_of(control, asked.num_qubits)
    table, visible, biases = _visible(asked, control, space, budget, allow_bias)
    with one_blas_thread():
        found = search(visible, space)
    affordable = [item for item in found.candidates if budget.affords(item)]
    candidate = best_of(affordable or [min(found.candidates, key=lambda item: len(item.settings))])
    if budget.shots and not (allow_bias and affordable):
        counts = allocate(candidate.fractions, budget.shots)
        return Plan(
            candidate.settings, counts, Purpose(goal=Goal(asked, asked, biases)), found.lower_bound
        )

    sized = _tightest(candidate, visible, biases, budget)
    if allow_bias:
        sized = with_bias(space, table, sized, budget)
    biased = np.flatnonzero(sized.biases)
    if sized.substitutes.norm_bounds().max() < 1e-4 * table.norm_bounds().max():
        warnings.warn(
            f"The best bound comes from ignoring the shots, with a bias of "
            f"{sized.biases.max():.3g}, so this plan measures nothing of use. Ask for a smaller "
            "error, use a stronger control, or plan for control.split(observable)[0].",
            stacklevel=2,
        )
    goal = Goal(asked, asked.replaced(biased, sized.substitutes.select(biased)), sized.biases)
    return Plan(
        sized.settings, sized.counts, Purpose(goal=goal), None if len(biased) else found.lower_bound
    )


def _visible(
    asked: Observables, control: Control, space: Space, budget: Budget, allow_bias: bool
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
    visible, biases = visible_parts(space, table, invisible.owners)
    if budget.epsilon is not None and budget.epsilon <= biases.max():
        visible, biases = nearest_visible(space, table, visible, biases, budget.epsilon)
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
