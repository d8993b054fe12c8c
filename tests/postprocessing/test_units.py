"""Which shots are independent, which bit the detector saw, and what few shots can tell."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from scipy.stats import binom

import qiskit_hwlearn as hw
from tests.analyses.experiments import (
    ERRORS,
    measure,
    misread,
    repeated,
    with_fields,
)
from tests.reference import exact, probabilities, sample, tilted_state
from tests.synthetic import twirled_records, uneven

STATE = tilted_state(3, 4)


def shuffled(records, parts=7):
    """The same shots, dealt into parts and merged again."""
    turn = np.arange(records.num_shots) % parts
    return hw.Records.merge(*(records.select(turn == part) for part in range(parts)))


@pytest.mark.parametrize(("shots", "least"), [(10, 0.885), (30, 0.915), (100, 0.92)])
def test_the_least_binomial_coverage(shots, least):
    results = [
        hw.estimate(
            hw.Records.from_bits("Z", np.arange(shots)[:, None] < ones), {"I": 0.5, "Z": -0.5}
        )
        for ones in range(shots + 1)
    ]
    evs, stds = np.array([(result.evs, result.stds) for result in results]).T
    chances = np.linspace(0.001, 0.999, 500)[:, None]
    odds = binom.pmf(np.arange(shots + 1), shots, chances)
    assert (odds * (np.abs(evs - chances) < 1.96 * stds)).sum(axis=1).min() > least


def test_a_probability_that_never_came_up_has_one_error_by_either_call():
    records = hw.Records.from_bits("Z", [[0]] * 10)
    direct = hw.estimate(records, {"I": 0.5, "Z": 0.5}).stds
    assert direct == pytest.approx((8 / 17 / 40) ** 0.5)
    assert hw.counting_statistics(records).stds == pytest.approx(direct)


def test_shots_that_all_agree_leave_room_for_all_qubits_to_flip_together():
    mean = SparsePauliOp.from_sparse_list([("Z", [q], 1 / 40) for q in range(40)], 40)
    result = hw.estimate(hw.Records.from_bits("Z", np.zeros((1000, 40))), mean)
    assert 1.96 * result.stds == pytest.approx(2 * 2.76 / 1000, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"errors": "settings"}, {"kernel": "shadow"}])
def test_errors_scale_with_the_observable(options):
    records = sample(STATE, hw.random_plan(3, settings=40, shots_per_setting=50, seed=1), 1)
    plain = hw.estimate(records, {"IIX": 1, "YYI": 2}, **options).stds
    for scale in (1e-100, 1e100):
        scaled = hw.estimate(records, {"IIX": scale, "YYI": 2 * scale}, **options).stds
        assert scaled / scale == pytest.approx(plain)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda records: hw.estimate(records, "IYY"),
        lambda records: hw.estimate(records, "IYY", errors="settings"),
        lambda records: hw.estimate(records, "IYY", kernel="shadow"),
        lambda records: hw.purity(records, [0, 1], method="hamming"),
        lambda records: hw.purity(records, [0, 1], method="pauli"),
        lambda records: hw.counting_statistics(records, "Y", [0], errors="settings"),
        lambda records: hw.correlations(records, "XY"),
    ],
)
def test_the_order_of_the_shots_does_not_matter(analysis):
    plan = hw.random_plan(3, hw.LocalPauli(), settings=150, shots_per_setting=6, seed=1)
    records = repeated(sample(STATE, plan, 1), 3)
    expected, found = analysis(records), analysis(shuffled(records))
    np.testing.assert_allclose([found.evs, found.stds], [expected.evs, expected.stds], rtol=1e-8)


def test_repeating_random_settings_is_not_drawing_new_ones():
    axes = hw.random_plan(3, hw.LocalSU2(), settings=60, seed=1).axes
    rng = np.random.default_rng(1)

    def taken(seed):
        own = axes[rng.permutation(60)]
        bits = sample(STATE, hw.Plan.from_axes(own, 300), seed).bits.reshape(60, 300, 3)
        return hw.Records.from_bits(own, bits, drawn_from=hw.LocalSU2())

    once = taken(0)
    often = once.merge(*map(taken, range(1, 4)))
    for analysis in (
        lambda records: hw.purity(records, [0, 1, 2], method="hamming"),
        lambda records: hw.estimate(records, "IIY", kernel="shadow"),
    ):
        assert analysis(often).stds == pytest.approx(analysis(once).stds, rel=0.1)


def test_an_overlap_with_a_copy_of_the_same_shots_is_refused(tmp_path):
    plan = hw.random_plan(3, hw.LocalSU2(), settings=200, shots_per_setting=3, seed=1)
    records = sample(STATE, plan, 1)
    records.to_csv(tmp_path / "shots.csv")
    with pytest.raises(ValueError, match="copy"):
        hw.overlap(
            records, hw.Records.from_csv(tmp_path / "shots.csv", drawn_from=hw.LocalSU2()), [0]
        )


@pytest.mark.parametrize("control", [hw.GlobalSU2(), hw.LocalPauli()])
def test_the_shadow_kernel_with_an_atom_lost_in_one_job(control):
    def job(shots, lost):
        plan = hw.random_plan(3, control, settings=1000, shots_per_setting=shots, seed=shots)
        bits = sample(STATE, plan, 1).bits
        return hw.Records.from_bits(
            plan, bits, missing=np.broadcast_to([lost, False, False], bits.shape)
        )

    found = hw.estimate(job(2, False) + job(20, True), "IIY", kernel="shadow")
    assert abs(found.evs - exact(STATE, "IIY")) < 4 * found.stds < 0.25


@pytest.mark.usefixtures("no_few_shot_rule")
def test_lossy_spins_by_pairs_equal_their_pauli_strings():
    state, rng = tilted_state(4, 1), np.random.default_rng(1)
    moments = hw.spin_observables(4)
    records = measure(state, hw.make_plan(moments, shots=6000), rng, ERRORS, 500, 0.1)
    by_pairs = hw.estimate(records, moments)
    strings = hw.estimate(records, [hw.LocalPauli().split(item)[0] for item in moments])
    assert by_pairs.evs == pytest.approx(strings.evs, abs=0.1 * strings.stds.min())
    assert by_pairs.covariance() == pytest.approx(
        strings.covariance(), abs=0.02 * strings.stds.max() ** 2
    )


@pytest.mark.parametrize(
    "plan", [hw.make_plan, lambda o, shots: hw.random_plan(401, settings=shots, seed=1)]
)
def test_hundreds_of_lossy_spins_use_every_shot(plan):
    rng, plan = np.random.default_rng(1), plan(hw.spin_observables(401), shots=1500)
    bits = rng.random((1500, 401)) > (1 + plan.axes[:, :1, 2].repeat(plan.shots, axis=0)) / 2
    whole = hw.collective_spin(hw.Records.from_bits(plan, bits))
    lossy = hw.collective_spin(
        hw.Records.from_bits(plan, bits, missing=rng.random(bits.shape) < 0.01)
    )
    assert lossy.covariance_stds[0, 0] < 1.2 * whole.covariance_stds[0, 0]
    assert abs(lossy.covariance[0, 0] - whole.covariance[0, 0]) < whole.covariance_stds[0, 0]


@pytest.mark.parametrize(
    "up",
    [
        lambda records: hw.estimate(records, {"II": 0.5, "IZ": 0.5}).evs,
        lambda records: hw.counting_statistics(records, "Z", [0]).evs[0],
        lambda records: hw.estimate(records, hw.spin_observables(2)[2]).evs + 0.5,
        lambda records: hw.correlations(records, connected=False).evs[0, 1] * 10 + 0.5,
    ],
)
def test_readout_errors_on_an_axis_that_the_plan_holds_reversed(up, tmp_path):
    rng = np.random.default_rng(1)
    bits = misread(np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (25_000, 1)), [0.01, 0.21], rng)
    with open(tmp_path / "shots.csv", "w", newline="") as file:
        rows = np.column_stack([np.tile([0, 0, -1], (len(bits), 1)), bits]).tolist()
        csv.writer(file).writerows([["x", "y", "z", "q0", "q1"], *rows])
    records = hw.Records.from_csv(tmp_path / "shots.csv", hw.make_plan("ZZ", shots=len(bits)))
    records.with_readout_errors([0.01, 0.21]).save(tmp_path / "saved")
    assert up(hw.Records.load(tmp_path / "saved")) == pytest.approx(0.5, abs=0.08)


def test_stated_readout_errors_act_as_their_mean_under_twirling(tmp_path):
    plan = hw.make_plan("IIY", shots=40_000)
    twirled = twirled_records(probabilities(STATE, plan), plan, uneven, 20, 0, calibrate=False)
    found = hw.estimate(
        with_fields(twirled, twirls_readout=True).with_readout_errors([0.02, 0.12]), "IIY"
    )
    assert abs(found.evs - exact(STATE, "IIY")) < 3 * found.stds < 0.03
    with pytest.raises(ValueError, match="were twirled"):
        hw.estimate(twirled.with_readout_errors([0.02, 0.12]), "IIY")
    twirled.to_csv(tmp_path / "shots.csv")
    from_table = hw.estimate(hw.Records.from_csv(tmp_path / "shots.csv"), "IIY")
    assert from_table.stds == pytest.approx(hw.estimate(twirled, "IIY").stds)


@pytest.mark.filterwarnings("error")
def test_a_calibration_does_not_hold_for_shots_chosen_by_their_bits():
    bits = misread(np.tile([1, 0], (20_000, 1)), [0.05, 0.05], np.random.default_rng(1))
    records = hw.Records.from_bits("Z", bits).with_readout_errors([0.05, 0.05])
    chosen = records.select(records.bits.sum(axis=1) == 1)
    for analysis in (lambda r: hw.estimate(r, "IZ"), hw.counting_statistics):
        with pytest.raises(ValueError, match=r"perhaps by their outcomes.*post_select"):
            analysis(chosen)
    assert hw.estimate(chosen, "IZ", mitigate_readout=False).evs == pytest.approx(-1, abs=0.02)
    blind = records.select(np.arange(20_000) % 3 > 0, independent_of_outcomes=True)
    assert hw.estimate(blind, "IZ").evs == pytest.approx(-1, abs=0.02)


def test_one_randomization_falls_back_on_its_shots():
    records = sample(STATE, hw.make_plan("IIY", shots=500), 1)
    lone = hw.Records([replace(records._batches[0], twirl_of=np.zeros(500, dtype=int))])
    for analysis in (lambda r: hw.estimate(r, "IIY"), lambda r: hw.counting_statistics(r, "Y")):
        assert analysis(lone).stds == pytest.approx(analysis(records).stds)
    assert hw.derive(np.add, *[hw.estimate(lone, "IIY") for _ in "ab"]).stds == pytest.approx(
        2 * hw.estimate(records, "IIY").stds, rel=0.01
    )


def test_totals_of_one_qubit_with_detection_noise():
    rng = np.random.default_rng(1)
    ones = (rng.random((3, 20_000)) < 0.3) + rng.normal(0, 0.2, (3, 20_000))
    records = hw.Records.from_totals(["X", "Y", "Z"], ones, num_qubits=1, detection_noise=0.2)
    assert hw.collective_spin(records).mean == pytest.approx([0.2] * 3, abs=0.02)
    assert hw.collective_spin(records.with_readout_errors([0.1, 0.1])).mean == pytest.approx(
        [0.25] * 3, abs=0.02
    )
