"""Groups of qubits that share a rotation, and the axes that each can turn to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array
from .letters import NO_LETTER
from .settings import AxisSettings
from .table import letters_of


@dataclass(frozen=True, eq=False)
class Zones:
    """Each zone turns to one of its ``choices`` of axis, or to any axis if that is ``None``."""

    zone_of: Array
    choices: tuple[Array | None, ...]

    @property
    def is_free(self) -> bool:
        return all(axes is None for axes in self.choices)

    @cached_property
    def letter_odds(self) -> Array | None:
        """The chance (zones, 3) of drawing X, Y and Z, if there are no other choices."""
        odds = np.zeros((len(self.choices), 3))
        for zone, axes in enumerate(self.choices):
            if axes is None or NO_LETTER in (letters := letters_of(np.abs(axes))):
                return None
            odds[zone] = np.bincount(letters, minlength=3) / len(letters)
        return odds

    def draw(self, count: int, rng: np.random.Generator) -> AxisSettings:
        """Draw settings uniformly and independently."""
        tables: dict[bytes | int, tuple[int, Array]] = {}
        offsets = []
        size = 0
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


def random_axes(rng: np.random.Generator, *shape: int) -> Array:
    vectors = rng.normal(size=(*shape, 3))
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
