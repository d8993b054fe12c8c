# %% [markdown]
# # Backpropagation and Krylov energies
#
# Two workflows from IBM's tutorials end in many Pauli strings, whose shots are then the main cost.
# This tutorial measures both. It needs the `tutorials` extra.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_addon_obp import backpropagate
from scipy.linalg import eigh, expm, toeplitz

import qiskit_hwlearn as hw

# %% [markdown]
# ## A backpropagated observable
#
# IBM's addon moves the last layers of a circuit into the observable. The circuit gets shallower,
# and one Z becomes hundreds of strings. Here it takes three of the ten layers of an XXZ quench.

# %%
size = 10


def layer(first):
    bonds = QuantumCircuit(size)
    for left in range(first, size - 1, 2):
        bonds.rxx(0.4, left, left + 1)
        bonds.ryy(0.4, left, left + 1)
        bonds.rzz(0.2, left, left + 1)
    return bonds


layers = [layer(number % 2) for number in range(10)]
shallow = QuantumCircuit(size)
shallow.x(range(1, size, 2))
for early in layers[:7]:
    shallow.compose(early, inplace=True)

spin = SparsePauliOp.from_sparse_list([("Z", [size // 2], 1)], size)
observable, _, _ = backpropagate(spin, layers[7:])
state = Statevector(shallow)

shots = 50_000
plan = hw.make_plan(observable, hw.LocalPauli(), shots=shots)
result = hw.estimate(hw.run(shallow, plan, seed=1), observable)
print(
    f"{len(observable):,} strings: {result}, exactly {state.expectation_value(observable).real:.4f}"
)

# %% [markdown]
# Qiskit's estimators put the strings into commuting groups, and give each group the same shots. The
# error of that follows from the state. A plan gives most shots to the few large strings, and counts
# each shot for every string that it happens to measure.

# %%
groups = observable.group_commuting(qubit_wise=True)
variances = [
    np.linalg.norm(group.to_matrix(sparse=True) @ state.data) ** 2
    - state.expectation_value(group).real ** 2
    for group in groups
]
grouped = np.sqrt(len(groups) * np.sum(variances) / shots)
print(f"{len(groups)} groups give ± {grouped:.4f}")
print(f"For our error they need {(grouped / result.stds) ** 2:.0f} times the shots")

# %% [markdown]
# ## Krylov energies
#
# The states U(t)|ψ⟩ at a few times span a small space that holds most of the ground state. H is
# diagonalised there, which takes the complex numbers ⟨ψ|U(t)|ψ⟩ and ⟨ψ|H U(t)|ψ⟩. A Hadamard test
# gives them as the means of X + iY on an ancilla, alone and times H. These are not Hermitian, and
# can be given as they are.

# %%
chain = [(2 * letter, [i, i + 1], 1) for i in range(3) for letter in "XYZ"]
hamiltonian = SparsePauliOp.from_sparse_list(chain, 4)
times = 0.45 * np.arange(4)


def hadamard_test(time):
    """The ancilla is qubit 4. On a device, U would be a controlled Trotter circuit."""
    circuit = QuantumCircuit(5)
    circuit.x([0, 2])
    circuit.h(4)
    controlled = np.eye(32, dtype=complex)
    controlled[16:, 16:] = expm(-1j * time * hamiltonian.to_matrix())
    circuit.unitary(controlled, range(5))
    return circuit


ancilla = SparsePauliOp(["X", "Y"], [1, 1j])
elements = [ancilla ^ SparsePauliOp("IIII"), ancilla ^ hamiltonian]
plan = hw.make_plan(elements, hw.LocalPauli(), shots=400_000)
records = hw.run(list(map(hadamard_test, times)), plan, labels={"time": times}, seed=1)
rows = hw.estimate(records, elements, by="time")
print(rows)

# %% [markdown]
# `derive` carries the noise through the eigenproblem. It knows that both matrices come from the
# same shots.


# %%
def lowest_energies(values):
    """For Krylov spaces of one state, two, and so on."""
    overlaps, energies = (toeplitz(row.conj(), row) for row in values.T)
    sizes = range(1, len(times) + 1)
    return [eigh(energies[:n, :n], overlaps[:n, :n], eigvals_only=True)[0] for n in sizes]


energies = hw.derive(lowest_energies, rows)
print(energies.evs, energies.stds)

_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.errorbar([1, 2, 3, 4], energies.evs, energies.stds, fmt="o", capsize=4, label="Krylov")
ground = np.linalg.eigvalsh(hamiltonian.to_matrix())[0]
ax.axhline(ground, color="gray", linestyle="--", label="Exact ground state")
ax.set(xlabel="States in the Krylov space", ylabel="Lowest energy", xticks=[1, 2, 3, 4])
ax.legend()
plt.show()

# %% [markdown]
# The bars are the shot noise. What a small space misses of the ground state is not in them. With
# more or closer times the overlaps become nearly singular, and the bars grow to say so.
