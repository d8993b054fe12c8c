"""Pool the designs that a space offers for strings and for projectors."""

from __future__ import annotations

import numpy as np

from ..kernels.variances import shot_variances
from ..measurements.protocol.estimating import concatenate
from ..measurements.protocol.planning import ExactSpace
from ..observables.symmetric import SpinMoment, SymmetricProjector
from ..observables.table import Observables
from ..optimal_design.candidate import Search, best_of
from .reallocate import reallocated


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
    steps = reallocated(concatenate(lists), fractions, table, shot_variances, rounds)
    # No estimate of a probability beats counting, whose worst-case variance is 1/4.
    are_fidelities = all(isinstance(item, SymmetricProjector) for item in projectors)
    return Search(steps[::-1], max(found.lower_bound or 0, 0.25) if are_fidelities else None)
