"""A plan as a CSV table of pulses, specified in ``docs/reference/file-formats.md``."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._arrays import Array, slices
from ..._files import PathLike, atomic_write
from .table import AxisTable, polar_angles

MAX_ROWS = 10**7
_PULSE_COLUMNS = ("x", "y", "z", "theta_rad", "phi_rad", "pulse_area_rad", "pulse_phase_rad")


def write_pulse_table(path: PathLike, settings: AxisTable, shots: Array) -> None:
    """Write a row for each setting, or for each setting and zone where there are several zones."""
    if settings.index.size > MAX_ROWS:
        raise ValueError(
            f"The pulse table would have {settings.index.size:,} rows, past the limit of "
            f"{MAX_ROWS:,}. Use fewer settings with more shots each, or keep the plan with save."
        )
    zone_columns = ("zone", "qubits") if settings.num_zones > 1 else ()
    write_table(path, ["setting", *zone_columns, *_PULSE_COLUMNS, "shots"], _rows(settings, shots))


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
        text.detach()


def zone_labels(settings: AxisTable) -> list[str]:
    """Name each zone by its qubits, as in ``q0-3+7``. A spreadsheet takes ``1-3`` for a date."""
    labels = []
    for zone in range(settings.num_zones):
        qubits = np.flatnonzero(settings.zone_of == zone)
        runs = np.split(qubits, np.flatnonzero(np.diff(qubits) > 1) + 1)
        parts = (f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
        labels.append("q" + "+".join(parts))
    return labels


def _rows(settings: AxisTable, shots: Array) -> Iterator[list[Any]]:
    zones: list[Any] = list(enumerate(zone_labels(settings))) if settings.num_zones > 1 else [()]
    for block in slices(len(settings), 2**16 // settings.num_zones):
        axes = settings.table[settings.index[:, block].T] + 0.0
        theta, phi = polar_angles(axes)
        pulses = np.dstack([axes, theta, phi, theta, phi - np.pi / 2]).tolist()
        for number, (row, count) in enumerate(zip(pulses, shots[block], strict=True), block.start):
            for zone, pulse in zip(zones, row, strict=True):
                yield [number, *zone, *pulse, count]
