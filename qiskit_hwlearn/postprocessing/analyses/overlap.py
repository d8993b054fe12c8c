"""The overlap tr ρσ and the fidelity of an experiment with another, or with a known state."""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector

from ..._arrays import Array
from ..._hashing import hashed
from ..._warn import warn
from ...controls.axes.settings import AxisSettings
from ...controls.errors import InvisibleObservableError
from ...observables.reading import read_observables
from ...records.records import Records
from ..checks.crosstalk import warn_of_crosstalk
from ..checks.pooled_scans import warn_of_pooled_scan
from ..estimate import estimate_point
from ..options import Options
from ..shots import shots_of
from ..uncertainty.estimates import Estimates
from ..uncertainty.result import BaseResult
from .hamming import estimators
from .hamming.draws import DrawnShots, estimates_over_draws
from .hamming.randomness import (
    MIN_DRAWS,
    shared_draws,
    warn_of_amplitude_error,
    why_not_random,
    why_uneven,
)
from .known_states import purification, purity_of, reduced_root
from .purity import MAX_PURITY_QUBITS, purity_of_one, traces_at_zero_noise
from .subsystems import SubsystemsLike, check_own_rotations, check_resolved, read_subsystems

_PURE = 1 - 1e-9
_MIN_SIGNIFICANCE = 2
_MIN_TELLING_SHOTS = 100  # Fewer may agree by chance.


@dataclass(frozen=True, eq=False, repr=False)
class OverlapResult(BaseResult):
    """Overlaps in the shape of the subsystems.

    Attributes:
        evs: Unbiased estimates of tr ρσ.
        stds: Their standard errors.
        bias_bounds: The most by which rounded axes can shift them.
    """

    _fidelities: Array = field(kw_only=True)
    _fidelity_stds: Array = field(kw_only=True)
    _is_read_only = False

    @property
    def fidelities(self) -> Array:
        """tr ρσ / max(tr ρ², tr σ²), which is 1 only for equal states. For σ = ψψ† it is ψ†ρψ.

        Noise can carry it above 1. As a ratio it has a bias, of less than half an error bar. It is
        NaN, with a warning, where the records do not give the purities.
        """
        if np.isnan(self._fidelities).any():
            warn(
                "The fidelity of mixed states needs their purities, which these records do not "
                "tell from zero. Take more shots in each locally random setting, or use evs."
            )
        return self._fidelities

    @property
    def fidelity_stds(self) -> Array:
        """Their standard errors, to first order."""
        return self._fidelity_stds


class _Row(NamedTuple):
    overlap: Estimates
    fidelity: tuple[float, float]  # with its error


def overlap(
    a: Records,
    b: Records | Statevector | DensityMatrix | QuantumCircuit,
    subsystems: SubsystemsLike,
    *,
    mitigate_readout: bool | None = None,
    extrapolate: str | bool | None = None,
    errors: str = "shots",
    by: str | None = None,
) -> OverlapResult:
    """Estimate tr ρσ on subsystems of k qubits, and from it the fidelity.

    It is the mean of 2ᵏ (−2)^−D over locally random settings, and over pairs of an outcome of ρ and
    one of σ, with D their Hamming distance (Elben et al.).

    Args:
        a: The shots of ρ.
        b: The shots of σ in the same locally random settings. Or σ itself, on all the qubits.
            Then other settings will do too if they see σ, and k ≤ 8.
        subsystems: One list of up to 20 qubits, or a list of such lists.
        mitigate_readout: As in :func:`estimate`. Each experiment uses its own calibration.
        extrapolate: As in :func:`estimate`. If both experiments have several noise factors, they
            must have the same.
        errors: As in :func:`estimate`. Over random settings, errors are over settings anyway.
        by: As in :func:`estimate`. If ``b`` has that label too, each point is compared with its
            like, and else with all of ``b``.

    Returns:
        The overlaps and the fidelities, with their standard errors.

    Raises:
        InvisibleObservableError: The settings differ, or do not determine an overlap.
    """
    options = Options.read(a, mitigate_readout, extrapolate, errors, by)
    for records in [a, b] if isinstance(b, Records) else [a]:
        check_resolved(records, "an overlap")
    listed, is_single = read_subsystems(subsystems, a.num_qubits)
    for qubits in listed:
        estimators.check_size(qubits)
    if isinstance(b, Records):
        _check_independent(a, b)
        theirs = Options.read(b, mitigate_readout, extrapolate, errors, by)
        partners = theirs.split(b) if by is not None and by in b.labels else None
        options = replace(options, mitigate=options.mitigate or theirs.mitigate)
    else:
        root = purification(b, a.num_qubits)

    def at_point(step: Records, point: Any) -> list[_Row]:
        if not isinstance(b, Records):
            return _with_state(step, root, listed, options)
        if partners is not None and point not in partners:
            raise ValueError("The second experiment lacks this point. Select those that both have.")
        return _between_experiments(
            step, b if partners is None else partners[point], listed, options
        )

    points, scan = options.at_each_point(a, at_point)
    rows = list(itertools.chain(*points))
    shape = () if is_single else (len(listed),)
    columns = np.transpose([row.fidelity for row in rows])
    values, stds = columns.reshape(2, *[len(points)] * bool(scan), *shape)
    found = Estimates.joined([row.overlap for row in rows])
    return OverlapResult._of(found, shape, scan, _fidelities=values, _fidelity_stds=stds)


def _between_experiments(
    a: Records, b: Records, listed: list[tuple[int, ...]], options: Options
) -> list[_Row]:
    parts, pairs = _paired_factors(a, b, options)
    for records in pairs[0]:
        warn_of_pooled_scan(records, itertools.chain(*listed))
    for qubits, records in itertools.product(listed, itertools.chain(*pairs)):
        check_own_rotations(records, qubits, "overlap")
        estimators.check_random(records, qubits)
    draws = [shared_draws(_draws_of(first), _draws_of(second)) for first, second in pairs]
    _warn_of_copy(*pairs[0], draws[0])
    rows = []
    for qubits in listed:
        traces = [
            _traces(*pair, own, qubits, options) for pair, own in zip(pairs, draws, strict=True)
        ]
        count = min(map(len, traces))
        found = traces_at_zero_noise(
            parts, [t.take(slice(count)) for t in traces], qubits, options.model
        )
        rows.append(_Row(found.take(slice(1)), _fidelity(found)))
    return rows


def _paired_factors(
    a: Records, b: Records, options: Options
) -> tuple[dict[float, Records], list[tuple[Records, Records]]]:
    """An experiment with only one noise factor is taken as it is."""
    each = replace(options, extrapolate=False if options.extrapolate is False else None)
    ours = each.by_factor(a)
    theirs = each.by_factor(b)
    if min(len(ours), len(theirs)) > 1 and ours.keys() != theirs.keys():
        raise ValueError(
            f"The experiments have the noise factors {list(ours)} and {list(theirs)}, so their "
            "overlap lies on no one curve. Select the factors that both have."
        )
    parts = options.by_factor(a if len(ours) > 1 else b)
    return parts, [
        (ours.get(f, ours[min(ours)]), theirs.get(f, theirs[min(theirs)])) for f in parts
    ]


def _traces(
    a: Records, b: Records, draws: tuple[Array, Array], qubits: tuple[int, ...], options: Options
) -> Estimates:
    """tr ρσ, and then tr ρ² and tr σ² if the shots give them."""
    if reason := why_uneven(_draws_of(a).take(draws[0]), qubits):
        raise InvisibleObservableError(
            f"The settings that both experiments share are not locally random: {reason}. "
            "Run one random_plan in both."
        )
    warn_of_amplitude_error(a, b)
    first = DrawnShots(a, qubits, options.mitigate, draws[0])
    second = DrawnShots(b, qubits, options.mitigate, draws[1])
    estimators.check_pairs(first, 1.0 * first.counts * second.counts)
    warn_of_crosstalk(first.readout, qubits)
    warn_of_crosstalk(second.readout, qubits)
    means = [partial(estimators.overlap_over_draws, first, second)]
    if _has_pairs(first) and _has_pairs(second):
        means += [partial(estimators.purity_over_draws, shots) for shots in (first, second)]
    return estimates_over_draws(*means)


def _with_state(
    a: Records, root: Array, listed: list[tuple[int, ...]], options: Options
) -> list[_Row]:
    parts = options.by_factor(a)
    warn_of_pooled_scan(parts[min(parts)], itertools.chain(*listed))
    rows = []
    for qubits in listed:
        reduced = reduced_root(root, qubits)
        is_random = not any(why_not_random(records, qubits) for records in parts.values())
        if is_random or len(qubits) > MAX_PURITY_QUBITS:
            traces = [_over_draws(records, qubits, reduced, options) for records in parts.values()]
            found = traces_at_zero_noise(parts, traces, qubits, options.model)
        else:
            state = SparsePauliOp.from_operator(reduced @ reduced.conj().T, atol=1e-14, rtol=0)
            observable = read_observables(state.apply_layout(list(qubits[::-1]), a.num_qubits))
            found = estimate_point(a, observable, options, None).estimates
        rows.append(
            _Row(found, _fidelity_with_state(found, purity_of(reduced), parts, qubits, options))
        )
    return rows


def _over_draws(
    records: Records, qubits: tuple[int, ...], root: Array, options: Options
) -> Estimates:
    estimators.check_random(records, qubits)
    shots = DrawnShots(records, qubits, options.mitigate)
    warn_of_crosstalk(shots.readout, qubits)
    found = estimates_over_draws(partial(estimators.overlap_with_state, records, shots, root))
    return found.changed(bias_bounds=np.array([_rounding_bound(records, qubits)]))


def _fidelity_with_state(
    found: Estimates,
    known: float,
    parts: dict[float, Records],
    qubits: tuple[int, ...],
    options: Options,
) -> tuple[float, float]:
    """The Hamming estimator goes first, as its error then cancels best against the overlap's."""
    if known >= _PURE:
        return found.values[0], found.stds[0]
    for method in ("hamming", "pauli"):
        with suppress(ValueError):
            measured = purity_of_one(parts, qubits, method, options)
            return _fidelity(
                Estimates.joined([found, measured, Estimates.exact(np.array([known]))])
            )
    return np.nan, np.nan


def _has_pairs(shots: DrawnShots) -> bool:
    return bool(np.count_nonzero(shots.num_pairs) >= MIN_DRAWS)


def _fidelity(traces: Estimates) -> tuple[float, float]:
    """F = O / P with P the larger purity, and δF = (δO − F δP) / P."""
    if len(traces) < 3:
        return np.nan, np.nan
    value, first, second = traces.values
    gap_variance = traces.mapped(np.array([[0.0, 1, -1]])).variances.of_shots[0]
    largest = _larger(first, second, gap_variance)
    # Beside an exact purity, a measured one counts as soon as it may be the larger.
    margin = 0 if traces.stds[2] else traces.stds[1]
    larger = 1 if first + margin > second else 2
    if largest <= _MIN_SIGNIFICANCE * traces.stds[larger]:
        return np.nan, np.nan
    slopes = (np.eye(3)[0] - value / largest * np.eye(3)[larger]) / largest
    return value / largest, traces.mapped(slopes[None]).stds[0]


def _larger(first: float, second: float, gap_variance: float) -> float:
    """The larger of two noisy values is too large. So the noise is taken out of their gap."""
    return float(first + second + np.sqrt(max((first - second) ** 2 - gap_variance, 0))) / 2


def _rounding_bound(records: Records, qubits: tuple[int, ...]) -> float:
    """Axes that are off by angles α move σ by at most Σ α / √2, and the kernel has the norm 3ᵏ.

    By Cauchy and Schwarz, the overlap then moves by at most 3^(k/2) Σ α / √2.
    """
    settings = _draws_of(records)
    angles = (settings.resolutions + settings.pulse_tilts)[
        settings.index[settings.zone_of[list(qubits)]]
    ]
    return float(3 ** (len(qubits) / 2) * angles.sum(axis=0).max() / np.sqrt(2))


def _draws_of(records: Records) -> AxisSettings:
    settings: AxisSettings = shots_of(records).by_draw.design.settings.as_axes()
    return settings


def _check_independent(a: Records, b: Records) -> None:
    if a.num_qubits != b.num_qubits:
        raise ValueError(
            f"The experiments have {a.num_qubits} and {b.num_qubits} qubits. Import the same "
            "qubits of both, in the same order."
        )
    twins = ((x, y) for x in a._batches for y in b._batches if x.identity == y.identity)
    if any(np.isin(x.place_in_source[0], y.place_in_source[0]).any() for x, y in twins):
        raise ValueError(
            "Both experiments hold the same shots, which would make their overlap too large. "
            "For the overlap of a state with itself, use purity."
        )


def _warn_of_copy(a: Records, b: Records, draws: tuple[Array, Array]) -> None:
    """A copy that was imported anew, or simulated with one seed, shows only in its outcomes."""
    contents = []
    for records, own in zip((a, b), draws, strict=True):
        shots = shots_of(records).by_draw
        ones = shots.hamming_weights(np.arange(records.num_qubits))
        outcomes = hashed(ones, shots.bits(np.zeros(1, dtype=np.intp), slice(0, len(shots)))[0])
        contents.append(np.add.reduceat(outcomes, shots.bounds[:-1])[own])
    if min(a.num_shots, b.num_shots) >= _MIN_TELLING_SHOTS and np.array_equal(
        contents[0], contents[1]
    ):
        warn(
            "Both experiments have the same outcomes in every setting. If one is a copy of the "
            "other, their overlap is too large: use purity, or another seed for each run."
        )
