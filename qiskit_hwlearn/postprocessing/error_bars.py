"""Step 4, the error bar: the influence of each unit of the data on each estimate.

The influence of a shot is r = Σ w (f − m) / √(1 − h) over the terms, with m the mean of the feature
f and h the shot's own part in that mean. A variance is Σ r², and a covariance Σ r r′. Shots that
share an error are added up first, as a cluster.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, add_all, divided_or_zero, row_dots, slices, sum_by_owner
from ..model.multiplying import Weighted
from ..model.products import Products
from ..model.weights import (
    CHUNK_ENTRIES,
    KEPT_ENTRIES,
    Fit,
    Sparse,
    Table,
    Weights,
    combined,
    renumbered,
)
from .few_shots import Sampling, Scatter
from .influences import Influences
from .sampling import sampling_of
from .shots import Shots, Unit
from .sums import Summed, over_cells, shots_that_read

# A unit with this leverage alone decides its fitted mean, so its residual says nothing.
FULL_LEVERAGE = 1 - 1e-9
_WINDOW_ENTRIES = 2**20
_MOST_OWNERS = 1024  # whose influences are written out side by side
_FEW = 16


class Clusters(NamedTuple):
    """Arrays of shape (estimates, clusters)."""

    influences: Array
    planned: Array  # the variance in the maximally mixed state
    free: Array  # the same times 1 − h, which is 0 where a cluster has none to be compared with
    compared: Array  # the same as ``planned``, where that is not 0

    @property
    def freedom(self) -> Array:
        """The degrees of freedom of Σ influence² (Satterthwaite 1946)."""
        shares = divided_or_zero(self.compared, self.compared.sum(axis=1, keepdims=True))
        noise = row_dots(shares**2, divided_or_zero(self.compared, self.free))
        return divided_or_zero(np.ones(1), noise)

    @property
    def lone_part(self) -> Array:
        """The part of the variance that lies in clusters with none to be compared with."""
        planned = self.planned.sum(axis=1)
        return divided_or_zero(planned - self.compared.sum(axis=1), planned)


@dataclass(eq=False)
class Evaluation:
    """Some estimates from the same shots, as a source of noise.

    Args:
        undrawn: As in ``Fit``.
        draws: The name and the share of each random draw, if not the design's own.
    """

    shots: Shots
    weights: list[Weights]
    size: int
    undrawn: Array | None = None
    draws: tuple[Array, Array] | None = None
    is_calibration: bool = False
    _made_from: tuple[Evaluation, Sparse] | None = None  # a few estimates, and their combinations

    @classmethod
    def of(cls, shots: Shots, found: Fit) -> Evaluation:
        return cls(shots, found.weights, len(found), found.undrawn)

    def select(self, owners: Array) -> Evaluation:
        if np.array_equal(owners, np.arange(self.size)):
            return self
        number = np.full(self.size, -1)
        number[owners] = np.arange(len(owners))
        undrawn = None if self.undrawn is None else self.undrawn[owners]
        weights = renumbered(self.weights, number)
        origin = self._made_from and (self._made_from[0], self._made_from[1][owners])
        return replace(self, weights=weights, size=len(owners), undrawn=undrawn, _made_from=origin)

    def combined(self, combinations: Sparse) -> Evaluation:
        undrawn = self.undrawn
        if undrawn is not None:
            squares = combinations.multiply(combinations).multiply(self.scatter.sampling.mixed)
            undrawn = divided_or_zero(squares @ undrawn, squares @ np.ones(self.size))
        weights = combined(self.weights, combinations)
        origin = (self, combinations) if self.size <= _FEW else None
        size = combinations.shape[0]
        return replace(self, weights=weights, size=size, undrawn=undrawn, _made_from=origin)

    def parts(self, least_width: int = 1) -> Iterator[tuple[Array, Evaluation]]:
        """Split into groups of estimates whose tables fit in memory, or else into single ones.

        Many estimates of one term each stay apart from sums, as they need no second pass.
        """
        clusters = self.shots.cluster_bounds
        width = max(least_width, 1 if clusters is None else 4 * len(clusters))
        of_terms = ((own.owners, np.full(len(own), own.num_cells)) for own in self.weights)
        entries = sum_by_owner(self.size, of_terms) + width
        is_single = self.term_counts <= 1
        kinds = (is_single, ~is_single) if is_single.sum() > _FEW else (np.ones(self.size, bool),)
        for owners in map(np.flatnonzero, kinds):
            are_unwritten = is_single[owners].all() or self._are_squared_in_passing
            least = 1 if are_unwritten else KEPT_ENTRIES / _MOST_OWNERS
            sizes = np.maximum(entries[owners], least).cumsum()
            start = 0
            while start < len(owners):
                room = KEPT_ENTRIES + (sizes[start - 1] if start else 0)
                stop = max(sizes.searchsorted(room, side="right"), start + 1)
                yield owners[start:stop], self.select(owners[start:stop])
                start = stop

    @cached_property
    def term_counts(self) -> Array:
        return sum_by_owner(self.size, ((own.owners, np.ones(len(own))) for own in self.weights))

    # The sums

    def summed(self) -> Iterable[Summed]:
        """Those of each chunk. They are kept if they are small, until :meth:`release`."""
        if "_summed" in vars(self):
            return vars(self)["_summed"]
        chunks = (chunk for weights in self.weights for chunk in weights.chunks())
        found = map(partial(Summed.of, self.shots), chunks)
        return vars(self).setdefault("_summed", list(found)) if self.is_small else found

    @property
    def is_small(self) -> bool:
        return sum(len(own) * own.num_cells for own in self.weights) <= KEPT_ENTRIES

    def release(self) -> None:
        """A result keeps its evaluation, but none of the working."""
        vars(self).pop("_summed", None)
        vars(self).pop("by_shot", None)

    def values(self) -> Array:
        return sum((own.values(self.size) for own in self.summed()), np.zeros(self.size))

    # The influences of shots

    def windows(self, about_zero: bool = False) -> Iterator[tuple[slice, Array]]:
        """Yield the influences of all shots, some at a time."""
        count = len(self.shots)
        is_whole = not self.is_small or self.size * count <= KEPT_ENTRIES
        terms: Iterable = (_scaled_and_means(own, about_zero) for own in self.summed())
        terms = terms if is_whole else list(terms)
        for window in slices(count, count if is_whole else _WINDOW_ENTRIES // self.size):
            totals = np.zeros((self.size, window.stop - window.start))
            for weights, scaled, means in terms:
                bounds = self.shots.bounds(weights.is_pooled)
                for run in self.shots.runs(bounds, weights.features.floats_per_shot, window):
                    own = totals[:, run.shots.start - window.start : run.shots.stop - window.start]
                    tables = (scaled[:, run.cells], means[:, run.cells])
                    weights.features.add_residuals(run, *tables, weights.owners, own)
            if self.shots.importance is not None:
                totals *= self.shots.importance[window]
            yield window, totals

    @cached_property
    def by_shot(self) -> Array:
        """Those of all shots at once."""
        influences = _side_by_side(self.windows())
        if self.shots.unit is Unit.DRAW:  # A draw of one shot has no mean of its own.
            order = max((own.features.order for own in self.weights), default=1)
            return order * (influences - influences.mean(axis=1, keepdims=True))
        return influences

    @cached_property
    def products(self) -> Array:
        """Σ r r′ over the shots, for each two estimates."""
        if self._made_from:
            source, combinations = self._made_from
            return combinations @ (combinations @ source.products).T
        if "by_shot" in vars(self) and self.shots.unit is not Unit.DRAW:
            return self.by_shot @ self.by_shot.T
        return add_all(own @ own.T for _, own in self.windows())

    def _squares_over_shots(self, about_zero: bool = False) -> Array:
        """Σ r², by the quickest way."""
        if self._made_from and not about_zero:
            source, combinations = self._made_from
            return np.maximum(row_dots(combinations @ source.products, combinations.toarray()), 0)
        if self.shots.importance is None and self.term_counts.max(initial=0) <= 1:
            parts = ((s.weights.owners, self._of_one_term(s, about_zero)) for s in self.summed())
            return sum_by_owner(self.size, parts)
        if self.size <= _FEW and not about_zero:
            return self.products.diagonal()
        if self._are_squared_in_passing and self.is_small:
            return self._squared_in_passing(about_zero)
        return add_all(row_dots(own, own) for _, own in self.windows(about_zero))

    @property
    def _are_squared_in_passing(self) -> bool:
        are_products = all(isinstance(own.features, Products) for own in self.weights)
        have_like_cells = len({own.is_pooled for own in self.weights}) == 1
        return are_products and have_like_cells and self.shots.importance is None

    def _squared_in_passing(self, about_zero: bool) -> Array:
        """Many short sums, such as connected correlators, are never written out."""
        terms: list[Any] = [_scaled_and_means(own, about_zero) for own in self.summed()]
        bounds = self.shots.bounds(self.weights[0].is_pooled)
        squares = np.zeros(self.size)
        # The loop keeps only a few rows in the cache, so its runs can be longer.
        width = max(own.features.floats_per_shot for own in self.weights) // 4 + 1
        for run in self.shots.runs(bounds, width):
            parts = [
                part
                for own, scaled, means in terms
                for part in own.features.residuals(
                    run, scaled[:, run.cells], means[:, run.cells], own.owners
                )
            ]
            squares += Weighted.joined(parts).squares(run, self.size)
        return squares

    def _of_one_term(self, summed: Summed, about_zero: bool) -> Array:
        """Σ (f − m)² needs only the sums of f and of f². With h = 1/n this gives Σ n w² s²."""
        weights, scaled, means = _scaled_and_means(summed, about_zero)
        features = weights.features
        counts = summed.table.counts
        if counts.max() <= 1:
            influences = summed.sums - means  # An empty cell has the weight 0.
            influences *= scaled
            return row_dots(influences, influences)
        squares = counts
        if self.shots.are_corrected or not features.are_parities:
            bounds = self.shots.bounds(weights.is_pooled)
            squares = over_cells(self.shots, features, features.squares, bounds)
        deviations = squares - means * (2 * summed.sums - counts * means)
        return row_dots(scaled**2, np.where(deviations > 1e-13 * squares, deviations, 0))

    # The influences of clusters

    def over_clusters(self, bounds: Array, about_zero: bool = False) -> Clusters:
        """A cluster of n shots has Σ f − n m in place of f − m, and n h in place of h.

        Here m comes from the fit to all clusters (Bell and McCaffrey 2002).
        """
        shots = self.shots
        total = Clusters(*np.zeros((len(Clusters._fields), self.size, len(bounds) - 1)))
        for summed in self.summed():
            whole = summed.weights
            cell_bounds = shots.bounds(whole.is_pooled)
            cells = cell_bounds.searchsorted(bounds[:-1], side="right") - 1
            zeros = np.zeros_like(summed.sums)
            means, leverage = (zeros, zeros) if about_zero else summed.fitted()
            tables = np.broadcast_arrays(summed.per_shot, means, leverage)
            for rows in slices(
                len(whole), len(whole) if whole.is_joint else CHUNK_ENTRIES // len(cells)
            ):
                features = whole.features.take(rows)
                if np.array_equal(bounds, cell_bounds):
                    sums = summed.sums[rows]
                    counts = summed.table.take(rows).counts
                    masses = Table(summed.sums, summed.masses).take(rows).counts
                else:
                    sums = over_cells(shots, features, features.sums, bounds)
                    masses = counts = shots_that_read(shots, features, bounds)
                    if summed.masses is not summed.table.counts:
                        masses = over_cells(shots, features, features.counts, bounds)
                per_shot, means, leverage = (table[rows][:, cells] for table in tables)
                leverage = np.minimum(counts * leverage, 1)
                is_compared = leverage <= FULL_LEVERAGE
                residuals = (sums - masses * means) * is_compared
                planned = per_shot**2 * counts * features.mean_squares[:, None]
                columns = (
                    per_shot * residuals / np.sqrt(1 - leverage * is_compared),
                    planned,
                    planned * (1 - leverage) * is_compared,
                    planned * is_compared,
                )
                for column, own in zip(total, columns, strict=True):
                    column += sum_by_owner(column.shape, [(whole.owners[rows], own)])
        return total

    def _over_draws(self) -> Influences:
        """Each draw has a part in a mean over the draws, and is compared with that mean."""
        design = self.shots.design
        names, shares = self.draws or (design.draws, design.shares)
        assert names is not None
        if len(design) == len(self.shots):
            parts = _side_by_side(self.windows(about_zero=True))
        else:
            parts = self.over_clusters(self.shots.bounds(), about_zero=True).influences
        is_used = shares > 0
        names, both = Influences.gathered(names[is_used], np.vstack([parts, shares])[:, is_used])
        leverage = both[-1] * (both[-1] < FULL_LEVERAGE)
        residuals = both[:-1] - leverage * both[:-1].sum(axis=1, keepdims=True)
        return Influences(names, residuals / np.sqrt(1 - leverage))

    def influences(self, unit: Unit | str) -> Influences:
        """Those of the shots' own units, or of ``Unit.SHOT``."""
        shots = self.shots
        if unit is Unit.DRAW:
            return self._over_draws()
        bounds = shots.cluster_bounds if unit == shots.unit else None
        if bounds is None:
            is_distinct = unit is Unit.SHOT and not shots.are_twirled
            return (Influences if is_distinct else Influences.gathered)(
                shots.names(unit), self.by_shot
            )
        clusters = self.over_clusters(bounds)
        found = Influences.gathered(shots.names(unit)[bounds[:-1]], clusters.influences)
        if not (clusters.lone_part > 1e-12).any():
            return found
        # Clusters that have none to be compared with fall back on their shots.
        by_shot = self.by_shot * np.sqrt(np.maximum(clusters.lone_part, 0))[:, None]
        return Influences.summed([found, Influences(shots.names(None), by_shot)])

    # The variances

    @cached_property
    def scatter(self) -> Scatter:
        """Σ influence² of each estimate, and how well that is sampled."""
        return Scatter.added_up(
            self.size, [(rows, own.error_bars()) for rows, own in self.parts(self.least_width)]
        )

    @property
    def least_width(self) -> int:
        """The entries that each estimate takes, besides its tables."""
        is_counted = (
            len(self.shots.design) == len(self.shots) and self.term_counts.max(initial=0) <= 1
        )
        return len(self.shots.design) if self.shots.unit is Unit.DRAW and not is_counted else 1

    def error_bars(self) -> Scatter:
        """σ² = Σ r² over the units, for one of the :meth:`parts`, and how well it is sampled."""
        shots = self.shots
        is_tabulated = self.is_small and not self._made_from
        weights = [own.weights for own in self.summed()] if is_tabulated else self.weights
        sampling = sampling_of(shots, weights, self.size)
        if shots.unit is Unit.DRAW:
            return self._scatter_of_draws(sampling)
        of_shots = Scatter.without_round_off(self._squares_over_shots(), sampling)
        bounds = shots.cluster_bounds
        if bounds is None:
            return of_shots
        clusters = self.over_clusters(bounds)
        found = Influences.gathered(shots.names(shots.unit)[bounds[:-1]], clusters.influences)
        seen = found.variances + clusters.lone_part * of_shots.seen
        freedom = np.minimum(clusters.freedom, len(found.names) - 1)
        freedom = np.minimum(
            np.where(clusters.compared.any(axis=1), freedom, np.inf), sampling.freedom
        )
        return Scatter(seen * (seen > 1e-24 * sampling.mixed), of_shots.for_clusters(freedom))

    def _scatter_of_draws(self, sampling: Sampling) -> Scatter:
        count = len(self.shots)
        if self.least_width == 1 and count > 1:
            squares = self._squares_over_shots(about_zero=True)
            seen = np.maximum(squares - self.values() ** 2 / count, 0) * count / (count - 1)
            freedom = np.full(self.size, count - 1)
        else:
            found = self._over_draws()
            seen = found.variances
            freedom = found.observed_freedom
        unseen = sampling.mixed * (0 if self.undrawn is None else self.undrawn)
        sampling = sampling._replace(freedom=np.minimum(freedom, sampling.freedom), unseen=unseen)
        return Scatter.without_round_off(seen, sampling)


def _scaled_and_means(summed: Summed, about_zero: bool) -> tuple[Weights, Array, Array]:
    """w / √(1 − h) and m, for each feature and cell (the HC2 of MacKinnon and White).

    The mean is that of the cell, or for a lone shot that of the fit. Where that shot alone decides
    it, 0 stands in, which errs on the large side.
    """
    counts = summed.table.counts
    if about_zero:
        return summed.weights, summed.per_shot, np.zeros_like(summed.sums)
    means = leverage = np.zeros(1)
    if (counts == 1).any():
        means, leverage = summed.fitted()
        if leverage.max() > FULL_LEVERAGE:
            means = means * (leverage <= FULL_LEVERAGE)
            leverage = leverage * (leverage <= FULL_LEVERAGE)
    if counts.max() > 1 or not counts.any():
        means = np.where(counts == 1, means, divided_or_zero(summed.sums, summed.masses))
        leverage = np.where(counts == 1, leverage, divided_or_zero(np.ones(1), counts))
    return summed.weights, summed.per_shot / np.sqrt(1 - leverage), means


def _side_by_side(windows: Iterable[tuple[slice, Array]]) -> Array:
    parts = [influences for _, influences in windows]
    return np.hstack(parts) if parts[1:] else parts[0]
