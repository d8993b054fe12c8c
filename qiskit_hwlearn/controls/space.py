"""All the settings that a control offers on a given number of qubits, as plain data.

Every control reduces to one of the two classes here, so the rest of the package, and a saved
file, never needs the control's own class.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._archive import Tree
from .._arrays import Array, compact
from .settings import PAULI_AXES, AxisSettings, CircuitSettings, pauli_letters
from .unitary import Unitary


@dataclass(frozen=True, eq=False)
class AxisSpace:
    """Each zone turns to one of its ``choices`` of axis, or to any axis if that is ``None``."""

    zone_of: Array
    choices: tuple[Array | None, ...]

    @classmethod
    def local_pauli(cls, num_qubits: int) -> AxisSpace:
        return cls(np.arange(num_qubits), (PAULI_AXES,) * num_qubits)

    @property
    def num_qubits(self) -> int:
        return len(self.zone_of)

    @property
    def is_free(self) -> bool:
        return all(axes is None for axes in self.choices)

    @cached_property
    def letter_odds(self) -> Array | None:
        """The chance (zones, 3) of drawing X, Y and Z, if there are no other choices."""
        odds = np.zeros((len(self.choices), 3))
        for zone, axes in enumerate(self.choices):
            letters = None if axes is None else pauli_letters(np.abs(axes))
            if letters is None:
                return None
            odds[zone] = np.bincount(letters, minlength=3) / len(letters)
        return odds

    def draw(self, count: int, rng: np.random.Generator) -> AxisSettings:
        """Draw settings uniformly and independently."""
        tables: dict[bytes | int, tuple[int, Array]] = {}
        offsets, size = [], 0
        for zone, axes in enumerate(self.choices):
            key = zone if axes is None else axes.tobytes()
            if key not in tables:
                tables[key] = (size, random_axes(rng, count) if axes is None else axes)
                size += len(tables[key][1])
            offsets.append(tables[key][0])
        index = np.empty((len(self.choices), count), dtype=np.min_scalar_type(size))
        for zone, axes in enumerate(self.choices):
            picks = np.arange(count) if axes is None else rng.integers(len(axes), size=count)
            index[zone] = picks + offsets[zone]
        table = np.concatenate([axes for _, axes in tables.values()])
        return AxisSettings(table, index, self.zone_of)

    def to_tree(self) -> Tree:
        choices = [None if axes is None else axes.tolist() for axes in self.choices]
        return {"kind": "axes", "zone_of": self.zone_of.tolist(), "choices": choices}


@dataclass(frozen=True, eq=False)
class CircuitSpace:
    """Any one of ``unitaries`` is applied."""

    unitaries: tuple[Unitary, ...]

    @property
    def num_qubits(self) -> int:
        return self.unitaries[0].num_qubits

    def draw(self, count: int, rng: np.random.Generator) -> CircuitSettings:
        """Draw settings uniformly and independently."""
        index = compact(rng.integers(len(self.unitaries), size=count))
        return CircuitSettings(self.unitaries, index)

    def everything(self) -> CircuitSettings:
        return CircuitSettings(self.unitaries, np.arange(len(self.unitaries)))

    def to_tree(self) -> Tree:
        return {"kind": "circuits", "unitaries": [item.to_tree() for item in self.unitaries]}


Space: TypeAlias = AxisSpace | CircuitSpace


def random_axes(rng: np.random.Generator, *shape: int) -> Array:
    vectors = rng.normal(size=(*shape, 3))
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def space_from_tree(tree: Tree) -> Space:
    if tree["kind"] == "circuits":
        return CircuitSpace(tuple(Unitary.from_tree(item) for item in tree["unitaries"]))
    choices = tuple(None if axes is None else np.array(axes, float) for axes in tree["choices"])
    return AxisSpace(np.array(tree["zone_of"]), choices)
