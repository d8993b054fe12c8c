"""Other vendors' backends and samplers, on a stand-in."""

import json
import math
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import RGate, RXXGate, RZGate
from qiskit.circuit.random import random_circuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import JobStatus
from qiskit.quantum_info import Statevector
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

import qiskit_hwlearn as hw
from tests import reference
from tests.runner.checks import (
    assert_follows,
    assert_no_repeats,
    assert_not_sent_again,
    global_plan,
    local_plan,
)
from tests.runner.test_jobs import CIRCUIT, PLAN, STATE
from tests.runner.test_simulation import teleport
from tests.runner.vendor import Vendor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DONE, QUEUED, ERROR = JobStatus.DONE, JobStatus.QUEUED, JobStatus.ERROR
THREE_JOBS = {"max_circuits": 6}  # PLAN has 18 rows of 100 shots.


def fail_at(number, error):
    def hook(job_id):
        if job_id == f"ticket-{number}":
            raise error

    return hook


@pytest.mark.parametrize(
    ("memory", "counts"),
    [
        *((memory, "hex") for memory in ("hex", "binary", "spaced", "bare hex", "decimal", None)),
        *((memory, "spaced") for memory in ("binary", None)),
        *((memory, None) for memory in ("hex", "binary")),
    ],
)
def test_every_format_across_a_byte(memory, counts):
    circuit, plan = random_circuit(9, 3, max_operands=2, seed=4), local_plan(9, [2500, 900])
    assert_follows(hw.run(circuit, plan, Vendor(memory, counts)), plan, Statevector(circuit))


def test_memory_that_contradicts_the_counts_is_not_used():
    assert_follows(hw.run(CIRCUIT, PLAN, Vendor("reversed")), PLAN, STATE)


def test_results_that_cannot_be_read_are_refused():
    with pytest.raises(hw.JobError, match="memory of unknown base"):
        hw.run(CIRCUIT, PLAN, Vendor("decimal", None))
    backend = Vendor(None)
    job = hw.submit(CIRCUIT, PLAN, backend)
    backend.jobs["ticket-0"].entries[0]["data"]["counts"] = {"0x0": 0.25, "0x1": 0.75}
    with pytest.raises(hw.JobError, match=r"0\.25.*no number of shots"):
        job.result()


def test_shots_from_counts_come_in_random_order():
    plan = hw.Plan.from_axes([(1, 0, 0)], 4000, num_qubits=1)
    assert_no_repeats(hw.run(QuantumCircuit(1), plan, Vendor(None)).bits[:, 0])


@pytest.mark.parametrize("memory", ["binary", "hex", None])
def test_the_users_own_registers_are_left_out(memory):
    (circuit, state), plan = teleport(), local_plan(3, [900, 900])
    assert_follows(hw.run(circuit, plan, Vendor(memory)), plan, state)


def test_unitary_sets_and_the_estimator():
    control = hw.UnitarySet([random_circuit(3, 2, max_operands=2, seed=s) for s in range(3)])
    plan = hw.random_plan(3, control, settings=9, shots_per_setting=300, seed=1)
    assert_follows(hw.run(CIRCUIT, plan, Vendor(max_circuits=4)), plan, STATE)
    pubs = [(CIRCUIT, "YYY"), (reference.tilted_circuit(2, 2), "IY")]
    results = hw.Estimator(Vendor(max_circuits=7)).run(pubs, precision=0.03).result()
    for (circuit, label), result in zip(pubs, results, strict=True):
        assert result.data.evs == pytest.approx(reference.exact(circuit, label), abs=0.13)
        assert result.metadata["backend"] == "vendor"


@pytest.mark.parametrize("stated", ["attribute", "validator"])
def test_limits_on_shots_and_circuits(stated):
    backend, plan = Vendor(max_shots=70, max_circuits=11), global_plan(3, [9000, 4000])
    if stated == "validator":
        backend.max_shots = math.inf
        backend.options.set_validator("shots", (40, 70))
    cost, records = hw.estimate_cost(CIRCUIT, plan, backend), hw.run(CIRCUIT, plan, backend)
    assert 40 <= backend.jobs["ticket-0"].entries[0]["shots"] <= 70
    assert (cost.jobs, cost.executions) == (len(backend.jobs), records.num_shots)
    assert [source["job_id"] for source in records.provenance] == list(backend.jobs)
    assert_follows(records, plan, STATE)


def ion_trap(phases):
    target, (theta, phi) = Target(num_qubits=3), (Parameter("θ"), Parameter("φ"))
    target.add_instruction(RGate(theta, phi), angle_bounds=phases and [(0, math.pi), phases])
    for gate in (RZGate(phi), RXXGate(theta), Measure()):
        target.add_instruction(gate)
    return Vendor(target=target)


@pytest.mark.parametrize("phases", [None, (0, 2 * math.pi), (-math.pi, math.pi)])
def test_pulse_phases_stay_in_the_traps_range(phases):
    backend, plan = ion_trap(phases), global_plan(3, [100] * 20)
    records = hw.run(QuantumCircuit(3), plan, backend, mitigate_readout=True)
    sent = np.array([i.params for c in backend.circuits for i in c.get_instructions("r")], float)
    low, high = phases or (0, 2 * math.pi)
    assert 0 <= sent[:, 0].min() <= sent[:, 0].max() <= math.pi
    assert low <= sent[:, 1].min() <= sent[:, 1].max() <= high
    assert_follows(records, plan, Statevector.from_label("000"))


def test_angles_that_cannot_fit_are_refused_before_any_job():
    backend = ion_trap((0, 1))
    with pytest.raises(ValueError, match="'r' with the angles"):
        hw.run(QuantumCircuit(3), PLAN, backend)
    assert not backend.jobs


def test_a_calibration_is_shared_by_jobs_too_small_to_hold_one(path):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.2, 0.8]]))
    backend = Vendor(max_circuits=3, fates=[DONE, ERROR], simulator=AerSimulator(noise_model=noise))
    plan = hw.make_plan("YYY", shots=6000)
    hw.submit(CIRCUIT, plan, backend, mitigate_readout=True, path=path)
    with pytest.raises(ValueError, match="share their readout calibration"):
        hw.resume(path, backend).retry(AerSimulator())
    records = hw.resume(path, backend).retry().result()
    (errors,) = records.readout_errors
    assert np.abs(errors - [0.05, 0.2]).max() < 0.05
    assert len(records.provenance[0]["job_ids"]) == len(backend.jobs) - 1
    result = hw.estimate(records, "YYY")
    assert abs(result.evs - reference.exact(STATE, "YYY")) < 4 * result.stds


def test_shots_whose_calibration_is_missing_are_not_taken_as_corrected(path):
    backend = Vendor(fates=[DONE, *[ERROR] * 99], max_circuits=3)
    job = hw.submit(CIRCUIT, PLAN, backend, mitigate_readout=True)
    job.partial_result().save(path)
    so_far = hw.Records.load(path)
    with pytest.raises(ValueError, match="calibration of some shots is in a job"):
        hw.estimate(so_far, "III")
    assert hw.estimate(so_far, "III", mitigate_readout=False).evs == 1
    backend.fates.clear()
    assert len(job.retry().result().readout_errors) == 1


def test_resume_cancel_and_retry_use_the_providers_ids(path):
    backend = Vendor(None, fates=[DONE, ERROR, QUEUED], **THREE_JOBS)
    job = hw.submit(CIRCUIT, PLAN, backend, path=path)
    assert job.job_ids == list(backend.jobs) == ["ticket-0", "ticket-1", "ticket-2"]
    resumed = hw.resume(path, backend)
    resumed.cancel()
    assert backend.jobs["ticket-2"].state is JobStatus.CANCELLED
    with pytest.raises(hw.JobError, match="ions were lost") as failure:
        resumed.result()
    assert failure.value.records.num_shots == 600
    records = resumed.retry().result()
    assert_follows(records, PLAN, STATE)
    assert job.retry().job_ids == ["ticket-0", "ticket-3", "ticket-4"]
    assert np.array_equal(hw.resume(path).result().bits, records.bits)
    with pytest.raises(ValueError, match="same shots"):
        records + job.result()


def test_only_the_circuits_that_failed_within_a_job_run_again(path):
    backend = Vendor()
    hw.submit(CIRCUIT, PLAN, backend, path=path)
    entries = backend.jobs["ticket-0"].entries
    entries[2] |= {"success": False}
    entries[5] |= {"data": {}}
    with pytest.raises(hw.JobError, match="2 of the 18 circuits of job ticket-0") as failure:
        hw.resume(path, backend).result()
    assert failure.value.records.num_shots == 1600
    job = hw.resume(path, backend)
    assert len(backend.jobs) == 1
    assert_follows(job.retry().result(), PLAN, STATE)
    assert len(backend.circuits) == 20


def test_dropped_shots_are_reported_and_the_rest_kept():
    backend = Vendor(None)
    job = hw.submit(CIRCUIT, PLAN, backend)
    backend.jobs["ticket-0"].entries[0]["data"]["counts"] = {"0x1": 60}
    with pytest.warns(UserWarning, match="60 of its 100 shots"):
        assert job.result().num_shots == 1760


def test_a_job_that_cannot_be_cancelled_raises():
    with pytest.raises(hw.JobError, match="ticket-0: the backend declined"):
        hw.submit(CIRCUIT, PLAN, Vendor(fates=[QUEUED], can_cancel=False)).cancel()


def test_a_cancel_that_gives_no_answer_is_checked():
    backend = Vendor(fates=[QUEUED], can_cancel=None)
    with pytest.raises(hw.JobError, match=r"ticket-0: .*has not done so yet"):
        hw.submit(CIRCUIT, PLAN, backend).cancel()


def api_error(cause=None, **attributes):
    error = RuntimeError("no credit")
    vars(error).update(attributes)
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    "error",
    [
        ValueError("no credit"),
        api_error(status_code=402),
        api_error(api_error(response=SimpleNamespace(status_code=403))),
        api_error(response={"ResponseMetadata": {"HTTPStatusCode": 400}}),
    ],
)
def test_a_refusal_leaves_no_file_and_resume_sends_what_is_left(path, error):
    backend = Vendor(before_accepting=fail_at(0, error), **THREE_JOBS)
    with pytest.raises(type(error), match="no credit"):
        hw.submit(CIRCUIT, PLAN, backend, path=path)
    backend.before_accepting = fail_at(1, error)
    with pytest.raises(type(error), match="no credit"):
        hw.submit(CIRCUIT, PLAN, backend, path=path)
    backend.before_accepting = fail_at(9, None)
    assert_follows(hw.resume(path, backend).result(), PLAN, STATE)
    assert len(backend.jobs) == 3


@pytest.mark.parametrize(
    "error",
    [
        KeyboardInterrupt(),
        ConnectionResetError(),
        KeyError("id"),
        json.JSONDecodeError("cut short", '{"job":', 7),
        api_error(),
        api_error(status_code=408),
        api_error(status_code=500),
        api_error(api_error(response=SimpleNamespace(status_code=504))),
    ],
)
def test_a_job_that_may_have_arrived_is_sent_again_on_request_only(path, error):
    backend = Vendor(after_accepting=fail_at(0, error), **THREE_JOBS)
    with pytest.raises(type(error)):
        hw.submit(CIRCUIT, PLAN, backend, path=path)
    job = hw.resume(path, backend)
    assert len(backend.jobs) == 3
    with pytest.raises(hw.JobError, match="may have reached the backend"):
        job.result()
    with pytest.warns(UserWarning, match="sent again although"):
        assert job.retry().result().num_shots == 1800


def test_a_job_that_the_provider_has_lost_or_cannot_be_asked_about(path):
    backend = Vendor()
    hw.submit(CIRCUIT, PLAN, backend, path=path)
    backend.retrieve_job = fail_at(0, TimeoutError("no answer"))
    assert_not_sent_again(hw.resume(path, backend), "could not be reached")
    forgetful = Vendor()
    with pytest.raises(hw.JobError, match="not found"):
        hw.resume(path, forgetful).result()
    assert not forgetful.jobs
    with pytest.warns(UserWarning, match="ticket-0 is sent again because it was not found"):
        assert hw.resume(path, forgetful).retry().result().num_shots == 1800


def test_a_job_that_cannot_be_looked_up_is_not_lost(path):
    class Blind(Vendor):
        retrieve_job = property()

    backend = Blind(fates=[QUEUED])
    hw.submit(CIRCUIT, PLAN, backend, path=path)
    assert_not_sent_again(hw.resume(path, backend), "has no retrieve_job")


def test_another_backends_job_with_the_same_id_is_not_taken(path):
    hw.submit(CIRCUIT, PLAN, Vendor(fates=[QUEUED]), path=path)
    other = Vendor(name="other")
    hw.run(QuantumCircuit(3), PLAN, other)
    with pytest.raises(ValueError, match="jobs are on vendor"):
        hw.resume(path, other)
    with pytest.warns(UserWarning, match="not sent again"):
        assert hw.resume(path).retry(other).partial_result() is None
    assert len(other.jobs) == 1


def test_build_circuits_gives_what_run_sends():
    backend = Vendor(max_shots=50)
    (pub,) = hw.build_circuits(CIRCUIT, PLAN, backend)
    hw.run(CIRCUIT, PLAN, backend)
    assert list(pub.parameter_values.bind_all(pub.circuit)) == backend.circuits
    assert pub.shots == 50


def test_a_seed_that_cannot_be_honoured():
    for call in (
        lambda: hw.run(CIRCUIT, PLAN, Vendor(), seed=3),
        lambda: hw.Estimator(Vendor(), seed=3),
        lambda: hw.run(CIRCUIT, PLAN, sampler=Wrapped(StatevectorSampler()), seed=3),
    ):
        with pytest.warns(UserWarning, match="seed=3 has no effect.*takes no seed"):
            call()


class Wrapped(BaseSamplerV2):
    """Hides a sampler, as a vendor's own may."""

    def __init__(self, inner):
        self._inner = inner

    def run(self, pubs, *, shots=None):
        return self._inner.run(pubs, shots=shots)


@pytest.mark.parametrize("memory", ["binary", None])
def test_qiskits_backend_sampler_is_bypassed(memory):
    with pytest.warns(UserWarning, match="go to vendor directly"):
        records = hw.run(CIRCUIT, PLAN, sampler=BackendSamplerV2(backend=Vendor(memory)))
    assert_follows(records, PLAN, STATE)


@pytest.mark.parametrize("memory", ["binary", None])
def test_a_hidden_sampler_that_misreads_is_found_out(memory):
    backend, circuit = Vendor(memory), reference.tilted_circuit(2, 1)
    sampler = Wrapped(BackendSamplerV2(backend=backend))
    with pytest.warns(UserWarning, match="fills in zeros"):
        hw.run(circuit, hw.make_plan("ZZ", shots=100), backend, sampler=sampler)
    built = hw.build_circuits(circuit, global_plan(2, [500] * 3), backend)
    with pytest.raises(ValueError, match="No state does that"):
        built.to_records(sampler.run(built).result())


def test_honest_zeros_and_sharp_outcomes_raise_no_alarm():
    built = hw.build_circuits(QuantumCircuit(2), hw.make_plan("ZZ", shots=5000))
    with warnings.catch_warnings(action="error"):
        assert not built.to_records(StatevectorSampler().run(built).result()).bits.any()


def test_records_name_both_backends_after_a_retry_on_another():
    backend = Vendor(fates=[DONE, ERROR])
    backend.options.update_options(seed_simulator=None)  # Seeded rows of a load go one by one.
    job = hw.submit(CIRCUIT, PLAN, backend, seed=1)
    assert job.retry(Vendor(name="other")).result().provenance[0]["backend"] == "vendor, other"
