"""Apply the weights of tuned plans to the shots that were really taken."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, divided_or_zero, members, occurrences
from .._hashing import digest
from ..model.design import Design, places_among
from ..model.fit import least_squares
from ..model.weights import Fit, averaged, renumbered
from ..observables.table import Observables
from .stored_weights import Tuning


@dataclass(frozen=True, eq=False)
class PlannedWeights:
    """A tuning, with the observables that its numbers refer to."""

    tuning: Tuning
    observables: Observables

    def numbers(self, table: Observables) -> Array:
        """The plan's number for each observable, or −1 where it has no weights for it.

        Weights serve any multiple of their observable, plus a constant.
        """
        known = {self._keys[owner]: owner for owner in self.tuning.weights}
        return np.array([known.get(key, -1) for key in _directions(table)[0]])

    @cached_property
    def _keys(self) -> list[bytes]:
        return _directions(self.observables)[0]

    def factors(self, table: Observables) -> Array:
        """Each observable over the one that was planned for."""
        return _directions(table)[1] / _directions(self.observables)[1][self.numbers(table)]

    @cached_property
    def content(self) -> str:
        """The same for all copies."""
        return digest([self.tuning.to_tree(), self.observables.to_tree()])

    def fit(self, design: Design, table: Observables) -> Fit:
        """Weigh a design that holds only settings of the plan. Other observables are fitted."""
        return self.in_place_of(least_squares(design, table), design, table)

    def in_place_of(self, fitted: Fit, design: Design, table: Observables) -> Fit:
        numbers = self.numbers(table)
        numbers[fitted.invisible.owners] = -1
        factors = self.factors(table)
        planned = places_among(self.tuning.settings, design)
        weights = renumbered(fitted.weights, np.where(numbers < 0, np.arange(len(table)), -1))
        for owner in np.flatnonzero(numbers >= 0).tolist():
            stored = self.tuning.weights[numbers[owner]]
            stored = replace(stored, values=stored.values * factors[owner])
            weights += stored.at(fitted.weights_of(owner), planned)
        return replace(fitted, weights=weights)


def _directions(table: Observables) -> tuple[list[bytes], Array]:
    """A key that all multiples of an observable share, and the size of each one, with its sign."""
    sizes = np.zeros(len(table))
    for batch in table.strings:  # Irrational weights, so that signs cannot cancel.
        sizes += np.bincount(
            batch.owners,
            batch.coeffs / (np.pi + occurrences(batch.owners)) / (math.e + batch.weight),
            len(table),
        )
    sizes[[*table.unexpanded, *np.flatnonzero(sizes == 0)]] = 1
    rounded = (batch.scaled(1 / sizes[batch.owners]) for batch in table.strings)
    strings = tuple(
        replace(batch, coeffs=batch.coeffs.astype(np.float32).astype(float)) for batch in rounded
    )
    return replace(table, constants=np.zeros(len(table)), strings=strings).fingerprints, sizes


def planned_fit(
    design: Design, table: Observables, plans: Sequence[PlannedWeights | None], plan_of: Array
) -> Fit:
    """Weigh shots of several origins, given the tuned plan, if any, behind each setting.

    Each plan's shots give an estimate, and so do all others together. These are averaged by their
    predicted precisions, unless the plain fit of all shots promises more.
    """
    plain = least_squares(design, table)
    if len(plans) == 1 and plans[0] is not None:
        return plans[0].in_place_of(plain, design, table)
    fits = []
    precisions = []
    for rows in members(plan_of):
        part = design.take(rows)
        plan = plans[plan_of[rows[0]]]
        found = least_squares(part, table)
        precision = _precisions(found)
        if plan is not None:
            # A tuned plan does as much better than a plain one as it does at its guess.
            numbers = plan.numbers(table)
            variances = plan.tuning.equivalent_variances[numbers] * plan.factors(table) ** 2
            promised = part.counts.sum() / variances
            precision = np.where((numbers >= 0) & (precision > 0), promised, precision)
            found = plan.in_place_of(found, part, table)
        fits.append(replace(found, weights=[own.within(design, rows) for own in found.weights]))
        precisions.append(precision)
    total = np.sum(precisions, axis=0)
    is_tuned = np.any([plan.numbers(table) >= 0 for plan in plans if plan], axis=0)
    is_tuned &= total > _precisions(plain)
    shares = divided_or_zero(np.array(precisions) * is_tuned, total)
    mean = averaged([*fits, plain], np.vstack([shares, ~is_tuned]))
    return replace(mean, invisible=plain.invisible)


def _precisions(found: Fit) -> Array:
    """1 / (variance + bias²) of each observable, or 0 where it is not seen."""
    errors = np.maximum(found.variances() + found.biases**2, 1e-300)
    errors[found.invisible.owners] = np.inf
    return 1 / errors
