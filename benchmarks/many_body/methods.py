"""Each way to mitigate a case, within one budget of executions."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit import transpile
from qiskit_ibm_runtime import Estimator, Sampler

import qiskit_hwlearn as hw
from benchmarks.many_body.cases import CASES, TRIALS
from benchmarks.many_body.device import Device, layer_model, line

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
    drift: float | None = 1.0  # of the layer model from the truth. ``None`` folds instead.
    selects: bool = False
    divides: bool = False


@cache
def placed(name):
    case = (CASES | TRIALS)[name]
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
        "parameter_values": [[case.angle], [0]][: 1 + method.divides],
        "noise_factors": method.factors,
        "mitigate_readout": not (method.selects and is_diagonal(case)),
    }
    plan = hw.make_plan(case.observable, shots=BUDGET)
    if method.factors and method.drift:
        layers = hw.unique_layers(circuit, plan, backend)
        options["layer_noise_model"] = layer_model(layers, circuit, method.drift)
    while (executions := hw.estimate_cost(circuit, plan, **options).executions) > BUDGET:
        plan = hw.make_plan(
            case.observable, shots=int(0.995 * plan.num_shots * BUDGET / executions)
        )
    return plan, options


def is_diagonal(case):
    return not case.observable.paulis.x.any()


def run_ours(name, method, seed):
    case, _, circuit = placed(name)
    plan, options = prepared(name, method)
    device = Device([seed, 0])
    with device.playing(), warnings.catch_warnings(action="ignore"):
        records = hw.run(circuit, plan, seed=seed, **options)
        if method.selects:
            is_z = (abs(records.axes[:, :, 2]) > 0.999).all(axis=1)
            others = [records.select(~is_z)] if not is_z.all() else []
            records = records.select(is_z).post_select(case.ones).merge(*others)
        result = hw.estimate(records, case.observable, by="point")
        if method.divides:
            known = case.exact(0)
            result = hw.derive(lambda values: known * values[0] / values[1], result)
    return float(np.ravel(result.evs)[0]), float(np.ravel(result.stds)[0]), device.executions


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
    """Return the error of the value, its error bar, and the executions."""
    if method in IBM_OPTIONS:
        value, std, executions = ibm_once(name, method, seed, ibms_shots(name, method))
    else:
        value, std, executions = run_ours(name, method, seed)
    return value - placed(name)[0].exact(), std, executions
