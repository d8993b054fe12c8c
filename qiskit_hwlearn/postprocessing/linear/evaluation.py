"""The three steps of a linear estimate: features, weights and sums."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..._arrays import Array, divided_or_zero, sum_by_owner
from ...controls.protocol.planning import UniformSpace
from ...kernels.building import given_weights
from ...kernels.design import Design
from ...kernels.eligible import thinned, thinned_matches
from ...kernels.kernel import Kernel
from ...kernels.paired import as_played, has_pairs
from ...kernels.shadow import averaged, shadow_weights, undrawn_variances
from ...kernels.strata import least_squares
from ...kernels.tuned.cross_fitting import cross_fitted
from ...kernels.tuned.learning import Moments
from ...kernels.tuned.model import Model
from ...kernels.tuned.planned import PlannedWeights, planned_fit
from ...kernels.weights import Fit, Matched, Weights, renumbered
from ...model.features import NO_QUBIT
from ...model.invisible import Invisible, Missed
from ...observables.table import Observables
from ...plans.origin import planned_weights
from ...records.records import Records
from ..readout import Readout
from ..shots import SortedShots, shots_of
from ..sums.cells import ByMatch, ByRun, setting_cells
from ..sums.lossy_spins import block_by_pairs
from ..sums.outcomes import ReadOutcomes
from ..sums.packed import sums_of, weighted_sums
from ..uncertainty.estimates import Estimates
from ..uncertainty.influences import Unit, identity
from .by_shot import written_out
from .folds import Folded, folded, moments_of
from .noise import DrawNoise, SumNoise
from .terms import Terms

# Pairs of a term and a setting. With more, and settings of one shot each, a term's eligible shots
# count as a random sample of all, which they are if loss does not depend on the axis.
_MAX_EXACT_SINGLES = 20_000_000
_MAX_EXACT = 200_000_000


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
        return Readout.of(self.records) if self.mitigate else None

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
            fit = _on_eligible_shots(fit, self._outcomes, self.table, bool(self.space))
        if self.space is not None:
            fit = averaged(fit, self.shots.design)
        return as_played(fit, self._folds.fold_of if self.kernel == "tuned" else None)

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
        parts = []
        places = []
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
        design = self.shots.design
        space = self.space
        if isinstance(self.kernel, Kernel):
            return given_weights(self.kernel, design)
        if self.kernel == "tuned" and not design.settings.is_inexact:  # Its bias fixes the weights.
            _, fold_of, setting_of = self._folds
            fitted = least_squares(design, self.table)
            return cross_fitted(fitted, fold_of, setting_of, self._moments)
        if space is None:
            return self.planned_fit(design, self.table)
        fit = shadow_weights(space, design, self.table)
        if not space.is_finite:
            return fit
        # Finitely many settings can all miss a term, whose kernel is then 0 in every draw.
        if all(isinstance(block, Matched) and block.shots.all() for block in fit.blocks):
            return fit
        return replace(fit, invisible=replace(self, kernel="fitted")._whole_fit().invisible)

    def _moments(self, model: Model, place: Array) -> Moments:
        return moments_of(model, self._outcomes(model.design), place)

    @cached_property
    def _outcomes(self) -> Callable[[Design], ReadOutcomes]:
        shots = self.shots
        readout = self.readout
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


def _on_eligible_shots(
    fit: Fit, outcomes_of: Callable[[Design], ReadOutcomes], table: Observables, is_shadow: bool
) -> Fit:
    blocks = []
    missed: dict[int, str] = {}
    num_terms = sum(len(block.owners) for block in fit.blocks if not isinstance(block, Matched))
    for whole in fit.blocks:
        outcomes = outcomes_of(whole.design)
        if block_by_pairs(whole, outcomes):
            blocks.append(whole)
            continue
        if is_shadow and np.ptp(whole.design.counts):
            parts = (_over_draws(block, outcomes) for block in whole.chunks())
        else:
            is_sampled = is_shadow or _is_sampled(whole, num_terms)
            chunks = whole.chunks(1 if is_sampled or _is_plain_mean(whole) else None)
            parts = (_thinned(block, outcomes, is_sampled) for block in chunks)
        for kept, is_unseen in parts:
            blocks.append(kept)
            for term in np.flatnonzero(is_unseen).tolist():
                missed.setdefault(int(kept.owners[term]), _lack(kept, term))
    bounds = table.norm_bounds()
    unseen = Invisible(missed=tuple(Missed(i, bounds[i], why) for i, why in missed.items()))
    number = np.arange(len(fit))
    number[list(missed)] = -1
    constants = np.where(number < 0, table.constants, fit.constants)
    return Fit(renumbered(blocks, number), constants, Invisible.joined([fit.invisible, unseen]))


def _is_plain_mean(block: Weights) -> bool:
    return isinstance(block, Matched) and not has_pairs(block.design)


def _is_sampled(block: Weights, num_terms: int) -> bool:
    entries = num_terms * len(block.design)
    if isinstance(block, Matched) or entries <= _MAX_EXACT_SINGLES:
        return False
    if block.design.num_repeated and entries > _MAX_EXACT:
        raise ValueError(
            f"With missing outcomes, {num_terms:,} terms in {len(block.design):,} settings are "
            f"past the limit of {_MAX_EXACT:,} pairs. Estimate fewer observables at a time."
        )
    return not block.design.num_repeated


def _thinned(block: Weights, outcomes: ReadOutcomes, is_sampled: bool) -> tuple[Weights, Array]:
    features = sums_of(block, outcomes)
    shots = outcomes.shots
    if isinstance(block, Matched) and _is_plain_mean(block):
        return thinned_matches(block, features.sizes(ByMatch(shots, block))[:, 0])
    shape = (len(block.owners), -1)
    if is_sampled:
        eligible = features.sizes(ByRun(shots, np.zeros(1, dtype=np.int64))).reshape(shape)[:, 0]
        return block.scaled(len(shots) / np.maximum(eligible, 1)), eligible == 0
    return thinned(block, np.hstack([features.sizes(cells) for cells in setting_cells(shots)]))


def _over_draws(block: Weights, outcomes: ReadOutcomes) -> tuple[Weights, Array]:
    """Every draw counts alike under the shadow kernel, so each gives its own eligible share."""
    features = sums_of(block, outcomes)
    eligible = np.hstack([features.sizes(cells) for cells in setting_cells(outcomes.shots)])
    is_used = block.table() != 0 if isinstance(block, Matched) else np.ones(eligible.shape)
    shares = (is_used * eligible / block.design.counts).sum(axis=1)
    return block.scaled(divided_or_zero(is_used.sum(axis=1), shares)), shares == 0


def _lack(block: Weights, term: int) -> str:
    supports = block.features.supports
    qubits = np.setdiff1d(supports[min(term, len(supports) - 1)], [NO_QUBIT]).tolist()
    listed = ", ".join(map(str, qubits[:12])) + ", ..." * (len(qubits) > 12)
    return (
        f"a term on the qubits [{listed}], of which one or more is missing in every shot of the "
        "settings that it needs"
    )
