"""The shots of a subsystem, draw by draw, and means over the draws as a source of noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, cell_means, group_by
from ...._bits import unpack
from ....records.records import Records
from ...readout import Readout, Slopes
from ...shots import shots_of
from ...sums.outcomes import ReadOutcomes
from ...uncertainty.estimates import Estimates
from ...uncertainty.few_shots import Sampling, Scatter
from ...uncertainty.influences import (
    Influences,
    ShotNoise,
    Sparse,
    Unit,
    about_their_mean,
    observed_freedom,
)
from .sums import Readings


class DrawnShots:
    """The shots that read a whole subsystem, for some draws, numbered in the order given."""

    def __init__(
        self,
        records: Records,
        qubits: Sequence[int],
        mitigate: bool,
        draws: Array | None = None,
    ) -> None:
        shots = shots_of(records).by_draw
        readout = Readout.of(records) if mitigate else None
        self.qubits = np.array(qubits)
        self.readout = readout
        self._outcomes = ReadOutcomes(shots, readout)
        self._outcomes.reach(self.qubits)  # refuses a readout that cannot be inverted
        self.draws = np.arange(len(shots.design)) if draws is None else draws
        self.draw_names = shots.names(Unit.DRAW, shots.bounds[self.draws])

        number = np.full(len(shots.design), -1)
        number[self.draws] = np.arange(len(self.draws))
        is_used = number[shots.setting_of] >= 0
        if shots.missing is not None:
            lost = np.bitwise_or.reduce(shots.missing[self.qubits])
            is_used &= unpack(lost, 0, len(shots)) == 0
        used = np.flatnonzero(is_used)
        twirl_of = shots_of(records).units.twirl_of
        self._shots = used[np.argsort(number[shots.setting_of[used]], kind="stable")]
        self.draw_of = number[shots.setting_of[self._shots]]
        self.counts = np.bincount(self.draw_of, minlength=len(self.draws))
        # Shots of one randomization are not independent, and so are no pair.
        self.twirl_of = None
        if twirl_of is not None and len(used):
            self.twirl_of = group_by([self.draw_of, twirl_of[shots.positions[self._shots]]])[1]

    @property
    def num_pairs(self) -> Array:
        """The ordered pairs of independent shots in each draw."""
        alike = None if self.twirl_of is None else np.bincount(self.twirl_of)[self.twirl_of]
        return self.counts**2.0 - np.bincount(self.draw_of, alike, len(self.draws))

    @property
    def shot_names(self) -> Array:
        return self._outcomes.shots.names(Unit.SHOT, self._shots)

    def imagined(self, seed: int) -> DrawnShots:
        """The same with random outcomes, or for 0 with the real ones."""
        if not seed:
            return self
        other = copy(self)
        other._outcomes = ReadOutcomes(self._outcomes.shots.imagined(seed), self.readout)
        return other

    def rows(self, draws: slice) -> slice:
        return slice(*np.searchsorted(self.draw_of, [draws.start, draws.stop]).tolist())

    def readings(self, draws: slice) -> Readings:
        """Write out some draws, as groups numbered from 0."""
        rows = self.rows(draws)
        shots = self._outcomes.shots
        span, places = self._span(rows)
        bits = shots.bits(self.qubits, span).T[places]
        values = self._outcomes.values(self.qubits, span).T[places]
        kinds = np.zeros(len(places), dtype=np.intp)
        gaps = np.broadcast_to(2.0, bits.shape)
        if self.readout is not None:
            numbers = self.readout.of_batch[shots.batch_of[span][places]]
            gaps = self.readout.corrected(2, 0, (self.qubits, numbers[:, None]))
            is_flipped = self._outcomes.signs(self.qubits, span) < 0
            kinds = (
                numbers if shots.flips is None else group_by([numbers, *is_flipped[:, places]])[1]
            )
        return Readings(self.draw_of[rows] - draws.start, kinds, bits, values, gaps)

    def slopes(self, draws: slice, derivatives: Array) -> list[Slopes]:
        """Gather derivatives by the outcomes of :meth:`readings`, for the calibration's noise."""
        span, places = self._span(self.rows(draws))
        spread = np.zeros((span.stop - span.start, len(self.qubits)))
        spread[places] = derivatives
        return [self._outcomes.slopes(0 * self.qubits, self.qubits, span, spread.T)]

    def _span(self, rows: slice) -> tuple[slice, Array]:
        shots = self._shots[rows]
        start = int(shots.min())
        return slice(start, int(shots.max()) + 1), shots - start


class Side(NamedTuple):
    """What one experiment's shots add to a mean."""

    shots: DrawnShots
    by_shot: Array  # each shot's part, counted once for every pair that it is in
    slopes: list[Slopes]


class Mean(NamedTuple):
    by_draw: Array
    weights: Array  # which add up to 1
    mixed: float  # the variance to expect with no knowledge of the state
    sides: list[Side]

    @property
    def value(self) -> float:
        return float(self.weights @ self.by_draw)

    def influences(self, unit: Unit) -> Influences:
        if unit is Unit.DRAW:
            values = about_their_mean((self.weights * self.by_draw)[None], self.weights)
            return Influences(self.sides[0].shots.draw_names, values)
        names = np.concatenate([side.shots.shot_names for side in self.sides])
        centred = [
            side.by_shot - cell_means(side.by_shot, side.shots.draw_of) for side in self.sides
        ]
        return Influences.gathered(names, np.concatenate(centred)[None])


class MeanNoise(ShotNoise):
    """Means over the same draws. Each is given as a function of the seed of imagined outcomes."""

    unit = Unit.DRAW

    def __init__(self, functions: Sequence[Callable[[int], Mean]], means: Sequence[Mean]) -> None:
        self._functions = functions
        self.size = len(means)
        self._shots = list(dict.fromkeys(side.shots for mean in means for side in mean.sides))
        self._mixed = np.array([mean.mixed for mean in means])
        self._by_draw = np.vstack([mean.influences(Unit.DRAW).values for mean in means])
        self.num_units = self._by_draw.shape[1]

    @cached_property
    def names(self) -> Array:
        return np.concatenate([self._shots[0].draw_names, *(own.shot_names for own in self._shots)])

    def influences(self, combinations: Sparse, unit: Unit, imagined: int = 0) -> Influences:
        if unit is Unit.DRAW and not imagined:
            return Influences(self._shots[0].draw_names, combinations @ self._by_draw)
        parts = []
        for number in np.unique(combinations.indices):
            names, values = self._functions[number](imagined).influences(unit)
            parts.append(Influences(names, combinations[:, [number]] @ values))
        return Influences.summed(parts)

    def measure(self, combinations: Sparse) -> Scatter:
        found = self.influences(combinations, Unit.DRAW)
        mixed = combinations.power(2) @ self._mixed
        return Scatter(
            found.variances,
            Sampling.of(mixed, observed_freedom(found.values), np.sqrt(mixed / self.num_units)),
        )


def estimates_over_draws(*functions: Callable[[int], Mean]) -> Estimates:
    means = [function(0) for function in functions]
    values = np.array([mean.value for mean in means])
    found = Estimates.of_shots(values, 0.0, MeanNoise(functions, means))
    for number, mean in enumerate(means):
        for shots, _, slopes in mean.sides:
            if shots.readout is not None:
                own = [item._replace(owners=item.owners + number) for item in slopes]
                found = shots.readout.with_noise(found, own)
    return found
