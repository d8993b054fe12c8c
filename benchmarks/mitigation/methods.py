"""Each way to mitigate a quench, within one budget of executions."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit import transpile
from qiskit_ibm_runtime import Estimator, Sampler

import qiskit_hwlearn as hw
from benchmarks.mitigation.cases import QUENCHES
from benchmarks.mitigation.device import Device, layer_model, line

BUDGET = 20_000
SHORT_RANDOMIZATIONS = {"shots_per_randomization": 4}
IBM_OPTIONS = {
    "IBM, level 2": {"resilience_level": 2},
    "IBM, amplified": {
        "resilience_level": 2,
        "resilience": {"zne": {"amplifier": "pea"}},
        "twirling": SHORT_RANDOMIZATIONS,
    },
}


class Method(NamedTuple):
    factors: tuple[float, ...] | None = None
    has_paths: bool = False


def methods_of(name):
    """Ours. The factors follow the manual."""
    layers = placed(name)[2].depth(lambda item: item.name == "cz")
    return {
        "paths": Method(has_paths=True),
        "amplified": Method((1, 4) if layers <= 25 else (1, 3)),
    }


@cache
def placed(name):
    case = QUENCHES[name]
    size = case.circuit.num_qubits
    backend = line(size)
    return (
        case,
        backend,
        transpile(case.circuit, backend, initial_layout=range(size), seed_transpiler=0),
    )


@cache
def prepared(name, method):
    """The largest plan whose executions, calibration included, stay within the budget."""
    case, backend, circuit = placed(name)
    twirling = {"enable_gates": True, "enable_measure": True} | SHORT_RANDOMIZATIONS
    options = {
        "sampler": Sampler(backend, {"twirling": twirling, "simulator": {"layer_noise_model": []}}),
        "parameter_values": [case.angle],
        "noise_factors": method.factors,
        "mitigate_readout": True,
    }
    plan = hw.make_plan(case.observable, shots=BUDGET)
    options["layer_noise_model"] = layer_model(hw.unique_layers(circuit, plan, backend), circuit)
    while (executions := hw.estimate_cost(circuit, plan, **options).executions) > BUDGET:
        plan = hw.make_plan(
            case.observable, shots=int(0.995 * plan.num_shots * BUDGET / executions)
        )
    return plan, options


@cache
def paths_of(name):
    case, _, circuit = placed(name)
    model = prepared(name, Method(has_paths=True))[1]["layer_noise_model"]
    return hw.PauliPaths(circuit, model, parameter_values=[case.angle])


def records_of(name, method, seed):
    plan, options = prepared(name, method)
    device = Device([seed, 0])
    with device.playing(), warnings.catch_warnings(action="ignore"):
        return hw.run(placed(name)[2], plan, seed=seed, **options), device.executions


def run_ours(name, method, seed):
    records, executions = records_of(name, method, seed)
    paths = paths_of(name) if method.has_paths else None
    with warnings.catch_warnings(action="ignore"):
        result = hw.estimate(records, placed(name)[0].observable, extrapolate=paths)
    classical = [result.extrapolation.classical - placed(name)[0].exact()] if paths else []
    return float(result.evs), float(result.stds), executions, *classical


def ibm_once(name, method, seed, shots):
    case, backend, circuit = placed(name)
    simulator = {"seed_simulator": seed}
    estimator = Estimator(
        backend, IBM_OPTIONS[method] | {"default_shots": shots, "simulator": simulator}
    )
    pubs = [(circuit, case.observable, [case.angle])]
    if "amplified" in method:
        layers = estimator.find_unique_layers(pubs)
        estimator.options.resilience.layer_noise_model = layer_model(layers, circuit)
    device = Device([seed, 1])
    with device.playing(), warnings.catch_warnings(action="ignore"):
        data = estimator.run(pubs).result()[0].data
    return float(data.evs), float(data.stds), device.executions


@cache
def ibms_shots(name, method):
    """Twirling rounds the shots up to whole randomizations, so IBM gets a little more."""
    return int(np.ceil(BUDGET * 64 / ibm_once(name, method, 0, 64)[2]))


def run(name, method, seed):
    """Return the error of the value, its error bar, the executions, and that of the paths alone."""
    if method in IBM_OPTIONS:
        value, *others = ibm_once(name, method, seed, ibms_shots(name, method))
    else:
        value, *others = run_ours(name, methods_of(name)[method], seed)
    return value - placed(name)[0].exact(), *others
