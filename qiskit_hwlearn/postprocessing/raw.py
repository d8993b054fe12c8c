"""The fitted kernel on raw shots, with short cuts that never write out its weights.

An observable on one support has one parity, whose square is 1. Its variance then follows from sums
over shots, which are popcounts where settings repeat and one matrix product where they do not.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._arrays import Array, group_rows, members, slices
from ..controls.visibility import Hidden
from ..kernels.fitted import fitted_groups
from ..kernels.groups import CHUNK_ENTRIES, FittedWeights, Group
from ..kernels.regression import Regression
from ..observables.table import Observables
from .few_shots import FEW_SHOTS, FULL_LEVERAGE, doubt_by_setting, inflation
from .responses import Parities
from .scatter import Estimates, SettingsEngine, Totals
from .shots import SortedShots
from .singles import combine, project

# Below this many terms of one kind, writing out their parities is as quick.
_MIN_SHARED = 8


class RawEngine(SettingsEngine):
    def __init__(self, shots: SortedShots) -> None:
        super().__init__(shots, partial(fitted_groups, shots.design), None)

    def is_quick(self, table: Observables) -> Array:
        return (table.count_supports() == 1) & (self.shots.design.letters is None)

    def quick(self, table: Observables, hidden: Hidden, errors: bool) -> Estimates:
        found = Estimates.zeros(len(table))
        for whole in self.source(table, hidden):
            assert isinstance(whole, FittedWeights)
            width = self.shots.design.num_repeated + whole.coefs.shape[1]
            for terms in slices(len(whole.owners), CHUNK_ENTRIES // width):
                self._evaluate(whole.take(terms), errors, found)
        return found

    def add(self, whole: Group, totals: Totals) -> None:
        design = self.shots.design
        if (
            isinstance(whole, FittedWeights)
            and len(whole.owners) * (len(design) - design.num_repeated) > CHUNK_ENTRIES
            and len(whole.owners) >= _MIN_SHARED * len(np.unique(whole.owners))
            and self._is_well_sampled(whole)
        ):
            for terms in members(whole.owners):
                for chunk in slices(len(terms), CHUNK_ENTRIES // (design.num_repeated + 1)):
                    self._add_long_sum(whole.take(terms[chunk]), totals)
        else:
            super().add(whole, totals)

    def _is_well_sampled(self, group: FittedWeights) -> bool:
        """Say whether settings with few shots are absent, or so many that none weighs much."""
        leverage = group.regression.leverage[self.shots.design.counts < FEW_SHOTS]
        return not len(leverage) or bool(leverage.max() < 0.01 and len(leverage) >= 1000)

    def _add_long_sum(self, group: FittedWeights, totals: Totals) -> None:
        """Sum one observable's many terms in the regression's basis, before going to shots."""
        regression, owner, coefs = group.regression, group.owners[0], group.coefs
        repeated, offset = self.shots.design.num_repeated, self.shots.first_single
        parities = Parities(self.shots, group.owners, group.supports)
        basis = regression.basis(slice(repeated))
        fitted = parities.repeated_sums() @ basis + project(
            self.shots, group.supports, regression.basis
        )
        totals.values[owner] += (coefs * fitted).sum()
        weights = coefs @ basis.T
        parities.add_weighted(weights, totals.shares)
        totals.ranges[owner, :repeated] += np.abs(weights).sum(axis=0)
        means, squares = fitted.T @ coefs, coefs.T @ coefs
        for rows in slices(len(self.shots) - offset, 4096):
            shots = slice(offset + rows.start, offset + rows.stop)
            settings = slice(repeated + rows.start, repeated + rows.stop)
            part, summed = (
                regression.basis(settings),
                combine(self.shots, group.supports, coefs, shots),
            )
            residuals = ((summed - part @ means) * part).sum(axis=1)
            totals.shares[owner, shots] += residuals * inflation(regression.leverage[settings])
            # No shot here weighs much, so the typical size serves as well as the range.
            totals.ranges[owner, settings] += np.sqrt(np.abs((part @ squares * part).sum(axis=1)))

    def _evaluate(self, group: FittedWeights, errors: bool, found: Estimates) -> None:
        design, regression, owners = self.shots.design, group.regression, group.owners
        repeated, counts = design.num_repeated, design.counts[: design.num_repeated]
        parities = Parities(self.shots, owners, group.supports)
        sums, basis = parities.repeated_sums(), regression.basis(slice(repeated))
        fitted = sums @ basis
        spread = (counts**2 - sums**2) / (counts - 1)
        seen = np.einsum("tv,tv->t", (group.coefs @ basis.T) ** 2, spread)
        if repeated < len(design) and errors:
            seen += self._add_singles(group, fitted)
            blind = np.flatnonzero(regression.leverage > FULL_LEVERAGE)
            found.unknown[owners] = ((group.coefs @ regression.basis(blind).T) ** 2).sum(axis=1)
        elif repeated < len(design):
            fitted += project(self.shots, group.supports, regression.basis)
        found.values[owners] = np.einsum("tr,tr->t", group.coefs, fitted)
        round_off = 1e-13 * (group.coefs**2).sum(axis=1)
        found.seen[owners] = np.where(seen > round_off, seen, 0)
        if errors and not self._is_well_sampled(group):
            freedom = np.where(design.counts > 1, design.counts - 1, 1 - regression.leverage)
            for chunk in group.chunks():
                sizes, own = np.abs(chunk.weights()), chunk.owners
                shown = found.seen[own] + found.unknown[own]
                found.doubted[own] = doubt_by_setting(
                    shown, sizes, sizes**2, freedom, design.counts
                )

    def _add_singles(self, group: FittedWeights, fitted: Array) -> Array:
        """Complete the fit with the single shots, and return the variances that they show."""
        regression, repeated = group.regression, self.shots.design.num_repeated
        factors = inflation(regression.leverage) ** 2
        factors[:repeated] = 0
        norms, variances = np.linalg.norm(group.coefs, axis=1), np.zeros(len(group.owners))
        directions = group.coefs / np.where(norms > 0, norms, 1)[:, None]
        kinds = [np.arange(len(norms))]
        if len(norms) >= _MIN_SHARED:
            kinds = members(group_rows(np.round(directions, 12))[1])
        for terms in (kind for kind in kinds if len(kind) >= _MIN_SHARED):
            # With a = weight² / (1 - leverage), expand Σ a (χ - fit)² into sums linear in χ.
            squares = regression.at_settings(directions[terms[0]]) ** 2 * factors
            columns = partial(_plain_and_scaled, regression, squares)
            plain, weighted = np.hsplit(project(self.shots, group.supports[terms], columns), 2)
            fitted[terms] += plain
            slopes = fitted[terms] @ regression.gram(squares) - 2 * weighted
            variances[terms] = norms[terms] ** 2 * (squares.sum() + (fitted[terms] * slopes).sum(1))
        rest = np.concatenate([np.zeros(0, int), *(k for k in kinds if len(k) < _MIN_SHARED)])
        basis = regression.basis(slice(repeated, None if len(rest) else repeated))
        for chunk in slices(len(rest), CHUNK_ENTRIES // len(factors)):
            terms = rest[chunk]
            parities = Parities(self.shots, group.owners[terms], group.supports[terms])
            values = parities.values(slice(self.shots.first_single, len(self.shots)))
            fitted[terms] += values @ basis
            values -= fitted[terms] @ basis.T
            values *= group.coefs[terms] @ basis.T
            variances[terms] = values**2 @ factors[repeated:]
        return variances


def _plain_and_scaled(regression: Regression, scales: Array, settings: slice) -> Array:
    basis = regression.basis(settings)
    return np.hstack([basis, basis * scales[settings, None]])
