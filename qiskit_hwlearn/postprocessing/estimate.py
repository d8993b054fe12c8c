"""Expectation values with error bars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._checks import one_of, whole_number
from .._hashing import hashed, text_hash
from ..controls.errors import refuse_invisible
from ..kernels.kernel import Kernel
from ..observables.reading import ObservablesLike, read_observables
from ..observables.stabilizers import SAMPLED_STABILIZERS
from ..observables.table import Observables
from ..plans.origin import planned_substitutes
from ..records.records import Records
from .checks.consistency import check_comparable, warn_of_disagreement
from .checks.crosstalk import warn_of_crosstalk
from .checks.numbers import warn_of_broken_numbers
from .checks.pooled_scans import warn_of_label_dependence
from .checks.pulse_pairs import warn_of_larger_error
from .extrapolation.extrapolated import Decaying, Extrapolated
from .extrapolation.pieces import Pieces
from .linear.evaluation import Evaluation
from .linear.forms import in_measurable_form
from .linear.median import median_inflation, median_of_means
from .options import Options
from .result import Point, Result
from .uncertainty.estimates import Estimates
from .uncertainty.influences import Unit
from .uncertainty.result import Origin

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
    by: str | None = None,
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
        by: The name of a label. Each of its values, in ascending order, then gets estimates of its
            own along a new first axis. See :attr:`Result.points`.

    Returns:
        The estimates, their standard errors and bounds on their bias.

    Raises:
        InvisibleObservableError: The measured settings do not determine an observable.

    >>> records = Records.from_counts([[0, 0, 1]], [{"00": 50, "11": 50}])
    >>> estimate(records, ["ZZ", {"ZI": 1, "IZ": 1}])
    <Result: 1.000 ± 0.027, 0.00 ± 0.20>
    """
    one_of(invisible, "invisible", ("raise", "project"))
    groups = 1 if median_of_means is None else whole_number(median_of_means, "median_of_means")
    options = Options.read(records, mitigate_readout, extrapolate, errors, by)
    table = read_observables(observables, records.num_qubits)

    def at_point(step: Records, _: object) -> Point:
        if groups > 1 and len(options.by_factor(step)) > 1:
            raise ValueError(
                "Medians of means cannot be extrapolated. Leave out median_of_means, or pass "
                "extrapolate=False."
            )
        point = estimate_point(step, table, options, kernel, project=invisible == "project")
        return point if groups == 1 else _with_medians(point, groups)

    points, scan = options.at_each_point(records, at_point)
    found = Estimates.joined([point.estimates for point in points])
    result = Result._of(found, table.shape, scan, _points=points)
    if groups == 1:
        return result
    lack = "Medians of means have no covariance here, and no derivative. Estimate without them."
    return replace(result, _origin=Origin(None, scan, lack))


def estimate_point(
    records: Records,
    asked: Observables,
    options: Options,
    kernel: str | Kernel | None = "fitted",
    *,
    project: bool = False,
    are_alike: bool = False,
) -> Point:
    """Estimate on the shots of one state. See :class:`Decaying` for ``are_alike``."""
    table, planned_bias = _apply_bias(records, asked, kernel)
    parts = options.by_factor(records)
    evaluations = evaluations_of(list(parts.values()), table, options, kernel or "planned")
    for evaluation in evaluations:
        if not project:
            lack = evaluation.fit.invisible
            refuse_invisible(lack, evaluation.table, "the settings of these records", _WAYS_OUT)
        check_comparable(evaluation)
    extrapolated = None
    if len(parts) == 1:
        found = at_lowest = evaluations[0].estimates()
        bias_bounds = found.bias_bounds
    else:
        extrapolated = _extrapolated(parts, evaluations, options.model, are_alike)
        found = extrapolated.estimates
        at_lowest = extrapolated.at_factors[0]
        # The factors need not miss the same part of an observable, so their bounds add up.
        missed = np.transpose([item.fit.invisible.bounds(len(table)) for item in evaluations])
        bias_bounds = found.bias_bounds + (missed * extrapolated.gains).sum(axis=1)
    check_data(evaluations[0], at_lowest)
    found = _with_sampling_error(found, evaluations[0], asked)
    found = found.changed(bias_bounds=bias_bounds + planned_bias)
    return Point(found, evaluations, at_lowest, extrapolated, planned_bias)


def evaluations_of(
    parts: Sequence[Records], table: Observables, options: Options, kernel: str | Kernel
) -> list[Evaluation]:
    """Evaluate at each noise factor, with the observables in a form that suits them all."""
    for part in parts:
        table = in_measurable_form(table, part, kernel, options.mitigate)
    return [Evaluation(part, table, kernel, options.mitigate, options.unit) for part in parts]


def check_data(evaluation: Evaluation, found: Estimates) -> None:
    """A scan explains why settings disagree, so it is named first and alone."""
    if not warn_of_label_dependence(evaluation, found) and evaluation.unit is Unit.SHOT:
        warn_of_disagreement(evaluation, found)
    warn_of_larger_error(evaluation)
    warn_of_broken_numbers(evaluation.records)
    unexpanded = evaluation.table.unexpanded.values()
    warn_of_crosstalk(evaluation.readout, (qubit for item in unexpanded for qubit in item._qubits))


def _extrapolated(
    parts: dict[float, Records], evaluations: list[Evaluation], model: str, are_alike: bool
) -> Extrapolated:
    table = evaluations[0].table
    fit = evaluations[0].fit
    pieces = Pieces.of(evaluations)
    found = [
        item.estimates_of(pieces.apart(item.fit, number), pieces.owners)
        for number, item in enumerate(evaluations)
    ]
    constants = fit.constants + np.bincount(pieces.owners, pieces.mixed[:, 0], len(fit))
    ranges = table.norm_bounds()
    layout = Decaying(
        constants, pieces.owners, pieces.weights, pieces.bounds, ranges, table.name, are_alike
    )
    return Extrapolated(parts, found, layout, model)


def _with_medians(point: Point, groups: int) -> Point:
    means = point.estimates
    medians = median_of_means(point.evaluations[0], groups)
    # The median of skewed groups is off, by about its distance from the unbiased mean.
    stds = np.maximum(
        means.stds * np.sqrt(median_inflation(groups)), np.abs(medians - means.values)
    )
    found = Estimates.exact(medians).with_errors(hashed(np.arange(len(stds))), stds)
    return point._replace(estimates=found.changed(bias_bounds=means.bias_bounds))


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


def _with_sampling_error(found: Estimates, evaluation: Evaluation, asked: Observables) -> Estimates:
    """One target has the same sample, and so the same error, in every result."""
    if not asked.sampled:
        return found
    owners = np.array(sorted(asked.sampled))
    names = np.array([text_hash(key.hex()) for key in asked.select(owners).fingerprints])
    variances = sampling_variances(evaluation, asked, found.values)
    return found.with_errors(names, np.sqrt(variances[owners]), owners)


def sampling_variances(evaluation: Evaluation, asked: Observables, fidelities: Array) -> Array:
    """Var ⟨S⟩ / M for M stabilizers S, and 0 for observables that are not sampled.

    Var ⟨S⟩ is the scatter of their estimates beyond shot noise. It is also Σ p², over the chances
    p of the nontrivial error syndromes, and so at most (1 − F)².
    """
    variances = np.zeros(len(asked))
    for owner in asked.sampled:
        strings = _one_by_one(asked.select([owner]))
        found = replace(evaluation, table=strings, kernel="fitted").estimates()
        scatter = found.values.var(ddof=1) - found.variances.of_shots.mean()
        variances[owner] = np.clip(scatter, 0, (1 - fidelities[owner]) ** 2) / SAMPLED_STABILIZERS
    return variances


def _one_by_one(table: Observables) -> Observables:
    starts = np.cumsum([0, *map(len, table.strings)])
    batches = [
        replace(batch, owners=start + np.arange(len(batch)), coeffs=np.sign(batch.coeffs))
        for start, batch in zip(starts, table.strings, strict=False)
    ]
    return Observables.from_strings(table.num_qubits, (int(starts[-1]),), batches)
