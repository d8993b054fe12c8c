"""Undo readout errors in the distribution of the number of ones.

With y the corrected outcome, (1 − y) / 2 is an unbiased stand-in for a bit. So the coefficient of
t^h in G(t) = Π ((1 + y) + (1 − y) t) / 2 is one for "h ones". G is evaluated at the roots of unity,
where no factor is smaller than 1, and its coefficients follow by a Fourier transform.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ...._arrays import Array
from ...readout import Readout, Slopes
from .selection import Along


def corrected(part: Along, run: slice, readout: Readout, number: int) -> tuple[Array, list[Slopes]]:
    """Return each shot's stand-ins (shots, qubits + 1), and the slopes of their sums."""
    size = len(part.qubits)
    roots = np.exp(-2j * np.pi * np.arange((size + 1) // 2 + 1) / (size + 1))
    kinds = list(_kinds(part, run, readout, number))
    factors = [(1 + values + (1 - values) * roots) / 2 for _, values, _ in kinds]
    logarithms = sum(
        _real_times(counts.T, np.log(factor))
        for (counts, _, _), factor in zip(kinds, factors, strict=True)
    )
    generating = np.exp(logarithms)

    scaled, plain = np.zeros((2, len(kinds[0][0]), size + 1))
    for (counts, values, sign), factor in zip(kinds, factors, strict=True):
        by_value = _real_times(counts, generating) * (1 - roots) / (2 * factor)
        slopes = np.fft.irfft(by_value, size + 1)
        scaled += values * slopes
        plain += sign * slopes
    qubits = part.qubits[: len(scaled)].repeat(size + 1)[:, None]
    owners = np.tile(np.arange(size + 1), len(scaled))[:, None]
    found = Slopes(owners, qubits, np.array([number]), scaled.reshape(-1, 1), plain.reshape(-1, 1))
    return np.fft.irfft(generating, size + 1), [found]


def _kinds(
    part: Along, run: slice, readout: Readout, number: int
) -> Iterator[tuple[Array, Array, int]]:
    """For each bit and direction: how often it came (rows, shots), its y (rows, 1), its sign."""
    ones, is_reversed = part.written_out(run)
    qubits = part.qubits[: len(ones)]
    contrast, offset = readout.contrast[qubits, number], readout.offset[qubits, number]
    for outcome, sign in itertools.product((1, -1), (1, -1)):
        counts = (part.row_size - ones if outcome == 1 else ones) * (is_reversed == (sign < 0))
        if counts.any():
            yield counts.astype(float), (sign * (outcome - offset) / contrast)[:, None], sign


def _real_times(real: Array, matrix: Array) -> Array:
    """Multiply without making the real matrix complex."""
    return (real @ matrix.view(float)).view(complex)
