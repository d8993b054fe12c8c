"""Weights learnt from the records themselves, yet never from the shots that they weigh.

The shots are dealt into three folds, and each is weighed with the covariances of the next. No two
folds learn from each other, so their errors are uncorrelated and the usual error bars hold. Each
fold estimates the very operator that it has in the fitted kernel, and need not see the rest.
"""

from __future__ import annotations

import zlib
from dataclasses import replace

import numpy as np

from .._arrays import Array, group_by, members, sum_by_owner
from .._checks import counted
from .._warn import warn
from ..model.covariances import UNSEEN_SHOTS, Moments, learnt_covariances
from ..model.features import Features, Run
from ..model.fit import least_squares
from ..model.joint import Model
from ..model.solver import LEAST_SHRINKAGE, MAX_UNKNOWNS, Solver, is_solvable, shrunk
from ..model.weights import Fit, renumbered
from ..observables.strings import TooLargeError
from ..observables.table import Observables
from .shots import Shots, Unit

FOLDS = 3
_MIN_SPLIT = 6  # A setting with fewer shots goes whole into one fold, and keeps its error bar.
_RUN_SHOTS = 4096
_TOLERANCE = 1e-9
_TREND_PARAMETERS = 2  # roughly, for each unknown
_HALF_TRUSTED = 12  # the shots at which a setting's own scatter counts as half a parameter


def cross_fitted(shots: Shots, table: Observables) -> tuple[Shots, Array, Fit]:
    """Return the shots with each fold of a setting as a cell, each cell's fold, and the fit."""
    folds = _dealt(shots)
    regrouped, first = shots.regrouped(folds)
    found = least_squares(regrouped.design, table)
    # A lone Pauli string has no choice.
    choices = ((own.owners, np.full(len(own), 2 - own.is_pooled)) for own in found.weights)
    is_tunable = sum_by_owner(len(found), choices) > 1
    weights = renumbered(found.weights, np.where(is_tunable, -1, np.arange(len(found))))
    untuned = []
    for owner in np.flatnonzero(is_tunable).tolist():
        plain = found.weights_of(owner)
        try:
            model = Model(regrouped.design, plain)
            per_shot = _weights(model, regrouped, folds[first], shots.setting_of[first])
            weights += model.weights(per_shot * regrouped.design.counts[model.setting_of])
        except TooLargeError as error:
            weights += plain
            untuned.append(str(error))
    if untuned:
        warn(
            f"The fitted kernel is kept for {counted(len(untuned), 'observable')} too large to "
            f"tune: {untuned[0]}."
        )
    return regrouped, folds[first], replace(found, weights=weights)


def _dealt(shots: Shots) -> Array:
    """Deal at random, since shots from counts come sorted. Equal records are dealt alike.

    The shots of one randomization are not independent, and stay together.
    """
    rng = np.random.default_rng(
        zlib.crc32(shots.ones(np.arange(shots.num_qubits)).astype("<i4").tobytes())
    )
    bounds = shots.with_unit(Unit.SHOT).cluster_bounds
    bounds = np.arange(len(shots) + 1) if bounds is None else bounds
    settings = shots.setting_of[bounds[:-1]]
    turn = np.empty(len(settings), dtype=np.intp)
    turn[np.lexsort([rng.random(len(turn)), settings])] = np.arange(len(turn))
    is_split = np.bincount(settings)[settings] >= _MIN_SPLIT
    return (np.where(is_split, turn, settings) % FOLDS).repeat(np.diff(bounds))


def _weights(model: Model, shots: Shots, fold_of: Array, setting_of: Array) -> Array:
    if not is_solvable(model):
        raise TooLargeError(
            f"it has {model.num_unknowns:,} unknowns, where the limit is {MAX_UNKNOWNS:,}, in "
            f"{len(model.design):,} settings"
        )
    weights = model.fitted.copy()
    for fold in np.unique(fold_of):
        moments = moments_of(model, shots, _learning_cells(fold, fold_of, setting_of))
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


def moments_of(model: Model, shots: Shots, place: Array) -> Moments:
    """Gather the shots of each setting under the model's setting ``place``, or skip them if −1."""
    layout = model.layout
    totals = np.zeros(len(model.sum_of))
    products = np.zeros(layout.num_pairs)
    # The model's settings need not be those of the shots, so it alone says what each measures.
    features = [piece.features.wherever() for piece in model.pieces]
    for run in shots.runs(shots.bounds(), 2**18 // _RUN_SHOTS):
        is_used = (place[run.cells] >= 0) & (layout.sizes[place[run.cells]] > 0)
        settings = place[run.cells][is_used]
        starts = run.bounds[:-1][is_used]
        lengths = np.diff(run.bounds)[is_used]
        if not len(settings):
            continue
        alike = members(group_by([layout.sizes[settings], lengths])[1])
        entries = [layout.entries_of(settings[same]) for same in alike]
        wanted = np.unique(model.sum_of[np.concatenate([own.ravel() for own in entries])])
        values = _values(model, features, wanted, run)
        for same, own in zip(alike, entries, strict=True):
            rows = np.searchsorted(wanted, model.sum_of[own])
            columns = starts[same, None] + np.arange(lengths[same[0]])
            seen = values[rows[:, :, None], columns[:, None]]
            np.add.at(totals, own, seen.sum(axis=2))
            np.add.at(products, layout.pairs_of(settings[same]), seen @ seen.swapaxes(1, 2))
    counts = np.bincount(place[place >= 0], shots.design.counts[place >= 0], len(model.design))
    return Moments(counts, totals, products)


def _values(model: Model, features: list[Features], wanted: Array, run: Run) -> Array:
    """Write out some of the model's sums, shape (sums, shots)."""
    rows = []
    for piece, whole, first in zip(model.pieces, features, model.first_sums, strict=False):
        own = wanted[(wanted >= first) & (wanted < first + len(piece.leaders))] - first
        if len(own):
            terms = np.flatnonzero(np.isin(piece.sum_of, own))
            values = (
                whole.completed(run)[terms]
                if whole.is_one_term
                else whole.take(terms).completed(run)
            )
            rows.append(piece.add_up(terms, values.astype(float), own))
    return np.vstack(rows)
