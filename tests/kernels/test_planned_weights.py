"""The weights of a tuned plan, on shots that were not taken quite as planned."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_hwlearn as hw
from tests.planning.tuning.cases import (
    CHAIN,
    ENERGY,
    GROUND,
    kernel_table,
    plain_plan,
    runs,
    spread_plan,
    tuned_plan,
)
from tests.reference import assert_unbiased_and_covering, probabilities, sample


def noiseless(plan, state, shots):
    """Counts in exact proportion to the odds, up to rounding, so that any error is a bias."""
    counts = np.rint(probabilities(state, plan) * np.reshape(shots, (-1, 1))).astype(int)
    width = plan.num_qubits
    return hw.Records.from_counts(
        plan, [{f"{b:0{width}b}": int(n) for b, n in enumerate(row) if n} for row in counts]
    )


def test_the_estimate_is_the_mean_of_the_plans_kernel():
    plan = tuned_plan()
    records = sample(GROUND, plan, 0)
    settings = np.arange(len(plan.shots)).repeat(plan.shots)
    values = kernel_table(plan, CHAIN)[settings, records.bits @ 2 ** np.arange(4)]
    result = hw.estimate(records, CHAIN)
    assert result.evs == pytest.approx(values.mean())
    assert result.evs != pytest.approx(hw.estimate(records, CHAIN, kernel="fitted").evs)


def test_other_numbers_of_shots_bring_no_bias():
    plan = tuned_plan()
    shots = np.random.default_rng(0).integers(20_000, 80_000, len(plan.shots))
    assert hw.estimate(noiseless(plan, GROUND, shots), CHAIN).evs == pytest.approx(ENERGY, abs=5e-3)


def test_the_other_settings_make_up_for_a_lost_one():
    plan = hw.make_plan(CHAIN, shots=6000, state=GROUND)
    assert len(plan.shots) > 6
    for lost in (2, 3):
        records = noiseless(plan, GROUND, 40_000 * (np.arange(len(plan.shots)) != lost))
        assert hw.estimate(records, CHAIN).evs == pytest.approx(ENERGY, abs=0.02)
    with pytest.raises(hw.InvisibleObservableError):
        hw.estimate(noiseless(plan, GROUND, 100 * (np.arange(len(plan.shots)) == 0)), CHAIN)


def test_files_keep_the_weights(tmp_path):
    records = sample(GROUND, tuned_plan(), 0)
    tuned_plan().save(tmp_path / "plan")
    records.save(tmp_path / "records")
    plan = hw.Plan.load(tmp_path / "plan")
    assert repr(plan) == repr(tuned_plan())
    expected = hw.estimate(records, CHAIN).evs
    for copy in (hw.Records.load(tmp_path / "records"), hw.Records.from_bits(plan, records.bits)):
        assert hw.estimate(copy, CHAIN).evs == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("other", [spread_plan(50), plain_plan(200_000), tuned_plan(1000)])
def test_merging_never_costs_much(other):
    parts = [sample(GROUND, tuned_plan(), 0), sample(GROUND, other, 1)]
    merged = hw.estimate(parts[0] + parts[1], CHAIN)
    assert merged.stds < 1.05 * min(hw.estimate(part, CHAIN).stds for part in parts)
    assert abs(merged.evs - ENERGY) < 4 * merged.stds


def test_plans_for_mirrored_guesses_keep_their_own_weights():
    observable = SparsePauliOp(["ZZ", "IX", "XI"])
    guesses = (Statevector.from_label("00"), Statevector.from_label("++"))
    first, second = (hw.make_plan(observable, shots=500, state=guess) for guess in guesses)
    second._purpose.goal.tuning.variances[:] = first.variances
    weights = [plan._purpose.goal.weights for plan in (first, second)]
    assert weights[0].content != weights[1].content


def test_intervals_covariances_and_medians_use_the_weights():
    records = sample(GROUND, tuned_plan(), 0)
    result = hw.estimate(records, [CHAIN, CHAIN])
    assert result.covariance()[0, 1] == pytest.approx(result.stds[0] ** 2, rel=0.05)
    low, high = hw.estimate(records, CHAIN).intervals(method="rigorous")
    assert (high - low) / 2 == pytest.approx(tuned_plan().guaranteed_error())
    median = hw.estimate(records, CHAIN, median_of_means=3)
    assert abs(median.evs - ENERGY) < 4 * median.stds


@pytest.mark.parametrize("misread", [False, True])
def test_bias_and_coverage(misread):
    results = [hw.estimate(item, CHAIN) for item in runs(tuned_plan(1000), 200, misread=misread)]
    assert_unbiased_and_covering(results, ENERGY, 0.91, 0.985)
