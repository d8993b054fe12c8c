# %% [markdown]
# # Run on IBM hardware
#
# On a device, a job waits in a queue, costs QPU time and comes back noisy. This tutorial sees the
# cost first, submits a job that outlives its process, and undoes readout and gate errors.
# It needs the `tutorials` extra.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import Sampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hwlearn as hw

# %% [markdown]
# ## Choose the backend
#
# The tutorial runs on a fake backend, a simulation with the noise of a retired device. It has
# not been run on a real one. For that, replace the next cell with:
#
# ```py
# from qiskit_ibm_runtime import QiskitRuntimeService
#
# service = QiskitRuntimeService()
# backend = service.least_busy(operational=True, simulator=False)
# ```

# %%
service = None
backend = FakeManilaV2()

# %% [markdown]
# ## A state and a plan
#
# We measure a 4-qubit GHZ state: the correlation of qubit 0 with each of the others, two parities,
# and the fidelity. The circuit and the observables stay on your own qubit numbers, wherever the
# transpiler puts them.

# %%
circuit = QuantumCircuit(4)
circuit.h(0)
circuit.cx([0, 1, 2], [1, 2, 3])

labels = ["IIZZ", "IZIZ", "ZIIZ", "XXXX", "YYYY"]
observables = [*labels, hw.SymmetricProjector.ghz(4)]
plan = hw.make_plan(observables, shots=30_000)
print(plan)

# %% [markdown]
# ## See the cost
#
# Options such as dynamical decoupling and twirling belong to IBM's Sampler, so we make one.
# We ask for a readout calibration, and for three levels of gate noise from which to extrapolate.
# `estimate_cost` transpiles the circuit, checks it against the backend and counts. It submits
# nothing.

# %%
sampler = Sampler(mode=backend)
sampler.options.dynamical_decoupling.enable = True

options = {"sampler": sampler, "mitigate_readout": True, "noise_factors": (1, 3, 5)}
print(hw.estimate_cost(circuit, plan, **options))

# %% [markdown]
# ## Submit
#
# With a path, the plan and the job ids are on disk from the start. For a real run, choose a folder
# that lasts. The seed matters only to a simulator.

# %%
folder = tempfile.TemporaryDirectory()
path = Path(folder.name) / "ghz.job"

job = hw.submit(circuit, plan, seed=1, path=path, **options)
print(job.status(), job.job_ids)

# %% [markdown]
# With a real device you could now close Python, and come back tomorrow to `resume`. A fake
# backend's job ends with its process, so here we wait for it first. `resume` then finds the shots
# in the file.
#
# If some jobs of a large run fail, `result` raises `JobError`. Its `records` are the shots of the
# others, and `job.retry()` submits only what is missing.

# %%
job.result()

records = hw.resume(path, service).result()
folder.cleanup()
print(records)
print("Physical qubits:", records.provenance[0]["physical_qubits"])

# %% [markdown]
# ## Undo the readout errors
#
# The job also measured all 0 and all 1 on the same qubits. That gives each qubit's chance of
# reading 0 as 1, and 1 as 0. `estimate` undoes both, and adds their uncertainty to its error bars.

# %%
print(records.readout_errors[0].round(3))

raw = hw.estimate(records, observables, mitigate_readout=False, extrapolate=False)
mitigated = hw.estimate(records, observables, extrapolate=False)

# %% [markdown]
# ## Extrapolate to zero gate noise
#
# The gates that prepare the state are noisy too. So the job also ran the circuit with each gate G
# replaced by G G† G, and by G G† G G† G. The state is the same, with 3 and 5 times the noise.
# `estimate` follows the values back to none.

# %%
extrapolated = hw.estimate(records, observables)
results = {"raw": raw, "mitigated": mitigated, "extrapolated": extrapolated}
for name, result in results.items():
    print(f"Fidelity, {name + ':':14}{result.evs[-1]:.3f} ± {result.stds[-1]:.3f}")
print(f"The models differ by {extrapolated.extrapolation.model_spread[-1]:.3f}")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
places = np.arange(len(observables))
left.axhline(1, color="gray", linestyle="--", label="ideal state")
for shift, marker, (name, result) in zip((-0.1, 0, 0.1), "vos", results.items(), strict=True):
    left.errorbar(places + shift, result.evs, result.stds, fmt=marker, capsize=3, label=name)
left.set_xticks(places, [*labels, "fidelity"])
left.set_ylabel("Expectation value")
left.legend(loc="lower left")
hw.plotting.plot_extrapolation(extrapolated, -1, ax=right).set_ylabel("Fidelity")
plt.show()

# %% [markdown]
# The extrapolated values are closer to the ideal ones, and have larger error bars. Those bars take
# the model for granted, so quote the difference between the models beside them. The manual's page
# on mitigation lists what extrapolation cannot remove.
