"""From the pulse table, through vendors' offline emulators, to estimates.

The atoms are prepared by one pulse of phase 0 with a detuning of their own. So the state has Y
components whose signs owe nothing to a vendor's convention for the phase.
"""

import csv
import json
from functools import reduce

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.linalg import expm

import qiskit_hwlearn as hw

RABI, DURATION, DETUNINGS = 6.0, 0.3, np.array([0.0, 4.0, 10.0])  # rad/µs, µs, rad/µs
SPACING = 35  # µm, too far to interact
OBSERVABLES = [{"IIY": 1}, {"IXI": 1}, {"YII": 1}, {"IIZ": 1}, {"ZII": 1}, {"XYI": 1, "YXI": 1}]

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def plan():
    return hw.make_plan(OBSERVABLES, shots=2400)


@pytest.fixture(scope="module")
def pulses(plan, tmp_path_factory):
    path = tmp_path_factory.mktemp("lab") / "pulses.csv"
    plan.to_csv(path)
    with open(path, newline="") as file:
        return [
            (float(row["pulse_area_rad"]), float(row["pulse_phase_rad"]), int(row["shots"]))
            for row in csv.DictReader(file)
        ]


def assert_true_values(records):
    hamiltonians = [np.array([[0, RABI / 2], [RABI / 2, -detuning]]) for detuning in DETUNINGS]
    atoms = [expm(-1j * DURATION * hamiltonian)[:, 0] for hamiltonian in hamiltonians]
    state = Statevector(reduce(np.kron, atoms[::-1]))
    exact = [
        state.expectation_value(SparsePauliOp.from_list(op.items())).real for op in OBSERVABLES
    ]
    result = hw.estimate(records, OBSERVABLES)
    assert result.stds.max() < 0.08
    assert (np.abs(result.evs - exact) < 5 * result.stds).all()


def pulser_sequence(area, phase):
    pulser = pytest.importorskip("pulser")
    register = pulser.Register({f"a{i}": (SPACING * i, 0) for i in range(3)})
    sequence = pulser.Sequence(register, pulser.MockDevice)
    sequence.declare_channel("local", "rydberg_local", initial_target="a0")
    sequence.declare_channel("global", "rydberg_global")
    for atom, detuning in zip(register.qubit_ids, DETUNINGS, strict=True):
        sequence.target(atom, "local")
        sequence.add(pulser.Pulse.ConstantPulse(int(1000 * DURATION), RABI, detuning, 0), "local")
    sequence.add(pulser.Pulse.ConstantPulse(200, area / 0.2, 0, phase), "global", "wait-for-all")
    return sequence


@pytest.fixture(scope="module")
def pulser_results(pulses):
    simulation = pytest.importorskip("pulser_simulation")
    from pulser.backend import BitStrings

    np.random.seed(1)  # noqa: NPY002, as Pulser draws from this generator
    results = []
    for area, phase, shots in pulses:
        config = simulation.QutipConfig(observables=[BitStrings(num_shots=shots)])
        results.append(simulation.QutipBackendV2(pulser_sequence(area, phase), config=config).run())
    return results


def test_pulser(plan, pulser_results):
    records = hw.Records.from_pulser(plan, pulser_results, labels={"time": 0.3})
    assert_true_values(records)
    assert records.provenance[0]["atom_order"] == ["a0", "a1", "a2"]
    assert records.split("time")[0.3].num_shots == plan.num_shots


def test_the_counts_of_pulser(plan, pulser_results):
    counts = [result.final_bitstrings for result in pulser_results]
    assert_true_values(hw.Records.from_pulser(plan, counts))
    assert_true_values(hw.Records.from_counts(plan, counts, bit_order="q0_left"))
    with pytest.raises(ValueError, match="Pulser"):
        hw.Records.from_counts(plan, counts)
    with pytest.raises(TypeError, match="from_pulser"):
        hw.Records.from_counts(plan, pulser_results)


def test_other_results_of_pulser():
    simulation = pytest.importorskip("pulser_simulation")
    import pulser

    sequence = pulser_sequence(1.0, 0.0)
    states = simulation.QutipEmulator.from_sequence(sequence, evaluation_times="Minimal").run()
    with pytest.raises(ValueError, match=r"no shots.*sample_final_state"):
        hw.Records.from_pulser("Z", states)
    with pytest.raises(ValueError, match="Pulser"):
        hw.Records.from_counts("Z", states.sample_final_state(50))

    early, late = (pulser.result.SampledResult(("a", "b"), "digital", {k: 2}) for k in ("00", "10"))
    noisy = simulation.simresults.NoisyResults([early, late], 2, "digital", np.arange(2.0), 2)
    with pytest.raises(ValueError, match="trajectory"):
        hw.Records.from_pulser("Z", noisy)
    swapped = pulser.backend.Results.from_final_bitstrings(("b", "a"), 100, {"10": 2})
    with pytest.raises(ValueError, match="same register"):
        hw.Records.from_pulser(["Z", "X"], [late, swapped])


def braket_program(area, phase):
    """Two trapezoids with steep edges, in SI units."""
    from braket import ahs
    from braket.timings.time_series import TimeSeries

    edge = 1e-4
    times = 1e-6 * np.cumsum([0, edge, DURATION - edge, edge, edge, 0.2 - edge, edge])

    def series(values):
        return TimeSeries.from_lists(times.tolist(), list(map(float, values)))

    first, second = 1e6 * np.array([[0, 1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 0]])
    register = ahs.AtomArrangement()
    for site in range(3):
        register.add((1e-6 * SPACING * site, 0.0))
    amplitude = series(RABI * first + area / 0.2 * second)
    drive = ahs.DrivingField(amplitude, series([0] * 3 + [phase] * 4), series([0] * 7))
    pattern = ahs.Pattern((DETUNINGS / DETUNINGS.max()).tolist())
    shift = ahs.LocalDetuning(ahs.Field(series(DETUNINGS.max() * first), pattern))
    return ahs.AnalogHamiltonianSimulation(register, drive + shift)


@pytest.fixture(scope="module")
def braket_results(pulses):
    device = pytest.importorskip("braket.devices").LocalSimulator("braket_ahs")
    np.random.seed(1)  # noqa: NPY002
    return [
        device.run(braket_program(area, phase), shots=shots, steps=100).result()
        for area, phase, shots in pulses
    ]


def test_braket(plan, braket_results):
    records = hw.Records.from_braket(plan, braket_results)
    assert_true_values(records)
    assert not records.missing.any()


def test_failed_shots_and_empty_sites_are_counted(braket_results, tmp_path):
    """The emulator never fails, so this result is written as the service sends it."""
    shots = [
        ("Success", [1, 1, 1], [0, 1, 1]),
        ("Failure", None, None),
        ("Success", [1, 0, 1], [1, 0, 0]),
        ("Partial Success", [1, 1, 1], None),
    ]
    measurements = [
        {"shotMetadata": {"shotStatus": s}, "shotResult": {"preSequence": a, "postSequence": b}}
        for s, a, b in shots
    ]
    metadata = json.loads(braket_results[0].task_metadata.json()) | {"id": "arn:test:task/1"}
    text = json.dumps({"taskMetadata": metadata, "measurements": measurements})
    result = type(braket_results[0]).from_string(text)
    with pytest.warns(UserWarning, match="1 failed task.*2 failed shots.*1 empty site") as caught:
        records = hw.Records.from_braket(["X", "Y"], [None, result], labels={"time": [1, 2]})
    assert caught[0].filename == __file__
    records.save(tmp_path / "run.hwl")
    records = hw.Records.load(tmp_path / "run.hwl")
    assert records.bits.tolist() == [[1, 0, 0], [0, 0, 1]]
    assert np.argwhere(records.missing).tolist() == [[1, 1]]
    assert records.axes[:, 0].tolist() == [[0, 1, 0]] * 2
    assert records.labels["time"].tolist() == [2, 2]
    counted = {"failed_tasks": 1, "failed_shots": 2, "empty_sites": 1}
    assert counted.items() <= records.provenance[0].items()
    assert "1 missing outcome, 2 failed shots left out, 1 failed task" in repr(records)
    with pytest.warns(UserWarning, match="failed"), pytest.raises(ValueError, match="same shots"):
        records + hw.Records.from_braket("Y", result)
    with pytest.raises(ValueError, match="appears twice"):
        hw.Records.from_braket(["Z", "X"], [result, result])


def test_a_circuit_on_braket():
    device = pytest.importorskip("braket.devices").LocalSimulator()
    from braket.circuits import Circuit

    task = device.run(Circuit().x(0).i(1).i(2).measure([2, 0, 1]), shots=2)
    assert hw.Records.from_braket("Z", task.result()).bits.tolist() == [[1, 0, 0]] * 2
    with pytest.raises(TypeError, match=r"task\.result\(\)"):
        hw.Records.from_braket("Z", task)


def test_what_needs_no_vendor():
    assert hw.Records.from_pulser([["X", "Z"]], {"10": 1}).bits.tolist() == [[1, 0]]
    with pytest.raises(ValueError, match="'XZ' could have qubit 0"):
        hw.Records.from_pulser("XZ", {"10": 1})
    with pytest.raises(ValueError, match="1 results for 2 settings"):
        hw.Records.from_pulser(["X", "Z"], [{"10": 1}])
    with pytest.raises(ValueError, match="no shot succeeded"):
        hw.Records.from_braket("Z", [None])


def test_queras_json_as_a_dict_a_string_or_a_file_and_several_tasks_for_a_setting(tmp_path):
    def shot(status, before, after):
        return {"shot_status": status, "pre_sequence": before, "post_sequence": after}

    outputs = [shot("Completed", [1, 1], [0, 1]), shot("MissingPreSequence", [], [1, 1])]
    task = {
        "task_status": "Completed",
        "shot_outputs": [*outputs, shot("Completed", [1, 0], [1, 0])],
    }
    (tmp_path / "task.json").write_text(json.dumps(task), "utf-8-sig")
    failed = {"task_status": "Failed", "shot_outputs": []}
    results = [[task, json.dumps(task), failed], tmp_path / "task.json"]
    with pytest.warns(hw.HWLearnWarning, match="1 failed task.*3 failed shots"):
        records = hw.Records.from_braket(["Z", "X"], results, labels={"day": [1, 2]})
    assert records.bits.tolist() == [[1, 0], [0, 0]] * 3
    assert records.missing[:, 1].tolist() == [False, True] * 3
    assert records.axes[:, 0, 2].tolist() == [1] * 4 + [0] * 2
    assert records.labels["day"].tolist() == [1] * 4 + [2] * 2
    for bad, message in [("absent.json", "neither JSON"), ({"shot_outputs": [{}]}, "shot_status")]:
        with pytest.raises(ValueError, match=message):
            hw.Records.from_braket("Z", bad)


def test_jobs_on_a_pasqal_device_are_not_trajectories():
    remote = pytest.importorskip("pulser.backend.remote")
    from pulser.backend import Results

    class Connection(remote.RemoteConnection):
        submit = _get_batch_status = _query_job_progress = supports_open_batch = None

        def _fetch_result(self, batch_id, job_ids):
            counts = {"0": int(batch_id), "1": 1000 - int(batch_id)}
            return (Results.from_final_bitstrings(("q0",), 100, counts),)

    jobs = [remote.RemoteResults(zeros, Connection()) for zeros in ("470", "540")]
    found = hw.estimate(hw.Records.from_pulser("Z", [jobs]), "Z")
    assert found.stds == pytest.approx(2000**-0.5, rel=0.05)
