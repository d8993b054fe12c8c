"""Weights for pulses with an error of amplitude, and the bias that is left.

A fit gives each pair of settings a weight, as if its halves were one. Here that weight is shared
out so that the first order cancels, whatever shots the halves have.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Array, add_all, divided_or_zero, group_by, sum_by_owner
from ..controls.axes.pairs import areas_of, pairs_of
from ..controls.axes.pulse_errors import cancelling_shares
from ..model.features import HammingPolynomials
from ..model.invisible import Invisible
from ..observables.table import Observables
from .design import Design, Stratum
from .eligible import Thinned
from .weights import Fit, Fitter, Weights, with_shifts, with_tilts


def has_pairs(design: Design) -> bool:
    axes = design.settings.as_axes()
    return axes is not None and bool(axes.has_pairs)


def as_played(fit: Fit, fold_of: Array | None = None) -> Fit:
    """Cancel in pairs, and bound the rest. Weights that were learnt stay within their fold."""
    blocks: list[Weights] = []
    for design in dict.fromkeys(block.design for block in fit.blocks):
        own = [block for block in fit.blocks if block.design is design]
        axes = design.settings.as_axes()
        if axes is None or axes.pulse_errors is None:
            blocks += own
        elif not axes.has_pairs:
            blocks += [with_tilts(block, axes.pulse_tilts) for block in own]
        else:
            pair_of = cell_of = pairs_of(axes)
            if fold_of is not None:
                rows = design.rows if isinstance(design, Stratum) else slice(None)
                cell_of = group_by([pair_of, fold_of[rows]])[1]
            shares = cancelling_shares(areas_of(axes), design.counts, cell_of)
            for block in _chunks(own):
                blocks.append(_bounded(block, _shared_out(block, cell_of, shares), pair_of))
    return replace(fit, blocks=blocks)


def played(fitter: Fitter) -> Fitter:
    return partial(_fit_as_played, fitter)


def _fit_as_played(fitter: Fitter, design: Design, table: Observables) -> Fit:
    return as_played(fitter(design, table))


def pair_differences(fit: Fit) -> Fit:
    """Turn weights as played into those of the shortest way of each pair alone, less themselves.

    Exact pulses give 0, so the bias bounds are the most that the stated error can explain.
    """
    blocks = []
    for design in filter(has_pairs, dict.fromkeys(block.design for block in fit.blocks)):
        axes = design.settings.as_axes()
        pair_of = pairs_of(axes)
        areas = areas_of(axes)
        order = np.lexsort([-areas.sum(axis=0), np.abs(areas).sum(axis=0).round(9), pair_of])
        is_shortest = np.zeros(len(design))
        is_shortest[order[np.unique(pair_of[order], return_index=True)[1]]] = 1
        for block in _chunks([block for block in fit.blocks if block.design is design]):
            change = _shared_out(block, pair_of, is_shortest) - block.table() * _shots(block)
            blocks.append(_bounded(replace(block, biases=0 * block.biases), change, pair_of))
    return Fit(blocks, np.zeros(len(fit)), Invisible())


def _chunks(blocks: list[Weights]) -> Iterator[Weights]:
    return (chunk for block in blocks for chunk in block.chunks())


def _shots(block: Weights) -> Array:
    return block.eligible if isinstance(block, Thinned) else block.design.counts[None]


def _by_pair(values: Array, pair_of: Array) -> Array:
    return sum_by_owner((pair_of.max() + 1, len(values)), [(pair_of, values.T)]).T


def _shared_out(block: Weights, pair_of: Array, shares: Array) -> Array:
    """The weight of each term's mean in each setting. A pair that lacks a half stays as it is."""
    totals = block.table() * _shots(block)
    is_lacking = np.isnan(shares) | ((shares != 0) & (_shots(block) == 0))
    is_whole = _by_pair(1.0 * is_lacking, pair_of)[:, pair_of] == 0
    return np.where(is_whole, _by_pair(totals, pair_of)[:, pair_of] * shares, totals)


def _bounded(block: Weights, totals: Array, pair_of: Array) -> Weights:
    """The halves of a pair differ by design, so no model of the means may link them."""
    table = divided_or_zero(totals, np.broadcast_to(_shots(block), totals.shape))
    shared = (block.design, block.owners, block.features, table, block.biases)
    found = Weights(*shared)
    if isinstance(block, Thinned):
        found = Thinned(*shared, block.eligible, found)
    return with_shifts(found, _bias(block, totals, pair_of))


def _bias(block: Weights, totals: Array, pair_of: Array) -> Array:
    """Bound the shift of each support, for weights W of the means and tilts δ of the qubits.

    A pair shifts a parity by at most the smaller of

        Σ_v |W_v| Σ_i |δ_vi|    and    Σ_i |Σ_v W_v δ_vi| + Σ_v |W_v| (Σ_i |δ_vi|)² / 2.

    A polynomial of degree k in the number of ones counts as k qubits (Bernstein's inequality).
    """
    features = block.features
    axes = block.design.settings.as_axes()
    sizes = partial(axes.tilts, settings=slice(None), angles=axes.pulse_tilts)
    signed = partial(axes.tilts, settings=slice(None), angles=axes.pulse_errors.tilts)
    turned = features.supports
    degree = 1
    if isinstance(features, HammingPolynomials):
        turned = turned[:, :1]
        degree = features.degrees[-1]
    left_over = (_by_pair(totals * signed(column[:, None]), pair_of) for column in turned.T)
    first_order = add_all(features.drifts(own, lambda _: np.ones(1)) for own in left_over)
    second_order = features.half_ranges(totals) * (degree * sizes(turned)) ** 2 / 2
    unpaired = _by_pair(features.drifts(totals, sizes), pair_of)
    return np.minimum(unpaired, first_order + _by_pair(second_order, pair_of)).sum(axis=1)
