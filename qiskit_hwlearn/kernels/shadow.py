"""The shadow kernel: unbiased on average over settings drawn uniformly from a space."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._arrays import Array, slices
from ..controls import monomials
from ..controls.channel import zone_spectrum
from ..controls.classes import Classes
from ..controls.harmonics import harmonics
from ..controls.multipoles import expansions
from ..controls.settings import AxisSettings, CircuitSettings, Settings
from ..controls.space import AxisSpace, CircuitSpace, Space
from ..controls.visibility import Hidden, find_hidden
from ..observables.strings import Strings
from ..observables.symmetric import MAX_EXPANDED_QUBITS, SymmetricObservable
from ..observables.table import Observables
from .circuits import circuit_groups
from .groups import CHUNK_ENTRIES, GivenWeights, Group, SymmetricWeights


def shadow_groups(
    space: Space, settings: Settings, scale: Array, table: Observables, hidden: Hidden
) -> Iterator[Group]:
    """Yield the shadow kernel at settings that belong to ``space``, each times its ``scale``."""
    for group in _unscaled(space, settings, table, hidden):
        yield replace(group, values=group.values * scale)


def _unscaled(
    space: Space, settings: Settings, table: Observables, hidden: Hidden
) -> Iterator[GivenWeights | SymmetricWeights]:
    if isinstance(space, CircuitSpace) and isinstance(settings, CircuitSettings):
        counts = np.full(len(space.unitaries), 1 / len(space.unitaries))
        number = {unitary: place for place, unitary in enumerate(space.unitaries)}
        used = np.array([number[unitary] for unitary in settings.unitaries])[settings.index]
        yield from circuit_groups(space.unitaries, counts, used, table, hidden)
    elif isinstance(space, AxisSpace) and isinstance(settings, AxisSettings):
        hidden.absorb(find_hidden(space, table))
        for owner, observable in table.symmetric.items():
            yield _symmetric(space, settings, owner, observable)
        for strings in table.strings:
            yield from _by_class(space, settings, strings)


def _by_class(space: AxisSpace, settings: AxisSettings, strings: Strings) -> Iterator[GivenWeights]:
    """The inverse channel is a product over zones, so each class has a product for its kernel."""

    @lru_cache(maxsize=max(4, 2**23 // len(settings)))
    def factor(zone: int, degree: int, position: int) -> Array:
        axes = settings.zone_axes(settings.zone_of[np.argmax(space.zone_of == zone)])
        values, vectors = zone_spectrum(space.choices[zone], degree)
        dual = vectors @ (vectors[position] / values)
        chunks = slices(len(axes), 2**22 // len(dual))
        return np.concatenate([monomials.features(axes[rows], degree) @ dual for rows in chunks])

    classes = Classes(strings, space.zone_of)
    amplitudes = classes.totals.coeffs / np.sqrt(classes.sizes)
    for shape, rows, positions in classes.by_shape():
        for chunk in slices(len(rows), CHUNK_ENTRIES // len(settings)):
            values = np.repeat(amplitudes[rows[chunk], None], len(settings), axis=1)
            for row, places in zip(values, positions[chunk].tolist(), strict=True):
                for key in zip(shape.zones, shape.degrees, places, strict=True):
                    row *= factor(*key)
            totals = classes.totals.take(rows[chunk])
            starts = totals.parts()[0]
            summed = values if len(starts) == len(values) else np.add.reduceat(values, starts)
            yield GivenWeights(totals.owners[starts], totals.qubits[starts], summed)


def _symmetric(
    space: AxisSpace,
    settings: AxisSettings,
    owner: int,
    observable: SymmetricObservable,
) -> SymmetricWeights:
    if len(observable._zones(space.zone_of)) > 1:
        raise ValueError(
            f"{observable!r} meets several zones, where its shadow kernel needs Pauli terms, past "
            f"the limit of {MAX_EXPANDED_QUBITS} qubits. Measure it along global axes."
        )
    expansion, qubit = expansions(observable)[-1], observable._qubits[0]
    axes, choices = settings.zone_axes(settings.zone_of[qubit]), space.choices[space.zone_of[qubit]]
    duals = list(expansion.targets)
    if choices is not None:
        for term, degree in enumerate(expansion.degrees):
            inverse = np.linalg.pinv(harmonics(choices, degree), rtol=1e-11)
            duals[term] = len(choices) * inverse @ (inverse.T @ duals[term])
    values = np.empty((len(duals), len(axes)))
    top = expansion.degrees[-1]
    for rows in slices(len(axes), 2**22 // top**2):
        widest = {degree % 2: harmonics(axes[rows], degree) for degree in (top - 1, top)}
        for term, (degree, dual) in enumerate(zip(expansion.degrees, duals, strict=True)):
            values[term, rows] = widest[degree % 2][:, : len(dual)] @ dual
    qubits = np.array(observable._qubits)
    return SymmetricWeights(owner, qubits, expansion, values, np.arange(len(axes)), [])
