"""Vendors' real packages, on their offline simulators or with HTTP answered in this process."""

import json
import re
import uuid
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import XXPlusYYGate, get_standard_gate_name_mapping
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector

import qiskit_hwlearn as hw
from tests import reference
from tests.fermions import molecule
from tests.runner.checks import (
    assert_follows,
    assert_no_repeats,
    assert_not_sent_again,
    global_plan,
    local_plan,
)
from tests.runner.test_jobs import CIRCUIT, PLAN, STATE


def ddsim():
    return pytest.importorskip("mqt.ddsim").DDSIMProvider().get_backend("qasm_simulator")


def braket():
    return pytest.importorskip("qiskit_braket_provider").BraketLocalBackend()


def aqt():
    return pytest.importorskip("qiskit_aqt_provider").AQTProvider().offline.ideal()


@pytest.mark.parametrize("simulator", [ddsim, braket, aqt])
class TestOfflineSimulators:
    def test_axes_across_a_byte(self, simulator):
        circuit, plan = random_circuit(9, 3, max_operands=2, seed=4), local_plan(9, [2500, 900])
        circuit.swap(0, 8)
        assert_follows(hw.run(circuit, plan, simulator()), plan, Statevector(circuit))

    def test_unitary_set_with_calibration(self, simulator):
        control = hw.UnitarySet([random_circuit(3, 2, max_operands=2, seed=s) for s in range(3)])
        plan = hw.random_plan(3, control, settings=6, shots_per_setting=400, seed=1)
        records = hw.run(CIRCUIT, plan, simulator(), mitigate_readout=True)
        assert_follows(records, plan, STATE)
        assert np.array_equal(records.readout_errors[0], np.zeros((3, 2)))

    def test_orbital_rotations(self, simulator):
        energy = molecule(2, 3)
        circuit = QuantumCircuit(4)
        circuit.x([0, 2])
        circuit.append(XXPlusYYGate(0.9, -1.0), [2, 3])
        plan = hw.make_plan(energy, hw.OrbitalRotations(2, electrons=(1, 1)), shots=2000)
        found = hw.estimate(hw.run(circuit, plan, simulator()), energy)
        assert abs(found.evs - Statevector(circuit).expectation_value(energy)) < 5 * found.stds

    def test_estimator_with_parameters(self, simulator):
        circuit = CIRCUIT.copy()
        circuit.rxx(Parameter("t"), 0, 2)
        job = hw.Estimator(simulator()).run([(circuit, "IYY", [2.5])], precision=0.03)
        exact = reference.exact(circuit.assign_parameters([2.5]), "IYY")
        assert job.result()[0].data.evs == pytest.approx(exact, abs=0.15)


@pytest.mark.parametrize("simulator", [ddsim, aqt])
def test_a_seed_repeats_the_run_and_not_the_rows(simulator):
    plan = hw.Plan.from_axes([(1, 0, 0)], 2000, num_qubits=1)
    first, second = (hw.run(QuantumCircuit(1), plan, simulator(), seed=1) for _ in range(2))
    assert np.array_equal(first.bits, second.bits)
    assert len({row.sum() for row in first.bits.reshape(16, -1)}) > 4
    assert_no_repeats(first.bits[:, 0])


def test_ddsims_own_sampler():
    sampler = pytest.importorskip("mqt.ddsim.primitives").Sampler
    assert_follows(hw.run(CIRCUIT, PLAN, sampler=sampler()), PLAN, STATE)
    with pytest.raises(ValueError, match="seed=4"):
        hw.run(CIRCUIT, PLAN, sampler=sampler(seed=4))


def test_brakets_own_sampler_and_a_seed_that_it_cannot_take():
    backend = braket()
    sampler = pytest.importorskip("qiskit_braket_provider").BraketSampler(backend)
    assert_follows(hw.run(CIRCUIT, PLAN, backend, sampler=sampler), PLAN, STATE)
    with pytest.warns(UserWarning, match="takes no seed"):
        hw.run(CIRCUIT, global_plan(3, [10]), backend, seed=1)


def test_pasqal_is_refused():
    sampler = pytest.importorskip("qiskit_pasqal_provider.providers.sampler").SamplerV2
    from qiskit_pasqal_provider.providers.provider import PasqalProvider

    backend = PasqalProvider().get_backend("qutip")
    for place in ({"backend": backend}, {"sampler": sampler(backend)}):
        with pytest.raises(ValueError, match=r"cannot run gate circuits.*plan\.to_csv"):
            hw.run(CIRCUIT, PLAN, **place)


def shots_of(circuit, shots, seed):
    """Draw integers whose bit i is qubit i."""
    odds = Statevector(circuit).probabilities()
    return np.random.default_rng(seed).choice(len(odds), shots, p=odds / odds.sum())


def native_gate(step):
    from qiskit_ionq import GPI2Gate, GPIGate, MSGate, ZZGate

    kind = {"gpi": GPIGate, "gpi2": GPI2Gate, "ms": MSGate, "zz": ZZGate}[step["gate"]]
    angles = [*step.get("phases", []), *(step[key] for key in ("phase", "angle") if key in step)]
    return kind(*angles), step.get("targets", [step.get("target")])


class IonQApi:
    """Runs the JSON that qiskit-ionq sends."""

    def __init__(self):
        self.jobs, self.fates = {}, []

    def post(self, url, data, **_):
        job, job_id = json.loads(data), f"ionq-{len(self.jobs)}"
        listed = job["input"].get("circuits", [job["input"]])
        assert sum(len(item["circuit"]) for item in listed) <= 150_000
        assert job["shots"] < 500 or job["settings"]["error_mitigation"]["debiasing"] is False
        children = [f"{job_id}-{number}" for number in range(len(listed))]
        shots = {
            child: shots_of(self._circuit(job, item), job["shots"], [len(self.jobs), number])
            for number, (child, item) in enumerate(zip(children, listed, strict=True))
        }
        self.jobs[job_id] = job | {
            "id": job_id,
            "status": self.fates.pop(0) if self.fates else "completed",
            "child_job_ids": children,
            "stats": {"qubits": job["input"]["qubits"]},
            "results": {"probabilities": {"url": f"/v0.4/odds/{job_id}"}},
            "taken": {child: values.tolist() for child, values in shots.items()},
        }
        return self._reply({"id": job_id})

    def get(self, url, **_):
        kind, name = url.split("/")[-2:]
        taken = {child: v for job in self.jobs.values() for child, v in job["taken"].items()}
        if kind == "backends":
            return self._reply({"qubits": 11})
        if kind == "shots":
            return self._reply(taken[name])
        if kind == "odds":
            own = self.jobs[name]["taken"].items()
            return self._reply({c: {str(x): v.count(x) / len(v) for x in set(v)} for c, v in own})
        return self._reply(
            self.jobs.get(name, {"results": {"shots": {"url": f"/v0.4/shots/{name}"}}})
        )

    def put(self, url, **_):
        self.jobs[url.split("/")[-3]]["status"] = "canceled"
        return self._reply({})

    @staticmethod
    def _circuit(job, item):
        names = {"si": "sdg", "ti": "tdg", "v": "sx", "vi": "sxdg", "xx": "rxx", "yy": "ryy"}
        circuit = QuantumCircuit(job["input"]["qubits"])
        for step in item["circuit"]:
            if job["input"]["gateset"] == "native":
                circuit.append(*native_gate(step))
                continue
            name = (names | {"zz": "rzz"}).get(step["gate"], step["gate"])
            kind = get_standard_gate_name_mapping()[name].base_class
            gate = kind(step["rotation"]) if "rotation" in step else kind()
            controls = step.get("controls", [])
            gate = gate.control(len(controls), annotated=False) if controls else gate
            circuit.append(gate, controls + step["targets"])
        return circuit

    @staticmethod
    def _reply(content):
        return SimpleNamespace(status_code=200, text=json.dumps(content), json=lambda: content)


@pytest.mark.filterwarnings("ignore:Unable to retrieve result", "ignore:.*optimization_level")
def test_ionq_jobs_through_its_real_client(monkeypatch, path):
    provider, api = pytest.importorskip("qiskit_ionq").IonQProvider, IonQApi()
    for verb in ("get", "post", "put"):
        monkeypatch.setattr(f"requests.{verb}", getattr(api, verb))
    backend = provider("token").get_backend("qpu.forte-1")
    assert_follows(hw.run(CIRCUIT, PLAN, backend), PLAN, STATE)
    api.fates = ["failed", "ready"]
    hw.submit(CIRCUIT, PLAN, backend, path=path, max_executions=600)
    job = hw.resume(path, backend)
    job.cancel()
    assert [job["status"] for job in api.jobs.values()][1:] == ["failed", "canceled", "completed"]
    assert_follows(job.retry().result(), PLAN, STATE)
    assert job.job_ids == ["ionq-4", "ionq-5", "ionq-3"]


def assert_each_factor_follows(records, plan, state):
    for part in records.split("noise_factor").values():
        fewer = hw.Plan.from_axes(plan.axes, 1)
        assert_follows(part, fewer, state)


@pytest.mark.filterwarnings("ignore:Unable to retrieve result", "ignore:.*optimization_level")
@pytest.mark.parametrize(("name", "gate"), [("qpu.forte-1", "zz"), ("qpu.aria-1", "ms")])
def test_ionq_folds_in_native_gates_only(monkeypatch, name, gate):
    provider, api = pytest.importorskip("qiskit_ionq").IonQProvider, IonQApi()
    for verb in ("get", "post", "put"):
        monkeypatch.setattr(f"requests.{verb}", getattr(api, verb))
    plan = global_plan(3, [3000, 3000])
    with pytest.raises(ValueError, match=r"removes the folds.*gateset='native'"):
        hw.run(CIRCUIT, plan, provider("token").get_backend(name), noise_factors=(1, 3))
    assert not api.jobs
    native = provider("token").get_backend(name, gateset="native")
    assert_each_factor_follows(hw.run(CIRCUIT, plan, native, noise_factors=(1, 3)), plan, STATE)
    sent = [item["circuit"] for job in api.jobs.values() for item in job["input"]["circuits"]]
    plain, folded = sorted({sum(step["gate"] == gate for step in steps) for steps in sent})
    assert folded == 3 * plain


@pytest.mark.parametrize("style", ["prx", "gpi"])
def test_brakets_qpus_get_native_circuits_verbatim(monkeypatch, path, style):
    pytest.importorskip("qiskit_braket_provider")
    from tests.runner.braket_cloud import BraketCloud

    cloud = BraketCloud(monkeypatch, style, (300, 400))
    backend = cloud.backend()
    plan = global_plan(3, [900, 100])
    assert_follows(hw.run(CIRCUIT, plan, backend), plan, STATE)
    cloud.tasks.clear()
    hw.submit(CIRCUIT, plan, backend, noise_factors=(1, 3), mitigate_readout=True, path=path)
    records = hw.resume(path, backend).result()
    assert_each_factor_follows(records, plan, STATE)
    assert not np.any(records.readout_errors)
    assert all("#pragma braket verbatim" in program for program in cloud.programs)
    none, plain, folded = sorted({len(re.findall(r"\b(cz|ms)\b", p)) for p in cloud.programs})
    assert (none, folded) == (0, 3 * plain)


def brickwork(width, steps):
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(0.4, range(width))
        circuit.cz(range(0, width - 1, 2), range(1, width, 2))
        circuit.cz(range(1, width - 1, 2), range(2, width, 2))
    return circuit


@pytest.mark.filterwarnings("ignore:.*optimization_level")
def test_ionq_jobs_keep_to_its_gates_and_its_ions(monkeypatch):
    package, api = pytest.importorskip("qiskit_ionq"), IonQApi()
    for verb in ("get", "post", "put"):
        monkeypatch.setattr(f"requests.{verb}", getattr(api, verb))
    backend = package.IonQProvider("token").get_backend("qpu.forte-1", gateset="native")
    deep = (brickwork(10, 30), global_plan(10, [4000]), backend)
    gates = sum(
        pub.size * (pub.circuit.size() - 10)
        for pub in hw.build_circuits(*deep, mitigate_readout=True)
    )
    assert hw.estimate_cost(*deep, mitigate_readout=True).jobs >= gates / 150_000 > 1
    hw.submit(QuantumCircuit(1), global_plan(1, [40_000]), backend)
    assert min(job["shots"] for job in api.jobs.values()) >= 500
    backend.set_options(error_mitigation=package.ErrorMitigation.DEBIASING)
    with pytest.raises(ValueError, match="debiasing"):
        hw.submit(CIRCUIT, PLAN, backend, mitigate_readout=True)


def test_ionq_through_braket_has_few_gate_shots_and_no_order_of_shots(monkeypatch):
    pytest.importorskip("qiskit_braket_provider")
    from tests.runner.braket_cloud import BraketCloud

    cloud = BraketCloud(monkeypatch, "gpi", (100, 5000))
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    plan = hw.random_plan(2, hw.LocalPauli(), settings=100, shots_per_setting=10, seed=1)
    found = hw.purity(hw.run(bell, plan, cloud.backend()), [[0]], method="hamming")
    assert abs(found.evs - 0.5) < 4 * found.stds < 0.5
    deep = (brickwork(4, 30), global_plan(4, [64_000]), cloud.backend())
    (pub,) = hw.build_circuits(*deep)
    assert 0.5e6 < pub.shots * (pub.circuit.size() - 4) <= 1e6


def run_aqt_circuit(payload, seed):
    circuit = QuantumCircuit(payload["number_of_qubits"])
    for step in payload["quantum_circuit"][:-1]:
        angles = [np.pi * step[name] for name in ("theta", "phi") if name in step]
        getattr(circuit, step["operation"].lower())(
            *angles, *step.get("qubits", [step.get("qubit")])
        )
    values = shots_of(circuit, payload["repetitions"], seed)
    return (values[:, None] >> np.arange(circuit.num_qubits) & 1).tolist()


@pytest.fixture
def aqt_cloud(monkeypatch, tmp_path):
    """AQT's cloud resource, whose client checks shots, circuits and angles as the service does."""
    resource = pytest.importorskip("qiskit_aqt_provider._cloud.resource").CloudResource
    import httpx
    from aqt_connector.models.arnica.response_bodies.jobs import RRFinished

    results = {}

    def accept(request):
        job_id, circuits = uuid.uuid4(), json.loads(request.content)["payload"]["circuits"]
        seeds = ([len(results), number] for number in range(len(circuits)))
        results[job_id] = dict(enumerate(map(run_aqt_circuit, circuits, seeds)))
        job = {"job_id": str(job_id), "resource_id": "trap", "workspace_id": "lab"}
        return httpx.Response(200, json={"job": job})

    monkeypatch.setattr("platformdirs.user_data_dir", lambda name: str(tmp_path / name))
    monkeypatch.setattr(
        "aqt_connector.fetch_job_state", lambda _, job_id: RRFinished(result=results[job_id])
    )
    client = httpx.Client(transport=httpx.MockTransport(accept), base_url="http://localhost")
    return resource(None, client, "lab", SimpleNamespace(id="trap", available_qubits=12))


def test_aqt_cloud_jobs_fit_its_limits_and_resume(aqt_cloud, path):
    plan = global_plan(3, [100_000, 30_000, 20_000])
    job_ids = hw.submit(CIRCUIT, plan, aqt_cloud, path=path, mitigate_readout=True).job_ids
    records = hw.resume(path, aqt_cloud).result()
    assert records.provenance[0]["job_ids"] == job_ids
    assert_follows(records, plan, STATE)


@pytest.mark.parametrize(("status", "may_have_arrived"), [(504, True), (200, True), (403, False)])
def test_aqt_replies_without_an_id(aqt_cloud, path, status, may_have_arrived):
    import httpx

    transport = httpx.MockTransport(lambda request: httpx.Response(status, text='{"job":'))
    aqt_cloud._api_client = httpx.Client(transport=transport, base_url="http://localhost")
    with pytest.raises(Exception, match=r"timed out|Invalid JSON|Unspecified"):
        hw.submit(CIRCUIT, PLAN, aqt_cloud, path=path)
    assert path.exists() == may_have_arrived
    if may_have_arrived:
        with pytest.raises(hw.JobError, match="may have reached"):
            hw.resume(path, aqt_cloud).result()


def test_aqt_jobs_are_not_sent_again_from_another_computer(aqt_cloud, path, monkeypatch):
    hw.submit(CIRCUIT, PLAN, aqt_cloud, path=path)
    monkeypatch.setattr("platformdirs.user_data_dir", lambda name: str(path.parent / "other"))
    assert_not_sent_again(hw.resume(path, aqt_cloud), "could not be reached")


def test_aqts_sampler_which_misreads_its_own_cloud_is_bypassed(aqt_cloud):
    from qiskit_aqt_provider.primitives import AQTSampler

    with pytest.warns(UserWarning, match="go to trap directly"):
        assert_follows(hw.run(CIRCUIT, PLAN, sampler=AQTSampler(backend=aqt_cloud)), PLAN, STATE)


def test_aqt_direct_access_gets_one_circuit_at_a_time():
    direct = pytest.importorskip("qiskit_aqt_provider._direct.resource")
    waiting, count = {}, iter(range(1000))

    def submit_circuit(payload):
        assert not waiting
        waiting[job_id := uuid.uuid4()] = run_aqt_circuit(payload.model_dump(), next(count))
        return job_id

    client = SimpleNamespace(
        submit_circuit=submit_circuit,
        await_result=lambda job_id, timeout: SimpleNamespace(result=waiting.pop(job_id)),
    )
    backend = direct.DirectAccessResource(direct.DirectAccessResourceConfig("trap", 12, client))
    assert_follows(hw.run(CIRCUIT, PLAN, backend), PLAN, STATE)
