"""What the simulation methods have in common."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...._arrays import Array
from ....controls.angles import polar_angles
from ....controls.settings import AxisSettings


class State(Protocol):
    """A prepared state, which can be measured any number of times."""

    method: str
    max_settings: int  # for one call of ``sample``, to bound its memory and time
    max_shots: int

    def sample(self, settings: AxisSettings, shots: Array, rng: np.random.Generator) -> Array:
        """Draw independent outcomes of shape (shots, wires), setting after setting."""


def rotations(settings: AxisSettings, wire: int) -> Array:
    """For each setting, the matrix whose rows are the bras of the outcomes 0 and 1."""
    theta, phi = polar_angles(settings.zone_axes(settings.zone_of[wire]))
    cos, sin, phase = np.cos(theta / 2), np.sin(theta / 2), np.exp(-1j * phi)
    return np.stack([cos, sin * phase, sin, -cos * phase], axis=-1).reshape(-1, 2, 2)


def squared_norms(vectors: Array) -> Array:
    parts = np.ascontiguousarray(vectors).view(float)
    return np.einsum("...i,...i->...", parts, parts)
