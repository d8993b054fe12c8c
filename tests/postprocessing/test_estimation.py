import gc
import itertools
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from qiskit_hwlearn.postprocessing.shots import Shots
from tests.reference import (
    LINK,
    exact,
    probabilities,
    random_axes,
    random_operator,
    sample,
    tilted_state,
)


def by_hand(plan, bits, observable):
    """The fitted estimate and its variance: one plain regression on full tensors per support."""
    setting = np.repeat(np.arange(len(plan.shots)), plan.shots)
    axes, value, shares = plan.axes[setting], 0.0, np.zeros(len(bits))
    targets = {}
    for label, qubits, coeff in observable.to_sparse_list():
        tensor = targets.setdefault(tuple(qubits), np.zeros((3,) * len(qubits)))
        tensor[tuple(map("XYZ".index, label))] += coeff.real
    for qubits, target in targets.items():
        rows = np.ones((len(bits), 1))
        for qubit in qubits:
            rows = (rows[:, :, None] * axes[:, None, qubit]).reshape(len(bits), -1)
        inverse, parity = np.linalg.pinv(rows, rtol=1e-10), (1 - 2 * bits[:, qubits]).prod(axis=1)
        weights, leverage = target.ravel() @ inverse, (rows * inverse.T).sum(axis=1)
        value += weights @ parity
        counts = plan.shots[setting]
        within = (parity - np.bincount(setting, parity)[setting] / counts) / np.sqrt(
            1 - 1 / np.maximum(counts, 2)
        )
        alone = (parity - rows @ (inverse @ parity)) / np.sqrt(1 - leverage)
        shares += weights * np.where(counts > 1, within, alone)
    return value, shares


@pytest.mark.usefixtures("no_few_shot_rule")
@given(st.integers(0, 10**6), st.sampled_from([(600, 0), (0, 40), (600, 5)]), st.booleans())
def test_values_errors_and_covariances_against_a_plain_regression(seed, sizes, zoned):
    rng, (sparse, dense) = np.random.default_rng(seed), sizes
    control = hw.Zoned([[0, 2], [1]]) if zoned else hw.GlobalSU2()
    shots = rng.permutation([*rng.integers(1, 4, sparse), *rng.integers(10, 200, dense)])
    plan = hw.Plan.from_axes(hw.random_plan(3, control, settings=len(shots), seed=seed).axes, shots)
    records = sample(tilted_state(3, seed), plan, seed)
    observables = [
        control.split(random_operator(3, seed))[0],
        SparsePauliOp("YIY"),
        SparsePauliOp("I") ^ LINK,
    ]
    values, shares = zip(
        *(by_hand(plan, records.bits.astype(int), item) for item in observables), strict=True
    )
    result = hw.estimate(records, observables)
    assert np.allclose(result.evs, values)
    assert np.allclose(result.stds, np.linalg.norm(shares, axis=1))
    assert np.allclose(result.covariance(), np.inner(shares, shares))


@pytest.mark.usefixtures("no_few_shot_rule")
@pytest.mark.parametrize("repeated", [0, 37, 40_000])
def test_long_lists_agree_with_their_parts_and_their_sums(repeated):
    rng = np.random.default_rng(repeated)
    shots = [*([repeated, 131] if repeated else []), *[1] * 21_000]
    plan = hw.Plan.from_axes(random_axes(len(shots), 1), shots, num_qubits=70)
    records = hw.Records.from_bits(plan, rng.random((plan.num_shots, 70)) < rng.random(70))
    supports = [
        *itertools.combinations(range(29, 70), 2),
        *itertools.islice(itertools.combinations(range(70), 3), 820),
    ]
    terms = [
        SparsePauliOp.from_sparse_list([("Y" * len(qs), qs, 1 + qs[0])], 70) for qs in supports
    ]
    together, chosen = hw.estimate(records, terms), [0, 400, 819, 820, 1639]
    few = hw.estimate(records, [terms[i] for i in chosen])
    assert np.allclose(together.evs[chosen], few.evs)
    assert np.allclose(together.stds[chosen], few.stds)
    some = hw.estimate(records, terms[::12])
    total = hw.estimate(records, [sum(terms[::12]), terms[0] + terms[1]])
    assert total.evs[0] == pytest.approx(some.evs.sum())
    assert total.stds[0] ** 2 == pytest.approx(some.covariance().sum())
    pair = hw.estimate(records, [terms[0], terms[1639]])
    assert hw.estimate(records, terms[0] + terms[1639]).stds ** 2 == pytest.approx(
        pair.covariance().sum()
    )


@pytest.mark.usefixtures("no_few_shot_rule")
@given(st.integers(0, 10**6), st.sampled_from([600, 40_000]))
def test_pauli_strings_use_every_matching_shot(seed, shots):
    rng = np.random.default_rng(seed)
    letters, bits = rng.integers(3, size=(shots, 9)), rng.integers(2, size=(shots, 9))
    letters[: shots // 2] = 2
    records = hw.Records.from_pennylane(bits, letters)
    terms, shares, shadows = [("XY", [0, 8], 2), ("ZZ", [7, 8], -1), ("Z", [3], 0.5)], [], []
    value = 0
    for label, qubits, coeff in terms:
        match = (letters[:, qubits] == list(map("XYZ".index, label))).all(axis=1)
        outcome, count = coeff * (1 - 2 * bits[:, qubits]).prod(axis=1), match.sum()
        value += outcome[match].mean()
        shares.append(match * (outcome - outcome[match].mean()) / np.sqrt(count * (count - 1)))
        shadows.append(match * outcome * 3 ** len(qubits))
    total = SparsePauliOp.from_sparse_list(terms, 9)
    fitted, shadow = (
        hw.estimate(records, [total, total[0]], kernel=k) for k in ("fitted", "shadow")
    )
    assert fitted.evs[0] == pytest.approx(value)
    assert np.allclose(fitted.stds, np.linalg.norm([sum(shares), shares[0]], axis=1))
    samples = np.array([sum(shadows), shadows[0]])
    assert np.allclose(shadow.evs, samples.mean(axis=1))
    assert np.allclose(shadow.stds, samples.std(axis=1, ddof=1) / np.sqrt(shots))


@pytest.mark.usefixtures("no_few_shot_rule")
def test_the_shadow_kernel_takes_its_error_over_settings():
    plan = hw.random_plan(1, settings=20, shots_per_setting=25, seed=1)
    first, second = (sample(tilted_state(1, 1), plan, seed) for seed in (1, 2))
    outcomes = (1.0 - first.bits - second.bits).reshape(20, 25)
    means = 3 * plan.axes[:, 0, 1] * outcomes.mean(axis=1)
    result = hw.estimate(first + second, "Y", kernel="shadow")
    assert result.evs == pytest.approx(means.mean())
    assert result.stds == pytest.approx(means.std(ddof=1) / np.sqrt(20))


def test_the_shadow_kernel_of_chosen_settings_is_the_fitted_one():
    records = sample(tilted_state(2, 1), hw.make_plan(LINK, shots=600), 1)
    assert hw.estimate(records, LINK, kernel="shadow").evs == hw.estimate(records, LINK).evs


@pytest.mark.usefixtures("no_few_shot_rule")
@pytest.mark.parametrize("axis", [[0, 0, 1], [0.6, 0, 0.8]])
def test_correlated_terms_count_in_the_variance(axis):
    records = hw.Records.from_counts([axis], [{"00": 5000, "11": 5000}])
    total = SparsePauliOp(["IX", "XI", "IZ", "ZI"], np.repeat([axis[0], axis[2]], 2))
    assert hw.estimate(records, total).stds ** 2 * 9999 == pytest.approx(4)


@pytest.mark.parametrize("axes", [np.eye(3), random_axes(7, 1)])
def test_reversed_axes_and_the_order_of_shots_do_not_matter(axes):
    rng, plan = np.random.default_rng(1), hw.Plan.from_axes(axes, 90, num_qubits=2)
    records = sample(tilted_state(2, 1), plan, 1)
    flip, order = rng.random((plan.num_shots, 1)) < 0.5, rng.permutation(plan.num_shots)
    other = hw.Records.from_bits(
        (records.axes[:, 0] * (1 - 2 * flip))[order], (records.bits ^ flip)[order]
    )
    first, second = (
        hw.estimate(item, ["IY", LINK + SparsePauliOp("XI")]) for item in (records, other)
    )
    assert np.allclose([first.evs, first.stds], [second.evs, second.stds])


@pytest.mark.parametrize("axis", [[0, 0, 1], [0.6, 0, 0.8]])
@pytest.mark.parametrize("shots", [1, 4, 1000])
def test_equal_outcomes_get_the_error_of_eight_random_ones_more(axis, shots):
    records = hw.Records.from_counts([axis], [{"00": shots}])
    one = SparsePauliOp(["IX", "IZ"], [axis[0], axis[2]])
    result = hw.estimate(records, [one, one + one.apply_layout([1, 0])])
    error = np.sqrt(8 / (8 + shots - 1) / shots)
    assert np.allclose(result.evs, [1, 2])
    assert result.stds[0] == pytest.approx(error)
    # Both qubits may flip together.
    assert 2 * error <= result.stds[1] < 2.3 * error


def test_a_single_draw_has_no_zero_error_bar():
    plan = hw.random_plan(1, settings=1, shots_per_setting=50, seed=1)
    assert hw.estimate(sample(tilted_state(1, 1), plan, 1), "Z", kernel="shadow").stds >= 1


@pytest.mark.parametrize(
    ("plan", "observable", "dropped"),
    [
        (hw.random_plan(2, settings=50, seed=1), SparsePauliOp(["ZZ", "XY"], [1, 0.3]), 0.3),
        (hw.make_plan("ZZ", shots=50), SparsePauliOp(["ZZ", "XX"], [1, 1e-14]), 1e-14),
        (
            hw.Plan.from_axes([[1, 1, 0], [1, 0, 0]], 25, num_qubits=2),
            SparsePauliOp(["IY", "IZ"], [1, 0.3]),
            0.3,
        ),
    ],
)
def test_invisible_parts_are_refused_or_reported(plan, observable, dropped):
    records = sample(tilted_state(2, 1), plan, 1)
    with pytest.raises(hw.InvisibleObservableError, match="invisible='project'"):
        hw.estimate(records, observable)
    result = hw.estimate(records, observable, invisible="project")
    assert result.bias_bounds == pytest.approx(dropped, rel=1e-9, abs=0)
    visible = plan.kernel(observable, invisible="project").operator()
    assert result.evs == pytest.approx(hw.estimate(records, visible).evs)


@pytest.mark.parametrize("kernel", ["fitted", "shadow"])
@pytest.mark.parametrize("control", [hw.LocalPauli(), hw.GlobalAxes(random_axes(40, 1))])
def test_a_term_that_no_shot_saw_is_not_zero(kernel, control):
    records = sample(tilted_state(5, 1), hw.random_plan(5, control, settings=3, seed=1), 1)
    with pytest.raises(hw.InvisibleObservableError):
        hw.estimate(records, "XXXXX", kernel=kernel)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "best"},
        {"invisible": "ignore"},
        {"median_of_means": 0},
        {"mitigate_readout": True},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        hw.estimate(hw.Records.from_counts([[0, 0, 1]], [{"0": 5}]), "Z", **options)


def test_shots_are_freed_as_soon_as_their_records_and_results_are():
    records = sample(tilted_state(2, 1), hw.random_plan(2, settings=50, seed=1), 1)
    gc.disable()
    try:
        result = hw.estimate(records, "ZZ")
        sorted_shots = weakref.ref(Shots.of(records))
        del records, result
        assert sorted_shots() is None
    finally:
        gc.enable()


def test_threads_get_the_same_answers():
    observable = hw.GlobalSU2().split(random_operator(3, 1))[0]
    plan = hw.random_plan(3, settings=30, shots_per_setting=3000, seed=1)
    expected, records = (
        hw.estimate(sample(tilted_state(3, 1), plan, 1), observable),
        sample(tilted_state(3, 1), plan, 1),
    )

    def work(_):
        result = hw.estimate(records, observable)
        return result.evs, result.stds, hw.make_plan({"XY": 1, "YX": 1}, shots=100).variances

    with ThreadPoolExecutor(6) as pool:
        assert np.allclose(list(pool.map(work, range(12))), [expected.evs, expected.stds, 4])


def test_import_is_light_and_loops_work_with_no_writable_cache():
    script = """
import sys, qiskit_hwlearn as hw
heavy = {"numba", "cvxpy", "qiskit_aer", "qiskit_ibm_runtime", "matplotlib", "sklearn", "stim"}
assert not heavy & set(sys.modules)
print(hw.estimate(hw.Records.from_counts([[0, 0, 1]], [{"0": 3, "1": 1}]), "Z").evs)
from qiskit_hwlearn.model.loops import sum_products
print(sum_products.stats.cache_path)
"""
    # This leaves numba no place for a cache, as a read-only install and home folder would.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.split() == ["0.5", "None"]


def test_a_few_coarse_axes_do_not_blind_exact_ones():
    fine = sample(tilted_state(8, 1), hw.random_plan(8, settings=2000, seed=3), 1)
    coarse = hw.Records.from_counts([[0.31, 0.52, 0.8]], [{"0" * 8: 2}])
    alone, merged = (hw.estimate(records, "Z" * 8) for records in (fine, fine + coarse))
    assert abs(merged.evs - alone.evs) < alone.stds


@pytest.mark.parametrize("digits", [1, 2, 3])
def test_bias_bounds_cover_the_rounding_of_axes(digits):
    axes, state = random_axes(12, 5), tilted_state(2, 1)
    odds = probabilities(state, hw.Plan.from_axes(axes, 1, num_qubits=2))
    counts = [{f"{b:02b}": round(100_000 * p) for b, p in enumerate(row)} for row in odds]
    observables = ["IZ", "XX", hw.SymmetricProjector.dicke(2, 0)]
    records = hw.Records.from_counts(axes.round(digits), counts)
    result = hw.estimate(records, observables, invisible="project")
    truth = [*exact(state, ["IZ", "XX"]), state.probabilities()[0]]
    assert (np.abs(result.evs - truth) < result.bias_bounds).all()
    assert result.bias_bounds.max() < 40 * 10.0**-digits


def test_an_interval_allows_for_outcomes_that_never_came_up():
    result = hw.estimate(hw.Records.from_counts([[0, 0, 1]], [{"0": 100}]), ["Z", "I"])
    low, high = result.intervals(0.1)
    assert low[0] == pytest.approx(1 - 1.959964 * np.sqrt(8 / 107 / 100))
    assert low[1] == high[1] == 1
    with pytest.raises(ValueError, match=r"pass 0\.05"):
        result.intervals(0.95)
