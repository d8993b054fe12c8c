"""The median of means, which resists heavy tails and a few wild shots."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..controls.errors import InvisibleObservableError
from ..records.bits import pack_row, unpack
from ..records.records import Records
from .evaluation import Evaluation
from .shots import shots_of


def median_of_means(evaluation: Evaluation, groups: int, invisible: Array) -> Array:
    """Deal the shots out into groups, estimate from each, and take the median.

    Args:
        invisible: The observables that even all shots together cannot see whole.
    """
    shots = shots_of(evaluation.records)
    if evaluation.space is None:
        # Every group gets its share of every setting.
        order = np.argsort(shots.by_setting.design.place[shots.setting_of], kind="stable")
        turn = np.argsort(order)
    else:
        # A random draw stays whole, so that the groups are independent.
        turn = np.unique(shots.setting_of, return_inverse=True)[1]
    if turn.max() + 1 < groups:
        raise ValueError(
            f"median_of_means={groups} is more than the {turn.max() + 1} independent samples of "
            "these records. Use fewer groups."
        )
    means = []
    for group in range(groups):
        part = _subset(evaluation.records, turn % groups == group)
        found, hidden = replace(evaluation, records=part).run(errors=False)
        if (hidden.invisible & ~invisible).any():
            raise InvisibleObservableError(
                f"With median_of_means={groups}, one group has too few shots to see "
                f"{evaluation.table.name(int(np.argmax(hidden.invisible & ~invisible)))}. "
                "Use fewer groups."
            )
        means.append(found.values)
    return np.median(means, axis=0)


def median_inflation(groups: int) -> float:
    """The variance of the median of that many Gaussians, over the variance of their mean."""
    from scipy.special import ndtr

    if groups > 60:
        return np.pi / 2
    points = np.linspace(-7, 7, 1001)
    below = np.log(ndtr(points)) * ((groups - 1) // 2) - points**2 / 2
    if groups % 2:
        density, middle = np.exp(below + below[::-1] + points**2 / 2), points
    else:
        # The two central values, of which the first is the smaller.
        density = np.triu(np.exp(below[:, None] + below[None, ::-1]))
        density[np.diag_indices(len(points))] /= 2
        middle = (points[:, None] + points) / 2
    return float(groups * (density * middle**2).sum() / density.sum())


def _subset(records: Records, chosen: Array) -> Records:
    batches, start = [], 0
    for batch in records._batches:
        own = chosen[start : start + len(batch)]
        words = np.array([pack_row(unpack(row, 0, len(batch))[own]) for row in batch.words])
        batches.append(replace(batch, setting_of=batch.setting_of[own], words=words))
        start += len(batch)
    return Records(batches)
