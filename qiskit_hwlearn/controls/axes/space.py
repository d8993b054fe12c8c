"""Zones with their allowed axes, as the space of a control."""

from __future__ import annotations

import numpy as np

from ..._archive import Tree
from ..._arrays import Array, compact
from ...observables.strings import support_of
from ...observables.table import Observables
from ..protocol.planning import UniformSpace
from .candidates import whole_pool
from .channel import invisible_to_zones, shadow, through_zones, visible_dimension
from .harmonics import quadrature
from .proposals import holds, pilot_settings, proposals
from .search import few_shot_settings, search_zones
from .settings import AxisSettings
from .symmetric_search import projector_settings
from .table import PAULI_AXES
from .unexpanded import expanded_for_zones
from .zones import Zones

MAX_ENSEMBLE_SETTINGS = 200_000


class AxisSpace(Zones, UniformSpace):
    """See :class:`Zones` for the data."""

    @classmethod
    def local_pauli(cls, num_qubits: int) -> AxisSpace:
        return cls(np.arange(num_qubits), (PAULI_AXES,) * num_qubits)

    @classmethod
    def from_tree(cls, tree: Tree) -> AxisSpace:
        choices = tuple(None if axes is None else np.array(axes, float) for axes in tree["choices"])
        return cls(np.array(tree["zone_of"]), choices)

    def as_axes(self) -> AxisSpace:
        return self

    def to_tree(self) -> Tree:
        choices = [None if axes is None else axes.tolist() for axes in self.choices]
        return {"kind": "axes", "zone_of": self.zone_of.tolist(), "choices": choices}

    @property
    def is_finite(self) -> bool:  # type: ignore[override]
        return all(axes is not None for axes in self.choices)

    @property
    def bytes_per_draw(self) -> int:  # type: ignore[override]
        return sum(28 if axes is None else 1 for axes in self.choices)

    def listed(self, most: int) -> AxisSettings | None:
        pool = whole_pool(self)
        if pool is None or len(pool) > most:
            return None
        return AxisSettings.from_zone_axes(pool, self.zone_of)

    def quadrature(self, table: Observables) -> tuple[AxisSettings, Array]:
        """All combinations of a rule for each zone that the observable meets."""
        sizes = np.bincount(self.zone_of[support_of(table.strings)], minlength=len(self.choices))
        weight = max((batch.weight for batch in table.strings), default=0)
        rules = []
        for axes, size in zip(self.choices, sizes.tolist(), strict=True):
            # K² times a parity has degree 4k at most, and no more than twice the zone's qubits.
            degree = min(4 * weight, 2 * size)
            rule = quadrature(degree) if axes is None else (axes, np.full(len(axes), 1 / len(axes)))
            rules.append(rule if size else (rule[0][:1], np.ones(1)))
        counts = [len(weights) for _, weights in rules]
        if np.prod(counts, dtype=float) > MAX_ENSEMBLE_SETTINGS:
            raise ValueError(
                f"The observable's ensemble has {np.prod(counts, dtype=float):.3g} settings, past "
                f"the limit of {MAX_ENSEMBLE_SETTINGS:,}. "
                "Use random_plan(...).kernel(op, 'shadow')."
            )
        rest = np.arange(np.prod(counts))
        probabilities = np.ones(1)
        index = []
        for (_, weights), start in zip(rules, np.cumsum([0, *counts]), strict=False):
            rest, pick = np.divmod(rest, len(weights))
            probabilities = probabilities * weights[pick]
            index.append(compact(start + pick))
        table_of_axes = np.concatenate([axes for axes, _ in rules])
        return AxisSettings(table_of_axes, np.array(index), self.zone_of), probabilities

    expanded = expanded_for_zones
    invisible = invisible_to_zones
    visible_dimension = visible_dimension
    channel_strings = through_zones
    shadow = shadow
    search = search_zones
    settings_for = projector_settings
    proposals = proposals
    pilot_settings = pilot_settings
    holds = holds
    for_few_shots = few_shot_settings
