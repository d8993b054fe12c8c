"""Weights learnt from the records themselves, yet never from the shots that they weigh.

The shots are dealt into three folds, and each is weighed with the covariances of the next. No two
folds learn from each other, so their errors are uncorrelated and the usual error bars hold. Each
fold estimates the very operator that it has in the fitted kernel, and need not see the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..._checks import counted
from ..._warn import warn
from ...observables.strings import TooLargeError
from ..design import Stratum
from ..weights import Fit, Matched, Weights, renumbered
from .learning import UNSEEN_SHOTS, Moments, learnt_covariances
from .model import Model
from .solver import LEAST_SHRINKAGE, MAX_UNKNOWNS, Solver, is_solvable, shrunk

FOLDS = 3
_TOLERANCE = 1e-9
_TREND_PARAMETERS = 2  # roughly, for each unknown
_HALF_TRUSTED = 12  # the shots at which a setting's own scatter counts as half a parameter

# Gives the moments of the shots, with each cell counted under the one that is named for it.
Measure = Callable[[Model, Array], Moments]


def cross_fitted(fit: Fit, fold_of: Array, setting_of: Array, measure: Measure) -> Fit:
    """Tune the fitted kernels of a design whose cells are each one fold of one setting."""
    blocks: list[Weights] = []
    untuned: list[str] = []
    for design in dict.fromkeys(block.design for block in fit.blocks):
        own = replace(fit, blocks=[block for block in fit.blocks if block.design is design])
        cells = design.rows if isinstance(design, Stratum) else slice(None)
        tunable = _tunable(own)
        blocks += renumbered(own.blocks, np.where(tunable, -1, np.arange(len(fit))))
        for owner in np.flatnonzero(tunable).tolist():
            plain = own.blocks_of(owner)
            try:
                model = Model(design, plain)
                weights = _weights(model, measure, fold_of[cells], setting_of[cells])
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


def _weights(model: Model, measure: Measure, fold_of: Array, setting_of: Array) -> Array:
    if not is_solvable(model):
        raise TooLargeError(
            f"it has {model.num_unknowns:,} unknowns, where the limit is {MAX_UNKNOWNS:,}, in "
            f"{len(model.design):,} settings"
        )
    weights = model.fitted.copy()
    for fold in np.unique(fold_of):
        moments = measure(model, _learning_cells(fold, fold_of, setting_of))
        is_own = fold_of == fold
        found = _fold_weights(model, moments, model.design.counts * is_own)
        weights = np.where(is_own[model.setting_of], found, weights)
    return weights


def _learning_cells(fold: int, fold_of: Array, setting_of: Array) -> Array:
    """For each cell of the next fold, the cell that learns from it. For all others, −1.

    That is the cell of the same setting in this fold. Where there is none, the cell stands for
    itself, and counts through the trend over the settings.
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
    before, after = (_risk(model, covariances, w, counts) for w in (model.fitted, tuned))
    by_chance = _overfit(model, moments) * after
    if before - after <= by_chance:
        return model.fitted
    # Go only as far from the fitted weights as the gain is real.
    return tuned + by_chance / (before - after) * (model.fitted - tuned)


def _risk(model: Model, covariances: Array, weights: Array, counts: Array) -> float:
    """The variance, and that of a few outcomes too rare to have come up, at the largest weights."""
    of_one_shot = model.layout.forms(model.prior, weights)[counts > 0].max()
    return model.layout.forms(covariances, weights) @ counts + UNSEEN_SHOTS * of_one_shot


def _overfit(model: Model, moments: Moments) -> float:
    """Fitting p parameters to N shots seems to gain p / N of the variance, even from noise."""
    repeats = np.maximum(moments.shots - 1, 0)
    own = model.layout.sizes @ (repeats / (repeats + _HALF_TRUSTED))
    return (own + _TREND_PARAMETERS * model.num_unknowns) / max(moments.shots.sum(), 1)
