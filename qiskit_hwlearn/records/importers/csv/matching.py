"""Which of a plan's settings the rows of a table stand for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._arrays import Array, compact, group_by
from ...._bits import if_any, pack_row, unpack
from ...._hashing import hashed
from ....controls.axes.rounding import half_steps
from ....controls.axes.settings import AxisSettings
from ....controls.axes.table import polar_angles
from ....controls.control import Control
from ....controls.protocol.exporting import exports_of
from ....plans.plan import Plan
from ...batch import Batch
from ..header import plain_name
from ..settings import Given
from ..table import Table, to_batch
from .cells import typed_number
from .text import Sheet, TableError

MAX_SEARCHED_AXES = 2 * 10**6
_ROUND_OFF = 1e-9
_SAME_PULSE = 0.02  # A number of a pulse table may be copied this roughly.
_WHOLE_DEGREES = np.radians(0.5) * np.sqrt(2)
_NUMBER_THEM = "Add a column 'setting' with the numbers from the pulse table"


class NoMatch(TableError):
    """A fault of one of the table's distinct settings."""

    def __init__(self, item: int, message: str) -> None:
        super().__init__(message)
        self.item = item


def in_plan(
    table: Table,
    given: Given,
    written: AxisSettings | None,
    numbers: Array | None,
    drawn_from: Control | None,
) -> Batch:
    """Give each shot the plan's exact setting, and flip the outcomes that were read along −n.

    ``written`` and ``numbers`` are the axes and the number of each of the table's settings.
    """
    is_plan = isinstance(given, Plan)
    planned = given._settings if isinstance(given, Plan) else given.on_qubits(table.num_qubits)
    item_of = table.of_shots(table.setting)
    if numbers is not None and (numbers >= len(planned)).any():
        item = int((numbers >= len(planned)).argmax())
        raise NoMatch(
            item,
            f"setting {numbers[item]} is not in the plan, whose settings are numbered from 0 to "
            f"{len(planned) - 1}. Use the numbers in its pulse table",
        )
    setting_of = np.zeros_like(item_of) if numbers is None else compact(numbers)[item_of]
    flips = None
    if written is not None:
        way_out = "The rows give axes: give only the settings' numbers, in a column 'setting'"
        axes = planned.along_axes(way_out, TableError)
        if numbers is None:
            shots = given.shots if isinstance(given, Plan) else np.ones(len(axes), dtype=np.int64)
            setting_of = match_shots(written, item_of, axes, shots)
        elif (differs := disagree(written, axes.take(numbers), tolerance(written))).any():
            raise NoMatch(
                int(differs.argmax()),
                f"its axis is not that of the plan's setting {numbers[differs][0]}. Check the "
                "angle unit, that it is the right plan, and that settings are numbered from 0",
            )
        flips = _flips(written, item_of, axes, setting_of)
    are_draws = numbers is not None or is_plan or len(planned) == 1
    batch = to_batch(
        table,
        given,
        "from_csv",
        drawn_from,
        rows_are_draws=are_draws,
        setting_of=setting_of,
        is_matched=written is not None,
    )
    return batch if flips is None else _flipped(batch, flips)


def _flips(
    written: AxisSettings, item_of: Array, planned: AxisSettings, setting_of: Array
) -> Array | None:
    first, kind_of = group_by([written.zone_of, planned.zone_of])
    rows = [pack_row(_is_reversed(written, item_of, planned, setting_of, qubit)) for qubit in first]
    flips = if_any(np.array(rows))
    if flips is not None and planned.has_pairs:
        raise TableError(
            "some rows have the reverse of their setting's axis, so the plan's pulses were not "
            "played in pairs. Read the table without the plan, and call with_amplitude_error"
        )
    return None if flips is None else flips[kind_of]


def _flipped(batch: Batch, flips: Array) -> Batch:
    """Exchange 0 and 1 in the shots that ``flips`` marks for each qubit, and keep the marks."""
    if batch.totals is not None:
        is_flipped = unpack(flips[0], 0, len(batch))
        totals = np.where(is_flipped, batch.settings.num_qubits - batch.totals, batch.totals)
        return replace(batch, totals=totals, flips=flips[:1])
    if batch.missing is not None:
        flips = flips & ~batch.missing
    return replace(batch, words=batch.words ^ flips, flips=if_any(flips))


def check_pulses(sheet: Sheet, plan: Plan, setting_of: Array) -> None:
    """Columns that were copied from the plan's pulse table must fit the number of each row."""
    for name, planned in exports_of(plan._settings).pulse_columns().items():
        for column in (own for own in sheet.columns if plain_name(own.name) == name):
            found = column.values(lambda cell, _: typed_number(cell))
            slack = 2 * half_steps(np.nan_to_num(found)[:, None])[:, 0] + _ROUND_OFF
            misses = np.abs(found - planned[setting_of])
            if name.endswith("phase_rad"):
                misses = np.abs((misses + np.pi) % (2 * np.pi) - np.pi)
            differs = (misses > np.maximum(slack, _SAME_PULSE)) | (
                np.isnan(planned[setting_of]) & ~np.isnan(found)
            )
            if differs.any():
                row = differs.argmax()
                raise TableError(
                    f"{column.name} is {found[row]:g}, but {planned[setting_of[row]]:g} in the "
                    f"plan's setting {setting_of[row]}. Check that it is the right plan, and that "
                    f"settings are numbered from 0. Or rename it to {'label:' + column.name!r}",
                    column.rows[row],
                )


def tolerance(written: AxisSettings) -> float:
    """How far a written axis may lie from the one that it stands for."""
    # Twice the rounding, since digits may have been cut off.
    most = 2 * float(written.resolutions.max()) + _ROUND_OFF
    degrees = np.degrees(polar_angles(written.table))
    is_whole = np.abs(degrees - np.round(degrees)).max() < _ROUND_OFF
    return max(most, _WHOLE_DEGREES) if is_whole else most


def disagree(
    first: AxisSettings, second: AxisSettings, angle: float, signed: bool = False
) -> Array:
    """Tell for two lists of one length which settings differ, by more than n and -n if unsigned."""
    differs = np.zeros(len(first), dtype=bool)
    for qubit in group_by([first.zone_of, second.zone_of])[0]:
        picks = first.index[first.zone_of[qubit]], second.index[second.zone_of[qubit]]
        if len(first.table) * len(second.table) < len(first):
            distances = _distance(first.table[:, None], second.table[None], signed)
            differs |= (distances > angle)[picks]
        else:
            differs |= _distance(first.table[picks[0]], second.table[picks[1]], signed) > angle
    return differs


def _is_reversed(
    written: AxisSettings, item_of: Array, planned: AxisSettings, setting_of: Array, qubit: int
) -> Array:
    """Tell for each shot whether a qubit was measured along -n in place of the planned n."""
    ours = written.index[written.zone_of[qubit], item_of]
    theirs = planned.index[planned.zone_of[qubit], setting_of]
    if len(written.table) * len(planned.table) < len(item_of):
        return (written.table @ planned.table.T < 0)[ours, theirs]
    return np.einsum("ij,ij->i", written.table[ours], planned.table[theirs]) < 0


def match_shots(
    written: AxisSettings, item_of: Array, planned: AxisSettings, shots: Array
) -> Array:
    """Find the plan's setting of each shot, whose axes are setting ``item_of`` of ``written``."""
    if len(item_of) == shots.sum():
        in_order = np.repeat(np.arange(len(shots)), shots)
        first = group_by([item_of, in_order])[0]
        pairs = written.take(item_of[first]), planned.take(in_order[first])
        if not disagree(*pairs, tolerance(written), planned.has_pairs).any():
            return in_order
    nearest = _search(written, planned)
    return _deal_out(nearest[item_of], planned, shots)


def _distance(first: Array, second: Array, signed: bool) -> Array:
    distance = np.linalg.norm(first - second, axis=-1)
    return distance if signed else np.minimum(distance, np.linalg.norm(first + second, axis=-1))


def _search(written: AxisSettings, planned: AxisSettings) -> Array:
    """Find the nearest of the plan's settings: with the same signs if there is one."""
    from scipy.spatial import KDTree

    qubits = group_by([written.zone_of, planned.zone_of])[0]
    if max(len(written), len(planned)) * len(qubits) > MAX_SEARCHED_AXES:
        raise TableError(
            f"the rows do not follow the plan's order, and a search among more than "
            f"{MAX_SEARCHED_AXES:,} axes is past the limit. {_NUMBER_THEM}"
        )
    angle = tolerance(written)
    nearest = np.zeros(len(written), dtype=np.intp)
    left = np.arange(len(written))
    for signed in (True, False):
        distinct = (planned if signed else planned.canonical()[0]).groups()[0]
        tree = KDTree(_points(planned.take(distinct), qubits, signed))
        distances, found = tree.query(
            _points(written.take(left), qubits, signed),
            k=2,
            distance_upper_bound=2 * angle * np.sqrt(len(qubits)),
        )
        best, second = (
            planned.take(distinct[np.minimum(column, len(distinct) - 1)]) for column in found.T
        )
        fits = ~disagree(written.take(left), best, angle, signed)
        torn = fits & (distances[:, 1] < 2 * distances[:, 0] - _ROUND_OFF)
        torn &= ~disagree(written.take(left), second, angle, signed)
        if torn.any():
            numbers = distinct[found[torn][0]].tolist()
            raise NoMatch(
                left[torn][0],
                f"its rounded axis could be the plan's setting {numbers[0]} or {numbers[1]}. "
                f"{_NUMBER_THEM}, or give more digits",
            )
        nearest[left[fits]] = distinct[found[fits, 0]]
        left = left[~fits]
        if not len(left):
            return nearest
    axis = np.round(written.table[written.index[:, left[0]]], 6).squeeze().tolist()
    raise NoMatch(
        left[0],
        f"the axis {axis!r:.200} is not in the plan. Check the angle unit and that it is the "
        "right plan, or read the file without one",
    )


def _points(settings: AxisSettings, qubits: Array, signed: bool) -> Array:
    """Place settings in a space where near ones are near. n nᵀ is the same for n and -n."""
    axes = settings.table[settings.index[settings.zone_of[qubits]].T]
    if not signed:
        axes = np.dstack([axes**2, np.sqrt(2) * axes * np.roll(axes, 1, axis=-1)])
    return axes.reshape(len(axes), -1)


def _deal_out(setting_of: Array, planned: AxisSettings, shots: Array) -> Array:
    """Where a plan repeats a setting, give each repeat its planned shots, and the last the rest."""
    first, group = planned.groups()
    if len(first) == len(planned):
        return setting_of
    repeats = np.argsort(group, kind="stable")
    ends = np.cumsum(shots[repeats])
    last = np.cumsum(np.bincount(group)) - 1
    starts = np.r_[0, ends[last[:-1]]]
    # Shots that were written out from counts are sorted, and each repeat must get a fair sample.
    order = np.lexsort([hashed(np.arange(len(setting_of))), group[setting_of]])
    wanted = group[setting_of[order]]
    rank = np.arange(len(order)) - np.searchsorted(wanted, wanted)
    dealt = np.empty(len(order), dtype=np.intp)
    dealt[order] = repeats[
        np.minimum(np.searchsorted(ends, starts[wanted] + rank, side="right"), last[wanted])
    ]
    return dealt
