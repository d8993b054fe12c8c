"""Whether the shots have the numbers of particles that the user has stated."""

from __future__ import annotations

import numpy as np

from ..._warn import warn
from ...records.post_selection import numbers_of_ones
from ...records.records import Records


def warn_of_broken_numbers(records: Records) -> None:
    promised = records._batches[0].settings.promised_numbers()
    if not promised:
        return
    broken = 0
    for batch in records._batches:
        counts = np.array([numbers_of_ones(batch, qubits) for qubits, _ in promised]).T
        differs = (counts != [ones for _, ones in promised]) & (counts >= 0)
        broken += int(differs.any(axis=1).sum())
    if broken:
        calls = "".join(f".post_select({ones}, {qubits})" for qubits, ones in promised)
        # One digit, so that a loop does not give a new warning in every round.
        percent = float(f"{100 * broken / records.num_shots:.0e}")
        warn(
            f"About {percent:g}% of the shots do not have the stated numbers of electrons, which "
            "errors of gates or readout can change. They are counted like the others. To drop "
            f"them, which also takes the place of a readout calibration, estimate from run(...)"
            f"{calls}. If the state really has other numbers, plan for those."
        )
