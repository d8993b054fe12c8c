"""The form in which some records can measure the observables."""

from __future__ import annotations

import numpy as np

from ...kernels.kernel import Kernel
from ...observables.symmetric import MAX_EXPANDED_QUBITS, SpinMoment
from ...observables.symmetric_sum import SymmetricSum
from ...observables.table import Observables
from ...observables.unexpanded import Unexpanded
from ...planning.origin import planned_weights
from ...records.records import Records
from ..shots import shots_of
from ..sums.lossy_spins import MAX_EXPANDED_SPINS, Losses
from .totals import as_symmetric


def in_measurable_form(
    table: Observables, records: Records, kernel: str | Kernel, mitigate: bool
) -> Observables:
    """Write observables out as Pauli strings, or gather them up, where the records need that."""
    batches = records._batches
    if batches[0].totals is not None:
        if isinstance(kernel, Kernel):
            raise ValueError("A Kernel needs every qubit's outcome. For totals, leave out kernel.")
        return as_symmetric(table)
    if not table.unexpanded:
        return table
    # Crosstalk is calibrated for each parity. Weights of a tuned plan are for the whole projector.
    is_twirled = mitigate and any(b.calibration and b.calibration.shots_per_twirl for b in batches)
    is_planned = kernel == "planned" and any(planned_weights([b.purpose for b in batches], table))
    largest = MAX_EXPANDED_QUBITS if is_twirled and not is_planned else 0
    return table.expanded(
        owner
        for owner, item in table.unexpanded.items()
        if len(item._qubits) <= largest or _lacks_pairs(item, records, kernel)
    )


def _lacks_pairs(item: Unexpanded, records: Records, kernel: str | Kernel) -> bool:
    """Whether some setting never reads a pair of these spins, which is then fitted by itself."""
    shots = shots_of(records)
    if shots.missing is None or not isinstance(item, SpinMoment | SymmetricSum):
        return False
    if len(item._qubits) > MAX_EXPANDED_SPINS:
        return False
    is_shadow = kernel == "shadow" and shots.drawn_from is not None
    return not Losses.of(shots.by_draw if is_shadow else shots.by_setting(), np.array(item._qubits))
