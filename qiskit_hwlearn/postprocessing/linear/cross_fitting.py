"""Weights learnt from the records themselves, yet never from the shots that they weigh.

The shots are dealt into three folds, and each is weighed with the covariances of the next. No two
folds learn from each other, so their errors are uncorrelated and the usual error bars hold. Each
fold estimates the very operator that it has in the fitted kernel, and need not see the rest.
"""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._checks import counted
from ..._warn import warn
from ...kernels.design import Stratum
from ...kernels.tuned.learning import Moments, learnt_covariances
from ...kernels.tuned.model import Model
from ...kernels.tuned.solver import LEAST_SHRINKAGE, MAX_UNKNOWNS, Solver, is_solvable, shrunk
from ...kernels.weights import Fit, Matched, Weights, renumbered
from ...observables.strings import TooLargeError
from ..readout.model import Readout
from ..shots import SortedShots
from ..sums.outcomes import ReadOutcomes
from ..uncertainty.influences import Unit
from .clusters import runs_of
from .moments import moments_of

FOLDS = 3
_MIN_SPLIT = 6  # A setting with fewer shots goes whole into one fold, and keeps its error bar.
_TOLERANCE = 1e-9
_TREND_PARAMETERS = 2  # roughly, for each unknown
_HALF_TRUSTED = 12  # the shots at which a setting's own scatter counts as half a parameter


class Folded(NamedTuple):
    """Shots sorted by fold within each setting. Each such cell is a setting of the design."""

    shots: SortedShots
    fold_of: Array  # of each cell
    setting_of: Array


def folded(shots: SortedShots) -> Folded:
    """Deal at random, since shots from counts come sorted. Equal shots are dealt alike.

    The shots of one randomization are not independent, and stay together.
    """
    head = shots.words[:, :256] if shots.totals is None else shots.totals[:4096]
    rng = np.random.default_rng(zlib.crc32(head.tobytes()))
    setting_of = shots.setting_of
    units = runs_of(shots, Unit.SHOT)
    turn = np.empty(len(units.sizes), dtype=np.intp)
    turn[np.lexsort([rng.random(len(turn)), units.settings_of])] = np.arange(len(turn))
    is_split = np.bincount(units.settings_of)[units.settings_of] >= _MIN_SPLIT
    fold = (np.where(is_split, turn, units.settings_of) % FOLDS).repeat(units.sizes.astype(np.intp))
    regrouped, first = shots.regrouped(fold)
    return Folded(regrouped, fold[first], setting_of[first])


def cross_fitted(fit: Fit, folds: Folded, readout: Readout | None) -> Fit:
    """Tune the fitted kernels of a folded design."""
    blocks: list[Weights] = []
    untuned: list[str] = []
    for design in dict.fromkeys(block.design for block in fit.blocks):
        own = replace(fit, blocks=[block for block in fit.blocks if block.design is design])
        cells = design.rows if isinstance(design, Stratum) else slice(None)
        outcomes = ReadOutcomes(folds.shots.of(design), readout)
        tunable = _tunable(own)
        blocks += renumbered(own.blocks, np.where(tunable, -1, np.arange(len(fit))))
        for owner in np.flatnonzero(tunable).tolist():
            plain = own.blocks_of(owner)
            try:
                model = Model(design, plain)
                weights = _weights(model, outcomes, folds.fold_of[cells], folds.setting_of[cells])
                blocks += model.blocks(weights)
            except TooLargeError as error:
                blocks += plain
                untuned.append(str(error))
    if untuned:
        warn(
            f"The fitted kernel is kept for {counted(len(untuned), 'observable')} too large to "
            f"tune: {untuned[0]}."
        )
    return replace(fit, blocks=blocks)


def _tunable(fit: Fit) -> Array:
    """A lone Pauli string, or a term with no more settings than unknowns, has no choice."""
    freedom = np.zeros(len(fit))
    for block in fit.blocks:
        np.add.at(freedom, block.owners, 1 if isinstance(block, Matched) else 2)
    return freedom > 1


def _weights(model: Model, outcomes: ReadOutcomes, fold_of: Array, setting_of: Array) -> Array:
    if not is_solvable(model):
        raise TooLargeError(
            f"it has {model.num_unknowns:,} unknowns, where the limit is {MAX_UNKNOWNS:,}, in "
            f"{len(model.design):,} settings"
        )
    weights = model.fitted.copy()
    for fold in np.unique(fold_of):
        moments = moments_of(model, outcomes, _teachers(fold, fold_of, setting_of))
        is_own = fold_of == fold
        found = _fold_weights(model, moments, model.design.counts * is_own)
        weights = np.where(is_own[model.setting_of], found, weights)
    return weights


def _teachers(fold: int, fold_of: Array, setting_of: Array) -> Array:
    """For each cell of the next fold, the cell that learns from it. For all others, −1.

    That is the cell of the same setting in this fold. Where there is none, the cell stands for
    itself, and teaches through the trend over the settings.
    """
    own = np.flatnonzero(fold_of == fold)
    twin = np.full(setting_of.max() + 1, -1)
    twin[setting_of[own]] = own
    place = np.where(twin[setting_of] < 0, np.arange(len(fold_of)), twin[setting_of])
    return np.where(fold_of == (fold + 1) % FOLDS, place, -1)


def _fold_weights(model: Model, moments: Moments, counts: Array) -> Array:
    """Weights for the shots ``counts``, which measure what the fitted ones do on these shots."""
    covariances = shrunk(model, learnt_covariances(model, moments).covariances, LEAST_SHRINKAGE)
    target = model.target(counts)
    tuned = Solver.of(model, covariances).weights(counts, target)
    missed = model.rows.T @ (counts[model.setting_of] * tuned) - target
    if not np.linalg.norm(missed) <= _TOLERANCE * np.linalg.norm(target):
        return model.fitted  # Round-off has spoilt the solution.
    before, after = (model.layout.forms(covariances, w) @ counts for w in (model.fitted, tuned))
    by_chance = _overfit(model, moments) * after
    if before - after <= by_chance:
        return model.fitted
    # Go only as far from the fitted weights as the gain is real.
    return tuned + by_chance / (before - after) * (model.fitted - tuned)


def _overfit(model: Model, moments: Moments) -> float:
    """Fitting p parameters to N shots seems to gain p / N of the variance, even from noise."""
    repeats = np.maximum(moments.shots - 1, 0)
    own = model.layout.sizes @ (repeats / (repeats + _HALF_TRUSTED))
    return (own + _TREND_PARAMETERS * model.num_unknowns) / max(moments.shots.sum(), 1)
