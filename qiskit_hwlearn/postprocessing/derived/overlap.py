"""The overlap tr ρσ and the fidelity of an experiment with another, or with a known state."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector

from ..._arrays import Array
from ..._warn import warn
from ...controls.errors import InvisibleObservableError
from ...measurements.axes.settings import AxisSettings
from ...records.noise_factors import check_one_factor
from ...records.records import Records
from ..crosstalk import warn_of_crosstalk
from ..estimate import EstimateOptions, estimate_in_silence
from ..forms import readout_for
from ..pooled_scans import warn_of_pooled_scan
from ..readout import Readout
from ..shots import shots_of
from .hamming import estimators
from .hamming.draws import DrawnShots, Mean
from .hamming.matching import shared_draws
from .hamming.randomness import MIN_DRAWS, why_not_random, why_uneven
from .known_states import purification, purity_of, reduced_root
from .printing import first_values
from .purity import MAX_PURITY_QUBITS, purity
from .subsystems import SubsystemsLike, check_own_rotations, check_resolved, read_subsystems

_PURE = 1 - 1e-9
_MIN_SIGNIFICANCE = 2


@dataclass(frozen=True, eq=False, repr=False)
class OverlapResult:
    """Overlaps in the shape of the subsystems.

    Attributes:
        evs: Unbiased estimates of tr ρσ.
        stds: Their standard errors.
        bias_bounds: The most by which rounded axes can shift them.
    """

    evs: Array
    stds: Array
    bias_bounds: Array
    _fidelities: Array
    _fidelity_stds: Array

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

    def __repr__(self) -> str:
        return f"<OverlapResult: {first_values(self.evs, self.stds, self.bias_bounds)}>"


class _Row(NamedTuple):
    value: float
    std: float
    bias_bound: float
    fidelity: float = np.nan
    fidelity_std: float = np.nan

    def with_fidelity(self, value: float, std: float) -> _Row:
        return self._replace(fidelity=value, fidelity_std=std)


def overlap(
    a: Records,
    b: Records | Statevector | DensityMatrix | QuantumCircuit,
    subsystems: SubsystemsLike,
    *,
    mitigate_readout: bool | None = None,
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

    Returns:
        The overlaps and the fidelities, with their standard errors.

    Raises:
        InvisibleObservableError: The settings differ, or do not determine an overlap.
    """
    for records in [a, b] if isinstance(b, Records) else [a]:
        shots_of(records)
        check_one_factor(records, "overlaps")
        check_resolved(records, "an overlap")
    listed, is_single = read_subsystems(subsystems, a.num_qubits)
    for qubits in listed:
        estimators.check_size(qubits)
    warn_of_pooled_scan(a, itertools.chain(*listed))
    if isinstance(b, Records):
        warn_of_pooled_scan(b, range(b.num_qubits))
        rows = _between_experiments(a, b, listed, mitigate_readout)
    else:
        root = purification(b, a.num_qubits)
        rows = [_with_state(a, q, reduced_root(root, q), mitigate_readout) for q in listed]
    return OverlapResult(*np.transpose(rows[0] if is_single else rows))


def _between_experiments(
    a: Records, b: Records, listed: list[tuple[int, ...]], mitigate: bool | None
) -> list[_Row]:
    _check_independent(a, b)
    for qubits in listed:
        for records in (a, b):
            check_own_rotations(records, qubits, "overlap")
            estimators.check_random(records, qubits)
    draws = shared_draws(_draws_of(a), _draws_of(b))
    # One numbering of the calibrations, so that the noise of a shared one counts as shared.
    is_mitigated = [readout_for(records, mitigate) is not None for records in (a, b)]
    readout = Readout.of(a._batches + b._batches) if any(is_mitigated) else None
    rows = []
    for qubits in listed:
        if reason := why_uneven(_draws_of(a).take(draws[0]), qubits):
            raise InvisibleObservableError(
                f"The settings that both experiments share are not locally random: {reason}. "
                "Run one random_plan in both."
            )
        first, second = (
            DrawnShots(records, qubits, readout and readout.for_some(records._batches), own)
            for records, own in zip((a, b), draws, strict=True)
        )
        estimators.check_pairs(first, 1.0 * first.counts * second.counts)
        warn_of_crosstalk(readout, qubits)
        mean = estimators.overlap_over_draws(first, second)
        fidelity = _fidelity(mean, _purity(first), _purity(second), readout)
        rows.append(_Row(mean.value, mean.std(readout), 0.0, *fidelity))
    return rows


def _with_state(a: Records, qubits: tuple[int, ...], root: Array, mitigate: bool | None) -> _Row:
    known = purity_of(root)
    if why_not_random(a, qubits) and len(qubits) <= MAX_PURITY_QUBITS:
        row = _as_observable(a, qubits, root, mitigate)
    else:
        estimators.check_random(a, qubits)
        shots = DrawnShots(a, qubits, readout_for(a, mitigate))
        warn_of_crosstalk(shots.readout, qubits)
        mean = estimators.overlap_with_state(a, shots, root)
        row = _Row(mean.value, mean.std(shots.readout), _rounding_bound(a, qubits))
        if known < _PURE and (measured := _purity(shots)):
            return row.with_fidelity(*_fidelity(mean, measured, Mean.exact(known), shots.readout))
    if known >= _PURE:
        return row.with_fidelity(row.value, row.std)
    try:
        found = purity(a, qubits, mitigate_readout=mitigate)
    except ValueError:
        return row
    largest = _larger(float(found.evs), known, float(found.stds) ** 2)
    fidelity = row.value / largest
    # The two errors are taken as independent. They tend to cancel, so this errs on the large side.
    error = np.hypot(row.std, fidelity * found.stds * (found.evs + found.stds > known))
    return row.with_fidelity(fidelity, float(error) / largest)


def _as_observable(a: Records, qubits: tuple[int, ...], root: Array, mitigate: bool | None) -> _Row:
    state = SparsePauliOp.from_operator(root @ root.conj().T, atol=1e-14, rtol=0)
    observable = state.apply_layout(list(qubits[::-1]), a.num_qubits)
    found = estimate_in_silence(a, observable, EstimateOptions(mitigate_readout=mitigate))
    for message in found._doubts:
        warn(message)
    return _Row(float(found.evs), float(found.stds), float(found.bias_bounds))


def _purity(shots: DrawnShots) -> Mean | None:
    if np.count_nonzero(shots.num_pairs) < MIN_DRAWS:
        return None
    return estimators.purity_over_draws(shots)


def _fidelity(
    mean: Mean, first: Mean | None, second: Mean | None, readout: Readout | None
) -> tuple[float, float]:
    """F = O / P with P the larger purity, and the error of δF = (δO − F δP) / P."""
    if first is None or second is None:
        return np.nan, np.nan
    gap = first.plus(second.times(-1))
    largest = _larger(first.value, second.value, float(gap.residuals @ gap.residuals))
    larger = first if gap.value > 0 else second
    if largest <= _MIN_SIGNIFICANCE * larger.std(readout):
        return np.nan, np.nan
    fidelity = mean.value / largest
    return fidelity, mean.plus(larger.times(-fidelity)).std(readout) / largest


def _larger(first: float, second: float, gap_variance: float) -> float:
    """The larger of two noisy values is too large. So the noise is taken out of their gap."""
    return float(first + second + np.sqrt(max((first - second) ** 2 - gap_variance, 0))) / 2


def _rounding_bound(records: Records, qubits: tuple[int, ...]) -> float:
    """Axes that are off by angles α move σ by at most Σ α / √2, and the kernel has the norm 3ᵏ.

    By Cauchy and Schwarz, the overlap then moves by at most 3^(k/2) Σ α / √2.
    """
    settings = _draws_of(records)
    angles = settings.resolutions[settings.index[settings.zone_of[list(qubits)]]]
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
