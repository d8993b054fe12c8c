"""Quenches by dense evolution, and their shots."""

import functools

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse.linalg import expm_multiply

import qiskit_hwlearn as hw
from tests.reference import draw_bits, probabilities

TIMES = np.linspace(0, 0.8, 9)
# Along X and Y, and tilted by 45° from either pole towards those
ANGLES = np.pi * np.array([[0.5, 0], [0.5, 0.5], [0.25, 0], [0.75, 0.5]])
ISING = np.array([1, 0.2, 0.8, 0.4])


def along(size, letters, distance=1):
    """A string on every place of a chain."""
    span = distance * (len(letters) - 1)
    terms = [(letters, range(i, i + span + 1, distance), 1) for i in range(size - span)]
    return SparsePauliOp.from_sparse_list(terms, size)


def on(size, letters, *qubits):
    return SparsePauliOp.from_sparse_list([(letters, qubits, 1)], size)


def ising_terms(size):
    return [along(size, "ZZ"), along(size, "ZZ", 2), along(size, "X"), along(size, "Z")]


def product_state(angles):
    """From the polar and the azimuthal angle of each spin."""
    spins = [[np.cos(t / 2), np.exp(1j * p) * np.sin(t / 2)] for t, p in angles]
    return functools.reduce(np.kron, np.array(spins[::-1]))


def uniform_angles(size):
    return ANGLES[:, None].repeat(size, axis=1)


def random_angles(count, size, seed, uniform=True):
    """A global rotation prepares the uniform ones."""
    rng = np.random.default_rng(seed)
    shape = (count, 1 if uniform else size)
    angles = np.stack([np.arccos(rng.uniform(-1, 1, shape)), rng.uniform(0, 7, shape)], axis=-1)
    return np.broadcast_to(angles, (count, size, 2))


def evolved(hamiltonian, state, times):
    generator = -1j * hamiltonian.to_matrix(sparse=True)
    for step in np.diff(times, prepend=0):
        state = expm_multiply(step * generator, state)
        yield state


class Quenches:
    def __init__(self, terms, coefficients, angles, plan, times=TIMES):
        """``times`` may have a list for each state."""
        self.plan = plan
        hamiltonian = sum(c * term for c, term in zip(coefficients, terms, strict=True))
        times = times if np.iterable(times[0]) else [times] * len(angles)
        self.odds = {
            (number, time): probabilities(state, plan)
            for number, own in enumerate(angles)
            for time, state in zip(
                times[number], evolved(hamiltonian, product_state(own), times[number]), strict=True
            )
        }

    def records(self, seed, spoil=None):
        return records_of(self.odds, self.plan, seed, spoil)


def records_of(odds, plan, seed, spoil=None):
    """``odds`` has the chances of the outcomes for each state and time."""
    rng = np.random.default_rng(seed)
    parts = []
    for (state, time), own in odds.items():
        bits = draw_bits(own, plan.shots, rng)
        bits = bits if spoil is None else spoil(bits, rng)
        parts.append(hw.Records.from_bits(plan, bits, labels={"state": state, "time": time}))
    return parts[0].merge(*parts[1:])
