"""Popcounts, and every short cut to a variance, give what writing out each shot gives."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from qiskit_hwlearn.postprocessing.linear import by_shot as routes
from qiskit_hwlearn.postprocessing.sums import packed, plain
from qiskit_hwlearn.records.calibration import Calibration
from tests.reference import sample, tilted_state

WIDTH = 6
STATE = tilted_state(WIDTH, 2)
TERMS = [
    SparsePauliOp.from_sparse_list([(letter * len(qubits), qubits, 1 + sum(qubits))], WIDTH)
    for letter, weight in (("Y", 1), ("Z", 2), ("Y", 2), ("X", 3))
    for qubits in itertools.combinations(range(WIDTH), weight)
]
OBSERVABLES = [*TERMS, SparsePauliOp.sum(TERMS), TERMS[0] - TERMS[-1]]
SIGNED = np.vstack([np.eye(3), -np.eye(3)])
PLANS = {
    "repeated": lambda seed: hw.random_plan(WIDTH, settings=12, shots_per_setting=70, seed=seed),
    "single": lambda seed: hw.random_plan(WIDTH, settings=2500, seed=seed),
    "paulis": lambda seed: hw.random_plan(WIDTH, hw.LocalPauli(), settings=700, seed=seed),
    "signed paulis": lambda seed: hw.Plan.from_axes(
        SIGNED[np.random.default_rng(seed).integers(6, size=(300, WIDTH))], 3
    ),
}


def job(kind, seed, is_calibrated):
    records = sample(STATE, PLANS[kind](seed), seed)
    rng = np.random.default_rng(seed)
    flips = rng.random((2, 300, WIDTH)) < rng.uniform(0.01, 0.15, (2, 1, WIDTH))
    calibration = Calibration.from_bits(flips[0], ~flips[1]) if is_calibrated else None
    return hw.Records([replace(records._batches[0], calibration=calibration)])


@pytest.mark.parametrize("calibrated", [[False], [True], [True, False, True]])
@pytest.mark.parametrize("kinds", [*([kind] for kind in PLANS), ["single", "repeated"]], ids=str)
@pytest.mark.parametrize("kernel", ["fitted", "shadow"])
def test_all_routes_agree(monkeypatch, kinds, calibrated, kernel):
    ways = itertools.product(kinds, calibrated)
    first, *others = (job(kind, seed, flag) for seed, (kind, flag) in enumerate(ways))
    records = first.merge(*others)
    quick = hw.estimate(records, OBSERVABLES, kernel=kernel)
    alone = quick._points[0].evaluations[0].values()
    monkeypatch.setattr(packed, "PackedSums", plain.ProductSums)
    monkeypatch.setattr(routes, "_MANY_SINGLES", 10**9)
    slow = hw.estimate(records, OBSERVABLES, kernel=kernel)
    assert quick.evs == pytest.approx(slow.evs, abs=1e-10)
    assert alone == pytest.approx(slow.evs, abs=1e-10)
    assert quick.stds == pytest.approx(slow.stds, rel=1e-8)
    by_shot = slow._estimates.covariance(few_shots=False).diagonal()
    assert quick._estimates.variances.unbiased == pytest.approx(by_shot, rel=1e-8)
