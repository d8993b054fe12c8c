"""Plans that play each axis in two ways, whose errors of amplitude cancel."""

from __future__ import annotations

import numpy as np

from ..controls.axes.pairs import in_pairs
from ..optimal_design.candidate import Candidate
from ..plans.allocation import MIN_SHOTS, allocate, fewest_shots
from ..plans.plan import Plan
from .budget import Budget


def paired_plan(plain: Plan, amplitude: float, budget: Budget) -> Plan:
    """Split the settings of a finished plan. Its weights hold for each pair as a whole."""
    goal = plain._purpose.goal
    assert goal is not None
    settings, fractions = in_pairs(
        plain._settings.as_axes(), plain.shots / plain.num_shots, amplitude
    )
    if budget.shots:
        if budget.shots < len(settings):
            raise ValueError(
                f"shots={budget.shots:,} is too few for paired pulses, which take "
                f"{len(settings):,} settings here. Give at least {MIN_SHOTS * len(settings):,}, "
                "or leave out amplitude_error and use Records.with_amplitude_error."
            )
        counts = allocate(fractions, budget.shots, fewest_shots(len(settings), budget.shots))
        return Plan(settings, counts, plain._purpose, plain._least_variance)
    assert budget.epsilon is not None
    many = Plan(settings, np.ceil(fractions * 1e12), plain._purpose)
    if (bias := many._biases.max()) >= budget.epsilon:
        raise ValueError(
            f"epsilon={budget.epsilon} is not above the bias of {bias:.3g} that paired pulses may "
            f"leave at amplitude_error={amplitude}. Ask for a larger error."
        )
    candidate = Candidate(settings, fractions, 0.0, 0.0)
    sized = budget.size(candidate, goal.substitutes, goal.bias_bounds, goal.fitter)
    assert sized is not None
    return Plan(settings, sized.counts, plain._purpose, plain._least_variance)
