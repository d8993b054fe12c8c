"""What the simulation methods have in common."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...._arrays import Array
from ....controls.axes.settings import AxisSettings


class State(Protocol):
    """A prepared state, which can be measured any number of times."""

    method: str
    max_settings: int  # for one call of ``sample``, to bound its memory and time
    max_shots: int

    def sample(self, settings: AxisSettings, shots: Array, rng: np.random.Generator) -> Array:
        """Draw independent outcomes of shape (shots, wires), setting after setting.

        The bits of the circuit's own registers follow in further columns.
        """


def squared_norms(vectors: Array) -> Array:
    parts = np.ascontiguousarray(vectors).view(float)
    return np.einsum("...i,...i->...", parts, parts)
