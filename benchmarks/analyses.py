"""Speed and coverage of purities, overlaps, correlations, counting statistics and targets.

Run it with no argument for the times, or with a number of seeds for the coverage.
"""

import sys
import time

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector

import qiskit_hwlearn as hw
from benchmarks.measuring import verdict

RATES = [0.01, 0.03]


def report(name, function, target=None):
    """Print the CPU time of a second call, when compiled loops have been loaded."""
    function()
    start = time.process_time()
    function()
    seconds = time.process_time() - start
    suffix = f"  (target {target} s: {verdict(seconds < target)})" if target else ""
    print(f"{name:<62}{seconds:6.2f} s{suffix}", flush=True)


def quenched(size, steps):
    circuit = QuantumCircuit(size)
    circuit.x(range(0, size, 2))
    for _ in range(steps):
        for first in [*range(0, size - 1, 2), *range(1, size - 1, 2)]:
            circuit.rxx(0.35, first, first + 1)
            circuit.ryy(0.35, first, first + 1)
    return Statevector(circuit).data


def measured(state, axes, shots, rng):
    """Sample bits (settings, shots, qubits), with no code of the package."""
    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    turns = np.linalg.eigh(np.tensordot(axes, paulis, axes=1))[1][..., ::-1].conj()
    count, size = axes.shape[:2]
    amplitudes = np.tile(state, (count, 1))
    for qubit in reversed(range(size)):
        amplitudes = amplitudes.reshape(count, 2, -1).swapaxes(1, 2) @ turns[:, qubit]
    steps = np.cumsum(np.abs(amplitudes.reshape(count, -1)) ** 2, axis=1)
    outcomes = np.array([np.searchsorted(row / row[-1], rng.random(shots)) for row in steps])
    return (outcomes[..., None] >> np.arange(size)) & 1


def times():
    rng = np.random.default_rng(1)
    axes = hw.random_plan(10, hw.LocalSU2(), settings=500, seed=1).axes
    bits = measured(quenched(10, 3), axes, 150, rng)
    nested = [range(size) for size in range(1, 11)]

    def ions():
        return hw.Records.from_bits(axes, bits)

    report("Ten nested purities, 500 x 150 shots", lambda: hw.purity(ions(), nested), 2)
    report("  all by method='hamming'", lambda: hw.purity(ions(), nested, method="hamming"), 2)
    report(
        "  the same with readout correction",
        lambda: hw.purity(ions().with_readout_errors(RATES), nested, method="hamming"),
    )
    plan = hw.random_plan(20, hw.LocalSU2(), settings=500, shots_per_setting=150, seed=1)
    wide = hw.Records.from_bits(plan, rng.integers(2, size=(75_000, 20)))
    report("A purity of 20 qubits, 500 x 150 shots", lambda: hw.purity(wide, range(20)))

    image = rng.integers(2, size=(100_000, 256), dtype=np.uint8)
    atoms = hw.Records.from_bits("Z", image)
    lossy = hw.Records.from_bits("Z", image, missing=rng.random(image.shape) < 0.01)
    lossy = lossy.with_readout_errors(RATES, [0.001, 0.001])
    report("Connected matrix, 256 atoms, 100,000 shots", lambda: hw.correlations(atoms), 2)
    report("  with 1% loss and readout correction", lambda: hw.correlations(lossy), 2)
    matrix, sites = hw.correlations(atoms), np.array(list(np.ndindex(16, 16)))
    report("  its mean at 119 distances", lambda: matrix.by_distance(sites))
    report(
        "  its structure factor at 256 wavevectors",
        lambda: matrix.structure_factor(np.pi / 8 * sites, sites),
    )
    report("Counting statistics of those 256 atoms", lambda: hw.counting_statistics(atoms))
    report(
        "  of 64, with loss and readout correction",
        lambda: hw.counting_statistics(lossy, "Z", range(64)),
    )
    cloud = hw.Records.from_totals("Z", rng.binomial(10_000, 0.5, 100_000), num_qubits=10_000)
    report("  of 10,000 spins, 100,000 totals", lambda: hw.counting_statistics(cloud))

    step = hw.Records.from_bits("Z", image[:1000, :150])
    terms = [("ZZ", [i, i + 1], 1) for i in range(149)] + [("Z", [i], 1) for i in range(150)]
    for kind in (SparsePauliOp, SparseObservable):
        listed = [kind.from_sparse_list([term], 150) for term in terms]
        report(
            f"20 estimates of 299 terms, each a {kind.__name__}",
            lambda listed=listed: [hw.estimate(step, listed) for _ in range(20)],
        )


def coverage(seeds):
    """Print the bias, in standard errors of its mean, and the coverage of 95% intervals."""
    state, sizes = quenched(10, 3), [2, 6, 8, 10]
    halves = (state.reshape(-1, 2**size) for size in sizes)
    truth = [(np.linalg.svd(half, compute_uv=False) ** 4).sum() for half in halves]
    for control in (hw.LocalSU2(), hw.LocalPauli()):
        errors, stds = np.zeros((2, seeds, len(sizes)))
        for seed in range(seeds):
            axes = hw.random_plan(10, control, settings=500, seed=seed).axes
            bits = measured(state, axes, 150, np.random.default_rng(seed))
            records = hw.Records.from_bits(axes, bits, drawn_from=control)
            result = hw.purity(records, [range(size) for size in sizes], method="hamming")
            errors[seed], stds[seed] = result.evs - truth, result.stds
        print(f"{control!r}, {sizes} qubits, purities {np.round(truth, 3)}")
        print("  scatter ", errors.std(axis=0).round(3))
        print("  bias    ", (errors.mean(axis=0) / errors.std(axis=0) * seeds**0.5).round(1))
        print("  coverage", (np.abs(errors) < 1.96 * stds).mean(axis=0), flush=True)


if __name__ == "__main__":
    coverage(int(sys.argv[1])) if sys.argv[1:] else times()
