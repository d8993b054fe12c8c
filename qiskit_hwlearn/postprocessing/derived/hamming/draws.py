"""The shots of a subsystem, draw by draw, and means over the draws with their errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, group_by
from ...._bits import unpack
from ....records.records import Records
from ...error_bars.draws import student_factor
from ...readout import Readout, Slopes
from ...shots import shots_of
from ...sums.outcomes import ReadOutcomes
from .sums import Readings


class DrawnShots:
    """The shots that read a whole subsystem, for some draws, numbered in the order given."""

    def __init__(
        self,
        records: Records,
        qubits: Sequence[int],
        readout: Readout | None,
        draws: Array | None = None,
    ) -> None:
        shots = shots_of(records).by_draw
        self.qubits = np.array(qubits)
        self.readout = readout
        self._outcomes = ReadOutcomes(shots, readout)
        self._outcomes.reach(self.qubits)  # refuses a readout that cannot be inverted
        self.draws = np.arange(len(shots.design)) if draws is None else draws

        number = np.full(len(shots.design), -1)
        number[self.draws] = np.arange(len(self.draws))
        is_used = number[shots.setting_of] >= 0
        if shots.missing is not None:
            lost = np.bitwise_or.reduce(shots.missing[self.qubits])
            is_used &= unpack(lost, 0, len(shots)) == 0
        used = np.flatnonzero(is_used)
        twirl_of = shots_of(records).twirl_of
        keys = [] if twirl_of is None else [twirl_of[shots.positions[used]]]
        self._shots = used[np.lexsort([*keys, number[shots.setting_of[used]]])]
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

    def rows(self, draws: slice) -> slice:
        return slice(*np.searchsorted(self.draw_of, [draws.start, draws.stop]).tolist())

    def readings(self, draws: slice) -> Readings:
        """Write out some draws, as groups numbered from 0."""
        rows = self.rows(draws)
        shots = self._outcomes.shots
        span, places = self._span(rows)
        bits = shots.bits(self.qubits, span).T[places]
        values = self._outcomes.values(self.qubits, span).T[places]
        numbers = np.zeros(len(places), dtype=np.intp)
        gaps = np.broadcast_to(2.0, bits.shape)
        if self.readout is not None:
            numbers = self.readout.of_batch[shots.batch_of[span][places]]
            gaps = 2 / self.readout.contrast[self.qubits].T[numbers]
        return Readings(self.draw_of[rows] - draws.start, numbers, bits, values, gaps)

    def slopes(self, draws: slice, derivatives: Array) -> list[Slopes]:
        """Gather derivatives by the outcomes of :meth:`readings`, for the calibration's noise."""
        if self.readout is None:
            return []
        span, places = self._span(self.rows(draws))
        spread = np.zeros((span.stop - span.start, len(self.qubits)))
        spread[places] = derivatives
        return [self._outcomes.slopes(0 * self.qubits, self.qubits, span, spread.T)]

    def _span(self, rows: slice) -> tuple[slice, Array]:
        shots = self._shots[rows]
        start = int(shots.min())
        return slice(start, int(shots.max()) + 1), shots - start


class Mean(NamedTuple):
    """A mean over draws, with what each draw and each readout error adds to its error."""

    value: float
    residuals: Array
    slopes: list[Slopes]

    @classmethod
    def of(cls, by_draw: Array, weights: Array, slopes: list[Slopes]) -> Mean:
        """The weights add up to 1. Residuals are corrected for their leverage."""
        value = float(weights @ by_draw)
        return cls(value, weights * (by_draw - value) / np.sqrt(1 - weights), slopes)

    @classmethod
    def exact(cls, value: float) -> Mean:
        return cls(value, np.zeros(1), [])

    def times(self, factor: float) -> Mean:
        slopes = [s._replace(scaled=factor * s.scaled, plain=factor * s.plain) for s in self.slopes]
        return Mean(factor * self.value, factor * self.residuals, slopes)

    def plus(self, other: Mean) -> Mean:
        residuals = self.residuals + other.residuals
        return Mean(self.value + other.value, residuals, self.slopes + other.slopes)

    def std(self, readout: Readout | None) -> float:
        """√(Σ r²), widened by Student's factor, with the calibration's noise added.

        A few draws can dominate. So the degrees of freedom are those that the scatter of the
        squares implies: ν = 2 (Σ r²)² / Σ (r² − mean r²)². Skewness widens a 95% interval by a
        further 1.08 (Σ r³)² / (Σ r²)³, by the Edgeworth expansion of Student's ratio.
        """
        squares = self.residuals**2
        variance = squares.sum()
        if np.ptp(squares) > 1e-40:
            freedom = 2 * variance**2 / (len(squares) * squares.var())
            widening = student_factor(np.clip(freedom, 1, len(squares) - 1))
            widening += 1.08 * (squares @ self.residuals) ** 2 / variance**3
            variance *= widening**2
        if readout is not None and self.slopes:
            variance += readout.variances(1, self.slopes)[0]
        return float(np.sqrt(variance))
