# %% [markdown]
# # Tuning a plan to the state
#
# A plan with no guess treats every outcome as a fair coin. Real states are quieter along some axes
# than along others. This tutorial shows where a guess moves the axes, why, and what that saves.

# %%
from functools import reduce

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_hwlearn as hw

size, shots = 8, 50_000
terms = [("ZZ", [i, i + 1], -1) for i in range(size - 1)]
terms += [(letter, [i], field) for i in range(size) for letter, field in (("X", -1), ("Z", -0.5))]
hamiltonian = SparsePauliOp.from_sparse_list(terms, size)
energies, vectors = np.linalg.eigh(hamiltonian.to_matrix())
ground = Statevector(vectors[:, 0].copy())

# %% [markdown]
# ## Three plans
#
# The ground state of −ZZ − X − Z/2 is ordered: its spins lean about 25° from Z towards X. A product
# state with that tilt is a cheap guess.

# %%
mean_field = QuantumCircuit(size)
mean_field.ry(0.44, range(size))

guesses = {"No guess": None, "Mean field": mean_field, "Exact state": ground}
plans = {name: hw.make_plan(hamiltonian, shots=shots, state=g) for name, g in guesses.items()}
print(plans["Mean field"])

# %% [markdown]
# ## Where the axes move
#
# Along an axis n, each shot gives two sums: the field sum Σ sᵢ and the bond sum Σ sᵢsᵢ₊₁, of the
# outcomes s = ±1. The upper panels show their variances and their correlation as n turns from Z
# towards X. The lowest shows each plan's shots, with every axis projected on that plane.

# %%
outcomes = 1 - 2 * (np.arange(2**size)[:, None] >> np.arange(size) & 1)
sums = np.array([outcomes.sum(axis=1), (outcomes[:, 1:] * outcomes[:, :-1]).sum(axis=1)])


def covariance(angle):
    """That of the two sums in the ground state, along an axis in the XZ plane."""
    cos, sin = np.cos(angle / 2), np.sin(angle / 2)
    rotation = reduce(np.kron, [np.array([[cos, sin], [-sin, cos]])] * size)
    return np.cov(sums, aweights=np.abs(rotation @ ground.data) ** 2, ddof=0)


degrees = np.linspace(-60, 120, 181)
noise = np.array([covariance(angle) for angle in np.radians(degrees)])
correlation = noise[:, 0, 1] / np.sqrt(noise[:, 0, 0] * noise[:, 1, 1])

figure, (top, middle, bottom) = plt.subplots(
    3, sharex=True, figsize=(6.5, 6.5), height_ratios=(3, 2, 2), layout="constrained"
)
top.semilogy(degrees, noise[:, 0, 0], "k", label="Field sum")
top.semilogy(degrees, noise[:, 1, 1], "k--", label="Bond sum")
top.set(ylabel="Variance of one shot")
top.legend()
middle.plot(degrees, correlation, "k")
middle.set(ylabel="Their correlation")
for row, plan in enumerate(plans.values()):
    x, _, z = plan.axes[:, 0].T
    angles = (np.degrees(np.arctan2(x, z)) + 60) % 180 - 60  # n and −n are one measurement
    bottom.scatter(angles, np.full(len(x), row), s=900 * plan.shots / shots, alpha=0.6)
bottom.set_yticks(range(len(plans)), plans)
bottom.set(xlabel="Angle from Z towards X, in degrees. Areas are shots.", ylim=(2.6, -0.6))
plt.show()

# %% [markdown]
# With no guess, the plan measures along Z and along an axis near X, where the outcomes are nearly
# random. The tuned plans gather their axes around the spins, at 25°, for two reasons:
#
# 1. Near the direction of the spins, both sums hardly scatter. Their means are polynomials in the
#    axis, so a few quiet axes fix their values along Z and X too.
# 2. On either side of it, the two sums are strongly correlated. Weighed with opposite signs,
#    their noise largely cancels. What this takes from the signal is put back by the other axes.
#
# ## What it saves
#
# The weights are unbiased for every state, so the guess only decides the variance. A wrong guess,
# with all spins along X, shows the price of a mistake. With no guess at all, a pilot on random axes
# can stand in. Its shots are counted here, and merged with the rest.

# %%
circuit = QuantumCircuit(size)
circuit.initialize(ground, normalize=True)
wrong = QuantumCircuit(size)
wrong.h(range(size))
plans["Wrong guess"] = hw.make_plan(hamiltonian, shots=shots, state=wrong)
results = {
    name: hw.estimate(hw.run(circuit, plan, seed=1), hamiltonian) for name, plan in plans.items()
}

pilot = hw.run(circuit, hw.random_plan(size, settings=24, shots_per_setting=200, seed=0), seed=2)
rest = hw.make_plan(hamiltonian, shots=shots - pilot.num_shots, state=pilot)
results["Pilot"] = hw.estimate(pilot + hw.run(circuit, rest, seed=3), hamiltonian, kernel="tuned")

figure, axes = plt.subplots(figsize=(6.5, 3), layout="constrained")
for row, result in enumerate(results.values()):
    axes.errorbar(result.evs, row, xerr=1.96 * result.stds, fmt="o", capsize=4)
axes.axvline(energies[0], color="k", linestyle=":")
axes.set_yticks(range(len(results)), results)
axes.invert_yaxis()
axes.set(xlabel=f"Energy from {shots:,} shots, with 95% intervals. The line is exact.")
plt.show()

for name, result in results.items():
    print(f"{name:12} variance per shot {result.stds**2 * shots:5.1f}")

# %% [markdown]
# `hw.Estimator` takes the pilot and plans anew by itself.
