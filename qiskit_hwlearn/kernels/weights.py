"""Weights: what every kind of kernel comes down to.

An estimate is the sum, over its terms t and over shots, of ``table()[t, v]`` times the term's
feature, where v is the shot's setting. The subclasses store the table more compactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from .._arrays import Array, divided_or_zero, largest_by_owner, slices, sum_by_owner
from ..controls.paulis.matches import NO_LETTER, Matches
from ..model.features import Combination, Features, HammingPolynomials
from ..model.invisible import Invisible
from ..observables.table import Observables
from .design import Design
from .regression import Regression

CHUNK_ENTRIES = 2**20
# A shot with this leverage alone decides its fitted mean, so its residual says nothing.
FULL_LEVERAGE = 1 - 1e-9


def inflation(leverage: Array, power: float) -> Array:
    """Return (1 − h)^−power, or 0 at full leverage h.

    A residual times this has the variance of its shot for the power ½. For the power 1 it is the
    residual about a fit that leaves the shot out.
    """
    return (leverage <= FULL_LEVERAGE) / np.maximum(1 - leverage, 1 - FULL_LEVERAGE) ** power


@dataclass(frozen=True, eq=False)
class Weights:
    """Terms of some observables, whose ``coefs`` are the table itself."""

    design: Design
    owners: Array  # the observable of each term
    features: Features
    coefs: Array
    biases: Array  # bounds what each term misses through rounded axes or inexact pulses

    def table(self, settings: slice = slice(None)) -> Array:
        return self.coefs[:, settings]

    def residuals(self, sums: Array, power: float) -> tuple[Array, Array]:
        """Return sums (terms, settings) less their fitted means, inflated, and the leverages.

        Only the columns of single shots have a meaning. With no model, the means are taken as 0.
        """
        return sums, np.zeros((1, sums.shape[1]))

    def means(self, sums: Array, counts: Array | None = None) -> tuple[Array, Array]:
        """Fit the mean of each term in each setting, and give the leverage of one shot there.

        ``counts`` are the shots behind the sums, if they are not all. With no model, each setting
        has a mean of its own.
        """
        leverage = divided_or_zero(
            np.ones((1, 1)), self.design.counts if counts is None else counts
        )
        return sums * leverage, leverage

    @property
    def is_one_piece(self) -> bool:
        """Whether the terms have a meaning only together."""
        return isinstance(self.features, HammingPolynomials) or self.features.are_of_a_projector

    def take(self, rows: Array | slice) -> Self:
        return replace(
            self,
            owners=self.owners[rows],
            features=self.features.take(rows),
            coefs=self.coefs[rows],
            biases=self.biases[rows],
        )

    def scaled(self, factors: Array) -> Self:
        return replace(
            self, coefs=self.coefs * factors[:, None], biases=self.biases * np.abs(factors)
        )

    def chunks(self, width: int | None = None) -> Iterator[Self]:
        """Split so that arrays with ``width`` entries for each term, or a table, stay small."""
        if self.is_one_piece:
            return iter([self])
        return map(
            self.take, slices(len(self.owners), CHUNK_ENTRIES // (width or len(self.design)))
        )

    @property
    def support_owners(self) -> Array:
        """The observable of each row of ``features.supports``."""
        return self.owners[: len(self.features.supports)]

    def rest_on_one_shot(self) -> Array:
        """Say which terms depend on a shot whose scatter the data cannot show."""
        return np.zeros(len(self.owners), dtype=bool)

    def variances(self) -> Array:
        """The variance that plans minimise, for each support."""
        parts = [chunk.features.planned_variances(chunk.table()) for chunk in self.chunks()]
        return np.concatenate([part @ self.design.counts for part in parts])


class Span(NamedTuple):
    """A regression, with the term and the setting of each of its rows."""

    regression: Regression
    terms: Array
    settings: Array


@dataclass(frozen=True, eq=False)
class Modelled(Weights):
    """The terms of one observable, whose means are fitted together."""

    model: Callable[[Array, float], tuple[Array, Array]]
    spans: tuple[Span, ...]

    def residuals(self, sums: Array, power: float) -> tuple[Array, Array]:
        return self.model(sums, power)

    def means(self, sums: Array, counts: Array | None = None) -> tuple[Array, Array]:
        means, leverage = np.zeros((2, *sums.shape))
        for regression, *entries in self.spans:
            own = tuple(entries)
            found = regression.means(sums[own][None], None if counts is None else counts[own][None])
            means[own] = found[0][0]
            leverage[own] = found[1][0]
        return means, leverage

    @property
    def is_one_piece(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Combined(Weights):
    """The parities of one observable, whose combinations were fitted.

    Their terms largely cancel, which they would not if each had a leverage of its own. So every
    setting keeps its own means, and only single shots are compared with the fit.
    """

    combination: Combination
    span: Span  # whose terms are the combinations
    model: Callable[[Array, float], tuple[Array, Array]]

    def residuals(self, sums: Array, power: float) -> tuple[Array, Array]:
        residuals, leverage = self.model(self.combination.matrix @ sums, power)
        return self.combination.inverse @ residuals, leverage

    @property
    def is_one_piece(self) -> bool:
        return True

    def variances(self) -> Array:
        total = ((self.combination.inverse.T @ self.coefs) ** 2).sum(axis=0) @ self.design.counts
        return np.full(len(self.owners), total / len(self.owners))


@dataclass(frozen=True, eq=False)
class Regressed(Weights):
    """Parities whose ``coefs`` are in the basis of one regression."""

    regression: Regression

    def table(self, settings: slice = slice(None)) -> Array:
        return self.regression.at_settings(self.coefs, settings)

    def residuals(self, sums: Array, power: float) -> tuple[Array, Array]:
        leverage = self.regression.leverage[None]
        return (sums - self.regression.predict(sums)) * inflation(leverage, power), leverage

    def means(self, sums: Array, counts: Array | None = None) -> tuple[Array, Array]:
        return self.regression.means(sums, counts)

    def rest_on_one_shot(self) -> Array:
        alone = self.regression.basis(np.flatnonzero(self.regression.leverage > FULL_LEVERAGE))
        return ((self.coefs @ alone.T) ** 2).sum(axis=1) > 1e-18 * self.variances()

    def variances(self) -> Array:
        return (self.coefs**2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Matched(Weights):
    """Terms with one weight, in the only column of ``coefs``, on every shot that matches."""

    matches: Matches
    shots: Array  # how many match

    def table(self, settings: slice = slice(None)) -> Array:
        start, stop, _ = settings.indices(len(self.design))
        return self.coefs * self.matches.table(self.matches.letters.masks, start, stop)

    def residuals(self, sums: Array, power: float) -> tuple[Array, Array]:
        means, leverage = self.means(sums)
        return (sums - means) * inflation(leverage, power), leverage

    def means(self, sums: Array, counts: Array | None = None) -> tuple[Array, Array]:
        matches = self.matches.table(self.matches.letters.masks, 0, len(self.design))
        shots = self.shots if counts is None else (matches * counts).sum(axis=1)
        leverage = divided_or_zero(matches, shots[:, None])
        return (sums * leverage).sum(axis=1, keepdims=True) * matches, leverage

    def take(self, rows: Array | slice) -> Self:
        return replace(super().take(rows), matches=self.matches.take(rows), shots=self.shots[rows])

    def rest_on_one_shot(self) -> Array:
        return self.shots == 1

    def variances(self) -> Array:
        return self.features.planned_variances(self.coefs)[:, 0] * self.shots


@dataclass(frozen=True, eq=False)
class Computed(Weights):
    """Terms whose table is not kept. ``coefs`` holds their number for ``compute``, and a scale."""

    compute: Callable[[Array], Array]

    def table(self, settings: slice = slice(None)) -> Array:
        return self.coefs[:, 1:] * self.compute(self.coefs[:, 0].astype(np.intp))[:, settings]

    def scaled(self, factors: Array) -> Self:
        return replace(self, coefs=self.coefs * np.column_stack([factors**0, factors]))


@dataclass(frozen=True, eq=False)
class Fit:
    """The weights of some observables, their constants, and what the weights leave out."""

    blocks: list[Weights]
    constants: Array
    invisible: Invisible

    def __len__(self) -> int:
        return len(self.constants)

    def bias_bounds(self) -> Array:
        parts = ((block.owners, block.biases) for block in self.blocks)
        return self.invisible.bounds(len(self)) + sum_by_owner(len(self), parts)

    def select(self, owners: Array) -> list[Weights]:
        """The blocks of these observables, which are renumbered in this order."""
        number = np.full(len(self), -1)
        number[owners] = np.arange(len(owners))
        return renumbered(self.blocks, number)

    def blocks_of(self, owner: int) -> list[Weights]:
        """The blocks of one observable, which keeps its number."""
        return renumbered(self.blocks, np.where(np.arange(len(self)) == owner, owner, -1))

    def by_setting(self, size: int, quantity: Callable[[Features, Array], Array]) -> Array:
        """Add up a function of the features and their weights, shape (observables, settings)."""
        chunks = (chunk for block in self.blocks for chunk in block.chunks())
        parts = (
            (c.support_owners, c.design.lifted(quantity(c.features, c.table()))) for c in chunks
        )
        return sum_by_owner((len(self), size), parts)


Fitter: TypeAlias = Callable[[Design, Observables], Fit]


def by_parts(
    table: Observables, is_first: Array, first: Fitter, second: Fitter, design: Design
) -> Fit:
    """Fit some observables in one way, and the others in another."""
    blocks: list[Weights] = []
    constants = np.zeros(len(table))
    invisible = []
    for fitter, owners in ((first, np.flatnonzero(is_first)), (second, np.flatnonzero(~is_first))):
        if len(owners):
            fit = fitter(design, table.select(owners))
            blocks += renumbered(fit.blocks, owners)
            constants[owners] = fit.constants
            invisible.append(fit.invisible.renumbered(owners))
    return Fit(blocks, constants, Invisible.joined(invisible))


def weighted_mean(fits: Sequence[Fit], shares: Array) -> Fit:
    """Average fits on different shots, with shares (fits, observables) that add up to 1."""
    blocks: list[Weights] = []
    for fit, own in zip(fits, shares, strict=True):
        scaled = (block.scaled(own[block.owners]) for block in fit.blocks)
        blocks += renumbered(scaled, np.where(own > 0, np.arange(len(own)), -1))
    return Fit(blocks, (shares * [fit.constants for fit in fits]).sum(axis=0), Invisible())


def renumbered(blocks: Iterable[Weights], number: Array) -> list[Weights]:
    """Give observable i the number ``number[i]``, and drop it if that is −1."""
    kept = []
    for block in blocks:
        owners = number[block.owners]
        if owners.max(initial=-1) >= 0:
            moved = replace(block, owners=owners)
            kept.append(moved if owners.min() >= 0 else moved.take(owners >= 0))
    return kept


def with_rounding(block: Weights) -> Weights:
    """Add to the biases what rounded axes can shift."""
    settings = block.design.settings.as_axes()
    return block if settings is None else with_tilts(block, settings.resolutions)


def with_tilts(block: Weights, angles: Array) -> Weights:
    """The same for any angles by which the axes may be off: Σ over shots of |w| · Σ angles."""
    settings = block.design.settings.as_axes()
    counts = block.design.counts
    if not len(tilted := settings.tilted(angles)):
        return block
    is_large = len(block.owners) * len(counts) > 10 * CHUNK_ENTRIES
    tilts_of = partial(settings.tilts, settings=tilted, angles=angles)
    if is_large and isinstance(block, Regressed):
        # Cauchy–Schwarz spares writing out the weights. Terms of one regression share their zones.
        tilts = tilts_of(block.features.supports[:1])[0]
        shifts = np.sqrt(block.variances() * (counts[tilted] @ tilts**2))
    elif is_large and isinstance(block, Matched):
        by_letter = largest_by_owner(NO_LETTER + 1, settings.letters.of_axis, angles)
        tilts = by_letter[block.matches.mask_rows % 3].sum(axis=1)
        shifts = np.abs(block.coefs[:, 0]) * block.shots * tilts
    else:
        drifts = (c.features.drifts(c.table()[:, tilted], tilts_of) for c in block.chunks())
        shifts = np.concatenate([drift @ counts[tilted] for drift in drifts])
    return with_shifts(block, shifts)


def with_shifts(block: Weights, shifts: Array) -> Weights:
    """Add a bias for each support."""
    is_round_off = shifts < 1e-13 * np.sqrt(block.variances() * block.design.counts.sum())
    added = np.pad(shifts * ~is_round_off, (0, len(block.owners) - len(shifts)))
    return replace(block, biases=block.biases + added)
