"""The shots that have a known number of ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .._archive import present
from .._arrays import Array
from .._bits import count_ones, pack_row, unpack
from .._checks import distinct_qubits, whole_number
from .._warn import warn
from .batch import Batch, Sector
from .labels import by_factor

_OTHER_SETTINGS = (
    "Among axes, only Z conserves it. Select the shots of the other settings apart, and leave "
    "them as they are. With "
    "is_z = (abs(records.axes[:, :, 2]) > 0.999).all(axis=1), that is "
    "records.select(is_z).post_select(...) + records.select(~is_z)."
)
_OTHER_QUBITS = (
    "Count qubits that no rotation mixes with others, such as all of one spin. Or run the settings "
    "that conserve the number as a plan of their own."
)


def post_selected(batches: Sequence[Batch], ones: Any, qubits: Any) -> list[Batch]:
    sector = _read_sector(ones, qubits, batches[0])
    parts = [(factor, part) for batch in batches for factor, part in by_factor(batch)]
    _check_conserved([part for _, part in parts], sector)
    kept = [
        np.flatnonzero(numbers_of_ones(part, sector.qubits) == sector.ones) for _, part in parts
    ]
    cells = [(part.point, factor) for factor, part in parts]
    taken: Counter[tuple[str | None, float]] = Counter()
    left: Counter[tuple[str | None, float]] = Counter()
    for cell, (_, part), shots in zip(cells, parts, kept, strict=True):
        taken[cell] += len(part)
        left[cell] += len(shots)
    _report_empty([cell for cell in taken if not left[cell]], len(taken), sector)
    return [
        _selected(part.take(shots), sector, cell, left[cell] / taken[cell])
        for cell, (_, part), shots in zip(cells, parts, kept, strict=True)
        if len(shots)
    ]


def numbers_of_ones(batch: Batch, qubits: Sequence[int]) -> Array:
    """Count in each shot, with −Z turned back to Z. It is −1 if one of the qubits is missing."""
    rows = list(qubits)
    axes = batch.settings.as_axes()
    is_down = np.zeros((len(rows), len(batch.settings)), dtype=bool)
    if axes is not None:
        is_down = axes.table[axes.index[axes.zone_of[rows]], 2] < 0
    if batch.totals is not None:
        return np.where(is_down[0, batch.setting_of], len(rows) - batch.totals, batch.totals)
    words = batch.words[rows]
    if is_down.any():
        words = words ^ np.array([pack_row(row[batch.setting_of]) for row in is_down])
    numbers = count_ones(words, len(batch))
    if batch.missing is not None:
        numbers[unpack(np.bitwise_or.reduce(batch.missing[rows]), 0, len(batch)) == 1] = -1
    return numbers


def _read_sector(ones: Any, qubits: Any, batch: Batch) -> Sector:
    width = batch.settings.num_qubits
    chosen = range(width) if qubits is None else distinct_qubits(qubits, "qubits", width)
    count = whole_number(ones, "ones", 0)
    if count > len(chosen):
        raise ValueError(f"ones={count} is more than the {len(chosen)} qubits that are counted.")
    if batch.totals is not None and len(chosen) < width:
        raise ValueError(
            "These records hold only the number of ones on all qubits. Leave out qubits."
        )
    return Sector(tuple(sorted(chosen)), count)


def _check_conserved(batches: Sequence[Batch], sector: Sector) -> None:
    if any(batch.detection_noise for batch in batches):
        raise ValueError(
            "These totals have detection noise, so no shot is known to have a number of ones. "
            "Choose a window of records.totals, and pass that condition to records.select."
        )
    conserves = cache(lambda settings: settings.conserve_number(sector.qubits))
    others = sum(np.count_nonzero(~conserves(b.settings)[b.setting_of]) for b in batches)
    if others:
        has_axes = batches[0].settings.as_axes() is not None
        raise ValueError(
            f"{others:,} of {sum(map(len, batches)):,} shots are in settings that do not conserve "
            "the number of ones on these qubits. Their bits do not show whether an error has "
            "occurred, and selecting them would bias the estimates. "
            + (_OTHER_SETTINGS if has_axes else _OTHER_QUBITS)
        )


def _report_empty(empty: list[tuple[str | None, float]], num_cells: int, sector: Sector) -> None:
    what = f"{sector.ones} ones on the qubits {list(sector.qubits)!r:.120}"
    if len(empty) == num_cells:
        raise ValueError(f"No shot has {what}. Compare records.totals, and see records.missing.")
    if empty:
        point, factor = empty[0]
        warn(
            f"No shot has {what} at {f'{point} and ' if point else ''}the noise factor {factor:g}"
            + f", nor in {len(empty) - 1} more places" * (len(empty) > 1)
            + ". A point with no shots is NaN. Take more shots, or use smaller factors."
        )


def _selected(batch: Batch, sector: Sector, cell: tuple[str | None, float], share: float) -> Batch:
    share *= batch.provenance.get("kept_share", 1.0)
    told = present(point=cell[0], noise_factor=cell[1], kept_share=share)
    return replace(
        batch,
        provenance=batch.provenance | told,
        is_selected=True,
        is_blind_to_outcomes=not batch.may_be_selected_by_outcomes,
        sectors=(*batch.sectors, sector) if sector not in batch.sectors else batch.sectors,
    )
