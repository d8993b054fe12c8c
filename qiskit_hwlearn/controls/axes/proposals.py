"""Settings for the planner to try, once it knows something of the state."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, group_by
from ...observables.table import Observables
from ...observables.unexpanded import ProjectorSum, Unexpanded
from ..protocol.estimating import Settings
from . import monomials
from .candidates import spread_pool, whole_pool
from .channel import invisible_to_zones
from .harmonics import spiral
from .multipoles import expansions
from .search import is_optimised_by_zone
from .settings import AxisSettings
from .table import PAULI_AXES
from .zones import Zones

_SPREAD = 300
_MAX_OVERLAYS = 700
_MAX_LISTED = 800
_CHILDREN = (40, 8, 500)  # the least, those for each parent, and the most
_FIRST_TILT = 0.08  # about half the spacing of the spread axes. It halves at every step.
_PILOT_AXES = (24, 120)


def proposals(
    space: Zones, table: Observables, current: AxisSettings, fractions: Array, step: int
) -> AxisSettings | None:
    """At step 0, settings from all over the space. Later, ones ever nearer to those in use."""
    space = _tunable(space, table)
    rng = np.random.default_rng(step)
    whole = whole_pool(space)
    if whole is not None and (len(whole) <= _MAX_LISTED or len(space.choices) == 1):
        return None if step else _as_settings(space, whole)
    parents = _zone_axes(space, current)
    if step:
        least, each, most = _CHILDREN
        count = int(np.clip(each * np.count_nonzero(fractions > 1e-3), least, most))
        odds = np.sqrt(fractions) / np.sqrt(fractions).sum()
        children = parents[rng.choice(len(parents), count, p=odds)]
        return _as_settings(space, _mutated(space, children, _FIRST_TILT / 2 ** (step - 1), rng))
    if space.letter_odds is not None:
        return _as_settings(space, _overlays(space, table, parents[fractions.argmax()]))
    return _as_settings(space, _spread(space, _SPREAD))


def pilot_settings(space: Zones, table: Observables) -> AxisSettings | None:
    """Axes enough to fix a polynomial of twice the largest weight, as a covariance is."""
    space = _tunable(space, table)
    if space.letter_odds is not None:
        return None
    degrees = [expansions(item)[0].features.degrees[-1] for item in _symmetric(table)]
    weight = max([0, *degrees, *(batch.weight for batch in table.strings)])
    count = int(np.clip(1.4 * monomials.count(2 * weight), *_PILOT_AXES))
    whole = whole_pool(space)
    is_short = whole is not None and len(whole) <= count
    return _as_settings(space, whole if whole is not None and is_short else _spread(space, count))


def holds(space: Zones, settings: Settings) -> Array:
    """Say which of some settings the zones can take, an axis and its reverse being the same."""
    if not isinstance(settings, AxisSettings):
        return np.zeros(len(settings), dtype=bool)
    is_held = np.ones(len(settings), dtype=bool)
    for zone, choices in enumerate(space.choices):
        first, *others = map(settings.zone_axes, np.unique(settings.zone_of[space.zone_of == zone]))
        for axes in others:
            is_held &= np.abs(axes - first).max(axis=1) < 1e-12
        if choices is not None:
            is_held &= np.abs(first @ choices.T).max(axis=1) > 1 - 1e-15
    return is_held


def _symmetric(table: Observables) -> list[Unexpanded]:
    return [item for item in table.unexpanded.values() if not isinstance(item, ProjectorSum)]


def _tunable(space: Zones, table: Observables) -> Zones:
    """Free zones keep to X, Y and Z where other axes would need too many features."""
    paulis = Zones(space.zone_of, (PAULI_AXES,) * len(space.choices))
    if len(space.choices) == 1 or not space.is_free or _symmetric(table):
        return space
    if is_optimised_by_zone(table, space):
        return space
    one_zone = Zones(np.zeros_like(space.zone_of), (None,))
    return paulis if invisible_to_zones(one_zone, table) else one_zone


def _zone_axes(space: Zones, settings: AxisSettings) -> Array:
    leaders = np.unique(space.zone_of, return_index=True)[1]
    return settings.table[settings.index[settings.zone_of[leaders]].T]


def _as_settings(space: Zones, axes: Array) -> AxisSettings:
    return AxisSettings.from_zone_axes(axes, space.zone_of).simplified()


def _spread(space: Zones, count: int) -> Array:
    """Free zones turn together in most of these, as suits a uniform state."""
    drawn = spread_pool(space, count)
    if not space.is_free or len(space.choices) == 1:
        return drawn
    together = spiral(2 * count // 3)[:, None].repeat(len(space.choices), axis=1)
    return np.concatenate([together, drawn[: count // 3]])


def _overlays(space: Zones, table: Observables, background: Array) -> Array:
    """The busiest setting, changed just enough to measure one of the larger strings."""
    found = [background[None]]
    sizes = [np.array([np.inf])]
    for batch in table.strings:
        strings = batch.take(np.argsort(-np.abs(batch.coeffs))[: 4 * _MAX_OVERLAYS])
        axes = np.tile(background, (len(strings), 1, 1))
        rows = np.arange(len(strings))[:, None]
        axes[rows, space.zone_of[strings.qubits]] = PAULI_AXES[strings.letters]
        found.append(axes)
        sizes.append(np.abs(strings.coeffs))
    ordered = np.concatenate(found)[np.argsort(-np.concatenate(sizes), kind="stable")]
    first = group_by(np.abs(ordered).argmax(axis=2).T)[0]
    return ordered[np.sort(first)[:_MAX_OVERLAYS]]


def _mutated(space: Zones, axes: Array, tilt: float, rng: np.random.Generator) -> Array:
    """Change one zone of each setting. If all are free, half of the settings tilt as a whole."""
    count, num_zones = axes.shape[:2]
    chosen = rng.integers(num_zones, size=count)
    is_whole = space.is_free & (np.arange(count) % 2 == 0)
    turns = tilt * rng.normal(size=(count, 3))
    for zone, choices in enumerate(space.choices):
        rows = np.flatnonzero((chosen == zone) | is_whole)
        if choices is None:
            moved = axes[rows, zone] + np.cross(turns[rows], axes[rows, zone])
            axes[rows, zone] = moved / np.linalg.norm(moved, axis=1, keepdims=True)
        else:
            axes[rows, zone] = choices[rng.integers(len(choices), size=len(rows))]
    return axes
