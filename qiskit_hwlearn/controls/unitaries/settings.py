"""Lists of circuits, as settings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from qiskit import QuantumCircuit

from ..._archive import Tree, require
from ..._arrays import Array, group_by, members
from ..._hashing import text_hash
from ...model.block import Block
from ...model.design import Design
from ...model.invisible import Invisible
from ...observables.strings import Strings, check_string_count, from_symplectic
from ...observables.table import Observables
from ..protocol.exporting import Exports
from ..protocol.running import FixedCircuits
from .blocks import circuit_blocks
from .lightcone import measured_operator
from .unitary import Unitary


@dataclass(frozen=True, eq=False)
class CircuitSettings(FixedCircuits, Exports):
    """In setting s, ``unitaries[index[s]]`` is applied and every qubit is read along Z."""

    unitaries: tuple[Unitary, ...]
    index: Array

    what = "circuits, from a UnitarySet"

    @classmethod
    def from_tree(cls, tree: Tree) -> CircuitSettings:
        unitaries = tuple(map(Unitary.from_tree, tree["unitaries"]))
        index = tree["index"]
        require(index.ndim == 1 and index.max() < len(unitaries), "a circuit is missing")
        return cls(unitaries, index)

    def to_tree(self) -> Tree:
        unitaries = [unitary.to_tree() for unitary in self.unitaries]
        return {"kind": "circuits", "unitaries": unitaries, "index": self.index}

    @property
    def zone_of(self) -> Array:  # type: ignore[override]
        return np.arange(self.unitaries[0].num_qubits)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array | slice) -> CircuitSettings:
        return replace(self, index=self.index[rows])

    def joined(self, others: Sequence[CircuitSettings]) -> CircuitSettings:
        number: dict[Unitary, int] = {}
        index = []
        for item in (self, *others):
            numbers = [number.setdefault(unitary, len(number)) for unitary in item.unitaries]
            index.append(np.array(numbers)[item.index])
        return CircuitSettings(tuple(number), np.concatenate(index))

    def groups(self) -> tuple[Array, Array]:
        return group_by([self.index])

    def hashes(self) -> Array:
        return np.array([text_hash(repr(unitary)) for unitary in self.unitaries])[self.index]

    def fingerprint(self) -> Iterator[bytes]:
        yield repr(self.unitaries).encode()
        yield self.index.astype("<u4").tobytes()

    def describe(self, number: int) -> str:
        return f"circuit {self.index[number]:<4}"

    def blocks(self, table: Observables, design: Design) -> Iterator[Block | Invisible]:
        return circuit_blocks([self.unitaries[number] for number in self.index], table)

    def measured(self, support: tuple[int, ...]) -> Iterator[Strings]:
        for same in members(self.index):
            x, z, coeffs = measured_operator(self.unitaries[self.index[same[0]]], support)
            check_string_count(len(coeffs) * len(same))
            for once in from_symplectic(np.zeros(len(coeffs), int), x, z, coeffs):
                tiled = once.take(np.tile(np.arange(len(once)), len(same)))
                yield replace(tiled, owners=same.repeat(len(once)))

    def distinct_circuits(self) -> list[QuantumCircuit]:
        return [unitary.circuit() for unitary in self.unitaries]

    @property
    def rotation_of(self) -> Array:
        return self.index
