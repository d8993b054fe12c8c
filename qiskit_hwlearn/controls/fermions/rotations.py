"""What all rotations of orbitals share: their circuits, and their effect on a simulated state."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import DensityMatrix, Statevector

from ..._arrays import Array
from ...model.invisible import SPAN_TOLERANCE
from ...observables.fermions import import_ffsim
from ..protocol.exporting import Exports
from ..protocol.running import Evolving, Gates, GateSettings, Rotation, check_whole_system

MAX_CIRCUIT_ORBITALS = 64


class _Network(NamedTuple):
    """Givens rotations between neighbouring orbitals."""

    pairs: tuple[tuple[int, int], ...]
    angles: Array  # θ and β of an ``XXPlusYYGate`` for each pair


class RotationSettings(GateSettings, Evolving, Exports):
    """Each setting takes a†_p to Σ_q u_qp a†_q, for both spins. Orbital i then holds row i of u."""

    are_modes = True

    @property
    @abstractmethod
    def num_orbitals(self) -> int: ...

    @abstractmethod
    def orbital_rotations(self) -> Array:
        """The matrix u of each setting."""

    @property
    def zone_of(self) -> Array:  # type: ignore[override]
        return np.zeros(2 * self.num_orbitals, dtype=np.intp)

    def conserve_number(self, qubits: Sequence[int]) -> Array:
        is_counted = np.isin(np.arange(self.num_qubits), qubits).reshape(2, -1)
        crosses = (is_counted[:, :, None] != is_counted[:, None, :]).any(axis=0)
        return np.abs(self.orbital_rotations()[:, crosses]).sum(axis=1) < SPAN_TOLERANCE

    # Circuits. Settings whose networks differ only in their angles share one.

    def circuits(self, gates: Gates) -> list[Rotation]:
        found = []
        for pairs in dict.fromkeys(network.pairs for network in self._networks):
            angles = ParameterVector("angle", max(2 * len(pairs), 1))
            circuit = self._circuit(pairs, angles)
            if gates.one_pulse and gates.is_compiled:
                circuit = _with_angles_about_z(circuit)
            if not pairs:  # Only a PUB with a parameter can repeat rows.
                circuit.rz(angles[0], 0)
            found.append(Rotation(circuit, angles, is_plain=False))
        return found

    @property
    def rotation_of(self) -> Array:
        numbers: dict[object, int] = {}
        return np.array([numbers.setdefault(own.pairs, len(numbers)) for own in self._networks])

    def angles(self, gates: Gates) -> Array:
        width = max(1, *(len(network.angles) for network in self._networks))
        return np.array([np.pad(a, (0, width - len(a))) for _, a in self._networks])

    def bound_circuits(self) -> list[QuantumCircuit]:
        return [self._circuit(*network) for network in self._networks]

    def stages(self) -> Iterator[tuple[QuantumCircuit, None, slice]]:
        for number, circuit in enumerate(self.bound_circuits()):
            yield circuit, None, slice(number, number + 1)

    @cached_property
    def _networks(self) -> list[_Network]:
        if self.num_orbitals > MAX_CIRCUIT_ORBITALS:
            raise ValueError(
                f"Circuits for {self.num_orbitals:,} sites are past the limit of "
                f"{MAX_CIRCUIT_ORBITALS}. Hand the lab plan.to_csv, or simulate with "
                "plan.orbital_rotations, and read the occupations with Records.from_bits."
            )
        return [_givens_network(matrix) for matrix in self.orbital_rotations()]

    def _circuit(self, pairs: Sequence[tuple[int, int]], angles: Any) -> QuantumCircuit:
        circuit = QuantumCircuit(self.num_qubits)
        for number, pair in enumerate(pairs):
            for start in (0, self.num_orbitals):
                gate = XXPlusYYGate(angles[2 * number], angles[2 * number + 1])
                circuit.append(gate, [start + orbital for orbital in pair])
        return circuit

    # Simulation, in one sector of the two numbers at a time.

    def evolved(self, states: Array) -> Iterator[Array]:
        occupied = {
            numbers: rows for numbers, rows in self._sectors().items() if states[rows].any()
        }
        for matrix in self.orbital_rotations():
            after = np.zeros(states.shape, dtype=complex)
            on = {count: _on_determinants(matrix, count) for count in set(np.ravel([*occupied]))}
            for (up, down), rows in occupied.items():
                turned = on[down] @ np.moveaxis(states[rows], -1, 0) @ on[up].T
                after[rows] = np.moveaxis(turned, 0, -1)
            yield after

    def outcome_odds(self, state: Statevector | DensityMatrix, qubits: Sequence[int]) -> Array:
        check_whole_system(state, self.num_qubits)
        if isinstance(state, Statevector):
            odds = [np.abs(after[:, 0]) ** 2 for after in self.evolved(state.data[:, None])]
        else:
            odds = [self._diagonal(state.data, matrix) for matrix in self.orbital_rotations()]
        return np.array([Statevector(np.sqrt(own)).probabilities(list(qubits)) for own in odds])

    def _diagonal(self, density: Array, matrix: Array) -> Array:
        on = [_on_determinants(matrix, count) for count in range(self.num_orbitals + 1)]
        odds = np.zeros(len(density))
        for (up, down), grid in self._sectors().items():
            rows = grid.ravel()
            turn = np.kron(on[down], on[up])
            odds[rows] = (turn @ density[np.ix_(rows, rows)] * turn.conj()).sum(axis=1).real
        return np.maximum(odds, 0)

    def _sectors(self) -> dict[tuple[int, int], Array]:
        """For each number of spins up and down, the outcomes as a grid (down, up)."""
        size = self.num_orbitals
        counts = np.bitwise_count(np.arange(2**size))
        strings = [np.flatnonzero(counts == count) for count in range(size + 1)]
        return {
            (up, down): strings[down][:, None] << size | strings[up]
            for up, down in np.ndindex(size + 1, size + 1)
        }


def _with_angles_about_z(circuit: QuantumCircuit) -> QuantumCircuit:
    """Compilers for ion traps need the angle of every pulse, and leave only those of rz open."""
    rewritten = circuit.copy_empty_like()
    for item in circuit.decompose("xx_plus_yy").data:
        if item.name == "ry":
            rewritten.sx(item.qubits[0])
            rewritten.rz(item.params[0], item.qubits[0])
            rewritten.sxdg(item.qubits[0])
        else:
            rewritten.append(item)
    return rewritten


def _givens_network(matrix: Array) -> _Network:
    """The phases that end the decomposition change no occupation, and are left out."""
    givens, _ = import_ffsim().linalg.givens_decomposition(matrix)
    used = [(cosine, sine, i, j) for cosine, sine, i, j in givens if sine]
    angles = [(2 * np.arctan2(abs(s), c), np.angle(s) - np.pi / 2) for c, s, _, _ in used]
    return _Network(tuple((i, j) for _, _, i, j in used), np.ravel(angles))


def _on_determinants(matrix: Array, count: int) -> Array:
    """The rotation's matrix on ``count`` fermions of one spin: it turns the rows of a unit one."""
    ffsim = import_ffsim()
    size = len(matrix)
    numbers = (int(count), int(count))
    unit = np.eye(ffsim.dims(size, numbers)[0], dtype=complex)
    turned = ffsim.apply_orbital_rotation(unit.ravel(), (matrix, None), size, numbers)
    return turned.reshape(unit.shape)
