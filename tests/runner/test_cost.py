"""What a run takes on a device, and the limits of a job."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import Sampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hwlearn as hw
from qiskit_hwlearn.runner.backends import ibm_limits
from qiskit_hwlearn.runner.backends.ibm_limits import instructions_of
from tests.runner.checks import global_plan
from tests.runner.service import DEVICE
from tests.runner.test_jobs import CIRCUIT


@pytest.mark.parametrize("rep_delay", [None, 4e-4])
def test_an_execution_takes_the_delay_and_the_circuit(rep_delay):
    backend = FakeManilaV2()
    sampler = Sampler(backend, {"execution": {"rep_delay": rep_delay}})
    circuit = CIRCUIT.copy()
    circuit.delay(100, 0, "us")
    options = {"sampler": sampler, "noise_factors": (1, 3), "mitigate_readout": True}
    plan = global_plan(3, [100_000])
    expected = 2.0
    for pub in hw.build_circuits(circuit, plan, **options):
        duration = pub.circuit.estimate_duration(backend.target)
        expected += pub.size * pub.shots * ((rep_delay or 250e-6) + duration)
    assert hw.estimate_cost(circuit, plan, **options).qpu_seconds == pytest.approx(expected, 1e-3)


def test_jobs_stay_under_three_hours():
    sampler = Sampler(FakeManilaV2(), {"execution": {"rep_delay": 4e-3}})
    cost = hw.estimate_cost(
        CIRCUIT, global_plan(3, [8_000_000]), sampler=sampler, mitigate_readout=True
    )
    assert (cost.jobs - 1) * 0.9 < cost.qpu_seconds / (3 * 3600) < cost.jobs


def test_the_instructions_of_a_job_count_its_calibration_and_each_depth(connect, monkeypatch):
    monkeypatch.setattr(ibm_limits, "MAX_INSTRUCTIONS", 40_000)
    service = connect(*["Queued"] * 20)
    sampler = Sampler(service.backend(DEVICE), {"twirling": {"enable_measure": True}})
    options = {"sampler": sampler, "noise_factors": (1, 9), "mitigate_readout": True}
    job = hw.submit(CIRCUIT, global_plan(3, [8000]), **options)
    jobs = [job._run.rows.take(part.rows) for part in job._run.parts]
    used = [
        sum(
            instructions_of(pub.circuit, sampler.options) * pub.size * pub.shots / 16
            for pub in pubs
        )
        for pubs in (rows.pubs(job._dispatcher._experiments) for rows in jobs)
    ]
    assert len(used) > 1
    assert 0.6 * 40_000 < max(used) < 40_000
    sent = sum(np.prod(item.shape) for item in service.cloud.program("job00").items)
    assert sent == jobs[0].shots.sum() / 16


def test_a_job_that_its_own_time_limit_would_stop_draws_a_warning(connect):
    sampler = Sampler(connect().backend(DEVICE), {"max_execution_time": 10})
    with pytest.warns(hw.HWLearnWarning, match="about 2. QPU seconds.*max_execution_time=10"):
        hw.estimate_cost(QuantumCircuit(3), global_plan(3, [100_000]), sampler=sampler)
