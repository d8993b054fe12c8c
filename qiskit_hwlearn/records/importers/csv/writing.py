"""From batches to a table of shots that reads back with no arguments."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...._archive import PathLike
from ...._arrays import Array, slices
from ...._bits import unpack
from ....measurements.axes.pulse_table import write_table, zone_labels
from ....measurements.axes.rounding import read_axes
from ....measurements.axes.settings import AxisSettings
from ....measurements.protocol import concatenate
from ...batch import Batch
from ..axes import distinct_rows


def write_shots(path: PathLike, batches: Sequence[Batch]) -> None:
    listed = concatenate([batch.settings for batch in batches])
    settings = listed.along_axes("A table cannot hold them. Use save, or write out records.bits.")
    if any(batch.calibration for batch in batches):
        warnings.warn(
            "A CSV table does not hold the readout calibration: estimates from it will not be "
            "mitigated. Use save to keep the calibration with the shots.",
            stacklevel=3,
        )
    settings = settings.simplified()
    is_pauli = np.isin(settings.table, (0, 1)).all()
    if is_pauli:
        names = ["basis" if settings.num_zones == 1 else "basis_q0_right"]
    elif settings.num_zones == 1:
        names = list("xyz")
    else:
        names = [f"{name}_{label}" for label in zone_labels(settings) for name in "xyz"]
    header = [*names, "bitstring_q0_right", "count"]
    table = distinct_rows(settings.table)[0]
    read_back, resolution = read_axes(table)
    is_stated = (
        settings.resolutions.any() or resolution.any() or not np.array_equal(read_back, table)
    )
    if is_stated:
        header.append("axis_resolution_rad")

    def rows() -> Iterator[list[Any]]:
        offset = 0
        for batch in batches:
            for numbers, bitstrings, counts in _runs(batch):
                block = settings.take(numbers.astype(np.intp) + offset)
                axes = _letters(block) if is_pauli else _components(block)
                coarsest = block.resolutions[block.index].max(axis=0)[:, None]
                ends = coarsest.tolist() if is_stated else [()] * len(block)
                for axis, bitstring, count, end in zip(axes, bitstrings, counts, ends, strict=True):
                    # The b keeps a spreadsheet from taking the bitstring for a number.
                    yield [*axis, "b" + bitstring, count, *end]
            offset += len(batch.settings)

    write_table(path, header, rows())


def _runs(batch: Batch) -> Iterator[tuple[Array, list[str], list[int]]]:
    """Yield blocks of rows. Equal shots share one only if they are adjacent, to keep the order."""
    for shots in slices(len(batch), 2**20 // batch.settings.num_qubits):
        numbers, bits = batch.setting_of[shots], unpack(batch.words, shots.start, shots.stop)
        changes = (numbers[1:] != numbers[:-1]) | (bits[:, 1:] != bits[:, :-1]).any(axis=0)
        starts = np.flatnonzero(np.r_[True, changes])
        counts = np.diff(starts, append=len(numbers))
        yield numbers[starts], _strings(bits[:, starts] + ord("0")), counts.tolist()


def _letters(settings: AxisSettings) -> list[list[str]]:
    index = settings.index if settings.num_zones == 1 else settings.index[settings.zone_of]
    codes = settings.table.argmax(axis=1).astype(np.uint8) + ord("X")
    return [[text] for text in _strings(codes[index])]


def _components(settings: AxisSettings) -> Iterator[list[str]]:
    first, group = settings.groups()
    axes = settings.table[settings.index[:, first].T].reshape(len(first), -1) + 0.0
    spelt = [list(map(repr, row)) for row in axes.tolist()]
    return (spelt[number] for number in group)


def _strings(characters: Array) -> list[str]:
    """Turn character codes (qubits, rows) into strings with qubit 0 at the right."""
    joined = np.ascontiguousarray(characters[::-1].T).view(f"S{len(characters)}")
    return [text.decode() for text in joined.ravel().tolist()]
