"""Weighted sums as sources of noise, with shots, clusters or draws as their units."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._arrays import Array, divided_or_zero, slices
from ..readout import Slopes
from ..uncertainty.few_shots import Sampling, Scatter
from ..uncertainty.influences import BATCH_ENTRIES, Influences, ShotNoise, Sparse, Unit
from .by_shot import summed, written_out
from .clusters import over_clusters, over_draws, runs_of, summed_over_draws
from .pairs import covariance_of_singles
from .random_outcomes import sampling_of
from .terms import Summed, Terms

_FEW_ESTIMATES = 16
_TERMS_PER_WRITING = 32  # Adding this many terms to a row takes as long as writing out another.


class SumNoise(ShotNoise):
    """Estimates on the settings of one design."""

    def __init__(self, terms: Terms, unit: Unit, leave_out: bool = False) -> None:
        self._terms = terms
        self._leave_out = leave_out
        self.size = terms.size
        self.unit = unit
        self.num_units = len(terms.shots)

    def first_pass(self) -> tuple[Array, list[Slopes]]:
        """Return the values and their slopes, which come with :attr:`own` at no further cost."""
        found, self.own = self._pass(self._terms, self._leave_out)
        return found.values, found.slopes

    @cached_property
    def names(self) -> Array:
        shots = self._terms.shots
        if self.unit is Unit.SHOT:
            return shots.names(Unit.SHOT)
        return np.append(shots.names(Unit.SHOT), np.unique(shots.names(self.unit)))

    def influences(self, combinations: Sparse, unit: Unit, imagined: int = 0) -> Influences:
        if unit is self.unit and not imagined and self._few is not None:
            return Influences(self._few.names, combinations @ self._few.values)
        terms = replace(self._terms, with_slopes=False).imagined(imagined)
        shared = self._much_used(combinations)
        if not len(shared):
            return self._influences(terms.combined(combinations), unit)
        names, values = self._influences(terms.select(shared), unit)
        parts = [Influences(names, combinations[:, shared].toarray() @ values)]
        rest = combinations.copy()
        rest.data[np.isin(rest.indices, shared)] = 0
        rest.eliminate_zeros()
        parts += [self._influences(terms.combined(rest), unit)] if rest.nnz else []
        return Influences.summed(parts)

    def measure(self, combinations: Sparse) -> Scatter:
        terms = self._terms.combined(combinations)
        if self._is_by_shot and self._few is not None:
            return Scatter.without_round_off(self.seen(combinations), sampling_of(terms))
        return self._pass(terms)[1]

    def sampling(self, combinations: Sparse) -> Sampling:
        if self._is_by_shot:
            return sampling_of(self._terms.combined(combinations))
        return super().sampling(combinations)

    def quick_covariance(self, combinations: Sparse) -> Array | None:
        if not self._is_by_shot or combinations.nnz > combinations.shape[0]:
            return None
        return covariance_of_singles(self._terms.combined(combinations))

    def _much_used(self, combinations: Sparse) -> Array:
        """The estimates that are quicker to write out once than in each combination."""
        uses = np.bincount(combinations.indices, minlength=self.size)
        saved_terms = (uses - 1) * self._terms.counts
        shared = np.flatnonzero(saved_terms > _TERMS_PER_WRITING + combinations.shape[0] / 4)
        return shared if len(shared) * self.num_units <= 8 * BATCH_ENTRIES else shared[:0]

    @property
    def _is_by_shot(self) -> bool:
        return self.unit is Unit.SHOT and not self._has_clusters(Unit.SHOT)

    @cached_property
    def _few(self) -> Influences | None:
        """The influences of a few estimates are kept, as many functions of them tend to follow."""
        if self.size > _FEW_ESTIMATES or self.size * self.num_units > BATCH_ENTRIES:
            return None
        return self._influences(replace(self._terms, with_slopes=False), self.unit)

    def _pass(self, terms: Terms, leave_out: bool = False) -> tuple[Summed, Scatter]:
        found = summed(terms, leave_out)
        of_shots = Scatter.without_round_off(found.seen, sampling_of(terms))
        if not self._has_clusters(self.unit):
            return found, of_shots
        seen, freedom = np.zeros((2, terms.size))
        runs = runs_of(terms.shots, self.unit)
        for rows in slices(terms.size, BATCH_ENTRIES // (4 * len(runs.sizes))):
            clusters = over_clusters(terms.select(rows), runs)
            names = terms.shots.names(self.unit, runs.starts)
            seen[rows] = Influences.gathered(names, clusters.influences).variances
            seen[rows] += (1 - clusters.compared_part) * of_shots.seen[rows]
            freedom[rows] = np.where(clusters.compared_part > 0, clusters.freedom, np.inf)
        freedom = np.minimum(freedom, of_shots.sampling.freedom)
        seen[seen < 1e-24 * of_shots.sampling.mixed] = 0
        return found, Scatter(seen, of_shots.for_clusters(freedom))

    def _influences(self, terms: Terms, unit: Unit) -> Influences:
        """Clusters that have none to be compared with fall back on their shots."""
        shots = terms.shots
        if not self._has_clusters(unit):
            names = shots.names(unit)
            is_distinct = unit is Unit.SHOT and shots.units.twirl_of is None
            build = Influences if is_distinct else Influences.gathered
            return build(names, written_out(terms).influences)
        runs = runs_of(shots, unit)
        clusters = over_clusters(terms, runs)
        found = Influences.gathered(shots.names(unit, runs.starts), clusters.influences)
        lone_part = (1 - clusters.compared_part) * clusters.planned.any(axis=1)
        if not (lone_part > 1e-12).any():
            return found
        by_shot = written_out(terms).influences * np.sqrt(np.maximum(lone_part, 0))[:, None]
        names = np.append(found.names, shots.names(None))
        return Influences.gathered(names, np.hstack([found.values, by_shot]))

    def _has_clusters(self, unit: Unit) -> bool:
        shots = self._terms.shots
        is_grouped = unit is Unit.SETTING or shots.units.twirl_of is not None
        return is_grouped and bool(shots.design.num_repeated)


class DrawNoise(SumNoise):
    """Estimates under the shadow kernel.

    Args:
        undrawn: For each estimate, what settings that did not come up can add to its variance, in
            units of that for random outcomes.
    """

    def __init__(self, terms: Terms, undrawn: Array) -> None:
        super().__init__(terms, Unit.DRAW)
        self._undrawn = undrawn

    def first_pass(self) -> tuple[Array, list[Slopes]]:
        found, scatter = self._pass(self._terms)
        self.own = _with_undrawn(scatter, self._undrawn)
        return found.values, found.slopes

    def measure(self, combinations: Sparse) -> Scatter:
        squares = combinations.power(2)
        own = self.own.sampling
        undrawn = divided_or_zero(squares @ own.unseen, squares @ own.mixed)
        return _with_undrawn(super().measure(combinations), undrawn)

    def _pass(self, terms: Terms, leave_out: bool = False) -> tuple[Summed, Scatter]:
        found, freedom = summed_over_draws(terms)
        sampling = sampling_of(terms)
        sampling = sampling._replace(freedom=np.minimum(freedom, sampling.freedom))
        return found, Scatter.without_round_off(found.seen, sampling)

    def _influences(self, terms: Terms, unit: Unit) -> Influences:
        shots = terms.shots
        if unit is Unit.DRAW:
            return Influences(shots.names(unit, shots.bounds[:-1]), over_draws(terms).influences)
        return Influences.gathered(shots.names(unit), written_out(terms).influences)


def _with_undrawn(scatter: Scatter, undrawn: Array) -> Scatter:
    sampling = scatter.sampling
    return Scatter(scatter.seen, sampling._replace(unseen=undrawn * sampling.mixed))
