"""From a table of shots to a batch."""

from __future__ import annotations

import csv
import hashlib
import os
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ...._arrays import Array, group_by
from ...._bits import if_any, pack_row, unpack
from ...._checks import one_of
from ...._files import PathLike
from ....controls.axes.rounding import read_axes, rounding_errors
from ....controls.axes.settings import AxisSettings
from ....controls.axes.table import unit_axes
from ....controls.control import Control
from ....controls.protocol.estimating import Settings
from ....plans.plan import Plan
from ...batch import Batch
from ..assembly import Outcomes, assemble
from ..axes import distinct_settings
from ..counts import BIT_ORDERS
from ..settings import Given, Listed, SettingsLike, read_settings
from ..totals import with_global_axes
from .ambiguities import warn_of_other_basis, warn_of_unlikely_counts
from .markers import read_markers
from .matching import NoMatch, disagree, is_reversed, match_shots, with_tolerance
from .scan import Options, Scan
from .text import Rows, TableError, decoded

# Two forms of one axis may differ by this angle, besides their rounding.
_SAME_AXIS = 0.02


def read_options(
    plan: SettingsLike | None,
    angle_unit: str | None,
    bit_order: str | None,
    outcomes: str | None,
    missing: object,
    drawn_from: Control | None,
) -> Options:
    one_of(angle_unit, "angle_unit", (None, "rad", "deg"))
    one_of(bit_order, "bit_order", (None, *BIT_ORDERS))
    one_of(outcomes, "outcomes", (None, "bits", "eigenvalues"))
    given = None if plan is None else read_settings(plan, bit_order)
    return Options(given, angle_unit, bit_order, outcomes, read_markers(missing), drawn_from)


def read_table(path: PathLike, options: Options) -> Batch:
    name = repr(os.fspath(path))
    rows = scan = None
    with open(path, "rb") as file, ExitStack() as stack:
        status = os.fstat(file.fileno())
        try:
            text = stack.enter_context(decoded(file))
            rows = Rows(text, options.markers.texts, needs_setting=not options.has_one_setting)
            scan = Scan(rows, options)
            batch = _batch_of(scan, options)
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
    content = batch.words if batch.totals is None else batch.totals
    return replace(
        batch,
        provenance={"source": "from_csv", "file": os.path.basename(path)},
        identity=hashlib.sha256(repr(stamp).encode() + content.tobytes()).hexdigest()[:32],
    )


def _batch_of(scan: Scan, options: Options) -> Batch:
    counts = _counts(scan)
    outcomes = scan.outcomes.packed(counts, options.bit_order)
    warn_of_unlikely_counts(scan, counts, outcomes)
    given = options.settings
    if given and given.num_qubits not in (None, outcomes.num_qubits):
        raise TableError(
            f"it has outcomes of {outcomes.num_qubits} qubits, but the plan has "
            f"{given.num_qubits} qubits. Check that it is the right plan"
        )
    item_of = np.repeat(np.asarray(scan.item_of), counts)
    written = _written_axes(scan, outcomes.num_qubits, options.bit_order)
    if written is not None:
        warn_of_other_basis(scan, written, options.bit_order)
    if given is None:
        assert written is not None
        given, row_of = _own_settings(scan, written, item_of)
    else:
        planned, shots = _as_plan(given, outcomes.num_qubits)
        row_of, outcomes = _in_plan(scan, planned, shots, written, item_of, outcomes)
    # Axes alone do not tell two draws of one setting apart, unless a plan gives their shots.
    are_draws = bool(scan.setting) or isinstance(given, Plan) or options.has_one_setting
    batch = assemble(given, row_of, outcomes, options.drawn_from, rows_are_draws=are_draws)
    batch = batch if batch.totals is None else with_global_axes(batch)
    return replace(batch, labels=scan.labels.values(counts))


def _counts(scan: Scan) -> Array:
    """The shots of each row."""
    if not scan.count:
        return np.ones(len(scan.item_of), np.int64)
    counts = np.asarray(scan.counts, dtype=np.int64)
    if not counts.any():
        raise TableError("the table is empty: every count is 0")
    if scan.count.role == "shots":
        _check_shots_are_counts(scan.count.name, np.asarray(scan.item_of), counts)
    return counts


def _own_settings(scan: Scan, written: AxisSettings, item_of: Array) -> tuple[Listed, Array]:
    """List the table's axes, or its draws if it numbers them. Also return the row of each shot."""
    items = _exact_or_rounded(written, np.asarray(scan.resolutions))
    if not scan.setting:
        return Listed(items, items.num_qubits), item_of
    first, draw_of = group_by([np.asarray(scan.numbers), distinct_settings(items)[1]])
    return Listed(items.take(first), items.num_qubits), draw_of[item_of]


def _as_plan(given: Given, num_qubits: int) -> tuple[Settings, Array]:
    if isinstance(given, Plan):
        return given._settings, given.shots
    return given.on_qubits(num_qubits), np.ones(len(given.rows), dtype=np.int64)


def _written_axes(scan: Scan, num_qubits: int, bit_order: str | None) -> AxisSettings | None:
    """Return the first form of the axes, once the others are seen to agree with it."""
    outcome = scan.outcomes.columns[0]
    forms = [reader.written(num_qubits, bit_order, outcome) for reader in scan.axes]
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
    outcomes: Outcomes,
) -> tuple[Array, Outcomes]:
    """Return the plan's setting of each shot, and the outcomes with those along -n flipped."""
    numbers = np.asarray(scan.numbers)
    if (numbers >= len(planned)).any():
        item = int((numbers >= len(planned)).argmax())
        raise NoMatch(
            item,
            f"setting {numbers[item]} is not in the plan, whose settings are numbered from 0 to "
            f"{len(planned) - 1}. Use the numbers in its pulse table",
        )
    if written is None:
        return (numbers[item_of] if scan.setting else np.zeros_like(item_of)), outcomes
    way_out = "The rows give axes: give only the settings' numbers, in a column 'setting'"
    written = with_tolerance(written)
    planned = replace(planned.along_axes(way_out, TableError), resolution=0.0)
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
    if planned.has_pairs and any(row.any() for row in flips.values()):
        raise TableError(
            "some rows have the reverse of their setting's axis, so the plan's pulses were not "
            "played in pairs. Read the table without the plan, and call with_amplitude_error"
        )
    return setting_of, _flipped(outcomes, np.array([flips[zones] for zones in pairs]))


def _flipped(outcomes: Outcomes, flips: Array) -> Outcomes:
    """Exchange 0 and 1 in the shots that ``flips`` marks for each qubit, and keep the marks."""
    if outcomes.totals is not None:
        is_flipped = unpack(flips[0], 0, len(outcomes.totals))
        totals = np.where(is_flipped, outcomes.num_qubits - outcomes.totals, outcomes.totals)
        return outcomes._replace(totals=totals, flips=if_any(flips[:1]))
    if outcomes.missing is not None:
        flips = flips & ~outcomes.missing
    return outcomes._replace(words=outcomes.words ^ flips, flips=if_any(flips))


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
