"""Tables over all outcomes of a few qubits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from .._arrays import Array
from ..controls.protocol.estimating import Settings


def walsh(table: Array) -> Array:
    """Turn coefficients of parities into values at outcomes, along the last axis."""
    result = np.array(table, dtype=float)
    span = 1
    while span < result.shape[-1]:
        pairs = result.reshape(-1, 2, span)
        pairs[:, 0], pairs[:, 1] = pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]
        span *= 2
    return result


def outcome_odds(
    state: Statevector | DensityMatrix | ArrayLike, settings: Settings, qubits: Sequence[int]
) -> Array:
    """Return the chance of each outcome of ``qubits`` in each setting."""
    quantum = _as_state(state)
    return settings.outcome_odds(quantum, qubits) if qubits else np.ones((len(settings), 1))


def _as_state(state: Statevector | DensityMatrix | ArrayLike) -> Statevector | DensityMatrix:
    if isinstance(state, QuantumCircuit):
        raise TypeError("The state is a circuit. Pass its vector, as Statevector(circuit).")
    if not isinstance(state, Statevector | DensityMatrix):
        state = DensityMatrix(state) if np.ndim(state) == 2 else Statevector(state)
    if not state.is_valid():
        raise ValueError("The state is not valid: it must be normalised, and positive if a matrix.")
    return state
