"""Plans for settings that measure their observables only nearly, such as pulses."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._arrays import Array
from ..controls.control import Control
from ..controls.errors import InvisibleObservableError
from ..controls.protocol.estimating import Settings
from ..controls.protocol.planning import InexactSpace
from ..kernels.tail_bounds import tails_at
from ..model.design import Design
from ..model.fit import least_squares
from ..model.weights import Fit
from ..observables.table import Observables
from ..plans.allocation import MAX_SHOTS, MIN_SHOTS, allocate
from ..plans.origin import Goal, Purpose
from ..plans.plan import Plan
from .budget import Budget
from .threads import one_blas_thread

_FEWEST_SHOTS = 20
_MOST_SHOTS = 10**12  # for a guarantee. The bias no longer falls beyond.
_TYPICAL_RANGE = 100  # the shots for a guarantee are about this times (norm / ε)²


def inexact_plan(
    asked: Observables,
    control: Control,
    space: InexactSpace,
    budget: Budget,
    allow_bias: bool,
    advance: Callable[[float], None],
) -> Plan:
    """The bias is not stored: every estimate works it out for the shots that it has."""
    table, invisible = space.expanded(asked)
    if invisible:
        raise InvisibleObservableError(
            f"{table.name(int(invisible.owners[0])).capitalize()} is too large for {control!r} to "
            "write out as Pauli strings. Use observables on a few adjacent atoms."
        )
    shots = budget.shots or _likely_shots(table, budget)
    with one_blas_thread():
        settings, fractions = space.nearest_design(
            table, shots, allow_bias, advance if allow_bias else None
        )
        counts = allocate(fractions, shots)
        fit = least_squares(Design(settings, counts), table)
        if fit.invisible:
            raise _refusal(table, control, space, shots, fit, allow_bias)
        if budget.epsilon is not None:
            counts = _guaranteeing(settings, fractions, table, budget, shots)
    return Plan(settings, counts, Purpose(goal=Goal(asked, asked, np.zeros(len(asked)))))


def _likely_shots(table: Observables, budget: Budget) -> int:
    assert budget.epsilon is not None
    shots = _TYPICAL_RANGE * (table.norm_bounds().max() / budget.epsilon) ** 2
    return int(np.clip(shots, 10 * _FEWEST_SHOTS, _MOST_SHOTS))


def _refusal(
    table: Observables,
    control: Control,
    space: InexactSpace,
    shots: int,
    fit: Fit,
    allow_bias: bool,
) -> InvisibleObservableError:
    owner = int(fit.invisible.owners[0])
    if not allow_bias:
        settings, fractions = space.nearest_design(table, shots, True, None)
        fit = least_squares(Design(settings, allocate(fractions, shots)), table)
    if fit.invisible:
        owner = int(fit.invisible.owners[0])
        return InvisibleObservableError(
            f"{control!r} finds no pulses that measure {table.name(owner)} with {shots:,} shots: "
            f"the bias would pass half the size of these terms: {fit.invisible.describe(owner)}. "
            "Use more shots, a wider spacing, a larger max_rabi or a shorter min_segment."
        )
    return InvisibleObservableError(
        f"{control!r} cannot measure {table.name(owner)} exactly. With {shots:,} shots its bias "
        f"can be held to about {fit.bias_bounds()[owner]:.2g}, or less once the pulses are "
        "optimised. Pass allow_bias=True to accept that."
    )


def _guaranteeing(
    settings: Settings, fractions: Array, table: Observables, budget: Budget, shots: int
) -> Array:
    """Bisect on the shots, to 5%. More shots lower the bias too, so each try is a new fit."""
    assert budget.epsilon is not None

    def error(total: int) -> float:
        tails, unseen = tails_at(settings, allocate(fractions, total), table, np.zeros(len(table)))
        return math.inf if unseen else tails.common_error(budget.delta)

    failing = MIN_SHOTS * len(fractions)
    while (reached := error(shots)) > budget.epsilon:
        if shots >= _MOST_SHOTS:
            raise ValueError(
                f"epsilon={budget.epsilon} is not above the {reached:.3g} that the bias of these "
                "pulses leaves at any number of shots. Ask for a larger error."
            )
        failing = shots
        shots = min(100 * shots, _MOST_SHOTS, MAX_SHOTS)
    while shots > 1.05 * failing + 1:
        middle = math.isqrt(failing * shots) + 1
        if error(middle) <= budget.epsilon:
            shots = middle
        else:
            failing = middle
    return allocate(fractions, shots)
