"""Shots are recorded as their own job was sent, whatever the first attempt was."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import Sampler

import qiskit_hwlearn as hw
from tests.runner.service import DEVICE
from tests.runner.test_jobs import CIRCUIT, PLAN
from tests.runner.vendor import Vendor

DATA = Path(__file__).parents[1] / "data"
FLIPS = {"twirling": {"enable_measure": True}}


def model_for(layers, rate=0.01):
    terms = [("X", [0], rate)]
    return [(own, PauliLindbladMap.from_sparse_list(terms, len(own.qubits))) for own in layers]


@pytest.mark.parametrize(("first", "second"), [(FLIPS, {}), ({}, FLIPS)])
def test_a_retry_with_other_twirling_is_corrected_as_it_ran(
    connect, path, monkeypatch, first, second
):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error([[1, 0], [0.25, 0.75]])
    monkeypatch.setattr(
        "tests.runner.service.AerSimulator", lambda: AerSimulator(noise_model=noise)
    )
    service = connect("Failed")
    backend = service.backend(DEVICE)
    circuit = QuantumCircuit(1)
    circuit.rx(1.7, 0)
    plan = hw.make_plan("Z", shots=4096)
    hw.submit(circuit, plan, sampler=Sampler(backend, first), mitigate_readout=True, path=path)
    hw.resume(path, service).retry(sampler=Sampler(backend, second))
    records = hw.resume(path, service).result()
    found = hw.estimate(records, "Z")
    assert abs(found.evs - np.cos(1.7)) < 4 * found.stds < 0.2
    (errors,) = records.readout_errors
    assert errors[0] == pytest.approx([0.125, 0.125] if second else [0, 0.25], abs=0.06)


@pytest.mark.parametrize("is_injected", [False, True])
def test_noise_factors_do_not_move_to_other_twirling(connect, is_injected):
    service = connect("Failed")
    backend = service.backend(DEVICE)
    sampler = Sampler(backend, {"twirling": {"enable_gates": True, "shots_per_randomization": 4}})
    options = {"sampler": sampler, "noise_factors": (1, 3)}
    if is_injected:
        options["layer_noise_model"] = model_for(hw.unique_layers(CIRCUIT, PLAN, sampler=sampler))
    job = hw.submit(CIRCUIT, hw.make_plan("ZZZ", shots=2000), **options)
    with pytest.raises(ValueError, match="twirls otherwise"):
        job.retry(sampler=Sampler(backend))
    job.retry(backend)
    assert service.cloud.program("job01").shots == service.cloud.program("job00").shots == 4


def test_an_empty_reply_with_injected_noise_can_be_retried(connect):
    backend = connect("Empty").backend(DEVICE)
    plan = hw.make_plan("ZZZ", shots=64)
    model = model_for(hw.unique_layers(CIRCUIT, plan, backend))
    job = hw.submit(CIRCUIT, plan, backend, noise_factors=(1, 3), layer_noise_model=model)
    assert job.retry().result().num_shots >= 64


@pytest.mark.parametrize("rate", [np.inf, np.nan, -0.1])
def test_impossible_rates_are_refused(rate):
    model = model_for(hw.unique_layers(CIRCUIT, PLAN), rate)
    with pytest.raises(ValueError, match="has the rate"):
        hw.run(CIRCUIT, PLAN, noise_factors=(1, 3), layer_noise_model=model)


def test_rzz_is_twirled_on_request_but_takes_no_injected_noise(connect):
    backend = connect().backend(DEVICE, use_fractional_gates=True)
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.rzz(Parameter("t"), 0, 1)
    bound = transpile(circuit.assign_parameters([0.7]), backend)
    plan = hw.make_plan("XX", shots=64)
    with pytest.raises(ValueError, match=r"twirling\.group = 'local_pauli'"):
        hw.run(bound, plan, sampler=Sampler(backend, {"twirling": {"enable_gates": True}}))
    local = Sampler(backend, {"twirling": {"enable_gates": True, "group": "local_pauli"}})
    assert hw.estimate(hw.run(bound, plan, sampler=local), "XX").evs == pytest.approx(1)
    with pytest.raises(ValueError, match="cannot pass the circuit's rzz"):
        hw.unique_layers(circuit, plan, sampler=local)


def test_an_unfinished_vendors_job_of_version_5_resumes(path):
    """Its second job failed. Qubit 0 is read in mid-circuit, and then flipped at one point."""
    path.write_bytes((DATA / "vendor-job-v5.zip").read_bytes())
    so_far = hw.resume(path).partial_result()
    vendor = Vendor(max_circuits=3)
    with pytest.warns(UserWarning, match="sent again"):
        records = hw.resume(path, vendor).retry().result()
    assert 0 < so_far.num_shots < records.num_shots == 512
    assert len(vendor.circuits) == 3
    assert (records.labels["early"] == 1).all()
    assert np.array_equal(records.readout_errors, np.zeros((2, 2, 2)))
    assert hw.estimate(records, "IZ", by="time").evs.tolist() == [-1, 1]
    assert np.array_equal(hw.resume(path).result().bits, records.bits)


def test_an_unfinished_simulation_of_version_5_is_taken_again(path):
    path.write_bytes((DATA / "simulation-job-v5.zip").read_bytes())
    records = hw.resume(path).retry().result()
    assert hw.estimate(records, "IZ", by="time", mitigate_readout=True).evs.tolist() == [-1, 1]
