import signal
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit.circuit.random import random_circuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, Sampler
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

import qiskit_hwlearn as hw
from tests import reference
from tests.runner.checks import (
    assert_follows,
    assert_not_sent_again,
    global_plan,
    shots_per_setting,
)
from tests.runner.service import DEVICE, FREE, TOKEN, log_in

ROOT = Path(__file__).parents[2]
CIRCUIT, STATE = reference.tilted_circuit(3, 1), reference.tilted_state(3, 1)
PLAN = global_plan(3, [900, 600, 300])
THREE_JOBS = {"max_executions": 600}


def test_submit_wait_and_collect(connect, path):
    service = connect("Completed", "Running", "Queued")
    cost = hw.estimate_cost(CIRCUIT, PLAN, service.backend(DEVICE), **THREE_JOBS)
    assert not service.cloud.jobs
    job = hw.submit(CIRCUIT, PLAN, service.backend(DEVICE), path=path, **THREE_JOBS)
    assert job.job_ids == hw.resume(path, connect()).job_ids == ["job00", "job01", "job02"]
    assert job.status() == "RUNNING"
    with pytest.raises(TimeoutError, match="call result") as timeout:
        job.result(timeout=0.05)
    assert timeout.value.records.num_shots == job.partial_result().num_shots == 600
    service.cloud.update("job01", fate="Completed")
    assert job.status() == "QUEUED"
    service.cloud.update("job02", fate="Completed")
    records = job.result()
    assert job.status() == "DONE"
    assert_follows(records, PLAN, STATE)
    assert [source["job_id"] for source in records.provenance] == job.job_ids
    assert (cost.jobs, cost.executions) == (3, records.num_shots)
    assert 6 + 250e-6 * 1800 < cost.qpu_seconds < 6 + 260e-6 * 1800
    assert np.array_equal(hw.resume(path).result().bits, records.bits)
    with zipfile.ZipFile(path) as archive:
        assert not any(TOKEN.encode() in archive.read(name) for name in archive.namelist())


@pytest.mark.parametrize(
    ("fate", "status", "reason"),
    [
        ("Failed", "ERROR", "fridge warmed up"),
        ("Too long", "ERROR", "Ran too long"),
        ("Cancelled", "CANCELLED", "was cancelled"),
        ("Empty", "ERROR", "got None"),
    ],
)
def test_only_the_missing_part_runs_again(connect, path, fate, status, reason):
    service = connect("Completed", fate)
    first = hw.submit(CIRCUIT, PLAN, service.backend(DEVICE), path=path, **THREE_JOBS)
    with pytest.raises(hw.JobError, match=f"job01.*{reason}") as failure:
        first.result()
    assert first.status() == status
    assert shots_per_setting(failure.value.records, PLAN).tolist() == [600, 400, 200]
    job = hw.resume(path, connect())
    assert len(service.cloud.jobs) == 3
    assert_follows(job.retry().result(), PLAN, STATE)
    assert job.job_ids == first.retry().job_ids == ["job00", "job03", "job02"]
    assert len(service.cloud.jobs) == 4


KILLED = """
import os, signal, sys
from tests.runner.test_jobs import *

service = log_in(sys.argv[1])
service.cloud.after_accepting = lambda id: id == "job01" and os.kill(os.getpid(), signal.SIGKILL)
options = {"twirling": {"enable_measure": True}, "environment": {"job_tags": ["mine"]}}
sampler = Sampler(service.backend(DEVICE), options)
hw.submit(CIRCUIT, PLAN, sampler=sampler, path=sys.argv[2], max_executions=640)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_process_killed_before_it_could_write_an_id(connect, path):
    service = connect()
    command = [sys.executable, "-c", KILLED, service.cloud.folder, path]
    assert subprocess.run(command, cwd=ROOT).returncode == -signal.SIGKILL
    assert len(service.cloud.jobs) == 2
    job = hw.resume(path, service)
    assert job.job_ids == hw.resume(path, service).job_ids == ["job00", "job01", "job02"]
    assert_follows(job.result(), PLAN, STATE)
    assert all("mine" in job["tags"] for job in service.cloud.jobs)
    assert service.cloud.program("job02").passthrough_data["post_processor"]["twirling"]


def test_shots_collected_twice_cannot_be_merged(connect, path):
    job = hw.submit(CIRCUIT, PLAN, connect().backend(DEVICE), path=path)
    twin = path.with_name("copy.job")
    twin.write_bytes(path.read_bytes())
    with pytest.raises(ValueError, match="same shots"):
        job.result() + hw.resume(twin, connect()).result()


def test_lost_reply_is_not_submitted_twice(connect):
    def drop(job_id):
        if job_id == "job01":
            raise RequestsApiError("connection reset", 500)

    service = connect()
    service.cloud.after_accepting = drop
    with pytest.raises(IBMRuntimeError, match="connection reset") as failure:
        hw.run(CIRCUIT, PLAN, service.backend(DEVICE), **THREE_JOBS)
    assert failure.value.job.retry().result().num_shots == 1800
    assert len(service.cloud.jobs) == 3


def test_unreachable_result_is_asked_for_again_and_not_run_again(connect):
    service = connect()
    job = hw.submit(CIRCUIT, PLAN, service.backend(DEVICE))
    service.cloud.unreachable.add("job_results")
    assert_not_sent_again(job, "could not be reached.*gateway timeout")
    service.cloud.unreachable.clear()
    assert job.result().num_shots == 1800
    assert len(service.cloud.jobs) == 1


def test_cancel_keeps_finished_shots(connect, path):
    service = connect("Completed", "Running", "Queued")
    job = hw.submit(CIRCUIT, PLAN, service.backend(DEVICE), path=path, **THREE_JOBS)
    job.cancel()
    assert [job["fate"] for job in service.cloud.jobs] == ["Completed", "Cancelled", "Cancelled"]
    resumed = hw.resume(path, connect())
    assert job.status() == resumed.status() == "CANCELLED"
    assert resumed.partial_result().num_shots == 600


def test_interrupted_run_keeps_its_jobs_and_shots(connect, monkeypatch):
    def interrupt(seconds):
        raise KeyboardInterrupt

    service = connect("Completed", "Queued")
    with monkeypatch.context() as patch:
        patch.setattr("time.sleep", interrupt)
        with pytest.raises(KeyboardInterrupt) as stop:
            hw.run(CIRCUIT, PLAN, service.backend(DEVICE), **THREE_JOBS)
    assert stop.value.records.num_shots == 1200
    assert stop.value.job.status() == "QUEUED"


def test_private_result_is_read_once_and_shared_through_the_file(connect, path):
    service = connect()
    sampler = Sampler(service.backend(DEVICE), {"environment": {"private": True}})
    job = hw.submit(CIRCUIT, PLAN, sampler=sampler, path=path, mitigate_readout=True)
    records = hw.resume(path, connect()).result()
    assert service.job("job00").result() is None
    assert np.array_equal(job.result().bits, records.bits)
    assert job.result().readout_errors[0].shape == (3, 2)
    assert sampler.options.environment.job_tags == []


def test_batch_options_and_a_calibration_in_every_job(connect):
    service = connect("Failed")
    with Batch(service.backend(DEVICE)) as batch:
        sampler = Sampler(batch, {"dynamical_decoupling": {"enable": True}})
        job = hw.submit(CIRCUIT, PLAN, sampler=sampler, mitigate_readout=True, max_executions=2200)
    with pytest.raises(IBMRuntimeError, match="closed"):
        job.retry()
    records = job.retry(service.backend(DEVICE)).result()
    assert [job["session_id"] for job in service.cloud.jobs] == ["batch00", "batch00", None]
    assert np.array_equal(records.readout_errors, np.zeros((2, 3, 2)))
    for job_id in job.job_ids:
        program = service.cloud.program(job_id)
        assert sum(item.size() for item in program.items) * program.shots <= 2200
        assert "delay" in program.items[0].circuit.count_ops()


def test_unitary_set_survives_the_file(connect, path):
    control = hw.UnitarySet([random_circuit(3, 2, max_operands=2, seed=s) for s in range(3)])
    plan = hw.random_plan(3, control, settings=9, shots_per_setting=300, seed=1)
    service = connect("Failed")
    hw.submit(CIRCUIT, plan, service.backend(DEVICE), path=path)
    assert_follows(hw.resume(path, connect()).retry().result(), plan, STATE)
    assert len(service.cloud.program("job01").items) == 3


def test_bad_paths_are_found_before_any_shot(connect, path):
    service = connect()
    with pytest.raises(FileNotFoundError, match="does not exist"):
        hw.submit(CIRCUIT, PLAN, service.backend(DEVICE), path=path / "deeper")
    PLAN.save(path)
    with pytest.raises(FileExistsError, match="resume"):
        hw.submit(CIRCUIT, PLAN, service.backend(DEVICE), path=path)
    with pytest.raises(ValueError, match="is a plan file"):
        hw.resume(path, service)
    assert not service.cloud.jobs


def test_shots_survive_a_file_that_fails_later(connect, path):
    job = hw.submit(CIRCUIT, PLAN, connect().backend(DEVICE), path=path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.warns(UserWarning, match="truncated or damaged"):
        assert job.result().num_shots == 1800


def test_resume_without_the_right_service_submits_nothing(connect, path, tmp_path):
    hw.submit(CIRCUIT, PLAN, connect().backend(DEVICE), path=path)
    other = log_in(tmp_path / "other account", instances=["crn:v1:other:free::"])
    for service, reason in ((None, "needs the service"), (other, "not found")):
        assert_not_sent_again(hw.resume(path, service), reason)
    assert not other.cloud.jobs


def test_simulated_job_gives_what_run_gives_and_can_be_redone_from_its_file(path):
    job = hw.submit(CIRCUIT, PLAN, seed=3, path=path)
    lost = path.with_name("copy.job")
    lost.write_bytes(path.read_bytes())
    assert np.array_equal(job.result().bits, hw.run(CIRCUIT, PLAN, seed=3).bits)
    assert hw.resume(path).status() == "DONE"
    with pytest.raises(hw.JobError, match="did not collect"):
        hw.resume(lost).result()
    assert_follows(hw.resume(lost).retry().result(), PLAN, STATE)


def test_local_job_can_time_out_and_be_cancelled():
    release = threading.Event()

    class Slow(AerSimulator):
        def run(self, *args, **options):
            release.wait()
            return super().run(*args, **options)

    job = hw.submit(CIRCUIT, PLAN, Slow(), seed=1)
    with pytest.raises(TimeoutError):
        job.result(timeout=0)
    job.cancel()
    release.set()
    assert job.status() == "CANCELLED"
    assert job.partial_result() is None
    assert_follows(job.retry().result(), PLAN, STATE)


def test_any_sampler_with_any_service(path):
    class Provider(BaseSamplerV2):
        def __init__(self):
            self.sent = {}

        def run(self, pubs, *, shots=None):
            job = StatevectorSampler(seed=np.random.default_rng(1)).run(pubs)
            return self.sent.setdefault(job.job_id(), job)

        def job(self, job_id):
            return self.sent[job_id]

    provider = Provider()
    hw.submit(CIRCUIT, PLAN, sampler=provider, path=path)
    assert_follows(hw.resume(path, provider).result(), PLAN, STATE)


@pytest.mark.parametrize("sample", [f"job-v{version}.zip" for version in range(1, 8)])
def test_a_file_of_every_version_resumes(connect, path, sample):
    path.write_bytes((ROOT / "tests" / "data" / sample).read_bytes())
    job = hw.resume(path)
    assert job.job_ids == ["job00"]
    assert job.partial_result().bits.tolist() == [[1, 0]] * 128
    service = connect(instances=[FREE])
    # Version 1 holds the newest QPY of the Qiskit that wrote it, which an older one cannot read.
    if sample == "job-v1.zip" and qpy.QPY_VERSION < 18:
        with pytest.raises(ValueError, match="upgrade your version of Qiskit"):
            hw.resume(path, service)
    else:
        assert hw.resume(path, service).result().bits.tolist() == [[1, 0]] * 256


@pytest.mark.parametrize("version", [5, 6, 7])
def test_a_sweep_in_a_file_resumes(connect, path, version):
    path.write_bytes((ROOT / "tests" / "data" / f"sweep-job-v{version}.zip").read_bytes())
    steps = hw.resume(path, connect(instances=[FREE])).result().split("time")
    assert steps[1.5].bits.tolist() == [[1, 0]] * 128
    assert steps[0].bits.tolist() == [[0, 0]] * 128


def test_too_wide_for_the_device(connect):
    with pytest.raises(ValueError, match="6 qubits and fake_manila has 5"):
        hw.submit(QuantumCircuit(6), global_plan(6, [10]), connect().backend(DEVICE))


def test_a_vendors_shots_in_a_version_2_file_open():
    records = hw.resume(ROOT / "tests" / "data" / "vendor-job-v2.zip").result()
    is_up = records.axes[:, 0, 2] > 0
    assert records.bits[is_up].tolist() == [[1, 0, 0]] * 70
    assert records.bits[~is_up].tolist() == [[0, 1, 1]] * 35


@pytest.mark.filterwarnings("ignore:The qiskit version")
def test_a_finished_call_of_the_estimator_in_a_version_3_file_opens():
    results = hw.resume(ROOT / "tests" / "data" / "estimator-job-v3.zip").result()
    truth = reference.exact(
        reference.tilted_state(2, 1), [SparsePauliOp(["YY", "IX"], [1, 0.5]), "ZI"]
    )
    assert results.metadata["rounds"] == 2
    assert (np.abs(results[0].data.evs - truth) < 3 * results[0].data.stds).all()


def test_a_retry_on_a_simulator_warns_and_is_named(connect):
    job = hw.submit(CIRCUIT, PLAN, connect("Failed").backend(DEVICE), **THREE_JOBS)
    with pytest.warns(UserWarning, match=f"on {DEVICE}, but .* on aer_simulator"):
        records = job.retry(AerSimulator()).result()
    assert {batch.provenance["backend"] for batch in records._batches} == {DEVICE, "aer_simulator"}
