import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.circuit import Gate, Parameter, ParameterVector
from qiskit.circuit.library import RZZGate
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, Sampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hwlearn as hw
from tests import reference
from tests.runner.checks import assert_follows, global_plan, local_plan

pytestmark = pytest.mark.filterwarnings("ignore:Properties of fake_nighthawk")

MANILA = FakeManilaV2()


def outcome_odds(circuit):
    """The exact distribution of a bound circuit's last register."""
    read = {
        item.clbits[0]: circuit.find_bit(item.qubits[0]).index
        for item in circuit.get_instructions("measure")
    }
    state = Statevector(circuit.remove_final_measurements(inplace=False))
    return state.probabilities([read[bit] for bit in circuit.cregs[-1]])


def assert_exact(circuits, plan, state):
    (pub,) = circuits
    found = np.array([outcome_odds(c) for c in pub.parameter_values.bind_all(pub.circuit)])
    distances = np.abs(found[:, None] - reference.probabilities(state, plan)).max(axis=2)
    assert distances.min(axis=0).max() < 1e-7
    assert distances.min(axis=1).max() < 1e-7


@pytest.mark.parametrize("backend", [None, MANILA, AerSimulator(), Batch(MANILA)])
@pytest.mark.parametrize("make_plan", [global_plan, local_plan])
def test_rotations_are_exact(backend, make_plan):
    circuit, plan = reference.tilted_circuit(4, 1), make_plan(4, [20, 10, 10])
    circuit.cz(0, 3)
    circuit.cz(0, 2)
    circuit.t(range(4))
    state = Statevector(circuit)
    circuit.measure_all()
    before = circuit.copy()
    circuits = hw.build_circuits(circuit, plan, backend)
    assert_exact(circuits, plan, state)
    assert circuits[0].circuit.num_parameters == (2 if make_plan is global_plan else 8)
    assert circuits[0].circuit.num_clbits == 4
    assert circuit == before


def test_all_rotations_come_between_two_barriers():
    (pub,) = hw.build_circuits(reference.tilted_circuit(3, 1), global_plan(3, [10]), MANILA)
    names = [item.name for item in pub.circuit.data]
    assert names[-17:] == ["barrier", *["rz", "sx"] * 6, "barrier", *["measure"] * 3]


def test_parameters_are_bound_by_name_and_cannot_clash():
    names = [f"t{number}" for number in range(11)]
    angle = ParameterVector("angle", 2)
    circuit = QuantumCircuit(2)
    for number, parameter in enumerate([*map(Parameter, names), *angle]):
        circuit.r(parameter, number, number % 2)
    named = dict(zip(names, np.linspace(0.1, 2, 11), strict=True)) | {angle: [0.3, 0.9]}
    state, plan = Statevector(circuit.assign_parameters(named)), local_plan(2, [5, 5])
    ordered = [0.3, 0.9, *(named[name] for name in sorted(names))]
    for values in (named, ordered):
        assert_exact(hw.build_circuits(circuit, plan, parameter_values=values), plan, state)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (None, r"unbound parameters \['a', 'b'\]"),
        ({"a": 1}, r"unbound parameters \['b'\]"),
        ({"a": 1, "b": 2, "c": 3}, r"names \['c'\]"),
        ([1], "must be 2 finite"),
        ([1, np.nan], "nan"),
        ([1, 1j], "real"),
        ([[[1, 2], [3, 4]]], "a row of these for each point"),
    ],
)
def test_bad_parameter_values(values, message):
    circuit = QuantumCircuit(1)
    circuit.r(Parameter("a"), Parameter("b"), 0)
    with pytest.raises(ValueError, match=message):
        hw.build_circuits(circuit, global_plan(1, [5]), parameter_values=values)


def test_a_measurement_that_only_a_condition_reads_is_kept():
    circuit, flip = QuantumCircuit(2, 2), QuantumCircuit(1)
    flip.x(0)
    circuit.x(0)
    circuit.measure(0, 0)
    circuit.if_test((circuit.clbits[0], 1), flip, [1], [])
    circuit.measure(1, 1)
    plan = hw.Plan.from_axes([(0, 0, 1)], 5, num_qubits=2)
    assert hw.build_circuits(circuit, plan)[0].circuit.count_ops()["measure"] == 3
    assert hw.run(circuit, plan).bits.all()


def test_result_becomes_records_with_every_shot_that_came_back():
    circuit, plan = reference.tilted_circuit(3, 1), global_plan(3, [1000, 500])
    circuits = hw.build_circuits(circuit, plan, AerSimulator(), mitigate_readout=True)
    options = {"twirling": {"enable_measure": True}, "simulator": {"seed_simulator": 1}}
    records = circuits.to_records(Sampler(AerSimulator(), options).run(circuits).result())
    assert circuits[0].shots % 64
    assert records.num_shots == circuits[0].size * 64 * -(-circuits[0].shots // 64)
    assert not np.any(records.readout_errors)
    assert_follows(records, plan, Statevector(circuit))


def test_foreign_results_are_refused():
    circuits = hw.build_circuits(QuantumCircuit(2), global_plan(2, [20, 10]))
    job = StatevectorSampler().run(hw.build_circuits(QuantumCircuit(3), global_plan(3, [5])))
    with pytest.raises(ValueError, match="belongs to other circuits"):
        circuits.to_records(job.result())
    for wrong in (None, job, job.result()[0]):
        with pytest.raises(ValueError, match=r"whole of job.result\(\)"):
            circuits.to_records(wrong)


@pytest.mark.parametrize("backend", [None, MANILA])
@pytest.mark.parametrize("control", ["axes", "circuits"])
def test_qasm3_has_one_exact_program_for_each_setting(backend, control):
    pytest.importorskip("qiskit_qasm3_import")
    turns = hw.UnitarySet([reference.tilted_circuit(3, seed) for seed in (5, 6)])
    plan = hw.random_plan(3, turns if control == "circuits" else hw.LocalSU2(), settings=5, seed=1)
    state, circuit = reference.random_state(3, 2), QuantumCircuit(3)
    circuit.initialize(state)
    programs = hw.build_circuits(circuit, plan, backend).to_qasm3()
    assert all(("$" in program) == (backend is not None) for program in programs)
    found = [outcome_odds(qasm3.loads(program)) for program in programs]
    np.testing.assert_allclose(found, reference.probabilities(state, plan), atol=1e-7)


def test_bad_circuits_are_refused():
    plan, circuit = global_plan(3, [10]), reference.tilted_circuit(3, 1)
    other = GenericBackendV2(5, ["rz", "sx", "cz"], seed=1)
    with pytest.raises(ValueError, match="measures 3 qubits, but the circuit has 2"):
        hw.build_circuits(QuantumCircuit(2), plan)
    with pytest.raises(ValueError, match="has 3 before it was transpiled"):
        hw.build_circuits(transpile(circuit, MANILA), global_plan(5, [10]), MANILA)
    with pytest.raises(ValueError, match="transpiled with final measurements"):
        hw.build_circuits(transpile(circuit.measure_all(inplace=False), MANILA), plan, MANILA)
    with pytest.raises(ValueError, match=r"'cz' on qubits.*fake_manila does not support"):
        hw.build_circuits(transpile(circuit, other), plan, MANILA)
    with pytest.raises(ValueError, match=r"too wide.*matrix_product_state"):
        hw.build_circuits(reference.tilted_circuit(90, 1), global_plan(90, [1]), AerSimulator())
    with pytest.raises(TypeError, match="QuantumCircuit"):
        hw.build_circuits(plan, circuit)
    with pytest.raises(TypeError, match="make_plan"):
        hw.build_circuits(circuit, "ZZZ")
    circuit.append(Gate("mystery", 1, []), [0])
    with pytest.raises(ValueError, match=r"cannot be transpiled.*mystery"):
        hw.run(circuit, plan)


def test_angles_outside_a_gates_range_are_refused():
    backend = GenericBackendV2(2, seed=1)
    bounds = [(0, np.pi / 2)]
    backend.target.add_instruction(RZZGate(Parameter("t")), {(0, 1): None}, angle_bounds=bounds)
    circuit, plan = QuantumCircuit(2), global_plan(2, [10])
    circuit.rzz(Parameter("a"), 0, 1)
    circuit.ensure_physical()
    assert hw.build_circuits(circuit, plan, backend, parameter_values=[1.0])
    with pytest.raises(ValueError, match=r"'rzz' with the angles \[2.0\]"):
        hw.build_circuits(circuit, plan, backend, parameter_values=[2.0])


def test_unreadable_qubit_is_avoided_or_refused():
    backend = GenericBackendV2(3, seed=1)
    backend.target.update_instruction_properties("measure", (1,), InstructionProperties(error=0.5))
    options = {"backend": backend, "mitigate_readout": True}
    data, _ = hw.build_circuits(reference.tilted_circuit(2, 1), global_plan(2, [10]), **options)
    read = [data.circuit.find_bit(i.qubits[0]).index for i in data.circuit.data[-2:]]
    assert sorted(read) == [0, 2]
    cause = r"cannot be inverted.*0.500 for its physical qubit 1"
    circuit = transpile(QuantumCircuit(3), backend, initial_layout=[0, 1, 2])
    with pytest.raises(ValueError, match=cause):
        hw.build_circuits(circuit, hw.make_plan(["IZI", "ZZI"], shots=10), **options)
    for plan in (global_plan(3, [10]), hw.make_plan(["IZI", "ZIZ"], shots=10)):
        with pytest.warns(hw.HWLearnWarning, match=cause):
            hw.build_circuits(circuit, plan, **options)
    with warnings.catch_warnings(action="error"):
        hw.build_circuits(circuit, hw.make_plan("ZIZ", shots=10), **options)
