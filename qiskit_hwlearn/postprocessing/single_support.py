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
from .scatter import FULL_LEVERAGE, SettingsEngine, inflation
from .shots import SortedShots

# Below this many terms of one kind, writing out their parities is as quick.
_MIN_SHARED = 8


class SingleSupportEngine(SettingsEngine):
    def __init__(self, shots: SortedShots) -> None:
        super().__init__(shots, partial(fitted_groups, shots.design), None)

    def is_quick(self, table: Observables) -> Array:
        return (table.count_supports() == 1) & (self.shots.design.letters is None)

    def quick(self, table: Observables, hidden: Hidden, errors: bool) -> tuple[Array, Array]:
        values, variances, mixed = np.zeros((3, len(table)))
        for whole in self.source(table, hidden):
            assert isinstance(whole, FittedWeights)
            mixed[whole.owners] = (whole.coefs**2).sum(axis=1)
            width = self.shots.design.num_repeated + whole.coefs.shape[1]
            for terms in slices(len(whole.owners), CHUNK_ENTRIES // width):
                group = whole.take(terms)
                values[group.owners], variances[group.owners] = self._evaluate(group, errors)
        # Cancellation limits the short cut near zero, where the few-shots rule also applies.
        doubtful = np.flatnonzero(errors & (variances <= 1e-9 * mixed))
        if self.shots.design.counts.min() < 100:
            for chunk in slices(len(doubtful), 2**22 // len(self.shots)):
                owners = doubtful[chunk]
                variances[owners] = self.scatter(
                    table.select(owners), Hidden(len(owners))
                ).variances
        return values, variances

    def _evaluate(self, group: FittedWeights, errors: bool) -> tuple[Array, Array]:
        design, regression = self.shots.design, group.regression
        repeated, counts = design.num_repeated, design.counts[: design.num_repeated]
        parities = Parities(self.shots, group.owners, group.supports)
        sums, basis = parities.repeated_sums(), regression.basis(slice(repeated))
        fitted = sums @ basis
        spread = (counts**2 - sums**2) / (counts - 1)
        variances = np.einsum("tv,tv->t", (group.coefs @ basis.T) ** 2, spread)
        if repeated < len(design):
            basis = regression.basis(slice(repeated, None))
            if errors:
                variances += self._add_singles(group, basis, fitted)
            else:
                fitted += parities.project_singles(basis)
        return np.einsum("tr,tr->t", group.coefs, fitted), variances

    def _add_singles(self, group: FittedWeights, basis: Array, fitted: Array) -> Array:
        """Complete the fit with the single shots, and return their part of the variances."""
        leverage = group.regression.leverage[self.shots.design.num_repeated :]
        factors, unknown = inflation(leverage) ** 2, leverage > FULL_LEVERAGE
        norms = np.linalg.norm(group.coefs, axis=1)
        directions = group.coefs / np.where(norms > 0, norms, 1)[:, None]
        kinds = members(group_rows(np.round(directions, 12))[1])
        variances = np.zeros(len(norms))
        for terms in (kind for kind in kinds if len(kind) >= _MIN_SHARED):
            # With a = weight² / (1 - leverage), expand Σ a (χ - fit)² into sums linear in χ.
            squares = (basis @ directions[terms[0]]) ** 2
            scaled = basis * (squares * factors)[:, None]
            parities = Parities(self.shots, group.owners[terms], group.supports[terms])
            plain, weighted = np.hsplit(parities.project_singles(np.hstack([basis, scaled])), 2)
            fitted[terms] += plain
            cross = np.einsum(
                "tr,tr->t", fitted[terms], fitted[terms] @ (basis.T @ scaled) - 2 * weighted
            )
            variances[terms] = norms[terms] ** 2 * np.maximum(
                squares @ (factors + unknown) + cross, 0
            )
        rest = np.concatenate([np.zeros(0, int), *(k for k in kinds if len(k) < _MIN_SHARED)])
        for chunk in slices(len(rest), CHUNK_ENTRIES // len(basis)):
            terms = rest[chunk]
            parities = Parities(self.shots, group.owners[terms], group.supports[terms])
            values = parities.values(slice(self.shots.first_single, len(self.shots)))
            fitted[terms] += values @ basis
            spread = (values - fitted[terms] @ basis.T) ** 2 * factors + unknown
            variances[terms] = np.einsum("ts,ts->t", (group.coefs[terms] @ basis.T) ** 2, spread)
        return variances
