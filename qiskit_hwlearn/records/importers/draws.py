"""Settings that the user declares to be drawn uniformly from a control.

The shadow kernel takes its error bar over draws, so it must know which shots share one.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array, compact, group_by
from ...controls.axes.harmonics import quadrature
from ...controls.axes.settings import AxisSettings
from ...controls.axes.space import AxisSpace
from ...controls.control import Control, space_of, uniform_space_of
from ...plans.plan import Plan
from ..draws import FALSE_ALARM, RARE_COINCIDENCE, coincidence_chance, is_beyond_chance
from .axes import distinct_settings

_ROUND_OFF = 1e-9
_MAX_TESTED_DRAWS = 4096


def axis_space(control: Control, num_qubits: int) -> AxisSpace:
    space: AxisSpace | None = space_of(control, num_qubits).as_axes()
    if space is None:
        raise ValueError(
            f"drawn_from={control!r} offers circuits or pulses, but the settings are axes. "
            "Pass the plan from random_plan as the settings: it knows how it was drawn."
        )
    return space


def check_plan_agrees(plan: Plan, control: Control) -> None:
    """A plan that knows how its settings were chosen must not be contradicted."""
    own = plan._purpose.drawn_from
    if own is None or own.to_tree() != uniform_space_of(control, plan.num_qubits).to_tree():
        origin = "optimised for observables" if own is None else "drawn from another control"
        raise ValueError(
            f"drawn_from={control!r}, but the plan's settings were {origin}. Leave drawn_from out."
        )


def infer_draws(rows: AxisSettings, row_of: Array, space: AxisSpace) -> tuple[AxisSettings, Array]:
    """Find the draws, and the draw of each shot, where only the setting of each shot is known."""
    distinct, setting_of = distinct_settings(rows)
    setting_of = setting_of[row_of]
    chance = coincidence_chance(distinct, space)
    if chance * len(distinct) ** 2 / 2 < RARE_COINCIDENCE:
        return distinct, setting_of  # Equal settings are then one draw.
    repeats = int(np.count_nonzero(setting_of[1:] == setting_of[:-1]))
    if is_beyond_chance(repeats, chance * (len(setting_of) - 1)):
        raise ValueError(
            f"{repeats:,} of {len(setting_of):,} shots have the setting of the shot before, too "
            "many for a new draw in each shot, so it is unknown which shots share a draw. Give "
            "one setting for each draw, with outcomes of shape (draws, shots, ...) or counts for "
            "each. In a table, number the draws in a column 'setting'."
        )
    return distinct.take(setting_of), compact(np.arange(len(setting_of)))


def within_space(draws: AxisSettings, space: AxisSpace, name: str) -> AxisSettings:
    """Check that the control offers the settings, and give them its zones and its exact axes."""
    _check_zones(draws, space, name)
    leaders = np.unique(space.zone_of, return_index=True)[1]
    rows = draws.index[draws.zone_of[leaders]]
    tables = [draws.table]
    renumbered: dict[bytes, Array] = {}
    index = []
    for qubit, row, axes in zip(leaders, rows, space.choices, strict=True):
        if axes is not None:
            if axes.tobytes() not in renumbered:
                nearest = _nearest_choices(draws, axes)
                offset = sum(map(len, tables))
                renumbered[axes.tobytes()] = np.where(nearest < 0, -1, nearest + offset)
                tables.append(np.vstack([axes, -axes]) + 0.0)
            row = renumbered[axes.tobytes()][row]
            _check_offered(row >= 0, draws, qubit, name)
        index.append(compact(row))
    table = np.concatenate(tables)
    resolution = np.pad(draws.resolutions, (0, len(table) - len(draws.table)))
    settings = AxisSettings(table, np.array(index), space.zone_of, resolution)
    _check_uniform(settings, space, name)
    return settings.trimmed()


def _check_zones(draws: AxisSettings, space: AxisSpace, name: str) -> None:
    leader_of = np.unique(space.zone_of, return_index=True)[1][space.zone_of]
    for qubit in group_by([space.zone_of, draws.zone_of])[0]:
        leader = leader_of[qubit]
        if qubit == leader:
            continue
        ours = draws.index[draws.zone_of[qubit]]
        theirs = draws.index[draws.zone_of[leader]]
        distances = np.linalg.norm(draws.table[ours] - draws.table[theirs], axis=1)
        differs = distances > draws.resolutions[ours] + draws.resolutions[theirs] + _ROUND_OFF
        if differs.any():
            raise ValueError(
                f"Setting {differs.argmax()} has different axes on qubits {leader} and {qubit}, "
                f"which {name} turns together. Name the control that it was drawn from, or leave "
                "drawn_from out."
            )


def _nearest_choices(draws: AxisSettings, choices: Array) -> Array:
    """The place of each axis among the choices and their opposites, or −1 if it is none of them."""
    from scipy.spatial import KDTree

    distances, nearest = KDTree(np.vstack([choices, -choices])).query(draws.table)
    return np.where(distances <= 2 * draws.resolutions + _ROUND_OFF, nearest, -1)


def _check_offered(is_offered: Array, draws: AxisSettings, qubit: int, name: str) -> None:
    if not is_offered.all():
        number = is_offered.argmin()
        axis = draws.table[draws.index[draws.zone_of[qubit], number]].round(6).tolist()
        raise ValueError(
            f"Setting {number} has the axis {axis} on qubit {qubit}, which {name} does not offer. "
            "Name the control that it was drawn from, or leave drawn_from out."
        )


def _check_uniform(draws: AxisSettings, space: AxisSpace, name: str) -> None:
    """Compare low moments of each zone's axes, and of neighbouring zones', with the control's."""
    sample = draws.take(slice(None, None, 1 + len(draws) // _MAX_TESTED_DRAWS))
    sphere = quadrature(4)
    misses = []
    before = None
    for zone, choices in enumerate(space.choices):
        points, weights = sphere if choices is None else (choices, None)
        expected = np.average(_moments(points), axis=0, weights=weights)
        found = _moments(sample.zone_axes(zone))
        misses += list(found.mean(axis=0) - expected)
        if before is not None:  # (n·n′)², which shows zones that were not drawn independently
            overlaps = (found[:, :9] * before[0][:, :9]).sum(axis=1)
            misses.append(overlaps.mean() - expected[:9] @ before[1][:9])
        before = (found, expected)
    # Hoeffding's bound, as each moment has a range of 1.
    limit = math.sqrt(math.log(2 * len(misses) / FALSE_ALARM) / (2 * len(sample)))
    if np.abs(misses).max() > limit:
        raise ValueError(
            f"The {len(draws):,} settings are too uneven to be uniform, independent draws from "
            f"{name}, so kernel='shadow' would be biased. On a sphere, cos θ must be uniform, "
            "and not θ. Leave drawn_from out: the default kernel does not need it."
        )


def _moments(axes: Array) -> Array:
    """The nine entries of n nᵀ, and then x⁴ + y⁴ + z⁴."""
    products = (axes[:, :, None] * axes[:, None, :]).reshape(-1, 9)
    return np.column_stack([products, (axes**4).sum(axis=1)])
