"""Jobs on an account with several instances, through IBM's real client."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime import Batch, Sampler, Session, server_side
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hwlearn as hw
from tests.runner.checks import assert_follows, assert_not_sent_again, global_plan
from tests.runner.service import DEVICE, FREE, PAID
from tests.runner.test_jobs import CIRCUIT, PLAN, STATE, THREE_JOBS
from tests.runner.test_simulation import teleport
from tests.runner.vendor import Vendor

pytestmark = pytest.mark.filterwarnings("ignore:The SamplerV2 class is deprecated")


def interrupt_at(number):
    def hook(job_id):
        if job_id == f"job{number:02}":
            raise KeyboardInterrupt

    return hook


def column(service, name):
    return [job[name] for job in service.cloud.jobs]


def fractional_circuit(backend):
    circuit = CIRCUIT.copy()
    circuit.rzz(0.3, 0, 1)
    return transpile(circuit, backend, seed_transpiler=1)


@pytest.mark.parametrize("instance", [FREE, PAID])
@pytest.mark.parametrize("default", [None, FREE, PAID])
@pytest.mark.parametrize("killed_at", [0, 1])
def test_resume_finds_jobs_in_any_instance_and_sends_the_rest_there(
    connect, path, instance, default, killed_at
):
    service = connect()
    service.cloud.after_accepting = interrupt_at(killed_at)
    with pytest.raises(KeyboardInterrupt):
        hw.submit(CIRCUIT, PLAN, service.backend(DEVICE, instance), path=path, **THREE_JOBS)
    assert hw.resume(path, connect(default=default)).result().num_shots == 1800
    assert column(service, "instance") == [instance] * 3


def test_an_instance_that_cannot_be_searched_stops_resume_and_retry(connect, path):
    service = connect()
    service.cloud.after_accepting = interrupt_at(0)
    with pytest.raises(KeyboardInterrupt):
        hw.submit(CIRCUIT, PLAN, service.backend(DEVICE, PAID), path=path)
    second = connect()
    second.cloud.unreachable.add(PAID)
    with pytest.raises(RequestsApiError, match="timeout"):
        hw.resume(path, second)
    second.cloud.unreachable.clear()
    hw.resume(path, second)
    second.backend(DEVICE, FREE)
    second.cloud.unreachable.add(PAID)  # Now the client itself reports "not found".
    assert_not_sent_again(hw.resume(path, second), "timeout")
    assert len(service.cloud.jobs) == 1


def test_the_instance_is_never_guessed(connect, path):
    service = connect()
    service.cloud.before_accepting = interrupt_at(0)
    with pytest.raises(KeyboardInterrupt):
        hw.submit(CIRCUIT, PLAN, service.backend(DEVICE, PAID), path=path)
    with pytest.raises(ValueError, match="which of the account's 2 instances"):
        hw.resume(path, connect())
    hw.resume(path).retry(connect().backend(DEVICE, PAID))
    assert column(service, "instance") == [PAID]


def test_retry_keeps_instance_calibration_gates_and_privacy(connect, path):
    service = connect("Failed")
    backend = service.backend(DEVICE, PAID, use_fractional_gates=True, calibration_id="mine")
    with Batch(backend) as batch:
        sampler = Sampler(batch, {"environment": {"private": True}})
        hw.submit(fractional_circuit(backend), PLAN, sampler=sampler, path=path)
    assert hw.resume(path, connect()).retry().result().num_shots >= 1800
    for name, value in (("instance", PAID), ("calibration_id", "mine"), ("private", True)):
        assert column(service, name) == [value] * 2
    assert "rzz" in service.cloud.program("job01").items[0].circuit.count_ops()


@pytest.mark.parametrize(
    ("place", "message"),
    [
        (lambda get: {"backend": get(use_fractional_gates=True)}, "calibration_id='mine'"),
        (lambda get: {"backend": get(calibration_id="mine")}, "'rzz'"),
        (lambda get: {"sampler": Sampler(get(calibration_id="mine"))}, "is private"),
    ],
)
def test_retry_refuses_a_place_that_would_lose_them(connect, path, place, message):
    service = connect("Failed")
    backend = service.backend(DEVICE, use_fractional_gates=True, calibration_id="mine")
    sampler = Sampler(backend, {"environment": {"private": True}})
    hw.submit(fractional_circuit(backend), PLAN, sampler=sampler, path=path)
    with pytest.raises(ValueError, match=message):
        hw.resume(path, service).retry(
            **place(lambda **options: service.backend(DEVICE, **options))
        )
    assert len(service.cloud.jobs) == 1


def test_the_older_sampler_cannot_be_restored_but_stays_private(connect, path):
    service = connect("Failed")
    sampler = server_side.Sampler(service.backend(DEVICE), {"environment": {"private": True}})
    hw.submit(CIRCUIT, PLAN, sampler=sampler, path=path)
    with pytest.raises(ValueError, match="cannot restore the sampler"):
        hw.resume(path, service).retry()
    hw.resume(path, service).retry(service.backend(DEVICE))
    assert column(service, "private") == [True, True]


@pytest.mark.parametrize("resumed", [False, True])
def test_a_deleted_job_runs_again_on_request_only(connect, path, resumed):
    service = connect("Completed", "Queued")
    job = hw.submit(CIRCUIT, PLAN, service.backend(DEVICE, PAID), path=path, **THREE_JOBS)
    service.cloud.update("job01", fate="Deleted")
    job = hw.resume(path, connect()) if resumed else job
    with pytest.raises(hw.JobError, match=r"job01.*not found in any instance"):
        job.result()
    assert len(service.cloud.jobs) == 3
    with pytest.warns(UserWarning, match="job01 is sent again"):
        assert_follows(job.retry().result(), PLAN, STATE)
    assert column(service, "instance") == [PAID] * 4


def test_a_job_stays_in_its_instance_when_a_retry_goes_to_another(connect, path):
    service = connect("Failed", "Queued")
    job = hw.submit(CIRCUIT, PLAN, service.backend(DEVICE, PAID), path=path, **THREE_JOBS)
    job.retry(service.backend(DEVICE, FREE))
    assert_not_sent_again(hw.resume(path, connect(instances=[FREE])), "lacks the instance")
    service.cloud.update("job01", fate="Completed")
    assert_follows(hw.resume(path, connect()).result(), PLAN, STATE)
    assert column(service, "instance") == [PAID, PAID, PAID, FREE]


def test_a_job_stays_at_ibm_when_a_retry_goes_to_a_vendor(connect, path):
    service = connect("Failed", "Queued")
    backend = service.backend(DEVICE)
    vendor = Vendor(target=backend.target)
    hw.submit(CIRCUIT, PLAN, backend, path=path, **THREE_JOBS).retry(vendor)
    assert_not_sent_again(hw.resume(path, vendor), f"job01.*backend of {DEVICE}")
    service.cloud.update("job01", fate="Completed")
    assert_follows(hw.resume(path, service).result(), PLAN, STATE)
    assert len(vendor.jobs) == 1


def test_a_job_that_may_be_at_ibm_is_not_sent_to_a_vendor(connect, path):
    service = connect()
    service.cloud.after_accepting = interrupt_at(0)
    backend = service.backend(DEVICE)
    with pytest.raises(KeyboardInterrupt):
        hw.submit(CIRCUIT, PLAN, backend, path=path)
    with pytest.raises(ValueError, match="needs the service"):
        hw.resume(path).retry(Vendor(target=backend.target))


def test_a_simulated_run_that_is_retried_on_a_device_is_no_longer_local(connect, path):
    service = connect("Queued")
    hw.submit(CIRCUIT, PLAN, FakeManilaV2(), path=path)
    job = hw.resume(path).retry(service.backend(DEVICE))
    service.cloud.unreachable.add("job_cancel")
    with pytest.raises(hw.JobError, match="not cancelled"):
        job.cancel()
    assert hw.resume(path).retry(service.backend(DEVICE)).job_ids == ["job00"]


def test_the_backend_given_to_retry_also_finds_the_jobs(connect, path):
    backend = connect("Failed").backend(DEVICE)
    hw.submit(CIRCUIT, PLAN, backend, path=path)
    assert_follows(hw.resume(path).retry(backend).result(), PLAN, STATE)


@pytest.mark.parametrize("broken", ["job_cancel", "job_get", None])
def test_a_cancel_that_did_not_reach_a_job_raises(connect, path, broken):
    service = connect("Queued")
    hw.submit(CIRCUIT, PLAN, service.backend(DEVICE), path=path)
    service.cloud.unreachable.add(broken)
    job = hw.resume(path, service if broken else None)
    with pytest.raises(hw.JobError, match=r"1 of 1 jobs were not cancelled.*\n.*job00"):
        job.cancel()
    service.cloud.unreachable.clear()
    hw.resume(path, service).cancel()
    assert column(service, "fate") == ["Cancelled"]


def test_cancel_finds_a_job_whose_id_never_arrived(connect, path):
    service = connect("Queued")
    service.cloud.after_accepting = interrupt_at(0)
    with pytest.raises(KeyboardInterrupt) as stop:
        hw.submit(CIRCUIT, PLAN, service.backend(DEVICE), path=path, **THREE_JOBS)
    with pytest.raises(hw.JobError, match="needs the service"):
        hw.resume(path).cancel()
    stop.value.job.cancel()
    assert hw.resume(path, service).status() == "CANCELLED"
    assert column(service, "fate") == ["Cancelled"]


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize(
    "options", [{"twirling": {"enable_measure": True}}, {"dynamical_decoupling": {"enable": True}}]
)
def test_the_cost_makes_the_clients_checks(connect, path, local, options):
    service, plan = connect(), global_plan(3, [100])
    sampler = Sampler(FakeManilaV2() if local else service.backend(DEVICE), options)
    assert hw.estimate_cost(CIRCUIT, plan, sampler=sampler).jobs == 1
    dynamic = teleport()[0]
    with pytest.raises(Exception) as by_ibm:  # noqa: PT011
        sampler.run(hw.build_circuits(dynamic, plan, sampler=sampler))
    with pytest.raises(by_ibm.type):
        hw.estimate_cost(dynamic, plan, sampler=sampler)
    with pytest.raises(by_ibm.type):
        hw.submit(dynamic, plan, sampler=sampler, path=path)
    assert not path.exists()
    assert not service.cloud.jobs


def test_the_cost_refuses_a_closed_batch(connect):
    with Batch(connect().backend(DEVICE)) as batch:
        hw.estimate_cost(CIRCUIT, PLAN, batch)
    with pytest.raises(ValueError, match="batch00 is closed"):
        hw.estimate_cost(CIRCUIT, PLAN, batch)


@pytest.mark.parametrize(("broken", "is_kept"), [({"program_run"}, False), ({FREE}, True)])
def test_the_file_goes_only_if_nothing_was_sent_for_certain(connect, path, broken, is_kept):
    service = connect()
    backend = service.backend(DEVICE)
    service.cloud.unreachable |= broken
    with pytest.raises(IBMError, match="timeout"):
        hw.submit(CIRCUIT, PLAN, backend, path=path)
    assert path.exists() == is_kept


@pytest.mark.parametrize("mitigate", [False, True])
def test_build_circuits_gives_what_run_sends(connect, mitigate):
    service = connect("Queued")
    backend = service.backend(DEVICE, PAID, use_fractional_gates=True)
    circuit = fractional_circuit(backend)
    with Batch(backend) as batch:
        built = hw.build_circuits(circuit, PLAN, batch, mitigate_readout=mitigate)
        hw.submit(circuit, PLAN, batch, mitigate_readout=mitigate)
    sent = service.cloud.program("job00")
    assert "rzz" in built[0].circuit.count_ops()
    for pub, item in zip(built, sent.items, strict=True):
        assert str(pub.circuit) == str(item.circuit)
        assert np.array_equal(pub.parameter_values.as_array(), item.circuit_arguments)
        assert pub.shots == sent.shots


def deep_circuit(layers):
    circuit = QuantumCircuit(2)
    for _ in range(layers):
        circuit.sx(0)
        circuit.cx(0, 1)
    return transpile(circuit, FakeManilaV2(), optimization_level=0)


def test_jobs_are_split_before_the_limit_on_instructions(connect):
    backend, circuit = connect().backend(DEVICE), deep_circuit(1000)
    plan = hw.random_plan(2, settings=10_000, seed=1)
    # Qubit 0 gets 7,000 instructions a circuit, and 70 million in all.
    assert hw.estimate_cost(circuit, plan, backend).jobs == 3
    with pytest.warns(UserWarning, match="run would send 3"):
        hw.build_circuits(circuit, plan, backend)


def test_randomizations_count_towards_that_limit(connect):
    backend, circuit, plan = connect().backend(DEVICE), deep_circuit(100), global_plan(2, [10**6])
    assert hw.estimate_cost(circuit, plan, backend).jobs == 1
    twirling = {"enable_gates": True, "shots_per_randomization": 20}
    assert (
        hw.estimate_cost(circuit, plan, sampler=Sampler(backend, {"twirling": twirling})).jobs == 3
    )
    twirling = {"enable_gates": True, "num_randomizations": 50_000}
    with pytest.raises(ValueError, match="26,800,000 instructions"):
        hw.estimate_cost(circuit, plan, sampler=Sampler(backend, {"twirling": twirling}))


@pytest.mark.parametrize("mode", [Batch, Session])
def test_simulating_inside_an_open_session_warns(connect, mode):
    estimator, backend = hw.Estimator(), connect().backend(DEVICE)
    with mode(backend) as opened:
        for call in (
            lambda: estimator.run([(CIRCUIT, "ZZZ")]).result(),
            lambda: hw.run(CIRCUIT, PLAN),
            lambda: hw.submit(CIRCUIT, PLAN).result(),
            hw.Estimator,
        ):
            with pytest.warns(UserWarning, match=f"{mode.__name__} on {DEVICE} is open.*simulated"):
                call()
        with warnings.catch_warnings(action="error", category=UserWarning):
            hw.Estimator(opened)
    with warnings.catch_warnings(action="error", category=UserWarning):
        estimator.run([(CIRCUIT, "ZZZ")]).result()


def test_a_backend_joins_the_open_batch(connect):
    service = connect()
    backend = service.backend(DEVICE)
    sampler = Sampler(backend)
    with Batch(backend):
        hw.submit(CIRCUIT, PLAN, backend)
        hw.submit(CIRCUIT, PLAN, sampler=sampler)
    hw.submit(CIRCUIT, PLAN, sampler=sampler)
    assert column(service, "session_id") == ["batch00", "batch00", None]


def test_a_device_takes_no_seed(connect):
    with pytest.warns(UserWarning, match=f"seed=1 has no effect, because {DEVICE} takes no seed"):
        hw.submit(CIRCUIT, PLAN, connect().backend(DEVICE), seed=1)
