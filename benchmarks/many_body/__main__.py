"""The manual's rule for choosing a mitigation, beside the better of IBM's two, at equal executions.

Run from the top of the repository as `python -m benchmarks.many_body RUNS.jsonl [runs]`. It takes
over an hour. Each run is added to the file, and those that are in it are not run again.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.many_body.cases import CASES
from benchmarks.many_body.methods import IBM_OPTIONS, Method, is_diagonal, placed, run

ERROR_PER_LAYER = 0.01  # for each qubit, as a user would read it off the layer model
DRIFTING = "Kicked Ising, deep, Z"


def errors_per_qubit(name):
    return ERROR_PER_LAYER * placed(name)[2].depth(lambda item: item.name == "cz")


def amplified(name):
    return Method((1, 4) if errors_per_qubit(name) <= 0.25 else (1, 3))


def by_the_rule(name):
    has_reference = abs(CASES[name].exact(0)) > 0.5
    return (
        Method(divides=True) if has_reference and errors_per_qubit(name) <= 0.1 else amplified(name)
    )


def methods_of(name):
    methods = {"rule": by_the_rule(name)} | {method: method for method in IBM_OPTIONS}
    methods["unmitigated"] = Method()
    if CASES[name].ones and is_diagonal(CASES[name]):
        methods["selected"] = Method(selects=True)
        methods["selected and amplified"] = Method((1, 2), selects=True)
    if name == DRIFTING:
        methods |= {f"model times {own}": amplified(name)._replace(drift=own) for own in (0.8, 1.2)}
    return methods


def collect(path, runs):
    found = defaultdict(list)
    for name, method, *numbers in map(
        json.loads, path.read_text().splitlines() if path.exists() else []
    ):
        found[name, method].append(numbers)
    for seed in range(runs):
        for name in CASES:
            for label, method in methods_of(name).items():
                if len(found[name, label]) <= seed:
                    found[name, label].append(run(name, method, seed))
                    with path.open("a") as file:
                        print(json.dumps([name, label, *found[name, label][-1]]), file=file)
    return {key: np.transpose(rows) for key, rows in found.items()}


def report(found):
    print("| Case | Layers | Method | Executions | Bias | RMS error | Coverage | Over IBM's |")
    rms = {key: np.sqrt(np.mean(errors**2)) for key, (errors, _, _) in found.items()}
    ratios = {
        (name, label): rms[name, label] / min(rms[name, own] for own in IBM_OPTIONS)
        for name, label in found
    }
    for (name, label), (errors, stds, executions) in found.items():
        coverage = np.mean(np.abs(errors) < 1.96 * stds)
        layers = round(errors_per_qubit(name) / ERROR_PER_LAYER)
        method = tuple(by_the_rule(name)) if label == "rule" else label
        print(
            f"| {name} | {layers} | {method} | {executions.mean():.0f} | {errors.mean():+.4f} "
            f"| {rms[name, label]:.4f} | {coverage:.0%} | {ratios[name, label]:.2f} |"
        )
    ours = [ratios[name, "rule"] for name in CASES]
    print(f"Geometric mean {np.exp(np.log(ours).mean()):.2f}, worst {max(ours):.2f}")


if __name__ == "__main__":
    report(collect(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 30))
