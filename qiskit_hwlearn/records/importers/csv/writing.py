"""From batches to a table of shots that reads back with no arguments."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...._arrays import Array, first_equal, slices
from ...._bits import unpack
from ...._files import PathLike
from ...._warn import warn
from ....controls.axes.pulse_table import write_table, zone_labels
from ....controls.axes.settings import AxisSettings
from ....controls.protocol.estimating import concatenate
from ...batch import Batch
from ...labels import joined_label, label_names
from .cells import WRITTEN_MARKER
from .labels import OURS, as_column


def write_shots(path: PathLike, batches: Sequence[Batch]) -> None:
    listed = concatenate([batch.settings for batch in batches])
    settings = listed.along_axes("to_csv cannot write them. Use save, or write out records.bits.")
    axes = _AxisWriter(settings.simplified())
    labels = {name: joined_label(batches, name) for name in label_names(batches)}
    header = [*axes.names, *_outcome_names(batches), "count", *axes.last_names]
    columns = [as_column(name, values) for name, values in labels.items()]
    columns += [(OURS + name, cells) for name, cells in _to_keep(batches).items()]
    header += [heading for heading, _ in columns]
    if any(batch.calibration for batch in batches):
        warn(
            "A CSV table does not hold the readout calibration: estimates from it will not be "
            "mitigated. Use save to keep the calibration with the shots."
        )
    write_table(path, header, _rows(batches, axes, [cells for _, cells in columns]))


class _AxisWriter:
    """Chooses the columns of the settings, and fills them."""

    def __init__(self, settings: AxisSettings) -> None:
        self._settings = settings
        self._is_pauli = np.isin(settings.table, (0, 1)).all()
        if self._is_pauli:
            self.names = ["basis" if settings.num_zones == 1 else "basis_q0_right"]
        elif settings.num_zones == 1:
            self.names = list("xyz")
        else:
            self.names = [f"{name}_{label}" for label in zone_labels(settings) for name in "xyz"]
        self.last_names = ["axis_resolution_rad"] if settings.resolutions.any() else []

    def cells(self, numbers: Array) -> tuple[Iterable[list[str]], list[list[float]]]:
        """For each of these settings, the cells under ``names`` and under ``last_names``."""
        block = self._settings.take(numbers)
        coarsest = block.resolutions[block.index].max(axis=0)[:, None]
        axes = _letters(block) if self._is_pauli else _components(block)
        return axes, coarsest[:, : len(self.last_names)].tolist()


def _to_keep(batches: Sequence[Batch]) -> dict[str, Array]:
    """What the estimates or their error bars need besides settings and outcomes, for each shot."""
    num_shots = sum(map(len, batches))
    kept = {}
    if any(batch.twirl_of is not None for batch in batches):
        names = np.concatenate([batch.twirl_names() for batch in batches])
        kept["twirl"] = first_equal(names)
    if any(batch.flips is not None for batch in batches):
        flips = [
            np.zeros((max(len(b.words), 1), len(b)), np.uint8)
            if b.flips is None
            else unpack(b.flips, 0, len(b))
            for b in batches
        ]
        kept["flips"] = np.strings.add("b", _strings(np.hstack(flips) + ord("0")))
    if any(batch.may_be_selected_by_outcomes or batch.sectors for batch in batches):
        kept["selected"] = np.ones(num_shots, dtype=bool)
    stated = filter(None, (batch.settings.as_axes().pulse_errors for batch in batches))
    if amplitude := max((errors.amplitude.max() for errors in stated), default=0):
        kept["amplitude_error"] = np.full(num_shots, amplitude)
    return kept


def _outcome_names(batches: Sequence[Batch]) -> list[str]:
    if batches[0].totals is None:
        has_missing = any(batch.missing is not None for batch in batches)
        return ["bitstring_q0_right" + (f"_missing_{WRITTEN_MARKER}" if has_missing else "")]
    noises = sorted({batch.detection_noise for batch in batches})
    if len(noises) > 1:
        raise ValueError(
            f"These totals have the detection noises {noises}, but a table holds only one. Write "
            "the records before merging them, or use save."
        )
    return ["ones", "num_qubits", "detection_noise"]


def _rows(batches: Sequence[Batch], axes: _AxisWriter, labels: list[Array]) -> Iterator[list[Any]]:
    first_setting = first_shot = 0
    for batch in batches:
        own_labels = [values[first_shot : first_shot + len(batch)] for values in labels]
        for shots in slices(len(batch), 2**20 // max(len(batch.words), 16)):
            numbers = batch.setting_of[shots].astype(np.intp) + first_setting
            block_labels = [values[shots] for values in own_labels]
            yield from _block(batch, shots, axes, numbers, block_labels)
        first_setting += len(batch.settings)
        first_shot += len(batch)


def _block(
    batch: Batch, shots: slice, axes: _AxisWriter, numbers: Array, labels: list[Array]
) -> Iterator[list[Any]]:
    """Equal shots share a row only if they are adjacent, to keep the order."""
    outcomes = _characters(batch, shots) if batch.totals is None else batch.totals[None, shots]
    changes = (numbers[1:] != numbers[:-1]) | (outcomes[:, 1:] != outcomes[:, :-1]).any(axis=0)
    for values in map(np.ma.getdata, labels):
        changes |= values[1:] != values[:-1]
    starts = np.flatnonzero(np.r_[True, changes])
    counts = np.diff(starts, append=len(numbers)).tolist()
    settings, ends = axes.cells(numbers[starts])
    spelt = _outcome_cells(batch, outcomes[:, starts])
    label_cells = [values[starts].tolist() for values in labels]  # None where masked
    for setting, outcome, count, end, *rest in zip(
        settings, spelt, counts, ends, *label_cells, strict=True
    ):
        yield [*setting, *outcome, count, *end, *rest]


def _characters(batch: Batch, shots: slice) -> Array:
    characters = unpack(batch.words, shots.start, shots.stop) + ord("0")
    if batch.missing is not None:
        characters[unpack(batch.missing, shots.start, shots.stop) == 1] = ord(WRITTEN_MARKER)
    return characters


def _outcome_cells(batch: Batch, outcomes: Array) -> list[list[Any]]:
    if batch.totals is None:
        # The b keeps a spreadsheet from taking the bitstring for a number.
        return [["b" + text] for text in _strings(outcomes)]
    constants = (batch.settings.num_qubits, batch.detection_noise)
    return [[total, *constants] for total in outcomes[0].tolist()]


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
