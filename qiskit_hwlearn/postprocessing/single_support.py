"""The fitted kernel on raw shots, with a short cut for observables on a single support.

Such an observable has one parity, whose square is 1. Its variance then follows from sums over
shots, which are popcounts where settings repeat and one matrix product where they do not.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._arrays import Array, group_rows, members, slices
from ..controls.visibility import Hidden
from ..kernels.fitted import fitted_groups
from ..kernels.groups import CHUNK_ENTRIES, FittedWeights
from ..observables.table import Observables
from .responses import Parities
from .scatter import (
    FULL_LEVERAGE,
    MIN_SHOTS_FOR_ZERO,
    Estimates,
    SettingsEngine,
    doubted_variance,
    inflation,
)
from .shots import SortedShots

# Below this many terms of one kind, writing out their parities is as quick.
_MIN_SHARED = 8


class SingleSupportEngine(SettingsEngine):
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

    def _evaluate(self, group: FittedWeights, errors: bool, found: Estimates) -> None:
        design, regression, owners = self.shots.design, group.regression, group.owners
        repeated, counts = design.num_repeated, design.counts[: design.num_repeated]
        parities = Parities(self.shots, owners, group.supports)
        sums, basis = parities.repeated_sums(), regression.basis(slice(repeated))
        fitted = sums @ basis
        spread = (counts**2 - sums**2) / (counts - 1)
        seen = np.einsum("tv,tv->t", (group.coefs @ basis.T) ** 2, spread)
        if repeated < len(design):
            basis = regression.basis(slice(repeated, None))
            if errors:
                seen += self._add_singles(group, basis, fitted)
                blind = basis[regression.leverage[repeated:] > FULL_LEVERAGE]
                found.unknown[owners] = ((group.coefs @ blind.T) ** 2).sum(axis=1)
            else:
                fitted += parities.project_singles(basis)
        found.values[owners] = np.einsum("tr,tr->t", group.coefs, fitted)
        round_off = 1e-13 * (group.coefs**2).sum(axis=1)
        found.seen[owners] = np.where(seen > round_off, seen, 0)
        flat = errors & (seen + found.unknown[owners] <= round_off)
        if flat.any() and regression.leverage.max() > 1 / MIN_SHOTS_FOR_ZERO:
            for chunk in group.take(flat).chunks():
                found.doubted[chunk.owners] = doubted_variance(
                    found.seen[chunk.owners], np.abs(chunk.weights()), design.counts
                )

    def _add_singles(self, group: FittedWeights, basis: Array, fitted: Array) -> Array:
        """Complete the fit with the single shots, and return the variances that they show."""
        factors = inflation(group.regression.leverage[self.shots.design.num_repeated :]) ** 2
        norms, variances = np.linalg.norm(group.coefs, axis=1), np.zeros(len(group.owners))
        directions = group.coefs / np.where(norms > 0, norms, 1)[:, None]
        kinds = [np.arange(len(norms))]
        if len(norms) >= _MIN_SHARED:
            kinds = members(group_rows(np.round(directions, 12))[1])
        for terms in (kind for kind in kinds if len(kind) >= _MIN_SHARED):
            # With a = weight² / (1 - leverage), expand Σ a (χ - fit)² into sums linear in χ.
            squares = (basis @ directions[terms[0]]) ** 2 * factors
            scaled = basis * squares[:, None]
            parities = Parities(self.shots, group.owners[terms], group.supports[terms])
            plain, weighted = np.hsplit(parities.project_singles(np.hstack([basis, scaled])), 2)
            fitted[terms] += plain
            slopes = fitted[terms] @ (basis.T @ scaled) - 2 * weighted
            variances[terms] = norms[terms] ** 2 * (squares.sum() + (fitted[terms] * slopes).sum(1))
        rest = np.concatenate([np.zeros(0, int), *(k for k in kinds if len(k) < _MIN_SHARED)])
        for chunk in slices(len(rest), CHUNK_ENTRIES // len(basis)):
            terms = rest[chunk]
            parities = Parities(self.shots, group.owners[terms], group.supports[terms])
            values = parities.values(slice(self.shots.first_single, len(self.shots)))
            fitted[terms] += values @ basis
            values -= fitted[terms] @ basis.T
            values *= group.coefs[terms] @ basis.T
            variances[terms] = values**2 @ factors
        return variances
