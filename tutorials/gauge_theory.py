# %% [markdown]
# # The energy density of a lattice gauge theory
#
# Every term of the U(1) gauge theory on a triangular lattice can be measured with global rotations
# alone. This tutorial asks how many shots that takes, with the recipes of Van Kirk, Cotler, Huang
# and Lukin ([arXiv:2212.06084](https://arxiv.org/abs/2212.06084)) and with `make_plan`. It then
# measures the energy density of two states on Aer. It needs the `tutorials` extra.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector
from scipy.sparse.linalg import eigsh

import qiskit_hwlearn as hw
from qiskit_hwlearn import kernels, plotting
from qiskit_hwlearn.applications import GaugeTheory

# %% [markdown]
# ## The model
#
# Each edge of the lattice holds a ring of qubits, one for each mode. There are only two shapes of
# term: a plaquette joins the three edges of a triangle, and a link joins two modes of an edge.

# %%
large = GaugeTheory(width=5, height=3, modes=5)
print(f"{large.num_triangles} triangles, {large.num_qubits} qubits, {len(large.terms)} terms")
print("visible under global rotations:", hw.GlobalSU2().is_visible(large.hamiltonian))

# One term of each shape, on three qubits of their own.
link = SparsePauliOp(["IZZ", "IXX", "IYY"], [1 / 3, 1 / 12, 1 / 12])
plaquette = SparsePauliOp(["XXX", "YYX", "YXY", "XYY"], np.array([-1, 1, 1, 1]) / 24)

# %% [markdown]
# ## Trading bias for variance
#
# Suppose the axes are given, here at random. A kernel turns each shot into a number whose mean is
# the link's energy. `ridge_path` shrinks that kernel step by step, which lowers its variance and
# gives it a bias. The error bound is the sum of the two effects.
#
# A link needs six axes. With only six, some direction is often barely covered, and the unbiased
# kernel (dashed) must be huge to reach it. Giving that direction up pays, and the curve is a bowl.
# A star marks its lowest point. A lucky draw has no bowl, and with 25 axes there is little or
# nothing to gain.

# %%
RIDGES = [0, *np.geomspace(1e-9, 1, 60)]


def path_on_random_axes(term, count, seed):
    return kernels.ridge_path(hw.random_plan(3, settings=count, seed=seed).kernel(term), RIDGES)


figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, count in zip(panels, (6, 25), strict=True):
    for seed in range(3):
        path = path_on_random_axes(link, count, seed)
        plotting.plot_tradeoff(path, 1000, delta=0.1, label=f"Draw {seed + 1}", ax=ax)
    ax.set(title=f"{count} random axes", xlim=(1e-3, 0.6))
    ax.label_outer()
panels[0].get_legend().remove()
plt.show()

# %% [markdown]
# The paper shows a bowl for 25 axes. Its left wall stands at a bias near 10⁻¹⁵, and comes from
# solving singular equations in floating point. `ridge_path` cuts such round-off out.
#
# The gain is not only in the bound. Here both kernels of the second draw, which has a bowl, work on
# the same shots.

# %%
circuit = QuantumCircuit(3)
circuit.u(0.9, 0.4, 0, [0, 1])
circuit.rxx(0.6, 0, 1)
truth = Statevector(circuit).expectation_value(link).real

six_axes = hw.random_plan(3, settings=6, shots_per_setting=167, seed=1)
path = kernels.ridge_path(six_axes.kernel(link), RIDGES)
best = min(path, key=lambda kernel: kernels.tradeoff_error(kernel, 1000, delta=0.1))
runs = [hw.run(circuit, six_axes, seed=seed) for seed in range(20)]
for name, kernel in (("unbiased", path[0]), ("biased", best)):
    misses = [hw.estimate(records, link, kernel=kernel).evs - truth for records in runs]
    print(f"{name}: root-mean-square error {np.sqrt(np.mean(np.square(misses))):.3f}")

# %% [markdown]
# ## Shots against system size
#
# We now want all terms within ε = 0.1, with probability 0.9. The paper compares four methods on
# fixed random axes: the plain kernel, the best kernel on its ridge path, and both again after
# `reweight` has moved shots to the axes that matter. `theorem_shots` counts their shots, with
# ln(2M/δ) for M terms. The fifth curve is `make_plan`, which chooses the axes too.

# %%
EPSILON = DELTA = 0.1
theories = [GaugeTheory(cells, 1, modes=5) for cells in (1, 2, 3, 5, 7, 9, 12, 15)]
counts = [len(theory.terms) for theory in theories]
optimal = [hw.make_plan(t.terms, epsilon=EPSILON, delta=DELTA).num_shots for t in theories]


def shots_for(pair, count):
    return kernels.theorem_shots(pair, EPSILON, DELTA, num_observables=count)


def four_methods(num_axes):
    paths = [path_on_random_axes(term, num_axes, seed=0) for term in (link, plaquette)]
    plain = [path[0] for path in paths]
    biased = [
        min((k for k in path if k.bias < EPSILON), key=lambda k: shots_for(k, counts[-1]))
        for path in paths
    ]
    pairs = {
        "Plain": plain,
        "Biased": biased,
        "Reweighted": kernels.reweight(plain),
        "Biased and reweighted": kernels.reweight(biased),
    }
    return {name: [shots_for(pair, count) for count in counts] for name, pair in pairs.items()}


figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, num_axes in zip(panels, (10, 25), strict=True):
    curves = four_methods(num_axes) | {"make_plan": optimal}
    plotting.plot_shots([theory.num_triangles for theory in theories], curves, ax=ax)
    ax.set(title=f"{num_axes} random axes", xlabel="Triangles")
    ax.label_outer()
    print(f"{num_axes} axes, 30 triangles:", {name: row[-1] for name, row in curves.items()})
panels[0].get_legend().remove()
plt.show()

# %% [markdown]
# All curves grow only with the logarithm of the size. Ten axes are the fewest that a plaquette
# needs, and there a bias helps. With the paper's 25 it does not, and the biased curves lie on the
# unbiased ones. `make_plan` beats both, because it chooses the axes and because fixed numbers of
# shots admit a tighter inequality. It uses Z and three axes on the equator.

# %%
plan = hw.make_plan(large.terms, epsilon=EPSILON, delta=DELTA)
print(plan)
plotting.plot_axes(plan)
plt.show()

# %% [markdown]
# ## The ground state of 12 qubits
#
# Two triangles with four modes are small enough to diagonalise. We load the ground state into a
# circuit and measure it. `energy_density` gives each triangle its plaquettes and half of its
# links, so the values add up to the total energy.

# %%
small = GaugeTheory(width=1, height=1, modes=4)
start = np.random.default_rng(0).normal(size=2**small.num_qubits)
energies, vectors = eigsh(small.hamiltonian.to_matrix(sparse=True).real, 1, which="SA", v0=start)
ground = Statevector(vectors[:, 0])
circuit = QuantumCircuit(small.num_qubits)
circuit.initialize(ground)

records = hw.run(circuit, hw.make_plan(small.hamiltonian, shots=20_000), seed=1)
total, density = hw.estimate(records, small.hamiltonian), small.energy_density(records)
exact = np.array([ground.expectation_value(term).real for term in small.triangle_terms])
print(f"total energy: {total.evs:.3f} ± {total.stds:.3f}, exact {energies[0]:.3f}")
for number, (value, error) in enumerate(zip(density.evs, density.stds, strict=True)):
    print(f"triangle {number}: {value:.3f} ± {error:.3f}, exact {exact[number]:.3f}")
assert (abs(density.evs - exact) < 5 * density.stds).all()

# %% [markdown]
# The two values agree to the last digit because, on the smallest torus, both triangles have the
# same three edges.
#
# ## A shallow state of 225 qubits
#
# This state tilts the qubits by an angle that peaks in the middle of the lattice, and entangles
# the modes of each edge. Different edges stay independent, so five-qubit state vectors give the
# exact values.

# %%
MODES = 5


def edge_circuit(edge):
    y, x = divmod(edge // 3, 5)
    angle = 1.5 * np.exp(-((x - 2) ** 2 + (y - 1) ** 2) / 3)
    ring = QuantumCircuit(MODES)
    ring.ry(angle, range(MODES))
    ring.rz(0.3, range(MODES))
    ring.rxx(0.4, range(MODES - 1), range(1, MODES))
    return ring


rings = [edge_circuit(edge) for edge in range(large.num_qubits // MODES)]
circuit = QuantumCircuit(large.num_qubits)
for edge, ring in enumerate(rings):
    circuit.compose(ring, range(edge * MODES, (edge + 1) * MODES), inplace=True)
ring_states = [Statevector(ring) for ring in rings]


def exact_value(operator):
    total = 0.0
    for letters, qubits, coeff in operator.to_sparse_list():
        edges, modes = np.divmod(qubits, MODES)
        for edge in set(edges):
            here = np.flatnonzero(edges == edge)
            pauli = Pauli("".join(letters[i] for i in here[::-1]))
            coeff *= ring_states[edge].expectation_value(pauli, modes[here].tolist())
        total += coeff.real
    return total


# %% [markdown]
# We run the guaranteed plan from above: a few hundred shots for all 375 terms.

# %%
records = hw.run(circuit, plan, seed=2)
misses = hw.estimate(records, large.terms).evs - [exact_value(term) for term in large.terms]
print(f"{records.num_shots} shots: the worst term is off by {abs(misses).max():.3f}, ε = {EPSILON}")

density = large.energy_density(records)
exact = np.array([exact_value(term) for term in large.triangle_terms])
pulls = (density.evs - exact) / density.stds
print(f"{np.sum(abs(pulls) < 2)} of {len(pulls)} triangles are within two error bars")
assert abs(pulls).max() < 5

figure, panels = plt.subplots(1, 2, figsize=(12, 3.8), layout="constrained")
for ax, values, title in zip(panels, (density, exact), ("Measured", "Exact"), strict=True):
    plotting.plot_energy_density(large, values, ax=ax).set_title(title)
    ax.collections[0].set_clim(exact.min() - 0.1, exact.max() + 0.1)
plt.show()
