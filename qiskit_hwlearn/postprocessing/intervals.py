"""Half-widths of confidence intervals, given the settings that were measured."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from .._arrays import Array
from .._warn import warn
from ..kernels.building import drawn_kernel
from ..kernels.eligible import Thinned
from ..kernels.kernel import Kernel
from ..kernels.tail_bounds import Tails, fitted_tails
from ..kernels.weights import Matched
from .error_bars.draws import undrawn_variances
from .evaluation import Estimates, Evaluation
from .shots import shots_of

# From this many shots that differ from the rest, the scatter that they show can be trusted.
_ENOUGH_EVENTS = 20


def normal_half_widths(
    evaluation: Evaluation, found: Estimates, stds: Array, delta: float
) -> Array:
    """Return √((z σ)² + (J ln(1/δ))² · (1 − m/M)), with δ shared equally (Bonferroni).

    The second term allows for an outcome too rare to have come up: one that is due more than
    ln(1/δ) times would have, with probability 1 − δ. It can move the estimate by J each time.
    m = σ² / J² counts the shots that did differ by that much, and the term is dropped from m = M,
    the smaller of 20 and an eighth of the shots.
    """
    each, table, space = delta / len(stds), evaluation.table, evaluation.space
    variances, jumps = stds**2, 2 * found.sampling.largest
    enough = np.clip(found.sampling.shots / 8, 1e-9, _ENOUGH_EVENTS)
    # The range of a sum can be far below the sum of its terms' ranges.
    is_sum = (table.count_supports() > 1) | np.isin(np.arange(len(table)), list(table.unexpanded))
    loose = np.flatnonzero(is_sum & (variances < enough * jumps**2))
    if space is not None:
        loose = np.flatnonzero(stds == 0)
        variances += undrawn_variances(space, evaluation.fit, evaluation.shots.design, table)
    if len(loose) and (evaluation.is_least_squares or space is not None):
        design = shots_of(evaluation.records).by_setting().design
        jumps[loose] = fitted_tails(design, table.select(loose))[0].jumps
    rare = np.log(1 / each) ** 2 * np.maximum(jumps**2 - stds**2 / enough, 0)
    return np.sqrt(NormalDist().inv_cdf(each / 2) ** 2 * variances + rare)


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
    batches, blocks = evaluation.records._batches, evaluation.fit.blocks
    is_exact = not evaluation.space and all(isinstance(b, Matched | Thinned) for b in blocks)
    faults = {
        "shots that share a twirl": any(batch.twirl_of is not None for batch in batches),
        "detection noise": any(batch.detection_noise for batch in batches),
        "the sampling of a wide target's stabilizers": bool(evaluation.table.sampled),
        "scatter between settings": evaluation.errors == "settings",
        "missing outcomes under the shadow kernel, or on very many random axes": (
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
