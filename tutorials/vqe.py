# %% [markdown]
# # VQE with global rotations
#
# `hw.Estimator` has Qiskit's Estimator interface, so a program written for that interface needs one
# line changed. Here the VQE of qiskit-algorithms looks for the ground state of a spin chain.
# Every measurement rotates all qubits alike. It needs the `tutorials` extra.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import GradientDescent

import qiskit_hwlearn as hw

# %% [markdown]
# ## The chain and the ansatz
#
# The Hamiltonian is XX + YY + ZZ/2 on each bond of four spins. The ansatz starts from two singlets,
# and then evolves under the middle bond and the outer bonds, with an angle each for XX + YY and ZZ.

# %%
couplings = {"XX": 1, "YY": 1, "ZZ": 0.5}
hamiltonian = SparsePauliOp.from_sparse_list(
    [(pair, [i, i + 1], value) for i in range(3) for pair, value in couplings.items()], 4
)
ground_energy = np.linalg.eigvalsh(hamiltonian.to_matrix())[0]

angles = ParameterVector("θ", 4)
ansatz = QuantumCircuit(4)
ansatz.x(range(4))
ansatz.h([0, 2])
ansatz.cx([0, 2], [1, 3])
for layer, (left, right) in enumerate([(1, 2), ([0, 2], [1, 3])]):
    ansatz.rxx(angles[2 * layer], left, right)
    ansatz.ryy(angles[2 * layer], left, right)
    ansatz.rzz(angles[2 * layer + 1], left, right)

# %% [markdown]
# ## One energy
#
# The precision is the standard error to reach. The Estimator learns the variance from a small first
# round, and takes as many more shots as this state needs. Pass a backend to run on a device.

# %%
estimator = hw.Estimator(default_precision=0.03, seed=1)

start = np.array([0.1, 0.1, -0.2, -0.2])
(result,) = estimator.run([(ansatz, hamiltonian, start)]).result()
print(f"{result.data.evs:.3f} ± {result.data.stds:.3f} from {result.metadata['shots']:,} shots")

# %% [markdown]
# ## The optimisation
#
# The energies and their parameter-shift gradients both come from the Estimator. It plans for the
# Hamiltonian once, and sends all the shifted circuits of a gradient together.

# %%
energies = []
optimizer = GradientDescent(
    maxiter=20,
    learning_rate=0.08,
    callback=lambda evaluations, point, energy, step: energies.append(energy),
)
gradient = ParamShiftEstimatorGradient(estimator)
vqe = VQE(estimator, ansatz, optimizer, gradient=gradient, initial_point=start)
best = vqe.compute_minimum_eigenvalue(hamiltonian).optimal_point

# %%
figure, axes = plt.subplots(figsize=(6.5, 3.5), layout="constrained")
steps = np.arange(1, len(energies) + 1)
axes.errorbar(steps, energies, estimator.default_precision, fmt="o", capsize=3, label="estimate")
axes.axhline(ground_energy, color="gray", linestyle="--", label="ground energy")
axes.set(xlabel="step", ylabel="energy", xticks=steps[1::2])
axes.legend(frameon=False)
plt.show()

# %% [markdown]
# ## The answer
#
# A noisy estimate can fall below the ground energy, and the lowest of many usually does. So measure
# the final state afresh, more precisely.

# %%
(final,) = estimator.run([(ansatz, hamiltonian, best)], precision=0.003).result()
exact = Statevector(ansatz.assign_parameters(best)).expectation_value(hamiltonian).real
print(f"Measured:            {final.data.evs:.3f} ± {final.data.stds:.3f}")
print(f"This state, exactly: {exact:.3f}")
print(f"Ground state:        {ground_energy:.3f}")
