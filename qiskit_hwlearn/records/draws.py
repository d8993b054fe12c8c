"""Which settings are the same random draw, within one list and between lists."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array, occurrences
from .._hashing import hashed
from ..controls.protocol.estimating import Settings
from ..controls.protocol.planning import Space

RARE_COINCIDENCE = 0.01
FALSE_ALARM = 1e-6


def name_draws(settings: Settings, drawn_from: Space | None) -> Array:
    """Give each listed setting a name that is the same whenever that draw is measured again.

    Equal settings are one draw, unless chance explains them, as with a few Pauli axes. Those are
    told apart by their turn, and belong to their list, in whatever order it comes.
    """
    names = settings.hashes()
    turns = occurrences(names)
    expected = coincidence_chance(settings, drawn_from) * len(names) ** 2 / 2
    # A list that was run again repeats many settings, so the commonest one alone proves nothing.
    repeats = int(np.count_nonzero(turns) - turns.max())
    if expected < RARE_COINCIDENCE or is_beyond_chance(repeats, expected):
        return names
    return hashed(names, turns, names.sum())


def coincidence_chance(settings: Settings, drawn_from: Space | None) -> float:
    """The chance that two draws are equal. Where that is unknown, it is taken as large."""
    axes = settings.as_axes()
    if axes is None:
        return 1.0
    if drawn_from is None:
        return 3.0**-axes.num_zones if axes.canonical()[0].are_paulis else 0.0
    return math.prod(0.0 if own is None else 1 / len(own) for own in drawn_from.as_axes().choices)


def is_beyond_chance(count: int, expected: float) -> bool:
    """Chernoff's bound on a sum of independent events."""
    if count <= expected:
        return False
    return count * math.log(count / expected) - count + expected > -math.log(FALSE_ALARM)
