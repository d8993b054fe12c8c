"""A list of circuits or a table of values, as one run."""

import warnings

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.primitives import StatevectorSampler
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Sampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hwlearn as hw
from tests.reference import exact, tilted_circuit
from tests.runner.checks import assert_follows, assert_no_repeats, global_plan, local_plan
from tests.runner.service import DEVICE
from tests.runner.test_samplers import line
from tests.runner.vendor import Vendor

pytestmark = pytest.mark.filterwarnings("ignore:Qiskit backend.*no QubitProperties")

# The rotations of a plan have parameters of the same name.
ANGLES = ParameterVector("angle", 2)
CIRCUIT = tilted_circuit(3, 4)
CIRCUIT.rx(ANGLES[1], 0)
CIRCUIT.ryy(2 * ANGLES[0], 1, 2)
TABLE = np.array([[0.2, 1.9], [0.9, 0.3], [1.4, -1.0]])
TIMES = [2.0, 0.5, 1.0]
STATES = [Statevector(CIRCUIT.assign_parameters(row)) for row in TABLE]
PLAN = global_plan(3, [500, 300])
ENERGY = SparsePauliOp(["IIY", "IXI", "ZII", "IYY"], [1, -0.7, 0.6, 0.8])
TWIRLS = {"twirling": {"enable_gates": True, "enable_measure": True}}


def assert_each_follows(records, plans=(PLAN,) * 3):
    steps = records.split("point")
    assert list(steps) == [0, 1, 2]
    for step, plan, state in zip(steps.values(), plans, STATES, strict=True):
        assert_follows(step, plan, state)


PLACES = {
    "default": lambda connect: {},
    "Aer": lambda connect: {"backend": AerSimulator()},
    "routed": lambda connect: {"backend": line(4)},
    "statevector": lambda connect: {"sampler": StatevectorSampler()},
    "vendor": lambda connect: {"backend": Vendor()},
    "IBM": lambda connect: {"backend": connect().backend(DEVICE)},
    "fractional": lambda connect: {"backend": connect().backend(DEVICE, use_fractional_gates=True)},
    "twirled": lambda connect: {"sampler": Sampler(connect().backend(DEVICE), TWIRLS)},
}


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize("place", PLACES)
def test_each_point_has_the_shots_of_its_own_state(connect, place, as_list):
    circuit = [CIRCUIT.assign_parameters(row) for row in TABLE] if as_list else CIRCUIT
    options = {
        "parameter_values": None if as_list else TABLE,
        "labels": {"time": TIMES, "day": "Mo"},
    }
    records = hw.run(circuit, PLAN, mitigate_readout=True, **options, **PLACES[place](connect))
    assert_each_follows(records)
    assert np.array_equal(records.labels["time"], np.take(TIMES, records.labels["point"]))
    assert set(records.labels["day"]) == {"Mo"}
    assert len({batch.calibration.as_taken for batch in records._batches}) == 1


@pytest.mark.parametrize("backend", [None, line(3)])
def test_each_point_may_have_its_own_plan(backend):
    plans = [PLAN, local_plan(3, [400, 400]), global_plan(3, [900], seed=5)]
    assert_each_follows(hw.run(CIRCUIT, plans, backend, parameter_values=TABLE), plans)


@pytest.mark.parametrize(
    "values", [{ANGLES: TABLE}, {"angle[1]": TABLE[:, 1], ANGLES[0]: TABLE[:, 0]}]
)
def test_values_by_name(values):
    assert_each_follows(hw.run(CIRCUIT, PLAN, parameter_values=values))


def test_circuits_of_a_list_take_the_values_that_they_have_parameters_for():
    flip = QuantumCircuit(1)
    flip.rx(Parameter("t"), 0)
    plan = hw.make_plan("Z", shots=4)
    records = hw.run([QuantumCircuit(1), flip], plan, parameter_values=[np.pi])
    assert hw.estimate(records, "Z", by="point").evs.tolist() == [1, -1]
    records = hw.run(flip, plan, parameter_values=[np.pi, 0, np.pi])
    assert hw.estimate(records, "Z", by="point").evs.tolist() == [-1, 1, -1]


def test_a_table_goes_out_as_rows_of_one_circuit_with_the_points_interleaved():
    plan = global_plan(3, [2000, 2000])
    data, calibration = hw.build_circuits(
        CIRCUIT, plan, line(3), parameter_values=TABLE, mitigate_readout=True
    )
    assert calibration.circuit.num_nonlocal_gates() == 0
    first = data.parameter_values.as_array(data.circuit.parameters)[:, 0]
    times = np.linspace(0, 1, len(first))
    assert [times[first == value].mean() for value in TABLE[:, 0]] == pytest.approx(
        [0.5] * 3, abs=0.06
    )


def test_the_circuits_of_a_list_take_turns_on_the_same_qubits():
    step = tilted_circuit(3, 1)
    circuits = [QuantumCircuit(3), step, step.compose(step)]
    built = hw.build_circuits(circuits, global_plan(3, [4000]), FakeManilaV2())
    depths = [pub.circuit.num_nonlocal_gates() for pub in built]
    assert depths == [*sorted(set(depths)), *sorted(set(depths), reverse=True)] * 2
    records = built.to_records(SamplerV2().run(built).result())
    assert len({tuple(source["physical_qubits"]) for source in records.provenance}) == 1


@pytest.mark.parametrize("twirled", [False, True])
def test_one_calibration_serves_qubits_that_routing_has_swapped(twirled):
    """Qubit 0 of one point and qubit 1 of the other share a detector, and so its error."""
    backend = FakeManilaV2()
    layouts = ([1, 2], [2, 1])
    circuits = [transpile(QuantumCircuit(2), backend, initial_layout=own) for own in layouts]
    sampler = Sampler(backend, {"twirling": {"enable_measure": twirled}})
    plan = hw.make_plan(["IZ", "ZI"], shots=4000)
    records = hw.run(circuits, plan, sampler=sampler, mitigate_readout=True, seed=1)
    first, second = records.readout_errors
    assert np.array_equal(first, second[::-1])
    covariance = hw.estimate(records, ["IZ", "ZI"], by="point").covariance().reshape(4, 4)
    assert covariance[0, 3] > 0.3 * covariance[0, 0]
    assert abs(covariance[0, 2]) < 0.3 * covariance[0, 3]


@pytest.mark.parametrize("backend", [None, AerSimulator()])
def test_equal_points_get_random_numbers_of_their_own(backend):
    plan = hw.Plan.from_axes([(1, 0, 0)], 1000, num_qubits=1)
    records = hw.run([QuantumCircuit(1)] * 3, plan, backend, seed=1)
    assert_no_repeats(*(step.bits[:, 0] for step in records.split("point").values()))


@pytest.mark.parametrize("kind", ["ibm", "vendor"])
def test_a_sweep_survives_resume_and_retry(connect, path, kind):
    service = (
        connect("Completed", "Failed")
        if kind == "ibm"
        else Vendor(fates=[JobStatus.DONE, JobStatus.ERROR])
    )
    backend = service.backend(DEVICE) if kind == "ibm" else service
    options = {"parameter_values": TABLE, "labels": {"time": TIMES}, "max_executions": 1300}
    cost = hw.estimate_cost(CIRCUIT, PLAN, backend, **options)
    job = hw.submit(CIRCUIT, PLAN, backend, path=path, **options)
    assert (cost.jobs, cost.planned_shots) == (len(job.job_ids), 2400) == (2, 2400)
    with pytest.raises(hw.JobError) as failure:
        hw.resume(path, service).result()
    for so_far in (failure.value.records, job.partial_result()):
        assert list(so_far.split("time")) == sorted(TIMES)
        assert so_far.num_shots < 1400
    assert_each_follows(hw.resume(path, service).retry().result())
    assert_each_follows(hw.resume(path).result())


def test_a_folded_sweep_whose_first_point_has_nothing_to_fold(connect, path):
    step = tilted_circuit(3, 1)
    start = QuantumCircuit(3)
    start.rx(0.9, range(3))
    circuits = [start, start.compose(step)]
    sampler = Sampler(connect().backend(DEVICE), {"twirling": {"enable_gates": True}})
    options = {"noise_factors": (1, 3), "mitigate_readout": True, "path": path}
    hw.submit(circuits, hw.make_plan(ENERGY, shots=2000), sampler=sampler, **options).result()
    result = hw.estimate(hw.resume(path).result(), ENERGY, by="point", extrapolate="linear")
    truth = [exact(Statevector(circuit), ENERGY) for circuit in circuits]
    assert (np.abs(result.evs - truth) < 4 * result.stds).all()


def swept(times, seed=1, **labels):
    table = np.outer(times, [1, 1])
    plan = hw.make_plan([ENERGY, *hw.spin_observables(3)], shots=900)
    return hw.run(CIRCUIT, plan, parameter_values=table, labels={"time": times} | labels, seed=seed)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda records, **by: hw.estimate(records, ENERGY, **by),
        lambda records, **by: hw.purity(records, [0], **by),
        lambda records, **by: hw.overlap(records, STATES[0], [0], **by),
        lambda records, **by: hw.reduced_state(records, [0], **by),
        lambda records, **by: hw.correlations(records, "ZZ", **by),
        lambda records, **by: hw.patch_features(records, [[0]], **by),
        hw.collective_spin,
        hw.counting_statistics,
    ],
)
def test_no_analysis_pools_the_points(analysis, tmp_path):
    plan = hw.Plan.from_axes(np.vstack([np.eye(3), 1 - np.eye(3)]), 100, num_qubits=3)
    labels = {"time": TIMES, "half": [0, 0, 1]}
    hw.run(CIRCUIT, plan, parameter_values=TABLE, labels=labels, seed=1).save(tmp_path / "shots")
    records = hw.Records.load(tmp_path / "shots")
    for by in (None, "half"):
        with pytest.raises(ValueError, match=r"points of a sweep.*time = 2\).*by='point'"):
            analysis(records, by=by)
    analysis(records, by="time")
    analysis(records.select(records.labels["point"] == 1))


def test_sweeps_merge_where_their_labels_agree():
    merged = swept([0, 1], day=1) + swept([1.0, 2.0], seed=2, day=2)
    result = hw.estimate(merged, ENERGY, by="time")
    assert result.points.tolist() == [0, 1, 2]
    assert result.stds[1] < 0.85 * result.stds[[0, 2]].min()
    with pytest.raises(ValueError, match="points of a sweep"):
        hw.estimate(merged, ENERGY, by="point")


def test_a_single_state_takes_labels_and_is_no_sweep():
    runs = [
        hw.run(CIRCUIT, PLAN, parameter_values=TABLE[0], labels={"day": day}, seed=day)
        for day in (1, 2)
    ]
    assert list(runs[0].labels) == ["day"]
    assert hw.estimate(hw.Records.merge(*runs), "III").evs == 1


def with_register(name):
    circuit = QuantumCircuit(3)
    circuit.add_register(ClassicalRegister(1, name))
    return circuit


@pytest.mark.parametrize(
    ("circuit", "plan", "options", "message"),
    [
        ([], PLAN, {}, "empty list"),
        (
            [CIRCUIT] * 2,
            PLAN,
            {"parameter_values": TABLE},
            "parameter_values has 3 and circuit has 2",
        ),
        (CIRCUIT, [PLAN] * 2, {"parameter_values": TABLE}, "plan has 2"),
        (CIRCUIT, PLAN, {"parameter_values": TABLE.T}, r"shape \(2, 3\)"),
        (CIRCUIT, PLAN, {"parameter_values": TABLE[:0]}, "0 points"),
        (CIRCUIT, PLAN, {"parameter_values": TABLE * np.nan}, "finite"),
        (CIRCUIT, PLAN, {"parameter_values": {ANGLES[0]: [1, 2], ANGLES[1]: [1, 2, 3]}}, "shapes"),
        (CIRCUIT, PLAN, {"parameter_values": TABLE, "labels": {"t": [1, 2]}}, "each of the 3"),
        (CIRCUIT, PLAN, {"parameter_values": TABLE, "labels": {"t": [1, 2, np.nan]}}, "NaN"),
        (CIRCUIT, PLAN, {"parameter_values": TABLE, "labels": {"point": TIMES}}, "run itself"),
        ([with_register("t")], PLAN, {"labels": {"t": [1]}}, "both a label and a classical"),
        ([QuantumCircuit(3), QuantumCircuit(2)], PLAN, {}, "circuit has 2"),
        ([QuantumCircuit(3), QuantumCircuit(2)], [PLAN, global_plan(2, [9])], {}, "one system"),
    ],
)
def test_bad_sweeps_are_refused_before_any_shot(circuit, plan, options, message):
    vendor = Vendor()
    with pytest.raises(ValueError, match=message):
        hw.run(circuit, plan, vendor, **options)
    assert not vendor.jobs


def test_the_estimator_sends_its_parameter_sets_as_rows(connect):
    service = connect()
    estimator = hw.Estimator(service.backend(DEVICE), default_shots=2000)
    pubs = [(CIRCUIT, ENERGY, TABLE)]
    cost = estimator.estimate_cost(pubs)
    assert not service.cloud.jobs
    with warnings.catch_warnings(action="error"):
        job = estimator.run(pubs)
        assert job.job_ids == ["job00"]
        results = job.result()
    assert len(service.cloud.program("job00").items) == 1
    assert results.metadata["job_ids"] == job.job_ids
    assert (cost.executions, cost.jobs) == (results[0].metadata["shots"], 1)
    truth = [exact(state, ENERGY) for state in STATES]
    assert (np.abs(results[0].data.evs - truth) < 4 * results[0].data.stds).all()
