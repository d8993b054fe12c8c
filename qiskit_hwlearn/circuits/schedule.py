"""Experiments, cut into the loads of one or more jobs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import Array, compact, members
from .._warn import warn
from ..measurements.protocol.running import as_gates
from .load import Block, Experiment, Load
from .packing import ANY_ROW_SHOTS, MAX_EXTRA, interleave, row_shots

MAX_ROWS = 20_000_000
_MAX_ANGLES_PER_JOB = 2**22
# Of each prepared state: about ten errors, so that the calibration's own error bar can be trusted.
_MIN_CALIBRATION_SHOTS = 512
# Noise factors take turns, forwards and backwards, so that a drift hits all alike.
_PASSES = 4
_MAX_PUBS_IN_PASSES = 48


def schedule(
    experiments: Sequence[Experiment],
    calibrate: bool,
    max_executions: int | None = None,
    allowed: Array = ANY_ROW_SHOTS,
    max_rows: Callable[[int], int] = lambda per_row: MAX_ROWS,
) -> list[Load]:
    """Pack all shots into interleaved rows, and deal these out to jobs of equal size.

    Args:
        allowed: The shots per row that the backend takes and does not round up.
        max_rows: Gives the most rows of data in one job, for rows of so many shots.
    """
    layouts = {item.qubits for each in experiments for item in each.measurements if calibrate}
    for qubits in layouts:
        experiments[0].device.check_readout(qubits)
    shots = np.concatenate([experiment.pools.shots for experiment in experiments])
    if max_executions is not None:
        allowed = allowed[allowed <= max(max_executions // (1 + 8 * len(layouts)), allowed[0])]
    per_row = row_shots(shots, allowed)
    num_rows = int((-(-shots // per_row)).sum())
    _check_size(int(shots.sum()), num_rows, per_row)
    capacity = max_rows(per_row)
    ratios = np.array([experiment.calibration_ratio for experiment in experiments])
    states = np.array([experiment.role.state for experiment in experiments])
    if max_executions is not None:
        widest = max(len(item.angles) for each in experiments for item in each.measurements)
        capacity = min(
            capacity,
            _capacity(max_executions, per_row, len(layouts), ratios.max()),
            _MAX_ANGLES_PER_JOB // widest,
        )
    pools, earlier = interleave(shots, per_row)
    loads = []
    for rows in np.array_split(np.arange(num_rows), -(-num_rows // capacity)):
        blocks = _in_passes(experiments, pools[rows], earlier[rows])
        owners = [block.experiment for block in blocks]
        deserved = np.bincount(states[owners], ratios[owners] * [len(b.pools) for b in blocks])
        loads.append(Load(per_row, blocks, calibrate * calibration_size(deserved.max(), per_row)))
    return loads


def calibration_size(deserved: float, per_row: int = 1) -> int:
    """Round the rows of a calibration up to as many of all 0 as of all 1."""
    return 2 * math.ceil(max(_MIN_CALIBRATION_SHOTS / per_row, deserved / 2))


def _capacity(max_executions: int, per_row: int, layouts: int, ratio: float) -> int:
    """Find the most data rows that fit in a job beside their calibration."""

    def executions(rows: int) -> int:
        return per_row * (rows + layouts * calibration_size(ratio * rows + 1e-6, per_row))

    if executions(1) > max_executions:
        raise ValueError(
            f"max_executions={max_executions} is too small: one row of shots"
            f"{' and its calibration' if layouts else ''} takes {executions(1)}. Raise it."
        )
    low = 1
    high = max_executions // per_row
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if executions(middle) <= max_executions else (low, middle - 1)
    return low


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


def _in_passes(
    experiments: Sequence[Experiment], pools: Array, earlier: Array
) -> tuple[Block, ...]:
    passes = 1
    if any(experiment.role.noise_factor for experiment in experiments):
        passes = _PASSES if _PASSES * len(experiments) <= _MAX_PUBS_IN_PASSES else 2
    blocks: list[Block] = []
    for number, rows in enumerate(np.array_split(np.arange(len(pools)), passes)):
        blocks += _blocks(experiments, pools[rows], earlier[rows])[:: -1 if number % 2 else 1]
    return tuple(blocks)


def _blocks(experiments: Sequence[Experiment], pools: Array, earlier: Array) -> tuple[Block, ...]:
    starts = np.cumsum([0, *(len(experiment.pools.shots) for experiment in experiments)])
    owners = np.searchsorted(starts, pools, side="right") - 1
    blocks = []
    for rows in members(owners):
        owner = int(owners[rows[0]])
        experiment = experiments[owner]
        own = pools[rows] - starts[owner]
        circuits = as_gates(experiment.pools.settings.take(own)).rotation_of
        for same in members(circuits):
            number = int(circuits[same[0]])
            used = experiment.measurements[number]
            place = compact(own[same]), compact(earlier[rows[same]])
            blocks.append(
                Block(owner, number, used.register, used.qubits, *place, used.own_registers)
            )
    return tuple(blocks)
