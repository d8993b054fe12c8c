"""The shadow kernel: unbiased on average over settings drawn uniformly from a space."""

from __future__ import annotations

import numpy as np

from ..measurements.protocol import Space
from ..measurements.terms import MatchedTerms, WeightedTerms
from ..observables.table import Observables
from .design import Design
from .weights import Computed, Fit, Matched, Weights


def shadow_weights(space: Space, design: Design, table: Observables) -> Fit:
    """Give K(V, b) = ⟨b|V M⁻¹(O) V†|b⟩ (Huang, Kueng and Preskill 2020), not yet averaged."""
    terms, constants, invisible = space.shadow_features(design.settings, table)
    blocks: list[Weights] = []
    for item in terms:
        if isinstance(item, MatchedTerms):
            owners, coefs = item.strings.owners, item.strings.coeffs[:, None]
            arguments = (item.matches, item.matches.count(design.counts))
            blocks.append(Matched(design, owners, item.features, coefs, 0.0 * owners, *arguments))
        elif isinstance(item, WeightedTerms) and len(owners := item.owners):
            numbers = np.column_stack([np.arange(len(owners)), np.ones(len(owners))])
            blocks.append(
                Computed(design, owners, item.features, numbers, 0.0 * owners, item.weights)
            )
    return Fit(blocks, constants, invisible)
