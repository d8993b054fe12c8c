"""Steps 1 and 2, features and weights: the kernel that was asked for, on the shots at hand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, divided_or_zero, slices
from ..kernels.building import given_weights
from ..kernels.kernel import Kernel
from ..model.design import Design
from ..model.features import NO_QUBIT, Features
from ..model.fit import least_squares, refit, with_biases
from ..model.invisible import Invisible, Missed
from ..model.polynomials import Symmetric
from ..model.products import Combinations
from ..model.weights import Fit, Fitter, Table, Weights, renumbered
from ..observables.table import Observables
from ..plans.origin import planned_weights
from ..plans.planned_weights import PlannedWeights, planned_fit
from .shots import Shots, Unit
from .spins_apart import spins_apart
from .sums import shots_that_read
from .tuned import cross_fitted

# Beyond this many draws, the undrawn settings add less than the error bar's own noise.
_MANY_DRAWS = 100
_FRESH_DRAWS = 1000
# Equal weights on shots whose variances differ by this factor cost at most 4%.
_UNEVEN_READOUT = 1.5


class Weighed(NamedTuple):
    """Weights, with the shots sorted as they need, and how they were chosen."""

    shots: Shots
    fit: Fit
    table: Any = None  # the observables, if the weights are for any
    kernel: str | Kernel = "fitted"
    tuned: Fitter | None = None  # gives the weights of tuned plans, where those are used


def weigh(shots: Shots, table: Observables, kernel: str | Kernel) -> Weighed:
    """See :func:`estimate` for the kernels. "planned" is "fitted" where no plan has weights."""
    fold_of = None
    tuned = None
    if isinstance(kernel, Kernel):
        found = given_weights(kernel, shots.design)
    elif kernel == "shadow" and shots.drawn_from is not None:
        shots = shots.by_draw
        found = _shadow(shots, table)
    elif kernel == "tuned" and not shots.settings.is_inexact:  # Its bias fixes the weights.
        shots, fold_of, found = cross_fitted(shots, table)
    elif kernel == "planned" and any(plans := planned_weights(shots.purposes, table)):
        shots, tuned = _as_planned(shots, plans)
        found = tuned(shots.design, table)
    else:
        found = least_squares(shots.design, table)
    found = as_read(shots, found, table.constants, table.norm_bounds)
    found = shots.settings.as_played(found, shots.design, fold_of)
    return Weighed(shots, found, table, kernel, tuned)


def _as_planned(shots: Shots, plans: list[PlannedWeights | None]) -> tuple[Shots, Fitter]:
    """The shots of different plans stay apart, even where their settings are equal."""
    distinct = list(dict.fromkeys(plans))
    plan_of = np.zeros(len(shots.design), dtype=np.intp)
    if len(distinct) > 1:
        of_shots = np.array(list(map(distinct.index, plans)))[shots.batch_of]
        shots, first = shots.regrouped(of_shots)
        plan_of = of_shots[first]
    return shots, partial(planned_fit, plans=distinct, plan_of=plan_of)


def _shadow(shots: Shots, table: Observables) -> Fit:
    space = shots.drawn_from
    design = shots.design
    found = space.shadow(design, table)
    # Finitely many settings can all miss a term, whose kernel is then 0 in every draw.
    are_seen = (w.is_pooled and w.table().counts.any(axis=1).all() for w in found.weights)
    if space.is_finite and not all(are_seen):
        distinct = Design(design.settings, design.counts)
        found = replace(found, invisible=least_squares(distinct, table).invisible)
    return replace(found, undrawn=_undrawn_variances(space, found, design, table))


def _undrawn_variances(space: Any, found: Fit, design: Design, table: Observables) -> Array | None:
    """A kernel can be far larger on rare settings than on any that was drawn.

    With s its mean square in a setting, take E[s; s > the largest s drawn] / (2 D), from a fixed
    sample of settings. The ½ stands for the unknown squared mean outcome there.
    """
    assert design.draws is not None
    if len(design) >= _MANY_DRAWS**2 or (count := len(np.unique(design.draws))) >= _MANY_DRAWS:
        return None
    settings = space.draw(_FRESH_DRAWS, np.random.default_rng(0))
    fresh = Design(settings, np.ones(_FRESH_DRAWS), merge=False)
    drawn = found.shot_variances(design)
    largest = (drawn * (design.counts / design.shares) ** 2).max(axis=1, keepdims=True)
    missed = []
    for chunk in slices(len(table), 2**22 // _FRESH_DRAWS):
        some = table.select(np.arange(len(table))[chunk])
        squares = space.shadow(fresh, some).shot_variances(fresh) * _FRESH_DRAWS**2
        missed.append((squares * (squares > largest[chunk] * (1 + 1e-9))).mean(axis=1))
    return divided_or_zero(np.concatenate(missed) / (2 * count), drawn @ design.counts)


def as_read(shots: Shots, found: Fit, constants: Array, norms: Callable[[], Array]) -> Fit:
    """Allow for lost atoms, for unlike calibrations, and for what post-selection lets through.

    An observable that the shots no longer determine gets its constant, and its norm as a bound.
    """
    weights = [part for own in found.weights for part in _in_usable_form(shots, own)]
    variances_of = _readout_variances(shots)
    counts_of = partial(_counts, shots) if shots.have_losses else None
    reasons: dict[int, str] = {}
    if counts_of or variances_of:
        for number, own in enumerate(weights):
            if shots.unit is Unit.DRAW:
                weights[number], is_unseen = _over_draws(shots, own)
            else:
                weights[number], is_unseen = refit(own, counts_of, variances_of)
            for term in np.flatnonzero(is_unseen).tolist():
                reasons.setdefault(int(own.owners[term]), _lack(own.features, term))
    found = replace(found, weights=weights)
    if reasons:
        is_lost = np.isin(np.arange(len(found)), list(reasons))
        bounds = norms()
        missed = tuple(Missed(owner, bounds[owner], why) for owner, why in reasons.items())
        found = replace(
            found,
            weights=renumbered(weights, np.where(is_lost, -1, np.arange(len(found)))),
            constants=np.where(is_lost, constants, found.constants),
            invisible=Invisible.joined([found.invisible, Invisible(missed=missed)]),
        )
    has_swaps = any(own.sectors and own.calibration for own in shots.readouts)
    return with_biases(found, partial(_of_swaps, shots)) if has_swaps else found


def _in_usable_form(shots: Shots, weights: Weights) -> list[Weights]:
    features = weights.features
    if features.are_parities or isinstance(features, Combinations):
        return [weights]
    if apart := spins_apart(shots, weights):
        return apart
    shots.refuse_crosstalk(np.unique(features.supports))
    return [weights]


def _counts(shots: Shots, weights: Weights) -> Array:
    return shots_that_read(shots, weights.features, shots.bounds(weights.is_pooled))


def _readout_variances(shots: Shots) -> Callable[[Weights], Array] | None:
    """The factor by which the correction raises each variance, if that differs between pools."""
    if len(shots.readouts) == 1 or shots.unit is Unit.DRAW:
        return None
    variances = np.transpose([readout.gains[0] ** 2 for readout in shots.readouts])
    if (variances.max(axis=1) < _UNEVEN_READOUT * variances.min(axis=1)).all():
        return None

    def variances_of(weights: Weights) -> Array:
        by_pool = weights.features.amplification(variances)
        return by_pool if weights.is_pooled else by_pool[:, shots.design.pool_of]

    return variances_of


def _over_draws(shots: Shots, weights: Weights) -> tuple[Weights, Array]:
    """Every shot keeps its weight, and those that read a term make up for the rest together."""
    design = shots.design
    of_a_shot = 1 if weights.is_pooled else design.shares / design.counts

    def rescaled(chunk: Weights) -> Table:
        table = chunk.table()
        counts = _counts(shots, chunk)
        all_and_read = (
            (own * of_a_shot).sum(axis=1, keepdims=True) for own in (table.counts, counts)
        )
        return Table(table.per_shot * counts * divided_or_zero(*all_and_read), counts)

    found = weights.changed(rescaled, counts_of=partial(_counts, shots))
    is_read = [c.table().counts.any(axis=1) | np.zeros(len(c), bool) for c in found.chunks()]
    return found, ~np.concatenate(is_read)


def _of_swaps(shots: Shots, weights: Weights) -> Array:
    """Two wrong bits in a sector pass the selection, and can move a term by its whole range."""
    features = weights.features
    table = weights.table().weights
    if not isinstance(features, Symmetric):
        features, table = features.as_products(table)
    by_pool = swap_chances(shots, features)
    by_cell = by_pool if weights.is_pooled else by_pool[:, shots.design.pool_of]
    shifts = (2 * features.half_ranges(table) * by_cell).sum(axis=1)
    return shifts if features is weights.features else shifts.sum(keepdims=True)


def swap_chances(shots: Shots, features: Features) -> Array:
    """Bound the chance that such a swap changes a feature, shape (supports, pools)."""
    chances = np.transpose([readout.swap_chances for readout in shots.readouts])
    by_pool = np.minimum(chances[features.supports].sum(axis=1), 1)
    if isinstance(features, Symmetric):  # A swap among its own qubits leaves the number of ones.
        by_pool *= [not set(np.flatnonzero(own)) <= set(features.qubits) for own in chances.T]
    return by_pool


def _lack(features: Features, term: int) -> str:
    supports = features.supports
    qubits = np.setdiff1d(supports[min(term, len(supports) - 1)], [NO_QUBIT]).tolist()
    listed = ", ".join(map(str, qubits[:12])) + ", ..." * (len(qubits) > 12)
    return (
        f"a term on the qubits [{listed}], of which one or more is missing in every shot of the "
        "settings that it needs"
    )
