"""The median of means, which resists heavy tails and a few wild shots."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, first_equal
from ..controls.errors import InvisibleObservableError
from .error_bars import Evaluation
from .shots import Unit
from .weighing import Weighed, weigh


def median_of_means(weighed: Weighed, groups: int) -> Array:
    """Deal the shots out into groups, estimate from each, and take the median."""
    shots = weighed.shots
    # Every group gets its part of every setting. But a random draw stays whole, so that the
    # groups are independent.
    turn = np.arange(len(shots))
    if shots.unit is Unit.DRAW:
        turn = np.unique(first_equal(shots.names(Unit.DRAW)), return_inverse=True)[1]
    if turn.max() + 1 < groups:
        raise ValueError(
            f"median_of_means={groups} is more than the {turn.max() + 1} independent samples of "
            "these records. Use fewer groups."
        )
    means = []
    for group in range(groups):
        own = weigh(shots.take(turn % groups == group), weighed.table, weighed.kernel)
        lost = np.setdiff1d(own.fit.invisible.owners, weighed.fit.invisible.owners)
        if len(lost):
            raise InvisibleObservableError(
                f"With median_of_means={groups}, one group has too few shots to see "
                f"{weighed.table.name(lost[0])}. Use fewer groups."
            )
        means.append(own.fit.constants + Evaluation.of(own.shots, own.fit).values())
    return np.median(means, axis=0)


def median_inflation(groups: int) -> float:
    """The variance of the median of that many Gaussians, over the variance of their mean."""
    from scipy.special import ndtr

    if groups > 60:
        return np.pi / 2
    points = np.linspace(-7, 7, 1001)
    below = np.log(ndtr(points)) * ((groups - 1) // 2) - points**2 / 2
    if groups % 2:
        density = np.exp(below + below[::-1] + points**2 / 2)
        middle = points
    else:
        # The two central values, of which the first is the smaller.
        density = np.triu(np.exp(below[:, None] + below[None, ::-1]))
        density[np.diag_indices(len(points))] /= 2
        middle = (points[:, None] + points) / 2
    return float(groups * (density * middle**2).sum() / density.sum())
