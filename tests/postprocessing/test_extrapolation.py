import warnings
from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.optimize import curve_fit

import qiskit_hwlearn as hw
from qiskit_hwlearn.plans.noise_factors import factor_shares, variance_factor
from tests.reference import assert_unbiased_and_covering, exact, tilted_circuit, tilted_state
from tests.synthetic import FACTORS, Decaying, shot_noise, uneven

STATE = tilted_state(3, 4)
ENERGY = SparsePauliOp(["IIY", "IXI", "ZII", "IYY", "ZZI", "III"], [1, -0.7, 0.6, 0.8, 0.5, 2])
OBSERVABLES = [ENERGY, SparsePauliOp("IIY")]
PLAN = hw.make_plan(OBSERVABLES, shots=30_000)
NOISY = Decaying(STATE, PLAN, [0.04, 0.1, 0.07])
TRUTH = exact(STATE, OBSERVABLES)


def test_terms_with_different_decays_extrapolate_without_bias():
    with warnings.catch_warnings(action="error"):
        results = [hw.estimate(NOISY.records(seed, uneven), OBSERVABLES) for seed in range(200)]
    assert_unbiased_and_covering(results, TRUTH)
    fits = [result.extrapolation for result in results]
    assert TRUTH[0] - np.mean([fit.evs[0, 0] for fit in fits]) > 2 * fits[0].stds[0, 0]
    assert np.mean([fit.chi_squared for fit in fits], axis=0) == pytest.approx(1, abs=0.3)
    scatter = np.cov([result.evs for result in results], rowvar=False)
    assert results[0].covariance() == pytest.approx(scatter, rel=0.35)


def test_each_model_is_the_weighted_fit_of_the_values_at_the_factors():
    records = NOISY.records(0)
    parts = records.split("noise_factor")
    values = np.array([hw.estimate(part, "IIY").evs for part in parts.values()])
    roots = np.sqrt([part.num_shots for part in parts.values()]) / FACTORS
    weights = [1 / hw.estimate(part, "IIY").stds for part in parts.values()]
    (size, _), _ = curve_fit(lambda x, a, b: a * np.exp(-b * x), FACTORS, values, sigma=1 / roots)
    expected = {
        "exponential": size,
        "linear": np.polyfit(FACTORS, values, 1, w=weights)[-1],
        "quadratic": np.polyfit(FACTORS, values, 2, w=weights)[-1],
    }
    for model, value in expected.items():
        result = hw.estimate(records, "IIY", extrapolate=model)
        assert result.evs == pytest.approx(value, abs=1e-4)
        assert result.extrapolation.models == model
        assert result.extrapolation.evs == pytest.approx(values)
        assert result.extrapolation.by_model == pytest.approx(expected, abs=1e-4)
    assert result.extrapolation.model_spread == pytest.approx(
        np.ptp([*expected.values()]), abs=1e-4
    )
    raw = hw.estimate(records, "IIY", extrapolate=False)
    assert (raw.evs, raw.extrapolation) == (pytest.approx(values[0]), None)


def test_the_shares_give_far_less_variance_than_equal_ones():
    shares = factor_shares(FACTORS)
    rows = np.exp(-0.1 * np.array(FACTORS))[:, None] * np.vander(FACTORS, 2, increasing=True)

    def variance(q):
        roots = np.sqrt(q) / FACTORS
        return (np.linalg.pinv(roots[:, None] * rows)[0] * roots) ** 2 @ (1 / q)

    others = 0.11 + 0.67 * np.random.default_rng(0).dirichlet(np.ones(3), 500)
    assert variance_factor(FACTORS) == pytest.approx(variance(shares))
    assert variance(shares) <= min(map(variance, others)) * (1 + 1e-6)
    assert variance(shares) < 0.6 * variance(np.full(3, 1 / 3))


@pytest.mark.parametrize(
    ("plan", "kernel"),
    [
        (lambda: hw.make_plan(ENERGY, hw.LocalPauli(), shots=60_000), None),
        (lambda: hw.make_plan(ENERGY, shots=60_000, state=STATE), None),
        (lambda: hw.random_plan(3, settings=30, shots_per_setting=3000, seed=1), "tuned"),
        (lambda: hw.random_plan(3, settings=150_000, seed=1), "shadow"),
        (lambda: hw.random_plan(3, hw.LocalPauli(), settings=150_000, seed=1), None),
        (
            lambda: hw.make_plan(
                ENERGY, hw.UnitarySet([tilted_circuit(3, s) for s in range(14)]), shots=400_000
            ),
            None,
        ),
    ],
)
def test_every_kind_of_plan_and_kernel(plan, kernel, tmp_path):
    Decaying(STATE, plan(), 0.03 if kernel is None else 0.1).records(1).save(tmp_path / "shots")
    result = hw.estimate(hw.Records.load(tmp_path / "shots"), ENERGY, kernel=kernel)
    assert abs(result.evs - TRUTH[0]) < 3.5 * result.stds
    assert abs(result.extrapolation.evs[-1] - TRUTH[0]) > 3.5 * result.extrapolation.stds[-1]


def test_a_projector_decays_to_its_value_in_the_mixed_state():
    projector = hw.SymmetricProjector([1, 0.4j, 0, 0.8])
    state = Statevector(np.array([1, *[0.4j / 3**0.5] * 2, 0, 0.4j / 3**0.5, 0, 0, 0.8]) / 1.8**0.5)
    mixed = Decaying(state, hw.make_plan(projector, shots=400_000), 0)
    for number, factor in enumerate(FACTORS):
        kept = np.exp(-0.25 * factor)
        mixed.odds[number] = kept * mixed.odds[number] + (1 - kept) / 8
    result = hw.estimate(mixed.records(0), projector)
    assert abs(result.evs - 1) < 3 * shot_noise(result) < 0.015


def test_a_projector_too_wide_to_expand_decays_to_its_mixed_value_too():
    """The counts are exact: a part 2^−λ of the shots is pure, and the rest is uniform."""
    batches = []
    for factor in FACTORS:
        pure = 2 ** (16 - int(factor))
        counts = {f"{outcome:011b}": (2**16 - pure) // 2**11 for outcome in range(2**11)}
        counts["0" * 11] += pure
        (batch,) = hw.Records.from_counts([(0, 0, 1)], [counts])._batches
        batches.append(replace(batch, noise_factor=factor))
    assert hw.estimate(hw.Records(batches), "0" * 11).evs == pytest.approx(1, abs=1e-4)


def test_a_signal_that_is_lost_in_noise_gets_a_wide_error_bar():
    with pytest.warns(hw.HWLearnWarning, match="lost in noise"):
        result = hw.estimate(Decaying(STATE, PLAN, 9).records(0), OBSERVABLES)
    assert np.abs(result.evs - [2, 0]).max() < 0.2
    assert (np.abs(result.evs - TRUTH) < 1.96 * result.stds).all()


@pytest.mark.filterwarnings("ignore:The extrapolated value")
@pytest.mark.parametrize("rate", [0.5, 1, 2, 3, 5])
@pytest.mark.parametrize("truth", [1, -0.5, 0])
def test_the_error_bar_covers_however_far_the_signal_has_decayed(rate, truth):
    factors, rng = np.repeat([1, 3, 5], [1300, 300, 400]), np.random.default_rng(0)
    results = []
    for _ in range(60):
        bits = rng.random((2000, 1)) > (1 + truth * np.exp(-rate * factors[:, None])) / 2
        results.append(
            hw.estimate(hw.Records.from_bits("Z", bits, labels={"noise_factor": factors}), "Z")
        )
    misses = [abs(result.evs - truth) / result.stds for result in results]
    assert np.mean(np.less(misses, 1.96)) > 0.88
    assert max(misses) < 4


@pytest.mark.filterwarnings("ignore:The extrapolated value")
def test_what_a_fit_leaves_open_is_the_same_error_in_every_result():
    records = Decaying(STATE, PLAN, 4).records(0)
    once, doubled = hw.estimate(records, "IIY"), hw.estimate(records, {"IIY": -2})
    assert once.stds > 0.2
    assert hw.derive(lambda a, b: 2 * a + b, once, doubled).stds < 1e-6


def test_a_term_that_is_zero_borrows_the_rate_of_the_others():
    records = Decaying(Statevector.from_label("000"), PLAN, 0.1).records(0)
    with warnings.catch_warnings(action="error"):
        result = hw.estimate(records, {"ZII": 1, "IXI": 1})
    assert abs(result.evs - 1) < 3 * result.stds < 0.1


@pytest.mark.filterwarnings("ignore:The extrapolated value")
@pytest.mark.parametrize("rate", [0.3, 0.8])
def test_long_strings_that_die_first_stay_within_the_error_bar(rate):
    zeros = Decaying(Statevector.from_int(0, 2**8), hw.make_plan("Z" * 8, shots=15_000), rate)
    plan = hw.random_plan(3, hw.LocalPauli(), settings=6000, seed=1)
    misses = []
    for seed in range(20):
        records = zeros.records(seed)
        counts = hw.counting_statistics(records)
        both = hw.estimate(records, {"I" * 7 + "Z": 0.5, "Z" * 8: 0.5})
        purity = hw.purity(Decaying(STATE, plan, rate).records(seed), [0, 1, 2])
        misses.append([abs(r.evs.flat[0] - 1) / r.stds.flat[0] for r in (counts, both, purity)])
    assert (np.mean(np.less(misses, 1.96), axis=0) >= 0.8).all()


def imported(factors, ones):
    bits = np.arange(1000)[:, None] < np.reshape(ones, (-1, 1, 1))
    labels = {"noise_factor": np.repeat(factors, 1000)}
    return hw.Records.from_bits("Z", bits.reshape(-1, 1), labels=labels)


@pytest.mark.filterwarnings("ignore:The extrapolated value")
def test_a_series_that_no_exponential_fits_does_not_get_the_error_of_a_line():
    records = imported([1, 3, 5], [380, 480, 590])
    line, found = (hw.estimate(records, "Z", extrapolate=model) for model in ("linear", None))
    assert found.stds > 2 * line.stds


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The extrapolated value")
def test_factors_that_hardly_differ():
    same = hw.estimate(imported([1.1, np.float32(1.1), 3], [100, 120, 200]), "Z")
    assert same.extrapolation.factors.tolist() == [1.1, 3]
    assert hw.estimate(imported([1, 1 + 1e-9], [100, 120]), "Z").extrapolation is None
    for factors in ([1, 1.0001], [50, 50.01, 50.02]):
        found = hw.estimate(imported(factors, [100, 120, 110][: len(factors)]), "Z")
        assert abs(found.evs - 1) < 2 * found.stds


@pytest.mark.parametrize("second", [1.001, 1.1, 1.5])
def test_factors_that_lie_close_together_stay_stable(second):
    noisy = Decaying(STATE, hw.make_plan("IIY", shots=6000), 0.6, (1, second, 5))
    results = [hw.estimate(noisy.records(seed), "IIY") for seed in range(30)]
    errors = np.array([result.evs - TRUTH[1] for result in results])
    assert np.abs(errors).max() < 0.4
    assert np.mean(np.abs(errors) < [1.96 * result.stds for result in results]) > 0.85


def test_noise_factors_come_through_a_table_and_are_checked(tmp_path):
    records = NOISY.records(0)
    records.to_csv(tmp_path / "shots.csv")
    found = hw.estimate(hw.Records.from_csv(tmp_path / "shots.csv"), OBSERVABLES)
    expected = hw.estimate(records, OBSERVABLES)
    np.testing.assert_allclose([found.evs, found.stds], [expected.evs, expected.stds], rtol=1e-6)
    for factors in ([0, 1], [1, np.nan], ["low", "high"]):
        bad = hw.Records.from_bits("Z", [[0], [1]], labels={"noise_factor": factors})
        with pytest.raises(ValueError, match="in numbers above 0"):
            hw.estimate(bad, "Z")


def test_values_that_no_model_fits_warn():
    low, middle, high = Decaying(STATE, PLAN, 0.2).records(0)._batches
    swapped = [low, replace(high, noise_factor=3.0), replace(middle, noise_factor=5.0)]
    with pytest.warns(UserWarning, match="does not follow the model"):
        hw.estimate(hw.Records(swapped), "IIY")
    with pytest.warns(UserWarning, match="outside the range"):
        far = hw.estimate(
            hw.Records([replace(low, noise_factor=4.8), high]), "IIY", extrapolate="linear"
        )
    assert abs(far.evs) - far.stds <= 1


def test_the_error_bar_covers_a_model_that_the_data_refute():
    plan = hw.Plan.from_axes([(0, 1, 0)], 3 * 10**6, num_qubits=3)
    with pytest.warns(UserWarning, match="does not follow the model"):
        result = hw.estimate(Decaying(STATE, plan, 0.15).records(0), "IIY", extrapolate="linear")
    assert 0.01 < abs(result.evs - exact(STATE, "IIY")) < 1.96 * result.stds < 0.2


def test_what_cannot_be_extrapolated_is_refused():
    records = NOISY.records(0)
    two = hw.Records(records._batches[:2])
    calls = {
        "needs at least 3": lambda: hw.estimate(two, ENERGY, extrapolate="quadratic"),
        "needs at least 2": lambda: hw.estimate(
            records.split("noise_factor")[3], ENERGY, extrapolate="linear"
        ),
        "must be one of": lambda: hw.estimate(records, ENERGY, extrapolate="cubic"),
        "Medians": lambda: hw.estimate(records, ENERGY, median_of_means=3),
        "No bound covers": lambda: hw.estimate(records, ENERGY).intervals(method="rigorous"),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_the_plot_shows_the_factors_and_the_fit():
    from matplotlib.figure import Figure

    result = hw.estimate(NOISY.records(0), OBSERVABLES)
    ax = hw.plotting.plot_extrapolation(result, 1, ax=Figure().add_subplot())
    (curve,) = (line for line in ax.lines if line.get_label().startswith("Fit"))
    assert curve.get_ydata()[0] == pytest.approx(result.evs[1])
    assert ax.lines[0].get_ydata() == pytest.approx(result.extrapolation.evs[1])
    with pytest.raises(ValueError, match="noise_factors"):
        hw.plotting.plot_extrapolation(hw.estimate(NOISY.records(0), ENERGY, extrapolate=False))


def test_jobs_that_disagree_only_at_a_higher_factor_widen_the_error_bar():
    plan = hw.Plan.from_axes([(0, 1, 0)], 10**5, num_qubits=3)
    rng = np.random.default_rng(0)
    steady, drifting = [], []
    for seed in range(6):
        low, *higher = Decaying(STATE, plan, 0.1).records(seed)._batches
        steady += [low, *higher]
        drifting += [
            low,
            *Decaying(STATE, plan, rng.uniform(0.05, 0.15)).records(seed)._batches[1:],
        ]
    with pytest.warns(UserWarning, match="disagree"):
        result = hw.estimate(hw.Records(drifting), "IIY")
    assert result.stds > 2 * hw.estimate(hw.Records(steady), "IIY").stds
