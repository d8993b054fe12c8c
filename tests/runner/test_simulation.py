import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.classical import expr
from qiskit.circuit.library import quantum_volume
from qiskit.circuit.random import random_circuit, random_clifford_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Statevector, partial_trace
from qiskit.transpiler import CouplingMap

import qiskit_hwlearn as hw
from tests import reference
from tests.runner.checks import (
    assert_follows,
    assert_no_repeats,
    global_plan,
    local_plan,
    setting_of,
)


def method(records):
    return records.provenance[0]["method"]


def scattered(circuit, plan, width, seed=0):
    """Put a small circuit and its plan on random qubits of a wide register."""
    qubits = np.random.default_rng(seed).choice(width, circuit.num_qubits, replace=False).tolist()
    axes = np.tile([0.0, 0.0, 1.0], (len(plan.shots), width, 1))
    axes[:, qubits] = plan.axes
    wide = QuantumCircuit(width, circuit.num_clbits).compose(circuit, qubits)
    return wide, hw.Plan.from_axes(axes, plan.shots), qubits


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(0, range(1, width))
    return circuit


@pytest.mark.parametrize("width", [1, 3, 9, 12])
def test_state_vector_gives_the_exact_distribution_and_the_planned_shots(width):
    circuit, plan = random_circuit(width, 6, seed=width), local_plan(width, [30_000, 7, 20_000])
    records = hw.run(circuit, plan, seed=1)
    assert method(records) == "statevector"
    assert np.array_equal(setting_of(records), np.repeat(range(3), plan.shots))
    assert_follows(records, plan, Statevector(circuit))


def test_deep_circuit_falls_back_on_the_state_vector():
    circuit, plan = quantum_volume(13, 6, seed=1), global_plan(13, [300_000, 50_000])
    records = hw.run(circuit, plan, seed=1)
    assert method(records) == "statevector"
    assert_follows(records, plan, Statevector(circuit))


@pytest.mark.parametrize("dynamic", [False, True])
def test_thousands_of_single_shots_follow_their_own_axes(dynamic):
    circuit = QuantumCircuit(3, 1)
    if dynamic:
        circuit.h(0)
        circuit.reset(0)
    circuit.compose(reference.tilted_circuit(3, 2), inplace=True)
    plan = local_plan(3, [1] * 3000)
    records = hw.run(circuit, plan, seed=3)
    shadow = 3 * plan.axes * (1.0 - 2 * records.bits)[..., None]
    labels = [["I" * (2 - q) + letter + "I" * q for letter in "XYZ"] for q in range(3)]
    exact = reference.exact(reference.tilted_state(3, 2), labels)
    assert np.abs(shadow.mean(axis=0) - exact).max() < 4 * np.sqrt(3 / 3000)


@pytest.mark.parametrize("seed", range(3))
def test_matrix_product_state_with_distant_and_wide_gates(seed):
    circuit, plan = random_circuit(6, 6, max_operands=3, seed=seed), local_plan(6, [6000, 4000])
    wide, wide_plan, qubits = scattered(circuit, plan, 40, seed)
    records = hw.run(wide, wide_plan, seed=seed)
    assert method(records) == "matrix_product_state"
    assert_follows(records, plan, Statevector(circuit), qubits)
    assert not np.delete(records.bits, qubits, axis=1).any()


@pytest.mark.parametrize("width", [100, 225])
def test_wide_shallow_ring(width):
    def ring(size):
        circuit = QuantumCircuit(size)
        circuit.u(0.9, 0.4, 0.2, range(size))
        for start in (0, 1):
            for qubit in range(start, size, 2):
                circuit.rzx(0.8, qubit, (qubit + 1) % size)
        return circuit

    records = hw.run(ring(width), global_plan(width, [3000, 3000]), seed=1)
    patch = partial_trace(Statevector(ring(10)), [0, 1, 2, 3, 7, 8, 9])
    assert_follows(records, global_plan(3, [3000, 3000]), patch, [64, 65, 66])


@pytest.mark.parametrize("seed", range(3))
def test_stabilizer_state_along_signed_pauli_axes(seed):
    rng = np.random.default_rng(seed)
    circuit = random_clifford_circuit(5, 60, seed=seed)
    axes = np.eye(3)[rng.integers(3, size=(40, 5))] * rng.choice([-1, 1], size=(40, 5, 1))
    plan = hw.Plan.from_axes(axes, 300)
    wide, wide_plan, qubits = scattered(circuit, plan, 70, seed)
    records = hw.run(wide, wide_plan, seed=seed)
    assert method(records) == "stabilizer"
    assert_follows(records, plan, Statevector(circuit), qubits)


def test_200_qubit_clifford_circuit_under_random_global_settings():
    plan = hw.random_plan(200, hw.GlobalClifford(), settings=1000, seed=1)
    bits = hw.run(ghz(200), plan, seed=1).bits
    along_z = np.abs(plan.axes[:, 0, 2]) == 1
    assert (bits[along_z] == bits[along_z, :1]).all()
    assert not (bits[~along_z].sum(axis=1) % 2).any()
    assert_no_repeats(bits[:, 0])


def test_a_small_rotation_is_not_taken_for_a_clifford_gate():
    circuit = ghz(30)
    circuit.rx(1e-4, 3)
    plan = hw.Plan.from_axes([(0, 0, 1)], 10, num_qubits=30)
    assert method(hw.run(circuit, plan)) == "matrix_product_state"


def teleport():
    """Leaves a tilted state on qubit 2, qubit 0 reset, and qubit 1 in a random basis state."""
    circuit = QuantumCircuit(3, 2)
    circuit.u(1.1, 0.7, 0, 0)
    circuit.h(1)
    circuit.cx(1, 2)
    circuit.cx(0, 1)
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((circuit.clbits[1], 1)):
        circuit.x(2)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.z(2)
    circuit.reset(0)
    tilted = QuantumCircuit(1)
    tilted.u(1.1, 0.7, 0, 0)
    return circuit, DensityMatrix(tilted) ^ DensityMatrix(np.diag([0.5, 0, 0.5, 0]))


def test_mid_circuit_measurements_and_feed_forward():
    (circuit, state), plan = teleport(), local_plan(3, [5000, 700, 700])
    records = hw.run(circuit, plan, seed=1)
    assert records.num_shots == plan.num_shots
    assert_follows(records, plan, state)
    assert np.array_equal(records.bits, hw.run(circuit, plan, seed=1).bits)


def test_wide_dynamic_circuits():
    (circuit, state), plan = teleport(), local_plan(3, [300, 300])
    wide, wide_plan, qubits = scattered(circuit, plan, 70)
    records = hw.run(wide, wide_plan, seed=1)
    assert method(records) == "matrix_product_state"
    assert_follows(records, plan, state, qubits)

    circuit = ghz(70)
    circuit.reset(0)
    records = hw.run(circuit, hw.Plan.from_axes([(0, 0, -1)], 100, num_qubits=70), seed=1)
    assert method(records) == "stabilizer"
    assert records.bits[:, 0].all()
    assert set(records.bits[:, 1:].sum(axis=1)) == {0, 69}


def test_classical_expressions_run_and_variables_are_refused():
    circuit, plan = QuantumCircuit(2, 1), hw.Plan.from_axes([(0, 0, 1)], 5, num_qubits=2)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test(expr.equal(circuit.cregs[0], 1)):
        circuit.x(1)
    assert hw.run(circuit, plan).bits.all()
    circuit.add_var("seen", expr.lift(circuit.cregs[0]))
    with pytest.raises(ValueError, match=r"classical variables \['seen'\]"):
        hw.run(circuit, plan)


@pytest.mark.parametrize("operation", ["reset", "initialize"])
def test_resetting_half_of_a_pair_leaves_a_mixture(operation):
    circuit = ghz(2)
    if operation == "reset":
        circuit.reset(0)
    else:
        circuit.initialize([1, 0], 0)
    plan = hw.Plan.from_axes([(0, 0, 1)], 7000, num_qubits=2)
    bits = hw.run(circuit, plan, seed=1).bits
    assert not bits[:, 0].any()
    assert_no_repeats(bits[:, 1])


@pytest.mark.parametrize("load", ["initialize", "prepare_state"])
@pytest.mark.parametrize("width", [4, 30])
def test_a_state_given_as_a_vector(load, width):
    state, circuit, plan = reference.random_state(3, 1), QuantumCircuit(3), local_plan(3, [4000])
    getattr(circuit, load)(state.data)
    wide, wide_plan, qubits = scattered(circuit, plan, width)
    assert_follows(hw.run(wide, wide_plan, seed=1), plan, state, qubits)


def test_transpiled_circuit_is_simulated_on_its_active_qubits():
    backend = GenericBackendV2(40, coupling_map=CouplingMap.from_line(40), seed=1)
    circuit, plan = random_circuit(4, 5, max_operands=2, seed=3), local_plan(4, [4000, 4000])
    routed = transpile(circuit, backend, initial_layout=[31, 26, 29, 24], seed_transpiler=1)
    records = hw.run(routed, plan, seed=1)
    assert records.provenance[0]["physical_qubits"] != [31, 26, 29, 24]
    assert_follows(records, plan, Statevector(circuit))


def test_unitary_set_on_small_and_wide_states():
    circuits = [random_circuit(3, 3, seed=seed) for seed in range(3)]
    plan = hw.random_plan(3, hw.UnitarySet(circuits), settings=8, shots_per_setting=900, seed=1)
    records = hw.run(reference.tilted_circuit(3, 1), plan, seed=1)
    assert_follows(records, plan, reference.tilted_state(3, 1))

    plan = hw.random_plan(30, hw.UnitarySet([ghz(30).inverse()]), settings=20, seed=1)
    assert not hw.run(ghz(30), plan).bits.any()


def test_seed_decides_the_shots_and_no_stream_is_shared():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    plan, other = (hw.Plan.from_axes([(0, 0, 1)], n, num_qubits=1) for n in (3000, 3001))
    runs = [(plan, 1), (plan, 2), (other, 1), (plan, None), (plan, None)]
    columns = [hw.run(circuit, each, seed=seed).bits[:, 0] for each, seed in runs]
    assert_no_repeats(*columns)
    assert np.array_equal(columns[0], hw.run(circuit, plan, seed=1).bits[:, 0])


def test_calibration_of_the_default_simulation_is_perfect():
    records = hw.run(ghz(2), global_plan(2, [100]), mitigate_readout=True)
    assert np.array_equal(records.readout_errors[0], np.zeros((2, 2)))


@pytest.mark.parametrize("dynamic", [False, True])
def test_too_much_entanglement_is_refused(dynamic):
    circuit = quantum_volume(40, 8, seed=1)
    if dynamic:
        circuit.reset(0)
    with pytest.raises(ValueError, match=r"40-qubit.*bond dimension.*pass a backend"):
        hw.run(circuit, global_plan(40, [10]))


def test_too_many_shots_are_refused():
    with pytest.raises(ValueError, match=r"1,000,000,000 shots.*limits"):
        hw.run(ghz(2), global_plan(2, [10**9]))
