"""Quenches on a line. The rule for choosing a method was set on TRIALS, and is judged on CASES."""

from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector

from benchmarks.shots import chain

ANGLE = Parameter("angle")


class Case(NamedTuple):
    circuit: QuantumCircuit  # at the angle 0 it leaves its first state as it is
    angle: float
    observable: SparsePauliOp
    ones: int | None = None  # the conserved number, if there is one

    def exact(self, angle=None):
        state = Statevector(
            self.circuit.assign_parameters([self.angle if angle is None else angle])
        )
        return state.expectation_value(self.observable).real


def bonds(size):
    return [(i, i + 1) for first in (0, 1) for i in range(first, size - 1, 2)]


def hopping(size, steps, anisotropy, filled):
    """exp(−i angle (XX + YY + Δ ZZ) / 2) on each bond, in three CNOTs, or two if Δ = 0."""
    circuit = QuantumCircuit(size)
    circuit.x(filled)
    for a, b in bonds(size) * steps:
        if anisotropy:
            circuit.rz(np.pi / 2, b)
            circuit.cx(b, a)
            circuit.rz(anisotropy * ANGLE + np.pi / 2, a)
            circuit.ry(ANGLE + np.pi / 2, b)
            circuit.cx(a, b)
            circuit.ry(-ANGLE - np.pi / 2, b)
            circuit.cx(b, a)
            circuit.rz(-np.pi / 2, a)
        else:
            circuit.rx(np.pi / 2, [a, b])
            circuit.cx(a, b)
            circuit.rx(ANGLE, a)
            circuit.rz(ANGLE, b)
            circuit.cx(a, b)
            circuit.rx(-np.pi / 2, [a, b])
    return circuit


def ising(size, steps, coupling, field=0.0):
    circuit = QuantumCircuit(size)
    for _ in range(steps):
        circuit.rx(ANGLE, range(size))
        circuit.rz(field, range(size))
        for pair in bonds(size):
            circuit.rzz(coupling, *pair)
    return circuit


def spins(weights):
    terms = [("Z", [qubit], weight) for qubit, weight in enumerate(weights) if weight]
    return SparsePauliOp.from_sparse_list(terms, len(weights)) / np.abs(weights).sum()


def neel(size, steps, anisotropy, angle, observable=None):
    circuit = hopping(size, steps, anisotropy, range(1, size, 2))
    staggered = spins((-1.0) ** np.arange(size))
    return Case(circuit, angle, staggered if observable is None else observable, size // 2)


def kicked(size, steps, angle):
    return Case(ising(size, steps, -np.pi / 2), angle, spins(np.ones(size)))


def heisenberg(size):
    return chain([("XX", 1), ("YY", 1), ("ZZ", 1)], [], size) / (size - 1)


CASES = {
    "XXZ, staggered Z": neel(6, 2, 0.5, 0.25),
    "XY domain wall, Z of one half": Case(
        hopping(10, 3, 0, range(4)), 0.6, spins([1] * 4 + [0] * 6), 4
    ),
    "XXZ, deep, ZZ": neel(8, 5, 2, 0.25, chain([("ZZ", 1)], [], 8) / 7),
    "Heisenberg energy": neel(6, 3, 1, 0.35, heisenberg(6)),
    "Kicked Ising, Z": kicked(8, 3, 0.7),
    "Kicked Ising, deep, Z": kicked(8, 14, 0.4),
    "Ising energy": Case(ising(10, 2, 0.5), 0.5, chain([("ZZ", 1)], [("X", 1)], 10) / 10),
    "Tilted Ising, deep, X": Case(ising(6, 8, 0.4, 0.3), 0.55, chain([], [("X", 1)], 6) / 6),
    "Ising, deep, ZZ": Case(ising(7, 7, 0.6), 0.45, chain([("ZZ", 1)], [], 7) / 6),
}
TRIALS = {
    "XXZ": neel(6, 4, 1.5, 0.15),
    "XY": Case(hopping(7, 2, 0, [0, 1]), 0.5, spins([1, 1] + [0] * 5), 2),
    "Heisenberg": neel(4, 4, 1, 0.25, heisenberg(4)),
    "Kicked": kicked(6, 10, 0.55),
    "Kicked, short": kicked(6, 2, 0.4),
    "Ising": Case(ising(6, 5, 0.7, 0.2), 0.6, chain([("ZZ", 1)], [("X", 0.8)], 6) / 6),
}
