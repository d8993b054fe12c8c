"""Fit kernels to the shots that each term can use, where some outcomes are missing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, divided_or_zero
from ...kernels.design import Design
from ...kernels.eligible import thinned, thinned_matches
from ...kernels.weights import Fit, Matched, Weights, renumbered
from ...measurements.features import NO_QUBIT
from ...measurements.invisible import Invisible, Missed
from ...observables.table import Observables
from ..sums.cells import ByMatch, ByRun, setting_cells
from ..sums.lossy_spins import block_by_pairs
from ..sums.outcomes import ReadOutcomes
from ..sums.packed import sums_of

# Pairs of a term and a setting. With more, and settings of one shot each, a term's eligible shots
# count as a random sample of all, which they are if loss does not depend on the axis.
_MAX_EXACT_SINGLES = 20_000_000
_MAX_EXACT = 200_000_000


def on_eligible_shots(
    fit: Fit, outcomes_of: Callable[[Design], ReadOutcomes], table: Observables, is_shadow: bool
) -> Fit:
    blocks = []
    missed: dict[int, str] = {}
    num_terms = sum(len(block.owners) for block in fit.blocks if not isinstance(block, Matched))
    for whole in fit.blocks:
        outcomes = outcomes_of(whole.design)
        if block_by_pairs(whole, outcomes):
            blocks.append(whole)
            continue
        if is_shadow and np.ptp(whole.design.counts):
            parts = (_over_draws(block, outcomes) for block in whole.chunks())
        else:
            is_sampled = is_shadow or _is_sampled(whole, num_terms)
            chunks = whole.chunks(1 if is_sampled or isinstance(whole, Matched) else None)
            parts = (_thinned(block, outcomes, is_sampled) for block in chunks)
        for kept, is_unseen in parts:
            blocks.append(kept)
            for term in np.flatnonzero(is_unseen).tolist():
                missed.setdefault(int(kept.owners[term]), _lack(kept, term))
    bounds = table.norm_bounds()
    unseen = Invisible(missed=tuple(Missed(i, bounds[i], why) for i, why in missed.items()))
    number = np.arange(len(fit))
    number[list(missed)] = -1
    constants = np.where(number < 0, table.constants, fit.constants)
    return Fit(renumbered(blocks, number), constants, Invisible.joined([fit.invisible, unseen]))


def _is_sampled(block: Weights, num_terms: int) -> bool:
    entries = num_terms * len(block.design)
    if isinstance(block, Matched) or entries <= _MAX_EXACT_SINGLES:
        return False
    if block.design.num_repeated and entries > _MAX_EXACT:
        raise ValueError(
            f"With missing outcomes, {num_terms:,} terms in {len(block.design):,} settings are "
            f"past the limit of {_MAX_EXACT:,} pairs. Estimate fewer observables at a time."
        )
    return not block.design.num_repeated


def _thinned(block: Weights, outcomes: ReadOutcomes, is_sampled: bool) -> tuple[Weights, Array]:
    features, shots = sums_of(block, outcomes), outcomes.shots
    if isinstance(block, Matched):
        return thinned_matches(block, features.sizes(ByMatch(shots, block))[:, 0])
    shape = (len(block.owners), -1)
    if is_sampled:
        eligible = features.sizes(ByRun(shots, np.zeros(1, dtype=np.int64))).reshape(shape)[:, 0]
        return block.scaled(len(shots) / np.maximum(eligible, 1)), eligible == 0
    return thinned(block, np.hstack([features.sizes(cells) for cells in setting_cells(shots)]))


def _over_draws(block: Weights, outcomes: ReadOutcomes) -> tuple[Weights, Array]:
    """Every draw counts alike under the shadow kernel, so each gives its own eligible share."""
    features = sums_of(block, outcomes)
    eligible = np.hstack([features.sizes(cells) for cells in setting_cells(outcomes.shots)])
    is_used = block.table() != 0 if isinstance(block, Matched) else np.ones(eligible.shape)
    shares = (is_used * eligible / block.design.counts).sum(axis=1)
    return block.scaled(divided_or_zero(is_used.sum(axis=1), shares)), shares == 0


def _lack(block: Weights, term: int) -> str:
    supports = block.features.supports
    qubits = np.setdiff1d(supports[min(term, len(supports) - 1)], [NO_QUBIT]).tolist()
    listed = ", ".join(map(str, qubits[:12])) + ", ..." * (len(qubits) > 12)
    return (
        f"a term on the qubits [{listed}], of which one or more is missing in every shot of the "
        "settings that it needs"
    )
