import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from tests.controls.examples import example
from tests.reference import (
    assert_unbiased_and_covering,
    draw_bits,
    exact,
    probabilities,
    random_operator,
    sample,
    tilted_state,
)

STATE = tilted_state(3, 7)
HAMILTONIAN = SparsePauliOp(["IXY", "IYX", "ZZI", "YII", "IIX", "YYY"], [1, 1, -0.7, 0.5, 1.2, 0.4])
OBSERVABLES = [HAMILTONIAN, SparsePauliOp("IYI")]
RUNS = 800


def drawn(settings, shots, seed, control=hw.GlobalSU2(), state=STATE):  # noqa: B008
    plan = hw.random_plan(
        state.num_qubits, control, settings=settings, shots_per_setting=shots, seed=seed
    )
    return sample(state, plan, seed + 10**6)


def repeats(plan, state=STATE, runs=RUNS):
    odds, rng = probabilities(state, plan), np.random.default_rng(0)
    return (hw.Records.from_bits(plan, draw_bits(odds, plan.shots, rng)) for _ in range(runs))


@pytest.mark.parametrize(("settings", "shots"), [(1000, 1), (20, 25)])
def test_random_axes(settings, shots):
    runs = [drawn(settings, shots, seed) for seed in range(RUNS)]
    for kernel in ("fitted", "shadow"):
        results = [hw.estimate(records, OBSERVABLES, kernel=kernel) for records in runs]
        assert_unbiased_and_covering(results, exact(STATE, OBSERVABLES))


def test_merged_records():
    results = []
    for seed, records in enumerate(repeats(hw.make_plan(OBSERVABLES, shots=500))):
        merged = records.merge(drawn(200, 1, seed), drawn(5, 30, seed + RUNS))
        results.append(hw.estimate(merged, OBSERVABLES))
    assert_unbiased_and_covering(results, exact(STATE, OBSERVABLES))


def test_an_adapted_plan_of_circuits():
    control, state = example("circuits", 2)[0], tilted_state(2, 3)
    observable = control.split(random_operator(2, 5))[0]
    runs = repeats(hw.make_plan(observable, control, shots=400), state, 600)
    results = [hw.estimate(records, observable) for records in runs]
    assert_unbiased_and_covering(results, exact(state, observable))


# Strings that are matched, and parities that are fitted together. Other controls take the path
# of random axes, and their channels are tested exactly.
@pytest.mark.parametrize("name", ["pauli", "cliffords"])
def test_other_forms_of_features(name):
    control, state = example(name, 2)[0], tilted_state(2, 3)
    observable = control.split(random_operator(2, 5))[0]
    runs = [drawn(200, 1 + seed % 2, seed, control, state) for seed in range(600)]
    for kernel in ("fitted", "shadow"):
        results = [hw.estimate(records, observable, kernel=kernel) for records in runs]
        assert_unbiased_and_covering(results, exact(state, observable))


@pytest.mark.parametrize(
    ("settings", "shots", "shadow", "fitted"), [(500, 1, 2, 1.2), (20, 25, 21.2, 1.4)]
)
def test_the_fitted_kernel_is_less_noisy(settings, shots, shadow, fitted):
    zero = tilted_state(1, 0).from_label("0")
    runs = [drawn(settings, shots, seed, state=zero) for seed in range(RUNS)]
    for kernel, expected in (("shadow", shadow), ("fitted", fitted)):
        variance = 500 * np.var([hw.estimate(records, "Z", kernel=kernel).evs for records in runs])
        assert variance == pytest.approx(expected, rel=0.15)


def test_intervals_hold_for_all_observables_at_once():
    observables = [
        SparsePauliOp.from_sparse_list([(p, [q], 1)], 3) for p in "XYZ" for q in range(3)
    ]
    truth, hits = exact(STATE, observables), []
    for records in repeats(hw.make_plan(observables, shots=900), runs=400):
        result = hw.estimate(records, observables)
        limits = [result.intervals(0.2, method=method) for method in ("normal", "rigorous")]
        hits.append([((low <= truth) & (truth <= high)).all() for low, high in limits])
    normal, rigorous = np.mean(hits, axis=0)
    assert 0.75 < normal < 0.9 < rigorous


def test_rigorous_intervals_match_the_plan_and_cover_for_the_shadow_kernel():
    plan = hw.make_plan(HAMILTONIAN, epsilon=0.3)
    low, high = hw.estimate(sample(STATE, plan, 1), HAMILTONIAN).intervals(method="rigorous")
    assert (high - low) / 2 == pytest.approx(plan.guaranteed_error())
    for seed in range(20):
        result = hw.estimate(drawn(3, 2000, seed), OBSERVABLES, kernel="shadow")
        low, high = result.intervals(1e-3, method="rigorous")
        assert (np.abs(exact(STATE, OBSERVABLES) - result.evs) < (high - low) / 2).all()


def test_median_of_means_covers():
    runs = (drawn(600, 1, seed) for seed in range(500))
    results = [hw.estimate(records, "IYI", median_of_means=4) for records in runs]
    assert_unbiased_and_covering(results, exact(STATE, OBSERVABLES[1]))


def test_the_median_of_shadows_has_the_error_of_its_formula():
    records = drawn(600, 1, 0)
    mean = hw.estimate(records, "IYI", kernel="shadow")
    median = hw.estimate(records, "IYI", kernel="shadow", median_of_means=5)
    assert median.evs != mean.evs
    assert median.evs == pytest.approx(mean.evs, abs=mean.stds)
    assert median.stds == pytest.approx(1.198 * mean.stds, rel=0.01)  # for five Gaussian groups


def test_median_of_means_resists_a_wild_shot():
    plan = hw.random_plan(4, hw.LocalPauli(), settings=100, seed=3)
    label = "".join("XYZ"[letter] for letter in plan.axes[0].argmax(axis=1)[::-1])
    records = hw.Records.from_bits(plan, np.zeros((100, 4), dtype=int))
    options = {"kernel": "shadow", "invisible": "project"}
    with pytest.raises(hw.InvisibleObservableError, match="fewer groups"):
        hw.estimate(records, label, median_of_means=20, **options)
    counts = [{"0": 1}] * 99 + [{"1": 1}]
    wild = hw.Records.from_counts([[0, 0, 1]] * 100, counts)
    assert hw.estimate(wild, "Z", median_of_means=5).evs == 1 > hw.estimate(wild, "Z").evs


@pytest.mark.parametrize(
    ("control", "settings", "shots", "terms"),
    [
        (hw.LocalPauli(), 300, 1, {"XZYX": 1, "IIIZ": 0.3}),
        (hw.GlobalSU2(), 15, 2, {"ZZZZ": 1}),
        (hw.GlobalSU2(), 20, 1, {"ZZZZ": 1}),
        (hw.GlobalSU2(), 18, 1, {"ZZZZ": 1, "IIXI": 1}),
    ],
)
def test_few_shots_do_not_make_error_bars_too_small(control, settings, shots, terms):
    state, observable = tilted_state(4, 1), SparsePauliOp.from_list(terms.items())
    runs = (drawn(settings, shots, seed, control, state) for seed in range(400))
    results = [hw.estimate(records, observable, invisible="project") for records in runs]
    pulls = np.abs(
        [(r.evs - exact(state, observable)) / r.stds for r in results if not r.bias_bounds]
    )
    # Four fair coins all agree one time in eight, which is beyond 1.96 of even the true error.
    assert (pulls < 1.96).mean() > 0.9
    assert pulls.max() < 5


def test_rare_settings_count_beside_a_sharp_one():
    state, observable = STATE.from_label("00"), SparsePauliOp(["ZZ", "XX", "YY"], [1, 0.005, 0.005])
    runs = repeats(hw.make_plan(observable, shots=500), state, 400)
    results = [hw.estimate(records, observable) for records in runs]
    assert np.mean([abs(r.evs - 1) < 1.96 * r.stds for r in results]) > 0.92


def test_median_of_means_covers_on_skewed_outcomes():
    runs = repeats(hw.make_plan("Z", shots=1000), np.sqrt([0.99, 0.01]), 40)
    results = [hw.estimate(records, "Z", median_of_means=25) for records in runs]
    assert np.mean([abs(r.evs - 0.98) < 1.96 * r.stds for r in results]) > 0.9
