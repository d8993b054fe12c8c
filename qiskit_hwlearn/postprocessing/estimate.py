"""Expectation values with error bars, in the four steps of the theory page.

1. Features: ``Settings.blocks`` lists them, with what each setting measures by them.
2. Weights: ``model.fit`` finds them. ``weighing.weigh`` takes both steps, for any kernel.
3. Sums: ``sums.Summed`` adds up each feature in each setting.
4. The error bar: ``error_bars.Evaluation`` adds up the squared influences of the shots.
   ``evaluate.evaluate`` takes these two steps, and adds the noise of a calibration.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._checks import one_of, whole_number
from .._hashing import hashed, text_hash
from .._warn import warn
from ..controls.errors import refuse_invisible
from ..kernels.kernel import Kernel
from ..observables.reading import ObservablesLike
from ..observables.stabilizers import SAMPLED_STABILIZERS
from ..observables.symmetric import MAX_EXPANDED_QUBITS
from ..observables.table import Observables
from ..plans.origin import planned_substitutes, planned_weights
from ..records.records import Records
from .base_result import Origin
from .checks import (
    find_disagreement,
    refuse_larger_errors,
    refuse_lone_settings,
    warn_of_broken_numbers,
)
from .coordinates import Coordinates
from .error_bars import Evaluation
from .estimates import Estimates
from .evaluate import evaluate
from .extrapolation.beside_paths import BesidePaths
from .extrapolation.extrapolated import AtZeroNoise
from .extrapolation.pauli_paths import PauliPaths
from .extrapolation.pieces import extrapolated_by_pieces
from .median import median_inflation, median_of_means
from .options import By, ByFactor, Extrapolate, Options
from .result import Point, Result
from .shots import Shots, Unit
from .totals import as_symmetric
from .weighing import Weighed, weigh

_WAYS_OUT = (
    "Measure more settings, as make_plan chooses them, and merge the records. Or pass "
    "invisible='project' to estimate only the visible part, with the rest in bias_bounds. On a "
    "few qubits, consistent_states(records, qubits).bounds(...) is often far tighter."
)


def estimate(
    records: Records,
    observables: ObservablesLike,
    *,
    kernel: str | Kernel | None = None,
    invisible: str = "raise",
    mitigate_readout: bool | None = None,
    median_of_means: int | None = None,
    extrapolate: Extrapolate = None,
    errors: str = "shots",
    by: By = None,
    laid_out: bool | None = None,
) -> Result:
    """Estimate expectation values, whether or not the plan was made for them.

    Args:
        records: The measured shots.
        observables: One observable or a nested list, on the circuit's original qubits. They need
            not be Hermitian.
        kernel: ``"fitted"`` is unbiased given the measured settings. ``"shadow"`` is the
            classical shadow of a random plan; on other records it equals ``"fitted"``.
            ``"planned"`` is the possibly biased kernel that the plan chose, or the weights that
            it was tuned to. ``None`` means planned where the plan chose either, and fitted
            otherwise. ``"tuned"`` learns the least noisy weights from the records themselves, and
            adds no bias to that of the plan. A
            :class:`~qiskit_hwlearn.kernels.Kernel` of one observable is applied as it is.
        invisible: ``"project"`` estimates the visible part of an observable that the records
            cannot see whole, and bounds the rest in ``bias_bounds``.
        mitigate_readout: By default a readout calibration is applied wherever the records have
            one. ``False`` gives raw values. ``True`` insists on a calibration for every shot.
        median_of_means: Take the median over this many groups of shots in place of the mean.
        extrapolate: For records at several noise factors, the model that takes them to zero noise:
            ``"exponential"``, which is the default, ``"linear"`` or ``"quadratic"``. ``False``
            gives the value at the lowest factor. :class:`PauliPaths` also works at one factor.
            See :attr:`Result.extrapolation`.
        errors: ``"shots"`` gives the shot noise. ``"settings"`` takes the error from the scatter
            between settings and jobs, which also holds drift and random errors of the rotations.
        by: The name of a label. Each of its values, in ascending order, then gets estimates of its
            own along a new first axis. Several names give an axis each, with NaN where the grid
            has no shots. See :attr:`Result.points`.
        laid_out: For records of a circuit that you have transpiled. ``True`` says that the
            observables have its layout applied, and ``False`` that they do not. It is needed where
            both readings are possible and differ.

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
    table = records._reader(observables, laid_out=laid_out)

    def at_point(shots: ByFactor, _: object) -> Point:
        if groups > 1 and (len(shots) > 1 or isinstance(extrapolate, PauliPaths)):
            raise ValueError(
                "Medians of means cannot be extrapolated. Leave out median_of_means, or pass "
                "extrapolate=False."
            )
        point = estimate_point(
            shots, table, options, kernel, project=invisible == "project", allow_nan=True
        )
        return point if groups == 1 else _with_medians(point, groups)

    points, scan = options.at_each_point(records, at_point)
    found = Estimates.joined([point.estimates for point in points])
    result = Result._of(found, Coordinates.of_observables(table), scan, _points=points)
    if groups == 1:
        return result
    lack = "Medians of means have no covariance here, and no derivative. Estimate without them."
    return replace(result, _origin=Origin(None, result._coordinates, scan, lack))


def estimate_point(
    shots: ByFactor,
    asked: Observables,
    options: Options,
    kernel: str | Kernel | None = "fitted",
    *,
    project: bool = False,
    allow_nan: bool = False,
    are_alike: bool = False,
) -> Point:
    """Estimate on the shots of one state.

    Args:
        allow_nan: Observables on a qubit with a dead readout get NaN, unless all do.
        are_alike: As in :class:`Decaying`.
    """
    # What is really estimated. For a plain sum of Pauli strings, that is what was asked.
    table, planned_bias = _apply_bias(shots, asked, kernel)
    table, is_blocked = without_blocked(table, _dead_qubits(shots, table, allow_nan))
    table = in_measurable_form(shots, table, kernel)

    # Steps 1 and 2: features and weights, at each noise factor
    weighed = [weigh(own, table, kernel or "planned") for own in shots.values()]
    for own in weighed:
        if not project:
            refuse_invisible(own.fit.invisible, table, "the settings of these records", _WAYS_OUT)
        refuse_lone_settings(own.shots, own.fit, table.name)

    # The χ² test. It needs the sums too, and hands them on.
    weighed, evaluation = with_checked_units(weighed, table.name, options)

    # Steps 3 and 4: sums and the error bar
    extrapolated: AtZeroNoise | None = None
    if isinstance(options.extrapolate, PauliPaths):
        at_factors = [evaluate(own.shots, own.fit) for own in weighed]
        extrapolated = BesidePaths(options.extrapolate, shots, table, at_factors)
        found = extrapolated.estimates
        at_lowest = at_factors[0]
    elif len(weighed) == 1:
        found = at_lowest = evaluate(weighed[0].shots, weighed[0].fit, evaluation)
    else:
        extrapolated = fit = extrapolated_by_pieces(shots, weighed, options.model, are_alike)
        found = extrapolated.estimates
        at_lowest = extrapolated.at_factors[0]
        # The factors need not miss the same part of an observable, so their bounds add up.
        missed = np.transpose([own.fit.bias_bounds() for own in weighed])
        planned_bias = planned_bias + (missed * fit.gains).sum(axis=1)

    found = _with_sampling_error(found, weighed[0].shots, asked)
    values = np.where(is_blocked, np.nan, found.values)
    found = found.changed(values=values, bias_bounds=found.bias_bounds + planned_bias)
    return Point(found.undefined_at(is_blocked), weighed, at_lowest, extrapolated, planned_bias)


def with_checked_units(
    weighed: list[Weighed], name: Callable[[int], str], options: Options
) -> tuple[list[Weighed], Evaluation | None]:
    """Test the shots at each noise factor. Where groups of them disagree, make those the units.

    If nothing changes, the evaluation that was begun at the lowest factor comes back too.
    """
    refuse_larger_errors(weighed[0].shots, weighed[0].fit)
    warn_of_broken_numbers(weighed[0].shots)
    evaluations = [Evaluation.of(own.shots, own.fit) for own in weighed]
    tested = evaluations if options.covers_disagreement else []
    disagreement = next(filter(None, map(find_disagreement, tested)), None)
    if disagreement is None:
        return weighed, evaluations[0]
    finding = disagreement.describe(name(disagreement.owner))
    if weighed[0].shots.unit is Unit.DRAW:  # Its errors are from the scatter already.
        warn(f"{finding} This is their mean.")
        return weighed, evaluations[0]
    ending = ", as with errors='settings'." if disagreement.unit is Unit.SETTING else "."
    warn(f"{finding} The error bars are taken from this scatter{ending}")
    return [own._replace(shots=own.shots.with_unit(disagreement.unit)) for own in weighed], None


def in_measurable_form(
    shots: ByFactor, table: Observables, kernel: str | Kernel | None
) -> Observables:
    """Write observables out as Pauli strings, or gather them up, where the shots need that."""
    listed = list(shots.values())
    if listed[0].are_totals:
        if isinstance(kernel, Kernel):
            raise ValueError("A Kernel needs every qubit's outcome. For totals, leave out kernel.")
        return as_symmetric(table, any(own.detection_noise for own in listed))
    # Crosstalk is calibrated for each parity. Weights of a tuned plan are for the whole projector.
    if not table.unexpanded or not any(r.is_twirled for own in listed for r in own.readouts):
        return table
    if kernel in (None, "planned") and any(planned_weights(listed[0].purposes, table)):
        return table
    return table.expanded(
        owner
        for owner, item in table.unexpanded.items()
        if len(item._qubits) <= MAX_EXPANDED_QUBITS
    )


def _dead_qubits(shots: ByFactor, table: Observables, allow_nan: bool) -> list[int]:
    """Those whose readout no calibration can invert. If they leave no value, refuse."""
    dead = np.unique(np.concatenate([own.dead_qubits for own in shots.values()])).tolist()
    if dead and (not allow_nan or table.act_on(dead).all()):
        needed = np.array([qubit for qubit in dead if table.act_on([qubit]).any()])
        for own in shots.values():
            own.refuse_dead(needed)
    return dead


def without_blocked(table: Observables, dead: list[int]) -> tuple[Observables, Array]:
    """Put 0 in place of the observables that act on dead qubits, and mark them."""
    is_blocked = table.act_on(dead) if dead else np.zeros(len(table), dtype=bool)
    blocked = np.flatnonzero(is_blocked)
    if not len(blocked):
        return table, is_blocked
    warn(
        f"The readout of the qubits {dead} cannot be inverted, so the observables that act on "
        "them get the value NaN. Run on other qubits, or with mitigate_readout=False."
    )
    zeros = Observables(table.num_qubits, blocked.shape, np.zeros(len(blocked)), ())
    return table.replaced(blocked, zeros), is_blocked


def _with_medians(point: Point, groups: int) -> Point:
    means = point.estimates
    medians = np.where(np.isnan(means.values), np.nan, median_of_means(point.weighed[0], groups))
    # The median of skewed groups is off, by about its distance from the unbiased mean.
    stds = np.maximum(
        means.stds * np.sqrt(median_inflation(groups)), np.abs(medians - means.values)
    )
    found = Estimates.exact(medians).with_errors(hashed(np.arange(len(stds))), stds)
    return point._replace(estimates=found.changed(bias_bounds=means.bias_bounds))


def _apply_bias(
    shots: ByFactor, table: Observables, kernel: str | Kernel | None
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
    purposes = [purpose for own in shots.values() for purpose in own.purposes]
    return planned_substitutes(purposes, table, insist=kernel == "planned")


def _with_sampling_error(found: Estimates, shots: Shots, asked: Observables) -> Estimates:
    """One target has the same sample, and so the same error, in every result."""
    if not asked.sampled:
        return found
    owners = np.array(sorted(asked.sampled))
    names = np.array([text_hash(key.hex()) for key in asked.select(owners).fingerprints])
    variances = sampling_variances(shots, asked, found.values)
    return found.with_errors(names, np.sqrt(variances[owners]), owners)


def sampling_variances(shots: Shots, asked: Observables, fidelities: Array) -> Array:
    """Var ⟨S⟩ / M for M stabilizers S, and 0 for observables that are not sampled.

    Var ⟨S⟩ is the scatter of their estimates beyond shot noise. It is also Σ p², over the chances
    p of the nontrivial error syndromes, and so at most (1 − F)².
    """
    variances = np.zeros(len(asked))
    for owner in asked.sampled:
        strings = _one_by_one(asked.select([owner]))
        own = weigh(shots, strings, "fitted")
        found = evaluate(own.shots, own.fit)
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
