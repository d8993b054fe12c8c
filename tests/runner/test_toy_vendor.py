"""A vendor is one function: this one has a queue that takes OpenQASM and answers in text."""

import numpy as np
import pytest
from qiskit import qasm2
from qiskit.providers import BackendV2, Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector

import qiskit_hwlearn as hw
from qiskit_hwlearn.circuits.device import Device
from qiskit_hwlearn.circuits.packing import Limits
from qiskit_hwlearn.circuits.results import Outcomes
from qiskit_hwlearn.runner.backends.backend import Backend
from qiskit_hwlearn.runner.backends.vendors import VENDORS
from tests.runner.checks import assert_follows
from tests.runner.test_jobs import CIRCUIT, PLAN, STATE


class ToyJob:
    def __init__(self, name, lines, state):
        self.job_id, self.result, self.status = lambda: name, lambda: lines, lambda: state


class ToyTrap(BackendV2):
    """The vendor's own client. It takes 4 programs of 50 shots, and loses its second job."""

    target = GenericBackendV2(3, ["rx", "rz", "cz"], noise_info=False).target
    max_circuits = run = None
    _default_options = classmethod(lambda cls: Options())

    def __init__(self):
        super().__init__(name="toy")
        self.jobs = {}

    def queue(self, programs, shots):
        assert len(programs) <= 4
        assert shots <= 50
        lines = []
        for number, program in enumerate(programs):
            circuit = qasm2.loads(program)
            read = [
                circuit.find_bit(m.qubits[0]).index for m in circuit.get_instructions("measure")
            ]
            state = Statevector(circuit.remove_final_measurements(inplace=False))
            state.seed(10 * len(self.jobs) + number)
            lines.append([shot[::-1] for shot in state.sample_memory(shots, read)])
        name = f"toy-{len(self.jobs)}"
        return self.jobs.setdefault(
            name, ToyJob(name, lines, "ERROR" if name == "toy-1" else "DONE")
        )


def toy(trap, options):
    def start(request):
        circuits = (c for pub in request.pubs() for c in pub.parameter_values.bind_all(pub.circuit))
        return trap.queue(list(map(qasm2.dumps, circuits)), request.shots)

    def read(lines, rows, twirling):
        outcomes = []
        for circuit, span in rows.by_pub():
            bits = np.array([list(map(int, shot)) for row in lines[span] for shot in row])
            outcomes.append(Outcomes.of_bits(rows.shots[span], bits, len(circuit.qubits), ()))
        return outcomes

    return Backend(
        trap.name,
        Device.of(trap),
        start,
        read,
        find=lambda job_id, tag, description: trap.jobs.get(job_id),
        limits=Limits(shots=np.arange(1, 51), circuits=4),
        description={"kind": "provider", "backend": trap.name, "options": {}},
    )


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(VENDORS, ToyTrap.__module__.partition(".")[0], toy)


def test_it_gets_limits_calibration_cost_resume_and_retry(path):
    trap = ToyTrap()
    cost = hw.estimate_cost(CIRCUIT, PLAN, trap, mitigate_readout=True)
    hw.submit(CIRCUIT, PLAN, trap, mitigate_readout=True, path=path)
    assert len(trap.jobs) == cost.jobs
    with pytest.raises(hw.JobError, match="toy-1"):
        hw.resume(path, trap).result()
    records = hw.resume(path, trap).retry().result()
    assert len(trap.jobs) == cost.jobs + 1
    assert_follows(records, PLAN, STATE)
    assert np.array_equal(records.readout_errors, np.zeros((1, 3, 2)))
