"""Expectation values with error bars."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._checks import one_of, whole_number
from ..controls.errors import refuse_invisible
from ..kernels.kernel import Kernel
from ..observables.reading import ObservablesLike, read_observables
from ..observables.table import Observables
from ..planning.origin import planned_substitutes
from ..records.records import Records
from .evaluation import Evaluation
from .median import median_inflation, median_of_means
from .result import Result
from .shots import shots_of

_WAYS_OUT = (
    "Measure more settings, as make_plan chooses them, and merge the records. Or pass "
    "invisible='project' to estimate only the visible part, with the rest in bias_bounds."
)


def estimate(
    records: Records,
    observables: ObservablesLike,
    *,
    kernel: str | Kernel | None = None,
    invisible: str = "raise",
    mitigate_readout: bool | None = None,
    median_of_means: int | None = None,
) -> Result:
    """Estimate expectation values, whether or not the plan was made for them.

    Args:
        records: The measured shots.
        observables: One observable or a nested list, on the circuit's original qubits.
        kernel: ``"fitted"`` is unbiased given the measured settings. ``"shadow"`` is the
            classical shadow of a random plan; on other records it equals ``"fitted"``.
            ``"planned"`` is the possibly biased kernel that the plan chose, or the weights that
            it was tuned to. ``None`` means planned where the plan chose either, and fitted
            otherwise. ``"tuned"`` learns the least noisy weights from the records themselves, and
            stays unbiased. A
            :class:`~qiskit_hwlearn.kernels.Kernel` of one observable is applied as it is.
        invisible: ``"project"`` estimates the visible part of an observable that the records
            cannot see whole, and bounds the rest in ``bias_bounds``.
        mitigate_readout: By default a readout calibration is applied wherever the records have
            one. ``False`` gives raw values. ``True`` insists on a calibration for every shot.
        median_of_means: Take the median over this many groups of shots in place of the mean.

    Returns:
        The estimates, their standard errors and bounds on their bias.

    Raises:
        InvisibleObservableError: The measured settings do not determine an observable.

    >>> records = Records.from_counts([[0, 0, 1]], [{"00": 50, "11": 50}])
    >>> estimate(records, ["ZZ", {"ZI": 1, "IZ": 1}])
    <Result: 1 ± 0, 0.00 ± 0.20>
    """
    one_of(invisible, "invisible", ("raise", "project"))
    groups = 1 if median_of_means is None else whole_number(median_of_means, "median_of_means")
    shots_of(records)
    table, planned_bias = _apply_bias(
        records, read_observables(observables, records.num_qubits), kernel
    )
    evaluation = Evaluation.of(records, table, kernel or "planned", mitigate_readout)
    return _result(evaluation, planned_bias, invisible == "raise", groups)


def _result(evaluation: Evaluation, planned_bias: Array, is_strict: bool, groups: int) -> Result:
    fit = evaluation.fit
    if is_strict:
        refuse_invisible(
            fit.invisible, evaluation.table, "the settings of these records", _WAYS_OUT
        )
    found = evaluation.estimates()
    if groups == 1:
        return Result(evaluation, found, found.variances, planned_bias)
    medians = median_of_means(evaluation, groups)
    # The median of skewed groups is off, by about its distance from the unbiased mean.
    variances = np.maximum(
        found.variances * median_inflation(groups), (medians - found.values) ** 2
    )
    return Result(evaluation, found, variances, planned_bias, medians)


def _apply_bias(
    records: Records, table: Observables, kernel: str | Kernel | None
) -> tuple[Observables, Array]:
    """Return the operators that are really estimated, and their distances from those asked for."""
    if isinstance(kernel, Kernel):
        own = kernel._observable
        if (table.num_qubits, table.expanded().fingerprints) != (own.num_qubits, own.fingerprints):
            raise ValueError(
                "The kernel was made for another observable. Pass the one observable that it "
                "was made for."
            )
        return table, np.array([float(kernel.bias)])
    one_of(kernel, "kernel", (None, "fitted", "shadow", "planned", "tuned"))
    if kernel in ("fitted", "shadow"):
        return table, np.zeros(len(table))
    purposes = [batch.purpose for batch in records._batches]
    return planned_substitutes(purposes, table, insist=kernel == "planned")
