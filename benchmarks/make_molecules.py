"""Write the molecular Hamiltonians in tests/data/molecules. Needs PySCF.

Each has all electrons in restricted Hartree-Fock orbitals, under the Jordan-Wigner map with all
spin-up orbitals first. A file is written only if its ground energy is PySCF's FCI energy.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pyscf
from pyscf import ao2mo, fci, gto, scf
from qiskit.quantum_info import SparsePauliOp

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "data" / "molecules"
DIGITS = 12


def linear(*atoms):
    return [(symbol, [0.0, 0.0, z]) for symbol, z in atoms]


def water(bond, degrees):
    y, z = (round(bond * float(f(np.radians(degrees / 2))), 6) for f in (np.sin, np.cos))
    return [("O", [0.0, 0.0, 0.0]), ("H", [0.0, y, z]), ("H", [0.0, -y, z])]


def ammonia(bond, degrees):
    radius = bond * 2 * np.sin(np.radians(degrees / 2)) / np.sqrt(3)
    turns = 2 * np.pi * np.arange(3) / 3
    corners = [
        (radius * np.cos(t), radius * np.sin(t), np.sqrt(bond**2 - radius**2)) for t in turns
    ]
    return [("N", [0.0, 0.0, 0.0]), *(("H", np.round(corner, 3).tolist()) for corner in corners)]


MOLECULES = {
    "H2": (linear(("H", 0.0), ("H", 0.7414)), "sto-3g"),
    "H2-6-31G": (linear(("H", 0.0), ("H", 0.7414)), "6-31g"),
    "LiH": (linear(("Li", 0.0), ("H", 1.5949)), "sto-3g"),
    "BeH2": (linear(("H", -1.3264), ("Be", 0.0), ("H", 1.3264)), "sto-3g"),
    "H2O": (water(0.9578, 104.48), "sto-3g"),
    "NH3": (ammonia(1.012, 106.7), "sto-3g"),
}


def annihilator(mode, num_modes):
    string, qubits = "Z" * mode, range(mode + 1)
    return SparsePauliOp.from_sparse_list(
        [(string + "X", qubits, 0.5), (string + "Y", qubits, 0.5j)], num_modes
    )


def jordan_wigner(constant, one_body, two_body):
    """Map c + Σ h_pq E_pq + Σ (pq|rs) (E_pq E_rs - δ_qr E_ps) / 2, where E_pq = Σ_spin a†_p a_q."""
    size = len(one_body)
    lower = [annihilator(mode, 2 * size) for mode in range(2 * size)]
    hops = [
        SparsePauliOp.sum([lower[p + spin].adjoint() @ lower[q + spin] for spin in (0, size)])
        for p, q in np.ndindex(size, size)
    ]

    def combine(coeffs):
        terms = [hop * coeff for hop, coeff in zip(hops, coeffs.ravel(), strict=True)]
        return SparsePauliOp.sum(terms).simplify(atol=1e-14, rtol=0)

    parts = [
        SparsePauliOp("I" * 2 * size, constant),
        combine(one_body - np.einsum("pqqs->ps", two_body) / 2),
    ]
    rows = two_body.reshape(len(hops), -1)
    parts += [hop @ combine(row / 2) for hop, row in zip(hops, rows, strict=True)]
    return SparsePauliOp.sum(parts).simplify(atol=1e-10, rtol=0)


def ground_energy(hamiltonian, electrons):
    orbitals = hamiltonian.num_qubits // 2
    one_spin = np.flatnonzero(np.bitwise_count(np.arange(2**orbitals)) == electrons // 2)
    sector = (one_spin[:, None] << orbitals | one_spin).ravel()
    block = hamiltonian.to_matrix(sparse=True)[sector][:, sector]
    return np.linalg.eigvalsh(block.real.toarray())[0]


def describe(geometry, basis):
    # Symmetry fixes the orbitals within degenerate pairs, and with them the number of terms.
    molecule = gto.M(atom=geometry, basis=basis, symmetry=True, verbose=0)
    field = scf.RHF(molecule).run(conv_tol=1e-12)
    orbitals = field.mo_coeff
    one_body = orbitals.T @ field.get_hcore() @ orbitals
    two_body = ao2mo.restore(1, ao2mo.kernel(molecule, orbitals), len(one_body))
    operator = jordan_wigner(molecule.energy_nuc(), one_body, two_body)
    terms = {label: round(float(coeff.real), DIGITS) for label, coeff in sorted(operator.to_list())}

    fci_energy = float(fci.FCI(field).kernel()[0])
    energy = ground_energy(SparsePauliOp.from_list(terms.items()), molecule.nelectron)
    if abs(energy - fci_energy) > 1e-8:
        raise RuntimeError(f"The qubit Hamiltonian gives {energy} Ha, but FCI gives {fci_energy}.")
    return {
        "source": f"Integrals and FCI energy from PySCF {pyscf.__version__}, https://pyscf.org",
        "geometry_angstrom": geometry,
        "basis": basis,
        "electrons": molecule.nelectron,
        "mapping": "Jordan-Wigner, spin-up orbitals first, qubit 0 rightmost",
        "fci_energy_hartree": round(fci_energy, 10),
        "terms": terms,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=FOLDER)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for name, (geometry, basis) in MOLECULES.items():
        content = describe(geometry, basis)
        (folder / f"{name}.json").write_text(json.dumps(content, separators=(",", ":")) + "\n")
        print(f"{name}: {len(content['terms'])} terms, {content['fci_energy_hartree']} Ha")


if __name__ == "__main__":
    main()
