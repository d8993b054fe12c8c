"""Find observables that are copies of one another on other qubits, as on a lattice."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .strings import Strings, support_of
from .table import Observables


def same_shapes(table: Observables, owners: Array, zone_of: Array | None) -> list[Array]:
    """Group observables that agree once their qubits are renumbered in order, zone for zone.

    Without zones, qubits may not be renumbered.
    """
    groups = defaultdict(list)
    for owner in owners.tolist():
        one = table.select([owner])
        register = support_of(one.strings)
        key = [
            (register if zone_of is None else zone_of[register]).tobytes(),
            one.constants.tobytes(),
        ]
        for batch in one.strings:
            places = np.searchsorted(register, batch.qubits)
            key += [places.tobytes(), batch.letters.tobytes(), batch.coeffs.tobytes()]
        groups[tuple(key)].append(owner)
    return [np.array(group) for group in groups.values()]


def copied_to(table: Observables, owners: Array, image: Observables) -> Observables:
    """Copy ``image``, which lies on the qubits of ``owners[0]``, to each owner of its shape."""
    source = support_of(table.select(owners[:1]).strings)
    batches: list[Strings] = []
    for number, owner in enumerate(owners.tolist()):
        moved = np.arange(table.num_qubits)
        moved[source] = support_of(table.select([owner]).strings)
        batches += [
            replace(batch, owners=np.full(len(batch), number), qubits=moved[batch.qubits])
            for batch in image.with_constants()
        ]
    return Observables.from_strings(table.num_qubits, (len(owners),), batches)
