"""An observable that fits the original qubits and the physical ones is read as the user says."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from tests.reference import exact, tilted_circuit

pytestmark = pytest.mark.filterwarnings("ignore:Qiskit backend.*no QubitProperties")

CIRCUIT = tilted_circuit(3, 2)
OBSERVABLE = SparsePauliOp(["IIY", "IXZ"], [1, 0.7])
TRUTH = exact(CIRCUIT, OBSERVABLE)


def placed(width):
    backend = GenericBackendV2(width, noise_info=False, seed=1)
    isa = transpile(CIRCUIT, backend, initial_layout=[2, 0, 1], seed_transpiler=1)
    return backend, isa, OBSERVABLE.apply_layout(isa.layout)


def assert_right(result):
    assert abs(result.evs - TRUTH) < 4 * result.stds < 0.25


@pytest.mark.parametrize("laid_out", [False, True])
def test_a_plan_for_a_full_device_must_say_which_qubits_it_means(laid_out):
    backend, isa, physical = placed(3)
    observable = physical if laid_out else OBSERVABLE
    plan = hw.make_plan(observable, hw.LocalPauli(), shots=4000)
    with pytest.raises(ValueError, match=r"layout \[2, 0, 1\].*laid_out=True.*laid_out=False"):
        hw.run(isa, plan, backend)
    assert_right(hw.estimate(hw.run(isa, plan, backend, laid_out=laid_out, seed=1), observable))


def test_a_random_plan_leaves_the_question_to_the_estimate(tmp_path):
    backend, isa, physical = placed(3)
    plan = hw.random_plan(3, hw.LocalPauli(), settings=300, shots_per_setting=30, seed=1)
    hw.run(isa, plan, backend, seed=1).save(tmp_path / "shots")
    records = hw.Records.load(tmp_path / "shots")
    with pytest.raises(ValueError, match="laid_out"):
        hw.estimate(records, OBSERVABLE)
    assert_right(hw.estimate(records, OBSERVABLE, laid_out=False))
    assert_right(hw.estimate(records, physical, laid_out=True))
    symmetric = hw.estimate(records, "YYY")
    assert abs(symmetric.evs - exact(CIRCUIT, "YYY")) < 4 * symmetric.stds


def test_on_a_wider_device_the_width_tells():
    backend, isa, physical = placed(5)
    records = hw.run(isa, hw.make_plan(OBSERVABLE, hw.LocalPauli(), shots=4000), backend, seed=1)
    assert_right(hw.estimate(records, OBSERVABLE))
    assert_right(hw.estimate(records, physical, laid_out=True))
    with pytest.raises(ValueError, match="act on others"):
        hw.estimate(records, "ZIIII", laid_out=True)
    with pytest.raises(ValueError, match="no single layout"):
        hw.estimate(hw.Records.from_bits("Z", np.zeros((2, 3))), "IIZ", laid_out=True)


def test_the_records_of_an_estimator_take_its_observable_when_told_so():
    backend, isa, physical = placed(3)
    options = {"noise_factors": (1, 3), "default_shots": 8000, "control": hw.LocalPauli()}
    (result,) = hw.Estimator(backend, seed=1, **options).run([(isa, physical)]).result()
    (records,) = result.metadata["records"]
    with pytest.raises(ValueError, match="laid_out"):
        hw.estimate(records, physical)
    assert_right(hw.estimate(records, physical, laid_out=True, extrapolate=False))
