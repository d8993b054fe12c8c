"""Zero-noise extrapolation beside IBM's Estimator at resilience level 2, at equal executions.

Run from the top of the repository as `python -m benchmarks.gate_noise RUNS.jsonl`. It takes about
40 minutes. Each run is added to the file, and those that are in it are not run again.
"""

import argparse
import json
import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
from qiskit_aer import AerSimulator

import qiskit_hwlearn as hw
from benchmarks.ibm_peer import BUDGET, run_ibm
from benchmarks.noise_cases import BACKENDS, CASES

FACTORS = {"ours": (1, 3, 5), "ours with two factors": (1, 3)}


@cache
def prepared(case, backend, factors):
    """Find the largest plan whose executions, calibration included, stay within the budget."""
    problem = CASES[case]()
    device = AerSimulator.from_backend(BACKENDS[backend](), method="density_matrix")
    shots, options = BUDGET, {"noise_factors": factors, "mitigate_readout": True}
    while True:
        plan = hw.make_plan(problem.observable, problem.control, shots=shots)
        executions = hw.estimate_cost(problem.circuit, plan, device, **options).executions
        if executions <= BUDGET:
            return problem, plan, device, options, executions
        shots = int(0.998 * shots * BUDGET / executions)


def run_ours(factors, case, backend, seed):
    problem, plan, device, options, executions = prepared(case, backend, factors)
    records = hw.run(problem.circuit, plan, device, seed=seed, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = hw.estimate(records, problem.observable)
    more = {"unfolded": result.extrapolation.evs[0], "warned": bool(caught)}
    return float(result.evs), float(result.stds), executions, more


def collect(path, runs, methods):
    rows = list(map(json.loads, path.read_text().splitlines())) if path.exists() else []
    done = {(row["method"], row["seed"], row["case"], row["backend"]) for row in rows}
    for key in product(methods, range(runs), CASES, BACKENDS):
        if key not in done:
            method, seed, case, backend = key
            run = run_ibm if method == "ibm" else partial(run_ours, FACTORS[method])
            value, std, executions, *more = run(case, backend, seed)
            row = {"method": method, "seed": seed, "case": case, "backend": backend}
            rows.append(row | {"value": value, "std": std, "executions": executions} | dict(*more))
            with path.open("a") as file:
                print(json.dumps(rows[-1]), file=file)
    return rows


def report(rows, method):
    print(f"Noise factors {FACTORS[method]}")
    print(
        "| Case | Backend | Runs | Bias, no folding | Our bias | Our scatter | Our error bar "
        "| IBM's bias | IBM's scatter | RMS ratio | Variance ratio | Warned |"
    )
    ratios = []
    for case, backend in product(CASES, BACKENDS):
        exact = CASES[case]().exact
        own = [row for row in rows if (row["case"], row["backend"]) == (case, backend)]
        ours, theirs = ([row for row in own if row["method"] == m] for m in (method, "ibm"))
        a, b = (np.array([row["value"] for row in runs]) - exact for runs in (ours, theirs))
        ratios.append([np.sqrt(np.mean(a**2) / np.mean(b**2)), a.var(ddof=1) / b.var(ddof=1)])
        unfolded, std = (np.mean([row[key] for row in ours]) for key in ("unfolded", "std"))
        numbers = [unfolded - exact, a.mean(), a.std(ddof=1), std, b.mean(), b.std(ddof=1)]
        cells = [case, backend, f"{len(a)}, {len(b)}", *(f"{x:.3f}" for x in numbers)]
        cells += [*(f"{x:.2f}" for x in ratios[-1]), str(sum(row["warned"] for row in ours))]
        print("|", " | ".join(cells), "|")
    print("Geometric means: RMS {:.2f}, variance {:.2f}".format(*np.exp(np.log(ratios).mean(0))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--methods", nargs="*", default=[*FACTORS, "ibm"])
    arguments = parser.parse_args()
    rows = collect(arguments.path, arguments.runs, arguments.methods)
    for method in FACTORS:
        report(rows, method)


if __name__ == "__main__":
    main()
