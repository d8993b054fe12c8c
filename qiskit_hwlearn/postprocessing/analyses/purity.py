"""Purities and second Rényi entropies of subsystems."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._arrays import Array, divided_or_zero, sparse, sum_by_owner
from ..._checks import one_of
from ..._warn import warn
from ...controls.errors import InvisibleObservableError
from ...observables.table import Observables
from ...records.records import Records
from ..checks.consistency import check_comparable
from ..checks.crosstalk import warn_of_crosstalk
from ..checks.pooled_scans import warn_of_pooled_scan
from ..estimate import evaluations_of
from ..extrapolation.extrapolated import Decaying, Extrapolated
from ..linear.evaluation import Evaluation
from ..options import Options
from ..uncertainty.estimates import Estimates, named_by
from ..uncertainty.result import BaseResult
from .hamming.draws import DrawnShots, estimates_over_draws
from .hamming.estimators import (
    MAX_HAMMING_QUBITS,
    check_pairs,
    check_random,
    check_size,
    purity_over_draws,
)
from .hamming.randomness import warn_of_amplitude_error
from .subsystems import (
    SubsystemsLike,
    check_enough_settings,
    check_own_rotations,
    check_resolved,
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
    by: str | None = None,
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
            gets ``"pauli"`` where that is possible, and else ``"hamming"``.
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
    options = Options.read(records, mitigate_readout, extrapolate, errors, by)
    one_of(method, "method", (None, "pauli", "hamming"))
    check_resolved(records, "a purity")
    listed, is_single = read_subsystems(subsystems, records.num_qubits)
    for qubits in listed:
        check_size(qubits)
        check_own_rotations(records, qubits, "purity")

    def at_point(step: Records, _: object) -> Estimates:
        parts = options.by_factor(step)
        warn_of_pooled_scan(parts[min(parts)], itertools.chain(*listed))
        # The largest subsystem is the likeliest to be refused, so it goes first.
        distinct = sorted(dict.fromkeys(listed), key=len, reverse=True)
        found = {qubits: purity_of_one(parts, qubits, method, options) for qubits in distinct}
        return Estimates.joined([found[qubits] for qubits in listed])

    points, scan = options.at_each_point(records, at_point)
    return PurityResult._of(Estimates.joined(points), () if is_single else (len(listed),), scan)


def purity_of_one(
    parts: dict[float, Records], qubits: tuple[int, ...], method: str | None, options: Options
) -> Estimates:
    """Take the shots at each noise factor."""
    if method == "hamming":
        return _by_hamming(parts, qubits, options)
    try:
        return _by_paulis(parts, qubits, options)
    except ValueError as refusal:
        is_too_large = len(qubits) > MAX_PURITY_QUBITS
        if method == "pauli" or not (is_too_large or isinstance(refusal, InvisibleObservableError)):
            raise
        try:
            return _by_hamming(parts, qubits, options)
        except InvisibleObservableError as other:
            raise type(refusal)(f"{refusal}\n{other}") from None


def traces_at_zero_noise(
    parts: dict[float, Records], traces: Sequence[Estimates], qubits: Sequence[int], model: str
) -> Estimates:
    """Noise drives every tr ρσ to 2⁻ᵏ."""
    if len(parts) == 1:
        return traces[0]
    mixed = np.full(len(traces[0]), 2.0 ** -len(qubits))
    layout = Decaying.each_alone(
        mixed, len(qubits), 1 - mixed, lambda _: f"a trace on qubits {list(qubits)}"
    )
    pieces = [item.changed(values=item.values - mixed) for item in traces]
    return Extrapolated(parts, pieces, layout, model).estimates


def _by_hamming(
    parts: dict[float, Records], qubits: tuple[int, ...], options: Options
) -> Estimates:
    """The axes do not enter, so rounding them costs nothing."""
    found = []
    for records in parts.values():
        check_random(records, qubits)
        warn_of_amplitude_error(records)
        shots = DrawnShots(records, qubits, options.mitigate)
        check_pairs(shots, shots.num_pairs)
        found.append(estimates_over_draws(partial(purity_over_draws, shots)))
    warn_of_crosstalk(shots.readout, qubits)
    return traces_at_zero_noise(parts, found, qubits, options.model)


def _by_paulis(parts: dict[float, Records], qubits: tuple[int, ...], options: Options) -> Estimates:
    """Strings of one weight decay alike, and are extrapolated together."""
    size = len(qubits)
    if size > MAX_PURITY_QUBITS:
        raise ValueError(
            f"A purity of {size} qubits is past the limit of {MAX_PURITY_QUBITS} for its Pauli "
            f"strings. method='hamming' goes up to {MAX_HAMMING_QUBITS}. For a pure state, the "
            "other part of the system has the same purity."
        )
    for records in parts.values():
        check_enough_settings(records, size, "purity")
    table = pauli_strings(sorted(qubits), records.num_qubits)
    piece_of = np.zeros(len(table), dtype=np.intp)
    for strings in table.strings if len(parts) > 1 else ():
        piece_of[strings.owners] = strings.weight - 1
    evaluations = evaluations_of(list(parts.values()), table, options, "fitted")
    pieces = [_sums_of_squares(evaluation, piece_of) for evaluation in evaluations]
    mixed = np.array([2.0**-size])
    if len(parts) == 1:
        return pieces[0].changed(values=pieces[0].values + mixed)
    weights = np.arange(1, size + 1)
    bounds = np.minimum(np.bincount(piece_of), 2**size - 1) / 2**size
    layout = Decaying.each_alone(
        np.zeros(size),
        weights,
        bounds,
        lambda k: f"the weight {k + 1} in the purity of {[*qubits]}",
    )
    return Extrapolated(parts, pieces, layout, options.model).combined(np.ones((1, size)), mixed)


def _sums_of_squares(evaluation: Evaluation, piece_of: Array) -> Estimates:
    """2⁻ᵏ Σ ⟨P⟩² over the strings of each piece."""
    count = len(evaluation.table)
    is_once = _measured_once(evaluation)
    check_comparable(evaluation)
    found = evaluation.estimates(leave_out=True)
    means = found.values * ~is_once
    variances = found.variances.unbiased * ~is_once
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


def _measured_once(evaluation: Evaluation) -> Array:
    """One shot says nothing about ⟨P⟩², which is then taken as ½ ± ½ if the noise dwarfs that."""
    table = evaluation.table
    blocks = evaluation.fit.blocks
    _refuse(table, evaluation.fit.invisible.owners)
    is_once = sum_by_owner(len(table), ((b.owners, b.rest_on_one_shot()) for b in blocks)) > 0
    if is_once.any():
        variances = sum_by_owner(len(table), ((b.owners, b.variances()) for b in blocks))
        if is_once.sum() / 2 > np.sqrt(2 * (variances[~is_once] ** 2).sum()):
            _refuse(table, np.flatnonzero(is_once))
    return is_once


def _refuse(table: Observables, lacking: Array) -> None:
    if len(lacking):
        string = table.select(lacking[:1]).strings[0]
        raise InvisibleObservableError(
            f"The purity is not visible in these records: it needs every Pauli string twice, and "
            f"{len(lacking):,} are seen less often, such as {string.describe(0)}. Take more "
            "settings, for instance from random_plan with LocalPauli(), or a smaller subsystem."
        )
