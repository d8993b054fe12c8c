"""Folding beside IBM's Estimator at resilience level 2, on two fake devices."""

import itertools
import warnings
from functools import cache

from qiskit_aer import AerSimulator

import qiskit_hwlearn as hw
from benchmarks import noise_cases
from benchmarks.ibm_peer import BUDGET, run_ibm

CASES = {
    f"{case} on {backend}": (case, backend)
    for case, backend in itertools.product(noise_cases.CASES, noise_cases.BACKENDS)
}
METHODS = {
    "folded": ((1, 3, 5), BUDGET),
    "folded twice": ((1, 3), BUDGET),
    "folded, 10⁶": ((1, 3, 5), 10**6),
}


@cache
def prepared(case, backend, factors, budget):
    """Find the largest plan whose executions, calibration included, stay within the budget."""
    problem = noise_cases.CASES[case]()
    device = AerSimulator.from_backend(noise_cases.BACKENDS[backend](), method="density_matrix")
    shots, options = budget, {"noise_factors": factors, "mitigate_readout": True}
    while True:
        plan = hw.make_plan(problem.observable, problem.control, shots=shots)
        executions = hw.estimate_cost(problem.circuit, plan, device, **options).executions
        if executions <= budget:
            return problem, plan, device, options, executions
        shots = int(0.998 * shots * budget / executions)


def records_of(name, method, seed):
    problem, plan, device, options, _ = prepared(*CASES[name], *METHODS[method])
    return hw.run(problem.circuit, plan, device, seed=seed, **options)


def run(name, method, seed):
    """Return the error of the value, its error bar, and the executions."""
    problem = noise_cases.CASES[CASES[name][0]]()
    if method not in METHODS:
        value, std, executions = run_ibm(*CASES[name], seed)
        return value - problem.exact, std, executions
    with warnings.catch_warnings(action="ignore"):
        result = hw.estimate(records_of(name, method, seed), problem.observable)
    executions = prepared(*CASES[name], *METHODS[method])[-1]
    return float(result.evs - problem.exact), float(result.stds), executions
