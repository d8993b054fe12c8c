"""Intervals that hold on every state. See ``kernels.tail_bounds``."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._warn import warn
from ..kernels.building import drawn_kernel
from ..kernels.kernel import Kernel
from ..kernels.tail_bounds import Tails, fitted_tails
from .shots import Unit
from .weighing import Weighed


def rigorous_half_widths(weighed: Weighed, delta: float) -> Array:
    _refuse_what_is_not_covered(weighed)
    shots, found, table, kernel, tuned = weighed
    design = shots.design
    if isinstance(kernel, Kernel) or shots.have_losses:
        return Tails.of_fit(found, design).half_widths(delta)
    if shots.unit is not Unit.DRAW:
        return fitted_tails(design, table, tuned)[0].half_widths(delta)
    # Given the draws, the shadow kernel is a kernel with a known bias like any other.
    table = table.expanded()
    if table.unexpanded:
        raise ValueError(
            "Rigorous intervals for a large SymmetricProjector need the fitted kernel. "
            "Estimate without kernel='shadow'."
        )
    widths = np.zeros(len(table))
    for owner in range(len(table)):
        own = drawn_kernel(shots.drawn_from, design.settings, design.shares, table.select([owner]))[
            0
        ]
        widths[owner] = Tails.of_kernel(own, design.counts).half_widths(delta / len(table))[0]
    return widths + found.biases


def _refuse_what_is_not_covered(weighed: Weighed) -> None:
    """Tail bounds are for independent shots of one state, with weights that were fixed before."""
    shots = weighed.shots
    faults = {
        "the uncertainty of a readout calibration, which mitigate_readout=False leaves out": (
            shots.are_corrected
        ),
        "weights that are learnt from the shots, as those of kernel='tuned'": weighed.kernel
        == "tuned",
        "shots that share a twirl": shots.are_twirled,
        "detection noise": shots.detection_noise,
        "the sampling of a wide target's stabilizers": weighed.table.sampled,
        "scatter between settings, jobs or labels": shots.unit not in (Unit.SHOT, Unit.DRAW),
        "missing outcomes under the shadow kernel": shots.have_losses and shots.unit is Unit.DRAW,
    }
    for fault in (fault for fault, is_so in faults.items() if is_so):
        raise ValueError(f"Rigorous intervals do not cover {fault}. Use method='normal'.")
    if shots.are_selected:
        warn(
            "These shots were selected. The intervals hold for the selected ensemble, with the "
            "shots that are left, and only if the selection treats all settings alike. They say "
            "nothing of the state before it, and a plan's epsilon no longer holds."
        )
