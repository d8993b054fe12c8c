"""IBM's Estimator at resilience level 2, in local mode, on the cases of noise_cases.py."""

from __future__ import annotations

from functools import cache

import numpy as np
from qiskit import transpile
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import Estimator
from qiskit_ibm_runtime.executor_estimator.prepare import prepare

from benchmarks.noise_cases import BACKENDS, CASES

BUDGET = 20_000


@cache
def placed(case: str, backend: str):
    """The circuit and the observable on the device, on the qubits that hwlearn would choose."""
    problem = CASES[case]()
    measured = problem.circuit.measure_all(inplace=False)
    with_readout = transpile(measured, BACKENDS[backend](), seed_transpiler=0)
    circuit = with_readout.remove_final_measurements(inplace=False)
    return circuit, problem.paulis.apply_layout(with_readout.layout)


@cache
def noise_of(backend: str) -> NoiseModel:
    return NoiseModel.from_backend(BACKENDS[backend]())


class CountingDevice(AerSimulator):
    """A fake backend's noise, with a count of the executions.

    Local mode gives one seed to all noise factors and to the calibration. That ties their shot
    noise together, as no device does, so each gets a seed of its own here.
    """

    def __init__(self, backend: str, rng: np.random.Generator, **options):
        options |= {"method": "density_matrix", "fusion_enable": False}
        super().__init__(noise_model=noise_of(backend), **options)
        # Functions are shared by the deep copies that local mode makes.
        executions = self.executions = []
        self.count = lambda results: executions.extend(result.shots for result in results)
        self.next_seed = lambda: int(rng.integers(2**62))

    def run(self, circuits, parameter_binds=None, **options):
        options["seed_simulator"] = self.next_seed()
        job = super().run(circuits, parameter_binds=parameter_binds, **options)
        self.count(job.result().results)
        return job


@cache
def shots_for(case: str, backend: str, budget: int) -> int:
    """The ``default_shots`` whose executions, calibration included, come closest to the budget."""
    options = Estimator(BACKENDS[backend](), {"resilience_level": 2, "default_shots": 1}).options
    program, _ = prepare([placed(case, backend)], options)
    # Each basis at each of the three factors gets default_shots, and so does the calibration.
    shots = budget / sum(item.size() for item in program.items)
    step = 64 if shots < 2048 else 32  # Twirling would round up to this.
    return step * max(1, round(shots / step))


def run_ibm(case: str, backend: str, seed: int, budget: int = BUDGET) -> tuple[float, float, int]:
    """Run once, and return the value, its reported error and the executions that were simulated."""
    rng = np.random.default_rng([seed, *f"{case} {backend}".encode()])
    device = CountingDevice(backend, rng)
    options = {
        "resilience_level": 2,
        "default_shots": shots_for(case, backend, budget),
        "simulator": {"seed_simulator": int(rng.integers(2**31))},  # Draws the twirls.
    }
    data = Estimator(device, options).run([placed(case, backend)]).result()[0].data
    return float(data.evs), float(data.stds), sum(device.executions)
