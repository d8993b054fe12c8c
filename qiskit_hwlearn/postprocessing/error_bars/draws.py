"""The shadow kernel, for which each random setting is one sample, however many shots it has."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, slices
from ...kernels.design import Design
from ...kernels.shadow import shadow_weights
from ...kernels.variances import mixed_variances
from ...kernels.weights import Fit, Matched
from ...measurements.protocol import Space
from ...observables.table import Observables
from ..sums.cells import ByMatch, setting_cells
from ..sums.plain import sums_by_setting
from .few_shots import FEW_SHOTS
from .scatter import Route, Scatter, Workload, cell_variances, row_dots

# From here on, the noise of an error bar taken over draws changes an interval by about 1%.
MANY_DRAWS = 100
_FRESH_DRAWS = 1000


def over_draws(work: Workload) -> Scatter:
    """Take the mean over D draws of each one's mean kernel, and the standard error of that."""
    shots, counts = work.outcomes.shots, work.outcomes.shots.design.counts
    draws, per_shot = len(counts), 1 / (len(counts) * counts)
    found = Scatter.nothing(work.size)
    totals = np.zeros((work.size, draws if work.route is Route.BY_SHOT else 0))
    by_match = [b for b in work.blocks if isinstance(b, Matched) and not np.ptp(counts)]
    for block, features in work._replace(blocks=by_match).chunks(1):
        cells, weights = ByMatch(shots, block), block.coefs * per_shot[0]
        found.slopes.extend(features.slopes(cells, weights))
        if work.route is Route.BY_SHOT:
            values = features.per_shot(cells, weights)
            totals[np.unique(block.owners)] += np.add.reduceat(values, shots.bounds[:-1], axis=1)
        else:
            sums = features.sums(cells)
            found.values[block.owners] = row_dots(weights, sums)
            found.seen[block.owners] = row_dots(
                weights**2, cell_variances(sums, features.squares(cells), draws)
            )
    if work.route is not Route.BY_SHOT:
        return found
    others = [block for block in work.blocks if block not in by_match]
    for block, features in work._replace(blocks=others).chunks(draws):
        weights = block.table() * per_shot
        totals += work.total(block.owners, weights * sums_by_setting(features))
        for part in setting_cells(shots):
            found.slopes.extend(features.slopes(part, weights[:, part.settings]))
    values = totals.sum(axis=1)
    residuals = (totals - values[:, None] / draws) * np.sqrt(draws / max(draws - 1, 1))
    residuals *= student_factor(np.array(draws - 1)) if draws > 1 else 1
    residuals[np.abs(residuals).max(axis=1) <= 1e-12 * np.abs(totals).max(axis=1)] = 0
    return found._replace(values=values, seen=row_dots(residuals, residuals), residuals=residuals)


def blank_allowance(found: Scatter, draws: int, norm_bounds: Array) -> Array:
    """Draws that all agree, and are few or all zero, get the worst case as their variance."""
    is_blank = (found.seen == 0) & ((draws < FEW_SHOTS) | (found.values == 0))
    return is_blank * (np.abs(found.values) + norm_bounds) ** 2


def undrawn_variances(space: Space, fit: Fit, design: Design, table: Observables) -> Array:
    """What settings that did not come up can add to the variance of D draws.

    A kernel can be far larger on rare settings than on any that was drawn. With s its mean square
    in a setting, take E[s; s > the largest s drawn] / (2 D), from a fixed sample of settings.
    The ½ stands for the unknown squared mean outcome there.
    """
    if len(design) >= MANY_DRAWS:
        return np.zeros(len(table))
    settings = space.draw(_FRESH_DRAWS, np.random.default_rng(0))
    fresh = Design(settings, np.ones(_FRESH_DRAWS), merge=False)
    largest = mixed_variances(fit, design).max(axis=1, keepdims=True) * (1 + 1e-9)
    missed = []
    for chunk in slices(len(table), 2**22 // _FRESH_DRAWS):
        some = table.select(np.arange(len(table))[chunk])
        squares = mixed_variances(shadow_weights(space, fresh, some), fresh)
        missed.append((squares * (squares > largest[chunk])).mean(axis=1))
    return np.concatenate(missed) / (2 * len(design))


def student_factor(freedom: Array) -> Array:
    """Widen so that 1.96 standard errors still cover 95%."""
    if (freedom >= MANY_DRAWS - 1).all():
        return np.ones(freedom.shape)
    from scipy.special import ndtri, stdtrit

    return np.where(freedom < MANY_DRAWS - 1, stdtrit(freedom, 0.975) / ndtri(0.975), 1.0)
