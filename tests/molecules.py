"""Molecular Hamiltonians, as written by benchmarks/make_molecules.py, and their ground states."""

import json
from functools import cache
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import eigh

# NH3 is left out, as its ground state takes too long for a test.
NAMES = ("H2", "H2-6-31G", "LiH", "BeH2", "H2O")


def description(name):
    return json.loads((Path(__file__).parent / "data" / "molecules" / f"{name}.json").read_text())


def load(name):
    """The qubit Hamiltonian in hartree, nuclear repulsion included."""
    return SparsePauliOp.from_list(description(name)["terms"].items())


@cache
def ground_state(name):
    """The ground state as a read-only vector in Qiskit's order."""
    hamiltonian = load(name)
    orbitals, pairs = hamiltonian.num_qubits // 2, description(name)["electrons"] // 2
    one_spin = np.flatnonzero(np.bitwise_count(np.arange(2**orbitals)) == pairs)
    sector = (one_spin[:, None] << orbitals | one_spin).ravel()
    block = hamiltonian.to_matrix(sparse=True)[sector][:, sector].real.toarray()
    state = np.zeros(2**hamiltonian.num_qubits, dtype=complex)
    state[sector] = eigh(block, subset_by_index=(0, 0))[1][:, 0]
    state.flags.writeable = False
    return state


def hartree_fock(name):
    """The circuit that fills the lowest orbitals, of spin up and then of spin down."""
    orbitals = len(next(iter(description(name)["terms"]))) // 2
    filled = np.arange(description(name)["electrons"] // 2)
    circuit = QuantumCircuit(2 * orbitals)
    circuit.x([*filled, *(orbitals + filled)])
    return circuit
