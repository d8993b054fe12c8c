"""The variance per shot of molecular energies, exact in the ground state."""

import resource
import time
import warnings
from functools import cache
from typing import NamedTuple

import ffsim
import numpy as np
from pyscf import gto, scf
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from scipy.sparse.linalg import eigsh

import qiskit_hwlearn as hw
from benchmarks.make_molecules import MOLECULES, linear, water

SHOTS = 10**6
# The planner's choices were settled on the first three.
GEOMETRIES = {name: MOLECULES[name][0] for name in ("LiH", "BeH2", "H2O")} | {
    "LiH at 1 Å": linear(("Li", 0), ("H", 1)),
    "BeH2 at 1 Å": linear(("H", -1), ("Be", 0), ("H", 1)),
    "H2O at 1 Å": water(1, 107.6),
    "H6 at 1 Å": linear(*[("H", z) for z in range(6)]),
    "H6 at 2 Å": linear(*[("H", 2 * z) for z in range(6)]),
}


class Molecule(NamedTuple):
    data: ffsim.MolecularData

    @classmethod
    def of(cls, atoms):
        mean_field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", symmetry=True, verbose=0)).run()
        return cls(ffsim.MolecularData.from_scf(mean_field))

    @property
    def sector(self):
        return self.data.norb, self.data.nelec

    def hartree_fock(self):
        circuit = QuantumCircuit(2 * self.data.norb)
        circuit.append(ffsim.qiskit.PrepareHartreeFockJW(*self.sector), circuit.qubits)
        return circuit

    def ground_state(self):
        start = ffsim.hartree_fock_state(*self.sector)
        matrix = ffsim.linear_operator(self.data.hamiltonian, *self.sector)
        return eigsh(matrix, 1, which="SA", v0=start)[1][:, 0]

    def on_qubits(self, vector):
        return Statevector(ffsim.qiskit.ffsim_vec_to_qiskit_vec(vector, *self.sector))

    def plan(self, is_rotated, state):
        control = hw.OrbitalRotations(self.data.norb, electrons=self.data.nelec)
        control = control if is_rotated else hw.LocalPauli()
        return hw.make_plan(self.data.hamiltonian, control, shots=SHOTS, state=state)

    def variance(self, plan, state):
        return plan.kernel(self.data.hamiltonian).variance(state, fixed_shots=True)


@cache
def molecule(name):
    return Molecule.of(GEOMETRIES[name])


def factorised_variance(own, vector):
    """Measure each factor in its basis, with the shots that suit the ground state: (Σ σ)²."""
    factorised = ffsim.DoubleFactorizedHamiltonian.from_molecular_hamiltonian(
        own.data.hamiltonian, cholesky=False
    )
    nothing = np.zeros_like(factorised.one_body_tensor)
    parts = [ffsim.MolecularHamiltonian(factorised.one_body_tensor, np.zeros(nothing.shape * 2))]
    factors = zip(factorised.diag_coulomb_mats, factorised.orbital_rotations, strict=True)
    parts += [ffsim.DoubleFactorizedHamiltonian(nothing, m[None], u[None]) for m, u in factors]
    images = [ffsim.linear_operator(part, *own.sector) @ vector for part in parts]
    return sum(np.linalg.norm(image - np.vdot(vector, image) * vector) for image in images) ** 2


def compare_shots():
    print(
        "| Molecule | LocalPauli | from HF | Factorised | Rotations | from HF | exact | Seconds |"
    )
    for name in GEOMETRIES:
        own = molecule(name)
        vector = own.ground_state()
        state = own.on_qubits(vector)
        guesses = [None, own.hartree_fock(), state]
        cells = [own.variance(own.plan(False, guess), state) for guess in guesses[:2]]
        cells.append(factorised_variance(own, vector))
        notes = []
        for guess in guesses:
            start = time.perf_counter()
            plan = own.plan(True, guess)
            notes.append(f"{time.perf_counter() - start:.0f} s for {len(plan.shots)}")
            cells.append(own.variance(plan, state))
        print(f"| {name} |", *(f"{cell:.3g} |" for cell in cells), ", ".join(notes), flush=True)


def plan_twelve_orbitals():
    own = Molecule.of(linear(*[("H", z) for z in range(12)]))
    start = time.perf_counter()
    plan = own.plan(True, own.hartree_fock())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"H12: {time.perf_counter() - start:.0f} s and {peak:.1f} GB\n{plan}")
    records = hw.Records.from_bits(plan, np.zeros((SHOTS, 24), dtype=bool))
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        hw.estimate(records, own.data.hamiltonian)
    print(f"An estimate takes {time.perf_counter() - start:.0f} s")
