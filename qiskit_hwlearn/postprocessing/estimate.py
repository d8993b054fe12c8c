"""Expectation values with error bars."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._checks import one_of, whole_number
from .._warn import warn
from ..controls.errors import refuse_invisible
from ..kernels.kernel import Kernel
from ..observables.reading import ObservablesLike, read_observables
from ..observables.table import Observables
from ..planning.origin import planned_substitutes
from ..records.noise_factors import by_noise_factor, least_noisy
from ..records.records import Records
from .consistency import check_comparable, disagreement
from .crosstalk import crosstalk_doubts
from .derived.sampled_targets import with_sampling_error
from .evaluation import Estimates, Evaluation
from .extrapolation.extrapolated import Extrapolated
from .extrapolation.models import MODELS, check_model
from .median import median_inflation, median_of_means
from .pooled_scans import label_dependence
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
    extrapolate: str | bool | None = None,
    errors: str = "shots",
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
            adds no bias. A
            :class:`~qiskit_hwlearn.kernels.Kernel` of one observable is applied as it is.
        invisible: ``"project"`` estimates the visible part of an observable that the records
            cannot see whole, and bounds the rest in ``bias_bounds``.
        mitigate_readout: By default a readout calibration is applied wherever the records have
            one. ``False`` gives raw values. ``True`` insists on a calibration for every shot.
        median_of_means: Take the median over this many groups of shots in place of the mean.
        extrapolate: For records at several noise factors, the model that takes them to zero noise:
            ``"exponential"``, which is the default, ``"linear"`` or ``"quadratic"``. ``False``
            gives the value at the lowest factor. See :attr:`Result.extrapolation`.
        errors: ``"shots"`` gives the shot noise. ``"settings"`` takes the error from the scatter
            between settings and jobs, which also holds drift and random errors of the rotations.

    Returns:
        The estimates, their standard errors and bounds on their bias.

    Raises:
        InvisibleObservableError: The measured settings do not determine an observable.

    >>> records = Records.from_counts([[0, 0, 1]], [{"00": 50, "11": 50}])
    >>> estimate(records, ["ZZ", {"ZI": 1, "IZ": 1}])
    <Result: 1 ± 0, 0.00 ± 0.20>
    """
    options = EstimateOptions(
        kernel, invisible, mitigate_readout, median_of_means, extrapolate, errors
    )
    result = estimate_in_silence(records, observables, options)
    for message in result._doubts:
        warn(message)
    return result


class EstimateOptions(NamedTuple):
    """The keyword arguments of :func:`estimate`."""

    kernel: str | Kernel | None = None
    invisible: str = "raise"
    mitigate_readout: bool | None = None
    median_of_means: int | None = None
    extrapolate: str | bool | None = None
    errors: str = "shots"


def estimate_in_silence(
    records: Records, observables: ObservablesLike, options: EstimateOptions
) -> Result:
    """Leave the warnings about the data in the result, for a caller that may take more shots."""
    one_of(options.invisible, "invisible", ("raise", "project"))
    one_of(options.extrapolate, "extrapolate", (None, False, *MODELS))
    one_of(options.errors, "errors", ("shots", "settings"))
    groups = 1
    if options.median_of_means is not None:
        groups = whole_number(options.median_of_means, "median_of_means")
    shots_of(records)
    asked = read_observables(observables, records.num_qubits)
    table, planned_bias = _apply_bias(records, asked, options.kernel)
    parts = by_noise_factor(least_noisy(records) if options.extrapolate is False else records)
    check_model(options.extrapolate, len(parts))
    whole = Evaluation.of(records, table, options.kernel or "planned", options.mitigate_readout)
    evaluations = [_on_part(whole, part, options) for part in parts.values()]
    if len(parts) == 1:
        return _result(evaluations[0], asked, planned_bias, groups)
    if groups > 1:
        raise ValueError(
            "Medians of means cannot be extrapolated. Leave out median_of_means, or pass "
            "extrapolate=False."
        )
    model = str(options.extrapolate or "exponential")
    extrapolated = Extrapolated(np.array(list(parts)), evaluations, model)
    found = with_sampling_error(extrapolated.estimates(), evaluations[0], asked)
    doubts = extrapolated.doubts(found) + _doubts(evaluations[0], extrapolated.at_factors[0])
    variances = found.variances + extrapolated.shortfalls**2
    return Result(extrapolated, found, variances, planned_bias, doubts)


def _on_part(whole: Evaluation, part: Records, options: EstimateOptions) -> Evaluation:
    """Evaluate on the shots of one noise factor, and refuse what they cannot give."""
    readout = whole.readout and whole.readout.for_some(part._batches)
    evaluation = replace(whole, records=part, readout=readout, errors=options.errors)
    if options.invisible == "raise":
        refuse_invisible(
            evaluation.fit.invisible, evaluation.table, "the settings of these records", _WAYS_OUT
        )
    if options.errors == "settings":
        check_comparable(evaluation)
    return evaluation


def _result(evaluation: Evaluation, asked: Observables, planned_bias: Array, groups: int) -> Result:
    found = with_sampling_error(evaluation.estimates(), evaluation, asked)
    doubts = _doubts(evaluation, found)
    if groups == 1:
        return Result(evaluation, found, found.variances, planned_bias, doubts)
    medians = median_of_means(evaluation, groups)
    # The median of skewed groups is off, by about its distance from the unbiased mean.
    variances = np.maximum(
        found.variances * median_inflation(groups), (medians - found.values) ** 2
    )
    return Result(evaluation, found, variances, planned_bias, doubts, medians)


def _doubts(evaluation: Evaluation, found: Estimates) -> list[str]:
    """A scan explains why settings disagree, so it is named first and alone."""
    doubt = label_dependence(evaluation, found)
    if doubt is None and evaluation.errors == "shots":
        doubt = disagreement(evaluation, found)
    unexpanded = (qubit for item in evaluation.table.unexpanded.values() for qubit in item._qubits)
    return ([doubt] if doubt else []) + crosstalk_doubts(evaluation.readout, unexpanded)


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
