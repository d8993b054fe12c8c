from collections import Counter
from unittest.mock import ANY

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.random import random_circuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime import Sampler

import qiskit_hwlearn as hw
from qiskit_hwlearn.circuits.device import Device
from qiskit_hwlearn.circuits.folding import foldings
from qiskit_hwlearn.circuits.preparation import prepare
from tests.reference import exact, tilted_circuit
from tests.runner.service import DEVICE, log_in
from tests.runner.test_samplers import line
from tests.runner.vendor import Vendor
from tests.synthetic import shot_noise

pytestmark = pytest.mark.filterwarnings("ignore:Qiskit backend.*no QubitProperties")

CIRCUIT = tilted_circuit(3, 4)
ENERGY = SparsePauliOp(["IIY", "IXI", "ZII", "IYY"], [1, -0.7, 0.6, 0.8])
TRUTH = exact(Statevector(CIRCUIT), ENERGY)
PLAN = hw.make_plan(ENERGY, shots=6000)
FACTORS = (1, 3, 5)
DEVICES = [
    None,
    line(3),
    *(line(3, basis_gates=g) for g in (["r", "rz", "rxx"], ["rz", "sx", "x", "iswap"])),
]


@given(st.integers(0, 10**6), st.sampled_from(DEVICES), st.floats(1, 6))
def test_folds_keep_the_state_and_multiply_the_gates(seed, backend, factor):
    circuit, device = (
        random_circuit(3, 2, max_operands=2, seed=seed).compose(CIRCUIT),
        Device.of(backend),
    )
    plain = prepare(circuit, device)
    ((noisier, reached),) = foldings(plain.circuit, [factor], device)
    assert Operator(noisier).equiv(Operator(plain.circuit))
    pairs = [own.num_nonlocal_gates() for own in (plain.circuit, noisier)]
    assert reached == pytest.approx(pairs[1] / pairs[0])
    assert abs(reached - factor) <= 1 / pairs[0] + 1e-9


def brickwork(size, steps):
    circuit = QuantumCircuit(size)
    for _ in range(steps):
        circuit.rx(0.4, range(size))
        for first in (0, 1):
            circuit.cz(range(first, size - 1, 2), range(first + 1, size, 2))
    return circuit


def gates_on_pairs(circuit):
    return Counter(item.qubits for item in circuit.data if item.name == "cz")


@given(st.integers(4, 9), st.integers(3, 12), st.floats(1.5, 6))
def test_all_pairs_are_folded_alike_and_in_whole_layers(size, steps, factor):
    circuit = brickwork(size, steps)
    ((noisier, reached),) = foldings(circuit, [factor], Device.of(None))
    assert list(gates_on_pairs(noisier).values()) == pytest.approx(
        [factor * steps] * (size - 1), abs=2
    )
    layers = noisier.depth(lambda item: item.name == "cz")
    assert layers == pytest.approx(2 * steps * reached, abs=1)


def test_one_wide_layer_is_folded_in_part_if_factors_would_otherwise_be_equal():
    circuit = QuantumCircuit(8)
    circuit.cz(range(0, 8, 2), range(1, 8, 2))
    assert [reached for _, reached in foldings(circuit, [1, 2, 3], Device.of(None))] == [1, 2, 3]


def test_twirled_layers_multiply_by_the_factor(tmp_path):
    service = log_in(tmp_path, ["Queued"])
    sampler = Sampler(service.backend(DEVICE), {"twirling": {"enable_gates": True}})
    circuit = brickwork(5, 2)
    circuit.barrier([0, 1])
    circuit.compose(brickwork(5, 2), inplace=True)
    hw.submit(circuit, hw.make_plan("IIIIZ", shots=3000), sampler=sampler, noise_factors=(1, 2, 5))
    items = service.cloud.program("job00").items[:3]
    layers = np.array([item.circuit.depth(lambda gate: gate.name == "cx") for item in items])
    assert layers == pytest.approx([9, 18, 45], abs=1)  # A fold adds two.


def test_mid_circuit_measurements_and_resets_stay_in_place_and_once():
    circuit = QuantumCircuit(3, 1).compose(CIRCUIT)
    circuit.measure(1, 0)
    circuit.reset(1)
    circuit.compose(CIRCUIT, inplace=True)
    ((noisier, _),) = foldings(circuit, [3], Device.of(None))
    assert noisier.count_ops() == {"barrier": ANY, "u": 18, "rzx": 12, "measure": 1, "reset": 1}
    for own in (circuit, noisier):
        own.data = [item for item in own.data if item.name != "measure"]
    assert DensityMatrix(noisier) == DensityMatrix(circuit)


def test_folded_delays_keep_to_the_timing_grid():
    backend = line(3)
    backend.target.pulse_alignment = 8
    backend.target.acquire_alignment = 16
    circuit = QuantumCircuit(2)
    for length in (100, 60):
        circuit.delay(length, 0)
        circuit.cx(0, 1)
    noisier = foldings(circuit, [1, 2, 3], Device.of(backend))
    totals = [sum(i.params[0] for i in own.data if i.name == "delay") for own, _ in noisier]
    assert totals == [160, 160 + 2 * 96, 160 + 2 * 96 + 2 * 64]


def test_one_qubit_gates_are_folded_too_and_the_factors_take_turns():
    backend = line(5)
    options = {"noise_factors": (5, 1, 3), "mitigate_readout": True}
    *data, calibration = hw.build_circuits(CIRCUIT, PLAN, backend, **options)
    counts = [pub.circuit.count_ops() for pub in data]
    factors = [own["cx"] // counts[0]["cx"] for own in counts]
    assert factors == [1, 3, 5, 5, 3, 1] * 2
    assert counts[1]["sx"] - 6 == 3 * (counts[0]["sx"] - 6)  # The readout pulses are not folded.
    shots = Counter()
    for factor, pub in zip(factors, data, strict=True):
        shots[factor] += pub.size * pub.shots
    assert [shots[f] / 6000 for f in FACTORS] == pytest.approx([0.67, 0.11, 0.22], abs=0.05)
    cost = hw.estimate_cost(CIRCUIT, PLAN, backend, **options)
    assert cost.calibration_executions == calibration.size * calibration.shots
    assert (cost.jobs, cost.executions) == (1, shots.total() + cost.calibration_executions)


def test_gate_noise_of_a_simulator_is_removed():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.08, 2), "rzx")
    noise.add_all_qubit_quantum_error(depolarizing_error(0.04, 1), "u")
    plan, backend = hw.make_plan(ENERGY, shots=150_000), AerSimulator(noise_model=noise)
    result = hw.estimate(hw.run(CIRCUIT, plan, backend, noise_factors=FACTORS, seed=1), ENERGY)
    assert abs(result.evs - TRUTH) < 3 * result.stds
    assert abs(result.extrapolation.evs[0] - TRUTH) > 8 * shot_noise(result)


@pytest.mark.parametrize(
    "place", [dict, lambda: {"backend": Vendor()}, lambda: {"sampler": StatevectorSampler()}]
)
def test_every_kind_of_backend_keeps_the_factors_apart(place):
    plan = hw.make_plan(ENERGY, shots=1500)
    records = hw.run(CIRCUIT, plan, noise_factors=(1, 3), mitigate_readout=True, **place())
    parts = records.split("noise_factor")
    assert list(parts) == [1, 3]
    assert parts[1].num_shots > 2 * parts[3].num_shots
    result = hw.estimate(records, ENERGY, extrapolate="linear")
    assert abs(result.evs - TRUTH) < 4.5 * result.stds


@pytest.mark.parametrize("kind", ["ibm", "vendor"])
def test_factors_survive_resume_and_retry(tmp_path, kind):
    service = log_in(tmp_path / "cloud", ["Failed"]) if kind == "ibm" else Vendor()
    backend = service.backend(DEVICE) if kind == "ibm" else service
    options = {"noise_factors": (1, 3), "mitigate_readout": True, "path": tmp_path / "job"}
    hw.submit(CIRCUIT, hw.make_plan(ENERGY, shots=1500), backend, **options)
    records = hw.resume(tmp_path / "job", service).retry().result()
    again = hw.resume(tmp_path / "job").result()
    assert np.array_equal(again.labels["noise_factor"], records.labels["noise_factor"])
    assert len({batch.calibration for batch in again._batches}) == 1
    result = hw.estimate(again, ENERGY, extrapolate="linear")
    assert result.evs == hw.estimate(records, ENERGY, extrapolate="linear").evs
    assert abs(result.evs - TRUTH) < 4.5 * result.stds
    if kind == "ibm":
        sent = [service.cloud.program(job["id"]).items for job in service.cloud.jobs]
        first, second = ([item.circuit.count_ops().get("cx") for item in items] for items in sent)
        assert first == second
        assert first[1] == 3 * first[0]


def dynamic():
    circuit = QuantumCircuit(3, 1).compose(CIRCUIT)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "factors", "shots", "message"),
    [
        (CIRCUIT, (0.5, 1), 600, "at least 1"),
        (CIRCUIT, (1, np.nan), 600, "at least 1"),
        (CIRCUIT, (1, 3, 3.0), 600, "repeated"),
        (CIRCUIT, (3,), 600, "too few"),
        (CIRCUIT, 3, 600, "too few"),
        (CIRCUIT, (1, 1.01), 600, "too close"),
        (CIRCUIT, FACTORS, 10, "Plan at least"),
        (QuantumCircuit(3), FACTORS, 600, "nothing to fold"),
        (dynamic(), FACTORS, 600, "cannot be folded"),
    ],
)
def test_bad_factors_and_circuits_are_refused_before_any_shot(circuit, factors, shots, message):
    vendor = Vendor()
    with pytest.raises(ValueError, match=message):
        hw.run(circuit, hw.make_plan(ENERGY, shots=shots), vendor, noise_factors=factors)
    assert not vendor.jobs


def test_the_calibration_has_the_size_that_gives_the_least_error():
    def ratio(observable, error):
        backend = line(3)
        for qubit in range(3):
            properties = InstructionProperties(error=error)
            backend.target.update_instruction_properties("measure", (qubit,), properties)
        plan = hw.make_plan(observable, shots=10**6)
        cost = hw.estimate_cost(CIRCUIT, plan, backend, mitigate_readout=True)
        return cost.calibration_executions / 10**6

    assert ratio("IIZ", 0.005) == pytest.approx(0.1, rel=0.05)
    assert ratio("IIZ", 0.02) == pytest.approx(0.2, rel=0.05)
    assert ratio("ZZZ", 0.02) == pytest.approx(0.2 * 3**0.5, rel=0.05)
