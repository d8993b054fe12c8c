"""The overlap tr ρσ and the fidelity of an experiment with another, or with a known state."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector

from .._arrays import Array
from .._hashing import hashed
from .._warn import warn
from ..controls.errors import InvisibleObservableError
from ..observables.reading import read_observables
from ..postprocessing.base_result import BaseResult
from ..postprocessing.estimate import estimate_point
from ..postprocessing.estimates import Estimates
from ..postprocessing.extrapolation.models import check_model
from ..postprocessing.options import By, ByFactor, Options
from ..postprocessing.shots import Shots
from ..records.records import Records
from .hamming import Draws, check_size
from .known_states import purification, purity_of, reduced_root
from .purity import MAX_PURITY_QUBITS, purity_of_one, traces_at_zero_noise
from .randomness import (
    MIN_DRAWS,
    check_random,
    distinct_draws,
    drawn_settings,
    refuse_pooled_states,
    shared_draws,
    why_not_random,
    why_uneven,
)
from .subsystems import (
    SubsystemsLike,
    check_own_rotations,
    check_resolved,
    of_subsystems,
    read_subsystems,
)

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
    by: By = None,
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
    options = Options.read(a, mitigate_readout, extrapolate, errors, by).without_paths()
    for records in [a, b] if isinstance(b, Records) else [a]:
        check_resolved(records, "an overlap")
    listed, is_single = read_subsystems(subsystems, a.num_qubits)
    for qubits in listed:
        check_size(qubits)
    if isinstance(b, Records):
        _check_independent(a, b)
        theirs = Options.read(b, mitigate_readout, extrapolate, errors, by)
        shared = tuple(label for label in theirs.by if label in b.labels)
        partners = replace(theirs, by=shared).split(b) if shared else None
        # An experiment with only one noise factor is taken as it is.
        each = False if extrapolate is False else None
        theirs = replace(theirs, extrapolate=each)
    else:
        root = purification(b, a.num_qubits)

    def at_point(shots: ByFactor, point: Any) -> list[_Row]:
        if not isinstance(b, Records):
            return _with_state(shots, root, listed, options)
        point = point and tuple(point[options.by.index(label)] for label in shared)
        if partners is not None and point not in partners:
            raise ValueError("The second experiment lacks this point. Select those that both have.")
        others = theirs.shots(b if partners is None else partners[point])
        check_model(extrapolate, max(len(shots), len(others)))
        return _between_experiments(shots, others, listed, options.model)

    ours = replace(options, extrapolate=each) if isinstance(b, Records) else options
    points, scan = ours.at_each_point(a, at_point)
    rows = list(itertools.chain(*points))
    coordinates = of_subsystems("Overlap", listed, is_single)
    columns = np.transpose([row.fidelity for row in rows])
    values, stds = columns.reshape(2, *[len(points)] * bool(scan), *coordinates.shape)
    if scan is not None:
        values, stds = map(scan.spread, (values, stds))
    found = Estimates.joined([row.overlap for row in rows])
    return OverlapResult._of(found, coordinates, scan, _fidelities=values, _fidelity_stds=stds)


def _between_experiments(
    ours: ByFactor, theirs: ByFactor, listed: list[tuple[int, ...]], model: str
) -> list[_Row]:
    if min(len(ours), len(theirs)) > 1 and ours.keys() != theirs.keys():
        raise ValueError(
            f"The experiments have the noise factors {list(ours)} and {list(theirs)}, so their "
            "overlap lies on no one curve. Select the factors that both have."
        )
    factors = ours if len(ours) > 1 else theirs
    pairs = [(ours.get(f, ours[min(ours)]), theirs.get(f, theirs[min(theirs)])) for f in factors]
    for qubits, shots in itertools.product(listed, itertools.chain(*pairs)):
        check_own_rotations(shots, qubits, "overlap")
        check_random(shots, qubits)
    for shots in pairs[0]:
        refuse_pooled_states(shots, sorted(set(itertools.chain(*listed))))
    draws = [shared_draws(*map(drawn_settings, pair)) for pair in pairs]
    _refuse_a_copy(pairs[0], draws[0])
    rows = []
    for qubits in listed:
        traces = [_traces(pair, own, qubits) for pair, own in zip(pairs, draws, strict=True)]
        count = min(map(len, traces))
        found = traces_at_zero_noise(factors, [t.take(slice(count)) for t in traces], qubits, model)
        rows.append(_Row(found.take(slice(1)), _fidelity(found)))
    return rows


def _traces(pair: Sequence[Shots], shared: Sequence[Array], qubits: tuple[int, ...]) -> Estimates:
    """tr ρσ, and then tr ρ² and tr σ² if the shots give them."""
    first, second = map(Draws, pair, repeat(qubits), shared)
    if reason := why_uneven(first.settings, qubits):
        raise InvisibleObservableError(
            f"The settings that both experiments share are not locally random: {reason}. "
            "Run one random_plan in both."
        )
    second.names = first.names  # Their axes may differ by rounding, and still be one draw.
    traces = [first.overlap(second)]
    if all(np.count_nonzero(own.num_pairs) >= MIN_DRAWS for own in (first, second)):
        traces += [first.purity(), second.purity()]
    return Estimates.joined(traces)


def _with_state(
    shots: ByFactor, root: Array, listed: list[tuple[int, ...]], options: Options
) -> list[_Row]:
    rows = []
    for qubits in listed:
        reduced = reduced_root(root, qubits)
        is_random = not any(why_not_random(own, qubits) for own in shots.values())
        if is_random or len(qubits) > MAX_PURITY_QUBITS:
            for own in shots.values():
                check_random(own, qubits)
            refuse_pooled_states(shots[min(shots)], qubits)
            traces = [Draws(own, qubits).overlap_with_state(reduced) for own in shots.values()]
            found = traces_at_zero_noise(shots, traces, qubits, options.model)
        else:
            state = SparsePauliOp.from_operator(reduced @ reduced.conj().T, atol=1e-14, rtol=0)
            laid_out = state.apply_layout(list(qubits[::-1]), shots[min(shots)].num_qubits)
            found = estimate_point(shots, read_observables(laid_out), options, None).estimates
        fidelity = _fidelity_with_state(found, purity_of(reduced), shots, qubits, options)
        rows.append(_Row(found, fidelity))
    return rows


def _fidelity_with_state(
    found: Estimates,
    known: float,
    shots: ByFactor,
    qubits: tuple[int, ...],
    options: Options,
) -> tuple[float, float]:
    """The Hamming estimator goes first, as its error then cancels best against the overlap's."""
    if known >= _PURE:
        return found.values[0], found.stds[0]
    for method in ("hamming", "pauli"):
        with suppress(ValueError):
            measured = purity_of_one(shots, qubits, method, options)
            return _fidelity(
                Estimates.joined([found, measured, Estimates.exact(np.array([known]))])
            )
    return np.nan, np.nan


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


def _refuse_a_copy(pair: Sequence[Shots], shared: Sequence[Array]) -> None:
    """A copy that was imported anew, or simulated with one seed, shows only in its outcomes."""
    contents = []
    for shots, own in zip((item.by_draw for item in pair), shared, strict=True):
        outcomes = hashed(shots.ones(np.arange(shots.num_qubits)), shots.ones(np.arange(1)))
        draw_of = distinct_draws(shots)[1]
        totals = np.zeros(draw_of.max() + 1, dtype=np.uint64)
        np.add.at(totals, draw_of[shots.setting_of], outcomes)
        contents.append(totals[own])
    if min(map(len, pair)) >= _MIN_TELLING_SHOTS and np.array_equal(contents[0], contents[1]):
        raise ValueError(
            "Both experiments have the same outcomes in every setting, so one is a copy of the "
            "other, and their overlap would be too large. Use purity, or another seed for each run."
        )
