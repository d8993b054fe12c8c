# %% [markdown]
# # A time scan on an atom array
#
# An atom array has one laser beam for all atoms, and reads each as ground state or Rydberg state.
# This tutorial follows four interacting atoms in time on Pulser's emulator. It hands the "lab" a
# table of readout pulses, takes its results as they come, and corrects them for detection errors.
# It needs the `plot` extra and `pip install pulser`.

# %%
import csv
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pulser
from pulser.backend import BitStrings
from pulser_simulation import QutipBackendV2, QutipConfig
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.linalg import expm

import qiskit_hwlearn as hw

N = 4
SPACING = 11.0  # µm
RABI = 2 * np.pi  # rad/µs
TIMES = np.arange(100, 1001, 100)  # ns
FALSE_POSITIVE, FALSE_NEGATIVE = 0.03, 0.12  # P(1|0) and P(0|1) of the camera


def mean_of(letters):
    """The mean of a Pauli string over all its places along the chain."""
    places = [range(first, first + len(letters)) for first in range(N - len(letters) + 1)]
    return SparsePauliOp.from_sparse_list([(letters, at, 1 / len(places)) for at in places], N)


# %% [markdown]
# ## The readout pulses
#
# We want the magnetisation along Z and Y, and the correlation of neighbours. The plan says which
# global pulses to apply before the picture is taken, and how often.

# %%
observables = {"⟨Z⟩": mean_of("Z"), "⟨Y⟩": mean_of("Y"), "⟨ZZ⟩ of neighbours": mean_of("ZZ")}
plan = hw.make_plan(list(observables.values()), shots=1000)

with tempfile.TemporaryDirectory() as folder:
    plan.to_csv(Path(folder, "pulses.csv"))
    pulses = list(csv.DictReader(Path(folder, "pulses.csv").read_text().splitlines()))

for row in pulses:
    area, phase = float(row["pulse_area_rad"]), float(row["pulse_phase_rad"])
    print(f"setting {row['setting']}: area {area:.3f}, phase {phase:6.3f}, {row['shots']} shots")

# %% [markdown]
# ## The lab
#
# This is plain Pulser. It drives the atoms for some time, applies one row of the pulse table, and
# takes pictures with a camera that errs. The readout pulse lasts only 8 ns, so that the atoms
# hardly interact during it. With a slower pulse, move them apart first.

# %%
register = pulser.Register.rectangle(1, N, spacing=SPACING, prefix="atom")
camera = pulser.NoiseModel(p_false_pos=FALSE_POSITIVE, p_false_neg=FALSE_NEGATIVE)
np.random.seed(1)  # noqa: NPY002


def run_lab(time, row):
    area, phase = float(row["pulse_area_rad"]), float(row["pulse_phase_rad"])
    sequence = pulser.Sequence(register, pulser.MockDevice)
    sequence.declare_channel("beam", "rydberg_global")
    sequence.add(pulser.Pulse.ConstantPulse(time, RABI, 0, 0), "beam")
    sequence.add(pulser.Pulse.ConstantPulse(8, area / 0.008, 0, phase), "beam")
    config = QutipConfig(observables=[BitStrings(num_shots=int(row["shots"]))], noise_model=camera)
    return QutipBackendV2(sequence, config=config).run()


results = {time: [run_lab(time, row) for row in pulses] for time in TIMES}

# %% [markdown]
# ## The records
#
# `from_pulser` takes a result for each setting of the plan, and knows Pulser's order of the atoms.
# A label keeps the steps of the scan apart, so that the whole run can be one object and one file.
# The lab knows its detection errors, here to within 0.005.

# %%
steps = [hw.Records.from_pulser(plan, results[time], labels={"time": time}) for time in TIMES]
records = hw.Records.merge(*steps)
records = records.with_readout_errors([FALSE_POSITIVE, FALSE_NEGATIVE], stds=[0.005, 0.005])
print(records)

# %% [markdown]
# ## The estimates
#
# Each time has its own state, so we estimate by that label. The raw values are for comparison.

# %%
operators = list(observables.values())
corrected = hw.estimate(records, operators, by="time")
raw = hw.estimate(records, operators, by="time", mitigate_readout=False)

# %% [markdown]
# The exact curves follow from H = Σ Ω X / 2 + Σ C₆ n n / r⁶, where n = (1 − Z) / 2 marks a Rydberg
# atom.

# %%
n = [SparsePauliOp.from_sparse_list([("", [], 0.5), ("Z", [i], -0.5)], N) for i in range(N)]
hamiltonian = N * RABI / 2 * mean_of("X")
for i in range(N):
    for j in range(i):
        hamiltonian += pulser.MockDevice.interaction_coeff / (SPACING * (i - j)) ** 6 * n[i] @ n[j]

fine = np.linspace(0, TIMES[-1], 101)
start = Statevector.from_label("0" * N)
states = [start.evolve(expm(-1e-3j * time * hamiltonian.to_matrix())) for time in fine]

_, plots = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for k, (plot, (name, operator)) in enumerate(zip(plots, observables.items(), strict=True)):
    plot.plot(fine, [state.expectation_value(operator).real for state in states], label="Exact")
    plot.plot(raw.points, raw.evs[:, k], "x", color="gray", label="Raw")
    values, errors = corrected.evs[:, k], corrected.stds[:, k]
    plot.errorbar(corrected.points, values, errors, fmt="o", markersize=4, label="Corrected")
    plot.set(title=name, xlabel="Time (ns)")
plots[-1].legend(loc="lower left")
plt.show()

# %% [markdown]
# The camera shrinks the oscillations and shifts them towards the ground state. The corrected values
# follow the exact curves, and their error bars include the uncertainty of the detection errors.
#
# Results from Amazon Braket go in through `Records.from_braket`, and a lab's own files through
# `Records.from_csv`.
