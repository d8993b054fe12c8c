"""A known state, reduced to a subsystem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from .._arrays import Array
from ..observables.targets import checked_statevector, statevector_of

MAX_MIXED_QUBITS = 10
_NEGLIGIBLE = 1e-13


def purification(state: Any, num_qubits: int) -> Array:
    """Check a state, and return R with σ = R R†, shape (2ⁿ, rank)."""
    if not isinstance(state, QuantumCircuit | Statevector | DensityMatrix):
        raise TypeError(
            f"b must be Records, a Statevector, a DensityMatrix or a circuit, got {state!r:.80}."
        )
    if state.num_qubits != num_qubits:
        raise ValueError(
            f"The state has {state.num_qubits} qubits, but the records have {num_qubits}. Give "
            "the state of the whole system, and name the part in subsystems."
        )
    if isinstance(state, QuantumCircuit):
        state = statevector_of(state)
    if isinstance(state, Statevector):
        return checked_statevector(state).data[:, None]
    if num_qubits > MAX_MIXED_QUBITS:
        raise ValueError(
            f"A DensityMatrix of {num_qubits} qubits is past the limit of {MAX_MIXED_QUBITS}. "
            "Give a Statevector."
        )
    if not np.isfinite(state.data).all() or not state.is_valid():
        raise ValueError(
            "The DensityMatrix is not a state: it must be Hermitian and positive, with trace 1."
        )
    return _root(state.data)


def reduced_root(root: Array, qubits: Sequence[int]) -> Array:
    """Do the same for a subsystem, whose first qubit becomes the leading bit of the rows."""
    width = len(root).bit_length() - 1
    places = [width - 1 - qubit for qubit in qubits]
    tensor = np.moveaxis(root.reshape(*[2] * width, -1), places, range(len(qubits)))
    reduced = tensor.reshape(2 ** len(qubits), -1)
    return _root(reduced @ reduced.conj().T) if reduced.shape[1] > len(reduced) else reduced


def purity_of(root: Array) -> float:
    return float(np.linalg.norm(root.conj().T @ root) ** 2)


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    is_kept = values > _NEGLIGIBLE
    return vectors[:, is_kept] * np.sqrt(values[is_kept])
