# %% [markdown]
# # The energy of a Rydberg chain
#
# The energy of a Rydberg chain holds X, which takes a pulse to read. The atoms go on interacting
# during that pulse, so a plain π/2 pulse reads something else. Here we measure the energy across
# the ordering transition in both ways, under a beam that is weaker at the ends of the chain.
# Everything is simulated. Units are µm, µs and rad/µs.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.sparse.linalg import eigsh, expm_multiply

import qiskit_hwlearn as hw

size, spacing, c6, rabi = 7, 8.0, 5.42e6, 10.0


def on_atom(letter, atom):
    return SparsePauliOp.from_sparse_list([(letter, [atom], 1)], size)


n = [(on_atom("I", i) - on_atom("Z", i)) / 2 for i in range(size)]
pairs = [(i, j) for j in range(size) for i in range(j)]
interactions = sum(c6 / (spacing * (j - i)) ** 6 * n[i] @ n[j] for i, j in pairs)
drive = sum(rabi / 2 * on_atom("X", i) for i in range(size))
staggered = -sum((-1) ** i * on_atom("Z", i) for i in range(size)) / size


def hamiltonian(detuning):
    return (drive - detuning * sum(n) + interactions).simplify()


# %% [markdown]
# ## Plan the pulses
#
# The control holds the positions and the limits of the drive, here those of QuEra's Aquila. No set
# of pulses gives X exactly, so we allow a bias, and the plan bounds it. The detuning changes only
# terms of Z, so one plan serves the whole scan. We know Ω only to 5%, and say so.

# %%
control = hw.GlobalPulses.rydberg(
    spacing * np.arange(size), c6=c6, max_rabi=15.8, max_detuning=125, min_segment=0.05
)
plan = hw.make_plan(
    hamiltonian(15.0), control, shots=200_000, allow_bias=True, amplitude_error=0.05
)
print(plan)

# %%
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6, 4), layout="constrained")
for setting in [s for s in np.argsort(-plan.shots) if len(plan.pulses[s]) > 1][:5]:
    times, rabis, detunings, phases = plan.pulses[setting].T
    top.plot(times, rabis, label=f"φ = {phases[0]:.2f}")
    bottom.plot(times, detunings)
top.set(ylabel="Ω (rad/µs)", title="The five pulses with the most shots")
bottom.set(xlabel="Time (µs)", ylabel="Δ (rad/µs)")
figure.legend(loc="outside right")
plt.show()

# %% [markdown]
# ## Scan the detuning
#
# In place of a device, we play each pulse ourselves. The beam is a Gaussian that is 1% too strong
# in the middle and 5% too weak at the ends. With perfect pulses, `hw.run(circuit, plan)` would do.

# %%
beam = 1.01 * np.exp(-0.06 * np.linspace(-1, 1, size) ** 2)
x, y = (
    sum(beam[i] / 2 * on_atom(letter, i) for i in range(size)).to_matrix(sparse=True)
    for letter in "XY"
)
number, coupling = (part.to_matrix(sparse=True) for part in (sum(n), interactions))


def played(pulse, vectors):
    """Evolve under rows (time, Ω, Δ, φ), in steps of 2 ns."""
    times, rabis, detunings, phases = pulse.T
    turn = np.cos(phases[0]) * x + np.sin(phases[0]) * y
    for time in np.arange(0.001, times[-1], 0.002):
        now = np.interp(time, times, rabis) * turn - np.interp(time, times, detunings) * number
        vectors = expm_multiply(-0.002j * (now + coupling), vectors)
    return vectors


detunings = np.linspace(-10, 40, 8)
energies = [hamiltonian(detuning) for detuning in detunings]
grounds = np.hstack([eigsh(own.to_matrix(sparse=True).real, 1, which="SA")[1] for own in energies])
odds = np.array([np.abs(played(pulse, grounds)) ** 2 for pulse in plan.pulses])

# %% [markdown]
# For comparison we also work out what a plain π/2 pulse at full amplitude would report, with no
# shot noise.

# %%
plain_pulse = np.array([[0, 15.7, 0, -np.pi / 2], [0.1, 15.7, 0, -np.pi / 2]])
read_as_drive = sum(rabi / 2 * on_atom("Z", i) for i in range(size))

rng = np.random.default_rng(1)
rows = []
for step, energy in enumerate(energies):
    counts = rng.multinomial(plan.shots, odds[..., step] / odds[..., step].sum(1, keepdims=True))
    result = hw.estimate(hw.Records.from_counts(plan, counts), [energy, staggered])
    width = result.bias_bounds[0] + 2 * result.stds[0]

    ground = Statevector(grounds[:, step])
    turned = Statevector(played(plain_pulse, ground.data))
    plain = ground.expectation_value(energy - drive) + turned.expectation_value(read_as_drive)
    true = ground.expectation_value(energy)
    rows.append((true.real, result.evs[0], width, plain.real, result.evs[1]))
exact, measured, widths, plain, order = np.transpose(rows)
print(f"Largest error per atom, planned pulses: {np.abs(measured - exact).max() / size:.2f} rad/µs")
print(f"Its stated bound:                       {widths.max() / size:.2f} rad/µs")
print(f"Largest error per atom, plain pulse:    {np.abs(plain - exact).max() / size:.2f} rad/µs")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(detunings, exact / size, "k-", label="Exact")
left.errorbar(detunings, measured / size, widths / size, fmt="o", label="Planned pulses")
left.plot(detunings, plain / size, "s", label="Plain π/2 pulse")
left.set(xlabel="Δ (rad/µs)", ylabel="Energy per atom (rad/µs)")
left.legend()
right.plot(detunings, order, "o-")
right.set(xlabel="Δ (rad/µs)", ylabel="Staggered magnetisation")
plt.show()

# %% [markdown]
# The bars are the bias bound, which includes the beam, plus two standard errors. The plain pulse
# lies far outside them, and more shots would not help it. The order parameter on the right comes
# from the same records: it holds only Z, so it needs no pulse and has no bias.
#
# To play these pulses on a device, see
# [Measure interacting atoms](../how-to/measure-interacting-atoms.md).
