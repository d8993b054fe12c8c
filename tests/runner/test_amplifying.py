"""Noise that is raised by injecting Paulis from a layer model."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import DensityMatrix, Pauli, PauliLindbladMap, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Estimator, NoiseLearnerV3, Sampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hwlearn as hw
from tests.runner.service import DEVICE
from tests.runner.test_samplers import line
from tests.runner.vendor import Vendor

pytestmark = pytest.mark.filterwarnings("ignore:Qiskit backend.*no QubitProperties")

TURN = Parameter("turn")
CIRCUIT = QuantumCircuit(3)
CIRCUIT.rx(TURN, range(3))
CIRCUIT.cx(0, 1)
CIRCUIT.ry(0.4, 1)
CIRCUIT.cx(1, 2)
OBSERVABLES = ["IIZ", "IZI", "ZII", "IYY"]
PLAN = hw.Plan.from_axes([(0, 0, 1), (0, 1, 0)], 3000, num_qubits=3)
# For the layers on two and on three qubits. No two qubits have like noise.
TERMS = {2: [("X", [0], 0.1), ("ZY", [0, 1], 0.03)], 3: [("Y", [2], 0.15), ("XZ", [1, 2], 0.02)]}
FEW_SHOTS = {"twirling": {"shots_per_randomization": 8}}


def model_for(layers):
    sizes = (len(layer.qubits) for layer in layers)
    return list(
        zip(layers, (PauliLindbladMap.from_sparse_list(TERMS[n], n) for n in sizes), strict=True)
    )


def truth(turn, factor):
    state = DensityMatrix.from_label("000")
    for item in CIRCUIT.assign_parameters([turn]).data:
        qubits = [CIRCUIT.find_bit(qubit).index for qubit in item.qubits]
        state = state.evolve(item.operation, qubits)
        for letters, places, rate in TERMS[qubits[1] + 1] if len(qubits) == 2 else ():
            chance = (1 - np.exp(-2 * factor * rate)) / 2
            state = (1 - chance) * state + chance * state.evolve(Pauli(letters[::-1]), places)
    return np.array([state.expectation_value(Pauli(label)).real for label in OBSERVABLES])


def assert_noise_is(records, turn, played):
    """The device adds ``played`` times the model to what is injected."""
    for factor, part in records.split("noise_factor").items():
        found = hw.estimate(part, OBSERVABLES)
        assert (np.abs(found.evs - truth(turn, factor - 1 + played)) < 4 * found.stds).all()
        assert found.stds.max() < 0.1


def placed(backend):
    return transpile(CIRCUIT, backend, initial_layout=range(3), seed_transpiler=0)


def test_a_simulator_plays_the_model_at_each_point_and_factor():
    backend = line(3)
    circuit = placed(backend)
    options = {"sampler": Sampler(backend, FEW_SHOTS), "mitigate_readout": True, "seed": 1}
    model = model_for(hw.unique_layers(circuit, PLAN, backend))
    with warnings.catch_warnings(action="error", category=hw.HWLearnWarning):
        records = hw.run(
            circuit,
            PLAN,
            parameter_values=[0.3, 2.5],
            noise_factors=(1, 2.6),
            layer_noise_model=model,
            **options,
        )
    for turn, step in zip([0.3, 2.5], records.split("point").values(), strict=True):
        assert_noise_is(step, turn, played=1)
    result = hw.estimate(records, OBSERVABLES[:2], by="point")
    assert (np.abs(result.evs - [truth(0.3, 0)[:2], truth(2.5, 0)[:2]]) < 4 * result.stds).all()
    assert all(set(np.bincount(batch.twirl_of)) == {8} for batch in records._batches)


def test_the_default_simulation_plays_the_model_and_its_twirls_are_the_units():
    flip = QuantumCircuit(2)
    flip.cz(0, 1)
    plan = hw.make_plan("IZ", shots=6400)
    model = model_for(hw.unique_layers(flip, plan))
    records = hw.run(flip, plan, noise_factors=(1, 4), layer_noise_model=model, seed=2)
    fit = hw.estimate(records, "IZ").extrapolation
    assert (np.abs(fit.evs - np.exp(-0.2 * fit.factors)) < 4 * fit.stds).all()
    shots = records.split("noise_factor")[4].num_shots
    assert fit.stds[1] > 2 * np.sqrt((1 - fit.evs[1] ** 2) / shots)


def test_a_device_gets_one_item_and_the_job_file_keeps_the_model(connect, path):
    service = connect("Completed", "Failed")
    backend = service.backend(DEVICE)
    circuit = placed(backend)
    sampler = Sampler(backend, FEW_SHOTS | {"execution": {"rep_delay": 3e-4}})
    options = {"parameter_values": [0.3], "noise_factors": (1, 3), "max_executions": 3500}
    model = model_for(hw.unique_layers(circuit, PLAN, backend))
    hw.submit(circuit, PLAN, sampler=sampler, layer_noise_model=model, path=path, **options)
    assert_noise_is(hw.resume(path, service).retry().result(), 0.3, played=0)
    for job in service.cloud.jobs:
        (item,) = service.cloud.program(job["id"]).items
        assert item.circuit.count_ops()["cx"] == 2
        assert job["params"]["options"]["rep_delay"] == 3e-4
        assert job["tags"][0].startswith("hwlearn-")


def test_built_circuits_have_their_paulis_drawn():
    backend = line(3)
    circuit = placed(backend)
    model = model_for(hw.unique_layers(circuit, PLAN, backend))
    options = {"parameter_values": [0.3], "noise_factors": (1, 3), "mitigate_readout": True}
    circuits = hw.build_circuits(circuit, PLAN, backend, layer_noise_model=model, **options)
    records = circuits.to_records(SamplerV2().run(circuits).result())
    assert set(np.bincount(records._batches[0].twirl_of)) == {16}
    for factor, part in records.split("noise_factor").items():
        found = hw.estimate(part, OBSERVABLES)
        assert (np.abs(found.evs - truth(0.3, factor - 1)) < 5 * found.stds).all()


def test_the_estimator_amplifies_and_resumes(connect, path):
    service = connect()
    backend = service.backend(DEVICE)
    circuit = placed(backend)
    energy = SparsePauliOp("IZI").apply_layout(circuit.layout)
    # The layers that IBM's Estimator finds serve ours too.
    peer = Estimator(backend, {"resilience": {"zne_mitigation": True, "zne": {"amplifier": "pea"}}})
    model = model_for(peer.find_unique_layers([(circuit, energy, [0.3])]))
    options = {"noise_factors": (1, 3), "layer_noise_model": model, "default_shots": 3000}
    hw.Estimator(backend, **options).run([(circuit, energy, [0.3])], path=path).result()
    (result,) = hw.resume(path, service).result()
    (records,) = result.metadata["records"]
    fit = hw.estimate(records, "IZI").extrapolation
    assert (np.abs(fit.evs - [truth(0.3, 0)[1], truth(0.3, 2)[1]]) < 4 * fit.stds).all()


def test_entangling_settings_add_their_layers():
    bell = QuantumCircuit(3)
    bell.cx(2, 1)
    plan = hw.random_plan(3, hw.UnitarySet([QuantumCircuit(3), bell]), settings=8, seed=0)
    assert len(hw.unique_layers(placed(line(3)), plan, line(3))) == 3


def test_a_simulator_with_noise_of_its_own_must_be_told_which_to_play():
    backend = FakeManilaV2()
    circuit = placed(backend)
    model = model_for(hw.unique_layers(circuit, PLAN, backend))
    options = {"parameter_values": [0], "noise_factors": (1, 2), "layer_noise_model": model}
    with pytest.raises(ValueError, match="on top of it"):
        hw.estimate_cost(circuit, PLAN, backend, **options)
    sampler = Sampler(backend, {"simulator": {"layer_noise_model": []}})
    with warnings.catch_warnings(action="error"):
        hw.estimate_cost(circuit, PLAN, sampler=sampler, **options)


def test_a_model_that_does_not_fit_is_refused_before_any_shot(connect):
    service = connect()
    backend = service.backend(DEVICE)
    circuit = placed(backend)
    model = model_for(hw.unique_layers(circuit, PLAN, backend))
    elsewhere = transpile(CIRCUIT, backend, initial_layout=[2, 3, 4])
    wider = Sampler(backend, {"twirling": {"strategy": "active-circuit"}})
    (first, noise), second = model
    for changes, message in [
        ({"layer_noise_model": [second]}, r"lacks the layer of cx\[0, 1\].*unique_layers"),
        (
            {"layer_noise_model": model_for(hw.unique_layers(elsewhere, PLAN, backend))},
            "other qubits",
        ),
        ({"sampler": wider}, r"on the qubits \[0, 1\], and the run twirls it on \[0, 1, 2\]"),
        ({"layer_noise_model": [(first, second[1]), second]}, "2 qubits, and its noise has 3"),
        ({"layer_noise_model": [(first, noise.inverse()), second]}, "the rate -0.1"),
        ({"layer_noise_model": {"r0": noise}}, "pairs of a layer"),
        ({"sampler": Sampler(backend, {"dynamical_decoupling": {"enable": True}})}, "decoupling"),
        ({"backend": Vendor()}, "cannot run on vendor"),
        ({"backend": None, "sampler": StatevectorSampler()}, "cannot run on StatevectorSampler"),
    ]:
        options = {"backend": backend, "noise_factors": (1, 2), "layer_noise_model": model}
        own = CIRCUIT if "backend" in changes else circuit
        with pytest.raises((TypeError, ValueError), match=message):
            hw.submit(own, PLAN, parameter_values=[0], **options | changes)
    assert not service.cloud.jobs


def test_a_reference_point_is_divided_out_in_three_lines():
    circuit = QuantumCircuit(2)
    circuit.rx(TURN, 0)
    circuit.cz(0, 1)
    noise = NoiseModel(basis_gates=["cz", "rz", "sx"])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.3, 2), "cz")
    plan = hw.make_plan("IZ", shots=20_000)
    backend = AerSimulator(noise_model=noise)

    records = hw.run(circuit, plan, backend, parameter_values=[[0.8], [0.0]], seed=1)
    both = hw.estimate(records, "IZ", by="point")
    result = hw.derive(lambda values: values[0] / values[1], both)

    assert abs(result.evs - np.cos(0.8)) < 3 * result.stds < np.cos(0.8) - both.evs[0]


def test_ibms_noise_learner_takes_the_layers(connect):
    service = connect()
    backend = service.backend(DEVICE)
    NoiseLearnerV3(backend).run(hw.unique_layers(placed(backend), PLAN, backend))
    assert len(service.cloud.jobs) == 1


def test_a_layer_lists_its_qubits_in_the_order_of_its_noise_map():
    circuit = QuantumCircuit(6)
    circuit.cz([5, 1, 2], [4, 0, 3])
    circuit.cz([3, 1], [4, 2])
    first, second = hw.unique_layers(circuit, hw.make_plan("Z" * 6, shots=10))
    for layer, pairs in [(first, [{0, 1}, {2, 3}, {4, 5}]), (second, [{1, 2}, {3, 4}])]:
        body = layer.operation.body
        assert list(layer.qubits) == circuit.qubits
        found = [{body.find_bit(qubit).index for qubit in gate.qubits} for gate in body]
        assert sorted(found, key=min) == pairs
