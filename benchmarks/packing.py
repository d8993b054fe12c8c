"""The executions that packing adds to a plan, and the rows of parameter values that it needs."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Sampler

import qiskit_hwlearn as hw


def plans(shots):
    theory = hw.applications.GaugeTheory(1, 1, 4)
    yield "gauge theory", hw.make_plan(theory.hamiltonian, shots=shots)
    yield "GHZ fidelity", hw.make_plan(hw.SymmetricProjector.ghz(12), shots=shots)
    yield "random Pauli axes", hw.random_plan(12, hw.GlobalClifford(), settings=shots, seed=1)
    rng = np.random.default_rng(1)
    counts = 2 + rng.multinomial(shots - 400, rng.dirichlet(np.full(200, 0.3)))
    yield "200 uneven settings", hw.Plan.from_axes(rng.normal(size=(200, 3)), counts, num_qubits=12)


def main():
    circuit = QuantumCircuit(12)
    twirled = Sampler(AerSimulator(), {"twirling": {"enable_gates": True}})
    print(f"{'plan':20} {'shots':>10} {'rows':>6} {'extra':>7} {'twirled':>8}")
    worst = 0
    for shots in (10_000, 31_623, 100_000, 1_000_000):
        for name, plan in plans(shots):
            rows = hw.build_circuits(circuit, plan)[0].size
            plain, rounded = (
                hw.estimate_cost(circuit, plan, sampler=sampler).executions / plan.num_shots - 1
                for sampler in (None, twirled)
            )
            worst = max(worst, plain, rounded)
            print(f"{name:20} {shots:10,} {rows:6,} {plain:7.2%} {rounded:8.2%}")
    print(f"Most extra executions: {worst:.2%} (target: at most 5%)")


if __name__ == "__main__":
    main()
