"""The influences of groups of shots: randomizations, settings in one job, or random draws.

A cluster is a run of m shots of one setting. Its influence is Σ_terms w (Σ f − m · fitted mean)
/ √(1 − m h), with h the leverage of one shot (Bell and McCaffrey 2002).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, divided_or_zero, row_dots, slices
from ...kernels.weights import FULL_LEVERAGE, Matched, inflation
from ..shots import SortedShots
from ..sums.cells import ByMatch, ByRun, setting_cells
from ..sums.plain import sums_by_setting
from ..uncertainty.influences import (
    BATCH_ENTRIES,
    Unit,
    about_their_mean,
    observed_freedom,
    sum_of_squares,
)
from .terms import Summed, Terms


class Clusters(NamedTuple):
    """Arrays of shape (estimates, clusters)."""

    influences: Array
    planned: Array  # the variance at the maximally mixed state
    free: Array  # the same times 1 − m h, which is 0 where a cluster has none to be compared with
    compared: Array  # the same, where that is not 0

    @property
    def freedom(self) -> Array:
        """The degrees of freedom of Σ influence² (Satterthwaite 1946)."""
        shares = divided_or_zero(self.compared, self.compared.sum(axis=1, keepdims=True))
        noise = row_dots(shares**2, divided_or_zero(self.compared, self.free))
        return divided_or_zero(np.ones(1), noise)

    @property
    def compared_part(self) -> Array:
        return divided_or_zero(self.compared.sum(axis=1), self.planned.sum(axis=1))


def runs_of(shots: SortedShots, unit: Unit) -> ByRun:
    """Cut the shots of each setting into jobs, or into randomizations."""
    if unit is Unit.SETTING:
        labels = shots.units.job_of[shots.batch_of]
    elif shots.units.twirl_of is None:
        labels = shots.positions
    else:
        labels = shots.units.twirl_of[shots.positions]
    is_first = np.append(True, labels[1:] != labels[:-1])
    is_first[shots.bounds[:-1]] = True
    return ByRun(shots, np.flatnonzero(is_first))


def over_clusters(terms: Terms, runs: ByRun) -> Clusters:
    total = Clusters(*np.zeros((len(Clusters._fields), terms.size, len(runs.sizes))))
    firsts = np.flatnonzero(np.diff(runs.settings_of, prepend=-1))
    for block, features in terms.chunks(len(runs.sizes)):
        sums = features.sums(runs)
        sizes = features.sizes(runs)
        eligible = None if features.is_complete else np.add.reduceat(sizes, firsts, axis=1)
        means, leverage = block.means(np.add.reduceat(sums, firsts, axis=1), eligible)
        weights = block.table()[:, runs.settings_of]
        leverage = np.minimum(sizes * leverage[:, runs.settings_of], 1)
        planned = weights**2 * sizes * block.features.mean_squares[:, None]
        is_compared = leverage <= FULL_LEVERAGE
        columns = (
            weights * (sums - sizes * means[:, runs.settings_of]) * inflation(leverage, 0.5),
            planned,
            planned * (1 - leverage) * is_compared,
            planned * is_compared,
        )
        for column, rows in zip(total, columns, strict=True):
            column += terms.total(block.owners, rows)
    return total


def over_draws(terms: Terms) -> Summed:
    """Under the shadow kernel, an estimate is the mean over D draws, whatever shots each has."""
    shots = terms.shots
    count = len(terms.shots.design)
    matched, others = terms.by_matching()
    parts = np.zeros((terms.size, count))
    slopes = []
    for block, features in matched.chunks(1):
        cells = ByMatch(shots, block)
        by_shot = features.per_shot(cells, block.coefs)
        parts[np.unique(block.owners)] += np.add.reduceat(by_shot, shots.bounds[:-1], axis=1)
        slopes += terms.slopes(features, cells, block.coefs)
    for block, features in others.chunks(count):
        weights = block.table()
        parts += terms.total(block.owners, weights * sums_by_setting(features))
        for some in setting_cells(shots):
            slopes += terms.slopes(features, some, weights[:, some.settings])
    influences = about_their_mean(parts, np.full(count, 1 / count))
    return Summed.written_out(parts.sum(axis=1), slopes, influences)


def summed_over_draws(terms: Terms) -> tuple[Summed, Array]:
    """Return the sums, and the degrees of freedom that the sizes of the influences imply."""
    shots = terms.shots
    is_counted = np.zeros(terms.size, dtype=bool)
    for block in () if shots.design.num_repeated else terms.blocks:
        is_counted[block.owners] = isinstance(block, Matched) & (terms.counts[block.owners] == 1)
    counted = np.flatnonzero(is_counted)
    listed = np.flatnonzero(~is_counted)
    parts = [(counted, _lone_strings(terms.select(counted)))]
    freedom = np.full(terms.size, len(shots.design) - 1.0)
    for owners in (listed[some] for some in slices(len(listed), BATCH_ENTRIES // len(shots))):
        found = over_draws(terms.select(owners))
        freedom[owners] = observed_freedom(found.influences)
        parts.append((owners, found._replace(influences=None)))
    return Summed.placed(terms.size, parts), freedom


def _lone_strings(terms: Terms) -> Summed:
    """With one shot in each draw, counts give the same as :func:`over_draws`."""
    found = Summed(np.zeros(terms.size), np.zeros(terms.size), [])
    leverage = 1 / len(terms.shots) % 1
    for block, features in terms.chunks(1):
        cells = ByMatch(terms.shots, block)
        sums, squares = features.sums_and_squares(cells)
        found.values[block.owners] = row_dots(block.coefs, sums)
        found.seen[block.owners] = row_dots(block.coefs**2, sum_of_squares(sums, squares, leverage))
        found.slopes.extend(terms.slopes(features, cells, block.coefs))
    return found
