"""The four steps of an estimate: features, weights, sums and error bars."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, add_all, slices, sum_by_owner
from ..kernels.design import Design
from ..kernels.given import given_weights
from ..kernels.kernel import Kernel
from ..kernels.shadow import shadow_weights
from ..kernels.strata import least_squares
from ..kernels.tuned.planned import PlannedWeights, planned_fit
from ..kernels.weights import Fit, Matched
from ..measurements.protocol import Space
from ..observables.table import Observables
from ..planning.origin import planned_weights
from ..records.records import Records
from .cross_fitting import Folded, cross_fitted, folded
from .error_bars.clusters import Clusters, over_clusters, runs_of
from .error_bars.draws import blank_allowance
from .error_bars.few_shots import Sampling
from .error_bars.routes import BATCH_ENTRIES, evaluate, scatter_of
from .error_bars.scatter import Route, Scatter, Workload
from .forms import in_measurable_form, readout_for
from .missing import on_eligible_shots
from .readout import Readout, Slopes
from .shots import SortedShots, shots_of
from .sums.outcomes import ReadOutcomes
from .sums.packed import weighted_sums

MAX_COVARIANCE_OBSERVABLES = 4096


class Estimates(NamedTuple):
    """Values, and the parts of their variances."""

    values: Array
    of_shots: Array  # what the shots show
    of_calibration: Array
    unseen: Array  # the worst case for shots whose scatter the data cannot show
    allowance: Array  # what few shots or draws may have failed to show
    sampling: Sampling
    slopes: list[Slopes]

    @classmethod
    def together(cls, parts: Sequence[Estimates], readout: Readout | None) -> Estimates:
        """Add up estimates from different shots, which may share their calibrations."""
        values, of_shots, _, unseen, allowance = np.sum([part[:5] for part in parts], axis=0)
        slopes = [item for part in parts for item in part.slopes]
        of_calibration = readout.variances(len(values), slopes) if readout else 0 * values
        sampling = Sampling.together([part.sampling for part in parts])
        return cls(values, of_shots, of_calibration, unseen, allowance, sampling, slopes)

    @property
    def seen(self) -> Array:
        return self.of_shots + self.of_calibration

    @property
    def variances(self) -> Array:
        return self.seen + self.unseen + self.allowance


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Observables on records, with a kernel of the user's own or one of these.

    "fitted", "shadow" and "tuned" are as in :func:`estimate`. "planned" is the fitted kernel,
    except where a plan behind the records has weights for an observable.
    """

    records: Records
    table: Observables
    kernel: str | Kernel
    readout: Readout | None
    errors: str = "shots"
    _given: tuple[Fit, SortedShots] | None = None

    @classmethod
    def of(
        cls, records: Records, table: Observables, kernel: str | Kernel, mitigate: bool | None
    ) -> Evaluation:
        """Take the user's ``mitigate_readout``, where ``None`` means wherever possible."""
        readout = readout_for(records, mitigate)
        return cls(records, in_measurable_form(table, records, kernel, readout), kernel, readout)

    def with_fit(self, fit: Fit) -> Evaluation:
        """The same shots under other weights, which were derived from :attr:`fit`."""
        return replace(self, _given=(fit, self.shots))

    @property
    def space(self) -> Space | None:
        """The space of the shadow kernel, if that is used.

        Settings that were not drawn uniformly are their own ensemble, and the shadow kernel of
        that ensemble is the fitted one.
        """
        return shots_of(self.records).drawn_from if self.kernel == "shadow" else None

    @property
    def shots(self) -> SortedShots:
        if self._given is not None:
            return self._given[1]
        if self.space is not None:
            return shots_of(self.records).by_draw
        return self._folds.shots if self.kernel == "tuned" else self._by_setting

    @property
    def is_least_squares(self) -> bool:
        """Whether the weights are those of the fitted kernel on all shots."""
        is_other = isinstance(self.kernel, Kernel) or self.kernel == "tuned" or self.space
        return not (is_other or self._given or self.has_missing or any(self._plans))

    @property
    def has_missing(self) -> bool:
        return shots_of(self.records).missing is not None

    @cached_property
    def fit(self) -> Fit:
        """The weights. Only tuned ones need outcomes, so that refusals come before any sum."""
        if self._given is not None:
            return self._given[0]
        if not self.has_missing:
            return self._whole_fit()
        return on_eligible_shots(self._whole_fit(), self._outcomes, self.table, bool(self.space))

    def planned_fit(self, design: Design, table: Observables) -> Fit:
        """Fit the planned kernels to the design of :attr:`shots`."""
        if not any(self._plans):
            return least_squares(design, table)
        shots = self._by_setting
        plan_of = np.array(self._plan_numbers)[shots.batch_of[shots.bounds[:-1]]]
        return planned_fit(design, table, list(dict.fromkeys(self._plans)), plan_of)

    def bias_bounds(self) -> Array:
        return self.fit.bias_bounds()

    def values(self) -> Array:
        """The estimates alone."""
        if self.space is not None:
            return self.estimates().values
        pairs = ((b, outcomes) for fit, outcomes in self.by_stratum() for b in fit.blocks)
        parts = (part for pair in pairs for part in weighted_sums(*pair))
        return self.fit.constants + sum_by_owner(len(self.fit), parts)

    def estimates(self, leave_out: bool = False) -> Estimates:
        """The estimates with their variances. See :class:`Workload` for ``leave_out``."""
        space, size = self.space, len(self.fit)
        parts = [scatter_of(*pair, space is not None, leave_out) for pair in self.by_stratum()]
        found = Scatter.together([Scatter.nothing(size), *parts])
        if space is None:
            allowance = found.sampling.allowance(np.maximum(found.seen, 0) + found.unseen)
        else:
            bounds = self.table.norm_bounds()
            bounds = bounds if len(bounds) == size else np.full(size, bounds.max())
            allowance = blank_allowance(found, len(self.shots.design), bounds)
        of_shots = found.seen
        if self._unit is not None:
            for rows, clusters in self.clusters(self._unit, np.arange(size)):
                of_shots[rows] = clusters.variances(found.seen[rows])
        of_calibration = (
            self.readout.variances(size, found.slopes) if self.readout else 0 * of_shots
        )
        values = self.fit.constants + found.values
        return Estimates(
            values, of_shots, of_calibration, found.unseen, allowance, found.sampling, found.slopes
        )

    def covariance(self) -> Array:
        return covariance_of([self])

    def residuals(self, owners: Array, slopes: list[Slopes] | None = None) -> Array:
        """Those of each shot in the records, or of each draw. The readout's go into ``slopes``."""
        is_shadow = self.space is not None
        total = np.zeros((len(owners), len(self.shots.design if is_shadow else self.shots)))
        for fit, outcomes in self.by_stratum():
            if blocks := fit.select(owners):
                found = evaluate(Workload(blocks, outcomes, len(owners), Route.BY_SHOT), is_shadow)
                total[:, slice(None) if is_shadow else outcomes.shots.positions] += found.residuals
                if slopes is not None:
                    slopes += [item._replace(owners=owners[item.owners]) for item in found.slopes]
        return total

    @property
    def has_clusters(self) -> bool:
        """Whether any setting has several shots, so that its scatter can differ from theirs."""
        return bool(self.shots.design.num_repeated and self.fit.blocks)

    def clusters(self, unit: str, owners: Array) -> Iterator[tuple[slice, Clusters]]:
        """Compare "twirls", or "settings" job by job, for a few of ``owners`` at a time."""
        twirl_of, strata = shots_of(self.records).twirl_of, []
        for fit, outcomes in self.by_stratum():
            shots = outcomes.shots
            by_twirl = unit == "twirls" and twirl_of is not None
            labels = np.asarray(twirl_of)[shots.positions] if by_twirl else shots.batch_of
            strata.append((fit, outcomes, runs_of(shots, labels)))
        count = sum(len(runs.sizes) for *_, runs in strata)
        for rows in slices(len(owners), BATCH_ENTRIES // (4 * count)):
            some = owners[rows]
            parts = [
                over_clusters(Workload(fit.select(some), outcomes, len(some), Route.BY_CELL), runs)
                for fit, outcomes, runs in strata
            ]
            yield rows, Clusters(*map(np.hstack, zip(*parts, strict=True)))

    def by_stratum(self) -> Iterator[tuple[Fit, ReadOutcomes]]:
        for design in dict.fromkeys(block.design for block in self.fit.blocks):
            blocks = [block for block in self.fit.blocks if block.design is design]
            yield replace(self.fit, blocks=blocks), self._outcomes(design)

    def _whole_fit(self) -> Fit:
        design, space = self.shots.design, self.space
        if isinstance(self.kernel, Kernel):
            return given_weights(self.kernel, design)
        if self.kernel == "tuned" and not design.settings.is_inexact:  # Its bias fixes the weights.
            return cross_fitted(least_squares(design, self.table), self._folds, self.readout)
        if space is None:
            return self.planned_fit(design, self.table)
        fit = shadow_weights(space, design, self.table)
        if not space.is_finite:
            return fit
        # Finitely many settings can all miss a term, whose kernel is then 0 in every draw.
        if all(isinstance(block, Matched) and block.shots.all() for block in fit.blocks):
            return fit
        return replace(fit, invisible=replace(self, kernel="fitted")._whole_fit().invisible)

    @property
    def _unit(self) -> str | None:
        """What the error bars are taken over, if not shots. The shadow kernel has its draws."""
        if self.space is not None or not self.has_clusters:
            return None
        if self.errors == "settings":
            return "settings"
        return None if shots_of(self.records).twirl_of is None else "twirls"

    @cached_property
    def _outcomes(self) -> Callable[[Design], ReadOutcomes]:
        shots, readout = self.shots, self.readout
        return cache(lambda design: ReadOutcomes(shots.of(design), readout))

    @cached_property
    def _plans(self) -> list[PlannedWeights | None]:
        """The tuned plan behind each batch, where its weights are to be used."""
        purposes = [batch.purpose for batch in self.records._batches]
        return planned_weights(purposes, self.table) if self.kernel == "planned" else [None]

    @property
    def _plan_numbers(self) -> tuple[int, ...]:
        return tuple(map(list(dict.fromkeys(self._plans)).index, self._plans))

    @property
    def _by_setting(self) -> SortedShots:
        is_mitigated = self.readout is not None and isinstance(self.kernel, str)
        return shots_of(self.records).by_setting(is_mitigated, self._plan_numbers)

    @cached_property
    def _folds(self) -> Folded:
        return folded(self._by_setting, shots_of(self.records).twirl_of)


def covariance_of(parts: Sequence[Evaluation]) -> Array:
    """The covariances of sums of estimates from different shots, with a common readout."""
    size, readout = len(parts[0].fit), parts[0].readout
    if size > MAX_COVARIANCE_OBSERVABLES:
        raise ValueError(
            f"A covariance matrix of {size:,} observables is past the limit of "
            f"{MAX_COVARIANCE_OBSERVABLES:,}. Estimate the sums that you need as observables."
        )
    slopes: list[Slopes] = []
    matrix = add_all(_of_shots(part, slopes) for part in parts)
    return matrix + readout.covariances(size, slopes) if readout else matrix


def _of_shots(evaluation: Evaluation, slopes: list[Slopes]) -> Array:
    """The dot products of the residuals of shots, or of clusters as far as these can tell."""
    owners = np.arange(len(evaluation.fit))
    batches = list(slices(len(owners), 2 * BATCH_ENTRIES // len(evaluation.shots)))
    matrix = np.zeros((len(owners), len(owners)))
    for number, rows in enumerate(batches):
        first = evaluation.residuals(owners[rows], slopes)
        matrix[rows, rows] = first @ first.T
        for columns in batches[:number]:
            matrix[rows, columns] = first @ evaluation.residuals(owners[columns]).T
            matrix[columns, rows] = matrix[rows, columns].T
    if evaluation._unit is None:
        return matrix
    clusters = [item for _, item in evaluation.clusters(evaluation._unit, owners)]
    return Clusters(*map(np.vstack, zip(*clusters, strict=True))).covariances(matrix)
