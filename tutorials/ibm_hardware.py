# %% [markdown]
# # Run on IBM hardware
#
# On a device, a job waits in a queue, costs QPU time and comes back noisy. This tutorial sees the
# cost first, submits a job that outlives its process, and undoes the readout errors.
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
plan = hw.make_plan(observables, shots=12_000)
print(plan)

# %% [markdown]
# ## See the cost
#
# Options such as dynamical decoupling and twirling belong to IBM's Sampler, so we make one.
# `estimate_cost` transpiles the circuit, checks it against the backend and counts. It submits
# nothing.

# %%
sampler = Sampler(mode=backend)
sampler.options.dynamical_decoupling.enable = True

print(hw.estimate_cost(circuit, plan, sampler=sampler, mitigate_readout=True))

# %% [markdown]
# ## Submit
#
# With a path, the plan and the job ids are on disk from the start. For a real run, choose a folder
# that lasts. The seed matters only to a simulator.

# %%
folder = tempfile.TemporaryDirectory()
path = Path(folder.name) / "ghz.job"

job = hw.submit(circuit, plan, sampler=sampler, mitigate_readout=True, seed=1, path=path)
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

mitigated = hw.estimate(records, observables)
raw = hw.estimate(records, observables, mitigate_readout=False)
print(f"Fidelity, raw:       {raw.evs[-1]:.3f} ± {raw.stds[-1]:.3f}")
print(f"Fidelity, mitigated: {mitigated.evs[-1]:.3f} ± {mitigated.stds[-1]:.3f}")

# %%
figure, axes = plt.subplots(figsize=(6.5, 3.5), layout="constrained")
places = np.arange(len(observables))
axes.axhline(1, color="gray", linestyle="--", label="ideal state")
axes.errorbar(places, raw.evs, raw.stds, fmt="s", capsize=3, label="raw")
axes.errorbar(places, mitigated.evs, mitigated.stds, fmt="o", capsize=3, label="mitigated")
axes.set_xticks(places, [*labels, "fidelity"])
axes.set_ylabel("expectation value")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
plt.show()

# %% [markdown]
# The gap that remains belongs to the state: the gates that prepare it are noisy too, and readout
# mitigation leaves that as it is.
