"""Distinct settings with their numbers of shots: all that weights depend on."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, group_by, sum_by_owner

# Looking for equal settings in a larger table costs more than the estimate, and finds few.
_MAX_MERGED_ENTRIES = 5_000_000


class Design:
    """The settings that have shots, pool by pool, and within a pool in the order given.

    A pool holds the settings whose shots are read alike, such as those of one calibration.

    Args:
        listed: ``Settings`` of any kind.
        merge: Whether equal settings of a pool become one, by default where that is quick.
        pools: That of each listed setting, numbered from 0.
        draws: For random settings, the name of each one's draw. Those of one name become one,
            and all draws count alike in ``shares``.
    """

    def __init__(
        self,
        listed: Any,
        counts: Array,
        merge: bool | None = None,
        pools: Array | None = None,
        draws: Array | None = None,
    ) -> None:
        self._listed_zones = listed.zone_of
        # The shots of a setting such as −Z count as those of +Z, with their bits flipped.
        listed, self.flips = listed.canonical()
        pools = np.zeros(len(listed), dtype=np.intp) if pools is None else pools
        first = group = np.arange(len(listed))
        if draws is not None:
            _, first, group = np.unique(draws, return_index=True, return_inverse=True)
        elif merge or (merge is None and _is_quick_to_merge(listed)):
            first, group = listed.groups()
        if pools.any():
            first, group = group_by([group, pools])
        totals = np.bincount(group, counts)
        # Keeping the given order, where possible, spares sorting the shots.
        order = np.argsort(first + len(listed) * pools[first], kind="stable")
        order = order[totals[order] > 0]
        number = np.full(len(totals), -1)
        number[order] = np.arange(len(order))
        kept = first[order]
        self.settings = (
            listed if np.array_equal(kept, np.arange(len(listed))) else listed.take(kept)
        )
        self.counts = totals[order]
        self.place = number[group]  # of each listed setting, and −1 if it has no shot
        self.pool_of = np.cumsum(np.diff(pools[kept], prepend=-1) > 0) - 1
        self.draws = None if draws is None else draws[kept]

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def pool_starts(self) -> Array:
        return np.flatnonzero(np.diff(self.pool_of, prepend=-1))

    @cached_property
    def pool_counts(self) -> Array:
        return np.add.reduceat(self.counts, self.pool_starts)

    @cached_property
    def bounds(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.counts)]).astype(np.int64)

    @cached_property
    def pool_bounds(self) -> Array:
        return self.bounds[np.append(self.pool_starts, len(self))]

    @cached_property
    def shares(self) -> Array:
        """The part of each setting in a mean over all shots, or over all draws."""
        if self.draws is None:
            return self.counts / self.counts.sum()
        names, draw_of = np.unique(self.draws, return_inverse=True)
        return self.counts / np.bincount(draw_of, self.counts)[draw_of] / len(names)

    def with_twins(self, of_settings: Array) -> Array:
        """Add to each column those of the equal settings in other pools."""
        if self._twin_of is None:
            return of_settings
        shape = (self._twin_of.max() + 1, len(of_settings))
        return sum_by_owner(shape, [(self._twin_of, of_settings.T)])[self._twin_of].T

    @cached_property
    def _twin_of(self) -> Array | None:
        has_twins = len(self.pool_starts) > 1 and _is_quick_to_merge(self.settings)
        return self.settings.groups()[1] if has_twins else None

    def take(self, rows: Array) -> Design:
        """Some of the settings, which must ascend."""
        settings = self.settings.take(rows).simplified()
        return Design(settings, self.counts[rows], merge=False, pools=self.pool_of[rows])

    def signs(self, supports: Array) -> Array:
        """The sign (terms, listed settings) by which the flips change each parity."""
        if self.flips is None:
            return np.ones((1, 1))
        flips = self.flips[self._listed_zones[supports]] & (supports >= 0)[..., None]
        return 1.0 - 2.0 * np.logical_xor.reduce(flips, axis=1)


def _is_quick_to_merge(settings: Any) -> bool:
    return len(settings) * (int(settings.zone_of.max()) + 1) <= _MAX_MERGED_ENTRIES


def places_among(listed: Any, design: Design) -> Array:
    """Find each setting of a design in another list, or give −1. Errors of axes do not count."""
    both = listed.joined([design.settings]).exact()
    theirs, ours = np.split(Design(both, np.ones(len(both)), merge=True).place, [len(listed)])
    numbers = np.full(len(both), -1)
    numbers[theirs] = np.arange(len(theirs))
    return numbers[ours]
