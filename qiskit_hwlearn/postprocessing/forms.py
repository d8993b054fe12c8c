"""What the records ask of the readout model and of the form of the observables."""

from __future__ import annotations

from .._checks import one_of
from .._warn import warn
from ..kernels.kernel import Kernel
from ..observables.symmetric import MAX_EXPANDED_QUBITS, SpinMoment
from ..observables.table import Observables
from ..planning.origin import planned_weights
from ..records.records import Records
from .missing import MAX_EXPANDED_SPINS
from .readout import Readout
from .totals import as_symmetric


def readout_for(records: Records, mitigate: bool | None) -> Readout | None:
    """Take the user's ``mitigate_readout``, where ``None`` means wherever possible."""
    one_of(mitigate, "mitigate_readout", (None, True, False))
    uncalibrated = sum(len(batch) for batch in records._batches if not batch.calibration)
    if mitigate is None and 0 < uncalibrated < records.num_shots:
        warn(
            f"{uncalibrated:,} of these {records.num_shots:,} shots have no readout calibration, "
            "and keep their readout errors while the others are corrected. Before merging, give "
            "them one with with_calibration or with_readout_errors. For raw values, pass "
            "mitigate_readout=False."
        )
    if mitigate and uncalibrated:
        raise ValueError(
            "mitigate_readout=True, but some of these shots have no readout calibration. Take "
            "them with run(..., mitigate_readout=True), or attach one with with_readout_errors."
        )
    return None if mitigate is False else Readout.of(records._batches)


def in_measurable_form(
    table: Observables, records: Records, kernel: str | Kernel, readout: Readout | None
) -> Observables:
    """Write observables out as Pauli strings, or gather them up, where the records need that."""
    batches = records._batches
    if batches[0].totals is not None:
        if isinstance(kernel, Kernel):
            raise ValueError("A Kernel needs every qubit's outcome. For totals, leave out kernel.")
        return as_symmetric(table)
    if not table.unexpanded:
        return table
    # Whole shots grow rare as spins are added, while each pair is still read in nearly all.
    largest_spin = MAX_EXPANDED_SPINS * any(batch.missing is not None for batch in batches)
    # Crosstalk is calibrated for each parity. Weights of a tuned plan are for the whole projector.
    is_planned = kernel == "planned" and any(planned_weights([b.purpose for b in batches], table))
    largest = MAX_EXPANDED_QUBITS * (
        readout is not None and bool(readout.twirled) and not is_planned
    )
    return table.expanded(
        owner
        for owner, item in table.unexpanded.items()
        if len(item._qubits) <= max(largest, largest_spin * isinstance(item, SpinMoment))
    )
