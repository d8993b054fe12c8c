"""Intervals cover where the scatter of the shots alone would mislead."""

import numpy as np
import pytest
from qiskit.quantum_info import SparseObservable

import qiskit_hwlearn as hw


def coverage(results, truth):
    low, high = np.transpose([result.intervals() for result in results])
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize(("label", "draws"), [("ZZZZ", 10), ("ZZZZZZ", 20)])
def test_the_shadow_kernel_on_few_settings(label, draws):
    rng, results = np.random.default_rng(0), []
    for seed in range(200):
        plan = hw.random_plan(len(label), settings=draws, shots_per_setting=100, seed=seed)
        bits = rng.random((draws, 100, len(label))) < (1 - plan.axes[:, :1, 2:]) / 2
        results.append(hw.estimate(hw.Records.from_bits(plan, bits), label, kernel="shadow"))
    assert coverage(results, 1) > 0.93


@pytest.mark.parametrize("expected", [0.5, 1, 3, 6])
@pytest.mark.parametrize("other", [0, 0.001, 0.03])
def test_a_rare_outcome_beside_another_term(expected, other):
    rng, results = np.random.default_rng(1), []
    for _ in range(150):
        bits = rng.random((1, 1000, 2)) < [expected / 1000, 0.5]
        records = hw.Records.from_bits([[[0, 0, 1], [1, 0, 0]]], bits)
        results.append(hw.estimate(records, {"IZ": 1, "XI": other}))
    assert coverage(results, 1 - expected / 500) > 0.92


def test_shots_that_all_agree_leave_room_for_three_more():
    records = hw.Records.from_counts([[0, 0, 1]], [{"000": 1000}])
    low = hw.estimate(records, "IIZ").intervals()[0]
    assert low == pytest.approx(1 - 2 * 2.76 / 1000, abs=1e-5)
    high = hw.estimate(records, SparseObservable("111")).intervals()[1]
    assert 2.76 / 1000 < high < 4.5 / 1000  # The range of a sum is bounded term by term.


def test_ordinary_scatter_gets_the_gaussian_width():
    records = hw.Records.from_counts([[0, 0, 1]], [{"00": 600, "01": 250, "11": 150}])
    result = hw.estimate(records, ["ZZ", {"IZ": 1, "ZI": 2}])
    assert result.intervals()[1] - result.evs == pytest.approx(2.2414027 * result.stds)


def test_the_median_of_means_resists_a_heavy_tail():
    """One shot in 2,000 is worth 1,000 times the rest, which moves the mean of 500 by 2."""
    observable = SparseObservable.from_list([("1I", 1000), ("IZ", 1)])
    rng, errors = np.random.default_rng(0), []
    for _ in range(120):
        records = hw.Records.from_bits([[0, 0, 1]], rng.random((1, 500, 2)) < [0.5, 1 / 2000])
        errors.append(
            [hw.estimate(records, observable, median_of_means=k).evs - 0.5 for k in (1, 9)]
        )
    of_mean, of_median = np.quantile(np.abs(errors), 0.95, axis=0)
    assert of_median < 0.7 < 1.3 < of_mean


@pytest.mark.parametrize("other_axis", [[0, 1, 0], [0.6, 0.8, 0]])
def test_a_term_that_rests_on_one_shot_counts_at_its_worst_in_a_sum(other_axis):
    counts = [{"00": 5000, "11": 5000}, {"00": 5000, "11": 5000}, {"00": 1}]
    records = hw.Records.from_counts([[1, 0, 0], other_axis, [0, 0, 1]], counts)
    result = hw.estimate(records, {"IX": 100, "ZI": 2})
    assert result.stds**2 == pytest.approx(100**2 / 9999 + 2**2)
