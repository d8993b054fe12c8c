"""The influence of each shot: its weight times the distance of its feature from the mean.

The mean is that of the shots which measured the same Pauli string, or the same setting, or else it
comes from the regression. Where a shot alone decides it, 0 stands in, which errs on the large side.
"""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, divided_or_zero, row_dots, slices
from ...kernels.weights import Matched
from ..sums.cells import ByMatch, BySetting, Cells
from ..sums.plain import Sums
from ..uncertainty.influences import BATCH_ENTRIES, leverage_factor, sum_of_squares
from .pairs import variances_of_pairs
from .singles import over_kinds, over_singles, shares_a_basis
from .terms import Summed, Terms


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
        in_basis[block.owners] = shares_a_basis(block) & ~is_sum[block.owners]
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
        kinds += [over_singles(others, leave_out)] if design.num_repeated < len(design) else []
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
        parts.append(over_singles(others, leave_out))
    return Summed.added_up(parts)


def _in_basis(terms: Terms, leave_out: bool) -> Summed:
    return Summed.added_up([over_repeated(terms, False), over_kinds(terms)])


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
