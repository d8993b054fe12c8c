"""Shots that were taken already, as a guess of the state."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..kernels.design import Design
from ..kernels.tuned.guess import Guess, Prediction
from ..kernels.tuned.learning import CAUTION, learnt_covariances
from ..kernels.tuned.model import Model
from ..kernels.tuned.solver import LEAST_SHRINKAGE
from ..measurements.protocol.estimating import Settings
from ..measurements.protocol.planning import Space
from ..postprocessing.linear.moments import moments_of
from ..postprocessing.readout.model import Readout
from ..postprocessing.shots import shots_of
from ..postprocessing.sums.outcomes import ReadOutcomes
from ..records.noise_factors import least_noisy
from ..records.records import Records

_MAX_SETTINGS = 20_000


class PilotGuess(Guess):
    """Learns from the shots whose settings the control can take.

    Its covariances allow for their own noise, so shots of the true state need little shrinkage.
    """

    known: Settings

    def __init__(
        self,
        records: Records,
        space: Space,
        shrinkage: float = LEAST_SHRINKAGE,
        caution: float = CAUTION,
    ) -> None:
        self.shrinkage = shrinkage
        self._caution = caution
        # The covariances are those of corrected outcomes, as in the estimate to come.
        records = least_noisy(records)
        readout = Readout.of(records._batches)
        self._outcomes = ReadOutcomes(shots_of(records).by_setting(readout is not None), readout)
        design = self._outcomes.shots.design
        held = np.flatnonzero(space.holds(design.settings))
        if not len(held):
            raise ValueError(
                "None of the pilot's settings is one that this control can take, so it cannot "
                "tell the covariances. Run a random_plan of the same control as the pilot."
            )
        self._cells = held[np.argsort(-design.counts[held], kind="stable")[:_MAX_SETTINGS]]
        self.known = design.settings.take(self._cells).simplified()

    def predict(self, design: Design, models: Sequence[Model]) -> list[Prediction]:
        place = np.full(len(self._outcomes.shots.design), -1)
        place[self._cells] = design.place[-len(self._cells) :]
        return [
            learnt_covariances(model, moments_of(model, self._outcomes, place), self._caution)
            for model in models
        ]
