"""Every warning has our category, and names the line of the user's call."""

import inspect
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit

import qiskit_hwlearn as hw


def a_copy_in_a_merge():
    bits = np.random.default_rng(0).integers(2, size=(500, 2))
    return hw.Records.from_bits("Z", bits).merge(hw.Records.from_bits("Z", bits))


def an_entropy_of_no_purity():
    result = hw.PurityResult(np.array(-0.1), np.array(0.2))
    return result.entropies


def an_estimator_in_its_thread():
    estimator = hw.Estimator(seed=1, noise_factors=(1, 3), default_shots=2000, backend=aer())
    return estimator.run([(bell(), "ZI")]).result()


def aer():
    from qiskit_aer import AerSimulator

    return AerSimulator()


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


@pytest.mark.parametrize(
    "call", [a_copy_in_a_merge, an_entropy_of_no_purity, an_estimator_in_its_thread]
)
def test_a_warning_points_at_the_call(call):
    lines, first = inspect.getsourcelines(call)
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    found = {(item.category, item.filename, item.lineno) for item in caught}
    assert found == {(hw.HWLearnWarning, __file__, first + len(lines) - 1)}


def test_old_filters_still_apply():
    with warnings.catch_warnings(action="error", category=UserWarning), pytest.raises(UserWarning):
        a_copy_in_a_merge()
