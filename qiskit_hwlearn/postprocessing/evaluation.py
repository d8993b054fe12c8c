"""The four steps of an estimate: features, weights, sums and error bars."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, slices, sum_by_owner
from .._checks import one_of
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
from .error_bars.draws import blank_allowance
from .error_bars.few_shots import Sampling
from .error_bars.routes import BATCH_ENTRIES, evaluate, scatter_of
from .error_bars.scatter import Route, Scatter, Workload
from .readout import Readout, Slopes
from .shots import SortedShots, shots_of
from .sums.outcomes import ReadOutcomes
from .sums.packed import weighted_sums

MAX_COVARIANCE_OBSERVABLES = 4096


class Estimates(NamedTuple):
    """Values, and the parts of their variances."""

    values: Array
    seen: Array  # what the shots and the calibrations show
    unseen: Array  # the worst case for shots whose scatter the data cannot show
    allowance: Array  # what few shots or draws may have failed to show
    sampling: Sampling
    of_calibration: Array  # the part of ``seen`` that is due to readout calibrations

    @property
    def variances(self) -> Array:
        return self.seen + self.unseen + self.allowance


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Observables on records, with a kernel of the user's own or one of these.

    "fitted" and "shadow" are as in :func:`estimate`, and so is "tuned". "planned" is the fitted
    kernel, except where a plan behind the records has weights for an observable.
    """

    records: Records
    table: Observables
    kernel: str | Kernel = "fitted"
    mitigate: bool = True

    @classmethod
    def of(
        cls, records: Records, table: Observables, kernel: str | Kernel, mitigate: bool | None
    ) -> Evaluation:
        """Take the user's ``mitigate_readout``, where ``None`` means wherever possible."""
        one_of(mitigate, "mitigate_readout", (None, True, False))
        if mitigate and not all(batch.calibration for batch in records._batches):
            raise ValueError(
                "mitigate_readout=True, but some of these shots have no readout calibration. "
                "Take them with run(..., mitigate_readout=True)."
            )
        return cls(records, table, kernel, mitigate is not False)

    @property
    def space(self) -> Space | None:
        """The space of the shadow kernel, if that is used.

        Settings that were not drawn uniformly are their own ensemble, and the shadow kernel of
        that ensemble is the fitted one.
        """
        return shots_of(self.records).drawn_from if self.kernel == "shadow" else None

    @cached_property
    def readout(self) -> Readout | None:
        return Readout.of(self.records._batches) if self.mitigate else None

    @property
    def shots(self) -> SortedShots:
        if self.space is not None:
            return shots_of(self.records).by_draw
        return self._folds.shots if self.kernel == "tuned" else self._by_setting

    @property
    def is_least_squares(self) -> bool:
        """Whether the weights are those of the fitted kernel."""
        is_other = isinstance(self.kernel, Kernel) or self.kernel == "tuned" or self.space
        return not is_other and not any(self._plans)

    def fitter(self, design: Design, table: Observables) -> Fit:
        """Fit the planned kernels to the design of :attr:`shots`."""
        shots = self._by_setting
        plan_of = np.array(self._plan_numbers)[shots.batch_of[shots.bounds[:-1]]]
        return planned_fit(design, table, list(dict.fromkeys(self._plans)), plan_of)

    @cached_property
    def fit(self) -> Fit:
        """The weights. Only tuned ones need outcomes, so that refusals come before any sum."""
        design, space = self.shots.design, self.space
        if isinstance(self.kernel, Kernel):
            return given_weights(self.kernel, design)
        if self.kernel == "tuned":
            return cross_fitted(least_squares(design, self.table), self._folds, self.readout)
        if space is None:
            return (least_squares if self.is_least_squares else self.fitter)(design, self.table)
        fit = shadow_weights(space, design, self.table)
        if not space.is_finite:
            return fit
        # Finitely many settings can all miss a term, whose kernel is then 0 in every draw.
        if all(isinstance(block, Matched) and block.shots.all() for block in fit.blocks):
            return fit
        return replace(fit, invisible=replace(self, kernel="fitted").fit.invisible)

    def values(self) -> Array:
        """The estimates alone."""
        if self.space is not None:
            return self.estimates().values
        pairs = ((b, outcomes) for fit, outcomes in self._by_stratum() for b in fit.blocks)
        parts = (part for pair in pairs for part in weighted_sums(*pair))
        return self.fit.constants + sum_by_owner(len(self.table), parts)

    def estimates(self, leave_out: bool = False) -> Estimates:
        """The estimates with their variances. See :class:`Workload` for ``leave_out``."""
        space, size = self.space, len(self.table)
        parts = [scatter_of(*pair, space is not None, leave_out) for pair in self._by_stratum()]
        found = Scatter.together([Scatter.nothing(size), *parts])
        if space is None:
            allowance = found.sampling.allowance(np.maximum(found.seen, 0) + found.unseen)
        else:
            allowance = blank_allowance(found, len(self.shots.design), self.table)
        of_calibration = np.zeros(size)
        if self.readout is not None:
            of_calibration = self.readout.variances(self.readout.gradient(size, found.slopes))
        values, seen = self.fit.constants + found.values, found.seen + of_calibration
        return Estimates(values, seen, found.unseen, allowance, found.sampling, of_calibration)

    def covariance(self) -> Array:
        """The covariances that the data show: the dot products of the residuals."""
        size = len(self.table)
        if size > MAX_COVARIANCE_OBSERVABLES:
            raise ValueError(
                f"A covariance matrix of {size:,} observables is past the limit of "
                f"{MAX_COVARIANCE_OBSERVABLES:,}. Estimate the sums that you need as observables."
            )
        batches = list(slices(size, 2 * BATCH_ENTRIES // len(self.shots)))
        matrix, slopes = np.zeros((size, size)), []
        for number, rows in enumerate(batches):
            first, own_slopes = self._residuals(np.arange(size)[rows])
            slopes += own_slopes
            matrix[rows, rows] = first @ first.T
            for columns in batches[:number]:
                matrix[rows, columns] = first @ self._residuals(np.arange(size)[columns])[0].T
                matrix[columns, rows] = matrix[rows, columns].T
        if self.readout is not None:
            matrix += self.readout.covariances(self.readout.gradient(size, slopes))
        return matrix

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
        return folded(self._by_setting)

    def _residuals(self, owners: Array) -> tuple[Array, list[Slopes]]:
        """Return those of each shot in the records, or of each draw, and the readout's slopes."""
        is_shadow, slopes = self.space is not None, []
        total = np.zeros((len(owners), len(self.shots.design if is_shadow else self.shots)))
        for fit, outcomes in self._by_stratum():
            if blocks := fit.select(owners):
                found = evaluate(Workload(blocks, outcomes, len(owners), Route.BY_SHOT), is_shadow)
                is_all = is_shadow or not self.shots.design.strata
                total[:, slice(None) if is_all else outcomes.shots.positions] += found.residuals
                slopes += [item._replace(owners=owners[item.owners]) for item in found.slopes]
        return total, slopes

    def _by_stratum(self) -> Iterator[tuple[Fit, ReadOutcomes]]:
        for design in dict.fromkeys(block.design for block in self.fit.blocks):
            blocks = [block for block in self.fit.blocks if block.design is design]
            yield (
                replace(self.fit, blocks=blocks),
                ReadOutcomes(self.shots.of(design), self.readout),
            )
