"""The outcomes of sorted shots, raw or corrected for readout errors."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, compact
from ..._bits import pack_row, unpack_rows
from ...measurements.features import NO_QUBIT
from ..readout import Readout, Slopes
from ..shots import SortedShots


class ReadOutcomes:
    def __init__(self, shots: SortedShots, readout: Readout | None) -> None:
        self.shots, self.readout = shots, readout
        self.numbers = np.zeros(0, dtype=np.intp)  # the calibrations that occur
        if readout is not None:
            self._number_of = compact(readout.of_batch)[shots.batch_of]
            self.numbers = np.flatnonzero(np.bincount(self._number_of))

    def reach(self, qubits: Array) -> Array:
        """The largest size of each qubit's outcome."""
        return self.readout.reach(qubits, self.numbers) if self.readout else np.ones(qubits.shape)

    def values(self, qubits: Array, shots: slice) -> Array:
        """Write out the outcomes, shape (qubits, shots). That of NO_QUBIT is 1."""
        values = 1.0 - 2.0 * unpack_rows(self.shots.words, qubits, shots)
        if self.readout is not None:
            real, numbers = qubits != NO_QUBIT, self._number_of[shots]
            values -= self.readout.offset[qubits][:, numbers] * self._signs(qubits, shots)
            values[real] /= self.readout.contrast[qubits[real]][:, numbers]
        values[qubits == NO_QUBIT] = 1
        return values

    def slopes(self, owners: Array, qubits: Array, shots: slice, derivatives: Array) -> Slopes:
        """Sum derivatives (qubits, shots) by the corrected outcomes, for each calibration."""
        belongs = (self._number_of[shots, None] == self.numbers).astype(float)
        scaled = (derivatives * self.values(qubits, shots)) @ belongs
        plain = (derivatives * self._signs(qubits, shots)) @ belongs
        return Slopes(owners[:, None], qubits[:, None], self.numbers, scaled, plain)

    @cached_property
    def bit_rows(self) -> BitRows:
        words, flips = self.shots.words, self.shots.flips
        masks = [pack_row(self._number_of == number)[None] for number in self.numbers[1:]]
        flipped = [] if flips is None or self.readout is None else [flips]
        rows = np.vstack([words, *flipped, *masks, np.zeros_like(words[:1])])
        zero = len(rows) - 1
        of_flips = len(words) + self.shots.flip_row if flipped else np.full(len(words), zero)
        of_masks = np.array([zero, *range(zero - len(masks), zero)])
        return BitRows(
            rows, np.append(np.arange(len(words)), zero), np.append(of_flips, zero), of_masks
        )

    def _signs(self, qubits: Array, shots: slice) -> Array | float:
        # The errors belong to the physical bits, which were flipped where an axis was reversed.
        if self.shots.flips is None:
            return 1.0
        return 1.0 - 2.0 * unpack_rows(self.shots.flips, self.shots.flip_row[qubits], shots)


class BitRows(NamedTuple):
    """Packed rows from which corrected features are built. The last is all zeros."""

    words: Array
    of_qubit: Array  # with one more entry, for NO_QUBIT
    of_flip: Array
    of_calibration: Array  # marks the shots of each but the first
