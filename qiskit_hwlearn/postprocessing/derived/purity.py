"""Purities and second Rényi entropies of subsystems."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ..._checks import one_of
from ..._warn import warn
from ...controls.errors import InvisibleObservableError
from ...observables.table import Observables
from ...records.noise_factors import check_one_factor
from ...records.records import Records
from ..crosstalk import warn_of_crosstalk
from ..evaluation import Evaluation
from ..forms import readout_for
from ..pooled_scans import warn_of_pooled_scan
from ..readout import Readout
from ..shots import shots_of
from .hamming.draws import DrawnShots
from .hamming.estimators import (
    MAX_HAMMING_QUBITS,
    check_pairs,
    check_random,
    check_size,
    purity_over_draws,
)
from .printing import first_values
from .subsystems import (
    SubsystemsLike,
    check_own_rotations,
    check_resolved,
    pauli_strings,
    read_subsystems,
)

MAX_PURITY_QUBITS = 8


@dataclass(frozen=True, eq=False, repr=False)
class PurityResult:
    """Purities in the shape of the subsystems.

    Attributes:
        evs: Unbiased estimates of tr ρ². Noise can carry them above 1 or below 0.
        stds: Their standard errors.
        bias_bounds: The most by which rounded axes, or strings with only one shot, can shift them.
    """

    evs: Array
    stds: Array
    bias_bounds: Array | float = 0.0

    @property
    def entropies(self) -> Array:
        """The second Rényi entropies −log₂ tr ρ². NaN, with a warning, for a purity below 0."""
        return -np.log2(self._positive())[()] + 0.0

    @property
    def entropy_stds(self) -> Array:
        """Their standard errors, to first order."""
        return (self.stds / (self._positive() * np.log(2)))[()]

    def __repr__(self) -> str:
        return f"<PurityResult: {first_values(self.evs, self.stds, self.bias_bounds)}>"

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

    Returns:
        The purities and their standard errors, and from them the Rényi entropies.

    Raises:
        InvisibleObservableError: The records do not determine a purity. Under global control
            that is so for any two qubits or more.
    """
    shots_of(records)
    one_of(method, "method", (None, "pauli", "hamming"))
    check_one_factor(records, "purities")
    check_resolved(records, "a purity")
    listed, is_single = read_subsystems(subsystems, records.num_qubits)
    readout = readout_for(records, mitigate_readout)
    for qubits in listed:
        check_size(qubits)
        check_own_rotations(records, qubits, "purity")
    warn_of_pooled_scan(records, itertools.chain(*listed))
    # The largest subsystem is the likeliest to be refused, so it goes first.
    found = {
        qubits: _purity(records, qubits, method, readout)
        for qubits in sorted(dict.fromkeys(listed), key=len, reverse=True)
    }
    rows = [found[qubits] for qubits in listed]
    return PurityResult(*np.transpose(rows[0] if is_single else rows))


def _purity(
    records: Records, qubits: tuple[int, ...], method: str | None, readout: Readout | None
) -> tuple[float, float, float]:
    if method == "hamming":
        return _by_hamming(records, qubits, readout)
    try:
        return _by_paulis(records, qubits, readout)
    except ValueError as refusal:
        is_too_large = len(qubits) > MAX_PURITY_QUBITS
        if method == "pauli" or not (is_too_large or isinstance(refusal, InvisibleObservableError)):
            raise
        try:
            return _by_hamming(records, qubits, readout)
        except InvisibleObservableError as other:
            raise type(refusal)(f"{refusal}\n{other}") from None


def _by_hamming(
    records: Records, qubits: tuple[int, ...], readout: Readout | None
) -> tuple[float, float, float]:
    """The axes do not enter, so rounding them costs nothing."""
    check_random(records, qubits)
    shots = DrawnShots(records, qubits, readout)
    check_pairs(shots, shots.num_pairs)
    warn_of_crosstalk(readout, qubits)
    mean = purity_over_draws(shots)
    return mean.value, mean.std(readout), 0.0


def _by_paulis(
    records: Records, qubits: tuple[int, ...], readout: Readout | None
) -> tuple[float, float, float]:
    size = len(qubits)
    if size > MAX_PURITY_QUBITS:
        raise ValueError(
            f"A purity of {size} qubits is past the limit of {MAX_PURITY_QUBITS} for its Pauli "
            f"strings. method='hamming' goes up to {MAX_HAMMING_QUBITS}. For a pure state, the "
            "other part of the system has the same purity."
        )
    settings = shots_of(records).by_setting().design.settings.as_axes()
    if settings is not None and len(settings) < 3**size:
        raise InvisibleObservableError(
            f"The purity is not visible in these records: it needs every Pauli string twice, which "
            f"for {size} qubits takes at least {3**size:,} settings, and there are "
            f"{len(settings):,}. Take more settings, or a smaller subsystem."
        )
    table = pauli_strings(sorted(qubits), records.num_qubits)
    return _estimate(Evaluation(records, table, "fitted", readout))


def _estimate(evaluation: Evaluation) -> tuple[float, float, float]:
    table, dimension = evaluation.table, np.sqrt(len(evaluation.table) + 1)
    _refuse(table, evaluation.fit.invisible.owners)
    found = evaluation.estimates(leave_out=True)
    # One shot says nothing about ⟨P⟩², which is then taken as ½ ± ½ if the noise dwarfs that.
    is_once = found.unseen > 0
    least_noise = np.sqrt(2 * (found.sampling.worst[~is_once] ** 2).sum())
    if is_once.sum() / 2 > least_noise:
        _refuse(table, np.flatnonzero(is_once))
    means, variances = found.values * ~is_once, found.seen * ~is_once
    estimate = 1 + means @ means - variances.sum() + is_once.sum() / 2
    # A mean that is off by β has a square that is off by at most 2 β |mean| + β².
    shifts = evaluation.fit.bias_bounds()
    bias = shifts @ (2 * np.abs(means) + shifts) + is_once.sum() / 2
    error = _error_of_square(evaluation, means, np.maximum(variances, 0))
    return estimate / dimension, error / dimension, bias / dimension


def _error_of_square(evaluation: Evaluation, means: Array, variances: Array) -> float:
    """With Σ the covariance of the estimates b, the variance of |b|² is 4 bᵀΣb + 2 tr Σ².

    Putting in estimates for b adds 4 tr Σ² to the first term, on average. Only the diagonal of Σ
    is taken off again: the rest is too noisy, and leaving it in errs on the large side.
    """
    # The variance taken off a mean of N shots depends on that mean, and steepens it by N / (N - 1).
    is_spread = np.abs(means) < 1
    ratios = variances[is_spread] / (1 - means[is_spread] ** 2)
    steepness = 1 + (np.median(ratios) if is_spread.any() else 0)
    table = evaluation.table
    along = [replace(b, owners=0 * b.owners, coeffs=means[b.owners]) for b in table.strings]
    summed = Observables.from_strings(table.num_qubits, (), along)
    linear = 4 * replace(evaluation, table=summed).estimates().variances[0]
    quadratic = 2 * variances @ variances
    return float(np.sqrt(max(steepness**2 * linear - quadratic, quadratic)))


def _refuse(table: Observables, lacking: Array) -> None:
    if len(lacking):
        string = table.select(lacking[:1]).strings[0]
        raise InvisibleObservableError(
            f"The purity is not visible in these records: it needs every Pauli string twice, and "
            f"{len(lacking):,} are seen less often, such as {string.describe(0)}. Take more "
            "settings, for instance from random_plan with LocalPauli(), or a smaller subsystem."
        )
