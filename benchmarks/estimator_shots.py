"""Shots to reach one true error on the gauge theory's ground energy, beside BackendEstimatorV2.

Both estimators run many times, and all shots count, the first round's too. The true error is the
scatter around the exact energy, so shots x error² is what one unit of error costs.
"""

import sys

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from scipy.sparse.linalg import eigsh

import qiskit_hwlearn as hw

PRECISION = 0.02
BASELINE_SHOTS = 100  # for each group: its cost per unit of error does not depend on this


class CountingSimulator(AerSimulator):
    shots = 0

    def run(self, circuits, **options):
        self.shots += len(circuits) * options["shots"]
        return super().run(circuits, **options)


def baseline(circuit, hamiltonian, repeats):
    backend, values = CountingSimulator(max_parallel_threads=1), []
    for seed in np.random.default_rng(1).integers(2**62, size=repeats).tolist():
        estimator = BackendEstimatorV2(backend=backend, options={"seed_simulator": seed})
        job = estimator.run([(circuit, hamiltonian)], precision=BASELINE_SHOTS**-0.5)
        values.append(job.result()[0].data.evs)
    return np.array(values), backend.shots / repeats


def exact_baseline(vector, hamiltonian):
    """The variance per shot of qubit-wise groups with equal shots, by linear algebra."""
    groups = SparsePauliOp(hamiltonian).group_commuting(qubit_wise=True)
    images = [group.to_matrix(sparse=True) @ vector for group in groups]
    return len(groups) * sum(np.vdot(v, v).real - np.vdot(vector, v).real ** 2 for v in images)


def main(repeats):
    hamiltonian = hw.applications.GaugeTheory(1, 1, 4).hamiltonian
    (energy,), vectors = eigsh(hamiltonian.to_matrix(sparse=True), k=1, which="SA")
    circuit = QuantumCircuit(hamiltonian.num_qubits)
    circuit.initialize(vectors[:, 0])

    estimator = hw.Estimator(seed=1, default_precision=PRECISION)
    results = [estimator.run([(circuit, hamiltonian)]).result()[0] for _ in range(repeats)]
    evs, stds, shots = np.array([(r.data.evs, r.data.stds, r.metadata["shots"]) for r in results]).T
    ours, reported = shots.mean() * np.mean((evs - energy) ** 2), shots.mean() * np.mean(stds**2)
    values, baseline_shots = baseline(circuit, hamiltonian, repeats)
    theirs = baseline_shots * np.mean((values - energy) ** 2)
    exact = exact_baseline(vectors[:, 0], hamiltonian)

    noise = np.sqrt(2 / repeats)
    print(f"Shots x error², from {repeats} runs each (±{noise:.1%}):")
    print(f"  Estimator           {ours:.2f}, and {reported:.2f} by its own error bars")
    print(f"  BackendEstimatorV2  {theirs:.2f}, and {exact:.2f} by exact calculation")
    print(f"Coverage of 95% intervals: {np.mean(np.abs(evs - energy) < 1.96 * stds):.1%}")
    print(f"Largest reported error: {stds.max() / PRECISION:.2f} x precision (target: 1.2)")
    ratio = theirs / ours
    print(
        f"Fewer shots: {ratio:.2f} ± {ratio * noise * 2**0.5:.2f} times by scatter, "
        f"{exact / reported:.2f} times by the second figures (target: 1.4)"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
