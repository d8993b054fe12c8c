"""Values at zero noise: their errors beside IBM's, and how often their error bars hold.

Run from the top of the repository as `python -m benchmarks.mitigation RUNS.jsonl [section ...]`.
All sections take about two hours. Each run is added to the file, and is not run again.
"""

import json
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

import qiskit_hwlearn as hw
from benchmarks.measuring import peak_megabytes, verdict
from benchmarks.mitigation import cases, exact, fake_devices, methods
from tests import pauli_noise

RUNS = 30
LONG_RUNS = 10  # of 10⁶ executions, whose error is mostly the same bias
IBM = list(methods.IBM_OPTIONS)
# name: what runs a case, the cases, our methods, and those of which the better is the baseline
SECTIONS = {
    "quenches": (methods.run, cases.QUENCHES, ["paths", "amplified"], IBM),
    "devices": (fake_devices.run, fake_devices.CASES, list(fake_devices.METHODS), IBM[:1]),
    "deep": (exact.run, exact.DEEP, ["paths", "paths and amplified"], ["amplified"]),
    "long": (exact.run, exact.QUENCHES, ["amplified, 10⁶"], []),
    "fidelities": (exact.run, exact.FIDELITIES, list(exact.METHODS)[:4], []),
    "unseen": (exact.run, exact.UNSEEN, ["amplified", "amplified, 10⁶", "imported"], []),
}


def collect(path, run, names, wanted):
    found = defaultdict(list)
    lines = path.read_text().splitlines() if path.exists() else []
    for name, method, *numbers in map(json.loads, lines):
        found[name, method].append(numbers)
    for name in names:
        for method in wanted:
            for seed in range(len(found[name, method]), LONG_RUNS if "10⁶" in method else RUNS):
                found[name, method].append(list(map(float, run(name, method, seed))))
                with path.open("a") as file:
                    print(json.dumps([name, method, *found[name, method][-1]]), file=file)
    return {key: np.transpose(rows) for key, rows in found.items() if rows}


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def report(found, names, method, baselines):
    print(f"\n{method}\n| Case | Bias | RMS | Bar / RMS | Coverage | Ratio | Baselines, paths |")
    summary = []
    for name in names:
        errors, stds, _, *classical = found[name, method]
        others = [rms(found[name, own][0]) for own in baselines]
        coverage = np.mean(np.abs(errors) < 1.96 * stds)
        ratio = rms(errors) / min(others, default=np.nan)
        summary.append([np.median(stds) / rms(errors), coverage, ratio])
        beside = ", ".join(f"{own:.4f}" for own in [*others, *map(rms, classical)])
        print(
            f"| {name} | {errors.mean():+.4f} | {rms(errors):.4f} | {summary[-1][0]:.2f} "
            f"| {coverage:.0%} | {ratio:.2f} | {beside} |"
        )
    widths, coverages, ratios = np.transpose(summary)
    width, ratio = np.exp(np.log([widths, ratios]).mean(axis=1))
    print(f"Geometric means: bar / RMS {width:.2f}, ratio {ratio:.2f} (worst {ratios.max():.2f})")
    print(f"Coverage: {coverages.mean():.0%} in all, and at least {coverages.min():.0%}")


def speed():
    """Z on each of 100 qubits of a kicked line and square, after 32 layers."""
    for rows, columns in ((1, 100), (10, 10)):
        layers = cases.lattice(rows, columns)
        circuit = QuantumCircuit(100)
        for _ in range(32 // len(layers)):
            circuit.rx(0.7, range(100))
            for first, second in (np.transpose(layer).tolist() for layer in layers):
                circuit.cz(first, second)
                circuit.sdg(first + second)
                circuit.barrier()
        model = pauli_noise.as_model(circuit, pauli_noise.random_terms(circuit, 0))
        records = hw.Records.from_bits("Z", np.random.default_rng(0).random((1000, 100)) < 0.4)
        spins = [cases.spins(own) for own in np.eye(100)]
        start = time.process_time()
        hw.estimate(records, spins, extrapolate=hw.PauliPaths(circuit, model))
        seconds = time.process_time() - start
        peak = peak_megabytes()
        met = verdict(seconds < 60 and peak < 2000)
        print(f"{rows} × {columns}: {seconds:.0f} s and {peak:.0f} MB (under 60 s and 2 GB, {met})")


if __name__ == "__main__":
    for section in sys.argv[2:] or ["speed", *SECTIONS]:
        if section == "speed":
            speed()
            continue
        run, names, ours, baselines = SECTIONS[section]
        found = collect(Path(sys.argv[1]), run, names, [*ours, *baselines])
        for method in [*ours, *baselines]:
            report(found, names, method, baselines)
