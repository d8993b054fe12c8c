"""An in-process stand-in for the IBM service, behind the real client classes.

Only the HTTP client is replaced. Its jobs are files in a folder, so they outlive a process.
"""

import json
from pathlib import Path

from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor import version_2_0 as schema
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.converters.converters_2_0 import quantum_program_from_2_0

TOKEN = "a-secret-token"
INSTANCE = "stand-in"


class Client:
    """``fates`` gives the state of each job to come. Later ones are "Completed"."""

    _instance = INSTANCE

    def __init__(self, folder, fates):
        self.folder, self.fates = Path(folder), list(fates)
        self.folder.mkdir(exist_ok=True)
        self.fake = FakeManilaV2()
        self.after_accepting = lambda job_id: None

    def read(self, job_id):
        if not (self.folder / job_id).exists():
            raise RequestsApiError("not found", 404)
        return json.loads((self.folder / job_id).read_text())

    def update(self, job_id, **changes):
        (self.folder / job_id).write_text(json.dumps(self.read(job_id) | changes))

    @property
    def jobs(self):
        return [self.read(path.name) for path in sorted(self.folder.iterdir())]

    def program_run(self, params, backend_name, job_tags, private, session_id, **_):
        job_id = f"job{len(list(self.folder.iterdir())):02}"
        job = {
            "id": job_id,
            "fate": self.fates.pop(0) if self.fates else "Completed",
            "params": params,
            "tags": job_tags,
            "private": private,
            "session_id": session_id,
            "program": {"id": "executor"},
        }
        (self.folder / job_id).write_text(json.dumps(job))
        self.after_accepting(job_id)
        return {"id": job_id, "backend": backend_name}

    def job_get(self, job_id, **_):
        job = self.read(job_id)
        state = {
            "Empty": {"status": "Completed"},
            "Failed": {"status": "Failed", "reason": "The fridge warmed up"},
            "Too long": {"status": "Cancelled", "reason": "Ran too long", "reason_code": 1305},
        }
        return job | {"state": state.get(job["fate"], {"status": job["fate"]})}

    def jobs_get(self, job_tags, **_):
        found = [job for job in self.jobs if set(job_tags) <= set(job["tags"])]
        return {"jobs": found, "count": len(found)}

    def job_cancel(self, job_id):
        if self.read(job_id)["fate"] not in ("Queued", "Running"):
            raise RequestsApiError("already final", 409)
        self.update(job_id, fate="Cancelled")

    def job_results(self, job_id):
        job = self.read(job_id)
        if job["fate"] != "Completed":
            return ""
        if job["private"]:
            self.update(job_id, fate="Empty")
        params = schema.ParamsModel.model_validate(job["params"])
        items = []
        for number, item in enumerate(self.program(job_id).items):
            program = self.program(job_id)
            program.items = [item]
            if hasattr(item, "samplex"):
                item.samplex.finalize()
            options = SimulatorOptions(seed_simulator=(int(job_id[3:]) * 100 + number) << 32)
            (result,) = run_quantum_program(AerSimulator(), program, options)
            tensors = {k: CompressedTensorModel.from_numpy(v) for k, v in result.items()}
            items.append({"results": tensors, "metadata": {}})
        return schema.QuantumProgramResultModel(
            data=items,
            metadata={"chunk_timing": []},
            passthrough_data=params.quantum_program.passthrough_data,
            semantic_role=params.quantum_program.semantic_role,
        ).model_dump_json()

    def program(self, job_id):
        params = schema.ParamsModel.model_validate(self.read(job_id)["params"])
        return quantum_program_from_2_0(params)[0]

    def backend_status(self, name):
        return self.fake.status().to_dict()

    def backend_properties(self, name, **_):
        return self.fake.properties().to_dict()

    def create_session(self, *_):
        return {"id": "batch00"}

    def close_session(self, session_id):
        pass


class Service(QiskitRuntimeService):
    def __init__(self, folder, fates=()):
        self.client = self._active_api_client = Client(folder, fates)
        self._api_clients = {INSTANCE: self.client}
        self._channel = "ibm_quantum_platform"
        self._token = TOKEN

    def backend(self, name="fake_manila", **_):
        return IBMBackend(self.client.fake.configuration(), self, self.client, instance=INSTANCE)

    def usage(self):
        return {}
