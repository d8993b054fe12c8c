"""From a table of shots to a batch."""

from __future__ import annotations

import csv
import hashlib
import os
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ...._archive import PathLike
from ...._arrays import Array, compact
from ...._bits import pack_row
from ...._checks import one_of
from ....measurements.axes.rounding import read_axes, rounding_errors
from ....measurements.axes.settings import AxisSettings
from ....measurements.axes.table import unit_axes
from ....measurements.protocol import Settings
from ....planning.origin import Purpose
from ....planning.plan import Plan
from ...batch import Batch
from ..axes import distinct_settings
from ..counts import pack_repeated
from .header import BIT_ORDERS
from .matching import NoMatch, disagree, is_reversed, match_shots, with_tolerance
from .scan import Scan
from .text import Rows, TableError, decoded

# Two forms of one axis may differ by this angle, besides their rounding.
_SAME_AXIS = 0.02


def read_table(
    path: PathLike,
    plan: Plan | None,
    angle_unit: str | None,
    bit_order: str | None,
    outcomes: str | None,
) -> Batch:
    if plan is not None and not isinstance(plan, Plan):
        raise TypeError(f"plan must be a Plan or None, got {plan!r:.80}. See Plan.from_axes.")
    one_of(angle_unit, "angle_unit", (None, "rad", "deg"))
    one_of(bit_order, "bit_order", (None, *BIT_ORDERS))
    one_of(outcomes, "outcomes", (None, "bits", "eigenvalues"))
    name, rows, scan = repr(os.fspath(path)), None, None
    with open(path, "rb") as file, ExitStack() as stack:
        status = os.fstat(file.fileno())
        try:
            rows = Rows(stack.enter_context(decoded(file)))
            scan = Scan(rows, plan.num_qubits if plan else None, angle_unit, outcomes)
            batch = _assemble(scan, plan, bit_order)
        except (TableError, csv.Error) as error:
            if isinstance(error, NoMatch) and scan:
                name += f", row {scan.rows[error.item]}"
            elif rows and not scan:
                name += f", row {rows.number}"
            advice = (
                "" if isinstance(error, TableError) else ". Look for an unclosed quotation mark"
            )
            raise ValueError(f"{name}: {error}{advice}".rstrip(".") + ".") from None
    # One file read twice gives the same shots. Another file may be equal to it by chance.
    stamp = (status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size)
    return replace(
        batch,
        provenance={"source": "from_csv", "file": os.path.basename(path)},
        identity=hashlib.sha256(repr(stamp).encode() + batch.words.tobytes()).hexdigest()[:32],
    )


def _assemble(scan: Scan, plan: Plan | None, bit_order: str | None) -> Batch:
    bits = scan.outcomes.bits(bit_order)
    num_qubits = bits.shape[1]
    if plan and num_qubits != plan.num_qubits:
        raise TableError(
            f"it has outcomes of {num_qubits} qubits, but the plan has {plan.num_qubits} qubits. "
            "Check that it is the right plan"
        )
    item_of = np.asarray(scan.item_of)
    counts = np.asarray(scan.counts, dtype=np.int64) if scan.count else np.ones(len(bits), np.int64)
    if not counts.any():
        raise TableError("the table is empty: every count is 0")
    if scan.count and scan.count.role == "shots":
        _check_shots_are_counts(scan.count.name, item_of, counts)
    words = pack_repeated(bits, counts)
    item_of = np.repeat(item_of, counts)
    written = _written_axes(scan, num_qubits, bit_order)
    if plan is None:
        assert written is not None
        settings, setting_of = distinct_settings(
            _exact_or_rounded(written, np.asarray(scan.resolutions))
        )
        return Batch(settings, setting_of[item_of], words, Purpose())
    setting_of, words = _in_plan(scan, plan._settings, plan.shots, written, item_of, words)
    return Batch(plan._settings, compact(setting_of), words, plan._purpose)


def _written_axes(scan: Scan, num_qubits: int, bit_order: str | None) -> AxisSettings | None:
    """Return the first form of the axes, once the others are seen to agree with it."""
    forms = [reader.written(num_qubits, bit_order, scan.outcome) for reader in scan.axes]
    for reader, other in zip(scan.axes[1:], forms[1:], strict=True):
        first = with_tolerance(forms[0])
        first = replace(first, resolution=first.resolution + _SAME_AXIS)
        differs = disagree(first, with_tolerance(other), signed=True)
        if differs.any():
            names = [[column.name for column in r.columns[:3]] for r in (scan.axes[0], reader)]
            raise NoMatch(
                int(differs.argmax()),
                f"the columns {names[0]} and {names[1]} give different axes. Check the angle "
                "unit, or rename the columns that are not the axis",
            )
    return forms[0] if forms else None


def _exact_or_rounded(written: AxisSettings, stated: Array) -> AxisSettings:
    if not len(stated):
        table, resolution = read_axes(written.table)
    else:
        # A spreadsheet may have cut digits since the resolution was written.
        table = unit_axes(written.table)
        resolution = rounding_errors(written.table, digits_only=True)
        for entries in written.index:
            np.maximum.at(resolution, entries, stated)
    return replace(written, table=table, resolution=resolution)


def _in_plan(
    scan: Scan,
    planned: Settings,
    shots: Array,
    written: AxisSettings | None,
    item_of: Array,
    words: Array,
) -> tuple[Array, Array]:
    """Return the plan's setting of each shot, and the ``words`` with shots along -n flipped."""
    numbers = np.asarray(scan.numbers)
    if (numbers >= len(planned)).any():
        item = int((numbers >= len(planned)).argmax())
        raise NoMatch(
            item,
            f"setting {numbers[item]} is not in the plan, whose settings are numbered from 0 to "
            f"{len(planned) - 1}. Use the numbers in its pulse table",
        )
    if written is None:
        return numbers[item_of], words
    way_out = "The rows give axes: give only the settings' numbers, in a column 'setting'"
    written, planned = with_tolerance(written), planned.along_axes(way_out, TableError).exact()
    if scan.setting:
        differs = disagree(written, planned.take(numbers))
        if differs.any():
            item = int(differs.argmax())
            raise NoMatch(
                item,
                f"its axis is not that of the plan's setting {numbers[item]}. Check the angle "
                "unit, that it is the right plan, and that settings are numbered from 0",
            )
        setting_of = numbers[item_of]
    else:
        setting_of = match_shots(written, item_of, planned, shots)
    flips: dict[tuple[int, int], Array] = {}
    pairs = list(zip(written.zone_of, planned.zone_of, strict=True))
    for qubit, zones in enumerate(pairs):
        if zones not in flips:
            flips[zones] = pack_row(is_reversed(written, item_of, planned, setting_of, qubit))
    return setting_of, words ^ np.array([flips[zones] for zones in pairs])


def _check_shots_are_counts(name: str, item_of: Array, counts: Array) -> None:
    """Catch the shots of a whole setting, copied from the pulse table into each of its rows."""
    size = np.bincount(item_of)
    value = np.zeros(len(size), dtype=np.int64)
    value[item_of] = counts
    like_totals = (size > 1) & (value > 1) & (value <= 2 * size)
    if like_totals.all() and (value[item_of] == counts).all():
        raise TableError(
            f"the column {name!r} looks like the shots of a whole setting, repeated in each of "
            "its rows. If each row is one shot, remove the column. If it is how often the row's "
            "outcome came, rename it to 'count'"
        )
