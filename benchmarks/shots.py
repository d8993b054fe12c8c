"""Variance per shot of the total energy in the ground state, by exact calculation.

Run from the top of the repository as `python -m benchmarks.shots`.
"""

import itertools

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliList, SparsePauliOp
from scipy.sparse.linalg import eigsh

import qiskit_hwlearn as hw
from tests import molecules


def chain(bonds, fields=(), size=12):
    terms = [(label, [i, i + 1], coeff) for label, coeff in bonds for i in range(size - 1)]
    terms += [(label, [i], coeff) for label, coeff in fields for i in range(size)]
    return SparsePauliOp.from_sparse_list(terms, size)


def ordered_chain(size=12):
    return chain([("ZZ", -1)], [("X", -1), ("Z", -0.5)], size)


def rydberg_chain(size=12):
    """Ω = 1, Δ = 2 and V = 1.2⁶ between neighbours."""
    excited = [
        SparsePauliOp.from_sparse_list([("", [], 0.5), ("Z", [i], -0.5)], size) for i in range(size)
    ]
    pairs = itertools.combinations(range(size), 2)
    interactions = sum((1.2 / (j - i)) ** 6 * excited[i] @ excited[j] for i, j in pairs)
    return (chain([], [("X", 0.5)], size) - 2 * sum(excited) + interactions).simplify()


def product_state(size, angle):
    circuit = QuantumCircuit(size)
    circuit.ry(angle, range(size))
    return circuit


LATTICES = {
    "Gauge theory, g = 1": hw.applications.GaugeTheory(1, 1, 4).hamiltonian,
    "Gauge theory, g = 0.6": hw.applications.GaugeTheory(1, 1, 4, g=0.6).hamiltonian,
    "Chain, XX + YY + ZZ/2": chain([("XX", 1), ("YY", 1), ("ZZ", 0.5)]),
    "Chain, XX + YY + ZZ": chain([("XX", 1), ("YY", 1), ("ZZ", 1)]),
    "Chain, −ZZ − X": chain([("ZZ", -1)], [("X", -1)]),
}


def ground_state(hamiltonian):
    start = np.random.default_rng(0).normal(size=2**hamiltonian.num_qubits)
    return eigsh(hamiltonian.to_matrix(sparse=True), 1, which="SA", v0=start)[1][:, 0]


def traceless(hamiltonian):
    return hamiltonian[(hamiltonian.paulis.x | hamiltonian.paulis.z).any(axis=1)]


def adapted(hamiltonian, state, control):
    plan = hw.make_plan(hamiltonian, control, shots=10**6)
    return plan.kernel(hamiltonian).variance(state, fixed_shots=True), len(plan.shots)


def global_shadows(hamiltonian, state):
    return hw.kernels.shadow_kernel(hamiltonian).variance(state)


def local_shadows(hamiltonian, state):
    """Strings that agree wherever both act add their product, times 3 for each such qubit."""
    terms = traceless(hamiltonian)
    x, z, coeffs = terms.paulis.x, terms.paulis.z, terms.coeffs.real
    shared = (x | z)[:, None] & (x | z)
    first, second = np.nonzero(~(shared & ((x[:, None] ^ x) | (z[:, None] ^ z))).any(axis=2))
    products = PauliList.from_symplectic(z[first] ^ z[second], x[first] ^ x[second])
    weights = coeffs[first] * coeffs[second] * 3.0 ** shared[first, second].sum(axis=1)
    squares = SparsePauliOp(products, weights).simplify(atol=1e-14)
    return expectation(squares, state) - expectation(terms, state) ** 2


def grouping(hamiltonian, state):
    """Qubit-wise commuting groups with equal shots, as in Qiskit's BackendEstimatorV2."""
    groups = traceless(hamiltonian).group_commuting(qubit_wise=True)
    images = [group.to_matrix(sparse=True) @ state for group in groups]
    return len(groups) * sum(np.vdot(v, v).real - np.vdot(state, v).real ** 2 for v in images)


def expectation(operator, state):
    return np.vdot(state, operator.to_matrix(sparse=True) @ state).real


def main():
    cases = [(name, h, ground_state(h), hw.GlobalSU2()) for name, h in LATTICES.items()]
    cases += [
        (n, molecules.load(n), molecules.ground_state(n), hw.LocalPauli()) for n in molecules.NAMES
    ]
    print(
        "| Hamiltonian | Control | Adapted plan | Settings "
        "| Global shadows | Local shadows | Grouping | Grouping / adapted |"
    )
    for name, hamiltonian, state, control in cases:
        variance, settings = adapted(hamiltonian, state, control)
        visible = hw.GlobalSU2().is_visible(hamiltonian)
        uniform = f"{global_shadows(hamiltonian, state):.3g}" if visible else "invisible"
        grouped = grouping(hamiltonian, state)
        print(
            f"| {name} | {type(control).__name__} | {variance:.3g} | {settings} | {uniform} "
            f"| {local_shadows(hamiltonian, state):.3g} | {grouped:.3g} "
            f"| {grouped / variance:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
