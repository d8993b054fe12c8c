"""One flat array for a symmetric matrix in each setting, whatever their sizes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, members, slices

_CHUNK_PAIRS = 2**20


class BlockLayout:
    """Block v has ``sizes[v]`` rows. The flat array lists each block in turn, row by row."""

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes
        self.first_entry = np.concatenate([[0], np.cumsum(sizes)])
        self.first_pair = np.concatenate([[0], np.cumsum(sizes**2)])
        self.num_pairs = int(self.first_pair[-1])

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The row and the column of each number."""
        lengths = self.sizes.repeat(self.sizes)
        rows = np.arange(len(lengths)).repeat(lengths)
        shifts = self.first_entry[:-1].repeat(self.sizes) - (lengths.cumsum() - lengths)
        return rows, np.arange(self.num_pairs) + shifts[rows]

    @cached_property
    def diagonal(self) -> Array:
        return np.flatnonzero(np.equal(*self.pairs))

    def entries_of(self, blocks: Array) -> Array:
        """The rows (blocks, size) of some blocks of one size."""
        return self.first_entry[blocks, None] + np.arange(self.sizes[blocks[0]])

    def pairs_of(self, blocks: Array) -> Array:
        """Their places (blocks, size, size) in the flat array."""
        size = self.sizes[blocks[0]]
        return self.first_pair[blocks, None, None] + np.arange(size**2).reshape(size, size)

    def place_of(self, blocks: Array, rows: Array, columns: Array) -> Array:
        """The places in the flat array of some pairs of rows, each within one block."""
        first = self.first_entry[blocks]
        return self.first_pair[blocks] + (rows - first) * self.sizes[blocks] + columns - first

    def by_size(self, blocks: Array | None = None) -> Iterator[Array]:
        """Group blocks of equal size, leaving out the empty ones."""
        blocks = np.flatnonzero(self.sizes) if blocks is None else blocks[self.sizes[blocks] > 0]
        for same in (blocks[rows] for rows in members(self.sizes[blocks])):
            size = self.sizes[same[0]]
            yield from (same[rows] for rows in slices(len(same), _CHUNK_PAIRS // size**2))

    def each(self, function: Callable[[Array], Array], values: Array) -> Array:
        """Apply a function of stacked matrices to every block."""
        result = np.empty_like(values)
        for places in map(self.pairs_of, self.by_size()):
            result[places] = function(values[places])
        return result

    def matrix(self, values: Array) -> Any:
        from scipy.sparse import csr_array

        starts = np.concatenate([[0], np.cumsum(self.sizes.repeat(self.sizes))])
        return csr_array((values, self.pairs[1], starts), shape=(len(starts) - 1,) * 2)

    def forms(self, values: Array, vector: Array) -> Array:
        """Return wᵀ C w for each block."""
        rows, columns = self.pairs
        block_of = np.arange(len(self.sizes)).repeat(self.sizes**2)
        return np.bincount(block_of, vector[rows] * values * vector[columns], len(self.sizes))
