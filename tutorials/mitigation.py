# %% [markdown]
# # Four cures for noise on one quench
#
# Four spins start in the Néel state and evolve under the XY chain, in three Trotter steps. We
# follow the staggered magnetisation on a noisy simulator, and mend it by post-selection, by a
# reference circuit, by amplified noise, and by Pauli paths.
# [Mitigate noise](../how-to/mitigate-noise.md) says which to take on a device.
#
# It needs the `plot` extra.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector, pauli_basis
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime import Sampler

import qiskit_hwlearn as hw

N = 4
STEPS = 3
GATE_ERROR = 0.02

time = Parameter("time")
quench = QuantumCircuit(N)
quench.x(range(1, N, 2))
for left in [0, 2, 1] * STEPS:
    pair = [left, left + 1]
    quench.rx(np.pi / 2, pair)  # These six lines are exp(−i dt (XX + YY) / 2).
    quench.cx(*pair)
    quench.rx(time / STEPS, left)
    quench.rz(time / STEPS, left + 1)
    quench.cx(*pair)
    quench.rx(-np.pi / 2, pair)

staggered = SparsePauliOp.from_sparse_list([("Z", [q], (-1) ** q / N) for q in range(N)], N)
times = [0.0, 0.15, 0.3, 0.45]

noise = NoiseModel(basis_gates=["cz", "rz", "sx", "x"])
noise.add_all_qubit_quantum_error(depolarizing_error(GATE_ERROR, 2), "cz")
noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
backend = AerSimulator(noise_model=noise)

circuit = transpile(quench, backend)
plan = hw.make_plan(staggered, shots=6000)
sweep = {"parameter_values": times, "labels": {"time": times}, "seed": 1}

records = hw.run(circuit, plan, backend, **sweep)
results = {"raw": hw.estimate(records, staggered, by="time")}

# %% [markdown]
# ## Post-selection
#
# The evolution conserves the number of ones, so a shot with another number has met an error. This
# needs no further run.

# %%
kept = records.post_select(N // 2)
results["post-selected"] = hw.estimate(kept, staggered, by="time")
print({part["point"]: round(part["kept_share"], 2) for part in kept.provenance})

# %% [markdown]
# ## A reference circuit
#
# At time 0 the circuit has the same gates, and the answer is 1. What it gives instead is the decay.
# Dividing by it needs no further run either, and its error enters every other point.

# %%
results["divided by the reference"] = hw.derive(lambda values: values / values[0], results["raw"])

# %% [markdown]
# ## Amplified noise
#
# This needs the noise of each layer of gates. On a device, IBM's noise learner measures it. Here we
# write it down: depolarising is 15 Paulis at equal rates on each pair that has a gate.


# %%
def noise_of(layer):
    rate = -np.log(1 - GATE_ERROR) / 16
    body = layer.operation.body
    gates = body.get_instructions("cz")
    pairs = [[body.find_bit(qubit).index for qubit in gate.qubits] for gate in gates]
    terms = [(pauli, pair, rate) for pair in pairs for pauli in pauli_basis(2)[1:].to_labels()]
    return PauliLindbladMap.from_sparse_list(terms, body.num_qubits)


model = [(layer, noise_of(layer)) for layer in hw.unique_layers(circuit, plan, backend)]
options = {
    "twirling": {"shots_per_randomization": 16},
    "simulator": {"layer_noise_model": []},  # The backend has this noise already.
}
amplified = hw.run(
    circuit,
    plan,
    sampler=Sampler(backend, options),
    noise_factors=(1, 3),
    layer_noise_model=model,
    mitigate_readout=True,
    **sweep,
)
results["amplified"] = hw.estimate(amplified, staggered, by="time")

# %% [markdown]
# ## Pauli paths
#
# With the same model, the large paths can be simulated, and the device measures only the rest. That
# needs no amplification, but uses it if it is there. Four spins are so few that the simulation
# alone is nearly exact. In a deep circuit on many qubits it is not.

# %%
paths = hw.PauliPaths(circuit, model, parameter_values=times)
results["Pauli paths"] = hw.estimate(amplified, staggered, by="time", extrapolate=paths)
print(results["Pauli paths"].extrapolation)

# %% [markdown]
# ## Side by side

# %%
states = [Statevector(quench.assign_parameters([t])) for t in times]
exact = [state.expectation_value(staggered).real for state in states]
_, (of_values, of_errors) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
of_values.plot(times, exact, "k-", linewidth=1, label="exact")
of_errors.axhline(0, color="k", linewidth=1)
for shift, (name, result) in enumerate(results.items()):
    of_values.errorbar(times, result.evs, result.stds, fmt="o", label=name)
    of_errors.errorbar(np.add(times, shift / 150), result.evs - exact, result.stds, fmt="o")
of_values.set(xlabel="Time", ylabel="Staggered magnetisation")
of_errors.set(xlabel="Time", ylabel="Estimate minus exact value")
of_values.legend()
plt.show()

# %% [markdown]
# Post-selection removes half of the error here, since many errors keep the number of ones. The
# reference removes most of it, but overcorrects a little: the evolved state does not decay quite as
# the Néel state does. Both have small error bars, which leave out what remains. Amplification has
# wide bars that hold the truth, and Pauli paths have narrow ones that do.
