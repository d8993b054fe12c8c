"""Weights for axes that are rounded, or whose pulses are off, and the bias that is left.

A fit gives each pair of settings a weight, as if its halves were one. Here that weight is shared
out so that the first order cancels, whatever shots the halves have.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays import Array, add_all, group_by, largest_by_owner, sum_by_owner
from ...model.design import Design
from ...model.features import Features
from ...model.fit import with_biases
from ...model.polynomials import Polynomials
from ...model.products import Products
from ...model.weights import Fit, Table, Weights
from .letters import NO_LETTER
from .pulse_errors import cancelling_shares
from .table import AxisTable

_PROBED_PAIRS = 8


def pairs_of(settings: AxisTable) -> Array:
    """Number the pairs in a canonical list. A setting with no partner has a number of its own."""
    errors = settings.pulse_errors
    assert errors is not None
    first_zone = settings.index[0]
    alone = np.where(errors.is_paired[first_zone], 0, 1 + np.arange(len(settings)))
    amplitudes = np.unique(errors.amplitude, return_inverse=True)[1][first_zone]
    return group_by([*settings.exact().canonical()[0].index, amplitudes, alone])[1]


def areas_of(settings: AxisTable) -> Array:
    """The signed area of each zone's pulse, shape (zones, settings)."""
    assert settings.pulse_errors is not None
    return settings.pulse_errors.areas[settings.index]


def as_played(found: Fit, design: Design, fold_of: Array | None) -> Fit:
    axes = design.settings
    tilts = axes.resolutions + (0 if axes.has_pairs else axes.pulse_tilts)
    if axes.has_pairs:
        pair_of = cell_of = pairs_of(axes)
        if fold_of is not None:
            cell_of = group_by([pair_of, fold_of])[1]
        shares = cancelling_shares(areas_of(axes), design.counts, cell_of)
        found = _reweighed(found, partial(_shared_out, pair_of=cell_of, shares=shares), pair_of)
    return with_biases(found, partial(_shifts, angles=tilts)) if tilts.any() else found


def pair_differences(found: Fit, design: Design) -> Fit:
    """Turn weights as played into those of the shortest way of each pair alone, less themselves.

    The mean spin follows, in the pairs that would show an error best.
    """
    pair_of = pairs_of(design.settings)
    areas = areas_of(design.settings)
    order = np.lexsort([-areas.sum(axis=0), np.abs(areas).sum(axis=0).round(9), pair_of])
    is_shortest = np.zeros(len(design))
    is_shortest[order[np.unique(pair_of[order], return_index=True)[1]]] = 1
    spins = _mean_spins(design, pair_of, len(found))
    played = as_played(Fit.of(spins, len(found) + len(spins)), design, None)

    def difference(chunk: Weights) -> Table:
        table = chunk.table()
        return Table(_shared_out(chunk, pair_of, is_shortest).weights - table.weights, table.counts)

    return _reweighed(Fit.of(found.weights + played.weights, len(played)), difference, pair_of)


def _mean_spins(design: Design, pair_of: Array, first_owner: int) -> list[Weights]:
    clearness = np.bincount(pair_of, design.counts * (areas_of(design.settings) ** 2).sum(axis=0))
    qubits = np.arange(design.settings.num_qubits)
    total = len(qubits) - 2.0 * np.arange(len(qubits) + 1)
    features: Features = Products(qubits[:, None])
    if design.settings.num_zones == 1:  # Then totals show it too.
        features = Polynomials(qubits, (1,), total[None], np.array([len(qubits)]))
    found = []
    for owner, pair in enumerate(np.argsort(-clearness)[:_PROBED_PAIRS], first_owner):
        counts = design.counts * (pair_of == pair)
        table = np.tile(counts / counts.sum(), (len(features), 1))
        owners = np.full(len(features), owner)
        found.append(
            Weights.written_out(design, owners, features, table, is_joint=features.is_one_term)
        )
    return found


def _reweighed(found: Fit, change: Callable[[Weights], Table], pair_of: Array) -> Fit:
    """The halves of a pair differ by design, so no model of the means may link them."""
    weights = [own.by_setting().changed(change, model=()) for own in found.weights]
    return with_biases(replace(found, weights=weights), partial(_left_by_pairs, pair_of=pair_of))


def _shifts(chunk: Weights, angles: Array) -> Array:
    """Σ |W| × Σ angles, for axes that may be off by these angles."""
    axes = chunk.design.settings
    features = chunk.features
    weights = chunk.table().weights
    if chunk.is_pooled and features.where:
        by_letter = largest_by_owner(NO_LETTER + 1, axes.letters.of_axis, angles)
        return np.abs(weights).sum(axis=1) * by_letter[features.where.letters].sum(axis=1)
    if not len(tilted := axes.tilted(angles)):
        return np.zeros(len(features.supports))
    tilts_of = partial(axes.tilts, settings=tilted, angles=angles)
    return features.drifts(weights[:, tilted], tilts_of).sum(axis=1)


def _by_pair(values: Array, pair_of: Array) -> Array:
    return sum_by_owner((pair_of.max() + 1, len(values)), [(pair_of, values.T)]).T


def _shared_out(chunk: Weights, pair_of: Array, shares: Array) -> Table:
    """A pair that lacks a half stays as it is."""
    weights, counts = chunk.table()
    is_lacking = np.isnan(shares) | ((shares != 0) & (counts == 0))
    is_whole = _by_pair(1.0 * is_lacking, pair_of)[:, pair_of] == 0
    return Table(
        np.where(is_whole, _by_pair(weights, pair_of)[:, pair_of] * shares, weights), counts
    )


def _left_by_pairs(chunk: Weights, pair_of: Array) -> Array:
    """Bound the shift of each support, for weights W of the means and tilts δ of the qubits.

    A pair shifts a parity by at most the smaller of

        Σ_v |W_v| Σ_i |δ_vi|    and    Σ_i |Σ_v W_v δ_vi| + Σ_v |W_v| (Σ_i |δ_vi|)² / 2.

    A polynomial of degree k in the number of ones counts as k qubits (Bernstein's inequality).
    """
    features = chunk.features
    weights = chunk.table().weights
    axes = chunk.design.settings
    sizes = partial(axes.tilts, settings=slice(None), angles=axes.pulse_tilts)
    signed = partial(axes.tilts, settings=slice(None), angles=axes.pulse_errors.tilts)
    turned = features.supports
    degree = 1
    if isinstance(features, Polynomials):
        turned = turned[:, :1]
        degree = features.degrees[-1]
    left_over = (_by_pair(weights * signed(column[:, None]), pair_of) for column in turned.T)
    first_order = add_all(features.drifts(own, lambda _: np.ones(1)) for own in left_over)
    second_order = features.half_ranges(weights) * (degree * sizes(turned)) ** 2 / 2
    unpaired = _by_pair(features.drifts(weights, sizes), pair_of)
    return np.minimum(unpaired, first_order + _by_pair(second_order, pair_of)).sum(axis=1)
