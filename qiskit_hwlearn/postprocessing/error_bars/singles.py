"""Shots that are alone in their setting, whose mean comes from the regression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, add_all, group_rows, members, slices
from ...kernels.weights import FULL_LEVERAGE, Regressed, Weights, inflation
from ..sums.cells import BySetting, InBasis
from ..sums.packed import sums_of
from ..sums.plain import Sums, sums_by_setting
from .few_shots import Sampling
from .scatter import Route, Scatter, Workload, row_dots, unseen_variances

# With this many single shots of little leverage, the few-shot rules add nothing.
_MANY_SINGLES, _SMALL_LEVERAGE = 1000, 0.01
_MIN_SHARED = 8  # Below this many terms of one kind, writing out their features is as quick.


def over_singles(work: Workload) -> Scatter:
    if work.route is Route.IN_BASIS:
        kinds = (block.take(kind) for block in work.blocks for kind in _kinds(block))
        return Scatter.placed(work.size, (_one_kind(work, kind) for kind in kinds))
    long_sums = [b for b in work.blocks if _is_long_sum(b) and not work.leave_out]
    rest = [block for block in work.blocks if block not in long_sums]
    parts = [_long_sum(work, block) for block in long_sums]
    parts += [_written_out(work._replace(blocks=rest))] if rest else []
    if not long_sums:
        return parts[0]
    residuals = add_all(part.residuals for part in parts)
    return Scatter.together(parts)._replace(
        seen=row_dots(residuals, residuals), residuals=residuals
    )


def shares_a_basis(block: Weights) -> Array:
    """Say which terms may take the route IN_BASIS."""
    is_shared = np.zeros(len(block.owners), dtype=bool)
    for kind in _kinds(block) if _has_many_singles(block) else ():
        is_shared[kind] = len(kind) >= _MIN_SHARED
    return is_shared


class _PerShot(NamedTuple):
    """Sums over the terms of each observable, each of shape (observables, single shots)."""

    values: Array  # w f
    residuals: Array  # w (f − fit) / √(1 − h)
    left_out: Array  # w (f − fit) / (1 − h): the residual about a fit without the shot
    ranges: Array  # the largest |w f|
    blind: Array  # the same, for terms whose fit this shot alone decides
    variances: Array  # at the maximally mixed state
    leveraged: Array  # the same, times h


def _written_out(work: Workload) -> Scatter:
    shots, design = work.outcomes.shots, work.outcomes.shots.design
    cells = BySetting(shots, slice(design.num_repeated, len(design)))
    own, slopes = cells.settings, []
    total = _PerShot(*np.zeros((len(_PerShot._fields), work.size, len(cells.sizes))))
    for block, features in work.chunks(len(design)):
        weights, sums = block.table(own), sums_by_setting(features)
        inflated, leverage = (part[:, own] for part in block.residuals(sums, 0.5))
        is_blind = leverage > FULL_LEVERAGE
        ranges = np.abs(weights) * features.reach[:, None]
        variances = weights**2 * block.features.mean_squares[:, None]
        terms = (
            weights * sums[:, own],
            weights * inflated,
            weights * block.residuals(sums, 1)[0][:, own] if work.leave_out else None,
            ranges,
            ranges * is_blind if is_blind.any() else None,
            variances,
            variances * leverage,
        )
        for column, rows in zip(total, terms, strict=True):
            if rows is not None:
                column += work.total(block.owners, rows)
        slopes += features.slopes(cells, weights)
    seen = row_dots(total.residuals, total.residuals)
    if work.leave_out:  # unbiased, however the shots' variances differ (Kline et al. 2020)
        seen = row_dots(total.values, total.left_out)
    freedom = 1 - total.leveraged / np.where(total.variances > 0, total.variances, 1)
    sampling = Sampling.of_settings(total.ranges, total.variances, freedom, cells.sizes)
    unseen = unseen_variances(total.blind, total.residuals)
    return Scatter(total.values.sum(axis=1), seen, unseen, sampling, slopes, total.residuals)


def _one_kind(work: Workload, block: Any) -> tuple[Array, Scatter]:
    """For terms whose weights are multiples of one w(v).

    With a = w² / (1 − h), expand Σ a (f − fit)² into Σ a f² and sums that are linear in f.
    """
    regression, shots = block.regression, work.outcomes.shots
    features = sums_of(replace(block, owners=np.arange(len(block.owners))), work.outcomes)
    norms = np.sqrt(block.variances())
    scales = regression.at_settings(block.coefs[0] / (norms[0] or 1)) ** 2
    scales *= inflation(regression.leverage, 1) * (block.design.counts == 1)

    def plain_and_scaled(settings: slice) -> Array:
        basis = regression.basis(settings)
        return np.hstack([basis, basis * scales[settings, None]])

    cells = InBasis(shots, plain_and_scaled)
    plain, scaled = np.hsplit(features.sums(cells), 2)
    fit = plain + _repeated_in_basis(block, features)
    squares = features.squares(InBasis(shots, lambda settings: scales[settings, None]))[:, 0]
    misfit = squares + row_dots(fit, fit @ regression.gram(scales) - 2 * scaled)
    seen = norms**2 * np.where(misfit > 1e-13, misfit, 0)
    slopes = features.slopes(cells, np.hstack([block.coefs, 0 * block.coefs]))
    sampling = _well_sampled(block, norms * features.reach)
    return block.owners, Scatter(row_dots(block.coefs, plain), seen, 0 * seen, sampling, slopes)


def _long_sum(work: Workload, block: Any) -> Scatter:
    """Sum each observable's many terms in the regression's basis, before going to shots."""
    regression, repeated = block.regression, block.design.num_repeated
    features, cells = sums_of(block, work.outcomes), InBasis(work.outcomes.shots, regression.basis)
    plain = features.sums(cells)
    fit = plain + _repeated_in_basis(block, features)
    totals = features.per_shot(cells, block.coefs)
    for row, terms in zip(totals, members(block.owners), strict=True):
        means = fit[terms].T @ block.coefs[terms]
        for rows in slices(len(row), 4096):
            basis = regression.basis(slice(repeated + rows.start, repeated + rows.stop))
            row[rows] -= row_dots(basis @ means, basis)
    totals *= inflation(regression.leverage[repeated:], 0.5)
    values = work.total(block.owners, row_dots(block.coefs, plain))
    sizes = work.total(block.owners, np.sqrt(block.variances()) * features.reach)
    residuals, slopes = (
        work.total(np.unique(block.owners), totals),
        features.slopes(cells, block.coefs),
    )
    return Scatter(values, 0 * values, 0 * values, _well_sampled(block, sizes), slopes, residuals)


def _repeated_in_basis(block: Regressed, features: Sums) -> Array | float:
    settings = slice(0, block.design.num_repeated)
    if not settings.stop:
        return 0.0
    sums = features.sums(BySetting(features.outcomes.shots, settings))
    return sums @ block.regression.basis(settings)


def _well_sampled(block: Regressed, sizes: Array) -> Sampling:
    """No shot has more than √h of an estimate's standard error at the mixed state."""
    leverage, nothing = block.regression.leverage[block.design.num_repeated :].max(), 0 * sizes
    return Sampling(
        sizes**2, (sizes > 0) / leverage, nothing, nothing, sizes * leverage**0.5, nothing
    )


def _has_many_singles(block: Weights) -> bool:
    repeated = block.design.num_repeated
    if not isinstance(block, Regressed) or len(block.design) - repeated < _MANY_SINGLES:
        return False
    return bool(block.regression.leverage[repeated:].max() < _SMALL_LEVERAGE)


def _is_long_sum(block: Weights) -> bool:
    is_long = len(block.owners) >= _MIN_SHARED * len(np.unique(block.owners))
    return is_long and _has_many_singles(block)


def _kinds(block: Weights) -> list[Array]:
    norms = np.linalg.norm(block.coefs, axis=1, keepdims=True)
    return members(group_rows(np.round(block.coefs / np.where(norms > 0, norms, 1), 12))[1])
