"""Undo readout errors in the distribution of the number of ones.

With y the corrected outcome, (1 − y) / 2 is an unbiased stand-in for a bit. So the coefficient of
t^h in G(t) = Π ((1 + y) + (1 − y) t) / 2 is one for "h ones". G is evaluated at the roots of unity,
where no factor is smaller than 1, and its coefficients follow by a Fourier transform.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ...._arrays import Array, add_all
from ...readout.model import Readout, Slopes
from .selection import Along


class Corrected:
    """Some shots of one calibration, given as by :meth:`Along.written_out`."""

    def __init__(
        self, part: Along, outcomes: tuple[Array, Array], readout: Readout, number: int
    ) -> None:
        self._size, self._number = len(part.qubits), number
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
