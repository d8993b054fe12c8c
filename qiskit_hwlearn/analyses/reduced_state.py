"""The density matrix of a few qubits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import DensityMatrix

from .._arrays import Array
from .._checks import distinct_qubits, one_of
from ..controls.errors import InvisibleObservableError
from ..postprocessing.estimate import estimate_point
from ..postprocessing.estimates import Estimates
from ..postprocessing.options import By, ByFactor, Extrapolate, Options
from ..records.records import Records
from .subsystems import (
    BOUNDS_INSTEAD,
    check_enough_settings,
    check_own_rotations,
    check_resolved,
    pauli_strings,
    refuse_hidden_bias,
)

MAX_STATE_QUBITS = 8
_XYZI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]], [[1, 0], [0, 1]]])


def reduced_state(
    records: Records,
    qubits: Sequence[int],
    *,
    physical: bool = True,
    mitigate_readout: bool | None = None,
    extrapolate: Extrapolate = None,
    errors: str = "shots",
    by: By = None,
) -> DensityMatrix | list[DensityMatrix]:
    """Estimate ρ = 2⁻ᵏ Σ ⟨P⟩ P, over the Pauli strings P of k qubits.

    Args:
        records: Shots that see every such string, which takes at least 3ᵏ settings.
        qubits: Up to 8 qubits. ``qubits[i]`` becomes qubit i of the state.
        physical: Return the nearest state in the Frobenius norm, as Qiskit's ``entropy`` needs.
            That is biased where ρ has eigenvalues near 0. ``False`` gives the unbiased matrix,
            which may have negative ones.
        mitigate_readout: As in :func:`estimate`.
        extrapolate: As in :func:`estimate`.
        errors: As in :func:`estimate`.
        by: As in :func:`estimate`.

    Returns:
        A Hermitian matrix with trace 1. With ``by``, a list of them in the order of
        ``records.split(by)``, or nested lists for several labels.

    Raises:
        InvisibleObservableError: The records do not determine the state. Under global control
            that is so for any two qubits or more, and :func:`consistent_states` gives bounds.
    """
    options = Options.read(records, mitigate_readout, extrapolate, errors, by)
    one_of(physical, "physical", (True, False))
    check_resolved(records, "a reduced state")
    chosen = distinct_qubits(qubits, "qubits", records.num_qubits)
    if len(chosen) > MAX_STATE_QUBITS:
        raise ValueError(
            f"A reduced state of {len(chosen)} qubits is past the limit of {MAX_STATE_QUBITS}. "
            "For larger subsystems, use purity and overlap."
        )

    def at_point(shots: ByFactor, _: object) -> DensityMatrix:
        strings = _strings(shots, chosen, options)
        refuse_hidden_bias(strings, "this state")
        matrix = _matrix(np.append(strings.values, 1), chosen)
        return DensityMatrix(_nearest_state(matrix) if physical else matrix)

    states, scan = options.at_each_point(records, at_point)
    return _as_states(scan.spread(states) if scan else states[0].data)


def _as_states(matrices: Array) -> Any:
    return DensityMatrix(matrices) if matrices.ndim == 2 else list(map(_as_states, matrices))


def _strings(shots: ByFactor, qubits: tuple[int, ...], options: Options) -> Estimates:
    for own in shots.values():
        check_own_rotations(own, qubits, "state")
        check_enough_settings(own, len(qubits), f"state of qubits {list(qubits)}")
    table = pauli_strings(sorted(qubits), own.num_qubits)
    try:
        return estimate_point(shots, table, options, are_alike=True).estimates
    except InvisibleObservableError as error:
        raise InvisibleObservableError(
            f"The state of qubits {list(qubits)} is not visible in these records: some of its "
            f"Pauli strings are never seen. That takes at least {3 ** len(qubits):,} settings, and "
            "more if they are random or outcomes are missing. Take more, or fewer qubits. "
            + BOUNDS_INSTEAD
        ) from error


def _matrix(means: Array, qubits: tuple[int, ...]) -> Array:
    size = len(qubits)
    tensor = means.reshape([4] * size).transpose(np.argsort(np.argsort(qubits))[::-1])
    for _ in qubits:
        tensor = np.tensordot(tensor, _XYZI / 2, axes=(0, 0))
    rows_first = [*range(0, 2 * size, 2), *range(1, 2 * size, 2)]
    return tensor.transpose(rows_first).reshape(2**size, 2**size)


def _nearest_state(matrix: Array) -> Array:
    """Turn each eigenvalue λ into max(λ − t, 0), with the t that keeps the trace at 1."""
    values, vectors = np.linalg.eigh(matrix)
    shift = ((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1)).max()
    return (vectors * np.maximum(values - shift, 0)) @ vectors.conj().T
