"""Pulses that are too strong or too weak, and the pairs in which that cancels.

The pulse of area θ that measures along n is 1 + ε too strong, and so tilts n by εθ away from Z. The
same axis can be had as −n, by a pulse of area π − θ, and that tilts it by ε(π − θ) towards Z.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, group_rows, members

_DIGITS = 10  # to which areas count as equal


class PulseErrors(NamedTuple):
    """What is known of the pulse behind each row of a table of axes."""

    amplitude: Array  # bounds |ε|
    areas: Array  # θ, or θ − π if the row is played as −n
    is_paired: Array

    @property
    def tilts(self) -> Array:
        return self.amplitude * self.areas

    def take(self, rows: Array) -> PulseErrors:
        return PulseErrors(*(column[rows] for column in self))

    def reversed(self, rows: Array) -> PulseErrors:
        """The same pulses, for a table that writes these rows as −n."""
        return self._replace(areas=np.where(rows, -self.areas, self.areas))

    def keys(self) -> Array:
        """Columns that keep the halves of a pair apart."""
        columns = [np.ones(len(self.areas)), self.amplitude, np.round(self.areas, _DIGITS)]
        return np.where(self.is_paired, columns, 0).T + 0.0

    def worst_of(self, group: Array) -> PulseErrors:
        """Let the most tilted row of each group stand for all."""
        order = np.lexsort([-np.abs(self.tilts), group])
        return self.take(order[np.unique(group[order], return_index=True)[1]])


def ways_to_play(areas: Array) -> tuple[Array, Array]:
    """Say which zones each way reverses, and its share, so that each has θ/π of its shots reversed.

    All zones turn over in the order of their areas, which takes the fewest ways.
    """
    parts = np.round(areas / np.pi, _DIGITS)
    edges = np.unique([0, 1, *parts])[::-1]
    return parts >= edges[:-1, None], -np.diff(edges)


def cancelling_shares(areas: Array, counts: Array, pair_of: Array) -> Array:
    """Share out each pair's weight, with Σ p = 1 and Σ p · area = 0 in each zone.

    Of such shares, these have the least variance Σ p² / n. They are NaN where there are none, as
    when a half has no shots.

    Args:
        areas: Shape (zones, settings).
    """
    shares = np.full(len(counts), np.nan)
    for rows in members(pair_of):
        own = areas[:, rows]
        conditions = np.vstack([np.ones(len(rows)), own[group_rows(own)[0]]])
        wanted = np.arange(len(conditions)) == 0
        roots = np.sqrt(counts[rows])
        found = roots * np.linalg.lstsq(conditions * roots, 1.0 * wanted, rcond=1e-10)[0]
        if np.allclose(conditions @ found, wanted, rtol=0, atol=10.0 ** (2 - _DIGITS)):
            shares[rows] = found
    return shares
