"""IBM's real ``QiskitRuntimeService``, over an API that lives in a folder.

Only the HTTP client and the account's list of instances are replaced. Jobs are files, so they
outlive a process, and each is visible only from its own instance.
"""

import copy
import json
import logging
from pathlib import Path
from unittest import mock

from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor import version_2_0 as schema
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import QiskitRuntimeService, fake_provider
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.converters.converters_2_0 import quantum_program_from_2_0

TOKEN = "a-secret-token"
DEVICE = "fake_manila"
FREE, PAID = "crn:v1:test:free::", "crn:v1:test:paid::"
_SNAPSHOTS = Path(fake_provider.__file__).parent / "backends"
_CLOUDS = {}


class Cloud:
    """``fates`` gives the state of each job to come. Later ones are "Completed"."""

    def __init__(self, folder, fates, instances, device):
        self.device = device
        self.folder, self.fates, self.instances = Path(folder), list(fates), instances
        self.folder.mkdir(exist_ok=True)
        self.before_accepting = self.after_accepting = lambda job_id: None
        self.unreachable = set()  # instances, and names of calls
        self.closed = set()

    def read(self, job_id):
        return json.loads((self.folder / job_id).read_text())

    def update(self, job_id, **changes):
        (self.folder / job_id).write_text(json.dumps(self.read(job_id) | changes))

    @property
    def jobs(self):
        return [self.read(path.name) for path in sorted(self.folder.iterdir())]

    def program(self, job_id):
        params = schema.ParamsModel.model_validate(self.read(job_id)["params"])
        return quantum_program_from_2_0(params)[0]


class Client:
    """What one instance sees of the cloud."""

    def __init__(self, params):
        self.cloud, self._instance = _CLOUDS[params.token], params.instance

    def _connect(self, call):
        if self.cloud.unreachable & {call, self._instance}:
            raise RequestsApiError("gateway timeout", 504)

    def _own_jobs(self):
        jobs = (job for job in self.cloud.jobs if job["instance"] == self._instance)
        return {job["id"]: job for job in jobs if job["fate"] != "Deleted"}

    def program_run(self, params, backend_name, job_tags, program_id, **options):
        self._connect("program_run")
        cloud = self.cloud
        job_id = f"job{len(cloud.jobs):02}"
        cloud.before_accepting(job_id)
        job = {name: options[name] for name in ("private", "session_id", "calibration_id")} | {
            "id": job_id,
            "instance": self._instance,
            "backend": backend_name,
            "fate": cloud.fates.pop(0) if cloud.fates else "Completed",
            "params": params if program_id == "executor" else None,
            "tags": job_tags,
            "program": {"id": program_id},
        }
        (cloud.folder / job_id).write_text(json.dumps(job))
        cloud.after_accepting(job_id)
        return {"id": job_id, "backend": backend_name}

    def job_get(self, job_id, **_):
        self._connect("job_get")
        job = self._own_jobs().get(job_id)
        if job is None:
            raise RequestsApiError("not found", 404)
        state = {
            "Empty": {"status": "Completed"},
            "Failed": {"status": "Failed", "reason": "The fridge warmed up"},
            "Too long": {"status": "Cancelled", "reason": "Ran too long", "reason_code": 1305},
        }
        return job | {"state": state.get(job["fate"], {"status": job["fate"]})}

    def jobs_get(self, job_tags, **_):
        self._connect("jobs_get")
        found = [job for job in self._own_jobs().values() if set(job_tags) <= set(job["tags"])]
        return {"jobs": found, "count": len(found)}

    def job_cancel(self, job_id):
        self._connect("job_cancel")
        if self.job_get(job_id)["fate"] not in ("Queued", "Running"):
            raise RequestsApiError("already final", 409)
        self.cloud.update(job_id, fate="Cancelled")

    def job_results(self, job_id):
        self._connect("job_results")
        job = self.job_get(job_id)
        if job["fate"] != "Completed":
            return ""
        if job["private"]:
            self.cloud.update(job_id, fate="Empty")
        params = schema.ParamsModel.model_validate(job["params"])
        items = []
        for number, item in enumerate(self.cloud.program(job_id).items):
            program = self.cloud.program(job_id)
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

    def list_backends(self, *_):
        return [{"name": f"fake_{self.cloud.device}"}]

    def backend_configuration(self, backend_name, **_):
        """Manila gets fractional gates. The client hides them unless they are asked for."""
        configuration = _snapshot(self.cloud.device, "conf")
        if self.cloud.device != "manila":
            return configuration
        configuration["basis_gates"].append("rzz")
        (cx,) = (gate for gate in configuration["gates"] if gate["name"] == "cx")
        configuration["gates"].append(cx | {"name": "rzz", "parameters": ["theta"]})
        return configuration

    def backend_properties(self, name, **_):
        properties = _snapshot(self.cloud.device, "props")
        for gate in copy.deepcopy(properties["gates"]):
            if gate["gate"] == "cx":
                properties["gates"].append(gate | {"gate": "rzz", "name": f"rzz{gate['qubits']}"})
        return properties

    def backend_status(self, name):
        state = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return state | {"backend_name": name, "backend_version": "1"}

    def cloud_usage(self):
        return {}

    def create_session(self, *_):
        return {"id": "batch00"}

    def session_details(self, session_id):
        return {"id": session_id, "accepting_jobs": session_id not in self.cloud.closed}

    def close_session(self, session_id):
        self.cloud.closed.add(session_id)


def _snapshot(device, kind):
    text = (_SNAPSHOTS / device / f"{kind}_{device}.json").read_text()
    return json.loads(text) | {"backend_name": f"fake_{device}"}


def _list_instances(account):
    return [
        {"crn": crn, "name": crn, "plan": "test", "tags": [], "pricing_type": price}
        for crn, price in zip(_CLOUDS[account.token].instances, ("free", "paygo"), strict=False)
    ]


mock.patch("qiskit_ibm_runtime.qiskit_runtime_service.RuntimeClient", Client).start()
mock.patch("qiskit_ibm_runtime.accounts.account.Account.list_instances", _list_instances).start()
logging.getLogger("qiskit_ibm_runtime").setLevel(logging.ERROR)


def log_in(folder, fates=(), instances=(FREE, PAID), default=None, device="manila"):
    """Return a service, with its cloud as ``.cloud``."""
    token = f"{TOKEN}-{len(_CLOUDS)}"
    _CLOUDS[token] = Cloud(folder, fates, instances, device)
    service = QiskitRuntimeService(token=token, instance=default)
    service.cloud = _CLOUDS[token]
    return service
