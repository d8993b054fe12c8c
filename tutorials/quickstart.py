# %% [markdown]
# # Quickstart
#
# Estimate the energy of a spin chain, using only rotations that turn every qubit together.
# It takes three calls: plan, run and estimate.

# %%
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_hwlearn as hw

size = 6
circuit = QuantumCircuit(size)
for qubit in range(size):
    circuit.u(0.4 + 0.3 * qubit, 0.7, 0, qubit)
for qubit in range(size - 1):
    circuit.rzx(0.6, qubit, qubit + 1)

couplings = {"XX": 1.0, "YY": 1.0, "ZZ": 0.5}
terms = [(pair, [i, i + 1], value) for i in range(size - 1) for pair, value in couplings.items()]
hamiltonian = SparsePauliOp.from_sparse_list(terms, size)

# %% [markdown]
# ## Plan
#
# A setting is one axis (x, y, z), along which every qubit is measured. The plan picks the axes and
# shares out the shots.

# %%
plan = hw.make_plan(hamiltonian, shots=20_000)
print(plan)

# %% [markdown]
# ## Run and estimate
#
# With no `backend`, the circuit is simulated on Aer.

# %%
records = hw.run(circuit, plan, seed=1)
result = hw.estimate(records, hamiltonian)

exact = Statevector(circuit).expectation_value(hamiltonian).real
print(f"energy: {result.evs:.3f} ± {result.stds:.3f}   exact: {exact:.3f}")

# %% [markdown]
# ## Ask the same shots for more
#
# The records serve any observable that their axes can see. As in Qiskit, qubit 0 is the rightmost
# letter.

# %%
print("Y0 and Z5 Z0:", hw.estimate(records, ["IIIIIY", "ZIIIIZ"]))

# %% [markdown]
# Global rotations cannot see everything. `make_plan` and `estimate` refuse an invisible observable,
# and name a control that would see it.

# %%
print("XZ + ZX is visible:", hw.GlobalSU2().is_visible({"XZ": 1, "ZX": 1}))
print("XZ alone is visible:", hw.GlobalSU2().is_visible("XZ"))
