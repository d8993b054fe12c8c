"""Chains on a device that misreads, and the least variance that any plan can have there."""

import itertools

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector, SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import qiskit_hwlearn as hw
from tests.reference import unitary

FLIPS = 0.005  # of each outcome in the state itself, along any axis


def noisy_ground_state(hamiltonian):
    """Return the state, and a circuit for Aer that prepares it."""
    state = DensityMatrix(Statevector(np.linalg.eigh(hamiltonian.to_matrix())[1][:, 0].copy()))
    for qubit in range(state.num_qubits):
        state = state.evolve(SuperOp(depolarizing_error(2 * FLIPS, 1)), [qubit])
    circuit = QuantumCircuit(state.num_qubits)
    circuit.set_density_matrix(state)
    return state, circuit


def misreading(up, down):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]))
    return AerSimulator(noise_model=noise, method="density_matrix")


def measured(hamiltonian, circuit, plan, errors, seed=0):
    """Return an estimate with its calibration, and all executions that it took."""
    backend = misreading(*errors)
    records = hw.run(circuit, plan, backend, mitigate_readout=True, seed=seed)
    cost = hw.estimate_cost(circuit, plan, backend, mitigate_readout=True)
    return hw.estimate(records, hamiltonian), cost.executions


def least_variance(hamiltonian, state, errors, axes):
    """That per execution, if the raw means of all sites and bonds are fitted with the error rates.

    The unknowns are each site's spin, each bond's tensor and each qubit's two rates. The two states
    of the calibration count as two more settings.
    """
    size = state.num_qubits
    bits = np.arange(2**size)[:, None] >> np.arange(size) & 1
    signs = 1.0 - 2 * bits
    features = np.hstack([signs, signs[:, :-1] * signs[:, 1:]])
    chances = np.array([[1 - errors[0], errors[1]], [errors[0], 1 - errors[1]]])
    confusion = chances[bits[:, None], bits].prod(axis=2)

    def raw_means(true, rates):
        offset = rates[1] - rates[0]
        single = (1 - rates.sum(axis=0)) * true[:size]
        double = np.prod(list(itertools.pairwise(1 - rates.sum(axis=0))), axis=1) * true[size:]
        crossed = single[:-1] * offset[1:] + offset[:-1] * single[1:] + offset[:-1] * offset[1:]
        return np.r_[single + offset, double + crossed]

    def information(odds, axis):
        true = odds @ features
        rates = np.outer(errors, np.ones(size))
        base = raw_means(true, rates)
        # The means are linear in each argument, so differences are exact.
        by_true = np.transpose([raw_means(true + e, rates) - base for e in np.eye(len(true))])
        steps = np.eye(2 * size).reshape(-1, 2, size)
        by_rates = np.transpose([raw_means(true, rates + e) - base for e in steps])
        by_spins = np.kron(by_true[:, :size], axis)
        slopes = np.hstack([by_spins, np.kron(by_true[:, size:], np.kron(axis, axis)), by_rates])
        covariance = np.cov(features.T, aweights=confusion @ odds, ddof=0)
        return slopes.T @ np.linalg.solve(covariance, slopes)

    target = np.zeros(3 * size + 9 * (size - 1) + 2 * size)
    for letters, qubits, coefficient in hamiltonian.to_sparse_list():
        first = "XYZ".index(letters[0])
        is_bond = len(qubits) == 2
        place = 3 * size + 9 * min(qubits) + 4 * first if is_bond else 3 * qubits[0] + first
        target[place] = coefficient.real
    settings = [information(np.eye(2**size)[end], np.zeros(3)) for end in (0, -1)]
    for axis in axes:
        turn = unitary(np.tile(axis, (size, 1)))
        odds = np.einsum("ab,ab->a", turn @ state.data, turn.conj()).real
        settings.append(information(odds, axis))
    settings = np.array(settings)
    fractions = np.full(len(settings), 1 / len(settings))
    for _ in range(1000):
        total = np.tensordot(fractions, settings, 1) + 1e-9 * np.eye(len(target))
        dual = np.linalg.solve(total, target)
        fractions *= np.sqrt(settings @ dual @ dual)
        fractions /= fractions.sum()
    return dual @ target


def around_y(count):
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.sin(angles), np.zeros(count), np.cos(angles)])
