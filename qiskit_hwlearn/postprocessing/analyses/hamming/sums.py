"""Sums of the kernel W(s, s′) = Π (1 + 3 y y′) / 2 over the partners s′ of each shot s.

For raw outcomes y = ±1 this is 2ᵏ (−2)^−D, with D the Hamming distance. Few shots are summed pair
by pair. Many are summed as W = 2⁻ᵏ Σ_A 3^|A| y_A y′_A, by a Walsh transform of their histogram.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._arrays import Array, group_by

# The time for an entry of a histogram, in units of that for a pair of shots.
HISTOGRAM_COST = 6


class Readings(NamedTuple):
    """Shots of a subsystem, sorted by group. Partners are those in the same group."""

    groups: Array  # (shots,)
    kinds: Array  # (shots,): equal for shots that are corrected alike
    bits: Array  # (shots, qubits)
    values: Array  # (shots, qubits): the corrected outcomes y
    gaps: Array  # (shots, qubits): y for the bit 0, less y for the bit 1

    def take(self, shots: Array) -> Readings:
        return Readings(*(column[shots] for column in self))


class Sums(NamedTuple):
    values: Array  # (shots,)
    slopes: Array  # (shots, qubits): the derivatives by y, if they were asked for

    def less(self, other: Sums) -> Sums:
        return Sums(self.values - other.values, self.slopes - other.slopes)


def with_partners(ours: Readings, theirs: Readings, num_groups: int, with_slopes: bool) -> Sums:
    """Take the quicker way."""
    sizes = np.bincount(theirs.groups, minlength=num_groups)
    if sizes[ours.groups].sum() > HISTOGRAM_COST * num_groups * 2 ** ours.bits.shape[1]:
        return with_parities(ours, parity_sums(theirs, num_groups), with_slopes)
    return pair_by_pair(ours, theirs, with_slopes)


def pair_by_pair(ours: Readings, theirs: Readings, with_slopes: bool) -> Sums:
    from .loops import sum_over_partners

    starts = np.searchsorted(theirs.groups, ours.groups)
    stops = np.searchsorted(theirs.groups, ours.groups, side="right")
    rows = map(np.ascontiguousarray, (ours.values, theirs.values))
    return Sums(*sum_over_partners(*rows, starts, stops, with_slopes))


def with_itself(ours: Readings) -> Sums:
    factors = 0.5 + 1.5 * ours.values**2
    products = factors.prod(axis=1)
    return Sums(products, products[:, None] * 1.5 * ours.values / factors)


def parity_sums(readings: Readings, num_groups: int) -> Array:
    """Σ_s y_A(s) for each group and each set A of the qubits, shape (groups, 2ᵏ)."""
    first, cell_of, levels = _cells(readings)
    width = 2 ** readings.bits.shape[1]
    histograms = np.bincount(cell_of * width + _codes(readings), minlength=len(first) * width)
    matrices = np.stack([np.ones_like(levels), levels], axis=2)
    by_cell = transformed(histograms.reshape(-1, width).astype(float), matrices)
    groups, starts = np.unique(readings.groups[first], return_index=True)
    sums = np.zeros((num_groups, width))
    sums[groups] = by_cell if len(groups) == len(first) else np.add.reduceat(by_cell, starts)
    return sums


def with_parities(ours: Readings, parities: Array, with_slopes: bool) -> Sums:
    """Take partners that are given by their :func:`parity_sums`."""
    first, cell_of, levels = _cells(ours)
    matrices = np.stack([np.full_like(levels, 0.5), 1.5 * levels], axis=3)
    by_outcome = transformed(parities[ours.groups[first]], matrices)
    codes = _codes(ours)
    values = by_outcome[cell_of, codes]
    if not with_slopes:
        return Sums(values, np.zeros(ours.bits.shape))
    # The sum is linear in each y, so the outcome with that bit flipped gives the slope.
    flipped = by_outcome[cell_of[:, None], codes[:, None] ^ _place_values(ours)]
    return Sums(values, (values[:, None] - flipped) * (1.0 - 2.0 * ours.bits) / ours.gaps)


def transformed(rows: Array, matrices: Array) -> Array:
    """Apply a 2 × 2 matrix for each row and qubit to the leading bits of the columns.

    Qubit 0 is the leading bit. The bits that were acted on end up last, in their old order.
    """
    for qubit in range(matrices.shape[1]):
        halves = rows.reshape(len(rows), 2, -1).swapaxes(1, 2)
        rows = halves @ matrices[:, qubit].swapaxes(1, 2)
    return rows.reshape(len(rows), -1)


def _cells(readings: Readings) -> tuple[Array, Array, Array]:
    """Group the shots that are corrected alike, and give y for both bits: (cells, qubits, 2)."""
    first, cell_of = group_by([readings.groups, readings.kinds])
    gaps = readings.gaps[first]
    of_zero = readings.values[first] + readings.bits[first] * gaps
    return first, cell_of, np.stack([of_zero, of_zero - gaps], axis=-1)


def _place_values(readings: Readings) -> Array:
    return 1 << np.arange(readings.bits.shape[1])[::-1]


def _codes(readings: Readings) -> Array:
    return readings.bits @ _place_values(readings)
