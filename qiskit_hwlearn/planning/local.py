"""Plans for qubits that turn each on its own.

To search all their axes at once is slow, and learns too many covariances. So the problem is planned
for with as few zones as see it, and along X, Y and Z, each in the lab's frame and in its own.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..controls.axes.frames import fewest_zones, in_frames, local_frames
from ..controls.axes.search import is_optimised_by_zone
from ..controls.axes.settings import AxisSettings
from ..controls.axes.space import AxisSpace
from ..controls.protocol.estimating import Settings
from ..controls.protocol.planning import ExactSpace
from ..observables.table import Observables
from ..plans.origin import Purpose
from ..plans.plan import Plan
from ..records.records import Records
from .tuning.states import State, mean_spins

_ROUND_OFF = 1e-12
_MAX_QUBITS_AT_ONCE = 4  # Up to here a guess also tunes every qubit's axis by itself.


class View(NamedTuple):
    """A part of the space, in some frames."""

    space: ExactSpace
    frames: Array | None = None


def views_of(space: ExactSpace, table: Observables, state: State | None) -> list[View]:
    zones = space.as_axes()
    width = table.num_qubits
    if zones is None or not zones.is_free or len(zones.choices) < max(width, 2) or table.unexpanded:
        return [View(space)]
    frames = None
    if not isinstance(state, Records):  # A pilot's settings are those of the lab's frame.
        spins = np.zeros((width, 3)) if state is None else mean_spins(state, width)
        frames = local_frames(table, spins)
    is_whole = state is None or width <= _MAX_QUBITS_AT_ONCE or isinstance(state, Records)
    views = [View(space)] * is_whole
    if state is not None:
        views += map(View, simple_spaces(table))
    if frames is not None:
        relative = frames @ frames[0].T
        if not (np.abs(np.abs(np.trace(relative, axis1=1, axis2=2)) - 3) < _ROUND_OFF).all():
            views += [View(own, frames) for own in [_coarsest(in_frames(table, frames))] if own]
        if not np.isin(frames, (0, 1, -1)).all():
            views.append(View(AxisSpace.local_pauli(width), frames))
    return views


def simple_spaces(table: Observables) -> list[AxisSpace]:
    """Free axes in as few zones as see the observables, unless too slow, and then X, Y and Z."""
    return [own for own in (_coarsest(table), AxisSpace.local_pauli(table.num_qubits)) if own]


def _coarsest(table: Observables) -> AxisSpace | None:
    zone_of = fewest_zones(table)
    space = AxisSpace(zone_of, (None,) * (zone_of.max() + 1))
    return space if is_optimised_by_zone(table, space) or not zone_of.any() else None


def in_lab_frame(plan: Plan, frames: Array, asked: Observables) -> Plan:
    """Turn a plan back. Its weights belong to axes of the canonical sign, which may change."""
    goal = plan._purpose.goal
    assert goal is not None

    def turned(settings: Settings) -> AxisSettings:
        axes = np.einsum("qab,sqb->sqa", frames, settings.as_axes().axes())
        return AxisSettings.from_zone_axes(axes, np.arange(len(frames))).simplified()

    tuning = goal.tuning
    if tuning is not None:
        settings = turned(tuning.settings)
        canonical, flips = settings.canonical()
        weights = dict(tuning.weights)
        for owner, own in weights.items() if flips is not None else ():
            qubits = own.supports[own.features]
            are_flipped = flips[settings.zone_of[qubits], own.settings[:, None]] & (qubits >= 0)
            weights[owner] = replace(own, values=own.values * (-1.0) ** are_flipped.sum(axis=1))
        tuning = replace(tuning, settings=canonical, weights=weights)
    goal = replace(goal, observables=asked, substitutes=asked, tuning=tuning)
    return Plan(turned(plan._settings), plan.shots, Purpose(goal=goal))
