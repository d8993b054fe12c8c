"""The ways in which shots are gathered into sums.

Cells are a matrix M(term, cell, shot). ``gather`` applies it to values on a range of shots, and
``spread`` applies its transpose to weights. ``count`` and ``add_up`` do the same for parities of
packed rows, without writing them out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, add_all, members, slices, sum_by_owner
from ..._bits import odd_parities
from ...kernels.weights import Matched
from ..shots import SortedShots

# With fewer terms, a matrix product beats building tables.
_MIN_TABULATED_TERMS = 64


class Cells(ABC):
    shots: slice
    sizes: Array  # the sum of a feature that is always 1
    is_countable = True  # whether ``count`` repays itself
    are_shared = True  # whether all terms have the same cells

    @abstractmethod
    def gather(self, values: Iterable[tuple[slice, Array]]) -> Array:
        """Sum values, given for one range of shots after another, to shape (terms, cells)."""

    @abstractmethod
    def spread(self, weights: Array, shots: slice) -> Array:
        """Turn weights (terms, cells) into weights (terms, shots)."""

    @abstractmethod
    def count(self, words: Array, supports: Array, terms: Array) -> Array:
        """Sum ±1 parities, each over the cells of one of the ``terms``."""

    @abstractmethod
    def add_up(self, parities: Parities, weights: Array, constants: Array) -> Array:
        """Sum weight · parity + constant, both (parities, cells), for each owner and shot."""


class Parities(NamedTuple):
    words: Array
    supports: Array  # rows of ``words``
    terms: Array
    owners: Array  # numbered from 0


class BySetting(Cells):
    """A cell for each of a range of settings."""

    def __init__(self, shots: SortedShots, settings: slice) -> None:
        self._all, self.settings = shots, settings
        self._bounds = shots.bounds[settings.start : settings.stop + 1]
        self.shots = slice(int(self._bounds[0]), int(self._bounds[-1]))
        self.sizes = shots.design.counts[settings]
        self.is_countable = settings.start == 0 < settings.stop <= shots.design.num_repeated
        self._are_single = settings.start >= shots.design.num_repeated

    def gather(self, values: Iterable[tuple[slice, Array]]) -> Array:
        if self._are_single:
            return np.hstack([part for _, part in values])
        sums = None
        for shots, part in values:
            cells = self._all.setting_of[shots] - self.settings.start
            starts = np.flatnonzero(np.diff(cells, prepend=-1))
            sums = np.zeros((len(part), len(self.sizes))) if sums is None else sums
            sums[:, cells[starts]] += np.add.reduceat(part, starts, axis=1)
        assert sums is not None
        return sums

    def spread(self, weights: Array, shots: slice) -> Array:
        return weights[:, self._all.setting_of[shots] - self.settings.start]

    def count(self, words: Array, supports: Array, terms: Array) -> Array:
        from ..._popcounts import count_odd

        return self.sizes - 2 * count_odd(words, supports, self._bounds)

    def add_up(self, parities: Parities, weights: Array, constants: Array) -> Array:
        from ..._popcounts import add_where_odd

        words, supports, _, owners = parities
        totals = add_where_odd(words, supports, -2 * weights, self._bounds, owners)
        if_even = sum_by_owner((len(totals), len(self.sizes)), [(owners, weights + constants)])
        totals += if_even.repeat(np.diff(self._bounds), axis=1)
        return totals


class ByMatch(Cells):
    """One cell for each term: the shots that measured its Pauli string."""

    are_shared = False

    def __init__(self, shots: SortedShots, block: Matched) -> None:
        self.shots, self.sizes = slice(0, len(shots)), block.shots[:, None]
        self._matches, self._masks = block.matches, shots.masks(block.matches.letters)

    def gather(self, values: Iterable[tuple[slice, Array]]) -> Array:
        return add_all(
            self.spread(part, shots).sum(axis=1, keepdims=True) for shots, part in values
        )

    def spread(self, weights: Array, shots: slice) -> Array:
        return weights * self._matches.table(self._masks, shots.start, shots.stop)

    def count(self, words: Array, supports: Array, terms: Array) -> Array:
        from ..._popcounts import count_matched

        counts = count_matched(words, supports, self._masks, self._matches.mask_rows[terms])
        return counts[:, :1] - 2 * counts[:, 1:]

    def add_up(self, parities: Parities, weights: Array, constants: Array) -> Array:
        from ..._popcounts import add_where_matched

        words, supports, terms, owners = parities
        values, mask_rows = constants + weights * [1, -1], self._matches.mask_rows[terms]
        totals = add_where_matched(words, supports, self._masks, mask_rows, values, owners)
        return totals[:, self.shots]


class InBasis(Cells):
    """The single shots, each counted into every cell by a row of numbers for its setting."""

    def __init__(self, shots: SortedShots, columns: Callable[[slice], Array]) -> None:
        repeated = shots.design.num_repeated
        self.shots = slice(int(shots.bounds[repeated]), len(shots))
        self._columns, self._shift = columns, repeated - self.shots.start

    @cached_property
    def sizes(self) -> Array:  # type: ignore[override]
        return add_all(self._rows(shots).sum(axis=0) for shots in ranges(self.shots, 4096))

    def gather(self, values: Iterable[tuple[slice, Array]]) -> Array:
        return add_all(part @ self._rows(shots) for shots, part in values)

    def spread(self, weights: Array, shots: slice) -> Array:
        return weights @ self._rows(shots).T

    def count(self, words: Array, supports: Array, terms: Array) -> Array:
        if len(supports) >= _MIN_TABULATED_TERMS and len(supports) * self.shots.stop > 2**24:
            from ..._popcounts import sum_where_odd

            return self.sizes - 2 * sum_where_odd(words, supports, self.shots, self._rows)
        chunks = ranges(self.shots, max(2**17 // len(supports), 64))
        odd = ((shots, odd_parities(words, supports, shots).astype(float)) for shots in chunks)
        return self.sizes - 2 * self.gather(odd)

    def add_up(self, parities: Parities, weights: Array, constants: Array) -> Array:
        totals = np.empty((parities.owners.max() + 1, self.shots.stop))
        for owner, own in enumerate(members(parities.owners)):
            if_even = (weights + constants)[own].sum(axis=0)
            chunks = [(parities.supports[own[t]], weights[own[t]].T) for t in slices(len(own), 32)]
            for shots in ranges(self.shots, 4096):
                odd = add_all(
                    w @ odd_parities(parities.words, s, shots).astype(float) for s, w in chunks
                )
                totals[owner, shots] = ((if_even - 2 * odd.T) * self._rows(shots)).sum(axis=1)
        return totals[:, self.shots]

    def _rows(self, shots: slice) -> Array:
        return self._columns(slice(shots.start + self._shift, shots.stop + self._shift))


def ranges(shots: slice, size: int) -> Iterator[slice]:
    return (slice(at, min(at + size, shots.stop)) for at in range(shots.start, shots.stop, size))


def setting_cells(shots: SortedShots) -> list[BySetting]:
    """The repeated settings and the single ones, as far as there are any."""
    cuts = sorted({0, shots.design.num_repeated, len(shots.design)})
    return [BySetting(shots, slice(*ends)) for ends in pairwise(cuts)]
