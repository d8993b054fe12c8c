"""All pulses within a device's limits, as the space of a control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..._archive import Tree
from ..._arrays import Array
from ...observables.table import Observables
from ..invisible import Invisible
from ..protocol import Settings, Space
from .interactions import Interactions
from .search import PulseSearch
from .settings import PulseSettings
from .shapes import Limits
from .windows import Lattice

_PART_FOR_CHOOSING = 0.2  # of the time of a search


@dataclass(frozen=True, eq=False)
class PulseSpace(Space):
    """There is no uniform draw from it, and so no channel and no sharp visible space."""

    lattice: Lattice
    limits: Limits

    is_finite = False
    is_inexact = True
    bytes_per_draw = 0

    @classmethod
    def from_tree(cls, tree: Tree) -> PulseSpace:
        limits = Limits(*tree["limits"])
        return cls(Lattice(Interactions.from_tree(tree), limits.max_rabi), limits)

    def to_tree(self) -> Tree:
        return self.lattice.interactions.to_tree() | {"kind": "pulses", "limits": list(self.limits)}

    @property
    def zone_of(self) -> Array:  # type: ignore[override]
        return np.arange(self.lattice.interactions.num_atoms)

    def listed(self, most: int) -> None:
        return None

    def expanded(self, table: Observables) -> tuple[Observables, Invisible]:
        table = table.expanded()
        return table, Invisible.joined(Invisible.whole(table, owner) for owner in table.unexpanded)

    def holds(self, settings: Settings) -> Array:
        if not isinstance(settings, PulseSettings):
            return np.zeros(len(settings), dtype=bool)
        agrees = self.lattice.interactions.agrees_with(settings.lattice.interactions)
        return np.array([agrees and self.limits.admit(pulse.shape) for pulse in settings.listed])

    def nearest_design(
        self,
        table: Observables,
        shots: int,
        allow_bias: bool,
        advance: Callable[[float], None] | None,
    ) -> tuple[PulseSettings, Array]:
        search = PulseSearch(table, self.lattice, self.limits, shots, allow_bias)
        found = search.fixed()
        if advance is not None:
            advance(_PART_FOR_CHOOSING)
            found = search.reshaped(found, lambda part: advance(part * (1 - _PART_FOR_CHOOSING)))
        pulses, fractions = found.mixture
        return PulseSettings(self.lattice, pulses, allow_bias, found.gain), fractions

    def _refuse(self, *arguments: Any, **named: Any) -> NoReturn:
        raise ValueError(
            "GlobalPulses has no random settings, shadows, channel or exact visible space, and the "
            "Estimator cannot play its pulses. Use make_plan(observables, control, shots=..., "
            "allow_bias=True), whose bias_bounds say how well each observable is seen."
        )

    draw = quadrature = invisible = visible_dimension = _refuse
    channel_strings = shadow_features = search = _refuse
