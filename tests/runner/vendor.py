"""A queue of another vendor, with each of the formats and limits that real providers have."""

from collections import Counter

from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.result import Result
from qiskit_aer import AerSimulator

FORMATS = {
    "hex": lambda value, width: hex(value),
    "binary": lambda value, width: f"{value:0{width}b}",
    "spaced": lambda value, width: " ".join(f"{value:0{width}b}"),
    "bare hex": lambda value, width: f"{value:x}",
    "decimal": lambda value, width: str(value),
    "reversed": lambda value, width: f"{value:0{width}b}"[::-1],
}


class Ticket(JobV1):
    def __init__(self, backend, job_id, circuits, entries, state):
        super().__init__(backend, job_id)
        self.circuits, self.entries, self.state = circuits, entries, state

    def submit(self):
        raise AssertionError("run has submitted it")

    def status(self):
        return self.state

    def cancel(self):
        if self.backend().can_cancel:
            self.state = JobStatus.CANCELLED
        return self.backend().can_cancel

    def result(self):
        if self.state is not JobStatus.DONE:
            raise RuntimeError("the ions were lost")
        return Result.from_dict({"success": True, "results": self.entries})


class Vendor(BackendV2):
    max_circuits = None

    def __init__(self, memory="binary", counts="hex", fates=(), target=None, **limits):
        super().__init__(name="vendor")
        generic = GenericBackendV2(9, ["r", "rz", "rxx"], control_flow=True, noise_info=False)
        self._target = target or generic.target
        self.formats, self.fates = {"memory": memory, "counts": counts}, list(fates)
        self.jobs, self.can_cancel, self.max_shots = {}, True, 10_000
        self.before_accepting = self.after_accepting = lambda job_id: None
        self.simulator = AerSimulator()
        vars(self).update(limits)

    @property
    def target(self):
        return self._target

    @classmethod
    def _default_options(cls):
        return Options(shots=100, memory=False)

    @property
    def circuits(self):
        return [circuit for job in self.jobs.values() for circuit in job.circuits]

    def run(self, circuits, *, shots, memory=False, seed_simulator=None):
        job_id = f"ticket-{len(self.jobs)}"
        self.before_accepting(job_id)
        assert shots <= self.max_shots
        assert len(circuits) <= (self.max_circuits or len(circuits))
        seed = (len(self.jobs) + 1) << 32
        result = self.simulator.run(
            circuits, shots=shots, memory=True, seed_simulator=seed
        ).result()
        entries = []
        for circuit, found in zip(circuits, result.results, strict=True):
            values, data = [int(word, 16) for word in found.data.memory], {}
            for key, collect in (("counts", Counter), ("memory", list)):
                if self.formats[key] and (memory or key == "counts"):
                    write = FORMATS[self.formats[key]]
                    data[key] = collect(write(value, circuit.num_clbits) for value in values)
            entries.append({"shots": shots, "success": True, "data": data})
        state = self.fates.pop(0) if self.fates else JobStatus.DONE
        self.jobs[job_id] = Ticket(self, job_id, circuits, entries, state)
        self.after_accepting(job_id)
        return self.jobs[job_id]

    def retrieve_job(self, job_id):
        return self.jobs[job_id]
