"""Large inputs are cut into pieces and take quicker ways. None of that may change a number."""

import itertools

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from qiskit_hwlearn.model import multiplying, weights
from qiskit_hwlearn.postprocessing import error_bars, shots
from tests.analyses.experiments import measure
from tests.reference import random_axes, tilted_state

SIZE = 7
STATE = tilted_state(SIZE, 2)
RATES = np.random.default_rng(0).uniform(0.01, 0.1, (SIZE, 2))
PAIRS = [
    SparsePauliOp.from_sparse_list([("YY", pair, 1 + pair[0])], SIZE)
    for pair in itertools.combinations(range(SIZE), 2)
]
OBSERVABLES = [*PAIRS, SparsePauliOp.sum(PAIRS), SparsePauliOp(["IIIIYYY", "IIIIIIX"], [1, 1e-3])]
PLANS = {
    "tilted": hw.Plan.from_axes(random_axes(12, 1), 400, num_qubits=SIZE),
    "letters": hw.Plan.from_axes([(1, 0, 0), (0, 1, 0), (0, -1, 0)], 1500, num_qubits=SIZE),
    "lone": hw.random_plan(SIZE, settings=1500, seed=1),
}
CHANGES = {
    "small pieces": [
        (shots, "_RUN_FLOATS", 1),
        (weights, "CHUNK_ENTRIES", 2000),
        (weights, "KEPT_ENTRIES", 30),
        (error_bars, "KEPT_ENTRIES", 30),
        (error_bars, "_WINDOW_ENTRIES", 700),
    ],
    "only the loop": [(multiplying, "_DENSE_PAIRS", np.inf)],
    "only matrices": [(multiplying, "_DENSE_PAIRS", 0), (multiplying, "_LONG_CELL", 20)],
    "as if few": [(error_bars, "_FEW", 1000)],
    "as if many": [(error_bars, "_FEW", 0)],
}


def numbers(records):
    result = hw.estimate(records, OBSERVABLES)
    matrix = hw.correlations(records, "YY")
    return np.concatenate([result.evs, result.stds, matrix.evs.ravel(), matrix.stds.ravel()])


@pytest.mark.parametrize(
    "options", [{}, {"errors": RATES, "calibration": 300, "loss": 0.05}], ids=["raw", "lossy"]
)
@pytest.mark.parametrize("plan", PLANS)
def test_every_way_gives_the_same(plan, options, monkeypatch):
    records = measure(STATE, PLANS[plan], np.random.default_rng(1), **options)
    expected = numbers(records)
    for name, changes in CHANGES.items():
        with monkeypatch.context() as patch:
            for change in changes:
                patch.setattr(*change)
            np.testing.assert_allclose(numbers(records), expected, 1e-4, 1e-5, err_msg=name)
