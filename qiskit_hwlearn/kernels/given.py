"""Apply a kernel of the user's own to measured settings."""

from __future__ import annotations

import numpy as np

from .._arrays import members, sum_by_owner
from ..measurements.features import Products
from ..measurements.invisible import Invisible
from ..measurements.protocol.estimating import concatenate
from .design import Design
from .kernel import Kernel
from .weights import Fit, Weights, with_rounding


def given_weights(kernel: Kernel, design: Design) -> Fit:
    """Weight the mean of K in each setting by q(V), whatever number of shots it really got."""
    if type(kernel._settings) is not type(design.settings):
        raise ValueError("The kernel and the records were made for different kinds of control.")
    both = concatenate([design.settings, kernel._settings]).exact()
    joint = Design(both, np.full(len(both), 2), merge=True)
    measured, wanted = np.split(joint.place, [len(design)])
    shots = np.bincount(measured, design.counts, len(joint))
    values = kernel._values * kernel.probabilities
    missing = np.flatnonzero((shots[wanted] == 0) & values.any(axis=0))
    if len(missing):
        raise ValueError(
            f"The kernel needs its setting {missing[0]}, which these records did not measure. "
            "Use the records of the plan that the kernel came from, or the default kernel."
        )
    blocks = []
    for terms in members(np.array(list(map(len, kernel._supports)))):
        supports = np.array([kernel._supports[term] for term in terms])
        signs = np.broadcast_to(joint.signs(supports), (len(terms), len(both)))[:, len(design) :]
        totals = sum_by_owner((len(joint), len(terms)), [(wanted, (values[terms] * signs).T)])
        table, owners = totals[measured].T / shots[measured], np.zeros(len(terms), int)
        blocks.append(
            with_rounding(Weights(design, owners, Products(supports), table, 0.0 * owners))
        )
    return Fit(blocks, np.array([kernel._constant]), Invisible())
