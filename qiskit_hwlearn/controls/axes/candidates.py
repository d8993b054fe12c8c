"""Candidate settings, as arrays (settings, zones, 3)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..._arrays import Array
from .harmonics import spiral
from .table import PAULI_AXES, axes_at
from .zones import Zones

MAX_LISTED = 5000


def simple_sets(max_weight: int, num_zones: int) -> Iterator[Array]:
    """Sets that a lab would choose by hand: X, Y and Z, or a pole and a regular fan around it."""
    sets = [PAULI_AXES[[2, 0, 1]]]
    sizes = range(3, max_weight + 2) if max_weight <= 8 else (max_weight, max_weight + 1)
    for size, turn, offset in itertools.product(sizes, range(3), (0, 0.5)):
        fan = axes_at(np.pi / 2, np.pi * (np.arange(size) + offset) / size)
        sets.append(np.roll(np.vstack([PAULI_AXES[2], fan]), turn, axis=1))
    # The cube's corners and edges, which suit quadratic forms.
    corners = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [-1, -1, 1]]) / np.sqrt(3)
    edges = np.array([np.roll([sign, 1, 0], turn) for turn in range(3) for sign in (1, -1)])
    sets += [np.vstack([sets[0], corners]), np.vstack([sets[0], edges / np.sqrt(2)])]
    return (np.repeat(axes[:, None], num_zones, axis=1) for axes in sets)


def whole_pool(space: Zones) -> Array | None:
    """Every setting of a finite space, unless there are too many."""
    finite = [axes for axes in space.choices if axes is not None]
    if len(finite) < len(space.choices) or (
        len(finite) > 1 and math.prod(map(len, finite)) > MAX_LISTED
    ):
        return None
    return np.array(list(itertools.product(*finite)))


def spread_pool(space: Zones, size: int) -> Array:
    """Settings spread over the whole space, the same on every call."""
    if len(space.choices) == 1 and space.is_free:
        return spiral(size)[:, None]
    drawn = space.draw(size, np.random.default_rng(0))
    return drawn.table[drawn.index.T]
