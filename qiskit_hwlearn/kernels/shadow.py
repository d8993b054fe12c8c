"""The shadow kernel: unbiased on average over settings drawn uniformly from a space."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Array, divided_or_zero, slices
from ..controls.protocol.planning import UniformSpace
from ..model.terms import MatchedTerms, WeightedTerms
from ..observables.table import Observables
from .design import Design
from .variances import mixed_variances
from .weights import Computed, Fit, Matched, Weights

# Beyond this many draws, the undrawn settings add less than the error bar's own noise.
_MANY_DRAWS = 100
_FRESH_DRAWS = 1000


def shadow_weights(space: UniformSpace, design: Design, table: Observables) -> Fit:
    """Give K(V, b) = ⟨b|V M⁻¹(O) V†|b⟩ (Huang, Kueng and Preskill 2020), not yet averaged."""
    terms, constants, invisible = space.shadow_features(design.settings, table)
    blocks: list[Weights] = []
    for item in terms:
        if isinstance(item, MatchedTerms):
            owners = item.strings.owners
            coefs = item.strings.coeffs[:, None]
            arguments = (item.matches, item.matches.count(design.counts))
            blocks.append(Matched(design, owners, item.features, coefs, 0.0 * owners, *arguments))
        elif isinstance(item, WeightedTerms) and len(owners := item.owners):
            numbers = np.column_stack([np.arange(len(owners)), np.ones(len(owners))])
            blocks.append(
                Computed(design, owners, item.features, numbers, 0.0 * owners, item.weights)
            )
    return Fit(blocks, constants, invisible)


def averaged(fit: Fit, design: Design) -> Fit:
    """Turn the kernel into weights: each of D draws counts 1 / D, shared among its shots."""
    shares = 1 / (len(design) * design.counts)
    return replace(fit, blocks=[_times(block, shares) for block in fit.blocks])


def undrawn_variances(space: UniformSpace, fit: Fit, design: Design, table: Observables) -> Array:
    """What settings that did not come up can add to the variance, for :func:`averaged` weights.

    A kernel can be far larger on rare settings than on any that was drawn. With s its mean square
    in a setting, take E[s; s > the largest s drawn] / (2 D), from a fixed sample of settings. The ½
    stands for the unknown squared mean outcome there. The unit is the variance for random outcomes.
    """
    count = len(design)
    if count >= _MANY_DRAWS:
        return np.zeros(len(table))
    settings = space.draw(_FRESH_DRAWS, np.random.default_rng(0))
    fresh = Design(settings, np.ones(_FRESH_DRAWS), merge=False)
    drawn = mixed_variances(fit, design)
    largest = (drawn * (count * design.counts) ** 2).max(axis=1, keepdims=True) * (1 + 1e-9)
    missed = []
    for chunk in slices(len(table), 2**22 // _FRESH_DRAWS):
        some = table.select(np.arange(len(table))[chunk])
        squares = mixed_variances(shadow_weights(space, fresh, some), fresh)
        missed.append((squares * (squares > largest[chunk])).mean(axis=1))
    return divided_or_zero(np.concatenate(missed) / (2 * count), drawn @ design.counts)


def _times(block: Weights, shares: Array) -> Weights:
    ones = np.ones(len(block.owners))
    if not np.ptp(shares):
        return block.scaled(shares[0] * ones)

    def compute(terms: Array) -> Array:
        return block.take(terms).table() * shares

    numbers = np.column_stack([np.arange(len(ones)), ones])
    return Computed(block.design, block.owners, block.features, numbers, block.biases, compute)
