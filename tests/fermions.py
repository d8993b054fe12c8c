"""Fermions written out from their definitions, with no help from ffsim or the package."""

import itertools

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import block_diag

import qiskit_hwlearn as hw
from tests.reference import draw_bits


def lowering(mode, size):
    letters = [("Z" * mode + "X", range(mode + 1), 0.5), ("Z" * mode + "Y", range(mode + 1), 0.5j)]
    return SparsePauliOp.from_sparse_list(letters, 2 * size)


def one_body(matrix, spins=(0, 1)):
    """Σ h_pq a†_p a_q."""
    size = len(matrix)
    terms = [
        matrix[p, q] * (lowering(p + size * s, size).adjoint() @ lowering(q + size * s, size))
        for p, q in np.argwhere(matrix).tolist()
        for s in spins
    ]
    return SparsePauliOp.sum(terms).simplify()


def hopping(a, b, size, amplitude=1.0, spins=(0, 1)):
    """amplitude · a†b and its conjugate. With −i it is the current."""
    matrix = np.zeros((size, size), dtype=complex)
    matrix[a, b] = amplitude
    return one_body(matrix + matrix.conj().T, spins)


def density(site, size, spins=(0, 1)):
    return one_body(np.diag(np.eye(size)[site]), spins)


def product(*factors):
    """The Hermitian part of a product."""
    total = factors[0]
    for factor in factors[1:]:
        total = (total @ factor).simplify()
    return ((total + total.adjoint()) / 2).simplify()


def symmetric(size, rng):
    matrix = rng.normal(size=(size, size))
    return (matrix + matrix.T) / 2


def molecule(size, seed):
    """A real Hamiltonian of two bodies that treats the spins alike, with no other symmetry."""
    rng = np.random.default_rng(seed)
    factors = [one_body(symmetric(size, rng)) for _ in range(4)]
    return (
        factors[0] + product(factors[1], factors[2]) / 3 + product(*[factors[3]] * 2) / 4
    ).simplify()


def random_state(size, seed, electrons=None):
    rng = np.random.default_rng(seed)
    state = rng.normal(size=4**size) + 1j * rng.normal(size=4**size)
    if electrons is not None:
        down, up = np.divmod(np.arange(4**size), 2**size)
        state *= (np.bitwise_count(up) == electrons[0]) & (np.bitwise_count(down) == electrons[1])
    return state / np.linalg.norm(state)


def preparing(state):
    circuit = QuantumCircuit(len(state).bit_length() - 1)
    circuit.initialize(state)
    return circuit


def expectation(state, operator):
    return np.vdot(state, operator.to_matrix() @ state).real


def on_fock_space(rotation):
    """The amplitude between two determinants of one spin is a minor of the rotation."""
    size = len(rotation)
    sets = [c for k in range(size + 1) for c in itertools.combinations(range(size), k)]
    blocks = [
        [
            [np.linalg.det(rotation[np.ix_(a, b)]) for b in sets if len(b) == k]
            for a in sets
            if len(a) == k
        ]
        for k in range(1, size + 1)
    ]
    order = np.argsort([sum(1 << orbital for orbital in own) for own in sets])
    one_spin = block_diag([[1]], *blocks)[np.ix_(order, order)]
    return np.kron(one_spin, one_spin)


def odds_of(plan, state):
    return np.array([np.abs(on_fock_space(u) @ state) ** 2 for u in plan.orbital_rotations])


def mean_and_variance(plan, observable, odds):
    """Those of the plan's own kernel, for one shot."""
    kernel = plan.kernel(observable)
    outcomes = np.arange(odds.shape[1])
    columns = sum((outcomes >> qubit & 1) << place for place, qubit in enumerate(kernel.qubits))
    values = kernel.values()[:, columns]
    means = (odds * values).sum(axis=1)
    variances = (odds * (values - means[:, None]) ** 2).sum(axis=1)
    return kernel.probabilities @ means, kernel.probabilities @ variances


def sampled(plan, odds, rng, **options):
    return hw.Records.from_bits(plan, draw_bits(odds, plan.shots, rng), **options)
