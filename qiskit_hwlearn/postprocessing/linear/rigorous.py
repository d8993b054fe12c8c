"""Confidence intervals that hold for every state, given the settings that were measured."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..._warn import warn
from ...kernels.building import drawn_kernel
from ...kernels.eligible import Thinned
from ...kernels.kernel import Kernel
from ...kernels.tail_bounds import Tails, fitted_tails
from ...kernels.weights import Matched
from ..uncertainty.influences import Unit
from .evaluation import Evaluation


def rigorous_half_widths(evaluation: Evaluation, delta: float) -> Array:
    """Return errors that hold on every state. See :mod:`~qiskit_hwlearn.kernels.tail_bounds`."""
    if evaluation.readout is not None:
        raise ValueError(
            "Rigorous intervals do not cover the uncertainty of a readout calibration. Use "
            "method='normal', or estimate with mitigate_readout=False."
        )
    _check_independence(evaluation)
    design, space = evaluation.shots.design, evaluation.space
    if evaluation.kernel == "tuned":
        raise ValueError(
            "Rigorous intervals need weights that were fixed before the shots, and those of "
            "kernel='tuned' are learnt from them. Use method='normal', or the default kernel."
        )
    if isinstance(evaluation.kernel, Kernel) or evaluation.has_missing:
        return Tails.of_fit(evaluation.fit, design).half_widths(delta)
    if space is None:
        tuned = None if evaluation.is_least_squares else evaluation.planned_fit
        return fitted_tails(design, evaluation.table, tuned)[0].half_widths(delta)
    # Given the draws, the shadow kernel is a kernel with a known bias like any other.
    table = evaluation.table.expanded()
    if table.unexpanded:
        raise ValueError(
            "Rigorous intervals for a large SymmetricProjector need the fitted kernel. "
            "Estimate without kernel='shadow'."
        )
    uniform, widths = np.full(len(design), 1 / len(design)), np.zeros(len(table))
    for owner in range(len(table)):
        kernel = drawn_kernel(space, design.settings, uniform, table.select([owner]))[0]
        widths[owner] = Tails.of_kernel(kernel, design.counts).half_widths(delta / len(table))[0]
    return widths


def _check_independence(evaluation: Evaluation) -> None:
    """Tail bounds are for independent shots of one state, with a bounded part in the estimate."""
    batches = evaluation.records._batches
    blocks = evaluation.fit.blocks
    is_exact = not evaluation.space and all(isinstance(b, Matched | Thinned) for b in blocks)
    faults = {
        "shots that share a twirl": any(batch.twirl_of is not None for batch in batches),
        "detection noise": any(batch.detection_noise for batch in batches),
        "the sampling of a wide target's stabilizers": bool(evaluation.table.sampled),
        "scatter between settings": evaluation.unit is Unit.SETTING,
        "missing outcomes under the shadow kernel, in spin moments, or on very many random axes": (
            evaluation.has_missing and not is_exact
        ),
    }
    for fault in (fault for fault, is_so in faults.items() if is_so):
        raise ValueError(f"Rigorous intervals do not cover {fault}. Use method='normal'.")
    if any(batch.is_selected for batch in batches):
        warn(
            "These shots were selected. The intervals hold for the selected ensemble, with the "
            "shots that are left, and only if the selection treats all settings alike. They say "
            "nothing of the state before it, and a plan's epsilon no longer holds."
        )
