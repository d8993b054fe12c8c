"""The three steps of a linear estimate: features, weights and sums."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..._arrays import Array, sum_by_owner
from ...kernels.design import Design
from ...kernels.given import given_weights
from ...kernels.kernel import Kernel
from ...kernels.shadow import averaged, shadow_weights, undrawn_variances
from ...kernels.strata import least_squares
from ...kernels.tuned.planned import PlannedWeights, planned_fit
from ...kernels.weights import Fit, Matched
from ...measurements.protocol.planning import UniformSpace
from ...observables.table import Observables
from ...planning.origin import planned_weights
from ...records.records import Records
from ..readout.model import Readout
from ..shots import SortedShots, shots_of
from ..sums.outcomes import ReadOutcomes
from ..sums.packed import weighted_sums
from ..uncertainty.estimates import Estimates
from ..uncertainty.influences import Unit, identity
from .by_shot import written_out
from .cross_fitting import Folded, cross_fitted, folded
from .missing import on_eligible_shots
from .noise import DrawNoise, SumNoise
from .terms import Terms


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Observables on records, with a kernel of the user's own or one of these.

    "fitted", "shadow" and "tuned" are as in :func:`estimate`. "planned" is the fitted kernel,
    except where a plan behind the records has weights for an observable.
    """

    records: Records
    table: Observables
    kernel: str | Kernel
    mitigate: bool
    unit: Unit = Unit.SHOT

    @cached_property
    def readout(self) -> Readout | None:
        return Readout.of(self.records._batches) if self.mitigate else None

    @property
    def space(self) -> UniformSpace | None:
        """The space of the shadow kernel, if that is used.

        Settings that were not drawn uniformly are their own ensemble, and the shadow kernel of
        that ensemble is the fitted one.
        """
        return shots_of(self.records).drawn_from if self.kernel == "shadow" else None

    @property
    def shots(self) -> SortedShots:
        if self.space is not None:
            return shots_of(self.records).by_draw
        return self._folds.shots if self.kernel == "tuned" else self._by_setting

    @property
    def is_least_squares(self) -> bool:
        """Whether the weights are those of the fitted kernel on all shots."""
        is_other = isinstance(self.kernel, Kernel) or self.kernel == "tuned" or self.space
        return not (is_other or self.has_missing or any(self._plans))

    @property
    def has_missing(self) -> bool:
        return shots_of(self.records).missing is not None

    @cached_property
    def fit(self) -> Fit:
        """The weights. Only tuned ones need outcomes, so that refusals come before any sum."""
        fit = self._whole_fit()
        if self.has_missing:
            fit = on_eligible_shots(fit, self._outcomes, self.table, bool(self.space))
        return fit if self.space is None else averaged(fit, self.shots.design)

    def planned_fit(self, design: Design, table: Observables) -> Fit:
        """Fit the planned kernels to the design of :attr:`shots`."""
        if not any(self._plans):
            return least_squares(design, table)
        shots = self._by_setting
        plan_of = np.array(self._plan_numbers)[shots.batch_of[shots.bounds[:-1]]]
        return planned_fit(design, table, list(dict.fromkeys(self._plans)), plan_of)

    def values(self) -> Array:
        """The estimates, with no regard to their noise."""
        pairs = ((block, terms.outcomes) for terms in self.by_stratum() for block in terms.blocks)
        parts = (part for pair in pairs for part in weighted_sums(*pair))
        return self.fit.constants + sum_by_owner(len(self.fit), parts)

    def estimates(self, leave_out: bool = False) -> Estimates:
        """See :func:`summed` for ``leave_out``."""
        return self.estimates_of(self.fit, np.arange(len(self.fit)), leave_out)

    def estimates_of(self, fit: Fit, observables: Array, leave_out: bool = False) -> Estimates:
        """Estimate pieces of :attr:`fit`, given the observable to which each belongs."""
        parts, places = [], []
        for terms in self.by_stratum(fit):
            owners = np.flatnonzero(terms.counts)
            own = replace(terms.select(owners), with_slopes=True)
            if self.space is None:
                source = SumNoise(own, self.unit, leave_out)
            else:
                undrawn = undrawn_variances(self.space, self.fit, self.shots.design, self.table)
                source = DrawNoise(own, undrawn[observables[owners]])
            values, slopes = source.first_pass()
            found = Estimates.of_shots(values, 0.0, source)
            parts.append(self.readout.with_noise(found, slopes) if self.readout else found)
            places.append(owners)
        if not parts:
            total = Estimates.exact(np.zeros(len(fit)))
        elif len(parts) == 1 and len(places[0]) == len(fit):
            total = parts[0]
        else:
            total = Estimates.joined(parts).mapped(identity(len(fit))[np.concatenate(places)].T)
        return total.changed(values=total.values + fit.constants, bias_bounds=fit.bias_bounds())

    def influences(self, owners: Array) -> Array:
        """Those of each shot in the records."""
        total = np.zeros((len(owners), len(self.shots)))
        for terms in self.by_stratum():
            total[:, terms.shots.positions] += written_out(terms.select(owners)).influences
        return total

    def by_stratum(self, fit: Fit | None = None) -> Iterator[Terms]:
        fit = self.fit if fit is None else fit
        for design in dict.fromkeys(block.design for block in fit.blocks):
            blocks = [block for block in fit.blocks if block.design is design]
            yield Terms(blocks, self._outcomes(design), len(fit))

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

    @cached_property
    def _outcomes(self) -> Callable[[Design], ReadOutcomes]:
        shots, readout = self.shots, self.readout
        return cache(lambda design: ReadOutcomes(shots.of(design), readout))

    @cached_property
    def _plans(self) -> list[PlannedWeights | None]:
        """The tuned plan behind each batch, where its weights are to be used."""
        purposes = [batch.purpose for batch in self.records._batches]
        return planned_weights(purposes, self.table) if self.kernel == "planned" else [None]

    @cached_property
    def _plan_numbers(self) -> tuple[int, ...]:
        numbers = {plan: number for number, plan in enumerate(dict.fromkeys(self._plans))}
        return tuple(numbers[plan] for plan in self._plans)

    @cached_property
    def _by_setting(self) -> SortedShots:
        is_mitigated = self.readout is not None and isinstance(self.kernel, str)
        return shots_of(self.records).by_setting(is_mitigated, self._plan_numbers)

    @cached_property
    def _folds(self) -> Folded:
        return folded(self._by_setting)
