"""The default simulation beside Aer's Sampler on the same PUB, and on wide circuits."""

import time

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer.primitives import SamplerV2

import qiskit_hwlearn as hw


def layers(width, depth):
    rng = np.random.default_rng(1)
    circuit = QuantumCircuit(width)
    for layer in range(depth):
        for qubit in range(width):
            circuit.u(*rng.uniform(0, np.pi, 3), qubit)
        for qubit in range(layer % 2, width - 1, 2):
            circuit.cx(qubit, qubit + 1)
    return circuit


def cluster_state(rows, columns):
    circuit = QuantumCircuit(rows * columns)
    circuit.h(circuit.qubits)
    grid = np.arange(rows * columns).reshape(rows, columns)
    for first, second in ((grid[:-1], grid[1:]), (grid[:, :-1], grid[:, 1:])):
        circuit.cz(first.ravel().tolist(), second.ravel().tolist())
    return circuit


def timed(function, *args):
    start = time.perf_counter()
    result = function(*args)
    return time.perf_counter() - start, result


def on_aer(circuits):
    return SamplerV2().run(circuits).result()


def main():
    hw.run(layers(13, 1), hw.random_plan(13, settings=1))  # The imports are not timed.
    circuit = layers(18, 10)
    plan = hw.random_plan(18, settings=200, shots_per_setting=100, seed=1)
    ours, _ = timed(hw.run, circuit, plan)
    theirs, _ = timed(on_aer, hw.build_circuits(circuit, plan))
    print(
        f"18 qubits, depth 10, 200 settings x 100 shots: {ours:.2f} s, Aer's Sampler "
        f"{theirs:.2f} s, {theirs / ours:.1f} times faster (target: 4)"
    )

    cases = [
        ("4 qubits", layers(4, 4), hw.GlobalSU2(), 100_000, 1),
        ("100 qubits, depth 4", layers(100, 4), hw.GlobalSU2(), 100, 1000),
        ("225 qubits, depth 4", layers(225, 4), hw.GlobalSU2(), 10_000, 1),
        ("200-qubit cluster state", cluster_state(20, 10), hw.GlobalClifford(), 1000, 1),
        ("200-qubit cluster state", cluster_state(20, 10), hw.LocalPauli(), 1000, 1),
    ]
    for name, circuit, control, settings, shots in cases:
        plan = hw.random_plan(
            circuit.num_qubits, control, settings=settings, shots_per_setting=shots, seed=1
        )
        seconds, records = timed(hw.run, circuit, plan)
        method = records.provenance[0]["method"]
        print(f"{name}, {control}, {settings:,} x {shots:,} shots: {seconds:.2f} s by {method}")


if __name__ == "__main__":
    main()
