"""Intervals that hold for every state, given the settings that were measured."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..controls.visibility import Hidden
from ..kernels.building import drawn_kernel
from ..kernels.given import given_groups
from ..kernels.groups import add_rows, half_ranges
from ..kernels.kernel import Kernel
from ..kernels.tails import Tails, fitted_tails
from .evaluation import Evaluation
from .shots import shots_of


def rigorous_half_widths(evaluation: Evaluation, delta: float) -> Array:
    if evaluation.is_mitigated:
        raise ValueError(
            "Rigorous intervals do not cover the uncertainty of a readout calibration. Use "
            "method='normal', or estimate with mitigate_readout=False."
        )
    shots, space = shots_of(evaluation.records), evaluation.space
    table, hidden = evaluation.prepared()
    if isinstance(evaluation.kernel, Kernel):
        design = shots.by_setting.design
        ranges = np.zeros((1, len(design)))
        for group in given_groups(evaluation.kernel, design, table, hidden):
            add_rows(ranges, *half_ranges(group))
        squared = ranges**2 @ design.counts
        return Tails(squared, squared, 2 * ranges.max(axis=1), np.zeros(1)).half_widths(delta)
    if space is None:
        return fitted_tails(shots.by_setting.design, table, hidden).half_widths(delta)
    # Given the draws, the shadow kernel is a kernel with a known bias like any other.
    table, design = table.expanded(), shots.by_draw.design
    if table.symmetric:
        raise ValueError(
            "Rigorous intervals for a large SymmetricProjector need the fitted kernel. "
            "Estimate without kernel='shadow'."
        )
    uniform, widths = np.full(len(design), 1 / len(design)), np.zeros(len(table))
    for owner in range(len(table)):
        kernel = drawn_kernel(space, design.settings, uniform, table.select([owner]), Hidden(1))
        widths[owner] = Tails.of_kernel(kernel, design.counts).half_widths(delta / len(table))[0]
    return widths


def unseen_widths(evaluation: Evaluation, owners: Array, delta: float) -> Array:
    """The error that shots which all agree can hide.

    An outcome that is due more than ln(1/δ) times would have come up with probability 1 - δ.
    """
    if not len(owners):
        return np.zeros(0)
    table, design = (
        evaluation.prepared()[0].select(owners),
        shots_of(evaluation.records).by_setting.design,
    )
    return fitted_tails(design, table, Hidden(len(table))).jumps * np.log(1 / delta)
