"""The observables of one state, and the shots that bring them to a precision."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array
from ..circuits.preparation import Preparation
from ..observables.table import Observables
from ..postprocessing.estimate import estimate
from ..records.records import Records
from .plans import Forecast
from .readout import variances_to_come

# A standard error may end this far above the precision, which saves most third rounds.
_TOLERANCE = 1.1
_UNSEEN_SHOTS = 2
_MIN_PILOT = 128
_PILOT_PER_SETTING = 8
# The first round has this many times the root of the predicted shots.
_PILOT_FACTOR = 8


@dataclass(eq=False)
class Task:
    """Tracks estimates over the rounds.

    Shots that show no scatter do not prove that there is none: an outcome may be too rare to have
    come up yet. So an error bar allows for two such shots of typical size on top of the scatter,
    and is never below that of two of the largest size. Both fall as 1 / shots.
    """

    preparation: Preparation
    observables: Observables
    forecast: Forecast
    precision: float
    records: Records | None = None
    evs: Array = field(init=False)
    stds: Array = field(init=False)
    _scatter: Array = field(init=False)

    @property
    def shots(self) -> int:
        return 0 if self.records is None else self.records.num_shots

    @property
    def least_shots(self) -> int:
        return 2 * len(self.forecast.plan.shots)

    @property
    def smallest_round(self) -> int:
        return max(_MIN_PILOT, _PILOT_PER_SETTING * len(self.forecast.plan.shots))

    def predicted_shots(self) -> int:
        return self._shots_for(self.forecast.variances)

    def worst_case_shots(self) -> int:
        return self._shots_for(self.forecast.worst_variances)

    def pilot_shots(self) -> int:
        shots = math.ceil(_PILOT_FACTOR * math.sqrt(self.predicted_shots()))
        return max(shots, self.smallest_round)

    def missing_shots(self) -> int:
        if self.stds.max() <= _TOLERANCE * self.precision:
            return 0
        assert self.records is not None
        variances = variances_to_come(self.records, self.observables, self._scatter)
        return max(self._shots_for(variances) - self.shots, self.least_shots)

    def update(self) -> None:
        assert self.records is not None
        result = estimate(self.records, self.observables)
        self.evs, self._scatter = result.evs, result.stds
        typical, largest = self._unseen()
        self.stds = np.maximum(np.hypot(result.stds, typical / self.shots), largest / self.shots)

    def _shots_for(self, variances: Array) -> int:
        """Solve for the shots at which the largest error bar equals the precision."""
        typical, largest = self._unseen()
        with np.errstate(over="ignore"):
            half = (np.sqrt(variances) / self.precision) ** 2 / 2
            shots = half + np.hypot(half, typical / self.precision)
            return math.ceil(min(np.maximum(shots, largest / self.precision).max(), 1e300))

    def _unseen(self) -> tuple[Array, Array]:
        scale = math.sqrt(_UNSEEN_SHOTS)
        return scale * 2 * np.sqrt(self.forecast.variances), scale * self.forecast.jumps
