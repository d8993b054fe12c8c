"""Notice shots that are pooled although they differ across the values of a label."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..._arrays import Array, cell_means, divided_or_zero, group_by
from ..._warn import warn
from ...records.labels import has_no_value, joined_label, label_names
from ...records.records import Records
from ..linear.evaluation import Evaluation
from ..readout import Readout
from ..shots import SortedShots, shots_of
from ..uncertainty.estimates import Estimates
from .consistency import calibration_dispersion, screened, significant, twirl_dispersion

_MAX_SERIES = 24
_MAX_LABEL_VALUES = 500
_LABEL_BINS = 12


def warn_of_label_dependence(evaluation: Evaluation, found: Estimates) -> bool:
    """Name a label on which some of the observables depend, and say whether there is one."""
    labels = _varying_labels(evaluation.records)
    if not labels:
        return False
    if evaluation.space is not None:
        evaluation = replace(evaluation, kernel="fitted")
    owners = screened(len(evaluation.table))[:_MAX_SERIES]
    names = list(map(evaluation.table.name, owners))
    dispersion = calibration_dispersion(evaluation, found)[owners]
    return _warn_if_dependent(
        evaluation.records, labels, evaluation.influences(owners), names, dispersion
    )


def warn_of_pooled_scan(records: Records, qubits: Iterable[int]) -> None:
    """Make the test on the outcomes themselves, for an analysis that has no observables."""
    labels = _varying_labels(records)
    if not labels:
        return
    shots = shots_of(records).by_setting()
    chosen = np.unique(list(qubits))
    some = chosen[screened(len(chosen))] if shots.totals is None else chosen[:0]
    ones = shots.hamming_weights(chosen).astype(float)
    series = np.vstack(
        [ones, (ones - len(chosen) / 2) ** 2, shots.bits(some, slice(0, len(shots)))]
    )
    # These outcomes are raw, so only shots with the same readout errors can be compared.
    readout = Readout.of(records)
    numbers = readout.of_batch[shots.batch_of] if readout else 0 * shots.setting_of
    cell_of = group_by([shots.setting_of, numbers])[1]
    residuals = np.empty_like(series)
    residuals[:, shots.positions] = series - cell_means(series, cell_of)
    names = ["the number of ones", "its spread", *(f"qubit {qubit}" for qubit in some)]
    _warn_if_dependent(records, labels, residuals, names)


def _varying_labels(records: Records) -> dict[str, Array]:
    batches = records._batches
    labels = {name: _label_groups(joined_label(batches, name)) for name in label_names(batches)}
    return {name: groups for name, groups in labels.items() if groups.any()}


def _warn_if_dependent(
    records: Records,
    labels: dict[str, Array],
    residuals: Array,
    names: list[str],
    dispersion: Array | float = 1.0,
) -> bool:
    """χ² is the sum over a label's values of (Σ r)² / Σ r², for the residuals r of their shots."""
    expected = _expected_squares(residuals, shots_of(records).by_setting())
    for label, groups in labels.items():
        sums, own, usual = (
            np.array([np.bincount(groups, row) for row in rows])
            for rows in (residuals, residuals**2, expected)
        )
        squares = divided_or_zero(sums**2, np.maximum(own, usual)).sum(axis=1) / dispersion
        freedom = np.maximum((usual > 0).sum(axis=1) - 1, 0)
        if (worst := significant(squares / twirl_dispersion(records), freedom)) is not None:
            warn(
                f"These shots differ beyond chance across the values of the label {label!r}: for "
                f"{names[worst]}, χ² is {squares[worst] / freedom[worst]:.3g} per degree of "
                "freedom. They are pooled as if of one state. For a scan pass "
                f"by={label!r} or use records.split({label!r}), and to post-select use "
                "records.select."
            )
            return True
    return False


def _expected_squares(residuals: Array, shots: SortedShots) -> Array:
    """The mean square in each shot's setting, which a small group may be too small to show."""
    cell_of = np.empty(len(shots), dtype=np.intp)
    cell_of[shots.positions] = np.minimum(shots.setting_of, shots.design.num_repeated)
    return cell_means(residuals**2, cell_of)


def _label_groups(values: Array) -> Array:
    """Number the values. Very many numbers, such as time stamps, are put into a few bins."""
    is_absent = has_no_value(values)
    distinct, groups = np.unique(np.ma.getdata(values), return_inverse=True)
    if len(distinct) > min(_MAX_LABEL_VALUES, max(len(values) // 10, _LABEL_BINS)):
        groups = groups * _LABEL_BINS // len(distinct)
    return np.unique(np.where(is_absent, -1, groups), return_inverse=True)[1]
