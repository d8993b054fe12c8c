"""The measurement channel of uniformly drawn axes, its inverse and its projector.

All three are powers of one map: 1, -1 and 0, with the invisible space sent to zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ...observables.strings import Strings, by_odds
from ...observables.table import Observables
from ..invisible import SPAN_TOLERANCE, Invisible, beyond_round_off
from . import monomials
from .classes import Classes, Parts, representatives, symmetrised
from .zones import Zones


def zone_spectrum(axes: Array | None, degree: int) -> tuple[Array, Array]:
    """The non-zero eigenvalues, and their vectors, of the mean of m mᵀ over a zone's axes."""
    if axes is None:
        return monomials.haar_spectrum(degree)
    _, values, vectors = np.linalg.svd(monomials.features(axes, degree), full_matrices=False)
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
