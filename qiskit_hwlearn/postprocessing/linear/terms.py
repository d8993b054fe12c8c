"""The terms of some estimates on the same shots, and their linear combinations."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, add_all, members, row_dots, sum_by_owner
from ...kernels.weights import Matched, Weights, renumbered
from ..readout import Slopes
from ..shots import SortedShots
from ..sums.cells import Cells
from ..sums.outcomes import ReadOutcomes
from ..sums.packed import entries_per_term, sums_of
from ..sums.plain import Sums
from ..uncertainty.influences import Sparse


@dataclass(frozen=True, eq=False)
class Terms:
    blocks: Sequence[Weights]
    outcomes: ReadOutcomes
    size: int  # the number of estimates
    with_slopes: bool = False  # whether values and their derivatives are wanted, beside the noise

    @property
    def shots(self) -> SortedShots:
        return self.outcomes.shots

    @cached_property
    def counts(self) -> Array:
        """The number of terms of each estimate."""
        owners = np.concatenate([np.zeros(0, dtype=np.intp), *(b.owners for b in self.blocks)])
        return np.bincount(owners, minlength=self.size)

    def of(self, blocks: Iterable[Weights]) -> Terms:
        return replace(self, blocks=list(blocks))

    def by_matching(self) -> tuple[Terms, Terms]:
        """Part the Pauli strings that are plain means from the other terms."""
        matched = self.of(block for block in self.blocks if isinstance(block, Matched))
        return matched, self.of(block for block in self.blocks if not isinstance(block, Matched))

    def select(self, owners: Array | slice) -> Terms:
        chosen = np.arange(self.size)[owners]
        if np.array_equal(chosen, np.arange(self.size)):
            return self
        number = np.full(self.size, -1)
        number[chosen] = np.arange(len(chosen))
        return replace(self, blocks=renumbered(self.blocks, number), size=len(chosen))

    def combined(self, combinations: Sparse) -> Terms:
        """A linear combination of estimates is one more estimate, with all their terms."""
        by_estimate = combinations.tocsc()
        blocks = []
        for block in self.blocks:
            starts = by_estimate.indptr[block.owners]
            uses = by_estimate.indptr[block.owners + 1] - starts
            terms = np.arange(len(uses)).repeat(uses)
            entries = np.arange(len(terms)) + (starts - uses.cumsum() + uses)[terms]
            rows = by_estimate.indices[entries].astype(np.intp)
            is_whole = block.is_one_piece and not np.ptp(block.owners)
            for own in members(rows) if is_whole else [np.argsort(rows, kind="stable")]:
                if len(own):
                    scaled = block.take(terms[own]).scaled(by_estimate.data[entries[own]])
                    blocks.append(replace(scaled, owners=rows[own]))
        return Terms(blocks, self.outcomes, combinations.shape[0])

    def imagined(self, seed: int) -> Terms:
        """The same on random outcomes, or for 0 on the real ones."""
        if not seed:
            return self
        outcomes = ReadOutcomes(self.shots.imagined(seed), self.outcomes.readout)
        return replace(self, outcomes=outcomes)

    def chunks(self, cells: int) -> Iterator[tuple[Any, Sums]]:
        """Yield blocks with their sums, small enough for arrays with this many cells."""
        for whole in self.blocks:
            width = max(cells, 1) * entries_per_term(whole.features, self.outcomes)
            yield from ((block, sums_of(block, self.outcomes)) for block in whole.chunks(width))

    def slopes(self, features: Sums, cells: Cells, weights: Array) -> list[Slopes]:
        return features.slopes(cells, weights) if self.with_slopes else []

    def total(self, owners: Array, rows: Array) -> Array:
        return sum_by_owner((self.size, *rows.shape[1:]), [(owners, rows)])


class Summed(NamedTuple):
    """What one pass over some shots gives for each estimate."""

    values: Array
    seen: Array  # Σ influence²
    slopes: list[Slopes]
    influences: Any = None  # (estimates, units), where they were written out

    @classmethod
    def written_out(cls, values: Array, slopes: list[Slopes], influences: Array) -> Summed:
        return cls(values, row_dots(influences, influences), slopes, influences)

    @classmethod
    def added_up(cls, parts: Sequence[Summed]) -> Summed:
        """Add up different terms on the same shots. Unless written out, no estimate is in two."""
        if len(parts) == 1:
            return parts[0]
        values, seen = np.sum([part[:2] for part in parts], axis=0)
        slopes = [item for part in parts for item in part.slopes]
        if parts[0].influences is None:
            return cls(values, seen, slopes)
        return cls.written_out(values, slopes, add_all(part.influences for part in parts))

    @classmethod
    def placed(cls, size: int, parts: Iterable[tuple[Array, Summed]]) -> Summed:
        """Join the results for different estimates, each given with their numbers."""
        whole = cls(np.zeros(size), np.zeros(size), [])
        for owners, part in parts:
            whole.values[owners] = part.values
            whole.seen[owners] = part.seen
            whole.slopes.extend(item._replace(owners=owners[item.owners]) for item in part.slopes)
        return whole
