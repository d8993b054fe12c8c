"""Purities and second Rényi entropies of subsystems."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, members
from ..._checks import distinct_qubits
from ...controls.errors import InvisibleObservableError
from ...observables.strings import Strings
from ...observables.table import Observables
from ...records.noise_factors import check_one_factor
from ...records.records import Records
from ..evaluation import Evaluation
from ..result import with_error
from ..shots import shots_of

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
        columns = np.broadcast_arrays(self.evs, self.stds, self.bias_bounds)
        entries = list(map(with_error, *(column.ravel()[:6] for column in columns)))
        return f"<PurityResult: {', '.join(entries)}{', ...' * (np.size(self.evs) > 6)}>"

    def _positive(self) -> Array:
        if np.any(self.evs <= 0):
            warnings.warn(
                f"A purity estimate of {np.min(self.evs):.3g} has no entropy. Take more shots.",
                stacklevel=3,
            )
        return np.where(self.evs > 0, self.evs, np.nan)


def purity(
    records: Records,
    subsystems: Sequence[int] | Sequence[Sequence[int]],
    *,
    mitigate_readout: bool | None = None,
) -> PurityResult:
    """Estimate tr ρ² = 2⁻ᵏ Σ ⟨P⟩², over the Pauli strings P of each subsystem.

    Each squared estimate is lowered by its own variance, which removes its bias.

    Args:
        records: Shots that see every Pauli string of the subsystems at least twice.
        subsystems: One list of qubits, or a list of such lists. Each may hold up to 8.
        mitigate_readout: As in :func:`estimate`.

    Returns:
        The purities and their standard errors, and from them the Rényi entropies.

    Raises:
        InvisibleObservableError: The records do not determine a purity. Under global control
            that is so for any two qubits or more.
    """
    shots_of(records)
    check_one_factor(records, "purities")
    if not np.iterable(subsystems) or not len(subsystems):
        raise ValueError(
            f"subsystems must be a list of qubits or of such lists, got {subsystems!r}."
        )
    single = not np.iterable(subsystems[0])
    listed = [
        distinct_qubits(qubits, f"Subsystem {number}", records.num_qubits)
        for number, qubits in enumerate([subsystems] if single else subsystems)
    ]
    for qubits in listed:
        _check(records, qubits)
    tables = (_pauli_strings(sorted(qubits), records.num_qubits) for qubits in listed)
    pairs = [
        _estimate(Evaluation.of(records, table, "fitted", mitigate_readout)) for table in tables
    ]
    return PurityResult(*np.transpose(pairs[0] if single else pairs))


def _check(records: Records, qubits: tuple[int, ...]) -> None:
    settings = shots_of(records).by_setting().design.settings
    if len(set(settings.zone_of[list(qubits)])) < len(qubits):
        raise InvisibleObservableError(
            f"The purity of qubits {list(qubits)} is not visible: two of them always share a "
            "rotation, as under global control, which hides terms such as XY − YX. Only purities "
            "with one qubit from each zone are. LocalPauli() sees all."
        )
    if len(qubits) > MAX_PURITY_QUBITS:
        raise ValueError(
            f"A purity of {len(qubits)} qubits is past the limit of {MAX_PURITY_QUBITS}. "
            "For a pure state, the other part of the system has the same purity."
        )


def _pauli_strings(qubits: list[int], num_qubits: int) -> Observables:
    words = np.array(list(itertools.product(range(4), repeat=len(qubits)))[:-1])
    batches = []
    for rows in members((words < 3).sum(axis=1)):
        places = np.nonzero(words[rows] < 3)[1].reshape(len(rows), -1)
        letters = np.take_along_axis(words[rows], places, axis=1)
        batches.append(Strings(rows, np.array(qubits)[places], letters, np.ones(len(rows))))
    return Observables.from_strings(num_qubits, (len(words),), batches)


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
