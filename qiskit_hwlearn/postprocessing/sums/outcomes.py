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

_FIRST = np.zeros(1, dtype=np.intp)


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
        values = 1.0 - 2.0 * self.shots.bits(qubits, shots)
        if self.readout is not None:
            real, numbers = qubits != NO_QUBIT, self._number_of[shots]
            values -= self.readout.offset[qubits][:, numbers] * self._signs(qubits, shots)
            values[real] /= self.readout.contrast[qubits[real]][:, numbers]
        values[qubits == NO_QUBIT] = 1
        return values

    def slopes(self, owners: Array, qubits: Array, shots: slice, derivatives: Array) -> Slopes:
        """Sum derivatives (qubits, shots) by the corrected outcomes, for each calibration."""
        belongs = self.belongs(shots)
        scaled = (derivatives * self.values(qubits, shots)) @ belongs
        plain = (derivatives * self._signs(qubits, shots)) @ belongs
        return Slopes(owners[:, None], qubits[:, None], self.numbers, scaled, plain)

    def belongs(self, shots: slice) -> Array:
        """Mark the calibration of each shot, shape (shots, calibrations)."""
        return (self._number_of[shots, None] == self.numbers).astype(float)

    def common_rates(self, shots: slice) -> tuple[Array | float, Array | float]:
        """The contrast and the signed offset of each shot, where all qubits have the same."""
        if self.readout is None:
            return 1.0, 0.0
        numbers, signs = self._number_of[shots], np.ravel(self._signs(_FIRST, shots))
        return self.readout.contrast[0, numbers], self.readout.offset[0, numbers] * signs

    def common_slopes(self, owners: Array, shots: slice, scaled: Array, plain: Array) -> Slopes:
        """Charge derivatives summed over all qubits to the first, as all have its rates."""
        belongs, signs = self.belongs(shots), np.ravel(self._signs(_FIRST, shots))
        sums = (scaled @ belongs)[None], ((plain * signs) @ belongs)[None]
        return Slopes(owners[:, None], _FIRST[:, None], self.numbers, *sums)

    @cached_property
    def bit_rows(self) -> BitRows:
        words, flips, missing = self.shots.words, self.shots.flips, self.shots.missing
        masks = [pack_row(self._number_of == number)[None] for number in self.numbers[1:]]
        flipped = [] if flips is None or self.readout is None else [flips]
        nothing = np.zeros_like(words[:1])
        read = [] if missing is None else [~missing, ~nothing]
        rows = np.vstack([words, *flipped, *masks, nothing, *read])
        zero = len(rows) - 1 - sum(map(len, read))
        of_flips = len(words) + self.shots.flip_row if flipped else np.full(len(words), zero)
        return BitRows(
            rows,
            zero,
            np.append(np.arange(len(words)), zero),
            np.append(of_flips, zero),
            np.array([zero, *range(zero - len(masks), zero)]),
            np.arange(zero + 1, len(rows)),
        )

    def _signs(self, qubits: Array, shots: slice) -> Array | float:
        # The errors belong to the physical bits, which were flipped where an axis was reversed.
        if self.shots.flips is None:
            return 1.0
        return 1.0 - 2.0 * unpack_rows(self.shots.flips, self.shots.flip_row[qubits], shots)


class BitRows(NamedTuple):
    """Packed rows from which corrected features are built."""

    words: Array
    zero: int  # the row that is all zeros
    of_qubit: Array  # with one more entry, for NO_QUBIT
    of_flip: Array
    of_calibration: Array  # marks the shots of each but the first
    of_read: Array  # marks the shots that read each qubit, if any did not. All read NO_QUBIT.
