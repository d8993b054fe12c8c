"""A state with the shots that are wanted of it, and the circuits that take them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._archive import Tree
from .._arrays import Array, compact
from ..plans.plan import Plan
from ..records.batch import Batch, GateNoise
from ..records.layout import Layout
from .device import Device
from .measurement import Measurement, calibration_measurement, measurements
from .preparation import Preparation


class Role(NamedTuple):
    """What the shots of an experiment are of. :class:`Batch` explains the fields."""

    records: int = 0  # which records they go to. Only a round of the Estimator has several.
    noise_factor: float | None = None
    point: str | None = None
    labels: tuple[tuple[str, Any], ...] = ()
    state: str | None = None
    layout: Layout | None = None
    gate_noise: GateNoise | None = None

    @classmethod
    def from_tree(cls, tree: Tree) -> Role:
        role = cls(**tree)
        layout = role.layout and Layout(tuple(role.layout[0]), role.layout[1])
        labels = tuple(map(tuple, tree["labels"]))
        gate_noise = GateNoise.from_tree(role.gate_noise)
        return role._replace(labels=labels, layout=layout, gate_noise=gate_noise)

    def applied_to(self, batch: Batch) -> Batch:
        labels = {name: np.broadcast_to(value, len(batch)) for name, value in self.labels}
        return replace(
            batch,
            noise_factor=self.noise_factor,
            gate_noise=self.gate_noise,
            point=self.point,
            labels=labels | batch.labels,
            state=self.state,
            layout=self.layout,
        )


class Pools:
    """A pool is a distinct setting, with the shots of all the plan's settings that equal it."""

    def __init__(self, plan: Plan, role: Role) -> None:
        self.role = role
        first, self.pool_of = plan._shown().groups()
        self.plan = plan
        self.settings = plan._settings.take(first)
        self.shots = np.bincount(self.pool_of, plan.shots).astype(np.int64)
        self._starts = self.shots.cumsum() - self.shots
        self._members = np.argsort(self.pool_of, kind="stable")
        self._ends = plan.shots[self._members].cumsum()

    def deal(self, pools: Array, positions: Array) -> Array:
        """Give the plan's setting for the shot numbered ``positions`` within its pool.

        Shots beyond those planned start again at the pool's first setting.
        """
        overall = self._starts[pools] + positions % self.shots[pools]
        return compact(self._members[np.searchsorted(self._ends, overall, side="right")])


@dataclass(frozen=True, eq=False)
class Experiment:
    """A state, a plan, and the circuits that measure it on a device."""

    preparation: Preparation
    plan: Plan
    device: Device
    role: Role
    # The shots of all 0 and of all 1 that it deserves for each shot of data.
    calibration_shares: Array | float = 0.0
    built: dict[Hashable, Any] = field(default_factory=dict)  # shared within a run

    @cached_property
    def pools(self) -> Pools:
        return Pools(self.plan, self.role)

    @cached_property
    def measurements(self) -> list[Measurement]:
        return measurements(self.preparation, self.plan._settings, self.device, self.built)

    def calibration(self, data: Measurement) -> Measurement:
        """The circuit that calibrates the physical qubits which one of its circuits reads."""
        key = ("calibration", data.qubits)
        if key not in self.built:
            self.built[key] = calibration_measurement(data, self.device)
        return self.built[key]
