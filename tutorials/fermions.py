# %% [markdown]
# # Fermions: a molecule and an optical lattice
#
# A rotation of the orbitals, followed by reading every occupation, measures hopping terms that
# would take many Pauli strings. We use it for the energy of a molecule on qubits, and then for the
# currents of atoms in a ladder. Both need the extra `fermions`, which brings ffsim and PySCF.

# %%
import ffsim
import matplotlib.pyplot as plt
import numpy as np
from pyscf import cc, gto, scf
from qiskit import QuantumCircuit

import qiskit_hwlearn as hw

# %% [markdown]
# ## A chain of four hydrogen atoms
#
# The state is a cluster Jastrow ansatz with angles from coupled-cluster theory. The first four
# qubits are the orbitals with spin up, and the others those with spin down.

# %%
atoms = gto.M(atom=[("H", (0, 0, 0.9 * k)) for k in range(4)], basis="sto-3g", verbose=0)
mean_field = scf.RHF(atoms).run()
amplitudes = cc.CCSD(mean_field).run()
hamiltonian = ffsim.MolecularData.from_scf(mean_field).hamiltonian

hartree_fock = QuantumCircuit(8)
hartree_fock.x([0, 1, 4, 5])
layers = ffsim.UCJOpSpinBalanced.from_t_amplitudes(amplitudes.t2)
circuit = hartree_fock.compose(ffsim.qiskit.UCJOpSpinBalancedJW(layers))

vector = ffsim.apply_unitary(ffsim.hartree_fock_state(4, (2, 2)), layers, 4, (2, 2))
exact = np.vdot(vector, ffsim.linear_operator(hamiltonian, 4, (2, 2)) @ vector).real

# %% [markdown]
# We give both controls the same shots, and Hartree–Fock as a guess.

# %%
print(f"Exact: {exact:.4f}")
for control in (hw.LocalPauli(), hw.OrbitalRotations(4, electrons=(2, 2))):
    plan = hw.make_plan(hamiltonian, control, shots=100_000, state=hartree_fock)
    records = hw.run(circuit, plan, seed=1)
    print(f"{control}: {hw.estimate(records, hamiltonian)} in {len(plan.shots)} settings")

# %% [markdown]
# The number of shots goes as the square of the error. On a device the rotations add gates, and
# errors change the numbers of electrons. All rotations conserve those, so such shots can be dropped
# with `records.post_select(2, range(4)).post_select(2, range(4, 8))`.
#
# ## Currents in a ladder
#
# Now atoms hop on a ladder of eight rungs, with a flux through each plaquette. A superlattice can
# pair the sites in three ways: along the rungs, and along the even or the odd bonds of the legs.

# %%
RUNGS = 8
SITES = 2 * RUNGS  # Site 2 k is on the lower leg of rung k, and 2 k + 1 on the upper one.
rungs = [(2 * k, 2 * k + 1) for k in range(RUNGS)]
legs = [(site, site + 2) for site in range(SITES - 2)]
even = [bond for bond in legs if bond[0] % 4 < 2]
odd = [bond for bond in legs if bond[0] % 4 >= 2]
control = hw.DoubleWells(SITES, [rungs, even, odd])

FLUX = 1.2
hopping = np.zeros((SITES, SITES), dtype=complex)
for a, b in legs:
    hopping[a, b] = -1
for k, (a, b) in enumerate(rungs):
    hopping[a, b] = -1.5 * np.exp(1j * FLUX * k)


def current(a, b):
    """From site a to site b, for both spins."""
    terms = {}
    for spin in (False, True):
        terms[ffsim.cre(spin, a), ffsim.des(spin, b)] = 1j * hopping[a, b]
        terms[ffsim.cre(spin, b), ffsim.des(spin, a)] = np.conj(1j * hopping[a, b])
    return ffsim.FermionOperator(terms)


currents = [current(a, b) for a, b in legs]
plan = hw.make_plan(currents, control, shots=10_000)
print(plan)

# %% [markdown]
# The legs have real hopping, so each of their coverings needs one setting. `plan.to_csv` would give
# the lab its tilt and tunnelling pulse. Here ffsim plays the lab, with four atoms of each spin in
# the ground state. One site in fifty cannot be read.

# %%
orbitals = np.linalg.eigh(hopping + hopping.conj().T)[1]
filled = (range(4), range(4))
rng = np.random.default_rng(1)
pictures = []
for rotation, shots in zip(plan.orbital_rotations, plan.shots, strict=True):
    form = ffsim.BitstringType.BIT_ARRAY
    turned = rotation @ orbitals
    drawn = ffsim.sample_slater(SITES, filled, turned, shots=shots, bitstring_type=form, seed=rng)
    pictures.append(drawn[:, ::-1])  # ffsim puts qubit 0 last

bits = np.vstack(pictures)
records = hw.Records.from_bits(plan, bits, missing=rng.random(bits.shape) < 0.02)
result = hw.estimate(records, currents)
print("Chiral current:", hw.derive(lambda j: np.mean(j[0::2] - j[1::2]), result))

# %%
density = orbitals[:, :4].conj() @ orbitals[:, :4].T  # ⟨a†b⟩
truth = np.array([4 * (1j * hopping[a, b] * density[a, b]).real for a, b in legs])
positions = np.arange(RUNGS - 1) + 0.5
for leg, name in enumerate(["lower leg", "upper leg"]):
    plt.plot(positions, truth[leg::2], color=f"C{leg}", alpha=0.5)
    plt.errorbar(positions, result.evs[leg::2], result.stds[leg::2], fmt="o", label=name)
plt.xlabel("Position along the ladder")
plt.ylabel("Current, in units of the hopping")
plt.title("Measured currents, and exact ones as lines")
plt.legend()
plt.show()

# %% [markdown]
# The two legs carry opposite currents, which screen the flux.
# [Measure fermions](../how-to/measure-fermions.md) says what the controls can see, and what they
# assume.
