"""Apply the weights of tuned plans to the shots that were really taken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array, members
from ..._hashing import digest
from ...controls.protocol.estimating import concatenate
from ...model.terms import MAX_ENTRIES
from ...observables.table import Observables
from ..design import Design, Stratum
from ..least_squares import fit_whole
from ..strata import least_squares, precisions_of
from ..weights import Fit, by_parts, renumbered, weighted_mean
from .model import Model
from .stored import Tuning

_CHEAP_ENTRIES = 2e7


@dataclass(frozen=True, eq=False)
class PlannedWeights:
    """A tuning, with the observables that its numbers refer to."""

    tuning: Tuning
    observables: Observables

    def numbers(self, table: Observables) -> Array:
        """The plan's number for each observable, or −1 where it has no weights for it."""
        keys = self.observables.fingerprints
        known = {keys[owner]: owner for owner in self.tuning.weights}
        return np.array([known.get(key, -1) for key in table.fingerprints])

    @cached_property
    def content(self) -> str:
        """The same for all copies."""
        return digest([self.tuning.to_tree(), self.observables.to_tree()])

    def fit(self, design: Design, table: Observables) -> Fit:
        """Fit on a design that holds only settings of the plan."""
        fit = fit_whole(design, table)
        numbers = self.numbers(table)
        numbers[fit.invisible.owners] = -1
        planned = self._planned_settings(design)
        blocks = renumbered(fit.blocks, np.where(numbers < 0, np.arange(len(table)), -1))
        for owner in np.flatnonzero(numbers >= 0).tolist():
            model = Model(design, fit.blocks_of(owner))
            blocks += model.blocks(self.tuning.weights[numbers[owner]].at(model, planned))
        return replace(fit, blocks=blocks)

    def _planned_settings(self, design: Design) -> Array:
        """The plan's number for each setting of the design."""
        both = concatenate([self.tuning.settings, design.settings]).exact()
        places = Design(both, np.full(len(both), 2), merge=True).place
        own, measured = np.split(places, [-len(design)])
        numbers = np.zeros(len(both), dtype=np.intp)
        numbers[own] = np.arange(len(own))
        return numbers[measured]

    def alone(self, design: Design, table: Observables) -> Fit:
        """The same, with the usual fit for the observables that have no weights here."""
        return by_parts(table, self.numbers(table) >= 0, self.fit, least_squares, design)


def planned_fit(
    design: Design, table: Observables, plans: Sequence[PlannedWeights | None], plan_of: Array
) -> Fit:
    """Fit shots of several sources, given the tuned plan, if any, behind each setting.

    Each plan's shots give an estimate, and so do all others together. These are averaged by their
    predicted precisions, unless the plain fit of all shots promises more.
    """
    if len(plans) == 1 and plans[0] is not None:
        return plans[0].alone(design, table)
    fits = []
    precisions = []
    for rows in members(plan_of):
        stratum = Stratum(design, rows)
        plan = plans[plan_of[rows[0]]]
        fitted = fit_whole(stratum, table, MAX_ENTRIES if plan else _CHEAP_ENTRIES)
        fits.append(plan.fit(stratum, table) if plan else fitted)
        precisions.append(_precisions(fitted, stratum, plan, table))
    plain = least_squares(design, table)
    total = np.sum(precisions, axis=0)
    is_tuned = np.any([plan.numbers(table) >= 0 for plan in plans if plan], axis=0)
    is_tuned &= total > precisions_of(plain, np.ones(table.num_qubits))
    shares = np.array(precisions) * is_tuned / np.where(total > 0, total, 1)
    averaged = weighted_mean([*fits, plain], np.vstack([shares, ~is_tuned]))
    return replace(averaged, invisible=plain.invisible)


def _precisions(
    fitted: Fit, stratum: Stratum, plan: PlannedWeights | None, table: Observables
) -> Array:
    """A tuned plan does as much better than the plain one as it does at its guess."""
    precisions = precisions_of(fitted, stratum.readout_noise)
    if plan is None:
        return precisions
    numbers = plan.numbers(table)
    promised = stratum.counts.sum() / plan.tuning.equivalent_variances[numbers]
    return np.where((numbers >= 0) & (precisions > 0), promised, precisions)
