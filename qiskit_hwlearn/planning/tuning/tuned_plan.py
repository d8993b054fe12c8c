"""Turn a plan that knows nothing of the state into one that is tuned to a guess."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._warn import warn
from ...controls.protocol.estimating import Settings
from ...controls.protocol.planning import ExactSpace
from ...observables.strings import TooLargeError
from ...observables.table import Observables
from ...optimal_design.candidate import Candidate
from ...optimal_design.search import Effort
from ...plans.allocation import allocate, fewest_shots
from ...plans.origin import Goal, Purpose, ReadoutBudget
from ...plans.plan import Plan
from ..budget import Budget
from ..threads import one_blas_thread
from .guess import Guess
from .pool import Pool
from .readout import NoisyReadout
from .states import State, guess_from, settings_around
from .tuner import THOROUGH, Choice, PoorPilotError, Tuner

# Of a plan for the squeezing, this part still serves all moments alike, and so finds its direction.
_FOR_ALL_MOMENTS = 0.2


def tuned_if_possible(
    plain: Plan,
    space: ExactSpace,
    state: Guess | State,
    errors: Array | None,
    budget: Budget | None = None,
    **aims: Any,
) -> Plan:
    """Tune to what the user knows of state and readout, or say why not and return ``plain``."""
    budget = budget or Budget(plain.num_shots, None, 0.05)
    try:
        if isinstance(state, Guess):
            return tuned_plan(plain, space, state, budget, **aims)
        readout = None if errors is None else NoisyReadout.of(errors, state, plain, space)
        guess = guess_from(state, space, plain)
        return tuned_plan(plain, space, guess, budget, readout=readout, **aims)
    except TooLargeError as error:
        message = (
            f"The guess of the state is not used: {error}. The plan is the one for no guess. "
            "To tune it, plan for fewer observables or terms at a time."
        )
    except PoorPilotError:
        message = (
            "The pilot cannot tell the covariances: it has too few shots in settings that measure "
            "these observables. The plan is the one for no guess. As a pilot, run a few hundred "
            "shots in each of 24 settings of a random_plan, or a small plan for the observables."
        )
    warn(message)
    return plain


def tuned_plan(
    plain: Plan,
    space: ExactSpace,
    guess: Guess,
    budget: Budget,
    *,
    importance: Array | None = None,
    squeezing: Observables | None = None,
    effort: Effort = THOROUGH,
    readout: NoisyReadout | None = None,
    around: float = 0.0,
) -> Plan:
    """Choose settings, shots and weights for the observables of a plain plan.

    Args:
        importance: A factor on each observable's variance.
        squeezing: The linear part of ξ² at the guess and then near it, to plan for instead.
        around: The part of the shots for settings all over the space, so that the records can
            serve as the next pilot.

    Raises:
        TooLargeError: Not even the shots can be tuned.
        PoorPilotError: The guess is a pilot that shows too little.
    """
    goal = plain._purpose.goal
    assert goal is not None
    table = goal.substitutes if squeezing is None else squeezing
    fractions = plain.shots / plain.num_shots
    if importance is None:
        importance = np.ones(len(table))
    shots = budget.shots or plain.num_shots
    tuner = Tuner(
        space, table, guess, plain._settings, fractions, shots, importance, effort, readout
    )
    with one_blas_thread():
        choice = tuner.choose()
        if squeezing is not None:
            moments = goal.substitutes
            choice = _mixed(choice, tuner, moments, tuner.plain, _FOR_ALL_MOMENTS * fractions)
        elif choice.costs and (others := settings_around(space, table, around * shots)):
            choice = _mixed(
                choice, tuner, table, others, np.full(len(others), around / len(others))
            )
        counts = choice.fractions[choice.kept]
        if budget.shots:
            counts = allocate(counts, budget.shots, fewest_shots(len(counts), budget.shots))
        tuning, shares = choice.tuning(counts, fractions)
    if squeezing is not None:
        variances = _variances_of(squeezing.select([0]), choice, counts, tuner)
        tuning = replace(tuning, squeezing=variances)
    if budget.epsilon is not None:
        tuning = replace(tuning, untuned_shots=plain.num_shots)
        counts = _guaranteeing(replace(goal, tuning=tuning), counts, budget)
    goal = replace(goal, tuning=tuning)
    if readout is None or shares is None:
        return Plan(choice.settings, counts, Purpose(goal=goal))
    goal = replace(goal, readout=ReadoutBudget(shares, np.zeros(len(table))))
    return Plan(readout.played(choice.settings.as_axes()), counts, Purpose(goal=goal))


def _mixed(
    aimed: Choice, tuner: Tuner, table: Observables, others: Settings, parts: Array
) -> Choice:
    """Give other settings these parts of the shots, and weigh each observable of ``table`` anew."""
    pool = Pool([tuner.plain, aimed.settings, others], table, tuner.guess, readout=tuner.readout)
    fractions = (1 - parts.sum()) * pool.spread(1, aimed.fractions[aimed.kept])
    fractions += parts.sum() * pool.spread(2, parts)
    return Choice(pool, fractions, pool.costs(aimed.shrinkage), aimed.shrinkage)


def _variances_of(
    combination: Observables, choice: Choice, counts: Array, tuner: Tuner
) -> tuple[float, float]:
    """The variance per shot of a combination of the moments, with the guess and without."""
    pool = Pool([tuner.plain, choice.settings], combination, tuner.guess)
    tuned = pool.weigh(pool.costs(choice.shrinkage), pool.spread(1, counts))
    plain = pool.weigh(pool.costs(None), pool.spread(0, tuner.plain_fractions))
    return float(tuned.at_guess[0]), float(plain.at_guess[0])


def _guaranteeing(goal: Goal, fractions: Array, budget: Budget) -> Array:
    """A guarantee is for every state, so it rests on the ranges of the weights alone."""
    assert goal.tuning is not None
    candidate = Candidate(goal.tuning.settings, fractions, 0.0, 0.0)
    sized = budget.size(candidate, goal.substitutes, goal.bias_bounds, goal.fitter)
    assert sized is not None
    return sized.counts
