"""Weights: what every kernel comes down to.

An estimate is Σ W(t, c) × (the mean of feature t over the shots of cell c). A cell is a setting, or
a whole pool for terms that all their settings measure alike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import Array, divided_or_zero, group_by, members, slices, sum_by_owner
from ..observables.table import Observables
from .design import Design
from .features import Features
from .invisible import Invisible
from .regression import Span

# Tables of terms × cells are formed in pieces of this size, and kept only if they are small.
CHUNK_ENTRIES = 2**20
KEPT_ENTRIES = 2**22

Sparse: TypeAlias = Any  # an array of scipy.sparse


class Table(NamedTuple):
    weights: Array  # (features, cells): of the mean
    counts: Array  # the shots behind each mean, or one row for all features

    @property
    def per_shot(self) -> Array:
        """The weight w of one shot."""
        if (self.counts == 1).all():
            return self.weights
        return self.weights * divided_or_zero(np.ones(1), self.counts)

    def take(self, rows: Array | slice) -> Table:
        if isinstance(rows, np.ndarray) and np.array_equal(rows, np.arange(len(self.weights))):
            return self
        return Table(self.weights[rows], self.counts[rows] if len(self.counts) > 1 else self.counts)


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of a block's features, in a table that is worked out where it is needed."""

    design: Design
    owners: Array  # the observable of each feature
    features: Features
    tabulate: Callable[[Array], Table]  # gives the rows with these ``numbers``
    numbers: Array
    model: tuple[Span, ...] = ()  # With none, each setting has a mean of its own.
    is_pooled: bool = False
    is_joint: bool = False  # whether the features are those of one term
    is_fitted: bool = False  # whether they are those of least squares, and can be fitted anew
    counts_of: Callable[[Weights], Array] | None = None  # counts shots, if not all read everything

    @classmethod
    def written_out(
        cls, design: Design, owners: Array, features: Features, table: Array, **fields: Any
    ) -> Weights:
        tabulate = Table(table, design.counts[None]).take
        return cls(design, owners, features, tabulate, np.arange(len(owners)), **fields)

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def num_cells(self) -> int:
        return len(self.design.pool_starts if self.is_pooled else self.design)

    @property
    def support_owners(self) -> Array:
        """The observable of each row of ``features.supports``."""
        return self.owners[: len(self.features.supports)]

    def table(self) -> Table:
        return self.tabulate(self.numbers)

    def tabulated(self) -> Weights:
        """The same with the table kept."""
        return replace(self, tabulate=self.table().take, numbers=np.arange(len(self)))

    def take(self, rows: Array | slice) -> Weights:
        features = self.features.take(rows)
        return replace(
            self, owners=self.owners[rows], features=features, numbers=self.numbers[rows]
        )

    def chunks(self, width: int | None = None) -> Iterator[Weights]:
        """Split so that arrays with ``width`` entries for each feature, or a table, stay small."""
        size = CHUNK_ENTRIES // (width or self.num_cells)
        if self.is_joint or len(self) <= size:
            return iter([self])
        return map(self.take, slices(len(self), size))

    def changed(self, change: Callable[[Weights], Table], **fields: Any) -> Weights:
        """Give each chunk the table that a function makes of it."""
        fields.setdefault("is_fitted", False)
        new = replace(self, numbers=np.arange(len(self)), **fields)
        if self.is_joint or len(self) * new.num_cells <= KEPT_ENTRIES:
            return replace(new, tabulate=change(self).take)
        return replace(new, tabulate=lambda rows: change(self.take(rows)))

    def scaled(self, factors: Array) -> Weights:
        def tabulate(rows: Array) -> Table:
            weights, counts = self.tabulate(self.numbers[rows])
            return Table(weights * factors[rows, None], counts)

        return replace(self, tabulate=tabulate, numbers=np.arange(len(self)))

    def by_setting(self) -> Weights:
        """Share the weight of each pool among its settings."""
        if not self.is_pooled:
            return self
        design = self.design

        def spread(chunk: Weights) -> Table:
            where = chunk.features.where
            if self.counts_of:
                counts = self.counts_of(replace(chunk, is_pooled=False))
            else:
                counts = design.counts * (where.table(len(design)) if where else np.ones((1, 1)))
            return Table(chunk.table().per_shot[:, design.pool_of] * counts, counts)

        model = self.model and (Span.of_one_mean(design.counts),)
        return self.changed(spread, model=model, is_pooled=False, is_fitted=self.is_fitted)

    def within(self, design: Design, settings: Array) -> Weights:
        """The same as a part of a larger design, in which these are its settings."""
        own = self.by_setting()
        where = own.features.where
        features = own.features
        if where is not None:
            features = replace(features, where=where.within(len(design), settings))  # type: ignore[type-var]
        places = np.arange(len(own) if own.is_joint else 1)[:, None] * len(design) + settings
        model = tuple(replace(span, entries=places.ravel()[span.entries]) for span in own.model)

        def widened(chunk: Weights) -> Table:
            tables = [np.zeros((len(part), len(design))) for part in chunk.table()]
            for table, part in zip(tables, chunk.table(), strict=True):
                table[:, settings] = part
            return Table(tables[0], tables[1] if where else design.counts[None])

        return own.changed(widened, design=design, features=features, model=model)

    def fitted(self, sums: Array, counts: Array) -> tuple[Array, Array]:
        """Fit the model to the sums in each cell. Return its means, and the leverage of a shot."""
        if not self.model:
            if not self.is_pooled:
                sums = self.design.with_twins(sums)
                counts = self.design.with_twins(counts)
            leverage = divided_or_zero(np.ones(1), counts)
            return sums * leverage, leverage
        if not self.is_joint and isinstance(self.model[0].entries, slice):
            return self.model[0].fitted(sums, counts)
        flat = (1, -1) if self.is_joint else sums.shape
        flat_sums = sums.reshape(flat)
        flat_counts = np.broadcast_to(counts, sums.shape).reshape(flat) if self.is_joint else counts
        means = np.zeros(flat_sums.shape)
        leverage = np.zeros(flat_sums.shape)
        for span in self.model:
            own = (slice(None), span.entries)
            means[own], leverage[own] = span.fitted(flat_sums[own], flat_counts[own])
        return means.reshape(sums.shape), leverage.reshape(sums.shape)

    def variances(self) -> Array:
        """The variance that plans minimise, for each row of ``features.supports``."""
        parts = []
        for chunk in self.chunks():
            table = chunk.table()
            of_shots = chunk.features.planned_variances(table.per_shot)
            parts.append((of_shots * table.counts[: len(of_shots)]).sum(axis=1))
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Fit:
    """The weights of some observables, their constants, and what the weights leave out."""

    weights: list[Weights]
    constants: Array
    biases: Array  # bounds on what rounding, or an inexact model, lets each miss
    invisible: Invisible = field(default_factory=Invisible)
    # For a shadow: what settings that were not drawn can add, in variances for random outcomes.
    undrawn: Array | None = None

    @classmethod
    def of(cls, weights: list[Weights], size: int) -> Fit:
        return cls(weights, np.zeros(size), np.zeros(size))

    def __len__(self) -> int:
        return len(self.constants)

    def bias_bounds(self) -> Array:
        return self.invisible.bounds(len(self)) + self.biases

    def variances(self) -> Array:
        parts = ((own.support_owners, own.variances()) for own in self.weights)
        return sum_by_owner(len(self), parts)

    def select(self, owners: Array) -> list[Weights]:
        """The weights of these observables, which are renumbered in this order."""
        number = np.full(len(self), -1)
        number[owners] = np.arange(len(owners))
        return renumbered(self.weights, number)

    def weights_of(self, owner: int) -> list[Weights]:
        """Those of one observable, which keeps its number."""
        return renumbered(self.weights, np.where(np.arange(len(self)) == owner, owner, -1))

    def by_setting(self, size: int, quantity: Callable[[Features, Array], Array]) -> Array:
        """Add up a function of the features and of a shot's weights, shape (observables, size)."""
        chunks = (chunk for whole in self.weights for chunk in whole.by_setting().chunks())
        parts = ((c.support_owners, quantity(c.features, c.table().per_shot)) for c in chunks)
        return sum_by_owner((len(self), size), parts)

    def half_ranges(self, design: Design) -> Array:
        """Bound the half-range of one shot's part in each estimate, in each setting."""
        return self.by_setting(len(design), lambda features, table: features.half_ranges(table))

    def shot_variances(self, design: Design) -> Array:
        """The variance of that part, as plans count it."""
        return self.by_setting(len(design), lambda own, table: own.planned_variances(table))


Fitter: TypeAlias = Callable[[Design, Observables], Fit]


def averaged(fits: Sequence[Fit], shares: Array) -> Fit:
    """Take shares (fits, observables) that add up to 1. What a fit misses is not carried over."""
    weights: list[Weights] = []
    for fit, own in zip(fits, shares, strict=True):
        scaled = (item.scaled(own[item.owners]) for item in fit.weights)
        weights += renumbered(scaled, np.where(own > 0, np.arange(len(own)), -1))
    constants = (shares * [fit.constants for fit in fits]).sum(axis=0)
    return Fit(weights, constants, (shares * [fit.biases for fit in fits]).sum(axis=0))


def renumbered(weights: Iterable[Weights], number: Array) -> list[Weights]:
    """Give observable i the number ``number[i]``, and drop it if that is −1."""
    kept = []
    for item in weights:
        owners = number[item.owners]
        if owners.max(initial=-1) >= 0:
            moved = replace(item, owners=owners)
            kept.append(moved if owners.min() >= 0 else moved.take(owners >= 0))
    return kept


def combined(weights: Iterable[Weights], combinations: Sparse) -> list[Weights]:
    """A linear combination of estimates is one more estimate, with all their terms."""
    by_estimate = combinations.tocsc()
    found = []
    for item in weights:
        starts = by_estimate.indptr[item.owners]
        uses = by_estimate.indptr[item.owners + 1] - starts
        entries = _ranges(starts, uses)
        rows = by_estimate.indices[entries].astype(np.intp)
        terms = np.arange(len(item)).repeat(uses)
        for own in members(rows) if item.is_joint else [np.arange(len(rows))]:
            if len(own):
                scaled = item.take(terms[own]).scaled(by_estimate.data[entries[own]])
                found.append(_with_like_terms_added(replace(scaled, owners=rows[own])))
    return found


def _with_like_terms_added(weights: Weights) -> Weights:
    if weights.is_joint:
        return weights
    names = np.unique(weights.features.names, return_inverse=True)[1]
    first, sum_of = group_by([weights.owners, names])
    if len(first) == len(weights):
        return weights.take(first)
    order = np.argsort(sum_of, kind="stable")
    sizes = np.bincount(sum_of)
    starts = sizes.cumsum() - sizes

    def tabulate(sums: Array) -> Table:
        parts = weights.tabulate(weights.numbers[order[_ranges(starts[sums], sizes[sums])]])
        firsts = sizes[sums].cumsum() - sizes[sums]
        return Table(np.add.reduceat(parts.weights, firsts), parts.take(firsts).counts)

    return replace(weights.take(first), tabulate=tabulate, numbers=np.arange(len(first)))


def _ranges(starts: Array, lengths: Array) -> Array:
    """Join the ranges of these starts and lengths."""
    return np.arange(lengths.sum()) + (starts - lengths.cumsum() + lengths).repeat(lengths)
