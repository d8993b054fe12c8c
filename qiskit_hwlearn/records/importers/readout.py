"""A lab's own readout errors, as numbers or as calibration shots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BitArray
from qiskit.result import Counts

from ..._arrays import Array
from ..._bits import unpack
from ..._checks import one_of
from ..batch import Batch
from ..calibration import Calibration
from ..stated_errors import StatedErrors
from .arrays import read_bits
from .counts import BIT_ORDERS, depends_on_order, is_list, read_tally, table_of_tallies
from .table import Table

_FOR_TOTALS = (
    "These records hold only totals, which do not tell the qubits apart. Give one pair of "
    "errors for all qubits, as in with_readout_errors([0.01, 0.03])."
)


def stated_errors(errors: ArrayLike, stds: ArrayLike | None, batch: Batch) -> StatedErrors:
    """Check error rates that are meant for shots like those of ``batch``."""
    stated = checked_rates(errors, stds, batch.settings.num_qubits)
    if not stated.is_common and batch.totals is not None:
        raise ValueError(_FOR_TOTALS)
    return stated


def checked_rates(errors: ArrayLike, stds: ArrayLike | None, num_qubits: int) -> StatedErrors:
    rates = _in_range(errors, "errors", 1.0)
    if rates.shape not in ((2,), (num_qubits, 2)):
        raise ValueError(
            f"errors has shape {rates.shape}. Give P(1|0) and P(0|1): one pair for all qubits, or "
            f"shape ({num_qubits}, 2) for a pair each."
        )
    _refuse_confusion_matrix(rates)
    spread = _in_range(0.0 if stds is None else stds, "stds", 0.5)
    if spread.shape not in ((), (2,), rates.shape):
        raise ValueError(
            f"stds has shape {spread.shape}, but errors has shape {rates.shape}. Give them the "
            "same: (2,) if all qubits share one uncertain pair, (qubits, 2) if each has its own."
        )
    stated = StatedErrors(rates, np.broadcast_to(spread, rates.shape).copy(), num_qubits)
    if stated.is_reversed.any():
        qubit = stated.is_reversed.argmax()
        raise ValueError(
            f"The errors of qubit {qubit}, {stated.errors[qubit].tolist()}, add up to more than 1, "
            "so it would be read wrongly more often than not. Give the chances of an error, not "
            "fidelities. If 0 and 1 are swapped, swap them in the bits."
        )
    return stated


def calibration_of_shots(zeros: Any, ones: Any, bit_order: str | None, batch: Batch) -> Calibration:
    """Read the shots taken after preparing all 0 and all 1, for shots like those of ``batch``."""
    one_of(bit_order, "bit_order", (None, *BIT_ORDERS))
    if batch.totals is not None:
        raise ValueError(_FOR_TOTALS)
    num_qubits = batch.settings.num_qubits
    tables = [
        _read_shots(shots, name, bit_order, num_qubits)
        for shots, name in ((zeros, "zeros"), (ones, "ones"))
    ]
    (first, first_marks), (second, second_marks) = (table.words() for table in tables)
    missing = None
    if first_marks is not None or second_marks is not None:
        missing = (_marks(first_marks, first), _marks(second_marks, second))
    sizes = [len(table.of_shots(table.setting)) for table in tables]
    calibration = Calibration((first, second), (sizes[0], sizes[1]), None, missing)
    if calibration.is_reversed.any():
        raise ValueError(
            f"Qubit {calibration.is_reversed.argmax()} reads 1 more often in `zeros` than in "
            "`ones`. If the two are swapped, swap them back. If the detector exchanges 0 and 1, "
            "flip that qubit's bits in the calibration and in the data."
        )
    return calibration


def with_its_twirls(
    calibration: Calibration, taken: Sequence[Batch], data: Sequence[Batch]
) -> Calibration:
    """Keep the randomizations of the batches in which a calibration was ``taken``, if any."""
    if not any(batch.has_random_flips for batch in taken):
        return calibration
    if any(batch.has_random_flips is False for batch in data):
        raise ValueError(
            "The calibration's measurements were twirled, and those of these shots were not. It "
            "shows only the mean of each qubit's two errors. Calibrate without twirling."
        )
    twirls = np.concatenate([batch.twirl_names() for batch in taken])
    sizes = np.unique(twirls, return_counts=True)[1]
    is_whole = len(twirls) == sum(calibration.shots) and calibration.missing is None
    if not is_whole or np.ptp(sizes) or np.count_nonzero(np.diff(twirls)) >= len(sizes):
        raise ValueError(
            "A twirled calibration needs zeros and ones in whole twirls of one size. Take both "
            "with the same sampler and shots, or use run(..., mitigate_readout=True)."
        )
    return replace(calibration, shots_per_twirl=int(sizes[0]))


def shots_along_z(batches: Sequence[Batch], name: str) -> Array:
    """Turn records of a calibration into masked bits."""
    parts = []
    for batch in batches:
        advice = f"{name} must be the outcomes of single qubits, read along +Z with no rotation."
        used = batch.settings.take(np.unique(batch.setting_of)).along_axes(advice).simplified()
        if batch.totals is not None or not np.allclose(used.table, (0, 0, 1)):
            raise ValueError(f"{advice} If they were, pass their `bits`.")
        unread = False if batch.missing is None else unpack(batch.missing, 0, len(batch)).T
        parts.append(np.ma.MaskedArray(unpack(batch.words, 0, len(batch)).T, unread))
    return np.ma.concatenate(parts)


def _read_shots(shots: Any, name: str, order: str | None, num_qubits: int) -> Table:
    is_text = is_list(shots) and all(isinstance(item, str) for item in shots)
    if is_text or isinstance(shots, Mapping | BitArray):
        tally = read_tally(shots, name, num_qubits)
        if not order and not isinstance(shots, Counts | BitArray) and depends_on_order(tally):
            raise ValueError(
                f"The bit order of {name} is not stated. Pass bit_order='q0_right' if qubit 0 is "
                "the last character, as in Qiskit, or bit_order='q0_left', as in Pulser."
            )
        table = table_of_tallies([tally], np.zeros(1, np.uint8), order or "q0_right", name)
    else:
        bits, missing, _ = read_bits(shots, name)
        table = Table(np.zeros(len(bits), np.uint8), bits, missing)
    table.check_size()
    if table.num_qubits != num_qubits:
        raise ValueError(
            f"{name} has {table.num_qubits} qubits, but the records have {num_qubits}. Give one "
            "row for each shot, one column for each qubit."
        )
    if len(table.of_shots(table.setting)) < 2:
        raise ValueError(
            f"{name} has a single shot, which shows no error rate. Give all the calibration's "
            "shots, or give the rates to with_readout_errors."
        )
    return table


def _marks(missing: Array | None, words: Array) -> Array:
    return np.zeros_like(words) if missing is None else missing


def _in_range(given: ArrayLike, name: str, most: float) -> Array:
    try:
        values = np.array(given, dtype=float) + 0.0
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers, got {given!r:.80}.") from None
    faulty = ~((values >= 0) & (values <= most))
    if faulty.any():
        raise ValueError(
            f"{name} holds {values[faulty][0]:g}, which is impossible for a probability or its "
            f"uncertainty. Give numbers from 0 to {most:g}, not percentages."
        )
    return values


def _refuse_confusion_matrix(rates: Array) -> None:
    """For two qubits, it has the shape of their errors."""
    if rates.shape != (2, 2) or rates.diagonal().min() <= 0.5:
        return
    if np.allclose(rates.sum(axis=0), 1) or np.allclose(rates.sum(axis=1), 1):
        raise ValueError(
            f"errors is {rates.tolist()}, which looks like a confusion matrix. Give its two "
            "entries off the diagonal: [P(1|0), P(0|1)]."
        )
