"""Apply a kernel of the user's own to measured settings."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arrays import slices
from ..controls.settings import concatenate
from ..controls.visibility import Hidden
from ..observables.table import Observables
from .design import Design
from .groups import CHUNK_ENTRIES, GivenWeights, Group
from .kernel import Kernel


def given_groups(
    kernel: Kernel, design: Design, table: Observables, hidden: Hidden
) -> Iterator[Group]:
    """Weight the mean of K in each setting by q(V), whatever number of shots it really got."""
    if type(kernel._settings) is not type(design.settings):
        raise ValueError("The kernel and the records were made for different kinds of control.")
    both = concatenate([design.settings, kernel._settings])
    joint = Design(both, np.full(len(both), 2))
    number = np.full(len(joint), -1)
    number[joint.place[: len(design)]] = np.arange(len(design))
    place = number[joint.place[len(design) :]]
    weights = kernel._values * kernel.probabilities
    missing = np.flatnonzero((place < 0) & weights.any(axis=0))
    if len(missing):
        raise ValueError(
            f"The kernel needs its setting {missing[0]}, which these records did not measure. "
            "Use the records of the plan that the kernel came from, or the default kernel."
        )
    sizes = np.array([len(support) for support in kernel._supports])
    for size in np.unique(sizes):
        same = np.flatnonzero(sizes == size)
        for chunk in slices(len(same), CHUNK_ENTRIES // len(both)):
            supports = np.array([kernel._supports[term] for term in same[chunk]])
            signs = np.broadcast_to(joint.signs(supports), (len(supports), len(both)))
            values = np.zeros((len(design), len(supports)))
            np.add.at(values, place, (weights[same[chunk]] * signs[:, len(design) :]).T)
            yield GivenWeights(np.zeros(len(supports), int), supports, values.T / design.counts)
