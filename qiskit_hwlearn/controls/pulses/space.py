"""All pulses within a device's limits, as the space of a control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ...observables.table import Observables
from ..protocol.planning import InexactSpace
from .search import PulseSearch
from .settings import PulseSettings
from .shapes import Limits
from .windows import Lattice

_PART_FOR_CHOOSING = 0.2  # of the time of a search


@dataclass(frozen=True, eq=False)
class PulseSpace(InexactSpace):
    """There is no uniform draw from it, and so no channel and no sharp visible space."""

    lattice: Lattice
    limits: Limits
    amplitude_error: float = 0.0

    def with_amplitude_error(self, amplitude_error: float) -> PulseSpace:
        return replace(self, amplitude_error=amplitude_error)

    @property
    def zone_of(self) -> Array:  # type: ignore[override]
        return np.arange(self.lattice.interactions.num_atoms)

    def nearest_design(
        self,
        table: Observables,
        shots: int,
        allow_bias: bool,
        advance: Callable[[float], None] | None,
    ) -> tuple[PulseSettings, Array]:
        lattice = self.lattice
        if self.amplitude_error and allow_bias:  # An exact fit has no room to be robust.
            drive = lattice.drive._replace(robust_against=self.amplitude_error)
            lattice = Lattice(lattice.interactions, lattice.max_rabi, drive)
        search = PulseSearch(table, lattice, self.limits, shots, allow_bias)
        found = search.fixed()
        if advance is not None:
            advance(_PART_FOR_CHOOSING)
            found = search.reshaped(found, lambda part: advance(part * (1 - _PART_FOR_CHOOSING)))
        pulses, fractions = found.mixture
        settings = PulseSettings(lattice, pulses, allow_bias, found.gain, self.amplitude_error)
        return settings, fractions
