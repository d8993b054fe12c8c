"""Warnings about tables that can be read, but may not mean what they are read as."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...._arrays import Array, group_by
from ...._warn import warn
from ....controls.axes.settings import AxisSettings
from ....controls.axes.table import unit_axes
from ..assembly import Outcomes
from ..counts import BIT_ORDERS
from .axes import axis_readers
from .header import plain_name
from .labels import AS_LABEL
from .matching import disagree
from .scan import Scan
from .text import TableError

_SAMPLE = 2**14  # So many rows show a misread column, at little cost in a long table.
_LONG_RUN = 8  # A histogram may well hold 1, 2, 3.
_MANY_ROWS = 20
_MANY_REPEATS = 4  # A few histograms, one below the other, repeat their rows too.
_NEAR_LETTER = 0.1  # A letter may name an axis that is tilted by this angle.


def warn_of_unlikely_counts(scan: Scan, counts: Array, outcomes: Outcomes) -> None:
    """Notice shot numbers or photon counts in the column that is read as multiplicities."""
    if not scan.count or counts.max() == 1 or _is_surely_a_count(scan):
        return
    if _is_running_number(counts):
        sign = f"it runs {counts[0]}, {counts[0] + 1}, {counts[0] + 2}, ... like a shot's number"
    elif _has_many_repeats(scan, counts, outcomes):
        sign = "many rows have the same setting, outcome and labels, as single shots do"
    else:
        return
    name = scan.count.name
    warn(
        f"The column {name!r} is read as how often each row's outcome came, which makes "
        f"{counts.sum():,} shots of {len(counts):,} rows. But {sign}. If each row is one shot, and "
        f"the column holds its number or its photons, rename it to {AS_LABEL + name!r}. If it is "
        "read correctly, rename it to 'occurrences'."
    )


def _is_surely_a_count(scan: Scan) -> bool:
    """``to_csv`` keeps the order of the shots, so its rows repeat. It is known by its header."""
    assert scan.count
    names = [column.name for column in scan.outcomes.columns]
    is_ours = scan.count.name == "count" and (
        names[0].startswith("bitstring_q0_right")
        or names == ["ones", "num_qubits", "detection_noise"]
    )
    return is_ours or plain_name(scan.count.name) == "occurrences"


def _is_running_number(counts: Array) -> bool:
    """The numbers may start again, as with each setting."""
    start = counts[0]
    goes_on = (np.diff(counts) == 1) | (counts[1:] == start)
    return bool(start <= 1 and counts.max() - start + 1 >= _LONG_RUN and goes_on.all())


def _has_many_repeats(scan: Scan, counts: Array, outcomes: Outcomes) -> bool:
    rows = np.flatnonzero(counts)[:_SAMPLE]
    if len(rows) < _MANY_ROWS:
        return False
    shots = np.cumsum(counts)[rows] - 1  # the last of each row

    def keys() -> Iterator[Array]:
        yield np.asarray(scan.item_of)[rows]
        for _, _, codes in scan.labels.columns:
            yield np.asarray(codes)[rows]
        if outcomes.totals is not None:
            yield np.unique(outcomes.totals[shots], return_inverse=True)[1]
        places = (shots % 64).astype(np.uint64)
        for packed in (outcomes.words, outcomes.missing):
            for words in () if packed is None else packed:
                yield (words[shots // 64] >> places) & 1

    return len(rows) >= _MANY_REPEATS * len(group_by(keys())[0])


def warn_of_other_basis(scan: Scan, written: AxisSettings, bit_order: str | None) -> None:
    """Notice Pauli letters that contradict the numbers from which the axes were read."""
    positions = {column.position for column in scan.basis_columns}
    labels = [(p, list(s), np.asarray(c)) for p, s, c in scan.labels.columns if p in positions]
    if not labels:
        return
    try:
        reader = axis_readers({"basis": scan.basis_columns}, None)[0]
    except TableError:
        return
    item_of = np.asarray(scan.item_of)
    distinct = group_by([item_of, *(codes for _, _, codes in labels)])[0]
    items = []
    texts = []
    for row in np.sort(distinct)[:_SAMPLE]:
        cells = [""] * (max(positions) + 1)
        for position, spellings, codes in labels:
            cells[position] = spellings[codes[row]]
        with suppress(TableError):  # A name such as "parity" contradicts nothing.
            reader.add(cells)
            items.append(item_of[row])
            texts.append(" ".join(cells[position].strip() for position, _, _ in labels))
    if not items:
        return
    axes = replace(
        written.take(np.array(items)), table=unit_axes(written.table), resolution=_NEAR_LETTER
    )
    verdicts = []
    for order in (bit_order,) if bit_order else BIT_ORDERS:  # If none is stated, either may fit.
        with suppress(TableError):
            letters = reader.written(written.num_qubits, order, scan.outcomes.columns[0])
            verdicts.append(disagree(axes, letters))
    if verdicts and all(differs.any() for differs in verdicts):
        name = scan.basis_columns[0].name
        used = [column.name for column in scan.axes[0].columns[:3]]
        warn(
            f"The column {name!r} says {texts[verdicts[0].argmax()]!r:.80} where the columns "
            f"{used} give another axis. The axes are read from the numbers. If the letters are "
            f"what was measured, put {AS_LABEL!r} before the names of those columns. If not, "
            f"rename {name!r} to {AS_LABEL + name!r}."
        )
