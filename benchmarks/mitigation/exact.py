"""Cases whose Pauli noise is simulated exactly, which allows many shots and many runs."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import qiskit_hwlearn as hw
from benchmarks.mitigation import cases, methods
from qiskit_hwlearn.circuits.layers import layers_of
from qiskit_hwlearn.runner.backends.layer_noise import Layer
from tests import pauli_noise

SHOTS = 16_000  # and twice 2,000 of calibration
CALIBRATION = 2000


class Problem(NamedTuple):
    circuit: QuantumCircuit
    observable: object
    truth: float
    noise: dict
    model: dict  # what is believed of the noise


class Method(NamedTuple):
    factors: tuple[int, ...]
    has_paths: bool = False
    scale: int = 1  # of the executions
    is_imported: bool = False


METHODS = {
    "amplified": Method((1, 3)),
    "amplified, 10⁶": Method((1, 3), scale=50),
    "imported": Method((1, 3), is_imported=True),
    "imported, 10⁶": Method((1, 3), scale=50, is_imported=True),
    "paths": Method((1,), has_paths=True),
    "paths and amplified": Method((1, 3), has_paths=True),
}


def with_noise(circuit, observable, seed, error=0.01):
    noise = pauli_noise.random_terms(circuit, seed, error)
    truth = Statevector(circuit).expectation_value(observable).real
    return Problem(circuit, observable, truth, noise, noise)


def deep(seed):
    """Each true rate is 30% off the model's, and all are 5% higher."""
    found = with_noise(*cases.deep(seed)[1:], seed)
    rng = np.random.default_rng([seed, 1])  # independent of the draws that made the model
    noise = {
        gates: [(*term, 1.05 * rate * max(rng.normal(1, 0.3), 0)) for *term, rate in terms]
        for gates, terms in found.model.items()
    }
    return found._replace(noise=noise)


def quench(name):
    """The twirled noise of the simulated line."""
    case, _, circuit = methods.placed(name)
    by_gates = {}
    for box, own in methods.prepared(name, methods.Method())[1]["layer_noise_model"]:
        layer = Layer.of(box, circuit)
        terms = own.apply_layout(list(layer.qubits), circuit.num_qubits).to_sparse_list()
        by_gates[layer.gates] = terms
    bound = circuit.assign_parameters([case.angle])
    layers = [pauli_noise.pairs_of(bound, own.cells) for own in layers_of(bound) if own.cells]
    noise = {
        gates: by_gates[tuple(sorted((name, tuple(sorted(pair))) for name, pair in gates))]
        for gates in layers
    }
    return Problem(bound, case.observable, case.exact(), noise, noise)


def ghz(size, error):
    circuit = QuantumCircuit(size)
    circuit.h(range(size))
    for qubit in range(1, size):
        circuit.cz(qubit - 1, qubit)
        circuit.h(qubit)
    noise = pauli_noise.random_terms(circuit, size, error)
    return Problem(circuit, hw.SymmetricProjector.ghz(size), 1.0, noise, noise)


def echo(size, steps, error):
    """The chance to return to all 0 after a quench and its inverse."""
    forth = QuantumCircuit(size)
    for layer in cases.lattice(1, size) * steps:
        forth.rx(0.6, range(size))
        forth.cz(*np.transpose(layer).tolist())
        forth.barrier()
    circuit = forth.compose(forth.inverse())
    noise = pauli_noise.random_terms(circuit, size, error)
    return Problem(circuit, "0" * size, 1.0, noise, noise)


DEEP = {cases.deep(seed)[0]: (deep, seed) for seed in cases.DEEP_SEEDS}
QUENCHES = {f"{name}, exact": (quench, name) for name in cases.QUENCHES}
FIDELITIES = {
    "GHZ on 4": (ghz, 4, 0.01),
    "GHZ on 8": (ghz, 8, 0.01),
    "GHZ on 8, twice the noise": (ghz, 8, 0.02),
    "Echo on 6": (echo, 6, 3, 0.01),
}
UNSEEN = {
    f"Unseen {seed}": (lambda own: with_noise(*cases.trial(own)[1:], own), seed)
    for seed in range(40, 80)
}


@cache
def problem_of(name):
    make, *arguments = (DEEP | QUENCHES | FIDELITIES | UNSEEN)[name]
    return make(*arguments)


@cache
def device_of(name, factors):
    problem = problem_of(name)
    plan = hw.make_plan(problem.observable, shots=SHOTS)
    return pauli_noise.Device(problem.circuit, problem.noise, plan, factors, problem.model)


@cache
def paths_of(name):
    problem = problem_of(name)
    return hw.PauliPaths(problem.circuit, pauli_noise.as_model(problem.circuit, problem.model))


def run(name, method, seed):
    """Return the error of the value, its error bar, the executions, and that of the paths alone."""
    factors, has_paths, scale, is_imported = METHODS[method]
    problem = problem_of(name)
    records = device_of(name, factors).records(seed, scale, scale * CALIBRATION, is_imported)
    with warnings.catch_warnings(action="ignore"):
        paths = paths_of(name) if has_paths else None
        result = hw.estimate(records, problem.observable, extrapolate=paths)
    classical = [result.extrapolation.classical - problem.truth] if has_paths else []
    executions = records.num_shots + 2 * scale * CALIBRATION
    return result.evs - problem.truth, result.stds, executions, *classical
