"""Experiments, cut into the loads of one or more jobs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, compact, first_equal, members
from .._warn import warn
from ..controls.protocol.running import as_gates
from .load import Block, Experiment, Load
from .measurement import Measurement
from .packing import ANY_ROW_SHOTS, MAX_EXTRA, interleave, row_shots

MAX_ROWS = 20_000_000
# Of each prepared state: about ten errors, so that the calibration's own error bar can be trusted.
_MIN_CALIBRATION_SHOTS = 512
# Circuits take turns, forwards and backwards, so that a drift hits all alike. Each pass sends them
# again, and to twirl this many gates takes IBM's client about ten seconds.
_MAX_GATES_IN_PASSES = 20_000


class Limit(NamedTuple):
    """The most of something that one job may use."""

    most: float
    of_row: Callable[[Measurement, int], float]  # what a row of so many shots uses
    what: str
    way_out: str


def schedule(
    experiments: Sequence[Experiment],
    calibrate: bool,
    limits: Sequence[Limit] = (),
    allowed: Array = ANY_ROW_SHOTS,
) -> list[Load]:
    """Pack all shots into interleaved rows, and deal these out to as few equal jobs as fit.

    Args:
        allowed: The shots per row that the backend takes and does not round up.
    """
    shots = np.concatenate([experiment.pools.shots for experiment in experiments])
    per_row = row_shots(shots, allowed)
    num_rows = int((-(-shots // per_row)).sum())
    _check_size(int(shots.sum()), num_rows, per_row)
    rows = _Rows(experiments, calibrate, per_row, *interleave(shots, per_row))
    uses = [cache(limit.of_row) for limit in limits]
    num_jobs = 1
    while True:
        loads = [rows.load(own) for own in np.array_split(np.arange(num_rows), num_jobs)]
        used = [max(usage(load, experiments, use) for load in loads) for use in uses]
        excesses = [amount / limit.most for amount, limit in zip(used, limits, strict=True)]
        if max(excesses, default=0) <= 1:
            return loads
        if num_jobs == num_rows:
            worst = int(np.argmax(excesses))
            raise ValueError(
                f"{limits[worst].what} is too small: one row of {per_row} shots"
                f"{' and its calibration' * calibrate} takes {used[worst]:,.0f}. "
                + limits[worst].way_out
            )
        num_jobs = min(max(math.ceil(num_jobs * max(excesses)), num_jobs + 1), num_rows)


def usage(
    load: Load, experiments: Sequence[Experiment], of_row: Callable[[Measurement, int], float]
) -> float:
    """Add up what the rows of a job use, with those of its calibration."""
    amounts = [of_row(measurement, load.shots) for measurement in load.measurements(experiments)]
    return float(np.dot(amounts, load.rows_of_pubs))


def calibration_size(deserved: float, per_row: int = 1) -> int:
    """Round the rows of a calibration up to as many of all 0 as of all 1."""
    return 2 * math.ceil(max(_MIN_CALIBRATION_SHOTS / per_row, deserved / 2))


def deserved_calibration(experiments: Sequence[Experiment], sizes: Array) -> float:
    """The size of a calibration for all experiments, given the size of each one's data.

    If a state alone deserves n, the states together deserve √Σ n², as their variances add.
    """
    alone: dict[tuple[int, str | None], float] = defaultdict(float)
    for experiment, size in zip(experiments, sizes, strict=True):
        alone[experiment.role.state, experiment.role.point] += experiment.calibration_ratio * size
    return math.hypot(*alone.values())


@dataclass(frozen=True, eq=False)
class _Rows:
    """All rows of a run, in their order. Pools are numbered through all experiments."""

    experiments: Sequence[Experiment]
    calibrate: bool
    shots: int
    pools: Array
    earlier: Array

    def load(self, rows: Array) -> Load:
        blocks: list[Block] = []
        for number, own in enumerate(np.array_split(rows, self._passes)):
            blocks += self._blocks(own)[:: -1 if number % 2 else 1]
        if not self.calibrate:
            return Load(self.shots, tuple(blocks), 0, ())
        sizes = np.bincount(self._experiment_of[self.pools[rows]], minlength=len(self.experiments))
        size = calibration_size(deserved_calibration(self.experiments, sizes), self.shots)
        orders = {frozenset(block.qubits): block.qubits for block in reversed(blocks)}
        return Load(self.shots, tuple(blocks), size, tuple(reversed(orders.values())))

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *(len(experiment.pools.shots) for experiment in self.experiments)])

    @cached_property
    def _experiment_of(self) -> Array:
        return np.arange(len(self.experiments)).repeat(np.diff(self._starts))

    @cached_property
    def _rotation_of(self) -> Array:
        return np.concatenate([as_gates(e.pools.settings).rotation_of for e in self.experiments])

    @cached_property
    def _pub_of(self) -> Array:
        """For each pool, the first that has the same circuit in the same place of its list."""
        circuits = [list(map(id, experiment.measurements)) for experiment in self.experiments]
        firsts = np.cumsum([0, *map(len, circuits)])[self._experiment_of]
        same_circuit = first_equal(np.concatenate(circuits))[firsts + self._rotation_of]
        return same_circuit * (self._rotation_of.max() + 1) + self._rotation_of

    @cached_property
    def _passes(self) -> int:
        """The rows of one circuit are interleaved within its PUB, and need no passes."""
        roles = [experiment.role for experiment in self.experiments]
        circuits = [id(experiment.preparation.circuit) for experiment in self.experiments]
        if len(set(circuits)) == 1 or not any(role.noise_factor or role.point for role in roles):
            return 1
        sent = {item for experiment in self.experiments for item in experiment.measurements}
        gates = sum(len(item.circuit) for item in sent)
        of_point = dict(zip((role.point for role in roles), circuits, strict=True))
        fewest = 2 if len(set(of_point.values())) > 1 else 1
        return next((count for count in (4, 2) if count * gates <= _MAX_GATES_IN_PASSES), fewest)

    def _blocks(self, rows: Array) -> list[Block]:
        blocks = []
        for own in (rows[same] for same in members(self._pub_of[self.pools[rows]])):
            pools = self.pools[own]
            owners = self._experiment_of[pools]
            number = int(self._rotation_of[pools[0]])
            used = self.experiments[owners[0]].measurements[number]
            place = compact(pools - self._starts[owners]), compact(self.earlier[own])
            blocks.append(
                Block(
                    compact(owners), number, used.register, used.qubits, *place, used.own_registers
                )
            )
        return blocks


def _check_size(planned: int, num_rows: int, per_row: int) -> None:
    if num_rows > MAX_ROWS:
        raise ValueError(
            f"{planned:,} shots make {num_rows:,} rows of parameter values, past the limit of "
            f"{MAX_ROWS:,} for one run. Run smaller plans and merge their records."
        )
    if planned >= 10_000 and num_rows * per_row > planned * (1 + MAX_EXTRA):
        warn(
            f"Twirling, or the backend's least number of shots, rounds each row up to {per_row} "
            f"shots, so {planned:,} planned shots take {num_rows * per_row:,}. Plan fewer "
            "settings, or set num_randomizations and shots_per_randomization to 'auto'."
        )
