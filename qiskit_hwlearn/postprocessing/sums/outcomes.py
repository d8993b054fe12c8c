"""The outcomes of sorted shots, raw or corrected for readout errors."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, compact, sparse
from ..._bits import pack_row, unpack_rows
from ...model.features import NO_QUBIT
from ..readout import Readout, Slopes
from ..shots import SortedShots


class ReadOutcomes:
    def __init__(self, shots: SortedShots, readout: Readout | None) -> None:
        self.shots = shots
        self.readout = readout
        self.numbers = np.zeros(0, dtype=np.intp)  # the calibrations that occur
        self.cache: dict[Any, Any] = {}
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
            place = (qubits[:, None], self.number_of(shots))
            values = self.readout.corrected(values, self.signs(qubits, shots), place)
        values[qubits == NO_QUBIT] = 1
        return values

    def number_of(self, shots: slice) -> Array:
        """The calibration of each shot, or of all if they have the same."""
        return self.numbers if len(self.numbers) == 1 else self._number_of[shots]

    def numbers_in(self, shots: slice) -> Array:
        """The calibrations that occur among some shots."""
        return np.unique(self.number_of(shots)).astype(np.intp)

    def by_calibration(self, rows: Array, shots: slice) -> Array:
        """Sum over the shots of each of :meth:`numbers_in`."""
        numbers, columns = np.unique(self.number_of(shots), return_inverse=True)
        if len(numbers) == 1:
            return rows.sum(axis=1, keepdims=True)
        return rows @ sparse(np.arange(len(columns)), columns, 1.0, (len(columns), len(numbers)))

    def slopes(self, owners: Array, qubits: Array, shots: slice, derivatives: Array) -> Slopes:
        """Sum derivatives (qubits, shots) by the corrected outcomes, for each calibration."""
        scaled = self.by_calibration(derivatives * self.values(qubits, shots), shots)
        plain = self.by_calibration(derivatives * self.signs(qubits, shots), shots)
        return Slopes(owners, qubits, self.numbers_in(shots), scaled, plain)

    def signs(self, qubits: Array, shots: slice) -> Array:
        """−1 where the detector saw the opposite bit, to which its errors then belong."""
        if self.shots.flips is None:
            return np.ones((1, 1))
        return 1.0 - 2.0 * unpack_rows(self.shots.flips, self.shots.flip_row[qubits], shots)

    @cached_property
    def shots_of_calibration(self) -> dict[int, Array]:
        """Packed marks for each number. Raw shots all have the number 0."""
        if self.readout is None:
            return {0: pack_row(np.ones(len(self.shots), dtype=bool))}
        return {number: pack_row(self._number_of == number) for number in self.numbers.tolist()}

    @cached_property
    def bit_rows(self) -> BitRows:
        words = self.shots.words
        flips = self.shots.flips
        missing = self.shots.missing
        masks = [self.shots_of_calibration[number][None] for number in self.numbers[1:]]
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


class BitRows(NamedTuple):
    """Packed rows from which corrected features are built."""

    words: Array
    zero: int  # the row that is all zeros
    of_qubit: Array  # with one more entry, for NO_QUBIT
    of_flip: Array
    of_calibration: Array  # marks the shots of each but the first
    of_read: Array  # marks the shots that read each qubit, if any did not. All read NO_QUBIT.
