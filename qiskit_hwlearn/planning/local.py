"""Plans for qubits that turn each on its own.

To search all their axes at once is slow, and learns too many covariances. So the problem is planned
for with as few zones as see it, and along X, Y and Z, each in the lab's frame and in its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arrays import Array
from .._warn import held_warnings, warn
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

Made = TypeVar("Made")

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
    in_lab = [] if state is None else simple_spaces(table)
    turned = []
    if frames is not None:
        relative = frames @ frames[0].T
        is_uniform = (np.abs(np.abs(np.trace(relative, axis1=1, axis2=2)) - 3) < _ROUND_OFF).all()
        if not is_uniform and (own := _coarsest(in_frames(table, frames))):
            turned.append(own)
            # Zones that only the lab's frame needs would make the cost depend on that frame.
            in_lab = [
                lab for lab in in_lab if lab.is_finite or len(lab.choices) <= len(own.choices)
            ]
        if not np.isin(frames, (0, 1, -1)).all():
            turned.append(AxisSpace.local_pauli(width))
    return [*[View(space)] * is_whole, *map(View, in_lab), *(View(own, frames) for own in turned)]


def cheapest(attempts: Iterable[Callable[[], Made]], cost: Callable[[Made], Any]) -> Made:
    """Make each, and give only the winner's warnings. If all refuse, the first says why."""
    made = []
    refusals = []
    for attempt in attempts:
        with held_warnings() as held:
            try:
                made.append((attempt(), held))
            except ValueError as error:
                refusals.append(error)
    if not made:
        raise refusals[0]
    best, held = min(made, key=lambda option: cost(option[0])) if made[1:] else made[0]
    for message in held:
        warn(message)
    return best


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
        if flips is None:
            flips = np.zeros(settings.index.shape, dtype=bool)
        for owner, own in weights.items():
            qubits = own.supports[own.features]
            are_flipped = flips[settings.zone_of[qubits], own.settings[:, None]] & (qubits >= 0)
            weights[owner] = replace(own, values=own.values * (-1.0) ** are_flipped.sum(axis=1))
        tuning = replace(tuning, settings=canonical, weights=weights)
    goal = replace(goal, observables=asked, substitutes=asked, tuning=tuning)
    return Plan(turned(plan._settings), plan.shots, Purpose(goal=goal))
