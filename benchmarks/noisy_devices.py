"""Executions for a given error beside IBM's Estimator, both with readout mitigation.

Run from the top of the repository as `python -m benchmarks.noisy_devices [runs] [case ...]`. Each
figure is all executions, calibration included, times the squared error. Gate errors shift both
sides alike and are not mitigated. So the error is the scatter, and the bias from the noisy value.
"""

import itertools
import sys

import numpy as np
from qiskit import transpile
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Estimator
from scipy.optimize import minimize

import qiskit_hwlearn as hw
from benchmarks import noise_cases
from benchmarks.ibm_peer import CountingDevice, noise_of
from benchmarks.noise_cases import BACKENDS, Case, ladder
from benchmarks.shots import chain, ordered_chain
from benchmarks.tuning import row

SHOTS = 16_384
VQE_SHOTS = 4096
VQE_STEPS = 40
ANSATZ = ladder(np.reshape(ParameterVector("θ", 10), (2, 5)), list(range(5)))
START = np.full(10, 0.3)


def optimised(energy):
    def value(angles):
        return Statevector(ANSATZ.assign_parameters(angles)).expectation_value(energy).real

    return Case(ANSATZ.assign_parameters(minimize(value, START).x), energy, energy)


CASES = {
    "Ordered chain": lambda: optimised(ordered_chain(5)),
    "Critical chain": lambda: optimised(chain([("ZZ", -1)], [("X", -1)], 5)),
    "Heisenberg chain": lambda: optimised(chain([(2 * own, 1) for own in "XYZ"], [], 5)),
    "Ising quench": noise_cases.ising,
    "Gauge theory": noise_cases.gauge,
    "H2": noise_cases.vqe,
}


def placed(circuit, energy, backend):
    isa = transpile(circuit, BACKENDS[backend](), seed_transpiler=0)
    return isa, energy.apply_layout(isa.layout)


def on_the_device(circuit, energy, backend):
    """The exact value with the noise of the gates."""
    saving = circuit.copy()
    saving.save_expectation_value(energy, saving.qubits)
    device = AerSimulator(noise_model=noise_of(backend), method="density_matrix")
    return device.run(saving).result().data()["expectation_value"]


def ours(backend, seed, shots):
    """Return a function that takes a PUB, and gives its value and the executions."""
    device = CountingDevice(backend, np.random.default_rng(seed), target=BACKENDS[backend]().target)
    estimator = hw.Estimator(device, mitigate_readout=True, default_shots=shots)

    def call(pub):
        device.executions.clear()
        return float(estimator.run([pub]).result()[0].data.evs), sum(device.executions)

    return call


def ibm(backend, seed, shots):
    rng = np.random.default_rng(seed)

    def call(pub):
        device = CountingDevice(backend, rng)
        twirls = {"seed_simulator": int(rng.integers(2**31))}
        groups = len(pub[1].group_commuting(qubit_wise=True))
        each = 64 * max(shots // (64 * groups), 1)
        options = {"resilience_level": 1, "default_shots": each, "simulator": twirls}
        value = Estimator(device, options).run([pub]).result()[0].data.evs
        return float(value), sum(device.executions)

    return call


def cost(calls):
    values, executions = np.transpose(calls)
    return executions.mean() * values.var(ddof=1)


def energies(runs, names):
    row("Energy", "Device", "IBM", "First call", "Later calls", "Biases: IBM, ours")
    for name, backend in zip(CASES, itertools.cycle(BACKENDS)):
        if name not in names:
            continue
        case = CASES[name]()
        pub = placed(case.circuit, case.paulis, backend)
        theirs = [ibm(backend, seed, SHOTS)(pub) for seed in range(runs)]
        estimators = (ours(backend, seed, SHOTS) for seed in range(runs))
        first, later = zip(*((call(pub), call(pub)) for call in estimators), strict=True)
        biases = (np.mean(own, axis=0)[0] - on_the_device(*pub, backend) for own in (theirs, later))
        row(name, backend, *map(cost, (theirs, first, later)), *biases)


def vqe(runs, backend="manila"):
    """SPSA on the ordered chain. Errors are the residuals of a line through values and truths."""
    circuit, energy = placed(ANSATZ, ordered_chain(5), backend)
    row("VQE", "Executions", "Executions × error²", "Final energy", "Its standard error")
    for name, make, shots in (("IBM", ibm, VQE_SHOTS), ("Ours", ours, 5 * VQE_SHOTS // 4)):
        totals, costs, finals = [], [], []
        for seed in range(runs):
            call = make(backend, seed, shots)
            rng = np.random.default_rng(seed)
            angles = np.ones(10)
            seen = []
            for step in range(VQE_STEPS):
                direction = rng.choice([-1, 1], size=10)
                for sign in (1, -1):
                    bound = circuit.assign_parameters(angles + 0.1 * sign * direction)
                    seen.append((*call((bound, energy)), on_the_device(bound, energy, backend)))
                slope = (seen[-2][0] - seen[-1][0]) / 0.2
                angles = angles - 0.08 / (1 + step / 10) ** 0.6 * slope * direction
            values, executions, truths = np.transpose(seen)
            residuals = values - np.polyval(np.polyfit(truths, values, 1), truths)
            totals.append(executions.sum())
            costs.append(np.mean(executions * residuals**2))
            finals.append(on_the_device(circuit.assign_parameters(angles), energy, backend))
        final = f"{np.mean(finals):.3f}"
        row(name, np.mean(totals), np.mean(costs), final, np.std(finals, ddof=1) / runs**0.5)


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 60
    chosen = sys.argv[2:] or [*CASES, "VQE"]
    energies(repeats, chosen)
    if "VQE" in chosen:
        vqe(max(repeats // 15, 2))
