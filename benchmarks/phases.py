"""Tell 50 toric-code states from 50 product states on 200 qubits, without labels."""

import argparse
import multiprocessing
import re
import sys
import time
from pathlib import Path

import numpy as np
from qiskit_aer import AerSimulator
from sklearn.cluster import KMeans
from sklearn.pipeline import make_pipeline

import qiskit_hwlearn as hw
from qiskit_hwlearn import applications as apps

SIZE, STATES, SETTINGS = 10, 50, 1000
TARGET_DEPTH, TARGET_ACCURACY, TARGET_SECONDS, TARGET_GB = 4, 0.99, 60, 2


def families(size, depth, count, rng):
    return [
        start.compose(apps.random_clifford_layers(size, depth, seed=rng))
        for start in (apps.toric_code_circuit(size), apps.product_state_circuit(size))
        for _ in range(count)
    ]


def scores(features):
    truth = np.repeat([0, 1], len(features) // 2)
    words = []
    for scale in ("scan", "paper"):
        two_means = KMeans(2, n_init=10, random_state=0)
        clusters = make_pipeline(apps.PatchKernelPCA(scale=scale), two_means).fit_predict(features)
        # Clusters have no names, so either way of matching them to the families counts.
        right = max(np.mean(clusters == truth), np.mean(clusters != truth))
        words.append(f"{right:4.0%} with scale={scale!r}")
    return ", ".join(words)


def patch_by_patch(options):
    print(f"L = {SIZE}, {STATES} + {STATES} states, {SETTINGS} shots each, seed {options.seed}")
    start = time.perf_counter()
    for depth in range(options.max_depth + 1):
        rng = np.random.default_rng([options.seed, depth])
        features = apps.simulated_features(
            families(SIZE, depth, STATES, rng),
            apps.toric_patches(SIZE),
            settings=SETTINGS,
            kernel=options.kernel,
            seed=rng,
            n_jobs=options.jobs,
        )
        target = f" (target: at least {TARGET_ACCURACY:.0%})" if depth <= TARGET_DEPTH else ""
        print(f"depth {depth}: {scores(features)}{target}", flush=True)
        if depth == TARGET_DEPTH:
            seconds = time.perf_counter() - start
            print(f"depths 0 to {depth}: {seconds:.1f} s (target: under {TARGET_SECONDS} s)")
    if sys.platform == "linux":
        print(f"memory: at most {peak_gigabytes():.2f} GB (target: under {TARGET_GB} GB)")


def whole_circuits(options, count=10, depth=1, settings=50):
    print(f"{count} + {count} states of depth {depth} on Aer, {SETTINGS} shots each")
    rng = np.random.default_rng(options.seed)
    for size, control in ((2, hw.GlobalSU2()), (3, hw.GlobalSU2()), (10, hw.GlobalClifford())):
        start = time.perf_counter()
        plan = hw.random_plan(
            2 * size**2,
            control,
            settings=settings,
            shots_per_setting=SETTINGS // settings,
            seed=rng,
        )
        circuits = families(size, depth, count, rng)
        backend = AerSimulator(method="stabilizer") if size == SIZE else None
        records = [
            hw.run(circuit, plan, backend, seed=int(rng.integers(2**31))) for circuit in circuits
        ]
        features = apps.measured_features(records, apps.toric_patches(size), kernel=options.kernel)
        seconds = time.perf_counter() - start
        print(f"L = {size}, {control}: {scores(features)}, {seconds:.1f} s", flush=True)


def peak_gigabytes():
    """An upper bound on the memory in use at once: the sum of the peaks of all processes."""
    total = 0
    for process in [multiprocessing.current_process(), *multiprocessing.active_children()]:
        status = Path(f"/proc/{process.pid}/status").read_text()
        total += int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024
    return total / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-depth", type=int, default=8)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--kernel", choices=["fitted", "shadow"], default="fitted")
    parser.add_argument(
        "--aer", action="store_true", help="run whole circuits on Aer, not patch by patch"
    )
    options = parser.parse_args()
    (whole_circuits if options.aer else patch_by_patch)(options)


if __name__ == "__main__":
    main()
