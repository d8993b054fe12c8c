"""Set shot fractions from the weights that kernels really have."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..controls.protocol.estimating import Settings
from ..model.design import Design
from ..model.fit import least_squares
from ..observables.table import Observables
from ..optimal_design.balance import balance
from ..optimal_design.candidate import Candidate
from ..optimal_design.costs import FixedCost


def for_weights(settings: Settings, squares: Array) -> Candidate:
    """Balance fixed squared weights (observables, settings), dropping settings that have none."""
    used = (squares > 1e-20 * squares.max(axis=1, keepdims=True)).any(axis=0)
    if not used.any():
        return Candidate(settings.take(slice(1)), np.ones(1), 0.0, 0.0)
    squares = squares[:, used]
    rounds = int(np.clip(1e8 / squares.size, 10, 300))
    found = balance([FixedCost(squares)], np.ones(len(squares)), np.ones(used.sum()), rounds)
    settings = settings.take(np.flatnonzero(used))
    return Candidate(settings, found.fractions, found.variances.max(), found.variances.mean())


def reallocated(
    settings: Settings, fractions: Array, table: Observables, rounds: int
) -> list[Candidate]:
    """Alternate between fitting the kernels and balancing them, and list each step."""
    steps = []
    for _ in range(rounds):
        design = Design(settings, fractions)
        squares = least_squares(design, table).shot_variances(design) * design.counts**2
        variances = squares @ (1 / design.counts) * design.counts.sum()
        steps.append(Candidate(design.settings, design.counts, variances.max(), variances.mean()))
        balanced = for_weights(design.settings, squares)
        settings = balanced.settings
        fractions = balanced.fractions
        if len(settings) == len(design) and np.allclose(
            fractions, design.counts, rtol=1e-3, atol=0
        ):
            break
    return steps
