"""Shots that are alone in their setting, whose mean comes from the regression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array, group_rows, members, row_dots, slices
from ...kernels.weights import FULL_LEVERAGE, Regressed, Weights, inflation
from ..sums.cells import BySetting, InBasis
from ..sums.packed import sums_of
from ..sums.plain import Sums, sums_by_setting
from .terms import Summed, Terms

# From these numbers of single shots and of terms on, sums in the regression's basis are quicker.
_MANY_SINGLES, _MIN_SHARED = 1000, 8


def over_singles(terms: Terms, leave_out: bool) -> Summed:
    long_sums = [block for block in terms.blocks if _is_long_sum(block) and not leave_out]
    rest = terms.of(block for block in terms.blocks if block not in long_sums)
    parts = [_long_sum(terms, block) for block in long_sums]
    return Summed.added_up([*parts, _written_out(rest, leave_out)] if rest.blocks else parts)


def over_kinds(terms: Terms) -> Summed:
    """For estimates of one term each that :func:`shares_a_basis`."""
    kinds = (block.take(kind) for block in terms.blocks for kind in _kinds(block))
    return Summed.placed(terms.size, ((kind.owners, _one_kind(terms, kind)) for kind in kinds))


def shares_a_basis(block: Weights) -> Array:
    is_shared = np.zeros(len(block.owners), dtype=bool)
    for kind in _kinds(block) if _has_many_singles(block) else ():
        is_shared[kind] = len(kind) >= _MIN_SHARED
    return is_shared


def _written_out(terms: Terms, leave_out: bool) -> Summed:
    design = terms.shots.design
    cells = BySetting(terms.shots, slice(design.num_repeated, len(design)))
    own, slopes = cells.settings, []
    values, influences, left_out = np.zeros((3, terms.size, len(cells.sizes)))
    for block, features in terms.chunks(len(design)):
        weights, sums = block.table(own), sums_by_setting(features)
        values += terms.total(block.owners, weights * sums[:, own])
        influences += terms.total(block.owners, weights * _residuals(block, sums, 0.5)[:, own])
        if leave_out:
            left_out += terms.total(block.owners, weights * _residuals(block, sums, 1)[:, own])
        slopes += terms.slopes(features, cells, weights)
    found = Summed.written_out(values.sum(axis=1), slopes, influences)
    return found._replace(seen=row_dots(values, left_out)) if leave_out else found


def _residuals(block: Weights, sums: Array, power: float) -> Array:
    residuals, leverage = block.residuals(sums, power)
    is_alone = leverage > FULL_LEVERAGE
    return np.where(is_alone, sums, residuals) if is_alone.any() else residuals


def _one_kind(terms: Terms, block: Any) -> Summed:
    """For terms whose weights are multiples of one w(v).

    With a = w² / (1 − h), expand Σ a (f − fit)² into Σ a f² and sums that are linear in f.
    """
    regression, shots = block.regression, terms.shots
    features = sums_of(replace(block, owners=np.arange(len(block.owners))), terms.outcomes)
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
    slopes = terms.slopes(features, cells, np.hstack([block.coefs, 0 * block.coefs]))
    return Summed(row_dots(block.coefs, plain), seen, slopes)


def _long_sum(terms: Terms, block: Any) -> Summed:
    """Sum each estimate's many terms in the regression's basis, before going to shots."""
    regression, repeated = block.regression, block.design.num_repeated
    features, cells = sums_of(block, terms.outcomes), InBasis(terms.shots, regression.basis)
    plain = features.sums(cells)
    fit = plain + _repeated_in_basis(block, features)
    totals = features.per_shot(cells, block.coefs)
    for row, own in zip(totals, members(block.owners), strict=True):
        means = fit[own].T @ block.coefs[own]
        for rows in slices(len(row), 4096):
            basis = regression.basis(slice(repeated + rows.start, repeated + rows.stop))
            row[rows] -= row_dots(basis @ means, basis)
    totals *= inflation(regression.leverage[repeated:], 0.5)
    return Summed.written_out(
        terms.total(block.owners, row_dots(block.coefs, plain)),
        terms.slopes(features, cells, block.coefs),
        terms.total(np.unique(block.owners), totals),
    )


def _repeated_in_basis(block: Regressed, features: Sums) -> Array | float:
    settings = slice(0, block.design.num_repeated)
    if not settings.stop:
        return 0.0
    sums = features.sums(BySetting(features.outcomes.shots, settings))
    return sums @ block.regression.basis(settings)


def _has_many_singles(block: Weights) -> bool:
    repeated = block.design.num_repeated
    if not isinstance(block, Regressed) or len(block.design) - repeated < _MANY_SINGLES:
        return False
    return bool(block.regression.leverage[repeated:].max() <= FULL_LEVERAGE)


def _is_long_sum(block: Weights) -> bool:
    is_long = len(block.owners) >= _MIN_SHARED * len(np.unique(block.owners))
    return is_long and _has_many_singles(block)


def _kinds(block: Weights) -> list[Array]:
    norms = np.linalg.norm(block.coefs, axis=1, keepdims=True)
    return members(group_rows(np.round(block.coefs / np.where(norms > 0, norms, 1), 12))[1])
