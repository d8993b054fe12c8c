"""What goes into an error bar, and what comes out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, sum_by_owner
from ...kernels.weights import Weights
from ..readout import Slopes
from ..sums.outcomes import ReadOutcomes
from ..sums.packed import parities_per_term, sums_of
from ..sums.plain import Sums
from .few_shots import Sampling


class Route(Enum):
    """The cheapest way to an observable's variance. All give the same."""

    BY_SHOT = auto()  # form the residual of every shot, as several terms need
    BY_CELL = auto()  # from the sums of each cell
    IN_BASIS = auto()  # the same, with single shots summed in the basis of the regression


class Workload(NamedTuple):
    """Blocks on the same shots, for ``size`` observables."""

    blocks: Sequence[Weights]
    outcomes: ReadOutcomes
    size: int
    route: Route
    leave_out: bool = False  # for single shots, take an unbiased but noisier variance

    def chunks(self, cells: int) -> Iterator[tuple[Any, Sums]]:
        """Yield blocks with their sums, small enough for arrays with this many cells."""
        for whole in self.blocks:
            width = max(cells, 1) * min(parities_per_term(whole.features, self.outcomes), 32)
            yield from ((block, sums_of(block, self.outcomes)) for block in whole.chunks(width))

    def total(self, owners: Array, rows: Array) -> Array:
        return sum_by_owner((self.size, *rows.shape[1:]), [(owners, rows)])


class Scatter(NamedTuple):
    """What some shots give for each observable."""

    values: Array
    seen: Array  # the variance that the shots show
    unseen: Array  # the worst case for shots whose scatter they cannot show
    sampling: Sampling
    slopes: list[Slopes]
    residuals: Any = None  # (observables, shots), on the route BY_SHOT

    @classmethod
    def nothing(cls, size: int) -> Scatter:
        values, seen, unseen, *sampling = np.zeros((3 + len(Sampling._fields), size))
        return cls(values, seen, unseen, Sampling(*sampling), [])

    @classmethod
    def together(cls, parts: Sequence[Scatter]) -> Scatter:
        """Add up what different shots give."""
        values, seen, unseen = np.sum([part[:3] for part in parts], axis=0)
        slopes = [item for part in parts for item in part.slopes]
        return cls(values, seen, unseen, Sampling.together([p.sampling for p in parts]), slopes)

    @classmethod
    def placed(cls, size: int, parts: Iterable[tuple[Array, Scatter]]) -> Scatter:
        """Join the results for different observables, each given with their numbers."""
        whole = cls.nothing(size)
        for owners, part in parts:
            pairs = zip([*whole[:3], *whole.sampling], [*part[:3], *part.sampling], strict=True)
            for column, own in pairs:
                column[owners] = own
            whole.slopes.extend(item._replace(owners=owners[item.owners]) for item in part.slopes)
        return whole


def cell_variances(sums: Array, squares: Array, sizes: Array | int) -> Array:
    """The variance of Σ f over a cell of n shots: (n Σ f² − (Σ f)²) / (n − 1)."""
    excess = sizes * squares - sums**2
    return np.where(excess > 1e-13 * sizes * squares, excess, 0) / np.maximum(sizes - 1, 1)


def row_dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def unseen_variances(sizes: Array, residuals: Array) -> Array:
    """What terms of these sizes can add to a shot's squared residual: (|r| + size)² − r²."""
    return row_dots(sizes, sizes + 2 * np.abs(residuals))
