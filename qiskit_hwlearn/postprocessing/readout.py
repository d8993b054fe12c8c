"""Undo readout errors shot by shot, and carry the calibration's own noise into error bars.

A qubit reads ±1 with mean a·z + b, where a = 1 - P(1|0) - P(0|1) and b = P(0|1) - P(1|0). So
(outcome - b) / a is an unbiased stand-in for z, and products over qubits stay unbiased.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array, slices
from ..controls.settings import AxisSettings
from ..records.bits import unpack
from .shots import SortedShots


class Readout:
    """The calibration that applies to each of some sorted shots."""

    def __init__(self, shots: SortedShots) -> None:
        self._shots = shots
        found = (batch.calibration for batch in shots.batches)
        self.calibrations = list(dict.fromkeys(item for item in found if item is not None))
        # Shots with no calibration point past the list, at a perfect readout.
        numbers = [[*self.calibrations, None].index(batch.calibration) for batch in shots.batches]
        number_of = np.repeat(numbers, [len(batch) for batch in shots.batches])
        self._number_of = number_of if shots.order is None else number_of[shots.order]
        errors = [calibration.errors for calibration in self.calibrations]
        to_one, to_zero = np.transpose([*errors, np.zeros_like(errors[0])])
        self._contrast, self._offset = 1 - to_one - to_zero, to_zero - to_one

    @property
    def num_shots(self) -> int:
        return sum(sum(calibration.shots) for calibration in self.calibrations)

    def reach(self, qubits: Array) -> Array:
        """The largest size of each qubit's corrected outcome."""
        for calibration in self.calibrations:
            calibration.check_invertible(np.unique(qubits))
        return ((1 + np.abs(self._offset[qubits])) / np.abs(self._contrast[qubits])).max(axis=-1)

    def corrected(self, qubits: Array, shots: slice) -> Array:
        """The corrected outcomes, shape (qubits, shots)."""
        outcomes = 1.0 - 2.0 * unpack(self._shots.words[qubits, _words(shots)], *_within(shots))
        numbers = self._number_of[shots]
        offsets = self._offset[qubits][:, numbers] * self._signs(qubits, shots)
        return (outcomes - offsets) / self._contrast[qubits][:, numbers]

    def by_error_rates(self, slopes: Array, qubits: Array, outcomes: Array, shots: slice) -> Array:
        """Turn derivatives by corrected outcomes, (rows, shots), into those by the error rates.

        Row r belongs to ``qubits[r]``. The result has shape (rows, calibrations, 2).
        """
        belongs = (self._number_of[shots, None] == np.arange(len(self.calibrations))).astype(float)
        common, opposite = (
            (slopes * outcomes) @ belongs,
            (slopes * self._signs(qubits, shots)) @ belongs,
        )
        both = np.stack([common + opposite, common - opposite], axis=-1)
        return both / self._contrast[qubits, :-1, None]

    def scatter(self, gradients: Array) -> Array:
        """Turn gradients (observables, qubits, calibrations, 2) into calibration shots' shares."""
        used = np.flatnonzero(gradients.any(axis=(0, 2, 3)))
        shares = []
        for number, calibration in enumerate(self.calibrations):
            for prepared, sign in enumerate((1, -1)):
                count, words = calibration.shots[prepared], calibration.words[prepared][used]
                slopes = sign * gradients[:, used, number, prepared]
                chunks = slices(count, 2**21 // max(len(used), 1))
                values = np.hstack([slopes @ unpack(words, c.start, c.stop) for c in chunks])
                values -= values.mean(axis=1, keepdims=True)
                shares.append(values / np.sqrt(count * max(count - 1, 1)))
        return np.hstack(shares)

    def _signs(self, qubits: Array, shots: slice) -> Array | float:
        # The errors belong to the physical bits, which were flipped where an axis was reversed.
        reversals, settings = self._shots.reversals, self._shots.design.settings
        if reversals is None or not isinstance(settings, AxisSettings):
            return 1.0
        words = reversals[settings.zone_of[qubits], _words(shots)]
        return 1.0 - 2.0 * unpack(words, *_within(shots))


def _words(shots: slice) -> slice:
    return slice(shots.start // 64, -(-shots.stop // 64))


def _within(shots: slice) -> tuple[int, int]:
    return shots.start % 64, shots.start % 64 + shots.stop - shots.start
