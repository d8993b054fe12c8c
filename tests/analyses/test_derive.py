"""Functions of results, against a bootstrap, pyerrors and repeated experiments."""

import copy
import dataclasses
import pickle

import numpy as np
import pyerrors
import pytest
from qiskit.quantum_info import SparsePauliOp, partial_trace
from scipy.optimize import curve_fit
from scipy.special import entr

import qiskit_hwlearn as hw
from tests.analyses.experiments import (
    ERRORS,
    measure,
    misread,
    repeated,
    with_fields,
)
from tests.reference import (
    assert_unbiased_and_covering,
    exact,
    sample,
    tilted_state,
)
from tests.synthetic import Decaying

STATE = tilted_state(3, 4)
ALONG_Y = hw.Plan.from_axes([[0, 1, 0]], 4000, num_qubits=3)
STRINGS = ["IIY", "IYI", "IYY"]


def mixed_bag(values):
    return np.array([values[0] * np.exp(values[1]), values[2] - values[0] * values[1]])


@pytest.mark.usefixtures("no_few_shot_rule")
def test_against_pyerrors():
    jobs = [sample(STATE, ALONG_Y, seed) for seed in range(2)]
    series = []
    for name, records in zip("ab", jobs, strict=True):
        first, second, _ = 1.0 - 2 * records.bits.T
        series.append([pyerrors.Obs([row], [name]) for row in (first, second, first * second)])
    (a, b, ab), (other, _, _) = series
    expected = [a * np.exp(b) + other, (ab - a * b) / (2 + other)]
    for item in expected:
        item.gamma_method(S=0)

    def formula(values, other):
        first, second = mixed_bag(values)
        return [first + other, second / (2 + other)]

    found = hw.derive(formula, hw.estimate(jobs[0], STRINGS), hw.estimate(jobs[1], "IIY"))
    assert found.evs == pytest.approx([item.value for item in expected])
    assert found.stds == pytest.approx([item.dvalue for item in expected], rel=1e-5)


def across_analyses(records):
    def formula(strings, counts, matrix, spin):
        return [*mixed_bag(strings), counts[0] / (2 + strings[0]), matrix[0, 1] - counts[3] + spin]

    analyses = (hw.counting_statistics(records, "Y"), hw.correlations(records, "YY"))
    spin = hw.estimate(records, hw.spin_observables(3)[6])
    return hw.derive(formula, hw.estimate(records, STRINGS), *analyses, spin)


def test_against_a_bootstrap_over_twirls_and_calibration_shots():
    rng = np.random.default_rng(1)
    plan = hw.Plan.from_axes([[0, 1, 0]], 1500, num_qubits=3)
    bits = misread(sample(STATE, plan, 1).bits, ERRORS[:3], rng)
    zeros, ones = (misread(np.full((1500, 3), bit), ERRORS[:3], rng) for bit in (0, 1))

    def analysed(*tables):
        records = repeated(hw.Records.from_bits("Y", tables[0]), 2)
        records = with_fields(records, twirls_readout=False)
        return across_analyses(records.with_calibration(*tables[1:]))

    resampled = (
        analysed(*(rng.choice(table, 1500) for table in (bits, zeros, ones))) for _ in range(200)
    )
    scatter = np.cov([result.evs for result in resampled], rowvar=False)
    found = analysed(bits, zeros, ones)
    assert found.stds == pytest.approx(np.sqrt(scatter.diagonal()), rel=0.13)
    scales = np.outer(found.stds, found.stds)
    assert found.covariance() / scales == pytest.approx(scatter / scales, abs=0.27)


def test_a_mutual_information_from_two_methods_covers():
    def information(first, second, both):
        return np.log2(both / (first * second))

    results = []
    for seed in range(150):
        plan = hw.random_plan(3, hw.LocalSU2(), settings=200, shots_per_setting=20, seed=seed)
        records = sample(STATE, plan, seed)
        parts = [hw.purity(records, [0], method="pauli"), hw.purity(records, [1], method="hamming")]
        results.append(hw.derive(information, *parts, hw.purity(records, [0, 1], method="hamming")))
    truth = (partial_trace(STATE, rest).purity().real for rest in ([1, 2], [0, 2], [2]))
    assert_unbiased_and_covering(results, information(*truth), low=0.9, high=0.99)


@pytest.mark.parametrize("shots", [9, 3000])
def test_one_quantity_by_three_calls_has_one_error_and_no_difference(shots):
    records = hw.Records.from_bits("Z", np.arange(shots)[:, None] < 1 + shots // 9)
    records = records.with_readout_errors([0.01, 0.05], [0.002, 0.003])
    direct = hw.estimate(records, {"I": 0.5, "Z": -0.5})
    derived = hw.derive(lambda z: (1 - z) / 2, hw.estimate(records, "Z"))
    counted = hw.derive(lambda odds: odds[1], hw.counting_statistics(records))
    assert derived.stds == pytest.approx(direct.stds)
    for other in (derived, counted):
        assert other.evs == pytest.approx(direct.evs, abs=1e-3 * direct.stds)
        assert hw.derive(np.subtract, direct, other).stds < 1e-3 * direct.stds
    assert [1, -1] @ hw.estimate(records, ["Z", "Z"]).covariance() @ [1, -1] == pytest.approx(
        0, abs=1e-12
    )


def test_shared_shots_are_known_after_selecting_splitting_merging_and_saving(tmp_path):
    bits = sample(STATE, ALONG_Y, 1).bits
    records = hw.Records.from_bits("Y", bits, labels={"day": np.arange(4000) % 4})
    days = records.split("day")
    days[3].merge(days[1], days[2], days[0]).save(tmp_path / "again")
    whole = hw.estimate(records, "IYY")

    def gap(other):
        return hw.derive(np.subtract, whole, hw.estimate(other, "IYY")).stds / whole.stds

    assert gap(hw.Records.load(tmp_path / "again")) < 1e-6
    # A part's mean has the covariance of the whole with the whole.
    assert gap(records.select(np.arange(4000) < 2000)) == pytest.approx(1, rel=0.03)
    assert gap(days[2]) == pytest.approx(3**0.5, rel=0.05)
    assert gap(hw.Records.from_bits("Y", bits)) == pytest.approx(2**0.5, rel=1e-3)


def test_a_shared_calibration_cancels_and_another_does_not():
    rng, plan = np.random.default_rng(1), hw.Plan.from_axes([[0, 1, 0]], 200_000, num_qubits=3)
    first, second = (measure(STATE, plan, rng, ERRORS, 300) for _ in range(2))
    is_early = np.arange(200_000) < 100_000
    halves = [first.select(mask, independent_of_outcomes=True) for mask in (is_early, ~is_early)]
    early, late, other = (hw.estimate(part, "IIY") for part in (*halves, second))
    assert hw.derive(np.subtract, early, late).stds < 0.3 * early.stds
    assert hw.derive(np.subtract, early, other).stds == pytest.approx(
        np.hypot(early.stds, other.stds)
    )


def test_a_fit_along_a_scan_covers():
    times, rng, results = np.arange(6.0), np.random.default_rng(1), []

    def decay(time, size, rate):
        return size * np.exp(-rate * time)

    for _ in range(150):
        bits = rng.random((6, 500, 1)) > (1 + decay(times, 0.9, 0.3)[:, None, None]) / 2
        records = hw.Records.from_bits(["Z"] * 6, bits, labels={"time": times[:, None]})
        scan = hw.estimate(records, "Z", by="time")
        results.append(hw.derive(lambda z: curve_fit(decay, times, z, [1, 0.2])[0], scan))
    assert_unbiased_and_covering(results, [0.9, 0.3], low=0.9, high=0.99)
    assert results[0].points is None
    assert hw.derive(np.square, scan).points.tolist() == times.tolist()


def test_a_spin_enters_as_its_mean_and_covariance():
    spin = hw.collective_spin(sample(STATE, hw.make_plan(hw.spin_observables(3), shots=9000), 1))
    found = hw.derive(lambda pair: [pair[0][1], pair[1][0, 2], pair[1][2, 0]], spin)
    assert found.stds == pytest.approx([spin.mean_stds[1], *[spin.covariance_stds[0, 2]] * 2])
    along = np.array([1, 2, -2]) / 3
    variance = hw.derive(lambda pair: along @ pair[1] @ along, spin)
    assert (variance.evs, variance.stds) == pytest.approx(spin.variance_along(along))
    (low, lower), (high, higher) = spin.intervals()
    assert (high - low) / spin.mean_stds == pytest.approx(2 * 2.8653, rel=1e-4)
    assert (higher + lower) / 2 == pytest.approx(spin.covariance)


def test_bias_bounds_carry_through():
    observable = SparsePauliOp(["IIY", "IXI"], [1, 0.05])
    result = hw.estimate(sample(STATE, ALONG_Y, 1), observable, invisible="project")
    found = hw.derive(lambda value: -3 * value + 1, result)
    assert found.bias_bounds == pytest.approx(0.15)
    low, high = found.intervals()
    assert (high - low) / 2 == pytest.approx(0.15 + 1.959964 * found.stds)
    assert low < 1 - 3 * exact(STATE, observable) < high


def near_zero(means, seed):
    bits = np.random.default_rng(seed).random((400, len(means))) > (1 + np.array(means)) / 2
    return hw.estimate(hw.Records.from_bits("Z", bits), ["IZ", "ZI"])


@pytest.mark.parametrize(
    ("f", "means"),
    [
        (lambda z: z[0] ** 2, [0.025, 0]),
        (lambda z: z[0] * z[1], [0.05, -0.05]),
        (lambda z: z[0] / z[1], [0.3, 0.08]),
        (lambda z: np.sqrt(z[0] + 0.2), [-0.1, 0]),
    ],
    ids=["square", "product", "ratio", "root"],
)
def test_error_bars_cover_where_f_bends(f, means):
    with np.errstate(invalid="ignore"):
        results = [hw.derive(f, near_zero(means, seed)) for seed in range(200)]
    covered = [abs(r.evs - f(means)) <= 1.96 * r.stds for r in results if np.isfinite(r.evs)]
    assert np.mean(covered) > 0.92


def test_a_bias_bound_holds_where_f_bends():
    lacking = SparsePauliOp(["IIY", "IXI"], [1e-3, 1])
    result = hw.estimate(sample(STATE, ALONG_Y, 1), lacking, invisible="project")
    found = hw.derive(np.square, result)
    assert found.bias_bounds == pytest.approx(1, abs=0.01)


def test_an_undefined_value_leaves_the_others():
    inputs = near_zero([0, 0], 1)
    with np.errstate(invalid="ignore"):
        found = hw.derive(lambda z: [np.log(z[0] - 5), z[1]], inputs)
    assert np.isnan([found.evs[0], found.stds[0]]).all()
    assert found.stds[1] == pytest.approx(inputs.stds[1])


@pytest.mark.filterwarnings("error")
def test_what_cancels_or_has_no_value_draws_no_warning():
    records = sample(STATE, ALONG_Y, 1)
    total, counts = (
        hw.estimate(records, {"IIY": 1, "IYI": 1, "YII": 1}),
        hw.counting_statistics(records, "Y"),
    )
    assert hw.derive(lambda a, odds: a - odds @ [3, 1, -1, -3], total, counts).stds < 1e-6
    masked = hw.derive(lambda odds: np.ma.masked_array(odds, [0, 1, 0, 0]), counts)
    assert np.isnan(masked.evs).tolist() == np.isnan(masked.stds).tolist() == [0, 1, 0, 0]
    assert np.isnan(hw.derive(lambda a: a + np.inf, total).stds)


def test_a_value_at_the_edge_of_the_domain_has_an_error():
    counts = hw.counting_statistics(hw.Records.from_counts("Z", {"00": 700, "01": 300}))
    entropy = hw.derive(lambda odds: entr(odds).sum(), counts)
    assert 0.01 < entropy.stds < 0.03


SQUARE = hw.Records.from_bits(
    "Y", sample(STATE, ALONG_Y, 1).bits, labels={"time": np.arange(4000) % 3}
)
TIMES = np.arange(3.0)


@pytest.mark.parametrize(
    ("function", "keeps_points"),
    [
        (lambda z: z - z.mean(axis=0), True),
        (lambda z: z[:, 0] * TIMES, True),
        (lambda z: np.gradient(z[:, 0], TIMES), True),
        (lambda z: z.cumsum(axis=0), True),
        (lambda z: z.mean(axis=0), False),
        (lambda z: z[1], False),
        (lambda z: z[::-1], False),
        (lambda z: z.T, False),
        (lambda z: np.polyfit(TIMES + 0.5, z[:, 0], 2), False),
    ],
)
def test_an_axis_that_only_has_the_length_of_the_scan_gets_no_points(function, keeps_points):
    found = hw.derive(function, hw.estimate(SQUARE, STRINGS, by="time"))
    assert (found.points is not None) == keeps_points


def test_scans_at_other_points_warn():
    early, late = (
        hw.estimate(SQUARE.select(SQUARE.labels["time"] != left_out), "IIY", by="time")
        for left_out in (2, 0)
    )
    with pytest.warns(hw.HWLearnWarning, match="different values of 'time'"):
        assert hw.derive(np.subtract, early, late).points is None


def test_jobs_that_agree_by_chance_cancel_no_shot_noise():
    bits = sample(STATE, ALONG_Y, 1).bits
    records = hw.Records.from_bits("Y", bits).merge(hw.Records.from_bits("Y", bits[::-1]))
    by_job, by_shot = (hw.estimate(records, STRINGS, errors=e) for e in ("settings", "shots"))
    expected = hw.estimate(records, {"IIY": 1, "IYI": -0.1})
    found = hw.derive(lambda a, b: a[0] - 0.1 * b[1], by_job, by_shot)
    assert found.stds > 0.99 * expected.stds
    both = hw.derive(np.append, by_job, by_shot)
    assert np.linalg.eigvalsh(both.covariance()).min() > -1e-15
    assert both.covariance().diagonal() == pytest.approx(np.append(by_job.stds, by_shot.stds) ** 2)


def test_a_result_that_was_edited_is_refused():
    records = sample(STATE, hw.random_plan(3, hw.LocalPauli(), settings=300, seed=1), 1)
    found = hw.purity(records, [[0], [1]])
    assert dataclasses.asdict(found)["evs"] == pytest.approx(found.evs)
    widened = dataclasses.replace(found, stds=2 * found.stds)
    found.evs[0] = 1
    for edited in (found, widened):
        with pytest.raises(ValueError, match="changed by hand"):
            hw.derive(np.sum, edited)


def test_an_estimate_goes_to_another_process_with_its_numbers():
    plan = hw.make_plan("IIY", shots=30_000)
    found = hw.estimate(Decaying(STATE, plan, 0.1).records(0), "IIY")
    sent = pickle.loads(pickle.dumps(found))  # noqa: S301
    assert sent.intervals() == found.intervals()
    assert sent.extrapolation.by_model == found.extrapolation.by_model
    assert copy.deepcopy(found).covariance() == copy.copy(found).covariance() > 0


def test_copies_and_numbers_typed_in():
    records = sample(STATE, hw.make_plan(hw.spin_observables(3), shots=900), 1)
    found, spin = hw.purity(records, [0]), hw.collective_spin(records)
    assert hw.derive(np.subtract, found, copy.deepcopy(found)).stds == 0
    sent, sent_spin = pickle.loads(pickle.dumps((found, spin)))  # noqa: S301
    assert sent.intervals() == found.intervals()
    assert sent_spin.variance_along("Y") == pytest.approx(spin.variance_along("Y"), rel=0.02)
    with pytest.raises(ValueError, match="another process"):
        hw.derive(np.sqrt, sent)
    typed = hw.PurityResult([1, 0], [0.03, 0.04])
    assert hw.derive(np.sum, typed).stds == pytest.approx(0.05)
    assert typed.intervals()[1] == pytest.approx([1.0672, 0.0897], abs=1e-4)


def test_refusals():
    records = sample(STATE, ALONG_Y, 1)
    result, median = (hw.estimate(records, STRINGS, median_of_means=k) for k in (None, 3))
    for arguments, words in [
        ((result, np.sum), "function and then results"),
        ((np.sum,), "function and then results"),
        ((np.sum, result.evs), "not a result"),
        ((lambda values: (values, values[0]), result), "one array"),
        ((lambda values: values[:0], result), "empty"),
        ((np.sum, median), "Medians"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            hw.derive(*arguments)
    with pytest.raises(ValueError, match="only for the linear"):
        hw.derive(np.sum, result).intervals(method="rigorous")
