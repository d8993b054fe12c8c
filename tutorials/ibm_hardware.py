# %% [markdown]
# # Run on IBM hardware
#
# On a device, a job waits in a queue, costs QPU time and comes back noisy. This tutorial sweeps
# the kick of an Ising chain. It sees the cost first, submits a job that outlives its process, and
# undoes readout and gate errors. It needs the `tutorials` extra.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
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
# ## A sweep and a plan
#
# Four spins start along Z. Each of three steps kicks them about X by an angle, and lets neighbours
# interact. We want the mean spin along Z and along Y, at nine angles. The observables stay on your
# own qubit numbers, wherever the transpiler puts them.

# %%
kick = Parameter("kick")
circuit = QuantumCircuit(4)
for _ in range(3):
    circuit.rx(kick, range(4))
    circuit.rzz(-np.pi / 4, [0, 2, 1], [1, 3, 2])
angles = np.linspace(0, np.pi, 9)

mean_spin = [
    SparsePauliOp.from_sparse_list([(letter, [q], 1 / 4) for q in range(4)], 4) for letter in "ZY"
]
plan = hw.make_plan(mean_spin, shots=6000)  # for each angle
print(plan)

# %% [markdown]
# ## See the cost
#
# Options such as dynamical decoupling and twirling belong to IBM's Sampler, so we make one.
# A row of parameter values for each point makes the run a sweep, and a label names the points.
# We ask for a readout calibration, and for three levels of gate noise from which to extrapolate.
# `estimate_cost` transpiles the circuit, checks it against the backend and counts. It submits
# nothing.

# %%
sampler = Sampler(mode=backend)
sampler.options.dynamical_decoupling.enable = True

options = {
    "parameter_values": angles[:, None],
    "labels": {"kick": angles},
    "sampler": sampler,
    "mitigate_readout": True,
    "noise_factors": (1, 3, 5),
}
print(hw.estimate_cost(circuit, plan, **options))

# %% [markdown]
# ## Submit
#
# With a path, the plan and the job ids are on disk from the start. For a real run, choose a folder
# that lasts. The seed matters only to a simulator.

# %%
folder = tempfile.TemporaryDirectory()
path = Path(folder.name) / "kicks.job"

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

raw = hw.estimate(records, mean_spin, by="kick", mitigate_readout=False, extrapolate=False)

# %% [markdown]
# ## Extrapolate to zero gate noise
#
# The gates that prepare the state are noisy too. So the job also ran the circuit with each layer L
# replaced by L L† L, and by L L† L L† L. The state is the same, with 3 and 5 times the noise.
# `estimate` follows the values back to none, at each angle.
#
# Four spins are few enough to compare with the exact curves.

# %%
mitigated = hw.estimate(records, mean_spin, by="kick")

fine = np.linspace(0, np.pi, 100)
pub = (circuit, [[spin] for spin in mean_spin], fine[:, None])
exact = StatevectorEstimator().run([pub]).result()[0].data.evs

figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for panel, title, result in zip(panels, ["Raw", "Mitigated"], [raw, mitigated], strict=True):
    panel.plot(fine, exact.T, color="gray", linewidth=1)
    hw.plotting.plot_scan(result, label=["Z", "Y"], ax=panel).set_title(title)
plt.show()

# %% [markdown]
# The mitigated values are closer to the grey curves, and have larger error bars. Those bars include
# what an exponential can miss. The manual's page on mitigation lists what extrapolation
# cannot remove.
