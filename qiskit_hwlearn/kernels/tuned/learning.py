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

from ..._arrays import Array, group_by, members
from .model import Model
from .solver import MAX_UNKNOWNS

_PRIOR_SHOTS = 4
_CAUTION = 0.5  # standard errors by which the trend is raised
_ENOUGH_FREEDOM = 10
_MAX_TREND_COLUMNS = 400
_MAX_TREND_WORK = 2e10
# How far a covariance that no shot has fixed may lie from the blank one, in typical variances.
_PRIOR_WIDTH = 3.0


class Moments(NamedTuple):
    """Sums over the shots that are learnt from."""

    shots: Array  # of each setting
    totals: Array  # of each entry
    products: Array  # of each pair of entries


def learnt_covariances(model: Model, moments: Moments) -> Array:
    """Return (S + κ T) / (ν + κ), for a setting's scatter S on ν degrees of freedom and trend T."""
    first, second = model.layout.pairs
    designs = _designs(model)
    scatter, freedom = _scatter(model, moments, designs)
    pair_freedom = np.sqrt(freedom[first] * freedom[second])
    trend, errors = _trend(model, designs, scatter, pair_freedom)
    trend = model.layout.each(_positive_part, trend)
    diagonal = model.layout.diagonal
    errors *= _CAUTION
    variances = trend[diagonal] + errors[diagonal]
    from_others = np.bincount(first, (first != second) * errors**2 / variances[second])
    trend[diagonal] = variances + from_others
    own = (moments.shots > 1)[model.setting_of[first]]
    prior = _PRIOR_SHOTS + model.layout.sizes[model.setting_of[first]]
    return (own * scatter + prior * trend) / (own * pair_freedom + prior)


def are_informative(model: Model, moments: Moments) -> bool:
    """Whether the shots show the scatter of at least half of the sums."""
    freedom = _scatter(model, moments, _designs(model))[1]
    return bool(np.median(np.bincount(model.sum_of, freedom)) >= _ENOUGH_FREEDOM)


class _Designs(NamedTuple):
    """The regressors of each sum's mean."""

    signs: Array  # of each entry, ±1 where the sum has a single unknown and otherwise 0
    others: dict[int, tuple[Array, Array]]  # the entries and the rows of each other sum


def _designs(model: Model) -> _Designs:
    if model.num_unknowns > MAX_UNKNOWNS:
        return _Designs(np.zeros(len(model.sum_of)), {})
    rows, signs, others = model.rows, np.zeros(len(model.sum_of)), {}
    lengths, starts = np.diff(rows.indptr), np.minimum(rows.indptr[:-1], rows.nnz - 1)
    for number, entries in enumerate(members(model.sum_of)):
        columns, values = rows.indices[starts[entries]], rows.data[starts[entries]]
        is_constant = np.ptp(np.abs(values)) <= 1e-9 * np.abs(values[0])
        if (lengths[entries] == 1).all() and not np.ptp(columns) and is_constant:
            signs[entries] = np.sign(values)
        else:
            own = rows[entries]
            others[number] = (entries, own[:, np.unique(own.indices)].toarray())
    return _Designs(signs, others)


def _scatter(model: Model, moments: Moments, designs: _Designs) -> tuple[Array, Array]:
    """Return Σ r rᵀ over the residuals r of each setting, and each entry's degrees of freedom."""
    first, second = model.layout.pairs
    shots = moments.shots[model.setting_of]
    means, freedom = moments.totals / np.maximum(shots, 1), np.maximum(shots - 1, 0.0)
    if (shots == 1).any():
        fitted, leverage = _fitted_means(model, designs, shots, moments.totals)
        means = np.where(shots == 1, fitted, means)
        freedom = np.where(shots == 1, np.clip(1 - leverage, 0, 1), freedom)
    cross = means[first] * moments.totals[second] + moments.totals[first] * means[second]
    return moments.products - cross + shots[first] * means[first] * means[second], freedom


def _fitted_means(
    model: Model, designs: _Designs, shots: Array, totals: Array
) -> tuple[Array, Array]:
    """Regress each sum on its own rows. Also return the leverage of one shot."""
    seen = np.maximum(np.bincount(model.sum_of, shots), 1)[model.sum_of]
    pooled = designs.signs * np.bincount(model.sum_of, designs.signs * totals)[model.sum_of] / seen
    fitted = np.where(designs.signs, pooled, totals)
    leverage = np.where(designs.signs, 1 / seen, 1.0)
    for entries, rows in designs.others.values():
        solved = rows @ np.linalg.pinv((rows.T * shots[entries]) @ rows, 1e-12, hermitian=True)
        fitted[entries] = solved @ (totals[entries] @ rows)
        leverage[entries] = (solved * rows).sum(axis=1)
    return fitted, leverage


def _trend(model: Model, designs: _Designs, scatter: Array, freedom: Array) -> tuple[Array, Array]:
    """Predict every covariance from all settings, with its standard error."""
    first, second = model.layout.pairs
    diagonal = model.layout.diagonal
    totals = (np.bincount(model.sum_of, column[diagonal]) for column in (scatter, freedom))
    typical = np.divide(*(total + _PRIOR_SHOTS for total in totals))[model.sum_of]
    trend = model.blank * np.sqrt(np.maximum(typical[first], 1) * np.maximum(typical[second], 1))
    errors = np.where(first == second, trend, 0.0)

    signs = designs.signs[first] * designs.signs[second]
    pairs = np.flatnonzero(signs)
    if len(pairs):
        kind = group_by([model.sum_of[first[pairs]], model.sum_of[second[pairs]]])[1]
        shots = np.bincount(kind, freedom[pairs])[kind] + _PRIOR_SHOTS
        pooled = signs[pairs] * np.bincount(kind, (signs * scatter)[pairs])[kind]
        trend[pairs] = (pooled + _PRIOR_SHOTS * model.blank[pairs]) / shots
        errors[pairs] = np.sqrt(typical[first[pairs]] * typical[second[pairs]] / shots)

    # Where a setting has shots enough, they also say how noisy its covariances are.
    variances = (scatter[diagonal] + _PRIOR_SHOTS * typical) / (freedom[diagonal] + _PRIOR_SHOTS)
    variances = np.where(freedom[diagonal] >= _ENOUGH_FREEDOM, variances, typical)
    precisions = freedom / (variances[first] * variances[second] * (1 + (first == second)))
    for places, mirrored, columns in _regressions(model, designs):
        width = _PRIOR_WIDTH * np.sqrt(
            trend[diagonal[[first[places[0]], second[places[0]]]]].prod()
        )
        excess = scatter[places] / np.maximum(freedom[places], 1e-9) - model.blank[places]
        fitted, error = _posterior(columns, excess, precisions[places], width)
        for own in (places, mirrored):
            trend[own], errors[own] = model.blank[own] + fitted, error
    return trend, errors


def _regressions(model: Model, designs: _Designs) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each pair of sums as its places, those of its mirror image, and its regressors."""
    widths = np.array([rows.shape[1] for _, rows in designs.others.values()], dtype=float)
    work = len(model.design) * (widths**2).sum() ** 2 + 1e7 * len(widths) ** 2
    if not len(widths) or widths.max() ** 2 > _MAX_TREND_COLUMNS or work > _MAX_TREND_WORK:
        return
    layout = model.layout
    for one, other in itertools.combinations_with_replacement(designs.others.values(), 2):
        settings, left, right = np.intersect1d(
            model.setting_of[one[0]], model.setting_of[other[0]], True, return_indices=True
        )
        if len(settings):
            row, column = (
                e - layout.first_entry[settings] for e in (one[0][left], other[0][right])
            )
            start, size = layout.first_pair[settings], layout.sizes[settings]
            columns = (one[1][left, :, None] * other[1][right, None]).reshape(len(settings), -1)
            yield start + row * size + column, start + column * size + row, columns


def _posterior(
    columns: Array, observed: Array, precisions: Array, width: float
) -> tuple[Array, Array]:
    """Bayesian regression, with a prior of root mean square ``width`` for each basis function."""
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    kept = values > 1e-11 * values[-1]
    basis = columns @ (vectors[:, kept] / np.sqrt(values[kept]))
    normal = (basis.T * precisions) @ basis + np.eye(kept.sum()) / width**2
    solved = basis @ np.linalg.inv(normal)
    return solved @ ((precisions * observed) @ basis), np.sqrt(np.abs((solved * basis).sum(axis=1)))


def _positive_part(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
