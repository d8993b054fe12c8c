"""Notice crosstalk that a twirled calibration shows, where only single qubits are corrected."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..._checks import MIN_SIGNIFICANCE
from ..._warn import warn
from ..readout import Readout


def warn_of_crosstalk(readout: Readout | None, qubits: Iterable[int]) -> None:
    """Name a pair of these qubits that are misread together beyond chance, if there is one."""
    if readout is None or not readout.twirled:
        return
    chosen = np.unique(list(qubits))
    if len(chosen) < 2:
        return
    for calibration in readout.twirled.values():
        scores = calibration.coincidence_scores(chosen)
        if scores.max() > MIN_SIGNIFICANCE:
            first, second = chosen[list(np.unravel_index(scores.argmax(), scores.shape))]
            warn(
                f"The calibration shows readout crosstalk between qubits {first} and {second}. "
                "This result is corrected qubit by qubit only, so it has a bias that its error bar "
                "does not cover. Estimates of Pauli strings are corrected for crosstalk."
            )
            return
