"""Settings with several shots, each of which is a cell."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, divided_or_zero
from ...kernels.weights import inflation
from ..sums.cells import BySetting
from ..sums.plain import Sums
from .few_shots import FEW_SHOTS, Sampling
from .scatter import Route, Scatter, Workload, cell_variances, row_dots


def over_repeated(work: Workload) -> Scatter:
    shots = work.outcomes.shots
    cells = BySetting(shots, slice(0, shots.design.num_repeated))
    counts, slopes = cells.sizes, []
    is_complete = shots.missing is None
    values, seen, unseen = np.zeros((3, work.size))
    ranges, variances = np.zeros((2, work.size, len(counts)))
    # The eligible shots of the term that has the fewest.
    fewest = counts[None] if is_complete else np.tile(counts, (work.size, 1))
    residuals = np.zeros((work.size, cells.shots.stop)) if work.route is Route.BY_SHOT else None
    for block, features in work.chunks(len(counts)):
        weights, sums, sizes = (
            block.table(cells.settings),
            features.sums(cells),
            features.sizes(cells),
        )
        values += work.total(block.owners, row_dots(weights, sums))
        ranges += work.total(block.owners, np.abs(weights) * features.reach[:, None])
        if counts.min() < FEW_SHOTS or not is_complete:
            variances += work.total(block.owners, weights**2 * block.features.mean_squares[:, None])
        if not is_complete:
            np.minimum.at(fewest, block.owners, np.where(weights, sizes, counts))
        slopes += features.slopes(cells, weights)
        if residuals is None:
            squares = features.squares(cells)
            within = np.where(sizes > 1, cell_variances(sums, squares, sizes), squares)
            seen[block.owners] = row_dots(weights**2, within)
        elif is_complete:
            residuals[np.unique(block.owners)] += features.per_shot(cells, weights)
        else:
            residuals[np.unique(block.owners)] += _about_own_means(features, cells, weights, sums)
    if residuals is not None:
        if is_complete:
            _centre(residuals, cells)
        seen = row_dots(residuals, residuals)
    sampling = Sampling.of_settings(ranges, variances, fewest - 1, fewest)
    return Scatter(values, seen, unseen, sampling, slopes, residuals)


def _centre(totals: Array, cells: BySetting) -> None:
    """Turn the value of each shot into its residual, in place."""
    repeats = cells.sizes.astype(np.intp)
    means = np.add.reduceat(totals, cells.starts, axis=1) / cells.sizes
    totals -= means.repeat(repeats, axis=1)
    totals *= inflation(1 / cells.sizes, 0.5).repeat(repeats)


def _about_own_means(features: Sums, cells: BySetting, weights: Array, sums: Array) -> Array:
    """Each term has its own eligible shots. A lone one is taken about 0, to be safe."""
    sizes = features.sizes(cells)
    leverage = divided_or_zero(1.0 * (sizes > 1), sizes)
    return features.per_shot(cells, weights * inflation(leverage, 0.5), sums * leverage)
