"""Every warning has our category, and names the line of the user's call."""

import inspect
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer.primitives import SamplerV2

import qiskit_hwlearn as hw


def a_seed_with_no_effect():
    sampler = SamplerV2(seed=1)
    return hw.run(bell(), hw.make_plan("ZZ", shots=10), sampler=sampler, seed=1)


def an_entropy_of_no_purity():
    result = hw.PurityResult(np.array(-0.1), np.array(0.2))
    return result.entropies


def an_estimator_in_its_thread():
    estimator = hw.Estimator(seed=1, noise_factors=(1, 3), default_shots=2000, backend=aer(1))
    return estimator.run([(bell(), "ZZ")]).result()


def aer(error):
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, depolarizing_error

    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cx")
    return AerSimulator(noise_model=noise)


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


@pytest.mark.parametrize(
    "call", [a_seed_with_no_effect, an_entropy_of_no_purity, an_estimator_in_its_thread]
)
def test_a_warning_points_at_the_call(call):
    lines, first = inspect.getsourcelines(call)
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    found = {(item.category, item.filename, item.lineno) for item in caught}
    assert found == {(hw.HWLearnWarning, __file__, first + len(lines) - 1)}


def test_old_filters_still_apply():
    with warnings.catch_warnings(action="error", category=UserWarning), pytest.raises(UserWarning):
        a_seed_with_no_effect()
