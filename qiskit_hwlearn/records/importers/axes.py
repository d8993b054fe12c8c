"""Axes as users give them, a row for each shot or setting, turned into distinct settings."""

from __future__ import annotations

import hashlib
import math

import numpy as np

from ..._arrays import Array, compact, group_rows, slices
from ...controls.axes.rounding import read_axes
from ...controls.axes.settings import AxisSettings
from ...controls.axes.table import PAULI_AXES

SIGNED_PAULI_AXES = np.vstack([PAULI_AXES, -PAULI_AXES]) + 0.0


def check_axes(vectors: Array) -> None:
    """Check the values of real vectors (rows, 3) or (rows, qubits, 3), without copying them."""
    for rows in slices(len(vectors), 2**20 // vectors[0].size):
        lengths = np.einsum("...i,...i", vectors[rows], vectors[rows], dtype=float)
        faulty = np.argwhere(~np.isfinite(lengths) | (lengths < 1e-24))
        if len(faulty):
            row, *qubit = faulty[0].tolist()
            where = f"row {rows.start + row}" + "".join(f", qubit {i}" for i in qubit)
            raise ValueError(
                f"The axis in {where} is {vectors[rows][tuple(faulty[0])].tolist()}: it has zero "
                "length or is not finite. Give a direction such as (0, 0, 1)."
            )


def settings_of_axes(vectors: Array) -> AxisSettings:
    """Make a setting of each row of checked axes. Global axes get a single qubit."""
    zones = [vectors] if vectors.ndim == 2 else vectors.swapaxes(0, 1)
    if vectors.ndim == 3 and vectors.strides[1] == 0:
        zones = [vectors[:, 0]]
    number: dict[bytes, int] = {}
    tables: list[Array] = []
    zone_of = []
    picks = []
    for strided in zones:
        column = np.ascontiguousarray(strided)
        zone_of.append(number.setdefault(hashlib.sha1(column.data).digest(), len(number)))
        if zone_of[-1] == len(tables):
            table, pick = distinct_rows(column)
            tables.append(table)
            picks.append(pick)
    written, renumber = distinct_rows(np.concatenate(tables))
    offsets = np.cumsum([0, *map(len, tables)])
    index = np.array([renumber[at:][pick] for at, pick in zip(offsets, picks, strict=False)])
    table, resolution = read_axes(written)
    width = vectors.shape[1] if vectors.ndim == 3 else 1
    return AxisSettings(table, index, np.resize(zone_of, width), resolution)


def distinct_settings(every_row: AxisSettings) -> tuple[AxisSettings, Array]:
    """Keep each setting once, in the order of first use. Also returns the setting of each row."""
    table, renumber = distinct_rows(every_row.table)
    index = np.array([renumber[row] for row in every_row.index])
    resolution = np.zeros(len(table))
    np.maximum.at(resolution, renumber, every_row.resolutions)
    joined = AxisSettings(table, index, every_row.zone_of, resolution).simplified()
    first, group = joined.groups()
    order = np.argsort(first)
    return joined.take(first[order]), compact(np.argsort(order))[group]


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the different vectors of a table, and the position of each row among them."""
    # One number nearly always tells vectors apart, and sorts far faster than three.
    x, y, z = rows.T
    keys = x * np.float64(math.e) + y * np.float64(np.pi) + z
    levels = np.unique(keys)
    group = np.searchsorted(levels, keys)
    first = np.empty(len(levels), dtype=np.intp)
    first[group] = np.arange(len(rows))
    if not np.array_equal(rows[first].take(group, axis=0), rows):
        first, group = group_rows(rows)
    return rows[first] + 0, compact(group)
