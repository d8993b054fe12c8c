"""Settings with several shots, each of which is a cell."""

from __future__ import annotations

import numpy as np

from ...kernels.weights import inflation
from ..sums.cells import BySetting
from .few_shots import FEW_SHOTS, Sampling
from .scatter import Route, Scatter, Workload, cell_variances, row_dots


def over_repeated(work: Workload) -> Scatter:
    shots = work.outcomes.shots
    cells = BySetting(shots, slice(0, shots.design.num_repeated))
    counts, slopes = cells.sizes, []
    values, seen, unseen = np.zeros((3, work.size))
    ranges, variances = np.zeros((2, work.size, len(counts)))
    residuals = np.zeros((work.size, cells.shots.stop)) if work.route is Route.BY_SHOT else None
    for block, features in work.chunks(len(counts)):
        weights, sums = block.table(cells.settings), features.sums(cells)
        values += work.total(block.owners, row_dots(weights, sums))
        ranges += work.total(block.owners, np.abs(weights) * features.reach[:, None])
        if counts.min() < FEW_SHOTS:
            variances += work.total(block.owners, weights**2 * block.features.mean_squares[:, None])
        slopes += features.slopes(cells, weights)
        if residuals is None:
            within = cell_variances(sums, features.squares(cells), counts)
            seen[block.owners] = row_dots(weights**2, within)
        else:
            residuals[np.unique(block.owners)] += features.per_shot(cells, weights)
    if residuals is not None:
        repeats = counts.astype(np.intp)
        means = np.add.reduceat(residuals, shots.bounds[: len(counts)], axis=1) / counts
        residuals -= means.repeat(repeats, axis=1)
        residuals *= inflation(1 / counts, 0.5).repeat(repeats)
        seen = row_dots(residuals, residuals)
    sampling = Sampling.of_settings(ranges, variances, counts[None] - 1, counts)
    return Scatter(values, seen, unseen, sampling, slopes, residuals)
