"""Plans that know the readout errors, beside the best that any plan can do.

Run from the top of the repository as `python -m benchmarks.noisy_readout`. A variance is all
executions, calibration included, times the squared error bar.
"""

import numpy as np

import qiskit_hwlearn as hw
from benchmarks.shots import chain
from benchmarks.tuning import row
from tests.planning.tuning import noisy_chains

SHOTS = 400_000
ISING = [("ZZ", -1)]
# name: bonds, fields, qubits, and P(1|0) and P(0|1). The planner was developed on the first three.
CASES = {
    "−ZZ − 0.6 X − 0.05 Z": (ISING, [("X", -0.6), ("Z", -0.05)], 8, (0.01, 0.02)),
    "−ZZ − X − 0.5 Z": (ISING, [("X", -1), ("Z", -0.5)], 8, (0.01, 0.02)),
    "−ZZ − 2 X − 1.5 Z": (ISING, [("X", -2), ("Z", -1.5)], 8, (0.01, 0.02)),
    "−ZZ − 1.4 X + 0.3 Z": (ISING, [("X", -1.4), ("Z", 0.3)], 7, (0.005, 0.04)),
    "+ZZ − 0.8 X − 2.5 Z": ([("ZZ", 1)], [("X", -0.8), ("Z", -2.5)], 8, (0.02, 0.02)),
    "−ZZ − 0.4 XX − 0.7 X − 0.2 Z": (
        [*ISING, ("XX", -0.4)],
        [("X", -0.7), ("Z", -0.2)],
        6,
        (0.03, 0.01),
    ),
    "−ZZ − 0.3 X − 0.8 Z": (ISING, [("X", -0.3), ("Z", -0.8)], 8, (0.003, 0.008)),
}


def main():
    row("Chain", "No guess", "Guess", "With readout_errors", "Its forecast", "Optimum", "Ratio")
    for name, (bonds, fields, size, errors) in CASES.items():
        hamiltonian = chain(bonds, fields, size)
        state, circuit = noisy_chains.noisy_ground_state(hamiltonian)
        variances = []
        for options in ({}, {"state": state}, {"state": state, "readout_errors": errors}):
            plan = hw.make_plan(hamiltonian, shots=SHOTS, **options)
            runs = [noisy_chains.measured(hamiltonian, circuit, plan, errors, s) for s in range(2)]
            executions = runs[0][1]
            variances.append(executions * np.mean([result.stds**2 for result, _ in runs]))
        least = noisy_chains.least_variance(hamiltonian, state, errors, noisy_chains.around_y(120))
        row(name, *variances, plan.variances * executions / SHOTS, least, variances[-1] / least)


if __name__ == "__main__":
    main()
