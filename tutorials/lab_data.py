# %% [markdown]
# # From a pulse table to a fidelity and a squeezing parameter
#
# Atom arrays and ion traps often have one laser beam for all qubits, and no Qiskit. This tutorial
# hands such a lab a table of pulses, reads the CSV file that comes back, and gets a GHZ fidelity
# and a spin-squeezing parameter from it. It needs the `plot` extra.

# %%
import csv
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_hwlearn as hw

N = 8
workspace = tempfile.TemporaryDirectory()
pulses, shots = Path(workspace.name, "pulses.csv"), Path(workspace.name, "shots.csv")

# %% [markdown]
# ## The pulses
#
# The fidelity with a state is the value of its projector. The plan says which global pulses to
# apply before the readout, and how often.

# %%
ghz = hw.SymmetricProjector.ghz(N)
plan = hw.make_plan(ghz, shots=4000)
plan.to_csv(pulses)

with open(pulses, newline="") as file:
    for row in csv.DictReader(file):
        area, phase = float(row["pulse_area_rad"]), float(row["pulse_phase_rad"])
        print(
            f"setting {row['setting']}: area {area:.3f}, phase {phase:6.3f}, {row['shots']} shots"
        )

# %% [markdown]
# ## The lab
#
# This function stands in for the experiment. It knows only the pulse table, and writes its log in
# its own way: a title, semicolons, angles in degrees with a decimal comma, and the first ion at
# the left of the bitstring.


# %%
def run_lab(state, seed):
    rng = np.random.default_rng(seed)
    with open(pulses, newline="") as table, open(shots, "w", newline="") as log:
        writer = csv.writer(log, delimiter=";")
        writer.writerows([["Trap 2, night run"], ["Theta (deg)", "Phi (deg)", "Outcome", "Count"]])
        for row in csv.DictReader(table):
            pulse = QuantumCircuit(N)
            pulse.r(float(row["pulse_area_rad"]), float(row["pulse_phase_rad"]), range(N))
            final = state.evolve(pulse)
            final.seed(rng)
            angles = np.degrees([float(row["theta_rad"]), float(row["phi_rad"])])
            logged = [f"{angle:.1f}".replace(".", ",") for angle in angles]
            for outcome, count in final.sample_counts(int(row["shots"])).items():
                writer.writerow([*logged, outcome[::-1], count])


# %% [markdown]
# Its GHZ state is not perfect: every entangling gate falls a little short.

# %%
preparation = QuantumCircuit(N)
preparation.h(0)
for qubit in range(N - 1):
    preparation.cry(0.9 * np.pi, qubit, qubit + 1)
cat = Statevector(preparation)

run_lab(cat, seed=1)
print(*shots.read_text().splitlines()[:5], sep="\n")

# %% [markdown]
# ## The fidelity
#
# The header states the unit of the angles. It does not state the bit order, so we do. With the
# plan, the rounded angles are matched to the exact ones.

# %%
records = hw.Records.from_csv(shots, plan, bit_order="q0_left")
fidelity = hw.estimate(records, ghz)

print(records)
print(f"Fidelity: {fidelity.evs:.3f} ± {fidelity.stds:.3f}")
print(f"Exact:    {abs(cat[0] + cat[2**N - 1]) ** 2 / 2:.3f}")

# %% [markdown]
# A GHZ fidelity above 1/2 shows that all the qubits are entangled.
#
# ## Spin squeezing
#
# The second experiment points all spins along x and twists them about z. The collective spin
# J = ½ Σ σ then fluctuates less in one direction across its mean than it did before. We plan for
# its mean and its covariance matrix.

# %%
twisting = QuantumCircuit(N)
twisting.h(range(N))
for first in range(N):
    for second in range(first):
        twisting.rzz(0.2, first, second)
squeezed = Statevector(twisting)

plan = hw.make_plan(hw.spin_observables(N), shots=20_000)
plan.to_csv(pulses)
run_lab(squeezed, seed=2)
spin = hw.collective_spin(hw.Records.from_csv(shots, plan, bit_order="q0_left"))

print("Mean spin:", spin.mean.round(2), "±", spin.mean_stds.round(2))
print(f"Wineland parameter: {spin.squeezing:.3f} ± {spin.squeezing_std:.3f}")

# %% [markdown]
# The Wineland parameter is N times the least variance across the mean spin, over the squared
# length of the mean spin. Below 1, the state is entangled and measures a phase better than
# independent atoms do. The covariance matrix gives that ratio in every direction, also in those
# that were not measured.

# %%
jx, jy, jz = (
    SparsePauliOp.from_sparse_list([(letter, [qubit], 0.5) for qubit in range(N)], N)
    for letter in "XYZ"
)
turns = np.linspace(0, np.pi, 61)
across = np.column_stack([0 * turns, np.cos(turns), np.sin(turns)])
measured = N * np.sum(across @ spin.covariance * across, axis=1) / (spin.mean @ spin.mean)
variances = [squeezed.expectation_value((y * jy + z * jz) ** 2).real for _, y, z in across]
exact = N * np.array(variances) / squeezed.expectation_value(jx).real ** 2
print(f"Exact Wineland parameter: {exact.min():.3f}")

_, plot = plt.subplots(figsize=(6, 3.5), layout="constrained")
plot.plot(np.degrees(turns), exact, label="Exact")
plot.plot(np.degrees(turns)[::3], measured[::3], "o", label="From the CSV file")
plot.axhline(1, color="gray", linestyle="--", label="Independent atoms")
plot.set(xlabel="Direction in the y–z plane (degrees from y)", ylabel="N Var(J) / |⟨J⟩|²")
plot.set_yscale("log")
plot.set_yticks([0.5, 1, 2, 4], ["0.5", "1", "2", "4"])
plot.minorticks_off()
plot.legend()
plt.show()

# %%
workspace.cleanup()
