# %% [markdown]
# # Which Hamiltonian does the device run?
#
# Eight ions share one beam, so they can only be prepared and measured all alike. We find the
# Hamiltonian of their quenches, catch a term that nobody ordered, and prove that they become
# entangled. Everything is simulated. Times are in ms, and coefficients in rad/ms.

# %%
import itertools

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector, negativity, partial_trace
from scipy.linalg import expm

import qiskit_hwlearn as hw

size = 8


def along(letters, distance=1):
    places = [range(i, i + distance * len(letters), distance) for i in range(size)]
    terms = [(letters, qubits, 1) for qubits in places if qubits[-1] < size]
    return SparsePauliOp.from_sparse_list(terms, size)


expected = {"ZZ": along("ZZ"), "next ZZ": along("ZZ", 2), "X": along("X"), "Z": along("Z")}
suspects = {"Y": along("Y"), "XX": along("XX")}
candidates = expected | suspects

# The analysis never sees these numbers. The phase of the drive is off, which adds some Y.
truth = {"ZZ": 1.0, "next ZZ": 0.25, "X": 0.8, "Z": 0.4, "Y": 0.12, "XX": 0.0}
hamiltonian = sum(truth[name] * term for name, term in candidates.items()).to_matrix()

# %% [markdown]
# ## Plan and measure
#
# The spins' equations of motion are linear in the coefficients. `hamiltonian_observables` lists
# what occurs in them, and the plan finds a few tilted axes that show it all. We plan for the
# suspects too, as that costs little.

# %%
plan = hw.make_plan(hw.hamiltonian_observables(candidates), shots=10_000)
print(plan)

# %% [markdown]
# One pulse points all spins the same way. We take four such directions, and nine times after each.

# %%
directions = np.pi * np.array([[0.5, 0], [0.5, 0.5], [0.25, 0], [0.75, 0.5]])
times = np.linspace(0, 0.8, 9)


def quench(state, time):
    polar, azimuth = directions[state]
    circuit = QuantumCircuit(size)
    circuit.r(polar, azimuth + np.pi / 2, range(size))
    circuit.unitary(expm(-1j * time * hamiltonian), range(size))
    return circuit


points = list(itertools.product(range(4), times))
labels = dict(zip(("state", "time"), zip(*points, strict=True), strict=True))
records = hw.run([quench(*point) for point in points], plan, labels=labels, seed=1)

spins = hw.estimate(records, [along(letter) / size for letter in "XYZ"], by=("state", "time"))
hw.plotting.plot_scan(spins[0], label=["X", "Y", "Z"]).set(
    xlabel="Time (ms)", ylabel="Mean spin", title="The quench from X"
)
plt.show()

# %% [markdown]
# ## The terms that we expect do not fit
#
# The χ² is far above 1 for each degree of freedom. The package warns, and widens the error bars.

# %%
first = hw.learn_hamiltonian(records, expected)
print(first)

# %% [markdown]
# ## Add the suspects
#
# The same shots now fit. Y is there, and XX is not.

# %%
second = hw.learn_hamiltonian(records, candidates)
print(second)

# %%
_, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.bar(list(truth), list(truth.values()), color="0.88", label="Truth")
for shift, found, name in [(-0.12, first, "Expected terms"), (0.12, second, "With the suspects")]:
    label = f"{name}: χ² = {found.chi_squared:.2f} per degree of freedom"
    ax.errorbar(np.arange(len(found)) + shift, found.evs, found.stds, fmt="o", ms=4, label=label)
ax.axhline(0, color="0.5", linewidth=0.5)
ax.set(xlabel="Term", ylabel="Coefficient (rad/ms)")
ax.legend()
plt.show()

# %% [markdown]
# ## Prove entanglement
#
# Global rotations do not determine the state of even two ions. But most matrices that match the
# visible part are not positive, and those that are left can all be entangled. We measure the first
# quench along 30 random axes, and take the least negativity between ion 1 and its two neighbours
# over every state that the shots allow. With 95% confidence, all these bounds hold together.

# %%
axes = hw.random_plan(size, settings=30, shots_per_setting=2000, seed=2)
circuits = [quench(0, time) for time in times]
shots = hw.run(circuits, axes, labels={"time": times}, seed=3)
states = hw.consistent_states(shots, [0, 1, 2], by="time")

hidden = SparsePauliOp.from_sparse_list([("YZ", [0, 1], 1), ("ZY", [0, 1], -1)], size)
low, high = states.bounds(hidden)
vectors = [Statevector(circuit) for circuit in circuits]
exact = [negativity(partial_trace(vector, [3, 4, 5, 6, 7]), [1]) for vector in vectors]

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
left.plot(times, exact, "k", label="Truth")
left.plot(times, states.min_negativity([1]), "o", label="Proved")
left.set(xlabel="Time (ms)", ylabel="Negativity of ion 1 with 0 and 2")
right.fill_between(times, low, high, alpha=0.3, label="Bounds")
right.plot(times, [vector.expectation_value(hidden).real for vector in vectors], "k", label="Truth")
right.set(xlabel="Time (ms)", ylabel="Y₀Z₁ − Z₀Y₁, which is invisible", ylim=(-2, 2))
left.legend()
right.legend()
plt.show()

# %% [markdown]
# The invisible observable could lie anywhere between −2 and 2. Positivity confines it best while
# the three ions are nearly pure, and less as they become entangled with the rest of the chain.
