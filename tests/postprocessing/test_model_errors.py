"""What an exponential can miss, and what a run's knowledge of its gates adds."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import qiskit_hwlearn as hw
from tests import pauli_noise
from tests.synthetic import Decaying, shot_noise

MEAN_Z = SparsePauliOp.from_sparse_list([("Z", [qubit], 0.2) for qubit in range(5)], 5)


def device_with(errors):
    backend = GenericBackendV2(4, ["cz", "rz", "sx", "x"], seed=1)
    for pair, properties in backend.target["cz"].items():
        properties.error = errors.get(tuple(sorted(pair)), 0.01)
    return backend


def depolarising(error):
    noise = NoiseModel(["cz", "rz", "sx", "x"])
    noise.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cz")
    return AerSimulator(noise_model=noise)


def test_the_bar_holds_where_many_shots_show_the_bias_of_a_deep_circuit():
    circuit = pauli_noise.kicked(5, 14, kick=0.35)
    noise = pauli_noise.random_terms(circuit, 0, 0.012)
    device = pauli_noise.Device(circuit, noise, hw.make_plan(MEAN_Z, shots=10**6), (1, 3))
    result = hw.estimate(device.records(0, calibration=10**5), MEAN_Z)
    error = abs(result.evs - Statevector(circuit).expectation_value(MEAN_Z).real)
    assert 3 * shot_noise(result) < error < 1.96 * result.stds < 12 * error


def test_a_fidelity_of_many_decays_is_within_its_bar():
    circuit = QuantumCircuit(8)
    circuit.h(0)
    circuit.cx(0, range(1, 8))
    target = hw.SymmetricProjector.ghz(8)
    noisy = Decaying(Statevector(circuit), hw.make_plan(target, shots=200_000), 0.19)
    result = hw.estimate(noisy.records(0), target)
    assert result.extrapolation.evs[0] < 0.36
    assert 3 * shot_noise(result) < 1 - result.evs < 1.96 * result.stds < 0.6


@pytest.mark.parametrize("backend", [device_with({}), depolarising(0.02)])
def test_a_curve_that_crosses_zero_keeps_its_bars_also_from_a_file(backend, tmp_path):
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("angle"), 0)
    circuit.cx(0, 1)
    angles = np.array([1, np.pi / 2, 2])
    options = {"parameter_values": angles, "noise_factors": (1, 3), "mitigate_readout": True}
    records = hw.run(circuit, hw.make_plan("ZI", shots=8000), backend, seed=0, **options)
    records.save(tmp_path / "shots")
    result = hw.estimate(hw.Records.load(tmp_path / "shots"), "ZI", by="point")
    assert (np.abs(result.evs - np.cos(angles)) < 3.5 * result.stds).all()
    assert result.stds[1] < 2.5 * result.stds[0] < 0.08


@pytest.mark.filterwarnings("ignore:The extrapolated value")
def test_a_term_that_poor_gates_wipe_out_widens_the_bar():
    backend = device_with({(2, 3): 0.2})
    circuit = QuantumCircuit(4)
    for pair in [(0, 1), *[(2, 3)] * 20]:
        circuit.cz(*pair)
        circuit.barrier()
    isa = transpile(circuit, backend, initial_layout=range(4), optimization_level=0)
    total = {"IIIZ": 1, "ZIII": 1}
    records = hw.run(isa, hw.make_plan(total, shots=4000), backend, noise_factors=(1, 3), seed=0)
    result = hw.estimate(records, [total, {"IIIZ": 1}])
    assert result.extrapolation.evs[0, 0] < 1.1
    assert abs(result.evs[0] - 2) < 2.5 * result.stds[0]
    assert result.stds[1] < 0.02


def test_factors_that_leave_out_a_pair_are_refused_before_any_shot():
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(range(3), range(1, 4))
    plan = hw.make_plan("ZZII", shots=100)
    with pytest.raises(ValueError, match=r"qubits \[\d, \d\] have too few gates.*odd factors"):
        hw.estimate_cost(circuit, plan, depolarising(0.05), noise_factors=(1, 2))


def test_the_bar_covers_a_pair_that_is_folded_less_than_the_others():
    circuit = QuantumCircuit(3)
    for pair in [(0, 1)] * 3 + [(1, 2)] * 3:
        circuit.cz(*pair)
        circuit.barrier()
    plan = hw.make_plan("ZZZ", shots=10**6)
    backend = depolarising(0.02)
    backend.set_options(method="density_matrix")
    result = hw.estimate(
        hw.run(circuit, plan, backend, noise_factors=(1, 2), seed=0), ["IIZ", "ZII"]
    )
    errors = np.abs(result.evs - 1)
    assert (4 * shot_noise(result) < errors).all()
    assert (errors < 2.5 * result.stds).all()


def test_the_model_error_of_a_sum_does_not_average_out():
    plan = hw.make_plan(MEAN_Z, shots=10**5)
    records = Decaying(Statevector.from_int(0, 32), plan, 0.4).records(0)
    whole = hw.estimate(records, MEAN_Z)
    terms = hw.estimate(records, [SparsePauliOp(pauli) for pauli in MEAN_Z.paulis])
    assert whole.extrapolation.model_error == pytest.approx(
        terms.extrapolation.model_error.mean(), rel=0.2
    )
    assert hw.derive(np.mean, terms).stds > 0.7 * whole.stds


def test_many_weak_terms_bring_no_bias():
    rng = np.random.default_rng(0)
    total = SparsePauliOp.from_sparse_list([("Z", [qubit], 1 / 200) for qubit in range(200)], 200)
    factors = np.repeat([1, 3], [300, 100])
    values = []
    for _ in range(10):
        bits = rng.random((400, 200)) > (1 + 0.3 * np.exp(-0.2 * factors[:, None])) / 2
        records = hw.Records.from_bits("Z", bits, labels={"noise_factor": factors})
        values.append(hw.estimate(records, total).evs)
    assert np.mean(values) == pytest.approx(0.3, abs=0.012)


def test_a_stored_run_keeps_its_gate_errors_and_its_plan_for_the_readout():
    records = hw.Records.load(Path(__file__).parents[1] / "data" / "noisy-device-v7.records")
    batch = records._batches[0]
    assert batch.gate_noise == ((0.00523, 0.00487), True, 0.074, False)
    assert batch.purpose.goal.readout.shares == pytest.approx([512 / 600] * 2)
    result = hw.estimate(records, {"ZZ": 1, "IX": 0.5})
    assert (result.evs, result.stds) == pytest.approx((1.007, 0.0589), abs=0.006)
