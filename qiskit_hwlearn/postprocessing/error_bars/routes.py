"""Send each observable down its route, in batches of bounded memory."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, add_all, slices, sum_by_owner
from ...kernels.design import Design
from ...kernels.weights import Fit, Matched
from ..sums.outcomes import ReadOutcomes
from .draws import MANY_DRAWS, over_draws
from .matches import over_matches
from .repeated import over_repeated
from .scatter import Route, Scatter, Workload, row_dots
from .singles import over_singles, shares_a_basis

BATCH_ENTRIES = 2**22


def scatter_of(
    fit: Fit, outcomes: ReadOutcomes, is_shadow: bool, leave_out: bool = False
) -> Scatter:
    """Evaluate blocks that are all on the same shots."""
    design, parts = outcomes.shots.design, []
    routes = _routes(fit, design, is_shadow, leave_out)
    are_matched = all(isinstance(block, Matched) for block in fit.blocks)
    widths = {
        Route.BY_SHOT: len(outcomes.shots),
        Route.BY_CELL: 1 if are_matched else 8 * len(design),
        Route.IN_BASIS: 4 * design.num_repeated + 64,
    }
    for route, width in widths.items():
        listed = np.flatnonzero(routes == route.value)
        for owners in (listed[chunk] for chunk in slices(len(listed), BATCH_ENTRIES // width)):
            work = Workload(fit.select(owners), outcomes, len(owners), route, leave_out)
            parts.append((owners, evaluate(work, is_shadow)._replace(residuals=None)))
    return Scatter.placed(len(fit), parts)


def evaluate(work: Workload, is_shadow: bool) -> Scatter:
    if is_shadow:
        return over_draws(work)
    matched = work._replace(blocks=[b for b in work.blocks if isinstance(b, Matched)])
    others = work._replace(blocks=[b for b in work.blocks if not isinstance(b, Matched)])
    parts = [over_matches(matched)] if matched.blocks else []
    parts += [_over_settings(others)] if others.blocks else []
    found = parts[0] if len(parts) == 1 else Scatter.together(parts)
    if len(parts) > 1 and work.route is Route.BY_SHOT:
        residuals = add_all(part.residuals for part in parts)
        found = found._replace(seen=row_dots(residuals, residuals), residuals=residuals)
    is_round_off = np.abs(found.seen) <= 1e-24 * found.sampling.worst
    found.seen[is_round_off] = 0
    if found.residuals is not None:
        found.residuals[is_round_off] = 0
    return found


def _over_settings(work: Workload) -> Scatter:
    design = work.outcomes.shots.design
    parts = [over_repeated(work)] if design.num_repeated else []
    parts += [over_singles(work)] if design.num_repeated < len(design) else []
    if len(parts) == 1:
        return parts[0]
    residuals = [part.residuals for part in parts if part.residuals is not None]
    return Scatter.together(parts)._replace(residuals=np.hstack(residuals) if residuals else None)


def _routes(fit: Fit, design: Design, is_shadow: bool, leave_out: bool) -> Array:
    """Give each observable the value of its route, or 0 if it has no term here."""
    routes = np.zeros(len(fit), dtype=int)
    are_many_draws = not design.num_repeated and len(design) >= MANY_DRAWS
    for block in fit.blocks:
        if is_shadow:
            is_quick = isinstance(block, Matched) and are_many_draws
            routes[block.owners] = (Route.BY_CELL if is_quick else Route.BY_SHOT).value
        else:
            is_shared = not leave_out and shares_a_basis(block)
            routes[block.owners] = np.where(is_shared, Route.IN_BASIS.value, Route.BY_CELL.value)
    terms = sum_by_owner(len(fit), ((b.owners, np.ones(len(b.owners))) for b in fit.blocks))
    return np.where(terms > 1, Route.BY_SHOT.value, routes)
