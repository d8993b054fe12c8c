"""Which of a plan's settings the axes in a table stand for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._arrays import Array, group_by
from ....controls.axes.rounding import rounding_errors
from ....controls.axes.settings import AxisSettings
from ....controls.axes.table import polar_angles, unit_axes
from .text import TableError

MAX_SEARCHED_AXES = 2 * 10**6
_ROUND_OFF = 1e-9
_WHOLE_DEGREES = np.radians(0.5) * np.sqrt(2)
_NUMBER_THEM = "Add a column 'setting' with the numbers from the pulse table"


class NoMatch(TableError):
    def __init__(self, item: int, message: str) -> None:
        super().__init__(message)
        self.item = item


def with_tolerance(written: AxisSettings) -> AxisSettings:
    """Normalise, and set the resolution to how far an axis may lie from the one it stands for."""
    table = unit_axes(written.table)
    # Twice the rounding, since digits may have been cut off.
    tolerance = 2 * float(rounding_errors(written.table).max()) + _ROUND_OFF
    degrees = np.degrees(polar_angles(table))
    if np.abs(degrees - np.round(degrees)).max() < _ROUND_OFF:
        tolerance = max(tolerance, _WHOLE_DEGREES)
    return replace(written, table=table, resolution=tolerance)


def disagree(first: AxisSettings, second: AxisSettings, *, signed: bool = False) -> Array:
    """Tell for two lists of one length which settings differ, by more than n and -n if unsigned."""
    tolerance = first.resolution + second.resolution
    differs = np.zeros(len(first), dtype=bool)
    for qubit in group_by([first.zone_of, second.zone_of])[0]:
        picks = first.index[first.zone_of[qubit]], second.index[second.zone_of[qubit]]
        if len(first.table) * len(second.table) < len(first):
            distances = _distance(first.table[:, None], second.table[None], signed)
            differs |= (distances > tolerance)[picks]
        else:
            differs |= _distance(first.table[picks[0]], second.table[picks[1]], signed) > tolerance
    return differs


def is_reversed(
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
        if not disagree(*pairs, signed=planned.has_pairs).any():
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
    nearest = np.zeros(len(written), dtype=np.intp)
    left = np.arange(len(written))
    for signed in (True, False):
        distinct = (planned if signed else planned.canonical()[0]).groups()[0]
        tree = KDTree(_points(planned.take(distinct), qubits, signed))
        distances, found = tree.query(
            _points(written.take(left), qubits, signed),
            k=2,
            distance_upper_bound=2 * written.resolution * np.sqrt(len(qubits)),
        )
        best, second = (
            planned.take(distinct[np.minimum(column, len(distinct) - 1)]) for column in found.T
        )
        fits = ~disagree(written.take(left), best, signed=signed)
        torn = fits & (distances[:, 1] < 2 * distances[:, 0] - _ROUND_OFF)
        torn &= ~disagree(written.take(left), second, signed=signed)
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
    order = np.argsort(group[setting_of], kind="stable")
    wanted = group[setting_of[order]]
    rank = np.arange(len(order)) - np.searchsorted(wanted, wanted)
    dealt = np.empty(len(order), dtype=np.intp)
    dealt[order] = repeats[
        np.minimum(np.searchsorted(ends, starts[wanted] + rank, side="right"), last[wanted])
    ]
    return dealt
