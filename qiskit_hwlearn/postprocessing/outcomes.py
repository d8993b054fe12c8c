"""From stored bits to outcomes: the one place that knows of flips, losses and totals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any

import numpy as np

from .._arrays import Array, add_all
from .._bits import count_ones, pack_row, unpack
from .._hashing import hashed
from ..model.design import Design
from ..model.features import NO_QUBIT, Tally
from ..model.matches import Matches
from ..model.polynomials import MAX_MOMENT_DEGREE
from ..records.batch import Batch
from .readout import Readout

# Gauss–Hermite nodes, which average polynomials exactly up to twice this degree less one.
_NODES = MAX_MOMENT_DEGREE // 2 + 1


@dataclass(frozen=True, eq=False)
class Bits:
    """Packed rows (qubits, words). Totals have one row of flips, and none of the others."""

    words: Array
    flips: Array | None  # where the detector saw the opposite bit
    missing: Array | None
    totals: Array | None  # (2, shots): the number of ones, and the detection noise on it
    _last_count: list[Array] = field(default_factory=list, init=False)

    @classmethod
    def of(
        cls, batches: Sequence[Batch], dead: list[list[int]], listed: Any, listed_of: Array
    ) -> Bits:
        """Join batches. A qubit whose readout cannot be inverted counts as lost."""
        lengths = list(map(len, batches))
        words = _joined([batch.words for batch in batches], lengths)
        flips = _joined([batch.flips for batch in batches], lengths)
        if batches[0].totals is not None:
            columns = [np.array([b.totals, np.full(len(b), b.detection_noise)]) for b in batches]
            return cls(words, flips, None, np.hstack(columns).astype(float))
        missing = _joined(list(map(_lost, batches, dead)), lengths)
        missing = None if missing is None else listed.spoilt_by(missing, listed_of)
        return cls(words, flips, missing, None)

    def flipped(self, design: Design, listed_of: Array) -> Bits:
        """Flip the bits of the settings that the design has written the other way round."""
        if design.flips is None:
            return self
        flips = np.array([pack_row(row[listed_of]) for row in design.flips])
        if self.totals is None:
            flips = flips[design.settings.zone_of]
            flipped = replace(self, words=self.words ^ flips)
        else:
            totals = self.totals.copy()
            is_flipped = design.flips[0, listed_of]
            totals[0, is_flipped] = design.settings.num_qubits - totals[0, is_flipped]
            flips = flips[:1]
            flipped = replace(self, totals=totals)
        return replace(flipped, flips=flips if self.flips is None else flips ^ self.flips)

    def take(self, order: Array) -> Bits:
        def taken(words: Array | None) -> Any:
            if words is None or not len(words):
                return words
            return np.array([pack_row(unpack(row, 0, len(order))[order]) for row in words])

        totals = None if self.totals is None else self.totals[:, order]
        return Bits(taken(self.words), taken(self.flips), taken(self.missing), totals)

    def imagined(self, names: Array, num_qubits: int, seed: int) -> Bits:
        """Random bits, which depend only on the seed, the qubit and the name of the shot."""
        words = [hashed(names, seed, number) for number in range(-(-num_qubits // 64))]
        if self.totals is not None:
            words[-1] = words[-1] << np.uint64(-num_qubits % 64)
            ones = add_all(np.bitwise_count(word).astype(float) for word in words)
            return replace(self, totals=np.array([ones, self.totals[1]]))
        places = (divmod(qubit, 64) for qubit in range(num_qubits))
        rows = (words[word] >> np.uint64(bit) & np.uint64(1) for word, bit in places)
        return replace(self, words=np.array([pack_row(row.astype(bool)) for row in rows]))

    def ones(self, qubits: Array) -> Array:
        """The last count is kept, as the moments of a spin all ask for the same."""
        last = self._last_count[:]
        if not last or not np.array_equal(last[0], qubits):
            if self.totals is None:
                ones = count_ones(self.words[qubits], 64 * self.words.shape[1])
            else:
                ones = np.clip(np.rint(self.totals[0]), 0, len(qubits)).astype(np.intp)
            last = self._last_count[:] = [qubits, ones]
        return last[1]


def _lost(batch: Batch, dead: list[int]) -> Array | None:
    if not dead:
        return batch.missing
    missing = 0 * batch.words if batch.missing is None else batch.missing.copy()
    missing[dead] = pack_row(np.ones(len(batch), dtype=bool))
    return missing


def _joined(parts: Sequence[Array | None], lengths: list[int]) -> Any:
    """Join packed rows along the shots. ``None`` stands for zeros."""
    given = [part for part in parts if part is not None]
    if not given or len(parts) == 1 or not len(given[0]):
        return np.ascontiguousarray(given[0]) if given else None
    starts = np.cumsum([0, *lengths])
    joined = np.zeros((len(given[0]), starts[-1] // 64 + 2), dtype=np.uint64)
    for part, (word, bit) in zip(parts, map(divmod, starts.tolist(), repeat(64)), strict=False):
        if part is not None:
            joined[:, word : word + part.shape[1]] |= part << np.uint64(bit)
            joined[:, word + 1 : word + 1 + part.shape[1]] |= (
                part >> np.uint64(63 - bit) >> np.uint64(1)
            )
    return np.ascontiguousarray(joined[:, : -(-starts[-1] // 64)])


class ShotRun:
    """Consecutive shots of one pool. See ``Run`` for its methods.

    Args:
        masks_of: Turns sets of settings into sets of shots.
        bounds: The first shot of every cell, of which ``cells`` are those that the run meets.
    """

    def __init__(
        self,
        bits: Bits,
        masks_of: Callable[[Array], Array],
        readout: Readout,
        pool: int,
        shots: slice,
        bounds: Array,
    ) -> None:
        self.bits = bits
        self._masks_of = masks_of
        self._readout = readout
        self.pool = pool
        self.shots = shots
        first, last = bounds.searchsorted([shots.start + 1, shots.stop])
        self.cells = slice(first - 1, last)
        self.bounds = bounds[first - 1 : last + 1].clip(shots.start, shots.stop) - shots.start
        self._words = slice(shots.start // 64, -(-shots.stop // 64))
        self.has_losses = bits.missing is not None
        is_blurred = bits.totals is not None and bits.totals[1, shots].any()
        self.is_raw = readout.calibration is None and not is_blurred
        self.importance = None
        if readout.has_importance and bits.totals is None:
            self.importance = np.exp(self._logarithms(readout.survival).sum(axis=0))
        self.crosstalk = readout.crosstalk

    def outcomes(self, qubits: Array, where: Matches | None = None) -> Array:
        """y = gains[0] · x + gains[1] · sign."""
        of_x, of_sign = self._readout.gains[:, qubits, None].astype(np.float32)
        if self.bits.flips is not None and self._readout.calibration:
            of_sign = of_sign * (1 - np.float32(2) * self._are_flipped(qubits))
        of_x[qubits == NO_QUBIT] = 0
        of_sign[qubits == NO_QUBIT] = 1
        outcomes = self._unpacked(self.bits.words[qubits, self._words]).astype(np.float32)
        outcomes *= -2 * of_x
        outcomes += of_x + of_sign
        is_read = self._are_read(qubits, where)
        if not is_read.all():
            outcomes *= is_read
        return outcomes

    def are_read(self, qubits: Array, where: Matches | None = None) -> Array:
        return self._are_read(qubits, where).astype(np.float32)

    def signs(self, qubits: Array, where: Matches | None = None) -> Array:
        if self.bits.flips is None:
            return self.are_read(qubits, where)
        return (1 - np.float32(2) * self._are_flipped(qubits)) * self._are_read(qubits, where)

    def rate_slopes(self, qubits: Array) -> tuple[Array, Array]:
        of_x, of_sign = self._readout.gains[:, qubits]
        slopes = self._readout.by_rates[0][..., qubits]
        alpha = slopes[:, 0] / of_x
        return alpha, slopes[:, 1] - alpha * of_sign

    def are_whole(self, qubits: Array) -> Array:
        marks = self._read_marks(qubits, None)
        if marks is None:
            return np.ones(self.bounds[-1])
        return self._unpacked(np.bitwise_and.reduce(marks)).astype(float)

    def ones(self, qubits: Array) -> Array:
        return self.bits.ones(qubits)[self.shots]

    def tallies(self, qubits: Array) -> Iterator[tuple[float, list[Tally]]]:
        """Gaussian noise on a total is undone by a mean over as much imaginary noise."""
        if self.bits.totals is None:
            ones = self._unpacked(self.bits.words[qubits, self._words]).astype(float)
            is_read = self.are_read(qubits)
            yield 1.0, self._tallies(qubits, (1 - ones) * is_read, ones * is_read)
            return
        totals, noise = self.bits.totals[:, None, self.shots]
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES if noise.any() else 1)
        for node, share in zip(nodes, weights / weights.sum(), strict=True):
            ones = totals + 1j * node * noise if noise.any() else totals
            yield share, self._tallies(qubits[:1], len(qubits) - ones, ones)

    def importance_slopes(self) -> Array:
        """The derivatives of ln importance by the counted qubits' rates: (2, qubits, shots)."""
        return np.array([self._logarithms(own) for own in self._readout.by_rates[1]])

    def _tallies(self, qubits: Array, zeros: Array, ones: Array) -> list[Tally]:
        by_sign: dict[int, Any] = {1: 1}
        if self.bits.flips is not None and self._readout.calibration:
            is_flipped = self._are_flipped(qubits)
            by_sign = {1: 1 - is_flipped, -1: is_flipped}
        gains = self._readout.gains[:, qubits]
        shifts = self._readout.by_rates[0][..., qubits]
        return [
            Tally((outcome, sign) @ gains, (outcome, sign) @ shifts, counts * has_sign)
            for outcome, counts in ((1, zeros), (-1, ones))
            for sign, has_sign in by_sign.items()
            if np.any(has_sign)
        ]

    def _logarithms(self, table: Array) -> Array:
        qubits = np.flatnonzero(self._readout.is_counted)
        seen = self.bits.words[qubits, self._words]
        if self.bits.flips is not None:
            seen = seen ^ self.bits.flips[qubits, self._words]
        constant, slope = table[:, qubits, None]
        return constant + slope * (1.0 - 2.0 * self._unpacked(seen))

    def _are_flipped(self, qubits: Array) -> Array:
        assert self.bits.flips is not None
        words = self.bits.flips[qubits, self._words]
        words[qubits == NO_QUBIT] = 0
        return self._columns(words)

    def _are_read(self, qubits: Array, where: Matches | None) -> Array:
        marks = self._read_marks(qubits, where)
        if marks is None:
            return np.ones((len(qubits), 1), dtype=np.uint8)
        return self._columns(marks)

    def _columns(self, words: Array) -> Array:
        """Unpack marks, into one column if they are the same for all shots."""
        first = unpack(words[:, :1], self.shots.start % 64, self.shots.start % 64 + 1)
        changes = np.where(first, ~words, words)
        changes[:, 0] >>= np.uint64(self.shots.start % 64)
        if words.shape[1] > 1:
            changes[:, -1] <<= np.uint64(-self.shots.stop % 64)
        return self._unpacked(words) if changes.any() else first

    def _read_marks(self, qubits: Array, where: Matches | None) -> Array | None:
        marks = None
        if where is not None:
            marks = self._masks_of(where.masks)[where.mask_rows, self._words]
        if self.bits.missing is not None:
            present = ~self.bits.missing[qubits, self._words]
            marks = present if marks is None else marks & present
        if marks is not None:
            marks[qubits == NO_QUBIT] = ~np.uint64(0)
        return marks

    def _unpacked(self, words: Array) -> Array:
        offset = self.shots.start % 64
        return unpack(words, offset, offset + self.bounds[-1])
