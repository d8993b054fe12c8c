"""The measurement channel of uniformly drawn axes, its inverse and its projector.

All three are powers of one map: 1, -1 and 0, with the invisible space sent to zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..._arrays import Array, members, slices
from ...model.block import Block
from ...model.design import Design
from ...model.fit import fit
from ...model.invisible import SPAN_TOLERANCE, Invisible, beyond_round_off
from ...model.products import Products
from ...model.weights import Fit
from ...observables.strings import Strings, by_odds
from ...observables.table import Observables
from ...observables.unexpanded import ProjectorSum
from . import monomials
from .classes import Classes, Parts, representatives, symmetrised
from .harmonics import harmonics
from .multipoles import Expansion, expansions
from .table import AxisTable
from .unexpanded import expanded_for_zones
from .zones import Zones

_CACHED_ENTRIES = 2**23


def zone_spectrum(axes: Array | None, degree: int) -> tuple[Array, Array]:
    """The non-zero eigenvalues, and their vectors, of the mean of m mᵀ over a zone's axes."""
    if axes is None:
        return monomials.haar_spectrum(degree)
    _, values, vectors = np.linalg.svd(monomials.rows(axes, degree), full_matrices=False)
    keep = values > SPAN_TOLERANCE * values[0]
    return values[keep] ** 2 / len(axes), vectors[keep].T


def map_targets(space: Zones, parts: Parts, power: int) -> Array:
    tensor = parts.targets.reshape(-1, *parts.shape.sizes)
    for zone, degree in zip(parts.shape.zones, parts.shape.degrees, strict=True):
        # Each round takes the first zone's index and puts it back last.
        tensor = np.moveaxis(tensor, 1, -1)
        if power or space.choices[zone] is not None:
            values, vectors = zone_spectrum(space.choices[zone], degree)
            tensor = (tensor @ vectors * values**power) @ vectors.T
    return tensor.reshape(parts.targets.shape)


def match_odds(space: Zones, strings: Strings) -> Array | None:
    """The chance that a draw measures each string, if every parity is a single Pauli string."""
    if space.letter_odds is None:
        return None
    keys = strings.zone_letters(space.zone_of)
    new_zone = np.diff(keys // 3, axis=1, prepend=-1) != 0
    same_letter = np.diff(keys, axis=1, prepend=-1) == 0
    return np.where(new_zone, space.letter_odds.ravel()[keys], same_letter).prod(axis=1)


def invisible_to_zones(space: Zones, table: Observables) -> Invisible:
    found = []
    for strings in table.strings:
        odds = match_odds(space, strings)
        if odds is not None:
            found.append(Invisible.of(strings.take(odds == 0)))
            continue
        classes = Classes(strings, space.zone_of)
        found.append(classes.invisible())
        for parts in () if space.is_free else classes.parts():
            remainder = beyond_round_off(
                parts.targets - map_targets(space, parts, 0), parts.targets
            )
            bounds = np.abs(remainder) @ parts.shape.scales()
            found.append(Invisible.on_supports(strings, parts.owners, parts.supports, bounds))
    return Invisible.joined(found)


def through_zones(space: Zones, table: Observables, power: int) -> Iterator[Strings]:
    for strings in table.strings:
        odds = match_odds(space, strings)
        if odds is not None:
            yield by_odds(strings, odds, power)
        elif space.is_free and power == 0:
            yield from symmetrised(strings, space.zone_of)
        elif space.is_free and len(space.choices) == len(space.zone_of):
            yield strings.scaled(3.0 ** (-strings.weight * power))
        else:
            for parts in Classes(strings, space.zone_of).parts():
                mapped = map_targets(space, parts, power)
                if power == 0:
                    sizes = np.abs([mapped, parts.targets]).max(axis=2)
                    mapped[sizes[0] < 1e-14 * sizes[1]] = 0
                classes = representatives(replace(parts, targets=mapped), space.zone_of)
                yield from symmetrised(classes, space.zone_of)


def visible_dimension(space: Zones) -> int:
    dimension = 1
    for axes, size in zip(space.choices, np.bincount(space.zone_of).tolist(), strict=True):
        ranks = [1]
        for degree in range(1, size + 1):
            if axes is None:
                ranks.append(monomials.count(degree))
            elif ranks[-1] == len(axes):  # Distinct axes stay independent at higher degree.
                ranks.append(len(axes))
            else:
                ranks.append(len(zone_spectrum(axes, degree)[0]))
        dimension *= sum(math.comb(size, degree) * rank for degree, rank in enumerate(ranks))
    return dimension


def shadow(zones: Zones, design: Design, table: Observables) -> Fit:
    """The Gram matrix of the ensemble is a product over zones, and so is inverted zone by zone."""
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
    axes = design.settings
    blocks: list[Block | Invisible] = [missed, invisible_to_zones(zones, table)]
    for owner, observable in table.unexpanded.items():
        blocks.append(_symmetric_block(zones, axes, owner, expansions(observable)[-1]))
    for strings in table.strings:
        odds = match_odds(zones, strings)
        if odds is None:
            blocks.append(_parity_block(zones, axes, strings))
        elif len(seen := by_odds(strings, odds, -1)):
            features = Products(seen.qubits, where=axes.letters.matches(seen))
            blocks.append(Block(seen.owners, features, kernel=seen.coeffs[:, None].__getitem__))
    return fit(blocks, design, table.constants)


def _parity_block(zones: Zones, axes: AxisTable, strings: Strings) -> Block:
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
        return np.concatenate([monomials.rows(drawn[rows], degree) @ dual for rows in chunks])

    classes_of = members(part_of)

    def weights(parts: Array) -> Array:
        table = np.zeros((len(parts), len(axes)))
        for total, part in zip(table, parts, strict=True):
            for row in classes_of[part]:
                total += math.prod((factor(*key) for key in factors_of[row]), start=amplitudes[row])
        return table

    heads = classes.totals.take(first)
    return Block(heads.owners, Products(heads.qubits), kernel=weights)


def _symmetric_block(zones: Zones, axes: AxisTable, owner: int, expansion: Expansion) -> Block:
    """The harmonics are orthonormal over the sphere, so there G = 1."""
    degrees = expansion.features.degrees
    qubit = expansion.features.qubits[0]
    drawn = axes.zone_axes(axes.zone_of[qubit])
    choices = zones.choices[zones.zone_of[qubit]]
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
    return Block(
        np.array([owner]),
        expansion.features,
        kernel=weights.__getitem__,
        constant=expansion.constant,
    )
