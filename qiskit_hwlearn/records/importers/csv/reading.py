"""From the columns of a file to the table of shots, and on to a batch."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, compact, group_by
from ...._bits import if_any
from ...._checks import one_of
from ...._files import PathLike
from ....controls.axes.settings import AxisSettings
from ....controls.control import Control
from ....plans.plan import Plan
from ...amplitude_errors import with_amplitude_error
from ...batch import Batch
from ..axes import distinct_settings
from ..counts import BIT_ORDERS
from ..header import Heading, known_columns, outcome_columns
from ..settings import Given, Listed, SettingsLike, count_rows, read_settings
from ..table import Table, to_batch
from . import cells
from .axes import AxisReader, Form, axis_forms
from .cells import Markers, read_markers
from .counts import check_counts, refuse_unread_counts
from .labels import OURS, labels_in
from .matching import NoMatch, check_pulses, in_plan
from .outcomes import bits_in, bitstrings, totals_in
from .text import Sheet, TableError, read_sheet


class Options(NamedTuple):
    """What the caller of ``from_csv`` has said about the table."""

    settings: Given | None
    angle_unit: str | None
    bit_order: str | None
    outcomes: str | None
    markers: Markers
    drawn_from: Control | None

    @property
    def has_one_setting(self) -> bool:
        return self.settings is not None and count_rows(self.settings) == 1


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
    status = os.stat(path)
    try:
        batch = _batch_of(
            read_sheet(path, not options.has_one_setting, options.markers.texts), options
        )
    except ValueError as error:
        row = getattr(error, "row", None)
        place = repr(os.fspath(path)) + (f", row {row}" if row else "")
        raise ValueError(f"{place}: {error}".rstrip(".") + ".") from None
    # One file read twice gives the same shots. Another file may be equal to it by chance.
    stamp = (status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size)
    content = batch.words if batch.totals is None else batch.totals
    return replace(
        batch,
        provenance=batch.provenance | {"file": os.path.basename(path)},
        identity=hashlib.sha256(repr(stamp).encode() + content.tobytes()).hexdigest()[:32],
    )


class _Meaning(NamedTuple):
    """What each column is read as. The others are labels."""

    headings: dict[str, list[Heading]]
    forms: list[Form]
    number: Heading | None  # of the setting
    resolution: Heading | None
    outcome: list[Heading]
    counts: Heading | None

    @classmethod
    def of(cls, sheet: Sheet, options: Options) -> _Meaning:
        headings = known_columns([column.name for column in sheet.columns])
        for heading in headings.get("setting", [])[:1]:
            if cells.are_letters(sheet.columns[heading.position].spellings[0]):
                del headings["setting"]
                headings.setdefault("basis", [heading._replace(role="basis")])

        def only(*roles: str) -> Heading | None:
            return next((cells.only(headings[role]) for role in roles if role in headings), None)

        forms = axis_forms(headings)
        number = only("setting") if options.settings or options.drawn_from else None
        if not (forms or (number and options.settings) or options.has_one_setting):
            raise TableError(
                "the rows give only a setting's number, or incomplete axes. Pass the plan that "
                "the numbers refer to, as in Records.from_csv(path, plan), or add the axes"
            )
        outcome = outcome_columns(headings)
        if outcome[0].role == "qubit":
            cells.only([*headings.get("bitstring", [])[:1], outcome[0]])
        return cls(headings, forms, number, only("resolution"), outcome, only("count", "shots"))

    @property
    def of_setting(self) -> list[Heading]:
        axes = [heading for form in self.forms for zone in form for heading in zone]
        return axes + [own for own in (self.number, self.resolution) if own]

    def label_positions(self, sheet: Sheet) -> list[int]:
        used = [*self.of_setting, *self.outcome, *filter(None, [self.counts])]
        if self.outcome[0].role == "ones":
            used += self.headings.get("num_qubits", []) + self.headings.get("noise", [])
        taken = {heading.position for heading in used}
        others = (n for n, column in enumerate(sheet.columns) if not column.name.startswith(OURS))
        return [position for position in others if position not in taken]


def _batch_of(sheet: Sheet, options: Options) -> Batch:
    meaning = _Meaning.of(sheet, options)
    columns = sheet.columns
    # An item is a setting as it is spelt in some rows, and is read only once.
    telling = meaning.of_setting + meaning.headings.get("basis", [])
    keys = [columns[own.position].codes for own in telling] or [np.zeros_like(columns[0].codes)]
    first, item_of = group_by(keys)
    order = np.argsort(first)
    items = first[order]
    try:
        table = _table(sheet, meaning, options, compact(np.argsort(order))[item_of])
    except TableError as error:
        if error.row is not None:  # A row of units or of sums shows best in its setting.
            _check_setting(sheet, meaning, columns[0].rows == error.row)
        raise
    numbers = written = None
    if meaning.number:
        numbers = columns[meaning.number.position].values(cells.whole_number)[items]
    if meaning.forms:
        conventions = (options.angle_unit, options.bit_order)
        reader = AxisReader(sheet, items, table.num_qubits, meaning.outcome[0], *conventions)
        written = reader.agreed(meaning.forms, meaning.headings.get("basis", []))
        if meaning.resolution:
            written = _with_resolution(written, meaning.resolution, sheet, items)
    try:
        if options.settings is None:
            assert written is not None
            batch = _with_own_settings(table, written, numbers, options.drawn_from)
        else:
            batch = in_plan(table, options.settings, written, numbers, options.drawn_from)
    except NoMatch as error:
        error.row = columns[0].rows[items[error.item]]
        raise
    if numbers is not None and isinstance(options.settings, Plan):
        check_pulses(sheet, options.settings, numbers[table.setting])
    return _with_what_was_kept(batch, sheet, table)


def _check_setting(sheet: Sheet, meaning: _Meaning, is_meant: Array) -> None:
    for heading in meaning.of_setting:
        column = sheet.columns[heading.position].take(is_meant)
        is_text = heading.role == "basis"
        column.read(partial(cells.letters, lengths=range(2**31)) if is_text else cells.number)


def _table(sheet: Sheet, meaning: _Meaning, options: Options, item_of: Array) -> Table:
    width = options.settings.num_qubits if options.settings else None
    if meaning.outcome[0].role == "ones":
        table = Table(item_of, totals_in(sheet, meaning.headings, width))
    else:
        stated = (options.bit_order, options.outcomes, options.markers)
        table = Table(item_of, *bits_in(sheet, meaning.outcome, width, *stated))
    if width not in (None, table.num_qubits):
        raise TableError(
            f"it has outcomes of {table.num_qubits} qubits, but the plan has {width} qubits. "
            "Check that it is the right plan"
        )
    positions = meaning.label_positions(sheet)
    count = meaning.counts
    if count is None or count.role == "shots":
        refuse_unread_counts(sheet.columns[position] for position in positions)
    if count is None:
        return table._replace(labels=labels_in(sheet, positions, len(item_of)))
    counts = sheet.columns[count.position].values(cells.whole_number, np.int64)
    table = table._replace(counts=counts)
    table.check_size()
    table = table._replace(labels=labels_in(sheet, positions, int(counts.sum())))
    check_counts(table, count, meaning.outcome[0])
    return table


def _with_resolution(
    written: AxisSettings, heading: Heading, sheet: Sheet, items: Array
) -> AxisSettings:
    """The digits still count, as a spreadsheet may have cut some since."""
    column = sheet.columns[heading.position]
    stated = cells.numbers(column)
    is_faulty = (stated < 0) | (stated > 1) | (heading.unit != "rad")
    if is_faulty.any():
        raise TableError(
            f"{column.name} is {stated[is_faulty][0]:g}. Give an angle from 0 to 1 in radians, in "
            "a column named axis_resolution_rad",
            column.rows[is_faulty.argmax()],
        )
    resolution = np.array(written.resolutions)
    for entries in written.index:
        np.maximum.at(resolution, entries, stated[items])
    return replace(written, resolution=resolution)


def _with_own_settings(
    table: Table, written: AxisSettings, numbers: Array | None, drawn_from: Control | None
) -> Batch:
    """Axes alone do not tell two draws of one setting apart, but their numbers do."""
    if numbers is not None:
        first, draw_of = group_by([numbers, distinct_settings(written)[1]])
        written = written.take(first)
        table = table._replace(setting=draw_of[table.setting])
    given = Listed(written, written.num_qubits)
    return to_batch(table, given, "from_csv", drawn_from, rows_are_draws=numbers is not None)


def _with_what_was_kept(batch: Batch, sheet: Sheet, table: Table) -> Batch:
    """Read the columns that ``to_csv`` adds for itself."""
    ours = {column.name.removeprefix(OURS): column for column in sheet.columns}
    ours = {name: column for name, column in ours.items() if column.name.startswith(OURS)}
    if "twirl" in ours:
        twirl_of = table.of_shots(ours["twirl"].values(cells.whole_number))
        batch = replace(batch, twirl_of=compact(twirl_of))
    if "flips" in ours:
        flips = table.packed(bitstrings(ours["flips"], None, Markers(()))[:, ::-1])
        batch = replace(batch, flips=flips if batch.flips is None else if_any(flips ^ batch.flips))
    if "selected" in ours:
        batch = replace(batch, is_selected=True)
    if "amplitude_error" in ours and not batch.settings.as_axes().pulse_errors:
        (batch,) = with_amplitude_error([batch], cells.numbers(ours["amplitude_error"]).max())
    return batch
