"""Purities and second Rényi entropies of subsystems."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, divided_or_zero, sparse
from .._checks import one_of
from .._warn import warn
from ..controls.errors import InvisibleObservableError
from ..observables.strings import TooLargeError
from ..observables.table import Observables
from ..postprocessing.base_result import BaseResult
from ..postprocessing.checks import refuse_lone_settings
from ..postprocessing.error_bars import FULL_LEVERAGE
from ..postprocessing.estimate import with_checked_units
from ..postprocessing.estimates import Estimates, named_by
from ..postprocessing.evaluate import evaluate
from ..postprocessing.extrapolation.extrapolated import Decaying, Extrapolated, errors_of_qubits
from ..postprocessing.options import By, ByFactor, Options
from ..postprocessing.sums import Summed
from ..postprocessing.weighing import Weighed, weigh
from ..records.records import Records
from .hamming import (
    MAX_HAMMING_QUBITS,
    Draws,
    check_pairs,
    check_size,
    draw_shares,
    variance_of_pairs,
)
from .randomness import check_random, refuse_pooled_states
from .subsystems import (
    BOUNDS_INSTEAD,
    SubsystemsLike,
    check_enough_settings,
    check_own_rotations,
    check_resolved,
    of_subsystems,
    pauli_strings,
    read_subsystems,
)

MAX_PURITY_QUBITS = 8


@dataclass(frozen=True, eq=False, repr=False)
class PurityResult(BaseResult):
    """Purities in the shape of the subsystems.

    Attributes:
        evs: Unbiased estimates of tr ρ². Noise can carry them above 1 or below 0.
        stds: Their standard errors.
        bias_bounds: The most by which rounded axes, or strings with only one shot, can shift them.
    """

    _is_read_only = False

    @property
    def entropies(self) -> Array:
        """The second Rényi entropies −log₂ tr ρ². NaN, with a warning, for a purity below 0."""
        return -np.log2(self._positive())[()] + 0.0

    @property
    def entropy_stds(self) -> Array:
        """Their standard errors, to first order."""
        return (self.stds / (self._positive() * np.log(2)))[()]

    def _positive(self) -> Array:
        if np.any(self.evs <= 0):
            warn(f"A purity estimate of {np.min(self.evs):.3g} has no entropy. Take more shots.")
        return np.where(self.evs > 0, self.evs, np.nan)


def purity(
    records: Records,
    subsystems: SubsystemsLike,
    *,
    method: str | None = None,
    mitigate_readout: bool | None = None,
    extrapolate: str | bool | None = None,
    errors: str = "shots",
    by: By = None,
) -> PurityResult:
    """Estimate the purity tr ρ² of subsystems of k qubits, without bias.

    Args:
        records: The shots. Those with a missing outcome serve the strings that they hold whole
            under ``"pauli"``, and the subsystems that they hold whole under ``"hamming"``.
        subsystems: One list of qubits, or a list of such lists.
        method: ``"pauli"`` takes 2⁻ᵏ Σ ⟨P⟩² over the Pauli strings P, and lowers each square by
            its variance. It needs every string twice, and k ≤ 8. ``"hamming"`` takes the mean of
            2ᵏ (−2)^−D over pairs of shots in one setting, with D their Hamming distance. It needs
            locally random settings with repeated shots, and k ≤ 20. By default each subsystem
            gets the one for which the settings and the numbers of shots promise less noise.
        mitigate_readout: As in :func:`estimate`.
        extrapolate: As in :func:`estimate`.
        errors: As in :func:`estimate`. The errors of ``"hamming"`` are over settings anyway.
        by: As in :func:`estimate`.

    Returns:
        The purities and their standard errors, and from them the Rényi entropies.

    Raises:
        InvisibleObservableError: The records do not determine a purity. Under global control
            that is so for any two qubits or more.
    """
    options = Options.read(records, mitigate_readout, extrapolate, errors, by).without_paths()
    one_of(method, "method", (None, "pauli", "hamming"))
    check_resolved(records, "a purity")
    listed, is_single = read_subsystems(subsystems, records.num_qubits)
    for qubits in listed:
        check_size(qubits)

    def at_point(shots: ByFactor, _: object) -> Estimates:
        for own, qubits in itertools.product(shots.values(), listed):
            check_own_rotations(own, qubits, "purity")
        # The largest subsystem is the likeliest to be refused, so it goes first.
        distinct = sorted(dict.fromkeys(listed), key=len, reverse=True)
        found = {qubits: purity_of_one(shots, qubits, method, options) for qubits in distinct}
        return Estimates.joined([found[qubits] for qubits in listed])

    points, scan = options.at_each_point(records, at_point)
    coordinates = of_subsystems("Purity", listed, is_single)
    return PurityResult._of(Estimates.joined(points), coordinates, scan)


def purity_of_one(
    shots: ByFactor, qubits: tuple[int, ...], method: str | None, options: Options
) -> Estimates:
    """The choice of a method must not look at the outcomes, or it would favour lucky ones."""
    if method == "hamming":
        return _by_hamming(shots, _draws_of(shots, qubits), options)
    try:
        weighed = _weighed_strings(shots, qubits)
    except ValueError as refusal:
        is_past_limit = isinstance(refusal, InvisibleObservableError | TooLargeError)
        if method == "pauli" or not is_past_limit:
            raise
        try:
            return _by_hamming(shots, _draws_of(shots, qubits), options)
        except InvisibleObservableError as other:
            raise type(refusal)(f"{refusal}\n{other}") from None
    if method is None:
        with suppress(ValueError):
            draws = _draws_of(shots, qubits)
            if _variance_by_hamming(draws[0]) < _variance_by_paulis(weighed[0]):
                return _by_hamming(shots, draws, options)
    return _by_paulis(shots, weighed, qubits, options)


def _variance_by_paulis(weighed: Weighed) -> float:
    """4 bᵀΣb + 2 tr Σ² for a pure state, whose Σ b² of 2ᵏ − 1 is spread evenly."""
    variances = weighed.fit.variances()
    dimension = np.sqrt(len(variances) + 1)
    return float(4 * variances.sum() / (dimension + 1) + 2 * (variances**2).sum()) / dimension**2


def _variance_by_hamming(draws: Draws) -> float:
    """In a pure product state, each qubit's factor has the mean square 6/5 over the sphere."""
    size = len(draws.qubits)
    pairs = draws.num_pairs / 2
    shares = draw_shares(pairs, size)
    of_draws = (1.5 if draws.settings.are_paulis else 1.2) ** size - 1
    return of_draws * (shares**2).sum() + variance_of_pairs(shares, pairs, size)


def _draws_of(shots: ByFactor, qubits: tuple[int, ...]) -> list[Draws]:
    found = []
    for own in shots.values():
        check_random(own, qubits)
        found.append(Draws(own, qubits))
        check_pairs(found[-1], found[-1].num_pairs)
    return found


def traces_at_zero_noise(
    shots: ByFactor, traces: Sequence[Estimates], qubits: Sequence[int], model: str
) -> Estimates:
    """Noise drives every tr ρσ to 2⁻ᵏ."""
    if len(shots) == 1:
        return traces[0]
    mixed = np.full(len(traces[0]), 2.0 ** -len(qubits))
    layout = Decaying.each_alone(
        mixed,
        len(qubits) * _errors(shots, qubits),
        1 - mixed,
        lambda _: f"a trace on qubits {list(qubits)}",
    )
    layout = layout._replace(are_mixtures=len(qubits) > 1)
    pieces = [item.changed(values=item.values - mixed) for item in traces]
    return Extrapolated(shots, pieces, layout, model).estimates


def _errors(shots: ByFactor, qubits: Sequence[int]) -> float:
    """A trace has two copies of the state, which both decay."""
    return float(2 * errors_of_qubits(shots)[list(qubits)].mean())


def _by_hamming(shots: ByFactor, draws: list[Draws], options: Options) -> Estimates:
    qubits = draws[0].qubits.tolist()
    refuse_pooled_states(shots[min(shots)], qubits)
    return traces_at_zero_noise(shots, [own.purity() for own in draws], qubits, options.model)


def _weighed_strings(shots: ByFactor, qubits: tuple[int, ...]) -> list[Weighed]:
    size = len(qubits)
    if size > MAX_PURITY_QUBITS:
        raise TooLargeError(
            f"A purity of {size} qubits is past the limit of {MAX_PURITY_QUBITS} for its Pauli "
            f"strings. method='hamming' goes up to {MAX_HAMMING_QUBITS}. For a pure state, the "
            "other part of the system has the same purity."
        )
    for own in shots.values():
        own.refuse_dead(np.array(qubits))
        check_enough_settings(own, size, "purity")
    table = pauli_strings(sorted(qubits), own.num_qubits)
    weighed = [weigh(own, table, "fitted") for own in shots.values()]
    for found in weighed:
        _measured_once(found)
    return weighed


def _by_paulis(
    shots: ByFactor, weighed: list[Weighed], qubits: tuple[int, ...], options: Options
) -> Estimates:
    """Strings of one weight decay alike, and are extrapolated together."""
    size = len(qubits)
    table = weighed[0].table
    piece_of = np.zeros(len(table), dtype=np.intp)
    for strings in table.strings if len(shots) > 1 else ():
        piece_of[strings.owners] = strings.weight - 1
    for own in weighed:
        refuse_lone_settings(own.shots, own.fit, table.name)
    pieces = [
        _sums_of_squares(own, piece_of)
        for own in with_checked_units(weighed, table.name, options)[0]
    ]
    mixed = np.array([2.0**-size])
    if len(shots) == 1:
        return pieces[0].changed(values=pieces[0].values + mixed)
    weights = np.arange(1, size + 1)
    bounds = np.minimum(np.bincount(piece_of), 2**size - 1) / 2**size
    layout = Decaying.each_alone(
        np.zeros(size),
        weights * _errors(shots, qubits),
        bounds,
        lambda k: f"the weight {k + 1} in the purity of {[*qubits]}",
    )
    return Extrapolated(shots, pieces, layout, options.model).combined(np.ones((1, size)), mixed)


def _sums_of_squares(weighed: Weighed, piece_of: Array) -> Estimates:
    """2⁻ᵏ Σ ⟨P⟩² over the strings of each piece."""
    count = len(weighed.table)
    is_once = _measured_once(weighed)
    found = evaluate(weighed.shots, weighed.fit)
    means = found.values * ~is_once
    variances = (found.variances.unbiased + _of_lone_shots(weighed)) * ~is_once
    total = sparse(piece_of, np.arange(count), (count + 1) ** -0.5, (piece_of.max() + 1, count))
    # The variance taken off a mean of N shots depends on that mean, and steepens it by N / (N - 1).
    is_spread = np.abs(means) < 1
    ratios = np.maximum(variances[is_spread], 0) / (1 - means[is_spread] ** 2)
    steepness = 1 + (np.median(ratios) if is_spread.any() else 0)
    values = total @ (means**2 - variances + is_once / 2)
    squares = found.mapped(total.multiply(2 * steepness * means), values)
    # A mean that is off by β has a square that is off by at most 2 β |mean| + β².
    shifts = found.bias_bounds * (2 * np.abs(means) + found.bias_bounds)
    fourth = np.maximum(variances, 0) ** 2
    second_order = 2 * total.power(2) @ fourth
    excess = (
        4 * total.power(2) @ (fourth * np.maximum(1 - 6 * np.maximum(means**2 - variances, 0), 0))
    )
    return _with_second_order(squares, second_order, excess).changed(
        bias_bounds=total @ (shifts + is_once / 2)
    )


def _with_second_order(squares: Estimates, second_order: Array, excess: Array) -> Estimates:
    """With Σ the covariance of the estimates b, the variance of |b|² is 4 bᵀΣb + 2 tr Σ².

    Putting in estimates for b makes the first term too large on average, for outcomes ±1 by the
    ``excess`` 4 Σ σ⁴ (1 − 6 b²). Only the diagonal of Σ is used: the rest is too noisy, and leaving
    it in errs on the large side.
    """
    linear = squares.variances.of_outcomes
    kept = np.sqrt(divided_or_zero(np.maximum(linear - excess, 0), linear))
    shrunk = squares.mapped(np.diag(kept), squares.values)
    return shrunk.with_errors(named_by(squares.values, second_order), np.sqrt(second_order))


def _of_lone_shots(weighed: Weighed) -> Array:
    """What makes a variance unbiased however those of lone shots differ, at the price of noise.

    It is Σ w² f (f − m) / (1 − h) in place of Σ w² (f − m)² / (1 − h) (Kline, Saggio and Sølvsten
    2020).
    """
    shots = weighed.shots
    added = np.zeros(len(weighed.fit))
    if shots.cluster_bounds is not None or shots.design.counts.min() > 1:
        return added
    for chunk in (c for own in weighed.fit.weights if not own.is_pooled for c in own.chunks()):
        summed = Summed.of(shots, chunk)
        means, leverage = summed.fitted()
        is_lone = (summed.table.counts == 1) & (leverage <= FULL_LEVERAGE)
        parts = summed.per_shot**2 * means * (summed.sums - means) * is_lone
        np.add.at(added, chunk.owners, (parts / (1 - leverage * is_lone)).sum(axis=1))
    return added


def _measured_once(weighed: Weighed) -> Array:
    """One shot says nothing about ⟨P⟩², which is then taken as ½ ± ½ if the noise dwarfs that."""
    found = weighed.fit
    _refuse(weighed.table, found.invisible.owners)
    is_once = np.zeros(len(found), dtype=bool)
    for chunk in (chunk for own in found.weights for chunk in own.chunks()):
        weights, counts = chunk.table()
        if (counts == 1).any():
            is_alone = (counts == 1) & (chunk.fitted(weights, counts)[1] > FULL_LEVERAGE)
            squares = weights**2
            is_once[
                chunk.owners[(squares * is_alone).sum(axis=1) > 1e-18 * squares.sum(axis=1)]
            ] = True
    if is_once.any() and is_once.sum() / 2 > np.sqrt(2 * (found.variances()[~is_once] ** 2).sum()):
        _refuse(weighed.table, np.flatnonzero(is_once))
    return is_once


def _refuse(table: Observables, lacking: Array) -> None:
    if len(lacking):
        string = table.select(lacking[:1]).strings[0]
        raise InvisibleObservableError(
            f"The purity is not visible in these records: it needs every Pauli string twice, and "
            f"{len(lacking):,} are seen less often, such as {string.describe(0)}. Take more "
            "settings, for instance from random_plan with LocalPauli(), or a smaller subsystem. "
            + BOUNDS_INSTEAD
        )
