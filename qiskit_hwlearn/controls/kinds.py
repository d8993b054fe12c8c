"""The kinds of setting, by the names that files give them."""

from __future__ import annotations

from typing import Any

from .._archive import Tree, require
from .axes.settings import AxisSettings
from .axes.space import AxisSpace
from .fermions.orbitals.settings import OrbitalSettings
from .fermions.orbitals.space import OrbitalSpace
from .fermions.wells.settings import WellSettings
from .fermions.wells.space import WellSpace
from .protocol.estimating import Settings
from .protocol.planning import ExactSpace
from .pulses.settings import PulseSettings
from .unitaries.settings import CircuitSettings
from .unitaries.space import CircuitSpace

_SETTINGS: dict[str, Any] = {
    "axes": AxisSettings,
    "circuits": CircuitSettings,
    "orbitals": OrbitalSettings,
    "pulses": PulseSettings,
    "wells": WellSettings,
}
_SPACES: dict[str, Any] = {
    "axes": AxisSpace,
    "circuits": CircuitSpace,
    "orbitals": OrbitalSpace,
    "wells": WellSpace,
}


def settings_from_tree(tree: Tree) -> Settings:
    if (index := tree.get("index")) is not None:
        require(index.dtype.kind in "iu" and index.min() >= 0, "a setting's index is not a number")
    return _SETTINGS[tree["kind"]].from_tree(tree)


def space_from_tree(tree: Tree) -> ExactSpace:
    return _SPACES[tree["kind"]].from_tree(tree)
