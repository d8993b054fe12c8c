"""Settings with shot fractions, and the choice among several such."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array


@dataclass(frozen=True, eq=False)
class Candidate:
    settings: Any  # of any kind
    fractions: Array
    largest: float  # variance per shot
    mean: float


@dataclass(frozen=True, eq=False)
class Search:
    """The candidates found, simplest first, and a lower bound on any plan's largest variance."""

    candidates: list[Candidate]
    lower_bound: float | None

    @classmethod
    def idle(cls, setting: Any) -> Search:
        """Constants need no shots, so any one setting will do."""
        return cls([Candidate(setting, np.ones(1), 0.0, 0.0)], 0.0)


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    """The least largest variance; among near ties the least mean; then the fewest settings."""
    largest = min(item.largest for item in candidates)
    tied = [item for item in candidates if item.largest <= largest * (1 + 5e-4)]
    mean = min(item.mean for item in tied)
    tied = [item for item in tied if item.mean <= mean * (1 + 5e-3)]
    return min(tied, key=lambda item: len(item.settings))
