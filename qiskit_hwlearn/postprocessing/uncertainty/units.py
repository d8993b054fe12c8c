"""Which shots are one independent unit of the data."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._arrays import Array, compact, first_equal
from ..._hashing import hashed
from ...records.batch import Batch
from .influences import Unit


class Units:
    """The units of all shots of some batches, in their order."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self.batches = batches
        self._names: dict[Unit | None, Array] = {}

    @cached_property
    def twirl_of(self) -> Array | None:
        """The first shot of each shot's randomization. An untwirled shot is its own."""
        if all(batch.twirl_of is None for batch in self.batches):
            return None
        return first_equal(self.names(Unit.SHOT))

    @cached_property
    def job_of(self) -> Array:
        """The first batch of each batch's job."""
        return compact(first_equal(np.array([batch.job_name for batch in self.batches])))

    def names(self, unit: Unit | None) -> Array:
        """Name each shot's unit, or with ``None`` the shot itself."""
        if unit not in self._names:
            self._names[unit] = np.concatenate([unit_names(batch, unit) for batch in self.batches])
        return self._names[unit]


def unit_names(batch: Batch, unit: Unit | None) -> Array:
    """Name the unit of each shot by what the records store, and never by its place in them."""
    if unit is Unit.SETTING:
        return hashed(batch.job_name, batch.settings.hashes())[batch.setting_of]
    if unit is Unit.DRAW:
        return batch.draws[batch.setting_of]
    return batch.twirl_names() if unit is Unit.SHOT else batch.shot_names()
