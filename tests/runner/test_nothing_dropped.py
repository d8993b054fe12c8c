"""What the user asks for takes effect, or they are told."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Sampler
from samplomatic import Twirl

import qiskit_hwlearn as hw
from tests.reference import tilted_circuit
from tests.runner.checks import global_plan
from tests.runner.service import DEVICE


def test_annotations_of_a_box_draw_a_warning():
    circuit = QuantumCircuit(2)
    with circuit.box([Twirl()]):
        circuit.cx(0, 1)
    with pytest.warns(hw.HWLearnWarning, match=r"annotations \['Twirl'\].*enable_gates"):
        hw.build_circuits(circuit, global_plan(2, [10]))


def test_registers_added_to_some_of_the_built_circuits_become_labels():
    circuits = hw.build_circuits(
        [tilted_circuit(2, seed) for seed in (1, 2)], global_plan(2, [400])
    )
    pubs = [(pub.circuit.copy(), pub.parameter_values, pub.shots) for pub in circuits]
    for circuit, _, _ in pubs[:3]:
        circuit.add_register(again := ClassicalRegister(2, "again"))
        circuit.measure([0, 1], again)
    records = circuits.to_records(SamplerV2().run(pubs).result())
    label = records.labels["again"]
    assert 0 < label.count() < records.num_shots == sum(pub.size * pub.shots for pub in circuits)
    assert (label == records.bits @ [1, 2]).all()


def test_ibms_arguments_and_attributes_are_refused_by_the_estimator():
    estimator = hw.Estimator()
    for name, way_out in (("options", "mitigate_readout=True"), ("mode", "as backend")):
        with pytest.raises(TypeError, match=way_out):
            hw.Estimator(**{name: {}})
        with pytest.raises(AttributeError, match=way_out):
            setattr(estimator, name, {})
        with pytest.raises(AttributeError, match=way_out):
            getattr(estimator, name)


def misreading(errors):
    noise = NoiseModel()
    for qubit, error in enumerate(errors):
        noise.add_readout_error([[1 - error, error], [error, 1 - error]], [qubit])
    return AerSimulator(noise_model=noise)


def test_a_missed_precision_is_said():
    estimator = hw.Estimator(misreading([0.3]), mitigate_readout=True, one_round=True, seed=1)
    with pytest.warns(hw.HWLearnWarning, match="1 of 1 value missed the precision.*0.03 was"):
        estimator.run([(QuantumCircuit(1), "X")], precision=0.03).result()


def test_a_dead_qubit_stops_only_the_estimators_observables_on_it():
    estimator = hw.Estimator(misreading([0.02, 0.5, 0.02]), mitigate_readout=True, seed=1)
    with pytest.warns(hw.HWLearnWarning, match=r"qubits \[1\] cannot be inverted"):
        (result,) = estimator.run([(QuantumCircuit(3), ["ZIZ", "IZZ"])], precision=0.05).result()
    assert result.data.evs == pytest.approx([1, np.nan], abs=0.15, nan_ok=True)
    assert result.data.stds[0] < 0.055 < result.data.stds[1]


def test_a_gate_that_cannot_be_twirled_is_refused_with_a_way_out(connect):
    service = connect()
    backend = service.backend(DEVICE, use_fractional_gates=True)
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.rzz(0.3, 0, 1)
    sampler = Sampler(backend, {"twirling": {"enable_gates": True}})
    with pytest.raises(ValueError, match=r"cannot twirl.*use_fractional_gates=False"):
        hw.run(circuit, global_plan(2, [100]), sampler=sampler)
    assert not service.cloud.jobs


def test_gate_twirling_takes_many_angles_outside_the_layers():
    circuit = QuantumCircuit(9)
    circuit.ry(Parameter("t"), range(9))
    sampler = Sampler(AerSimulator(), {"twirling": {"enable_gates": True}})
    options = {"parameter_values": [0, np.pi], "mitigate_readout": True}
    records = hw.run(circuit, hw.make_plan("Z" * 9, shots=64), sampler=sampler, **options)
    assert hw.estimate(records, "Z" * 9, by="point").evs.tolist() == [1, -1]
