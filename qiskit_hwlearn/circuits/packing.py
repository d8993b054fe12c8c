"""The packer: experiments become rows of one shot count, in jobs that keep a backend's limits."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, first_equal, members, read_only
from .._warn import warn
from ..controls.protocol.running import as_gates
from ..plans.allocation import calibration_shots
from .classical import REGISTER
from .experiment import Experiment, Pools
from .rows import CALIBRATION, Rows, SentCircuit, Use

# Aer seeds row i with seed + 2113 i and each shot with the next number, so longer rows overlap.
MAX_ROW_SHOTS = 2048
ANY_ROW_SHOTS = read_only(np.arange(1, MAX_ROW_SHOTS + 1))
MAX_EXTRA = 0.05
# A row takes about as long to set up as this many shots take to run.
_ROW_COST = 10
# To be interleaved, a run needs this many rows. It gets up to the second number if that gives
# the smallest setting several rows.
_FEW_ROWS = 32
_ENOUGH_ROWS = 256
_SHORT_ROW = 128
MAX_ROWS = 20_000_000
MAX_EXECUTIONS = 10_000_000
_MAX_ANGLES = 2**22
# Circuits take turns, forwards and backwards, so that a drift hits all alike. Each pass sends them
# again, and to twirl this many gates takes IBM's client about ten seconds.
_MAX_GATES_IN_PASSES = 20_000


class Limit(NamedTuple):
    """The most of something that one job may use."""

    most: float
    of_row: Use
    what: str
    way_out: str = "Use a shallower circuit."


class Limits(NamedTuple):
    """What a backend takes in one job."""

    # The shots of a row that it does not round up. With ``None``, each row may have any number.
    shots: Array | None = ANY_ROW_SHOTS
    circuits: float = math.inf
    gates: float = math.inf
    gate_shots: float = math.inf  # gates × shots
    others: tuple[Limit, ...] = ()
    is_one_job: bool = False  # since a second would repeat the random numbers of the first

    def listed(self) -> list[Limit]:
        stated: list[tuple[float, Use, str]] = [
            (self.circuits, lambda *_: 1, "circuits"),
            (self.gates, lambda measurement, _: measurement.num_gates, "gates"),
            (self.gate_shots, lambda own, shots: own.num_gates * shots, "gates × shots"),
        ]
        return [
            Limit(most, of_row, f"The backend's limit of {most:,} {unit} in a job")
            for most, of_row, unit in stated
            if most < math.inf
        ] + list(self.others)


def pack(
    experiments: Sequence[Experiment],
    calibrate: bool,
    limits: Limits,
    max_executions: int = MAX_EXECUTIONS,
) -> tuple[Rows, list[Array]]:
    """Return all rows of a run, and those of each job.

    Interleaved rows are dealt out to as few equal groups as fit, each with its calibration. A
    group is one job, unless the backend counts circuits and has no room for that.
    """
    if limits.shots is None:
        sizes = np.array([experiment.plan.num_shots for experiment in experiments])
        calibration = _deserved_calibration(experiments, sizes) if calibrate else None
        rows = exact_rows([(own.pools, own.preparation.qubits) for own in experiments], calibration)
        return rows, [np.arange(len(rows))]
    ours = [
        Limit(max_executions, lambda _, shots: shots, f"{max_executions=}", "Raise it."),
        Limit(
            _MAX_ANGLES,
            lambda measurement, _: measurement.circuit.num_parameters,
            f"The limit of {_MAX_ANGLES:,} parameter values in a job",
            "Bind some of the parameters.",
        ),
    ] * (not limits.is_one_job)
    theirs = [limit._replace(of_row=cache(limit.of_row)) for limit in limits.listed()]
    # A calibration takes several rows, and must leave room for some of data.
    longest = math.inf if limits.is_one_job else max_executions // (9 if calibrate else 1)
    allowed = _fitting_shots(experiments, limits.shots, theirs, longest)
    schedule = _Schedule.of(experiments, calibrate, allowed)
    is_cut = limits.circuits == 1 or (calibrate and limits.circuits < math.inf)
    groups = _fewest_groups(schedule, ours if is_cut else ours + theirs)
    firsts = np.cumsum([0, *map(len, groups)])
    jobs = [
        first + job
        for first, group in zip(firsts, groups, strict=False)
        for job in (cut(group, experiments, limits) if is_cut else [np.arange(len(group))])
    ]
    return Rows.joined(groups), jobs


def exact_rows(
    states: Sequence[tuple[Pools, tuple[int, ...]]], calibration: ArrayLike | None = None
) -> Rows:
    """A row for each pool, for a backend that takes settings and needs no circuits for them.

    Args:
        states: The pools and the measured qubits of each experiment.
        calibration: The shots that each prepared state deserves, if there is to be a calibration.
    """
    parts = []
    for number, (pools, qubits) in enumerate(states):
        circuit = SentCircuit(0, number, 0, REGISTER, qubits)
        parts.append(Rows.of_pub(circuit, number, np.arange(len(pools.shots)), 0, pools.shots))
    if calibration is not None:
        parts += _calibration_rows(parts, np.arange(2), calibration_shots(calibration))
    return replace(Rows.joined(parts), is_exact=True)


def _fitting_shots(
    experiments: Sequence[Experiment], allowed: Array, limits: Sequence[Limit], longest: float
) -> Array:
    """Keep the shot counts at which a single row of any circuit fits into a job."""
    circuits = {item for experiment in experiments for item in experiment.measurements}

    def first_excess(shots: int) -> tuple[Limit, float] | None:
        uses = ((limit, limit.of_row(own, shots)) for limit in limits for own in circuits)
        return next(((limit, used) for limit, used in uses if used > limit.most), None)

    counts = allowed[allowed <= max(longest, allowed[0])].tolist()
    if first_excess(counts[-1]) is None:
        return np.array(counts)
    if excess := first_excess(counts[0]):
        _refuse_row(*excess, f"one row of {counts[0]} shots")
    return np.array(counts[: bisect_left(counts, True, key=lambda n: bool(first_excess(n)))])


def _fewest_groups(schedule: _Schedule, limits: Sequence[Limit]) -> list[Rows]:
    num_rows = len(schedule.pools)
    count = 1
    while True:
        shares = np.array_split(np.arange(num_rows), count)
        groups = [schedule.group(number, rows) for number, rows in enumerate(shares)]
        used = [
            max(group.uses(schedule.experiments, limit.of_row).sum() for group in groups)
            for limit in limits
        ]
        excesses = [amount / limit.most for amount, limit in zip(used, limits, strict=True)]
        if max(excesses, default=0) <= 1:
            return groups
        if count == num_rows:
            worst = int(np.argmax(excesses))
            row = f"one row of {schedule.shots} shots and its calibration"
            _refuse_row(limits[worst], used[worst], row)
        count = min(max(math.ceil(count * max(excesses)), count + 1), num_rows)


def cut(rows: Rows, experiments: Sequence[Experiment], limits: Limits) -> list[Array]:
    """Fill one job after the other."""
    listed = limits.listed()
    totals = [np.r_[0, rows.uses(experiments, limit.of_row).cumsum()] for limit in listed]
    ends = [0]
    while ends[-1] < len(rows):
        reach = (
            np.searchsorted(total, total[ends[-1]] + limit.most, side="right") - 1
            for total, limit in zip(totals, listed, strict=True)
        )
        ends.append(max(int(min(reach, default=len(rows))), ends[-1] + 1))
    return [np.arange(*span) for span in pairwise(ends)]


def _refuse_row(limit: Limit, used: float, row: str) -> NoReturn:
    raise ValueError(f"{limit.what} is too small: {row} takes {used:,.0f}. {limit.way_out}")


def row_shots(shots: Array, allowed: Array = ANY_ROW_SHOTS) -> int:
    """Choose among the ascending counts ``allowed``: few rows, and at most 5% extra shots."""
    total = int(shots.sum())
    longest = np.clip(shots.min() // 4, total // _ENOUGH_ROWS, total // _FEW_ROWS)
    allowed = allowed[allowed <= max(longest, _SHORT_ROW, allowed[0])]
    values, repeats = np.unique(shots, return_counts=True)
    rows = repeats @ -(-values[:, None] // allowed)
    executions = rows * allowed
    thrifty = executions <= max(total * (1 + MAX_EXTRA), executions.min())
    return int(allowed[thrifty][(executions + _ROW_COST * rows)[thrifty].argmin()])


def interleave(shots: Array, per_row: int) -> tuple[Array, Array]:
    """Spread each setting's rows evenly over the run.

    Returns each row's setting, and how many rows of that setting come before it.
    """
    counts = -(-shots // per_row)
    setting = np.repeat(np.arange(len(shots)), counts)
    earlier = np.arange(len(setting)) - np.repeat(counts.cumsum() - counts, counts)
    # A setting's rows come early and late in turn, which cancels a steady drift. The golden
    # ratio scatters the settings, so that similar axes are not measured at similar times.
    offset = (0.5 + 0.6180339887 * setting) % 1
    is_odd_one_out = (earlier == counts[setting] - 1) & (earlier % 2 == 0) & (earlier > 0)
    offset[is_odd_one_out] = 0.5
    times = (earlier + np.where(earlier % 2, 1 - offset, offset)) / counts[setting]
    order = np.argsort(times, kind="stable")
    return setting[order], earlier[order]


def _deserved_calibration(experiments: Sequence[Experiment], sizes: Array) -> Array:
    """The shots of all 0 and of all 1 for all experiments, given the size of each one's data.

    If a state alone deserves n, the states together deserve √Σ n², as their variances add.
    """
    alone: dict[tuple[int, str | None], Array] = defaultdict(lambda: np.zeros(2))
    for experiment, size in zip(experiments, sizes, strict=True):
        alone[experiment.role.records, experiment.role.point] += (
            experiment.calibration_shares * size
        )
    return np.linalg.norm(list(alone.values()), axis=0)


def _calibration_rows(data: Sequence[Rows], prepared: Array, shots: Any) -> list[Rows]:
    """A PUB for each set of physical qubits, in whatever order the data read them."""
    readers: dict[frozenset[int], SentCircuit] = {}
    for circuit in (circuit for rows in data for circuit in rows.circuits):
        readers.setdefault(frozenset(circuit.qubits), circuit)
    bare = (own._replace(register=REGISTER, labels=(), calibrates=True) for own in readers.values())
    return [Rows.of_pub(circuit, CALIBRATION, prepared, 0, shots) for circuit in bare]


@dataclass(frozen=True, eq=False)
class _Schedule:
    """All rows of a run, in their order. Pools are numbered through all experiments."""

    experiments: Sequence[Experiment]
    calibrate: bool
    shots: int
    pools: Array
    earlier: Array

    @classmethod
    def of(cls, experiments: Sequence[Experiment], calibrate: bool, allowed: Array) -> _Schedule:
        shots = np.concatenate([experiment.pools.shots for experiment in experiments])
        per_row = row_shots(shots, allowed)
        _check_size(int(shots.sum()), int((-(-shots // per_row)).sum()), per_row)
        return cls(experiments, calibrate, per_row, *interleave(shots, per_row))

    def group(self, number: int, rows: Array) -> Rows:
        """Sort some rows into PUBs, and add their calibration."""
        pubs: list[Rows] = []
        for turn, own in enumerate(np.array_split(rows, self._passes)):
            by_circuit = members(self._pub_of[self.pools[own]])[:: -1 if turn % 2 else 1]
            pubs += [self._pub(number, own[same]) for same in by_circuit]
        if self.calibrate:
            owners = self._experiment_of[self.pools[rows]]
            sizes = self.shots * np.bincount(owners, minlength=len(self.experiments))
            shots = calibration_shots(_deserved_calibration(self.experiments, sizes))
            pubs += _calibration_rows(pubs, interleave(shots, self.shots)[0], self.shots)
        return Rows.joined(pubs)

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

    def _pub(self, group: int, rows: Array) -> Rows:
        pools = self.pools[rows]
        owners = self._experiment_of[pools]
        number = int(self._rotation_of[pools[0]])
        used = self.experiments[owners[0]].measurements[number]
        circuit = SentCircuit(
            group, int(owners[0]), number, used.register, used.qubits, used.own_registers
        )
        start = self.earlier[rows] * self.shots
        return Rows.of_pub(circuit, owners, pools - self._starts[owners], start, self.shots)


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
