"""Slow, dense calculations that share no code with the package."""

import functools
import itertools

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_statevector

import qiskit_hwlearn as hw

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LINK = SparsePauliOp(["ZZ", "XX", "YY"], [1 / 3, 1 / 12, 1 / 12])
PLAQ = SparsePauliOp(["XXX", "YYX", "YXY", "XYY"], np.array([-1, 1, 1, 1]) / 24)


def random_state(num_qubits, seed):
    return random_statevector(2**num_qubits, seed=seed)


def tilted_state(num_qubits, seed):
    """An entangled state with large local values of X, Y and Z, and no symmetry."""
    return Statevector(tilted_circuit(num_qubits, seed))


def tilted_circuit(num_qubits, seed):
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(num_qubits)
    for qubit in range(num_qubits):
        circuit.u(*rng.uniform(0.4, 2.6, 3), qubit)
    for qubit in range(num_qubits - 1):
        circuit.rzx(rng.uniform(0.3, 0.9), qubit, qubit + 1)
    return circuit


def random_axes(count, seed):
    axes = np.random.default_rng(seed).normal(size=(count, 3))
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def random_operator(num_qubits, seed):
    labels = ["".join(word) for word in itertools.product("IXYZ", repeat=num_qubits)]
    return SparsePauliOp(labels, np.random.default_rng(seed).normal(size=len(labels)))


def rotations(axes):
    """For axes (..., 3), the matrices whose row b is the eigenvector with outcome b."""
    vectors = np.linalg.eigh(np.tensordot(axes, PAULIS, axes=1))[1]
    return np.swapaxes(vectors[..., ::-1].conj(), -1, -2)


def unitary(axes):
    """The dense V of one setting with axes (qubits, 3)."""
    return functools.reduce(np.kron, rotations(np.asarray(axes, float))[::-1])


def unitaries(plan):
    if hasattr(plan, "circuits"):
        circuits = plan.circuits
        distinct = {id(circuit): circuit for circuit in circuits}
        matrices = {key: Operator(circuit).data for key, circuit in distinct.items()}
        return [matrices[id(circuit)] for circuit in circuits]
    return [unitary(axes) for axes in plan.axes]


def probabilities(state, plan):
    """The chance of each outcome in each setting, shape (settings, 2^n)."""
    vector = np.asarray(state)
    if hasattr(plan, "circuits"):
        return np.abs(np.array(unitaries(plan)) @ vector) ** 2
    turns = rotations(plan.axes)
    amplitudes = np.tile(vector, (len(turns), 1))
    for qubit in range(plan.num_qubits):
        amplitudes = amplitudes.reshape(len(turns), -1, 2, 2**qubit)
        amplitudes = turns[:, None, qubit] @ amplitudes
    return np.abs(amplitudes.reshape(len(turns), -1)) ** 2


def draw_bits(odds, shots, rng):
    """Sample each row of ``odds`` as often as ``shots`` says, as bits (shots, qubits)."""
    rows = np.repeat(np.arange(len(odds)), shots)
    steps = (np.cumsum(odds, axis=1) / odds.sum(axis=1, keepdims=True)).clip(max=1)
    steps += np.arange(len(odds))[:, None]
    outcomes = np.searchsorted(steps.ravel(), rows + rng.random(len(rows))) % odds.shape[1]
    return (outcomes[:, None] >> np.arange(odds.shape[1].bit_length() - 1)) & 1


def sample(state, plan, seed):
    """Measure a state vector as the plan says."""
    bits = draw_bits(probabilities(state, plan), plan.shots, np.random.default_rng(seed))
    return hw.Records.from_bits(plan, bits)


def exact(state, observables):
    if isinstance(observables, list):
        return np.array([exact(state, item) for item in observables])
    return Statevector(state).expectation_value(SparsePauliOp(observables)).real


def span_projector(matrices):
    """The projector on the span of all V†|b><b|V, acting on flattened operators."""
    rows = np.array([np.outer(row.conj(), row).ravel() for v in matrices for row in v])
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    vectors = vectors[values > 1e-9]
    return vectors.T @ vectors.conj()


def assert_unbiased_and_covering(results, truth, low=0.92, high=0.98):
    """Check many independent results: no bias, and 95% intervals that cover as they should."""
    errors = np.array([result.evs for result in results]) - truth
    stds = np.array([result.stds for result in results])
    pulls = errors.mean(axis=0) / (errors.std(axis=0) / np.sqrt(len(errors)))
    assert np.abs(pulls).max() < 4, pulls
    coverage = (np.abs(errors) < 1.96 * stds).mean(axis=0)
    assert low <= coverage.min() <= coverage.max() <= high, coverage


def odds_with_errors(state, plan, errors):
    """The chances when each axis is one pulse, 1 + ``errors`` too strong on each qubit."""
    x, y, z = np.moveaxis(plan.axes, -1, 0)
    areas = np.arctan2(np.hypot(x, y), z) * (1 + np.asarray(errors))
    odds = []
    for own, phases in zip(areas, np.arctan2(y, x) - np.pi / 2, strict=True):
        pulses = QuantumCircuit(plan.num_qubits)
        for qubit, (area, phase) in enumerate(zip(own, phases, strict=True)):
            pulses.r(area, phase, qubit)
        odds.append(Statevector(state).evolve(pulses).probabilities())
    return np.array(odds)
