"""The influence of each shot: its weight times the distance of its feature from the mean.

The mean is that of the shots which measured the same Pauli string, or the same setting, or else it
comes from the regression. Where a shot alone decides it, 0 stands in, which errs on the large side.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array, divided_or_zero, group_rows, members, row_dots, slices
from ...kernels.weights import FULL_LEVERAGE, Matched, Regressed, Weights, inflation
from ..sums.cells import ByMatch, BySetting, Cells, InBasis
from ..sums.packed import sums_of
from ..sums.plain import Sums, sums_by_setting
from ..uncertainty.influences import BATCH_ENTRIES, leverage_factor, sum_of_squares
from .pairs import variances_of_pairs
from .terms import Summed, Terms

# From these numbers of single shots and of terms on, sums in the regression's basis are quicker.
_MANY_SINGLES = 1000
_MIN_SHARED = 8


def summed(terms: Terms, leave_out: bool = False) -> Summed:
    """Give values and variances, and write influences out only where sums over cells will not do.

    Args:
        leave_out: For shots that are alone in their setting, take a variance that is unbiased
            however their variances differ, but noisier (Kline, Saggio and Sølvsten 2020).
    """
    design = terms.shots.design
    is_sum = terms.counts > 1
    in_basis = np.zeros(terms.size, dtype=bool)
    for block in () if leave_out else terms.blocks:
        in_basis[block.owners] = _shares_a_basis(block) & ~is_sum[block.owners]
    pairs, of_pairs = variances_of_pairs(terms)
    is_pair = np.zeros(terms.size, dtype=bool)
    is_pair[pairs] = True
    parts = [(pairs, Summed(np.nan * of_pairs, of_pairs, []))]

    are_matched = all(isinstance(block, Matched) for block in terms.blocks)
    routes = [
        (is_sum & ~is_pair, len(terms.shots), written_out),
        (~is_sum & ~in_basis, 1 if are_matched else 8 * len(design), _by_cell),
        (in_basis, 4 * design.num_repeated + 64, _in_basis),
    ]
    for is_listed, width, route in routes:
        listed = np.flatnonzero(is_listed)
        for owners in (listed[some] for some in slices(len(listed), BATCH_ENTRIES // width)):
            found = route(terms.select(owners), leave_out)
            parts.append((owners, found._replace(influences=None)))
    return Summed.placed(terms.size, parts)


def written_out(terms: Terms, leave_out: bool = False) -> Summed:
    matched, others = terms.by_matching()
    parts = [_over_matches(matched, True)] if matched.blocks or not others.blocks else []
    if others.blocks:
        design = terms.shots.design
        kinds = [over_repeated(others, True)] if design.num_repeated else []
        kinds += [_over_singles(others, leave_out)] if design.num_repeated < len(design) else []
        parts.append(_side_by_side(kinds))
    return Summed.added_up(parts)


def _by_cell(terms: Terms, leave_out: bool) -> Summed:
    """For estimates of one term each."""
    matched, others = terms.by_matching()
    design = terms.shots.design
    parts = [_over_matches(matched, False)]
    if others.blocks and design.num_repeated:
        parts.append(over_repeated(others, False))
    if others.blocks and design.num_repeated < len(design):
        parts.append(_over_singles(others, leave_out))
    return Summed.added_up(parts)


def _in_basis(terms: Terms, leave_out: bool) -> Summed:
    return Summed.added_up([over_repeated(terms, False), _over_kinds(terms)])


def _side_by_side(parts: list[Summed]) -> Summed:
    if len(parts) == 1:
        return parts[0]
    total = Summed.added_up([part._replace(influences=None) for part in parts])
    return total._replace(influences=np.hstack([part.influences for part in parts]))


def _over_matches(terms: Terms, write_out: bool) -> Summed:
    found = _nothing(terms, len(terms.shots) if write_out else None)
    for block, features in terms.chunks(1):
        _add_cells(found, terms, features, ByMatch(terms.shots, block), block.coefs)
    return Summed.written_out(found.values, found.slopes, found.influences) if write_out else found


def over_repeated(terms: Terms, write_out: bool) -> Summed:
    """Each setting with several shots is a cell."""
    count = terms.shots.design.num_repeated
    if not count:
        return _nothing(terms, None)
    cells = BySetting(terms.shots, slice(0, count))
    found = _nothing(terms, cells.shots.stop if write_out else None)
    for block, features in terms.chunks(count):
        _add_cells(found, terms, features, cells, block.table(cells.settings))
    return Summed.written_out(found.values, found.slopes, found.influences) if write_out else found


def _nothing(terms: Terms, num_shots: int | None) -> Summed:
    influences = None if num_shots is None else np.zeros((terms.size, num_shots))
    return Summed(np.zeros(terms.size), np.zeros(terms.size), [], influences)


def _add_cells(found: Summed, terms: Terms, features: Sums, cells: Cells, weights: Array) -> None:
    """Add terms whose mean in each cell is that of its eligible shots."""
    owners = features.owners
    sizes = cells.sizes if isinstance(cells, ByMatch) else features.sizes(cells)
    leverage = divided_or_zero(1.0 * (sizes > 1), sizes)
    if found.influences is None:
        sums, squares = features.sums_and_squares(cells)
        found.seen[owners] += row_dots(weights**2, sum_of_squares(sums, squares, leverage))
    else:
        sums = features.sums(cells)
        by_shot = features.per_shot(cells, weights * leverage_factor(leverage), sums * leverage)
        rows = np.unique(owners)
        found.influences[rows if len(rows) < terms.size else slice(None)] += by_shot
    found.values[:] += terms.total(owners, row_dots(weights, sums))
    found.slopes.extend(terms.slopes(features, cells, weights))


def _over_singles(terms: Terms, leave_out: bool) -> Summed:
    long_sums = [block for block in terms.blocks if _is_long_sum(block) and not leave_out]
    rest = terms.of(block for block in terms.blocks if block not in long_sums)
    parts = [_long_sum(terms, block) for block in long_sums]
    return Summed.added_up([*parts, _written_out(rest, leave_out)] if rest.blocks else parts)


def _over_kinds(terms: Terms) -> Summed:
    """For estimates of one term each that :func:`_shares_a_basis`."""
    kinds = (block.take(kind) for block in terms.blocks for kind in _kinds(block))
    return Summed.placed(terms.size, ((kind.owners, _one_kind(terms, kind)) for kind in kinds))


def _shares_a_basis(block: Weights) -> Array:
    is_shared = np.zeros(len(block.owners), dtype=bool)
    for kind in _kinds(block) if _has_many_singles(block) else ():
        is_shared[kind] = len(kind) >= _MIN_SHARED
    return is_shared


def _written_out(terms: Terms, leave_out: bool) -> Summed:
    design = terms.shots.design
    cells = BySetting(terms.shots, slice(design.num_repeated, len(design)))
    own = cells.settings
    slopes = []
    values, influences, left_out = np.zeros((3, terms.size, len(cells.sizes)))
    for block, features in terms.chunks(len(design)):
        weights = block.table(own)
        sums = sums_by_setting(features)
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
    regression = block.regression
    shots = terms.shots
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
    regression = block.regression
    repeated = block.design.num_repeated
    features = sums_of(block, terms.outcomes)
    cells = InBasis(terms.shots, regression.basis)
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
