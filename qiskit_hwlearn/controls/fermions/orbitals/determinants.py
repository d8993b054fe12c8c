"""Slater determinants as a guess of the state. Their moments need no state vector."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from ...._arrays import Array, group_rows, members
from ...._lowering import lower
from ....model.features import NO_QUBIT
from ...protocol.estimating import Settings
from ..rotations import RotationSettings

_PHASES = frozenset({"p", "rz", "z", "s", "sdg", "t", "tdg", "id"})


@dataclass(frozen=True, eq=False)
class Determinant:
    density: Array  # ⟨a†_q a_p⟩ at [p, q], over the modes of both spins

    @property
    def electrons(self) -> tuple[int, int]:
        up, down = self.density.diagonal().real.reshape(2, -1).sum(axis=1)
        return round(up), round(down)

    def covariances(self, settings: Settings, supports: Array) -> Iterator[Array]:
        """By Wick's theorem, the mean of the Z's on some modes is that minor of 1 − 2 ρ."""
        assert isinstance(settings, RotationSettings)
        size = len(self.density)
        is_in = (np.vstack([supports, NO_QUBIT + 0 * supports[0]])[..., None] == range(size)).any(1)
        products = (is_in[:, None] ^ is_in).reshape(-1, size)
        first, set_of = group_rows(np.packbits(products, axis=1))
        sets = products[first]
        by_size = members(sets.sum(axis=1))
        modes = [np.nonzero(sets[rows])[1].reshape(len(rows), -1) for rows in by_size]
        minors = np.empty(len(sets))
        for matrix in settings.orbital_rotations():
            turn = np.kron(np.eye(2), matrix)
            signs = np.real_if_close(np.eye(size) - 2 * turn @ self.density @ turn.conj().T)
            for rows, own in zip(by_size, modes, strict=True):
                minors[rows] = np.linalg.det(signs[own[:, :, None], own[:, None, :]]).real
            moments = minors[set_of].reshape(len(is_in), -1)
            yield moments[:-1, :-1] - np.outer(moments[-1, :-1], moments[-1, :-1])


def as_determinant(state: QuantumCircuit | Statevector | DensityMatrix) -> Determinant | None:
    """Recognise a bitstring, and a circuit that prepares one and then rotates its orbitals."""
    if isinstance(state, QuantumCircuit):
        return None if state.layout else _of_circuit(lower(state))
    outcomes = np.flatnonzero(state.probabilities() > 1e-20)
    if len(outcomes) > 1:
        return None
    return Determinant(np.diag(outcomes[0] >> np.arange(state.num_qubits) & 1).astype(float))


def _of_circuit(circuit: QuantumCircuit) -> Determinant | None:
    size = circuit.num_qubits
    density = np.zeros((size, size), dtype=complex)
    is_rotated = False
    for item in circuit.data:
        modes = [circuit.find_bit(qubit).index for qubit in item.qubits]
        are_neighbours = len(modes) == 2 and np.ptp(modes) == 1 and 2 * max(modes) != size
        if item.name == "x" and not is_rotated:
            density[modes, modes] = 1 - density[modes, modes]
        elif item.name in _PHASES or (item.name == "xx_plus_yy" and are_neighbours):
            gate = item.operation.to_matrix()
            singles = 2 ** np.arange(len(modes))
            turn = gate[np.ix_(singles, singles)] / gate[0, 0]
            density[modes] = turn @ density[modes]
            density[:, modes] = density[:, modes] @ turn.conj().T
            is_rotated |= len(modes) == 2
        elif item.name not in ("barrier", "global_phase"):
            return None
    return Determinant(density)
