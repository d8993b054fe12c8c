# %% [markdown]
# # Tell toric-code states from trivial ones
#
# Global rotations reveal only part of a state. This tutorial shows that the part is enough to sort
# 200-qubit states into two families without labels, as in Van Kirk, Cotler, Huang and Lukin
# ([arXiv:2212.06084](https://arxiv.org/abs/2212.06084)). Two controls then show what the sorting
# rests on. It needs the `phases` and `plot` extras.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit_aer import AerSimulator
from sklearn.cluster import KMeans

import qiskit_hwlearn as hw
from qiskit_hwlearn import applications as apps

# %% [markdown]
# ## Two families of states
#
# One family starts from the toric code on a 10 × 10 torus, the other from a product state. A few
# layers of random local Clifford gates make every state different. We take 20 states of each
# family; `benchmarks/phases.py` runs the paper's 50.

# %%
SIZE, COUNT, SHOTS = 10, 20, 1000
DEPTHS = range(5)
rng = np.random.default_rng(1)

starts = [apps.toric_code_circuit(SIZE), apps.product_state_circuit(SIZE)]
patches = apps.toric_patches(SIZE)
is_toric = np.repeat([True, False], COUNT)


def draw_states(depth, count):
    return [
        start.compose(apps.random_clifford_layers(SIZE, depth, seed=rng))
        for start in starts
        for _ in range(count)
    ]


# %% [markdown]
# ## Features
#
# Each state is measured once along each of 1000 random global axes. From these shots we estimate
# the 38 visible operators on each of 180 patches of three qubits.
#
# Aer cannot turn 200 entangled qubits about an arbitrary axis, so `simulated_features` samples
# each patch on its own, from its exact reduced state. This leaves out the correlations of shot
# noise between patches.

# %%
features = [
    apps.simulated_features(draw_states(depth, COUNT), patches, settings=SHOTS, seed=rng)
    for depth in DEPTHS
]
print("(states, patches, features) =", features[0].shape)

# %% [markdown]
# ## The first principal component
#
# `PatchKernelPCA` compares states patch by patch and gives each one coordinate. Two-means splits
# the coordinates into clusters. The labels serve only to colour the plot and score the result.
#
# The kernel has one parameter, λ. We try the paper's rule for it, and `scale="scan"`, which looks
# for the multiple of that value at which the component splits most cleanly. Neither sees a label.
#
# We add two controls. The first is a maximally mixed state, whose outcomes are coin flips: it is
# placed by the fitted transformer like any new state. The second skips the kernel and keeps one
# number for each state, the sum of its squared features.


# %%
def share_right(values):
    clusters = KMeans(2, n_init=10, random_state=0).fit_predict(values.reshape(-1, 1))
    agreement = np.mean(clusters == is_toric)
    return max(agreement, 1 - agreement)


plan = hw.random_plan(2 * SIZE**2, settings=SHOTS, seed=rng)
coin_flips = hw.Records.from_bits(plan, rng.integers(2, size=(SHOTS, plan.num_qubits)))
mixed = hw.patch_features(coin_flips, patches)

PAPER, SCAN, SQUARES = "Kernel PCA, the paper's λ", "Kernel PCA, scanned λ", "Control: no kernel"
results = {PAPER: [], SCAN: [], SQUARES: []}
for known in features:
    states = np.concatenate([known, [mixed]])
    for name, scale in ((PAPER, "paper"), (SCAN, "scan")):
        component = apps.PatchKernelPCA(scale=scale).fit(known).transform(states)[:, 0]
        # The sign and size of a component are arbitrary.
        results[name].append(component * np.sign(component[:COUNT].mean()) / component[:-1].std())
    results[SQUARES].append(np.square(states).sum(axis=2).mean(axis=1))

print(f"{'Share right at depth':26}", *(f"{depth:5}" for depth in DEPTHS))
for name, rows in results.items():
    print(f"{name:26}", *(f"{share_right(row[:-1]):5.0%}" for row in rows))

# %%
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
depths = np.array(DEPTHS)[:, None] + np.linspace(-0.2, 0.2, COUNT)
for ax, (name, rows) in zip((left, middle, right), results.items(), strict=True):
    values = np.array(rows)
    ax.scatter(depths, values[:, :COUNT], s=12, label="Toric code")
    ax.scatter(depths, values[:, COUNT:-1], s=12, marker="s", label="Trivial")
    ax.scatter(DEPTHS, values[:, -1], s=90, marker="x", color="black", label="Maximally mixed")
    ax.set(title=name, xlabel="Depth of the random circuit", xticks=DEPTHS)
    ax.set(ylabel="First principal component (standardised)")
right.set(ylabel="Summed squared features per patch", yscale="log")
right.set_yticks([1 / 8, 1 / 4, 1 / 2, 1], ["1/8", "1/4", "1/2", "1"])
right.minorticks_off()
right.legend()
plt.show()

# %% [markdown]
# ## What this shows, and what it does not
#
# The two families separate at every depth shown, from global rotations alone. With the paper's λ
# the trivial states spread out as the circuits get deeper, and from depth 3 on two-means may put
# the nearest of them with the toric states. The scanned λ keeps the families tighter.
#
# The controls give the reason. Any three qubits of this toric code are maximally mixed, while
# those of a product state are pure, and a shallow circuit erases only part of that difference.
# The summed squared features are the visible share of a patch's purity, and they separate the
# families too. The maximally mixed state, which has no order of any kind, lands among the toric
# states.
#
# So the method tells these two families apart. **It does not certify topological order:** a
# trivial state with enough noise would be sorted with the toric code.
#
# ## From circuits to records
#
# With data from a device, `measured_features` takes the place of `simulated_features`. Aer can
# stand in for the device at full size if the axes are X, Y and Z only, since the whole circuit
# is then Clifford. A patch has 22 features under this control, and no correlations are left out.

# %%
plan = hw.random_plan(2 * SIZE**2, hw.GlobalClifford(), settings=150, seed=rng)
aer = AerSimulator(method="stabilizer")
records = [hw.run(circuit, plan, aer, seed=seed) for seed, circuit in enumerate(draw_states(1, 3))]
measured = apps.measured_features(records, patches)
component = apps.PatchKernelPCA().fit_transform(measured)[:, 0]
print("features:", " ".join(hw.patch_feature_labels(records[0], 3)))
print("toric:  ", component[:3].round(3))
print("trivial:", component[3:].round(3))
