"""Pauli strings, whose cell is all the shots that measured them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ...kernels.weights import Matched, inflation
from ..sums.cells import ByMatch
from .few_shots import Sampling
from .scatter import Route, Scatter, Workload, cell_variances, row_dots, unseen_variances


def over_matches(work: Workload) -> Scatter:
    shots = work.outcomes.shots
    values, seen, unseen = np.zeros((3, work.size))
    residuals = np.zeros((work.size, len(shots))) if work.route is Route.BY_SHOT else None
    strings, slopes, lone = [], [], []
    for block, features in work.chunks(1):
        cells, weights = ByMatch(shots, block), block.coefs
        sums = features.sums(cells)
        variances = (weights**2 * cell_variances(sums, features.squares(cells), cells.sizes))[:, 0]
        ranges, is_lone = np.abs(weights[:, 0]) * features.reach, block.shots == 1
        values += work.total(block.owners, row_dots(weights, sums))
        strings.append((block.owners, ranges, block.shots, variances == 0))
        slopes += features.slopes(cells, weights)
        if residuals is None:
            seen[block.owners], unseen[block.owners] = variances, is_lone * ranges**2
        else:
            scaled = weights * inflation(1 / cells.sizes, 0.5)
            residuals[np.unique(block.owners)] += features.per_shot(
                cells, scaled, sums / cells.sizes
            )
            if is_lone.any():
                lone.append(replace(block, coefs=ranges[:, None]).take(is_lone))
    if residuals is not None:
        seen = row_dots(residuals, residuals)
        if lone:
            unseen = unseen_variances(_at_their_shots(work, lone), residuals)
    sampling = Sampling.of_strings(work.size, *map(np.concatenate, zip(*strings, strict=True)))
    return Scatter(values, seen, unseen, sampling, slopes, residuals)


def _at_their_shots(work: Workload, blocks: list[Matched]) -> Array:
    """Add up the coefficients of strings that have one shot, shape (observables, shots)."""
    shots = work.outcomes.shots
    totals = np.zeros((work.size, len(shots)))
    for block in (chunk for whole in blocks for chunk in whole.chunks()):
        settings = block.table().argmax(axis=1)
        np.add.at(totals, (block.owners, shots.bounds[settings]), block.coefs[:, 0])
    return totals
