"""Whether the halves of paired pulses differ by more than their stated error allows."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, divided_or_zero
from ..._checks import MIN_SIGNIFICANCE
from ..._warn import warn
from ...controls.axes.pairs import areas_of, pairs_of
from ...kernels.design import Design
from ...kernels.paired import as_played, has_pairs, pair_differences
from ...kernels.weights import Fit, Weights
from ...model.features import Products
from ...model.invisible import Invisible
from ..linear.evaluation import Evaluation
from ..uncertainty.estimates import Estimates
from .consistency import screened

_PROBED_PAIRS = 8


def differences(evaluation: Evaluation, fit: Fit) -> Estimates:
    return evaluation.estimates_of(pair_differences(fit), np.arange(len(fit)))


def warn_of_larger_error(evaluation: Evaluation) -> None:
    """Look at some observables, and at the mean spin, which may show what those do not."""
    design = evaluation.shots.design
    if not has_pairs(design):
        return
    owners = screened(len(evaluation.table))
    fits = [Fit(evaluation.fit.select(owners), np.zeros(len(owners)), Invisible())]
    if evaluation.shots.totals is None and not evaluation.has_missing:
        fits.append(as_played(_mean_spins(design)))
    found = Estimates.joined([differences(evaluation, fit) for fit in fits])
    clear = np.abs(found.values) - MIN_SIGNIFICANCE * found.stds
    if not (clear > found.bias_bounds).any():
        return
    excess = divided_or_zero(np.abs(found.values), found.bias_bounds)[clear > found.bias_bounds]
    stated = design.settings.as_axes().pulse_errors.amplitude.max()
    warn(
        f"The halves of the paired pulses differ {excess.max():.2g} times more than "
        f"amplitude_error={stated:g} allows, so bias_bounds may be too small. State the true error "
        "with records.with_amplitude_error, and see result.pair_difference. Readout errors that "
        "are not corrected, or a drift between the halves, look the same."
    )


def _mean_spins(design: Design) -> Fit:
    """The mean outcome of all qubits, in each of the pairs that would show an error best."""
    axes = design.settings.as_axes()
    pair_of = pairs_of(axes)
    clearness: Array = np.bincount(pair_of, design.counts * (areas_of(axes) ** 2).sum(axis=0))
    probed = np.argsort(-clearness)[:_PROBED_PAIRS]
    qubits = np.arange(axes.num_qubits)
    blocks = []
    for owner, pair in enumerate(probed):
        row = (pair_of == pair) / (design.counts[pair_of == pair].sum() * len(qubits))
        table = np.broadcast_to(row, (len(qubits), len(design)))
        owners = np.full(len(qubits), owner)
        blocks.append(Weights(design, owners, Products(qubits[:, None]), table, 0.0 * qubits))
    return Fit(blocks, np.zeros(len(probed)), Invisible())
