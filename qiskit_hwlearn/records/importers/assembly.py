"""Where every importer ends: outcomes and settings are joined into a batch."""

from __future__ import annotations

from typing import NamedTuple

from ..._arrays import Array, compact
from ...controls.control import Control
from ...controls.protocol.estimating import Settings
from ...plans.origin import Purpose
from ...plans.plan import Plan
from ..batch import Batch
from .axes import distinct_settings
from .draws import axis_space, check_plan_agrees, infer_draws, within_space
from .settings import Given


class Outcomes(NamedTuple):
    """What the shots gave, in the forms of a :class:`Batch`."""

    num_qubits: int
    words: Array
    missing: Array | None = None
    totals: Array | None = None
    detection_noise: float = 0.0
    flips: Array | None = None


def assemble(
    given: Given,
    row_of: Array,
    outcomes: Outcomes,
    drawn_from: Control | None,
    *,
    rows_are_draws: bool = True,
) -> Batch:
    """Make a batch, given the row of the settings that each shot used.

    Args:
        rows_are_draws: False if a draw may have been written out in several rows.
    """
    if given.num_qubits not in (None, outcomes.num_qubits):
        raise ValueError(
            f"The outcomes are of {outcomes.num_qubits} qubits, but the settings are for "
            f"{given.num_qubits} qubits. Check that they belong together."
        )

    if isinstance(given, Plan) and (drawn_from is None or _knows_its_origin(given)):
        if drawn_from is not None:
            check_plan_agrees(given, drawn_from)
        return _batch(given._settings, row_of, outcomes, given._purpose)
    if isinstance(given, Plan):
        rows = given._settings.along_axes("Leave drawn_from out.")
    else:
        rows = given.on_qubits(outcomes.num_qubits)
    if drawn_from is None:
        settings, setting_of = distinct_settings(rows)
        return _batch(settings, setting_of[row_of], outcomes, Purpose())
    space = axis_space(drawn_from, outcomes.num_qubits)
    if not rows_are_draws:
        rows, row_of = infer_draws(rows, row_of, space)
    settings = within_space(rows, space, repr(drawn_from))
    return _batch(settings, row_of, outcomes, Purpose(drawn_from=space))


def _knows_its_origin(plan: Plan) -> bool:
    return plan._purpose.drawn_from is not None or plan._purpose.goal is not None


def _batch(settings: Settings, setting_of: Array, outcomes: Outcomes, purpose: Purpose) -> Batch:
    return Batch(
        settings,
        compact(setting_of),
        outcomes.words,
        purpose,
        missing=outcomes.missing,
        totals=outcomes.totals,
        detection_noise=outcomes.detection_noise,
        flips=outcomes.flips,
    )
