"""A frame for each qubit in which a problem looks uniform, and the fewest zones that see it.

The frames follow from the observables and the mean spins alone, and turn along with them. So a plan
that is made in these frames costs the same in whatever frame the problem was written.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import Array, members
from ...observables.table import Observables
from .channel import invisible_to_zones
from .zones import Zones

_MAX_WEIGHT = 4  # A turned string has up to 3^k terms.
_SAME = 1e-9  # Couplings that differ by less are degenerate, and smaller parts of a vector are 0.
_ROUND_OFF = 1e-13
_CLEAR_SPIN = 0.15  # five standard errors of a sampled mean


def local_frames(table: Observables, spins: Array) -> Array | None:
    """Return rotations (qubits, 3, 3), whose columns are each qubit's X, Y and Z.

    The axes are the principal ones of a qubit's couplings. Where those leave a choice, they follow
    a neighbour, then the qubit's field and then its spin. Their signs follow the spin first.
    """
    if table.unexpanded or max((batch.weight for batch in table.strings), default=0) > _MAX_WEIGHT:
        return None
    fields, couplings = _fields_and_couplings(table)
    spins = spins * (np.linalg.norm(spins, axis=1, keepdims=True) > _CLEAR_SPIN)
    frames: dict[int, Array] = {}
    for qubit, parent in _breadth_first(couplings):
        strengths = sum((own @ own.T for own in couplings[qubit].values()), np.zeros((3, 3)))
        # The neighbour's axes as the bond passes them on, with the sign that lowers the energy.
        passed = np.zeros((3, 3)) if parent is None else -couplings[qubit][parent] @ frames[parent]
        axes = _principal_axes(strengths, [*passed.T[::-1], -fields[qubit], spins[qubit]])
        for axis in axes:
            leanings = [spins[qubit] @ axis * (abs(spins[qubit] @ axis) > _CLEAR_SPIN)]
            leanings += [*(axis @ passed)[::-1], -fields[qubit] @ axis]
            axis *= next((np.sign(own) for own in leanings if abs(own) > _SAME), 1.0)
        frame = np.transpose(axes[::-1])
        frames[qubit] = np.where(np.abs(frame - frame.round()) < _ROUND_OFF, frame.round(), frame)
    stacked = np.array([frames[qubit] for qubit in range(table.num_qubits)])
    # Reversing all three axes only flips the qubit's bits.
    return stacked * np.sign(np.linalg.det(stacked))[:, None, None]


def _fields_and_couplings(table: Observables) -> tuple[Array, list[dict[int, Array]]]:
    """Of all observables together, with the largest coefficient as the unit."""
    unit = max((np.abs(batch.coeffs).max() for batch in table.strings), default=1.0)
    fields = np.zeros((table.num_qubits, 3))
    couplings: list[dict[int, Array]] = [defaultdict(lambda: np.zeros((3, 3))) for _ in fields]
    for batch in (batch.scaled(1 / unit) for batch in table.strings):
        if batch.weight == 1:
            np.add.at(fields, (batch.qubits[:, 0], batch.letters[:, 0]), batch.coeffs)
        pairs = zip(batch.qubits.tolist(), batch.letters.tolist(), batch.coeffs, strict=True)
        for (first, second), (a, b), coefficient in pairs if batch.weight == 2 else ():
            couplings[first][second][a, b] += coefficient
            couplings[second][first][b, a] += coefficient
    return fields, couplings


def _breadth_first(neighbours: Sequence[Iterable[int]]) -> Iterator[tuple[int, int | None]]:
    parents: dict[int, int | None] = {}
    for root in range(len(neighbours)):
        waiting = [] if root in parents else [root]
        parents.setdefault(root, None)
        for qubit in waiting:
            yield qubit, parents[qubit]
            new = sorted(set(neighbours[qubit]) - parents.keys())
            parents |= dict.fromkeys(new, qubit)
            waiting += new


def _principal_axes(strengths: Array, hints: list[Array]) -> list[Array]:
    """The strongest first. Within a degenerate space they are taken from the hints, in turn."""
    values, vectors = np.linalg.eigh(strengths)
    axes: list[Array] = []
    for same in members(np.r_[0, np.cumsum(np.diff(values) > _SAME)])[::-1]:
        projector = vectors[:, same] @ vectors[:, same].T
        for hint in [*hints, *np.eye(3)[[2, 0, 1]]]:
            part = projector @ hint
            if np.linalg.norm(part) > np.sqrt(_SAME):
                axes.append(part / np.linalg.norm(part))
                projector = projector - np.outer(axes[-1], axes[-1])
    return axes


def in_frames(table: Observables, frames: Array) -> Observables:
    batches = table.with_constants()[:1]
    for batch in table.strings:
        for letters in itertools.product(range(3), repeat=batch.weight):
            factors = frames[batch.qubits, batch.letters, letters].prod(axis=1)
            own = np.broadcast_to(letters, batch.letters.shape).astype(batch.letters.dtype)
            batches.append(replace(batch.scaled(factors), letters=own).take(factors != 0))
    turned = Observables.from_strings(table.num_qubits, table.shape, batches)
    sizes = table.norm_bounds() / np.maximum(table.count_strings(), 1)
    kept = (own.take(np.abs(own.coeffs) > _ROUND_OFF * sizes[own.owners]) for own in turned.strings)
    return Observables.from_strings(table.num_qubits, table.shape, [batches[0], *kept])


def fewest_zones(table: Observables) -> Array:
    """Let all qubits turn together, except that those of an asymmetric term must differ."""
    one_zone = Zones(np.zeros(table.num_qubits, dtype=np.intp), (None,))
    apart: list[set[int]] = [set() for _ in range(table.num_qubits)]
    for batch in invisible_to_zones(one_zone, table).strings:
        for support in np.unique(batch.qubits, axis=0).tolist():
            for qubit in support:
                apart[qubit].update(other for other in support if other < qubit)
    zone_of = np.zeros(table.num_qubits, dtype=np.intp)
    for qubit, others in enumerate(apart):
        zone_of[qubit] = min(set(range(len(others) + 1)) - {zone_of[other] for other in others})
    return zone_of
