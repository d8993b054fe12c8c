"""Covariances learnt from shots, also for settings that have few shots or none.

The covariance of two sums is linear in the products of their rows of M: a polynomial in the axis,
or a constant for two Pauli strings. So it is regressed over the settings. This trend is raised by
its own uncertainty, and counts as a few more shots beside those of the setting itself.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import Array, group_by, members
from .joint import Model
from .solver import MAX_UNKNOWNS

_PRIOR_SHOTS = 4
# An outcome can be too rare to have come up. So each scatter gets so many shots of the prior.
UNSEEN_SHOTS = 3
MARGIN = 0.5  # standard errors by which the trend is raised
_ENOUGH_FREEDOM = 10  # for a variance that is good to about a half
_MAX_TREND_COLUMNS = 400
_MAX_TREND_WORK = 2e10
# How far a covariance that no shot has fixed may lie from the prior one, in typical variances.
_PRIOR_WIDTH = 3.0


class Prediction(NamedTuple):
    """What is expected of one observable's features."""

    covariances: Array  # of each pair of entries
    is_known: Array  # of each entry: whether its variance is more than a default


class Moments(NamedTuple):
    """Sums over the shots that are learnt from."""

    shots: Array  # of each setting
    totals: Array  # of each entry
    products: Array  # of each pair of entries


class _Regressors(NamedTuple):
    """What the mean of each sum depends on."""

    signs: Array  # of each entry: ±1 where its sum has a single unknown, and otherwise 0
    polynomials: list[tuple[Array, Array]]  # the entries and the rows of M of each other sum


class _Scatter(NamedTuple):
    products: Array  # Σ r rᵀ over the residuals r of each setting
    freedom: Array  # the degrees of freedom of each product
    typical: Array  # for each entry, the variance of its sum over all settings


class _Trend(NamedTuple):
    """What all settings together say of each covariance."""

    values: Array
    errors: Array


def learnt_covariances(model: Model, moments: Moments, margin: float = MARGIN) -> Prediction:
    """Return (S + κ T) / (ν + κ), for a setting's scatter S on ν degrees of freedom and trend T.

    The larger a setting's matrix, the more shots it takes to beat the trend, so κ grows with it.
    """
    layout = model.layout
    regressors = _regressors(model)
    scatter = _scatter(model, moments, regressors)
    trend = _trend(model, regressors, scatter)
    setting_of_pair = model.setting_of[layout.pairs[0]]
    is_repeated = (moments.shots > 1)[setting_of_pair]
    prior_shots = _PRIOR_SHOTS + layout.sizes[setting_of_pair]
    own = scatter.products + UNSEEN_SHOTS * model.prior
    pooled = is_repeated * own + prior_shots * _with_margins(model, trend, margin)
    covariances = pooled / (is_repeated * scatter.freedom + prior_shots)
    variances, errors = (part[layout.diagonal] for part in trend)
    is_known = errors < np.maximum(variances, scatter.typical) / 2
    is_known |= scatter.freedom[layout.diagonal] >= _ENOUGH_FREEDOM
    return Prediction(covariances, is_known)


def _with_margins(model: Model, trend: _Trend, margin: float) -> Array:
    """Raise each variance by its error, and by what the errors of its covariances can cost.

    Otherwise the weights would seek out the settings whose variance came out too low by chance.
    """
    rows, columns = model.layout.pairs
    diagonal = model.layout.diagonal
    covariances = model.layout.each(_positive_part, trend.values)
    margins = margin * trend.errors
    variances = covariances[diagonal] + margins[diagonal]
    from_others = np.bincount(rows, (rows != columns) * margins**2 / variances[columns])
    covariances[diagonal] = variances + from_others
    return covariances


def _regressors(model: Model) -> _Regressors:
    found = _Regressors(np.zeros(len(model.sum_of)), [])
    if model.num_unknowns > MAX_UNKNOWNS:
        return found
    rows = model.rows
    if isinstance(rows, np.ndarray):  # All sums share their unknowns, and none fixes them alone.
        return found
    lengths = np.diff(rows.indptr)
    starts = np.minimum(rows.indptr[:-1], rows.nnz - 1)
    for entries in members(model.sum_of):
        unknowns = rows.indices[starts[entries]]
        values = rows.data[starts[entries]]
        is_constant = np.ptp(np.abs(values)) <= 1e-9 * np.abs(values[0])
        if (lengths[entries] == 1).all() and not np.ptp(unknowns) and is_constant:
            found.signs[entries] = np.sign(values)
        else:
            own = rows[entries]
            found.polynomials.append((entries, own[:, np.unique(own.indices)].toarray()))
    return found


def _scatter(model: Model, moments: Moments, regressors: _Regressors) -> _Scatter:
    """Take residuals about each setting's own mean, or for a single shot about a fitted one."""
    rows, columns = model.layout.pairs
    shots = moments.shots[model.setting_of]
    means = moments.totals / np.maximum(shots, 1)
    freedom = np.maximum(shots - 1, 0.0)
    if (shots == 1).any():
        fitted, leverage = _fitted_means(model, regressors, shots, moments.totals)
        means = np.where(shots == 1, fitted, means)
        freedom = np.where(shots == 1, np.clip(1 - leverage, 0, 1), freedom)
    cross = means[rows] * moments.totals[columns] + moments.totals[rows] * means[columns]
    products = moments.products - cross + shots[rows] * means[rows] * means[columns]
    squares = np.bincount(model.sum_of, products[model.layout.diagonal])
    typical = (squares + _PRIOR_SHOTS) / (np.bincount(model.sum_of, freedom) + _PRIOR_SHOTS)
    return _Scatter(products, np.sqrt(freedom[rows] * freedom[columns]), typical[model.sum_of])


def _fitted_means(
    model: Model, regressors: _Regressors, shots: Array, totals: Array
) -> tuple[Array, Array]:
    """Regress each sum on its own rows. Also return the leverage of one shot."""
    signs = regressors.signs
    seen = np.maximum(np.bincount(model.sum_of, shots), 1)[model.sum_of]
    pooled = signs * np.bincount(model.sum_of, signs * totals)[model.sum_of] / seen
    fitted = np.where(signs, pooled, totals)
    leverage = np.where(signs, 1 / seen, 1.0)
    for entries, rows in regressors.polynomials:
        solved = rows @ np.linalg.pinv((rows.T * shots[entries]) @ rows, 1e-12, hermitian=True)
        fitted[entries] = solved @ (totals[entries] @ rows)
        leverage[entries] = (solved * rows).sum(axis=1)
    return fitted, leverage


def _trend(model: Model, regressors: _Regressors, scatter: _Scatter) -> _Trend:
    rows, columns = model.layout.pairs
    sizes = np.sqrt(np.maximum(scatter.typical, 1))
    scales = sizes[rows] * sizes[columns]
    default = _Trend(model.prior * scales, (rows == columns) * scales)
    trend = _Trend(default.values.copy(), default.errors.copy())
    _pool_constants(trend, model, regressors.signs, scatter)
    _fit_polynomials(trend, model, regressors, scatter, _PRIOR_WIDTH * scales)
    # Far from all shots a polynomial is anyone's guess, and the prior is a better one.
    variances, errors = (part[model.layout.diagonal] for part in trend)
    is_wild = errors > np.maximum(variances, sizes**2)
    return _Trend(*np.where(is_wild[rows] | is_wild[columns], default, trend))


def _pool_constants(trend: _Trend, model: Model, signs: Array, scatter: _Scatter) -> None:
    """Two Pauli strings have one covariance, in whichever setting they are measured together."""
    rows, columns = model.layout.pairs
    pairs = np.flatnonzero(signs[rows] * signs[columns])
    if not len(pairs):
        return
    rows = rows[pairs]
    columns = columns[pairs]
    pair_signs = signs[rows] * signs[columns]
    kind = group_by([model.sum_of[rows], model.sum_of[columns]])[1]
    shots = np.bincount(kind, scatter.freedom[pairs])[kind] + _PRIOR_SHOTS
    pooled = pair_signs * np.bincount(kind, pair_signs * scatter.products[pairs])[kind]
    trend.values[pairs] = (pooled + _PRIOR_SHOTS * model.prior[pairs]) / shots
    trend.errors[pairs] = np.sqrt(scatter.typical[rows] * scatter.typical[columns] / shots)


def _fit_polynomials(
    trend: _Trend, model: Model, regressors: _Regressors, scatter: _Scatter, widths: Array
) -> None:
    precisions = _precisions(model, scatter)
    excess = scatter.products / np.maximum(scatter.freedom, 1e-9) - model.prior
    for places, mirrored, basis in _regressions(model, regressors):
        fitted, errors = _posterior(basis, excess[places], precisions[places], widths[places[0]])
        for own in (places, mirrored):
            trend.values[own] = model.prior[own] + fitted
            trend.errors[own] = errors


def _precisions(model: Model, scatter: _Scatter) -> Array:
    """The inverse variance of each observed covariance, as if the sums were Gaussian."""
    rows, columns = model.layout.pairs
    squares = scatter.products[model.layout.diagonal]
    freedom = scatter.freedom[model.layout.diagonal]
    own = (squares + _PRIOR_SHOTS * scatter.typical) / (freedom + _PRIOR_SHOTS)
    variances = np.where(freedom >= _ENOUGH_FREEDOM, own, scatter.typical)
    return scatter.freedom / (variances[rows] * variances[columns] * (1 + (rows == columns)))


def _regressions(model: Model, regressors: _Regressors) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each pair of sums as its places, those of its mirror image, and its regressors."""
    widths = np.array([rows.shape[1] for _, rows in regressors.polynomials], dtype=float)
    work = len(model.design) * (widths**2).sum() ** 2 + 1e7 * len(widths) ** 2
    if not len(widths) or widths.max() ** 2 > _MAX_TREND_COLUMNS or work > _MAX_TREND_WORK:
        return
    pairs = itertools.combinations_with_replacement(regressors.polynomials, 2)
    for (entries, rows), (other_entries, other_rows) in pairs:
        settings, left, right = np.intersect1d(
            model.setting_of[entries], model.setting_of[other_entries], True, return_indices=True
        )
        if len(settings):
            places = model.layout.place_of(settings, entries[left], other_entries[right])
            mirrored = model.layout.place_of(settings, other_entries[right], entries[left])
            products = rows[left, :, None] * other_rows[right, None]
            yield places, mirrored, products.reshape(len(settings), -1)


def _posterior(
    columns: Array, observed: Array, precisions: Array, width: float
) -> tuple[Array, Array]:
    """Bayesian regression, with a prior of root mean square ``width`` for each basis function."""
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    kept = values > 1e-11 * values[-1]
    basis = columns @ (vectors[:, kept] / np.sqrt(values[kept]))
    normal = (basis.T * precisions) @ basis + np.eye(kept.sum()) / width**2
    solved = basis @ np.linalg.inv(normal)
    errors = np.sqrt(np.abs((solved * basis).sum(axis=1)))
    return solved @ ((precisions * observed) @ basis), errors


def _positive_part(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
