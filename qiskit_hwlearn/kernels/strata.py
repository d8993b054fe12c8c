"""Fit merged shots of unlike kinds: as one where that is cheap, and otherwise kind by kind.

One stray tilted shot would turn the mean of a Pauli string of weight k into a regression on 3^k
features. So each kind of shot, or stratum, gives an estimate of its own, and these are averaged
with weights 1 / (variance + bias²). Both ways are unbiased.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Array, sum_by_owner
from ..model.invisible import Invisible, Missed
from ..observables.table import Observables
from .design import Design, Stratum
from .least_squares import fit_whole
from .weights import Fit, Weights, renumbered, weighted_mean

_CHEAP_ZONES = 12
_CHEAP_ENTRIES = 2e6
_LEAST_WEIGHT = 0.02  # a stratum with less in an average is left out
# Where the strata that see a term hold less of the shots, the others may see it together.
_LEAST_COVERAGE = 0.1
_LAST_RESORT = 1e12  # for an estimate that has no error bar of its own


def least_squares(design: Design, table: Observables) -> Fit:
    """Return the fitted kernels, each from the first way of fitting that sees its observable."""
    blocks: list[Weights] = []
    constants = np.zeros(len(table))
    left = np.arange(len(table))
    for attempt in _attempts(design):
        if not len(left):
            break
        fit = attempt(table.select(left))
        is_seen = ~np.isin(np.arange(len(left)), fit.invisible.owners)
        blocks += renumbered(fit.blocks, np.where(is_seen, left, -1))
        constants[left] = fit.constants
        left = left[~is_seen]
    if not len(left):
        return Fit(blocks, constants, Invisible())
    fit = fit_whole(design, table if len(left) == len(table) else table.select(left))
    fit.invisible.check_limits()
    constants[left] = fit.constants
    return Fit(blocks + renumbered(fit.blocks, left), constants, fit.invisible.renumbered(left))


def _attempts(design: Design) -> list[Callable[[Observables], Fit]]:
    if not design.strata or not design.settings.are_terms_separable:
        return []
    whole = partial(fit_whole, design)
    zones = design.settings.zone_of.max() + 1
    if design.has_uneven_readout:
        return [partial(_averaged, design.strata, 0.0)]
    if zones == 1 or design.families is None:
        return [whole, partial(_averaged, design.strata, 0.0)]
    cheap = [partial(whole, max_entries=_CHEAP_ENTRIES)] if zones <= _CHEAP_ZONES else []
    covered, any_at_all = (partial(_averaged, design.strata, c) for c in (_LEAST_COVERAGE, 0.0))
    return [*cheap, covered, whole, any_at_all]


def _averaged(strata: list[Stratum], least_coverage: float, table: Observables) -> Fit:
    pieces, owner_of = _by_support(table)
    fits = [fit_whole(stratum, pieces) for stratum in strata]
    precisions = np.array(list(map(precisions_of, fits, (item.readout_noise for item in strata))))
    shots = np.array([stratum.counts.sum() for stratum in strata])
    is_lost = shots @ (precisions > 0) <= least_coverage * shots.sum()
    precisions *= precisions >= _LEAST_WEIGHT * precisions.max(axis=0)
    weights = precisions / np.where(precisions.any(axis=0), precisions.sum(axis=0), 1)
    mean = weighted_mean(fits, weights)
    constants = table.constants + np.bincount(owner_of, mean.constants, len(table))
    lost = tuple(Missed(owner, np.inf, "") for owner in np.unique(owner_of[is_lost]).tolist())
    return Fit(renumbered(mean.blocks, owner_of), constants, Invisible(missed=lost))


def precisions_of(fit: Fit, readout_noise: Array) -> Array:
    """Return 1 / (variance + bias²) of each observable, or 0 where it is not seen."""
    noise = np.append(readout_noise, 1.0)  # NO_QUBIT adds none
    with np.errstate(invalid="ignore", over="ignore"):
        parts = [
            (block.support_owners, block.variances() * noise[block.features.supports].prod(axis=1))
            for block in fit.blocks
        ]
    errors = np.nan_to_num(sum_by_owner(len(fit), parts), nan=np.inf, posinf=np.inf)
    for block in fit.blocks:
        errors[block.owners[block.rest_on_one_shot()]] *= _LAST_RESORT
    errors[fit.invisible.owners] = np.inf
    return 1 / np.maximum(errors + fit.bias_bounds() ** 2, 1e-300)


def _by_support(table: Observables) -> tuple[Observables, Array]:
    """Make each support of each observable one of its own, and list where each came from."""
    owners = [np.array(list(table.unexpanded), dtype=np.intp)]
    batches = []
    for strings in table.strings:
        first, part_of = strings.parts()
        batches.append(replace(strings, owners=part_of + sum(map(len, owners))))
        owners.append(strings.owners[first])
    count = sum(map(len, owners))
    unexpanded = dict(enumerate(table.unexpanded.values()))
    pieces = Observables(table.num_qubits, (count,), np.zeros(count), tuple(batches), unexpanded)
    return pieces, np.concatenate(owners)
