"""Every gate of Qiskit's library gives the right shots, however it is wrapped and simulated."""

import warnings
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate, RXGate, UnitaryGate, XGate
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Operator, SparseObservable, SparsePauliOp
from qiskit.synthesis import LieTrotter, MatrixExponential, SuzukiTrotter
from qiskit_aer import AerSimulator

import qiskit_hwlearn as hw
from qiskit_hwlearn._lowering import is_standard, lower
from qiskit_hwlearn.runner.backends.simulation import trajectories
from tests import reference
from tests.circuits.library import MAX_QUBITS, WRAPPERS, alone, catalogue, wrapped
from tests.runner.checks import assert_follows, local_plan
from tests.runner.test_simulation import method, scattered

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Qiskit backend")
# The width, whether a reset makes it dynamic, the method that this leads to, and where it runs.
PATHS = {
    "dense": (None, False, "statevector", dict),
    "wide": (30, False, "matrix_product_state", dict),
    "dynamic": (None, True, "statevector", dict),
    "dynamic MPS": (None, True, "matrix_product_state", dict),
    "Aer": (None, False, None, lambda: {"backend": AerSimulator()}),
    "Aer MPS": (
        None,
        False,
        None,
        lambda: {"backend": AerSimulator(method="matrix_product_state")},
    ),
    "statevector sampler": (None, False, None, lambda: {"sampler": StatevectorSampler()}),
    "device": (None, False, None, lambda: {"backend": GenericBackendV2(7, noise_info=False)}),
}


def check(gate, matrix, path, seed):
    width, is_dynamic, expected_method, place = PATHS[path]
    size = max(gate.num_qubits, 2)
    qubits = np.random.default_rng(seed).permutation(size)[: gate.num_qubits].tolist()
    circuit = reference.tilted_circuit(size, seed)
    state = DensityMatrix(circuit)
    if is_dynamic:
        circuit.reset(0)
        circuit.u(1.1, 0.4, 0.2, 0)
        state = DensityMatrix(circuit)
    circuit.compose(gate, qubits, inplace=True)
    plan = local_plan(size, [300 if path == "dynamic MPS" else 1500] * 2, seed)
    run = scattered(circuit, plan, width, seed) if width else (circuit, plan, None)
    # A circuit that is wide enough to get that method by itself takes ten times as long.
    with patch.object(trajectories, "SMALL_QUBITS", 0 if path == "dynamic MPS" else 12):
        records = hw.run(*run[:2], seed=seed, **place())
    assert expected_method is None or method(records) == expected_method
    assert_follows(records, plan, state.evolve(matrix, qubits), run[2])


@pytest.mark.parametrize("name", catalogue())
def test_lowering_keeps_the_matrix_of_every_gate_in_every_wrapper(name):
    for operation in catalogue()[name]:
        assert operation.num_qubits <= MAX_QUBITS
        assert wrapped(operation, "plain") is not None
        for circuit, matrix in filter(None, (wrapped(operation, way) for way in WRAPPERS)):
            lowered = lower(circuit)
            assert all(is_standard(item.operation) for item in lowered.data)
            assert Operator(lowered).equiv(matrix, atol=1e-6)


@pytest.mark.parametrize("path", PATHS)
@settings(max_examples=40)
@given(
    operation=st.sampled_from([item for listed in catalogue().values() for item in listed]),
    wrapper=st.sampled_from(list(WRAPPERS)),
    seed=st.integers(0, 1000),
)
def test_shots_follow_the_dense_state(path, operation, wrapper, seed):
    found = wrapped(operation, wrapper)
    assume(found is not None)
    check(*found, path, seed)


@pytest.mark.parametrize("path", ["dense", "wide", "Aer", "Aer MPS", "device"])
@pytest.mark.parametrize("vector", [reference.random_state(2, 1).data, "r1", 2])
def test_initialize_on_entangled_qubits(path, vector):
    width, _, _, place = PATHS[path]
    circuit, plan = reference.tilted_circuit(4, 1), local_plan(4, [800, 800])
    circuit.initialize(vector, [3, 1])
    run = scattered(circuit, plan, width) if width else (circuit, plan, None)
    assert_follows(hw.run(*run[:2], seed=1, **place()), plan, DensityMatrix(circuit), run[2])


def dynamic_line():
    pairs = [[qubit, qubit + 1] for qubit in range(4)]
    pairs += [pair[::-1] for pair in pairs]
    return GenericBackendV2(5, coupling_map=pairs, control_flow=True, noise_info=False)


def bits_along_z(circuit, backend=None, width=2):
    plan = hw.Plan.from_axes([(0, 0, 1)], 3, num_qubits=width)
    return np.unique(hw.run(circuit, plan, backend).bits, axis=0).tolist()


@pytest.mark.parametrize("backend", [None, dynamic_line()])
def test_gates_inside_control_flow_and_subclasses_of_standard_gates(backend):
    class Flip(RXGate):
        def _define(self):
            self.definition = QuantumCircuit(1)
            self.definition.x(0)

    circuit = QuantumCircuit(3, 1)
    circuit.append(Flip(0.1), [0])
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)), circuit.box():
        circuit.append(alone(XGate()).copy("z").to_gate(), [2])
    assert bits_along_z(circuit, backend, 3) == [[1, 0, 1]]


@pytest.mark.parametrize("on_device", [False, True])
def test_a_box_in_a_routed_circuit(on_device):
    circuit, backend = QuantumCircuit(2), dynamic_line()
    with circuit.box():
        circuit.x(0)
    circuit.cx(0, 1)
    circuit.cx(1, 0)
    routed = transpile(circuit, backend, initial_layout=[4, 1], seed_transpiler=1)
    assert bits_along_z(routed, backend if on_device else None) == [[0, 1]]


@pytest.mark.parametrize("backend", [None, AerSimulator(), dynamic_line()])
@pytest.mark.parametrize("name", ["z", "barrier", "mine"])
def test_a_renamed_unitary_keeps_its_matrix(backend, name):
    gate, circuit = UnitaryGate(XGate().to_matrix()), QuantumCircuit(2)
    gate.name = name
    circuit.append(gate, [0])
    assert bits_along_z(circuit, backend) == [[1, 0]]


def test_an_undefined_gate_with_a_standard_name_is_refused():
    with pytest.raises(ValueError, match="called 'x' that is not Qiskit's own"):
        hw.run(alone(Gate("x", 1, [])), local_plan(1, [5]))


@pytest.mark.parametrize(
    ("operator", "synthesis", "warns"),
    [
        (SparsePauliOp(["XI", "ZZ"]), None, True),
        ([SparsePauliOp("XI"), SparsePauliOp("YI")], None, True),
        (SparseObservable.from_list([("11", 1), ("XX", 1)]), None, True),
        (SparsePauliOp(["XX", "YY", "ZZ"]), None, False),
        (SparseObservable.from_list([("1X", 1), ("0X", 1), ("ZI", 2)]), None, False),
        (SparsePauliOp(["XI", "ZZ"]), LieTrotter(reps=3), False),
        (SparsePauliOp(["XI", "ZZ"]), SuzukiTrotter(order=1), False),
        (SparsePauliOp(["XI", "ZZ"]), MatrixExponential(), False),
    ],
)
@pytest.mark.parametrize("wrapper", ["plain", "controlled", "box", "named x"])
def test_one_trotter_step_of_terms_that_do_not_commute_warns(operator, synthesis, warns, wrapper):
    circuit = WRAPPERS[wrapper][0](alone(PauliEvolutionGate(operator, 0.7, synthesis=synthesis)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        hw.build_circuits(circuit, local_plan(circuit.num_qubits, [5]), GenericBackendV2(3))
    assert any("one Trotter step" in str(item.message) for item in caught) == warns


@pytest.mark.parametrize("backend", [None, dynamic_line()])
@pytest.mark.parametrize(
    "evolution",
    [
        lambda time: PauliEvolutionGate(SparsePauliOp("X"), time, synthesis=MatrixExponential()),
        lambda time: HamiltonianGate(XGate().to_matrix(), time),
    ],
)
def test_the_estimator_binds_first_where_a_gate_needs_numbers(backend, evolution):
    pub = (alone(evolution(Parameter("t"))), "Y", [[0.3], [-0.7]])
    (result,) = hw.Estimator(backend, seed=1).run([pub], precision=0.03).result()
    assert result.data.evs == pytest.approx(-np.sin([0.6, -1.4]), abs=0.12)
