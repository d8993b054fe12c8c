"""The ways in which shots are gathered into sums.

Cells are a matrix M(term, cell, shot). ``gather`` applies it to values on a range of shots, and
``spread`` applies its transpose to weights. ``count_odd`` and ``add_up`` do the same for parities
of packed rows, without writing them out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, add_all, members, slices, sum_by_owner
from ..._bits import odd_parities, unpack_rows
from ...kernels.weights import Matched
from ..shots import SortedShots

# With fewer terms, a matrix product beats building tables.
_MIN_TABULATED_TERMS = 64


class Cells(ABC):
    shots: slice
    sizes: Array  # the sum of a feature that is always 1
    is_countable = True  # whether ``count_odd`` repays itself
    are_shared = True  # whether all terms have the same cells

    @abstractmethod
    def gather(self, values: Iterable[tuple[slice, Array]]) -> Array:
        """Sum values, given for one range of shots after another, along their last axis."""

    @abstractmethod
    def spread(self, weights: Array, shots: slice) -> Array:
        """Turn weights (terms, cells) into weights (terms, shots)."""

    @abstractmethod
    def count_odd(self, parities: Parities) -> Array:
        """Sum 1 over the eligible shots of odd parity, shape (parities, cells)."""

    @abstractmethod
    def add_up(self, parities: Parities, weights: Array, constants: Array) -> Array:
        """Sum weight · parity + constant, both (parities, cells), for each owner and shot."""


class Parities(NamedTuple):
    words: Array  # The last row is all ones, if any outcome is missing.
    supports: Array  # rows of ``words``
    read: Array  # more rows, in all of which a shot must be set to be eligible
    terms: Array
    owners: Array  # numbered from 0

    def always_odd(self) -> Parities:
        """The same, with a parity that marks every eligible shot."""
        return self._replace(supports=np.full((len(self.terms), 1), len(self.words) - 1))


class ByRun(Cells):
    """A cell for each run of consecutive shots, given where they start."""

    def __init__(self, shots: SortedShots, starts: Array, stop: int | None = None) -> None:
        self._all = shots
        self.starts = starts
        self._bounds = np.append(starts, len(shots) if stop is None else stop).astype(np.int64)
        self.shots = slice(int(self._bounds[0]), int(self._bounds[-1]))
        self.sizes = np.diff(self._bounds).astype(float)

    @cached_property
    def settings_of(self) -> Array:
        return np.searchsorted(self._all.bounds, self.starts, side="right") - 1

    def gather(self, values: Iterable[tuple[slice, Array]]) -> Array:
        if len(self.sizes) == self.shots.stop - self.shots.start:
            return np.concatenate([part for _, part in values], axis=-1)
        sums = None
        for shots, part in values:
            cells = self._cells_of(shots)
            starts = np.flatnonzero(np.diff(cells, prepend=-1))
            sums = np.zeros((*part.shape[:-1], len(self.sizes))) if sums is None else sums
            sums[..., cells[starts]] += np.add.reduceat(part, starts, axis=-1)
        assert sums is not None
        return sums

    def spread(self, weights: Array, shots: slice) -> Array:
        return weights[:, self._cells_of(shots)]

    def count_odd(self, parities: Parities) -> Array:
        from ..._popcounts import count_odd

        return count_odd(parities.words, parities.supports, parities.read, self._bounds)

    def add_up(self, parities: Parities, weights: Array, constants: Array) -> Array:
        totals = self._add_where_odd(parities, -2 * weights)
        if parities.read.size:
            return totals + self._add_where_odd(parities.always_odd(), weights + constants)
        shape = (len(totals), len(self.sizes))
        if_even = sum_by_owner(shape, [(parities.owners, weights + constants)])
        totals += if_even.repeat(np.diff(self._bounds), axis=1)
        return totals

    def _add_where_odd(self, parities: Parities, values: Array) -> Array:
        from ..._popcounts import add_where_odd

        words, supports, read, _, owners = parities
        return add_where_odd(words, supports, read, values, self._bounds, owners)

    def _cells_of(self, shots: slice) -> Array:
        return np.searchsorted(self._bounds, np.arange(shots.start, shots.stop), side="right") - 1


class BySetting(ByRun):
    """A cell for each of a range of settings."""

    def __init__(self, shots: SortedShots, settings: slice) -> None:
        super().__init__(shots, shots.bounds[settings], shots.bounds[settings.stop])
        self.settings = settings
        self.is_countable = settings.start == 0 < settings.stop <= shots.design.num_repeated

    def _cells_of(self, shots: slice) -> Array:
        return self._all.setting_of[shots] - self.settings.start


class ByMatch(Cells):
    """One cell for each term: the shots that measured its Pauli string."""

    are_shared = False

    def __init__(self, shots: SortedShots, block: Matched) -> None:
        self.shots = slice(0, len(shots))
        self.sizes = block.shots[:, None]
        self._matches = block.matches
        self._masks = shots.masks(block.matches.letters)

    def gather(self, values: Iterable[tuple[slice, Array]]) -> Array:
        return add_all(
            self.spread(part, shots).sum(axis=-1, keepdims=True) for shots, part in values
        )

    def spread(self, weights: Array, shots: slice) -> Array:
        return weights * self._matches.table(self._masks, shots.start, shots.stop)

    def count_odd(self, parities: Parities) -> Array:
        from ..._popcounts import count_matched

        words, supports, read, terms, _ = parities
        mask_rows = self._matches.mask_rows[terms]
        return count_matched(words, supports, read, self._masks, mask_rows)[:, 1:]

    def add_up(self, parities: Parities, weights: Array, constants: Array) -> Array:
        from ..._popcounts import add_where_matched

        words, supports, read, terms, owners = parities
        values = constants + weights * [1, -1]
        mask_rows = self._matches.mask_rows[terms]
        totals = add_where_matched(words, supports, read, self._masks, mask_rows, values, owners)
        return totals[:, self.shots]


class InBasis(Cells):
    """The single shots, each counted into every cell by a row of numbers for its setting."""

    def __init__(self, shots: SortedShots, columns: Callable[[slice], Array]) -> None:
        repeated = shots.design.num_repeated
        self.shots = slice(int(shots.bounds[repeated]), len(shots))
        self._columns = columns
        self._shift = repeated - self.shots.start

    @cached_property
    def sizes(self) -> Array:  # type: ignore[override]
        return add_all(self._rows(shots).sum(axis=0) for shots in ranges(self.shots, 4096))

    def gather(self, values: Iterable[tuple[slice, Array]]) -> Array:
        return add_all(part @ self._rows(shots) for shots, part in values)

    def spread(self, weights: Array, shots: slice) -> Array:
        return weights @ self._rows(shots).T

    def count_odd(self, parities: Parities) -> Array:
        words, supports, read, *_ = parities
        if len(supports) >= _MIN_TABULATED_TERMS and len(supports) * self.shots.stop > 2**24:
            from ..._popcounts import sum_where_odd

            return sum_where_odd(words, supports, read, self.shots, self._rows)
        chunks = ranges(self.shots, max(2**17 // len(supports), 64))
        return self.gather((shots, _odd(parities, slice(None), shots)) for shots in chunks)

    def add_up(self, parities: Parities, weights: Array, constants: Array) -> Array:
        totals = np.empty((parities.owners.max() + 1, self.shots.stop))
        for owner, own in enumerate(members(parities.owners)):
            chunks = [own[rows] for rows in slices(len(own), 32)]
            if_even = (weights + constants)[own].sum(axis=0)
            for shots in ranges(self.shots, 4096):
                odd = add_all(_odd(parities, rows, shots).T @ weights[rows] for rows in chunks)
                if parities.read.size:
                    read = _odd(parities.always_odd(), own, shots)
                    if_even = read.T @ (weights + constants)[own]
                totals[owner, shots] = ((if_even - 2 * odd) * self._rows(shots)).sum(axis=1)
        return totals[:, self.shots]

    def _rows(self, shots: slice) -> Array:
        return self._columns(slice(shots.start + self._shift, shots.stop + self._shift))


def _odd(parities: Parities, rows: Array | slice, shots: slice) -> Array:
    odd = odd_parities(parities.words, parities.supports[rows], shots)
    for read in parities.read[rows].T:
        odd = odd & unpack_rows(parities.words, read, shots)
    return odd.astype(float)


def ranges(shots: slice, size: int) -> Iterator[slice]:
    return (slice(at, min(at + size, shots.stop)) for at in range(shots.start, shots.stop, size))


def setting_cells(shots: SortedShots) -> list[BySetting]:
    """The repeated settings and the single ones, as far as there are any."""
    cuts = sorted({0, shots.design.num_repeated, len(shots.design)})
    return [BySetting(shots, slice(*ends)) for ends in pairwise(cuts)]
