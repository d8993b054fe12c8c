"""The influences of shots and clusters on a distribution."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...._arrays import Array, add_all, slices, sparse
from ...checks.consistency import refuse_lone_settings
from ...readout import Readout, Slopes
from ...uncertainty.few_shots import Sampling, Scatter
from ...uncertainty.influences import (
    BATCH_ENTRIES,
    Influences,
    ShotNoise,
    Sparse,
    Unit,
    about_their_mean,
    sum_of_squares,
)
from ...uncertainty.units import unit_names
from .selection import Along


class CountNoise(ShotNoise):
    """Each probability is a mean over the shots of a stand-in for "h ones"."""

    def __init__(self, parts: Sequence[Along], readout: Readout | None, unit: Unit) -> None:
        self._parts = parts
        self._readout = readout
        self.unit = unit
        self.size = len(parts[0].qubits) + 1
        self.num_units = sum(len(part.shots) for part in parts)
        self._own_clusters = self._clusters(unit)
        if unit is Unit.SETTING and self._own_clusters is None:
            refuse_lone_settings("this axis")

    @cached_property
    def names(self) -> Array:
        return np.append(self._names(Unit.SHOT), np.unique(self._names(self.unit)))

    def first_pass(self) -> tuple[Array, list[Slopes]]:
        """Return the values and their slopes, and fill in :attr:`own` on the way."""
        sums, squares = np.zeros((2, self.size))
        slopes = []
        clusters = self._own_clusters
        by_cluster = []
        for shots, stand_ins, corrected in self._stand_ins(0):
            sums += stand_ins.sum(axis=0)
            squares += (stand_ins * stand_ins).sum(axis=0)
            slopes += [corrected.slopes()] if corrected else []
            by_cluster += [clusters[:, shots] @ stand_ins] if clusters is not None else []
        count = self.num_units
        seen = sum_of_squares(sums, squares, 1 / count) / count**2
        self.own = Scatter(seen, self._sampling(np.ones(self.size), np.ones(self.size)))
        if clusters is not None:
            totals = add_all(by_cluster)
            totals = totals if isinstance(totals, np.ndarray) else totals.toarray()
            influences = about_their_mean(totals.T / count, clusters.sum(axis=1) / count)
            self.own = self._over_clusters(self.own, (influences**2).sum(axis=1))
        scaled = [s._replace(scaled=s.scaled / count, plain=s.plain / count) for s in slopes]
        return sums / count, scaled

    def influences(self, combinations: Sparse, unit: Unit, imagined: int = 0) -> Influences:
        parts = self._parts_of_shots(combinations, imagined)
        clusters = self._own_clusters if unit is self.unit else self._clusters(unit)
        if clusters is None:
            return Influences.gathered(self._names(None), self._centred(parts))
        values = about_their_mean(parts @ clusters.T, clusters.sum(axis=1) / self.num_units)
        return Influences(np.unique(self._names(unit)), values)

    def measure(self, combinations: Sparse) -> Scatter:
        of_shots, spans, steps = np.zeros((3, combinations.shape[0]))
        for rows in slices(len(spans), BATCH_ENTRIES // max(self.num_units, self.size)):
            dense = combinations[rows].toarray()
            of_shots[rows] = (self._centred(self._parts_of_shots(combinations[rows], 0)) ** 2).sum(
                axis=1
            )
            spans[rows] = np.ptp(dense, axis=1)
            steps[rows] = np.abs(np.diff(dense)).max(axis=1)
        found = Scatter(of_shots, self._sampling(spans, steps))
        if self._own_clusters is None:
            return found
        return self._over_clusters(found, self.seen(combinations))

    def _sampling(self, spans: Array, steps: Array) -> Sampling:
        """For functions of the number of ones with these ranges, and these largest steps."""
        count = self.num_units
        return Sampling.of(spans**2 / (4 * count), count - 1, steps / count, spans / count)

    def _over_clusters(self, of_shots: Scatter, seen: Array) -> Scatter:
        shares = self._own_clusters.sum(axis=1) / self.num_units
        freedom = 1 / (shares**2 / (1 - shares)).sum()
        return Scatter(seen, of_shots.for_clusters(freedom))

    def _centred(self, parts: Array) -> Array:
        return about_their_mean(parts, np.full(self.num_units, 1 / self.num_units))

    def _parts_of_shots(self, combinations: Sparse, imagined: int) -> Array:
        dense = combinations.toarray().T / self.num_units
        return np.vstack([part @ dense for _, part, _ in self._stand_ins(imagined)]).T

    def _stand_ins(self, imagined: int) -> Iterator[tuple[slice, Any, Corrected | None]]:
        """Yield some shots and a matrix (shots, size), which is sparse if it is not corrected."""
        start = 0
        for number, part in enumerate(self._parts):
            for run in slices(len(part.shots), BATCH_ENTRIES // 2 // len(part.qubits)):
                shots = slice(start + run.start, start + run.stop)
                outcomes = part.written_out(run, imagined)
                if self._readout is None or part.batch.calibration is None:
                    ones = outcomes[0].sum(axis=0, dtype=np.intp)
                    yield (
                        shots,
                        sparse(np.arange(len(ones)), ones, 1.0, (len(ones), self.size)),
                        None,
                    )
                else:
                    found = Corrected(part, outcomes, self._readout, self._readout.of_batch[number])
                    yield shots, found.stand_ins(), found
            start += len(part.shots)

    def _names(self, unit: Unit | None) -> Array:
        return np.concatenate([unit_names(part.batch, unit)[part.shots] for part in self._parts])

    def _clusters(self, unit: Unit) -> Any:
        """A sparse matrix (units, shots), or ``None`` if they are shots or there is only one."""
        if unit is Unit.SHOT and all(part.batch.twirl_of is None for part in self._parts):
            return None
        names, unit_of = np.unique(self._names(unit), return_inverse=True)
        belongs = sparse(unit_of, np.arange(self.num_units), 1.0, (len(names), self.num_units))
        return belongs.tocsc() if len(names) > 1 else None


class Corrected:
    """Some shots of one calibration, given as by :meth:`Along.written_out`.

    With y the corrected outcome, (1 − y) / 2 is an unbiased stand-in for a bit. So the coefficient
    of t^h in G(t) = Π ((1 + y) + (1 − y) t) / 2 is one for "h ones". G is evaluated at the roots of
    unity, where no factor is smaller than 1, and its coefficients follow by a Fourier transform.
    """

    def __init__(
        self, part: Along, outcomes: tuple[Array, Array], readout: Readout, number: int
    ) -> None:
        self._size = len(part.qubits)
        self._number = number
        self._qubits = part.qubits[: len(outcomes[0])]
        self._roots = np.exp(-2j * np.pi * np.arange((self._size + 1) // 2 + 1) / (self._size + 1))
        self._kinds = list(self._by_kind(part.row_size, *outcomes, readout))
        logarithms = (
            _real_times(counts.T, np.log(self._factor(y))) for counts, y, _ in self._kinds
        )
        self._generating = np.exp(add_all(logarithms))

    def stand_ins(self) -> Array:
        """Shape (shots, qubits + 1)."""
        return np.fft.irfft(self._generating, self._size + 1)

    def slopes(self) -> Slopes:
        """Those of the stand-ins' sums."""
        width = self._size + 1
        scaled, plain = np.zeros((2, len(self._qubits), width))
        for counts, values, sign in self._kinds:
            by_value = (
                _real_times(counts, self._generating) * (1 - self._roots) / self._factor(values)
            )
            slopes = np.fft.irfft(by_value / 2, width)
            scaled += values * slopes
            plain += sign * slopes
        owners = np.tile(np.arange(width), len(scaled))
        sums = scaled.reshape(-1, 1), plain.reshape(-1, 1)
        return Slopes(owners, self._qubits.repeat(width), np.array([self._number]), *sums)

    def _factor(self, values: Array) -> Array:
        return (1 + values + (1 - values) * self._roots) / 2

    def _by_kind(
        self, row_size: int, ones: Array, is_flipped: Array, readout: Readout
    ) -> Iterator[tuple[Array, Array, int]]:
        """For each outcome and sign: how often it came (rows, shots), its y (rows, 1), the sign."""
        for outcome, sign in itertools.product((1, -1), (1, -1)):
            counts = (row_size - ones if outcome == 1 else ones) * (is_flipped == (sign < 0))
            if counts.any():
                values = readout.corrected(outcome, sign, (self._qubits, self._number))
                yield counts.astype(float), values[:, None], sign


def _real_times(real: Array, matrix: Array) -> Array:
    """Multiply without making the real matrix complex."""
    return (real @ matrix.view(float)).view(complex)
