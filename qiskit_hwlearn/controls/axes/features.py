"""What the outcomes along given axes measure.

The parity on k qubits of a zone with axis n has the mean of (n·σ)^⊗k, whose coordinates are the
monomials m(n). A polynomial of degree j in the Hamming weight has spherical harmonics instead.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ..._arrays import Array, slices
from ...model.features import Products
from ...model.invisible import Invisible, Missed
from ...model.terms import (
    FeatureSet,
    MatchedTerms,
    Operators,
    SharedTerms,
    SymmetricTerms,
    Terms,
    size_refusal,
)
from ...observables.strings import Strings
from ...observables.symmetric import is_wide_ghz
from ...observables.table import Observables
from ...observables.unexpanded import ProjectorSum, Unexpanded
from . import ghz, monomials
from .classes import Classes, Shape
from .harmonics import harmonics
from .multipoles import expansions
from .table import AxisTable

MAX_WEAK_WEIGHT = 40
_ROW_CHUNK = 2**20


def expanded_for_axes(axes: AxisTable, table: Observables) -> Observables:
    """Expand the symmetric observables whose qubits do not always share an axis."""
    symmetric = {
        i: item for i, item in table.unexpanded.items() if not isinstance(item, ProjectorSum)
    }
    return table.expanded(
        [i for i, item in symmetric.items() if len(_shared_settings(axes, item)) < len(axes)]
    )


def axis_features(axes: AxisTable, table: Observables, max_entries: float) -> FeatureSet:
    table = expanded_for_axes(axes, table)
    found = [_unexpanded_terms(axes, table, owner, max_entries) for owner in table.unexpanded]
    for strings in table.strings:
        if axes.are_paulis:
            found.append(
                [MatchedTerms(strings, Products(strings.qubits), axes.letters.matches(strings))]
            )
        else:
            found.append(parity_terms(axes, strings, max_entries))
    items = [item for listed in found for item in listed]
    invisible = Invisible.joined(item for item in items if isinstance(item, Invisible))
    terms = [item for item in items if not isinstance(item, Invisible)]
    return FeatureSet(terms, table.constants, invisible)


def _product_terms(
    axes: AxisTable, observable: ProjectorSum, owner: int
) -> list[Terms | Invisible]:
    found: list[Terms | Invisible] = []
    missed = 0.0
    for bases, signs in observable._products(owner):
        matches = axes.letters.matches(bases)
        if matches.count(np.ones(len(axes)))[0]:
            found.append(MatchedTerms(bases, Products(bases.qubits, signs), matches))
        else:
            missed += abs(bases.coeffs[0])
    if missed:
        found.append(Invisible(missed=(Missed(owner, missed, observable._lack()),)))
    return found


def _shared_settings(axes: AxisTable, observable: Unexpanded) -> Array:
    """Find the settings in which the observable's qubits all have one axis."""
    first, *others = observable._zones(axes.zone_of)
    shared = np.ones(len(axes), dtype=bool)
    for zone in others:
        shared &= axes.index[zone] == axes.index[first]
    return np.flatnonzero(shared)


def parity_terms(axes: AxisTable, strings: Strings, max_entries: float) -> list[Terms | Invisible]:
    classes = Classes(strings, axes.zone_of)
    found: list[Terms | Invisible] = [classes.invisible()]
    for shape, rows, positions in classes.by_shape():
        refusal = classes.refusal(shape, rows) or size_refusal(
            len(axes), shape.num_features, f"a term of weight {strings.weight}", max_entries
        )
        if refusal:
            found.append(Invisible.past_limit(classes.totals.owners[rows], refusal))
            continue
        operators = _parity_operators(axes, shape)
        for parts in classes.parts_of(shape, rows, positions):
            features = Products(parts.supports)
            found.append(
                SharedTerms(
                    parts.owners, features, parts.targets, operators, shape.scales(), strings
                )
            )
    return found


def _parity_operators(axes: AxisTable, shape: Shape) -> Operators:
    weight = sum(shape.degrees)

    def rows() -> Array:
        index = axes.index[list(shape.zones)]
        table = np.empty((len(axes), shape.num_features))
        for chunk in slices(len(table), _ROW_CHUNK // shape.num_features):
            table[chunk] = shape.features(axes.table.take(index[:, chunk], axis=0))
        return table

    def errors() -> Array:
        return shape.degrees @ axes.resolutions[axes.index[list(shape.zones)]]

    refusal = (
        f"Round-off would spoil a term of weight {weight} on these axes: the limit is weight "
        f"{MAX_WEAK_WEIGHT} unless the axes are few and far apart. Use the records of a "
        "plan for a single string, or SymmetricProjector for a fidelity."
    )
    key = (shape.zones, shape.degrees)
    return Operators(key, rows, errors, refusal if weight > MAX_WEAK_WEIGHT else None)


def _unexpanded_terms(
    axes: AxisTable, table: Observables, owner: int, max_entries: float
) -> list[Terms | Invisible]:
    observable = table.unexpanded[owner]
    if isinstance(observable, ProjectorSum):
        return _product_terms(axes, observable, owner)
    usable = _shared_settings(axes, observable)
    entries = axes.index[axes.zone_of[observable._qubits[0]], usable]
    if is_wide_ghz(observable):
        own = (axes.table[entries], axes.resolutions[entries], usable)
        coherence = ghz.coherence_terms(observable, owner, *own)
        return [*_product_terms(axes, ghz.populations(observable), owner), coherence]
    options = expansions(observable)
    degrees = options[0].features.degrees
    if not len(usable):
        return [Invisible.whole(table, owner)]
    if refusal := size_refusal(
        len(usable), monomials.count(degrees[-1]), repr(observable), max_entries
    ):
        return [Invisible.past_limit(np.array([owner]), refusal)]

    @cache
    def widest(parity: int) -> Array:
        return harmonics(axes.table[entries], degrees[-1] - (degrees[-1] - parity) % 2)

    def operators(degree: int) -> Operators:
        return Operators(
            ("harmonics", observable._qubits, degree),
            lambda: widest(degree % 2)[:, : monomials.count(degree)],
            lambda: degree * axes.resolutions[entries],
        )

    return [
        SymmetricTerms(owner, options, list(map(operators, degrees)), usable, observable._lack())
    ]
