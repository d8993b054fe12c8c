"""Quenches on a line, and kicked lattices that are drawn at random."""

from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector

from benchmarks.shots import chain

ANGLE = Parameter("angle")


class Case(NamedTuple):
    circuit: QuantumCircuit
    angle: float
    observable: SparsePauliOp

    def exact(self):
        state = Statevector(self.circuit.assign_parameters([self.angle]))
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
    return Case(circuit, angle, staggered if observable is None else observable)


def kicked(size, steps, angle):
    return Case(ising(size, steps, -np.pi / 2), angle, spins(np.ones(size)))


def heisenberg(size):
    return chain([("XX", 1), ("YY", 1), ("ZZ", 1)], [], size) / (size - 1)


QUENCHES = {
    "XXZ, staggered Z": neel(6, 2, 0.5, 0.25),
    "XY domain wall, Z of one half": Case(
        hopping(10, 3, 0, range(4)), 0.6, spins([1] * 4 + [0] * 6)
    ),
    "XXZ, deep, ZZ": neel(8, 5, 2, 0.25, chain([("ZZ", 1)], [], 8) / 7),
    "Heisenberg energy": neel(6, 3, 1, 0.35, heisenberg(6)),
    "Kicked Ising, Z": kicked(8, 3, 0.7),
    "Kicked Ising, deep, Z": kicked(8, 14, 0.4),
    "Ising energy": Case(ising(10, 2, 0.5), 0.5, chain([("ZZ", 1)], [("X", 1)], 10) / 10),
    "Tilted Ising, deep, X": Case(ising(6, 8, 0.4, 0.3), 0.55, chain([], [("X", 1)], 6) / 6),
    "Ising, deep, ZZ": Case(ising(7, 7, 0.6), 0.45, chain([("ZZ", 1)], [], 7) / 6),
}


def lattice(rows, columns):
    """The bonds, in up to four layers."""
    sites = np.arange(rows * columns).reshape(rows, columns)
    layers = (
        np.column_stack([own[first:-1:2].ravel(), own[first + 1 :: 2].ravel()]).tolist()
        for own in (sites.T, sites)
        for first in (0, 1)
    )
    return [layer for layer in layers if layer]


def drawn(seed, shapes, depths):
    """A kicked lattice with random angles, and a mean spin, a mean bond or a single spin of it."""
    rng = np.random.default_rng(seed)
    rows, columns = shapes[rng.integers(len(shapes))]
    size = rows * columns
    layers = lattice(rows, columns)
    kick, field, tilt = rng.uniform([0.3, -0.5, 0], [1.0, 0.5, 0.6])
    coupling = rng.choice([-np.pi / 2, rng.uniform(0.3, 0.9)])
    circuit = QuantumCircuit(size)
    circuit.ry(tilt, range(size))
    depth = rng.integers(*depths)
    while circuit.depth(lambda item: item.name == "cz") < depth:
        circuit.rx(kick, range(size))
        circuit.rz(field, range(size))
        for layer in layers:
            first, second = np.transpose(layer).tolist()
            if coupling < 0:
                circuit.cz(first, second)
                circuit.sdg(first + second)
            else:
                circuit.h(second), circuit.cz(first, second), circuit.rx(coupling, second)
                circuit.cz(first, second), circuit.h(second)
            circuit.barrier()
    letter = rng.choice(list("ZZXY"))
    terms = [
        [(letter, [site], 1) for site in range(size)],
        [(2 * letter, bond, 1) for layer in layers for bond in layer],
        [(letter, [size // 2], 1)],
    ][rng.choice(3, p=[0.5, 0.3, 0.2])]
    observable = SparsePauliOp.from_sparse_list(terms, size) / len(terms)
    kind = ("Line", "Ladder", "Square")[rows - 1]
    what = {1: f"one {letter}", size: f"mean {letter}"}.get(len(terms), f"mean {2 * letter}")
    layers = circuit.depth(lambda item: item.name == "cz")
    return f"{kind} {rows} × {columns}, {layers} layers, {what} ({seed})", circuit, observable


def trial(seed):
    """The default error bar's constants were set on the seeds 0 to 39."""
    return drawn(seed, [(1, 5), (1, 6), (1, 7), (2, 3)], (4, 36))


# The first twelve with a value above 0.1, which the paths alone miss by more than 0.03.
DEEP_SEEDS = (0, 2, 11, 14, 15, 16, 17, 18, 20, 24, 26, 27)


def deep(seed):
    return drawn(1000 + seed, [(2, 4), (2, 5), (3, 3)], (28, 44))
