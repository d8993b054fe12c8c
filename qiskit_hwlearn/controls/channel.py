"""The measurement channel of a uniformly sampled space, its inverse and its projector.

All three are powers of one map: 1, -1 and 0, with the invisible space sent to zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..observables.strings import Strings
from ..observables.table import Observables
from . import monomials
from .circuit_blocks import DENSE_QUBITS, SPAN_TOLERANCE, circuit_blocks, whole_block
from .classes import Classes, Parts, representatives, symmetrised
from .lightcone import all_clifford, clifford_parities
from .space import AxisSpace, CircuitSpace, Space


def apply_channel(space: Space, table: Observables, power: int) -> Observables:
    if isinstance(space, AxisSpace):
        mapped = _through_axes(space, table, power)
    else:
        mapped = _through_circuits(space, table, power)
    batches = [table.with_constants()[0], *mapped]
    return Observables.from_strings(table.num_qubits, table.shape, batches)


def zone_spectrum(axes: Array | None, degree: int) -> tuple[Array, Array]:
    """The non-zero eigenvalues, and their vectors, of the mean of m mᵀ over a zone's axes."""
    if axes is None:
        return monomials.haar_spectrum(degree)
    _, values, vectors = np.linalg.svd(monomials.features(axes, degree), full_matrices=False)
    keep = values > SPAN_TOLERANCE * values[0]
    return values[keep] ** 2 / len(axes), vectors[keep].T


def map_targets(space: AxisSpace, parts: Parts, power: int) -> Array:
    tensor = parts.targets.reshape(-1, *parts.shape.sizes)
    for zone, degree in zip(parts.shape.zones, parts.shape.degrees, strict=True):
        # Each round takes the first zone's index and puts it back last.
        tensor = np.moveaxis(tensor, 1, -1)
        if power or space.choices[zone] is not None:
            values, vectors = zone_spectrum(space.choices[zone], degree)
            tensor = (tensor @ vectors * values**power) @ vectors.T
    return tensor.reshape(parts.targets.shape)


def match_odds(space: Space, strings: Strings) -> Array | None:
    """The chance that a draw measures each string, if every parity is a single Pauli string."""
    if isinstance(space, CircuitSpace):
        if not all_clifford(space.unitaries):
            return None
        seen = np.concatenate([clifford_parities(item, strings)[0] for item in space.unitaries])
        return np.bincount(seen, minlength=len(strings)) / len(space.unitaries)
    if space.letter_odds is None:
        return None
    keys = strings.zone_letters(space.zone_of)
    new_zone = np.diff(keys // 3, axis=1, prepend=-1) != 0
    same_letter = np.diff(keys, axis=1, prepend=-1) == 0
    return np.where(new_zone, space.letter_odds.ravel()[keys], same_letter).prod(axis=1)


def _by_odds(strings: Strings, odds: Array, power: int) -> Strings:
    return strings.take(odds > 0).scaled(odds[odds > 0] ** power)


def _through_axes(space: AxisSpace, table: Observables, power: int) -> Iterator[Strings]:
    for strings in table.strings:
        odds = match_odds(space, strings)
        if odds is not None:
            yield _by_odds(strings, odds, power)
        elif space.is_free and power == 0:
            yield from symmetrised(strings, space.zone_of)
        elif space.is_free and len(space.choices) == space.num_qubits:
            yield strings.scaled(3.0 ** (-strings.weight * power))
        else:
            for parts in Classes(strings, space.zone_of).parts():
                mapped = map_targets(space, parts, power)
                if power == 0:
                    sizes = np.abs([mapped, parts.targets]).max(axis=2)
                    mapped[sizes[0] < 1e-14 * sizes[1]] = 0
                classes = representatives(replace(parts, targets=mapped), space.zone_of)
                yield from symmetrised(classes, space.zone_of)


def _through_circuits(space: CircuitSpace, table: Observables, power: int) -> Iterator[Strings]:
    if all_clifford(space.unitaries):
        for strings in table.strings:
            yield _by_odds(strings, np.asarray(match_odds(space, strings)), power)
        return
    if power < 0 and space.num_qubits > DENSE_QUBITS:
        raise ValueError(
            f"The inverse channel of non-Clifford circuits on {space.num_qubits} qubits is past "
            f"the limit of {DENSE_QUBITS}. estimate and make_plan do not need it."
        )
    for block in circuit_blocks(space.unitaries, table):
        values, vectors = block.spectrum
        factors = (values**2 / len(space.unitaries)) ** power
        yield from block.strings((block.targets @ vectors * factors) @ vectors.T)


def visible_dimension(space: Space) -> int:
    if isinstance(space, CircuitSpace):
        return 1 + len(whole_block(space.unitaries).spectrum[0])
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
