"""The linear problems that tie observables to the parities of a set of circuits."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array, group_by, members
from ...model.invisible import SPAN_TOLERANCE, Invisible, beyond_round_off
from ...observables.strings import Strings, from_symplectic
from ...observables.table import Observables
from .lightcone import check_cone, forward_cone, measured_operator, symplectic
from .unitary import Unitary

DENSE_QUBITS = 5
MAX_BLOCK_ENTRIES = 40_000_000

Cones = tuple[frozenset[tuple[int, ...]], ...]  # for each circuit, the sets that hold its parities


@dataclass(frozen=True, eq=False)
class Cone:
    """Row r is what parity ``parities[r]`` measures after circuit ``circuits[r]``.

    Rows and targets are written over the same Pauli strings, whose packed bits are ``keys``.
    """

    circuits: Array
    parities: list[tuple[int, ...]]
    features: Array  # (rows, strings)
    owners: Array
    targets: Array  # (owners, strings)
    keys: Array
    num_qubits: int

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The non-zero singular values of the rows, and the orthonormal basis of their span."""
        _, values, vectors = np.linalg.svd(self.features, full_matrices=False)
        keep = values > SPAN_TOLERANCE * values[0]
        return values[keep], vectors[keep].T

    def unseen(self) -> Array:
        """What is left of each target outside the span of all rows."""
        span = self.spectrum[1]
        return beyond_round_off(self.targets - self.targets @ span @ span.T, self.targets)

    def strings(self, coefficients: Array) -> Iterator[Strings]:
        """Write out one row of coefficients for each owner."""
        round_off = 1e-13 * np.abs(coefficients).max(axis=1, keepdims=True)
        rows, columns = np.nonzero(np.abs(coefficients) > round_off)
        bits = np.unpackbits(self.keys[columns], axis=1, count=2 * self.num_qubits).view(bool)
        x, z = np.hsplit(bits, 2)
        return from_symplectic(self.owners[rows], x, z, coefficients[rows, columns])

    def invisible(self, remainder: Array) -> Invisible:
        return Invisible.joined(map(Invisible.of, self.strings(remainder)))


def circuit_cones(unitaries: Sequence[Unitary], table: Observables) -> list[Cone]:
    """Split observables by light cone, and join again the terms that are only visible together."""
    pieces: dict[Cones, list[Strings]] = defaultdict(list)
    for strings in table.strings:
        for rows in members(group_by(strings.qubits.T)[1]):
            pieces[_cones(unitaries, strings.qubits[rows[0]])].append(strings.take(rows))
    blocks = {cones: _block(unitaries, cones, batches) for cones, batches in pieces.items()}

    failing: dict[int, list[Cones]] = defaultdict(list)
    for cones, block in blocks.items():
        for owner in block.owners[block.unseen().any(axis=1)].tolist():
            failing[owner].append(cones)
    joined = []
    for owner in failing:
        places = [cones for cones, block in blocks.items() if owner in block.owners]
        if len(places) > 1:
            union = tuple(frozenset().union(*sets) for sets in zip(*places, strict=True))
            own = [batch.take(batch.owners == owner) for key in places for batch in pieces[key]]
            joined.append(_block(unitaries, union, own))
            for cones in places:
                block = blocks[cones]
                rest = blocks[cones].owners != owner
                blocks[cones] = replace(
                    block, owners=block.owners[rest], targets=block.targets[rest]
                )
    return [block for block in blocks.values() if len(block.owners)] + joined


def whole_cone(unitaries: Sequence[Unitary]) -> Cone:
    """All parities of all circuits, with no targets."""
    everything = tuple(range(unitaries[0].num_qubits))
    check_cone(unitaries[0], everything)
    return _block(unitaries, (frozenset([everything]),) * len(unitaries), [])


def _cones(unitaries: Sequence[Unitary], support: Array) -> Cones:
    width = unitaries[0].num_qubits
    if width <= DENSE_QUBITS:
        return (frozenset([tuple(range(width))]),) * len(unitaries)
    cones = [forward_cone(unitary, support) for unitary in unitaries]
    for unitary, cone in zip(unitaries, cones, strict=True):
        check_cone(unitary, cone)
    return tuple(frozenset([cone]) for cone in cones)


def _block(unitaries: Sequence[Unitary], cones: Cones, batches: list[Strings]) -> Cone:
    width = unitaries[0].num_qubits
    rows = [
        (number, parity)
        for number, sets in enumerate(cones)
        for parity in sorted({subset for cone in sets for subset in _subsets(cone)})
    ]
    keys = []
    values = []
    widest = 0
    for number, parity in rows:
        x, z, coeffs = measured_operator(unitaries[number], parity)
        keys.append(np.packbits(np.hstack([x, z]), axis=1))
        values.append(coeffs)
        widest = max(widest, len(coeffs))
        _check_size(len(rows), widest)
    places = [np.full(len(coeffs), row) for row, coeffs in enumerate(values)]
    owners = np.unique(np.concatenate([np.zeros(0, int), *(batch.owners for batch in batches)]))
    for batch in batches:
        keys.append(np.packbits(np.hstack(symplectic(batch, width)), axis=1))
        values.append(batch.coeffs)
        places.append(len(rows) + np.searchsorted(owners, batch.owners))
    all_keys = np.concatenate(keys)
    first, columns = group_by(all_keys.T)
    _check_size(len(rows) + len(owners), len(first))
    matrix = np.zeros((len(rows) + len(owners), len(first)))
    matrix[np.concatenate(places), columns] = np.concatenate(values)
    circuits = np.array([row[0] for row in rows])
    parities = [row[1] for row in rows]
    features = matrix[: len(rows)]
    targets = matrix[len(rows) :]
    return Cone(circuits, parities, features, owners, targets, all_keys[first], width)


def _subsets(qubits: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    for size in range(1, len(qubits) + 1):
        yield from itertools.combinations(qubits, size)


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_BLOCK_ENTRIES:
        raise ValueError(
            f"The light cones hold {rows:,} parities over {columns:,} Pauli strings, past the "
            f"limit of {MAX_BLOCK_ENTRIES:,} entries. Use fewer or shallower circuits, or pass "
            "the observable's terms as a list."
        )
