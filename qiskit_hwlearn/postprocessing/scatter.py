"""Estimates, and the scatter that gives their error bars, for kernels of any form."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from .._arrays import Array
from ..controls.visibility import Hidden
from ..kernels.groups import Group, SymmetricWeights, add_rows, mean_squares
from ..observables.table import Observables
from .few_shots import FEW_SHOTS, FULL_LEVERAGE, doubt_by_setting, inflation
from .readout import Readout
from .responses import responses_of
from .shots import SortedShots

# From here on, the noise of an error bar taken over draws changes an interval by about 1%.
MANY_DRAWS = 100

GroupSource: TypeAlias = Callable[[Observables, Hidden], Iterable[Group]]


class Estimates(NamedTuple):
    """Values, and three parts of their variances."""

    values: Array
    seen: Array  # what the data show
    unknown: Array  # the worst case for shots whose scatter the data cannot show
    doubted: Array  # what few shots may have failed to show, see ``few_shots``

    @classmethod
    def zeros(cls, count: int) -> Estimates:
        return cls(*np.zeros((4, count)))

    @property
    def variances(self) -> Array:
        return self.seen + self.unknown + self.doubted


@dataclass(frozen=True, eq=False)
class Scatter:
    """Estimates with each independent sample's share in their errors.

    The covariance of two estimates is the dot product of their ``shares``.
    """

    values: Array
    shares: Array
    unknown: Array
    doubted: Array

    def summed(self) -> Estimates:
        seen = np.einsum("ij,ij->i", self.shares, self.shares)
        return Estimates(self.values, seen, self.unknown, self.doubted)


class Totals(NamedTuple):
    """What groups add up to, with a row for each observable."""

    values: Array
    shares: Array  # by shot. Not yet centred where settings repeat.
    unknown: Array  # by single shot: the size of the terms whose scatter it cannot show
    ranges: Array  # by setting: the size of a shot's value
    squares: Array  # by setting: its variance at the maximally mixed state
    fitted: Array  # by single shot: the same, each times its leverage
    gradients: Array  # by readout error rate


class Engine(Protocol):
    """One way to evaluate the non-constant part of observables on some shots."""

    num_samples: int

    def scatter(self, table: Observables, hidden: Hidden) -> Scatter: ...

    def is_quick(self, table: Observables) -> Array:
        """Say which observables :meth:`quick` can take."""

    def quick(self, table: Observables, hidden: Hidden, errors: bool) -> Estimates:
        """Evaluate without a pass over each shot's value."""


class SettingsEngine:
    """For kernels that are unbiased given the settings: only outcomes scatter."""

    def __init__(self, shots: SortedShots, source: GroupSource, readout: Readout | None) -> None:
        self.shots, self.source, self.readout = shots, source, readout
        self.num_samples = len(shots) + (readout.num_shots if readout else 0)

    def scatter(self, table: Observables, hidden: Hidden) -> Scatter:
        shots, design = self.shots, self.shots.design
        totals = Totals(
            np.zeros(len(table)),
            np.zeros((len(table), 64 * shots.words.shape[1])),
            np.zeros((len(table), len(design) - design.num_repeated)),
            np.zeros((len(table), len(design))),
            np.zeros((len(table), len(design))),
            np.zeros((len(table), len(design) - design.num_repeated)),
            new_gradients(table, self.readout),
        )
        for group in self.source(table, hidden):
            self.add(group, totals)
        shares, unknown = totals.shares[:, : len(shots)], totals.unknown
        self._centre(shares[:, : shots.first_single])
        extra = (unknown * (unknown + 2 * np.abs(shares[:, shots.first_single :]))).sum(axis=1)
        seen = np.einsum("ij,ij->i", shares, shares) + extra
        freedom = np.tile(design.counts - 1, (len(table), 1))
        alone = totals.squares[:, design.num_repeated :]
        freedom[:, design.num_repeated :] = 1 - totals.fitted / np.where(alone > 0, alone, 1)
        doubted = doubt_by_setting(seen, totals.ranges, totals.squares, freedom, design.counts)
        shares[seen <= 1e-24 * (totals.ranges**2 @ design.counts)] = 0
        if self.readout:
            shares = np.hstack([shares, self.readout.scatter(totals.gradients)])
        return Scatter(totals.values, shares, extra, doubted)

    def add(self, whole: Group, totals: Totals) -> None:
        repeated = self.shots.design.num_repeated
        singles = totals.shares[:, self.shots.first_single : len(self.shots)]
        for group in whole.chunks():
            responses, weights = responses_of(group, self.shots, self.readout), group.weights()
            sums, sizes = responses.sums(), np.abs(weights) * responses.reach[:, None]
            np.add.at(totals.values, group.owners, np.einsum("tv,tv->t", weights, sums))
            add_rows(totals.ranges, group.owners, sizes)
            squares = mean_squares(group, weights)
            add_rows(totals.squares, group.owners, squares)
            responses.add_weighted(weights, totals.shares)
            responses.add_gradients(weights, totals.gradients)
            if isinstance(group, SymmetricWeights):
                totals.values[group.owner] += group.expansion.constant
            if singles.size:
                means, leverage = (part[:, repeated:] for part in group.model(sums))
                residuals = weights[:, repeated:] * (sums[:, repeated:] - means)
                add_rows(singles, group.owners, residuals * inflation(leverage))
                add_rows(totals.fitted, group.owners, squares[:, repeated:] * leverage)
                if (blind := leverage > FULL_LEVERAGE).any():
                    add_rows(totals.unknown, group.owners, sizes[:, repeated:] * blind)

    def is_quick(self, table: Observables) -> Array:
        return np.zeros(len(table), dtype=bool)

    def quick(self, table: Observables, hidden: Hidden, errors: bool) -> Estimates:
        return self.scatter(table, hidden).summed()

    def _centre(self, shares: Array) -> None:
        repeated = self.shots.design.num_repeated
        if repeated:
            counts = self.shots.design.counts[:repeated].astype(np.intp)
            means = np.add.reduceat(shares, self.shots.bounds[:repeated], axis=1) / counts
            shares -= np.repeat(means, counts, axis=1)
            shares *= np.repeat(np.sqrt(counts / (counts - 1)), counts)


class DrawsEngine(SettingsEngine):
    """For the shadow kernel: each random setting is one sample, however many shots it has."""

    def __init__(self, shots: SortedShots, source: GroupSource, readout: Readout | None) -> None:
        super().__init__(shots, source, readout)
        self.num_samples += len(shots.design) - len(shots)

    def scatter(self, table: Observables, hidden: Hidden) -> Scatter:
        counts = self.shots.design.counts
        totals, offsets = np.zeros((len(table), len(counts))), np.zeros(len(table))
        gradients = new_gradients(table, self.readout)
        for group in (chunk for whole in self.source(table, hidden) for chunk in whole.chunks()):
            responses, weights = responses_of(group, self.shots, self.readout), group.weights()
            add_rows(totals, group.owners, weights * responses.sums())
            responses.add_gradients(weights, gradients)
            if isinstance(group, SymmetricWeights):
                offsets[group.owner] = group.expansion.constant
        scatter = over_draws(totals, table)
        shares = scatter.shares
        if self.readout:
            shares = np.hstack([shares, self.readout.scatter(gradients)])
        return Scatter(scatter.values + offsets, shares, scatter.unknown, scatter.doubted)


def over_draws(totals: Array, table: Observables) -> Scatter:
    """Take the scatter of each draw's total (observables, draws) about their mean."""
    values, draws = totals.sum(axis=1), totals.shape[1]
    shares = (totals - values[:, None] / draws) * np.sqrt(draws / max(draws - 1, 1))
    if 1 < draws < MANY_DRAWS:
        from scipy.special import ndtri, stdtrit

        # Widen by Student's factor, so that 1.96 standard errors still cover 95%.
        shares *= stdtrit(draws - 1, 0.975) / ndtri(0.975)
    flat = np.abs(shares).max(axis=1) <= 1e-12 * np.abs(totals).max(axis=1)
    doubtful = flat & ((draws < FEW_SHOTS) | ~totals.any(axis=1))
    worst = (np.abs(values) + table.norm_bounds()) ** 2
    return Scatter(values, shares, np.zeros(len(values)), doubtful * worst)


def new_gradients(table: Observables, readout: Readout | None) -> Array:
    return np.zeros((len(table), table.num_qubits, len(readout.calibrations) if readout else 0, 2))
