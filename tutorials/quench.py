# %% [markdown]
# # Entanglement and correlations after a quench
#
# Eight spins start in the Néel state |↑↓↑↓…⟩ and evolve under the XY chain
# H = ½ Σ (XX + YY), as they might in an ion trap. We follow how entanglement grows, how
# correlations spread, and how the number of ones in half of the chain begins to fluctuate.
# Everything comes from shots. The exact curves are drawn only for comparison.
#
# It needs the `plot` extra.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, negativity, partial_trace

import qiskit_hwlearn as hw
from qiskit_hwlearn import plotting

N = 8
STEP = 0.2
STEPS = [0, 2, 4, 6]


def quench(steps, coupling=1.0):
    circuit = QuantumCircuit(N)
    circuit.x(range(1, N, 2))
    for _ in range(steps):
        for left in [*range(0, N - 1, 2), *range(1, N - 1, 2)]:
            circuit.rxx(coupling * STEP, left, left + 1)
            circuit.ryy(coupling * STEP, left, left + 1)
    return circuit


def exact_part(steps, qubits):
    return partial_trace(Statevector(quench(steps)), [q for q in range(N) if q not in qubits])


# %% [markdown]
# ## Entanglement entropies
#
# Each spin gets its own random axis, and each such setting is repeated 150 times. The same 300
# settings serve at all times, and the subsystems are chosen afterwards.

# %%
plan = hw.random_plan(N, hw.LocalSU2(), settings=300, shots_per_setting=150, seed=1)
randomized = {steps: hw.run(quench(steps), plan, seed=steps) for steps in STEPS}

sizes = range(1, N + 1)
_, ax = plt.subplots(layout="constrained")
for steps, records in randomized.items():
    result = hw.purity(records, [range(size) for size in sizes], method="hamming")
    marks = ax.errorbar(
        sizes, result.entropies, result.entropy_stds, fmt="o", label=f"t = {steps * STEP:.1f}"
    )
    exact = [-np.log2(exact_part(steps, range(size)).purity().real) for size in sizes]
    ax.plot(sizes, exact, color=marks[0].get_color(), linewidth=1)
ax.set(xlabel="Spins in the subsystem", ylabel="Second Rényi entropy (bits)")
ax.legend()

# %% [markdown]
# The entropy of a part rises, while that of all eight spins stays at zero. A part that is less pure
# than the whole is entangled with the rest. The points of one time share their settings, so they
# tend to be off in the same direction.
#
# ## Two spins in full
#
# `reduced_state` gives a `DensityMatrix`, to which Qiskit's own measures apply. The two middle
# spins become entangled with each other first, and then share that with the rest of the chain.

# %%
for steps, records in randomized.items():
    found = negativity(hw.reduced_state(records, [3, 4]), [0])
    exact = negativity(exact_part(steps, [3, 4]), [0])
    print(f"t = {steps * STEP:.1f}: negativity {found:.3f}, exactly {exact:.3f}")

# %% [markdown]
# ## Did two machines make the same state?
#
# A second machine, whose coupling is 20% too strong, runs the same settings. `overlap` compares
# it with the first, and each with the theory. Noise can carry a fidelity above 1.

# %%
last, everything = STEPS[-1], range(N)
second = hw.run(quench(last, coupling=1.2), plan, seed=10)
for name, a, b in [
    ("First and theory", randomized[last], quench(last)),
    ("Second and theory", second, quench(last)),
    ("First and second", randomized[last], second),
]:
    result = hw.overlap(a, b, everything)
    print(f"{name}: fidelity {result.fidelities:.2f} ± {result.fidelity_stds:.2f}")

# %% [markdown]
# ## Correlations spread
#
# These need only shots along Z.

# %%
along_z = hw.Plan.from_axes([(0, 0, 1)], 5000, num_qubits=N)
images = {steps: hw.run(quench(steps), along_z, seed=20 + steps) for steps in STEPS[1:]}

_, (of_pairs, of_distance, of_waves) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for steps, records in images.items():
    matrix, time = hw.correlations(records, "ZZ"), f"t = {steps * STEP:.1f}"
    plotting.plot_correlations(matrix.by_distance(), label=time, ax=of_distance)
    waves = np.linspace(0, np.pi, 9)
    plotting.plot_correlations(matrix.structure_factor(waves), label=time, ax=of_waves)
plotting.plot_correlations(matrix, label=time, ax=of_pairs)

# %% [markdown]
# The correlations reach further at each time. The structure factor stays at zero for q = 0, because
# H conserves the total number of ones.
#
# ## Ones cross the middle
#
# The left half starts with exactly two ones. Their distribution widens as they hop across.

# %%
_, ax = plt.subplots(layout="constrained")
for steps in (STEPS[1], last):
    counts = hw.counting_statistics(images[steps], "Z", range(N // 2))
    plotting.plot_counting_statistics(counts, label=f"t = {steps * STEP:.1f}", ax=ax)
plt.show()
