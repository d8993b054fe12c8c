"""Interacting atoms by plain matrices and an ODE solver, and the plans that tests share."""

from functools import cache
from itertools import pairwise

import numpy as np
from qiskit.quantum_info import SparsePauliOp, random_statevector
from scipy.integrate import solve_ivp

import qiskit_hwlearn as hw
from qiskit_hwlearn.controls.pulses import evolution, search
from qiskit_hwlearn.model.design import Design
from qiskit_hwlearn.model.fit import least_squares
from qiskit_hwlearn.observables.reading import read_observables

C6 = 5.42e6
LIMITS = {"max_rabi": 15.8, "max_detuning": 125, "min_segment": 0.05}
UNEVEN = (0.0, 8.2, 17.1, 25.1, 34.7, 43.0)  # µm, with no mirror symmetry


def pauli(terms, size):
    return SparsePauliOp.from_sparse_list(terms, size)


def mean(letter, size):
    return pauli([(letter, [i], 1 / size) for i in range(size)], size)


def rydberg(positions, c6=C6):
    points = np.reshape(positions, (len(positions), -1))
    terms = []
    for i, j in zip(*np.triu_indices(len(points), 1), strict=True):
        v = c6 / np.linalg.norm(points[i] - points[j]) ** 6 / 4
        terms += [("ZZ", [i, j], v), ("Z", [i], -v), ("Z", [j], -v), ("", [], v)]
    return pauli(terms, len(points)).simplify()


def evolve(interactions, rows, states, gains=1.0):
    size = interactions.num_qubits
    x, y, z = (
        pauli([(letter, [i], own[i] / 2) for i in range(size)], size).to_matrix(sparse=True)
        for letter, own in zip("XYZ", np.broadcast_arrays(gains, gains, np.ones(size)), strict=True)
    )
    fixed = interactions.to_matrix(sparse=True)
    shape = np.shape(states)
    for (start, rabi, detuning, phase), (end, *after, _) in pairwise(rows):
        drive = np.cos(phase) * x + np.sin(phase) * y

        def slope(part, flat, drive=drive, first=(rabi, detuning), last=after, time=end - start):
            omega, delta = np.multiply(first, 1 - part) + np.multiply(last, part)
            now = flat.reshape(shape)
            return -1j * time * (fixed @ now + omega * (drive @ now) + delta * (z @ now)).ravel()

        flat = np.ravel(states).astype(complex)
        states = solve_ivp(slope, (0, 1), flat, "DOP853", [1], rtol=1e-7, atol=1e-9).y.reshape(
            shape
        )
    return states


def tilted_state(size, seed):
    """Entangled, with large X and Y that differ from atom to atom."""
    rng = np.random.default_rng(seed)
    vector = np.ones(1)
    for _ in range(size):
        vector = np.kron([1, rng.uniform(0.5, 1.2) * np.exp(1j * rng.uniform(0.3, 1.3))], vector)
    vector = vector / np.linalg.norm(vector) + 0.3 * random_statevector(2**size, seed).data
    return vector / np.linalg.norm(vector)


def odds_after(plan, interactions, vector):
    odds = np.abs([evolve(interactions, rows, vector) for rows in plan.pulses]) ** 2
    return odds / odds.sum(axis=1, keepdims=True)


def sampled(plan, odds, shots, seed):
    rng = np.random.default_rng(seed)
    return hw.Records.from_counts(plan, list(map(rng.multinomial, shots, odds)))


def worst_bias(plan, observable, unitary_of):
    return np.abs(np.linalg.eigvalsh(residual(plan, observable, unitary_of))).max()


def residual(plan, observable, unitary_of):
    """The operator whose mean is the bias, given the unitary of a pulse of phase 0."""
    size = plan.num_qubits
    fit = least_squares(Design(plan._settings, plan.shots), read_observables(observable))
    bits = np.arange(2**size) >> np.arange(size + 1)[:, None] & 1
    values = sum(own.table().weights.T @ own.features.at(bits) for own in fit.weights)
    total = -observable.to_matrix()
    unitaries = {}
    for rows, own in zip(plan.pulses, values, strict=True):
        key = rows[:, :3].tobytes()
        if key not in unitaries:
            unitaries[key] = unitary_of(rows * [1, 1, 1, 0])
        unitary = unitaries[key] * np.exp(-1j * rows[0, 3] * bits.sum(axis=0))
        total += (unitary.conj().T * own) @ unitary
    return total


def own_unitary(plan):
    """The package's integrator, for systems on which the ODE solver is too slow."""
    interactions, identity = plan._settings.lattice.interactions, np.eye(2**plan.num_qubits)
    return lambda rows: next(
        evolution.after_pulses(interactions, [(rows[:, :3], 0.0)], 0, identity)
    )


def quick_plan(observables, control, **options):
    """Leave out the slow search over shapes."""
    reshaped = search.PulseSearch.reshaped
    search.PulseSearch.reshaped = lambda self, start, advance: start
    try:
        return hw.make_plan(observables, control, **{"allow_bias": True} | options)
    finally:
        search.PulseSearch.reshaped = reshaped


def observables():
    return [mean("X", 6), pauli([("Y", [1], 1)], 6), pauli([("ZZ", [0, 1], 1), ("Z", [4], 2)], 6)]


def control():
    return hw.GlobalPulses.rydberg(UNEVEN, c6=C6, **LIMITS)


@cache
def uneven_plan():
    return hw.make_plan(observables(), control(), shots=200_000, allow_bias=True)
