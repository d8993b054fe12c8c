"""The inverse channel of uniformly drawn axes, at the axes that were drawn."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..._arrays import Array, members, slices
from ...observables.strings import Strings, by_odds
from ...observables.table import Observables
from ...observables.unexpanded import ProjectorSum
from ..features import Products
from ..invisible import Invisible
from ..terms import Expansion, FeatureSet, MatchedTerms, Terms, WeightedTerms
from . import monomials
from .channel import invisible_to_zones, match_odds, zone_spectrum
from .classes import Classes
from .harmonics import harmonics
from .multipoles import expansions
from .table import AxisTable
from .unexpanded import expanded_for_zones
from .zones import Zones

_CACHED_ENTRIES = 2**23


def shadow_features(zones: Zones, settings: AxisTable, table: Observables) -> FeatureSet:
    # The draws may by chance share an axis across zones, but the ensemble does not.
    spread = [
        owner
        for owner, item in table.unexpanded.items()
        if isinstance(item, ProjectorSum) or len(item._zones(zones.zone_of)) > 1
    ]
    table = table.expanded(spread)
    if too_large := [table.unexpanded[owner] for owner in spread if owner in table.unexpanded]:
        raise ValueError(
            f"The shadow kernel needs the Pauli terms of {too_large[0]._lack()}. Use the default "
            "kernel, on a plan made for it."
        )
    table, missed = expanded_for_zones(zones, table)
    constants = table.constants.copy()
    terms: list[Terms] = []
    for owner, observable in table.unexpanded.items():
        expansion = expansions(observable)[-1]
        constants[owner] += expansion.constant
        terms.append(_symmetric_terms(zones, settings, owner, expansion))
    for strings in table.strings:
        odds = match_odds(zones, strings)
        if odds is None:
            terms += _parity_terms(zones, settings, strings)
        elif len(seen := by_odds(strings, odds, -1)):
            terms.append(MatchedTerms(seen, Products(seen.qubits), settings.letters.matches(seen)))
    return FeatureSet(
        terms, constants, Invisible.joined([missed, invisible_to_zones(zones, table)])
    )


def _parity_terms(zones: Zones, axes: AxisTable, strings: Strings) -> list[Terms]:
    """The weight m(n)·G⁻¹o of a class of strings is a product over zones, as G is."""
    classes = Classes(strings, zones.zone_of)
    amplitudes = classes.totals.coeffs / np.sqrt(classes.sizes)
    first, part_of = classes.totals.parts()
    factors_of: list[Any] = [None] * len(amplitudes)
    for shape, rows, positions in classes.by_shape():
        for row, places in zip(rows.tolist(), positions.tolist(), strict=True):
            factors_of[row] = list(zip(shape.zones, shape.degrees, places, strict=True))

    @lru_cache(maxsize=max(4, _CACHED_ENTRIES // len(axes)))
    def factor(zone: int, degree: int, position: int) -> Array:
        drawn = axes.zone_axes(axes.zone_of[np.argmax(zones.zone_of == zone)])
        values, vectors = zone_spectrum(zones.choices[zone], degree)
        dual = vectors @ (vectors[position] / values)
        chunks = slices(len(drawn), 2**22 // len(dual))
        return np.concatenate([monomials.features(drawn[rows], degree) @ dual for rows in chunks])

    classes_of = members(part_of)

    def weights(parts: Array) -> Array:
        table = np.zeros((len(parts), len(axes)))
        for total, part in zip(table, parts, strict=True):
            for row in classes_of[part]:
                total += math.prod((factor(*key) for key in factors_of[row]), start=amplitudes[row])
        return table

    heads = classes.totals.take(first)
    return [WeightedTerms(heads.owners, Products(heads.qubits), weights)]


def _symmetric_terms(zones: Zones, axes: AxisTable, owner: int, expansion: Expansion) -> Terms:
    """The harmonics are orthonormal over the sphere, so there G = 1."""
    degrees, qubit = expansion.features.degrees, expansion.features.qubits[0]
    drawn, choices = axes.zone_axes(axes.zone_of[qubit]), zones.choices[zones.zone_of[qubit]]
    duals = list(expansion.targets)
    if choices is not None:
        for term, degree in enumerate(degrees):
            inverse = np.linalg.pinv(harmonics(choices, degree), rtol=1e-11)
            duals[term] = len(choices) * inverse @ (inverse.T @ duals[term])
    weights = np.empty((len(duals), len(drawn)))
    top = degrees[-1]
    for rows in slices(len(drawn), 2**22 // top**2):
        widest = {degree % 2: harmonics(drawn[rows], degree) for degree in (top - 1, top)}
        for term, (degree, dual) in enumerate(zip(degrees, duals, strict=True)):
            weights[term, rows] = widest[degree % 2][:, : len(dual)] @ dual
    return WeightedTerms(np.full(len(duals), owner), expansion.features, weights.__getitem__)
