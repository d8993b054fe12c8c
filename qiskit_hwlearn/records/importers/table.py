"""The table of shots in which every importer ends, and the batch that it makes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, compact, slices
from ..._bits import if_any, pack_shots
from ...controls.axes.settings import AxisSettings
from ...controls.control import Control
from ...controls.protocol.estimating import Settings
from ...plans.origin import Purpose
from ...plans.plan import Plan
from ..batch import Batch
from .axes import distinct_settings
from .draws import axis_space, check_plan_agrees, infer_draws, within_space
from .settings import Given

MAX_SHOTS = 10**9
MAX_BITS = 2**35  # 4 GiB once packed


class Totals(NamedTuple):
    """The outcomes of qubits that were not told apart."""

    ones: Array  # (rows,)
    num_qubits: int
    detection_noise: float


class Table(NamedTuple):
    """A row stands for so many equal shots as it counts, or for one."""

    setting: Array  # a position among the settings that were given
    outcome: Array | Totals  # bits (rows, qubits)
    missing: Array | None = None  # like the bits
    counts: Array | None = None
    labels: Mapping[str, Array] = {}

    @property
    def num_qubits(self) -> int:
        return (
            self.outcome.num_qubits if isinstance(self.outcome, Totals) else self.outcome.shape[1]
        )

    def of_shots(self, column: Array) -> Array:
        return column if self.counts is None else np.repeat(column, self.counts)

    def packed(self, bits: Array) -> Array:
        """Pack a column of bits, with each row as often as it counts."""
        if self.counts is None:
            return pack_shots(bits)
        ends = np.cumsum(self.counts)
        words = np.empty((bits.shape[1], -(-ends[-1] // 64)), dtype="<u8")
        for shots in slices(ends[-1], 2**16):
            rows = np.searchsorted(ends, np.arange(shots.start, shots.stop), side="right")
            words[:, shots.start // 64 : -(-shots.stop // 64)] = pack_shots(bits[rows])
        return words

    def words(self) -> tuple[Array, Array | None]:
        """The packed bits, and the marks of those that are missing."""
        if isinstance(self.outcome, Totals):
            return self.packed(np.zeros((len(self.outcome.ones), 0), dtype=bool)), None
        missing = None if self.missing is None else if_any(self.packed(self.missing))
        words = self.packed(self.outcome)
        return words if missing is None else words & ~missing, missing

    def check_size(self) -> None:
        shots = len(self.setting) if self.counts is None else int(self.counts.sum(dtype=float))
        width = 64 if isinstance(self.outcome, Totals) else self.num_qubits
        if not shots:
            raise ValueError("The records are empty: there are no shots, or every count is 0.")
        if self.counts is not None and (shots > MAX_SHOTS or shots * width > MAX_BITS):
            raise ValueError(
                f"The counts add up to {shots:,} shots of {width} bits, past the limit of "
                f"{MAX_SHOTS:,} shots or {MAX_BITS >> 33} GiB of bits. Check that they are counts."
            )


def to_batch(
    table: Table,
    given: Given,
    source: str,
    drawn_from: Control | None,
    *,
    rows_are_draws: bool = True,
    setting_of: Array | None = None,
    is_matched: bool = False,
) -> Batch:
    """Join a table to its settings.

    Args:
        rows_are_draws: False if a draw may have been given as several settings.
        setting_of: The setting of each shot, if those of a row differ.
        is_matched: The data named their axes, and these are the plan's.
    """
    if isinstance(given, Plan) and given._is_unseen and not is_matched:
        raise ValueError(
            "This plan was made just now, and never read, exported or run, so these shots were "
            "taken with an earlier one. Another release or processor may find other settings for "
            "the same arguments. Give the plan that was run, from Plan.load, or the axes that were "
            "measured. If you kept neither, compare plan.axes with your notes: once its settings "
            "are read, the plan is accepted."
        )
    if given.num_qubits not in (None, table.num_qubits):
        raise ValueError(
            f"The outcomes are of {table.num_qubits} qubits, but the settings are for "
            f"{given.num_qubits} qubits. Check that they belong together, and that each qubit has "
            "a column."
        )
    table.check_size()
    setting_of = table.of_shots(table.setting) if setting_of is None else setting_of
    if isinstance(given, Plan) and (drawn_from is None or _knows_its_origin(given)):
        if drawn_from is not None:
            check_plan_agrees(given, drawn_from)
        settings = given._settings
        purpose = given._purpose
    else:
        rows = _axes_of(given, table.num_qubits)
        settings, setting_of, purpose = _listed(rows, setting_of, drawn_from, rows_are_draws)
    words, missing = table.words()
    batch = Batch(
        settings,
        compact(setting_of),
        words,
        purpose,
        provenance={"source": source},
        missing=missing,
        labels={name: table.of_shots(values) for name, values in table.labels.items()},
    )
    if not isinstance(table.outcome, Totals):
        return batch
    return replace(
        batch,
        settings=_global(settings, purpose),
        totals=table.of_shots(table.outcome.ones),
        detection_noise=table.outcome.detection_noise,
    )


def _knows_its_origin(plan: Plan) -> bool:
    return plan._purpose.drawn_from is not None or plan._purpose.goal is not None


def _axes_of(given: Given, num_qubits: int) -> AxisSettings:
    if isinstance(given, Plan):
        return given._settings.along_axes("Leave drawn_from out.")
    return given.on_qubits(num_qubits)


def _listed(
    rows: AxisSettings, row_of: Array, drawn_from: Control | None, rows_are_draws: bool
) -> tuple[Settings, Array, Purpose]:
    if drawn_from is None:
        settings, setting_of = distinct_settings(rows)
        return settings, setting_of[row_of], Purpose()
    space = axis_space(drawn_from, rows.num_qubits)
    if not rows_are_draws:
        rows, row_of = infer_draws(rows, row_of, space)
    return within_space(rows, space, repr(drawn_from)), row_of, Purpose(drawn_from=space)


def _global(settings: Settings, purpose: Purpose) -> Settings:
    """Check that all qubits share each axis, and put them into one zone."""
    advice = "Totals need one axis for all qubits in each setting."
    axes = settings.along_axes(advice)
    if axes.num_zones == 1:
        return settings
    if axes.simplified().num_zones > 1 or purpose.drawn_from is not None:
        raise ValueError(
            f"The settings give the qubits different axes. {advice} Pass global axes, or import "
            "the outcomes of single qubits with from_bits."
        )
    return axes.simplified()
