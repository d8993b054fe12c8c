"""kernel="tuned": weights that are learnt from the records themselves."""

import numpy as np
import pytest

import qiskit_hwlearn as hw
from tests.planning.tuning.cases import CHAIN, ENERGY, GROUND, plain_plan, runs, spread_plan
from tests.reference import (
    assert_unbiased_and_covering,
    exact,
    random_operator,
    sample,
    tilted_state,
    unitary,
)


def tuned(records, observables=CHAIN, **options):
    return hw.estimate(records, observables, kernel="tuned", **options)


@pytest.mark.parametrize("plan", [spread_plan(300), spread_plan(1, 2000)], ids=["some", "single"])
def test_it_beats_the_fitted_kernel(plan):
    records = sample(GROUND, plan, 0)
    result = tuned(records)
    assert result.stds < 0.9 * hw.estimate(records, CHAIN).stds
    assert abs(result.evs - ENERGY) < 4 * result.stds


def test_it_beats_the_fitted_kernel_on_classical_shadows():
    state = tilted_state(3, 1)
    observable = random_operator(3, 0)
    records = sample(state, hw.random_plan(3, hw.LocalPauli(), settings=3000, seed=0), 0)
    result = tuned(records, observable)
    assert result.stds < 0.9 * hw.estimate(records, observable).stds
    assert abs(result.evs - exact(state, observable)) < 4 * result.stds


@pytest.mark.parametrize(
    "plan",
    [plain_plan(), spread_plan(1, 30), hw.random_plan(4, hw.LocalSU2(), settings=40, seed=0)],
)
def test_with_nothing_to_learn_it_is_as_good_as_the_fitted_kernel(plan):
    records = sample(GROUND, plan, 0)
    assert tuned(records).stds ** 2 < 1.05 * hw.estimate(records, CHAIN).stds ** 2


def learnt_kernel(records):
    """The shots in their cells, and what each outcome adds to the estimate in each cell."""
    shots, fit, *_ = tuned(records)._points[0].weighed[0]
    bits = np.arange(16) >> np.arange(5)[:, None] & 1
    return shots, sum(own.table().weights.T @ own.features.at(bits) for own in fit.weights)


def test_the_learnt_weights_measure_the_observable_exactly():
    shots, values = learnt_kernel(sample(GROUND, spread_plan(300), 0))
    rows = zip(map(unitary, shots.settings.axes()), values, strict=True)
    assert np.allclose(sum((v.conj().T * k) @ v for v, k in rows), CHAIN.to_matrix())


def test_no_weight_depends_on_the_shots_that_it_weighs():
    records = sample(GROUND, spread_plan(300), 0)
    shots, before = learnt_kernel(records)
    # Each setting has three cells. Shots are dealt by their numbers of ones, which a swap keeps.
    changed = shots._positions[shots.setting_of % 3 == 0]
    bits = records.bits.copy()
    bits[changed] = bits[changed][:, [1, 0, 2, 3]]
    after = learnt_kernel(hw.Records.from_bits(spread_plan(300), bits))[1]
    moved = np.flatnonzero(~np.isclose(before, after, rtol=1e-9, atol=1e-12).all(axis=1))
    assert set(moved % 3) == {2}


def test_sorted_counts_and_reversed_axes_give_the_same_precision():
    plan = spread_plan(100)
    records = sample(GROUND, plan, 0)
    order = np.lexsort([*records.bits.T, np.arange(24).repeat(100)])
    for other in (
        hw.Records.from_bits(plan, records.bits[order]),
        hw.Records.from_bits(-records.axes, 1 - records.bits),
    ):
        assert tuned(other).stds == pytest.approx(tuned(records).stds, rel=0.2)
        assert abs(tuned(other).evs - ENERGY) < 4 * tuned(other).stds


def test_rounded_axes_get_a_bias_bound():
    records = sample(GROUND, spread_plan(100), 0)
    rounded = tuned(hw.Records.from_bits(records.axes.round(3), records.bits))
    assert 0 < rounded.bias_bounds < 0.2


def test_rigorous_intervals_are_refused():
    with pytest.raises(ValueError, match="learnt from the shots"):
        tuned(sample(GROUND, spread_plan(20), 0)).intervals(method="rigorous")


def test_an_observable_too_large_to_tune_keeps_the_fitted_kernel(monkeypatch):
    monkeypatch.setattr("qiskit_hwlearn.postprocessing.tuned.is_solvable", lambda model: False)
    records = sample(GROUND, spread_plan(20), 0)
    with pytest.warns(UserWarning, match="fitted kernel is kept for 1 observable"):
        assert tuned(records).evs == pytest.approx(hw.estimate(records, CHAIN).evs)


@pytest.mark.parametrize("misread", [False, True])
def test_bias_and_coverage(misread):
    results = [tuned(records) for records in runs(spread_plan(84, 12), 120, misread=misread)]
    assert_unbiased_and_covering(results, ENERGY, 0.9, 0.99)
