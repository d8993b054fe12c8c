"""The chances of all outcomes when some qubits of a known state are read along given axes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from qiskit.quantum_info import DensityMatrix, Statevector

from ..._arrays import Array, slices

_GROUP = 4  # qubits that are turned by one matrix product


def odds_along(state: Statevector | DensityMatrix, bras: Mapping[int, Array]) -> Array:
    """Bit i of an outcome's number belongs to the i-th wire in ``bras``. See ``AxisTable.bras``."""
    width = state.num_qubits
    matrices = [bras.get(wire, np.eye(2)) for wire in reversed(range(width))]
    odds = (_of_vector if isinstance(state, Statevector) else _of_matrix)(state.data, matrices)
    if list(bras) == list(range(width)):
        return odds
    kept = [width - 1 - wire for wire in reversed(list(bras))]
    ordered = np.moveaxis(odds.reshape((2,) * width), kept, range(len(kept)))
    return ordered.reshape(2 ** len(kept), -1).sum(axis=1)


def _of_vector(vector: Array, matrices: list[Array]) -> Array:
    """Each product turns the leading qubits and moves them to the end."""
    for group in slices(len(matrices), _GROUP):
        matrix, *others = matrices[group]
        for other in others:
            matrix = (matrix[:, None, :, None] * other[:, None]).reshape(2 * len(matrix), -1)
        vector = vector.reshape(len(matrix), -1).T @ matrix.T
    return (vector.real**2 + vector.imag**2).ravel()


def _of_matrix(density: Array, matrices: list[Array]) -> Array:
    """Only the diagonal of each qubit is kept, which halves the work for the next."""
    rest = density[None]
    for matrix in matrices:
        half = rest.shape[1] // 2
        parts = rest.reshape(len(rest), 2, half, 2, half).swapaxes(2, 3).reshape(len(rest), 4, -1)
        projectors = (matrix[:, :, None] * matrix.conj()[:, None]).reshape(2, 4)
        rest = (projectors @ parts).reshape(-1, half, half)
    return rest.real.ravel()
