"""The kinds of setting, by the names that files give them."""

from __future__ import annotations

from typing import Any

from .._archive import Tree, require
from .axes.settings import AxisSettings
from .axes.space import AxisSpace
from .circuits.settings import CircuitSettings
from .circuits.space import CircuitSpace
from .protocol import Settings, Space
from .pulses.settings import PulseSettings
from .pulses.space import PulseSpace

_KINDS: dict[str, tuple[Any, Any]] = {
    "axes": (AxisSettings, AxisSpace),
    "circuits": (CircuitSettings, CircuitSpace),
    "pulses": (PulseSettings, PulseSpace),
}


def settings_from_tree(tree: Tree) -> Settings:
    index = tree["index"]
    require(index.dtype.kind in "iu" and index.min() >= 0, "a setting's index is not a number")
    return _KINDS[tree["kind"]][0].from_tree(tree)


def space_from_tree(tree: Tree) -> Space:
    return _KINDS[tree["kind"]][1].from_tree(tree)
