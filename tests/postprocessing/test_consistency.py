import warnings

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from tests.reference import draw_bits, exact, probabilities, random_axes, sample, tilted_state

STATE = tilted_state(3, 4)
OBSERVABLES = [
    SparsePauliOp(["IIY", "IXI", "ZZI", "IYY"], [1, -0.7, 0.5, 0.8]),
    SparsePauliOp("IIY"),
]
TRUTH = exact(STATE, OBSERVABLES)


def turned_by_a_wrong_angle(plan, size, rng):
    """Scale the polar angle of every rotation by its own random factor."""
    axes = plan.axes
    polar = np.arccos(axes[..., 2]) * (1 + size * rng.normal(size=(len(axes), 1)))
    flat = axes[..., :2] / np.maximum(np.linalg.norm(axes[..., :2], axis=-1, keepdims=True), 1e-30)
    true = np.concatenate([flat * np.sin(polar)[..., None], np.cos(polar)[..., None]], axis=-1)
    odds = probabilities(STATE, hw.Plan.from_axes(true, plan.shots))
    return hw.Records.from_bits(plan, draw_bits(odds, plan.shots, rng))


@pytest.mark.parametrize(
    ("control", "settings", "shots"),
    [(hw.GlobalSU2(), 9, 200), (hw.GlobalSU2(), 100, 5), (hw.LocalPauli(), 60, 40)],
)
def test_exact_settings_give_one_and_no_warning(control, settings, shots):
    plan = hw.random_plan(3, control, settings=settings, shots_per_setting=shots, seed=1)
    with warnings.catch_warnings(action="error"):
        found = [hw.estimate(sample(STATE, plan, s), OBSERVABLES).consistency for s in range(80)]
    assert np.mean(found, axis=0) == pytest.approx(1, abs=0.2)


def test_a_projector_is_checked_between_jobs_and_between_settings_that_are_spare():
    projector, rng = hw.SymmetricProjector([1, 0.4j, 0, 0.8]), np.random.default_rng(0)
    many = hw.random_plan(3, settings=100, shots_per_setting=2000, seed=1)
    with pytest.warns(UserWarning, match="disagree"):
        hw.estimate(turned_by_a_wrong_angle(many, 0.1, rng), projector)
    few = hw.make_plan(projector, shots=50_000)
    first = sample(STATE, few, 0)
    assert np.isnan(hw.estimate(first, projector).consistency)
    with pytest.warns(UserWarning, match="disagree"):
        hw.estimate(first.merge(sample(tilted_state(3, 5), few, 1)), projector)


@pytest.mark.filterwarnings("error")
def test_days_with_their_own_calibrations_agree():
    plan, rng = hw.Plan.from_axes(np.eye(3), 20_000, num_qubits=3), np.random.default_rng(0)
    odds, zeros = probabilities(STATE, plan), np.zeros((500, 3), dtype=int)

    def day(number, rate):
        def read(bits):
            return bits ^ (rng.random(bits.shape) < np.where(bits, rate, 0.02))

        bits = read(draw_bits(odds, plan.shots, rng))
        records = hw.Records.from_bits(plan, bits, labels={"day": number})
        return records.with_calibration(read(zeros), read(zeros + 1))

    runs = [day(0, 0.03).merge(day(1, 0.1), day(2, 0.15)) for _ in range(30)]
    found = [hw.estimate(records, ["IIY", "ZII"]).consistency for records in runs]
    assert np.mean(found) == pytest.approx(1, abs=0.35)
    hw.counting_statistics(runs[0])


def test_it_is_the_textbook_chi_squared_for_one_term():
    axes = random_axes(40, 2)
    records = turned_by_a_wrong_angle(
        hw.Plan.from_axes(axes, 4000, num_qubits=3), 0.03, np.random.default_rng(0)
    )
    means = 1 - 2 * records.bits[:, 0].reshape(40, -1).mean(axis=1)
    residuals = means - axes @ np.linalg.lstsq(axes, means)[0]
    expected = (residuals**2 / (1 - means**2) * 4000).sum() / 37
    with pytest.warns(UserWarning, match="drifted, or the rotations may be off"):
        assert hw.estimate(records, "IIY").consistency == pytest.approx(expected, rel=0.1)


def test_errors_from_the_settings_cover_when_rotations_are_off():
    plan, rng = (
        hw.random_plan(3, settings=40, shots_per_setting=1000, seed=1),
        np.random.default_rng(0),
    )
    runs = [turned_by_a_wrong_angle(plan, 0.05, rng) for _ in range(120)]

    def coverage(errors):
        results = (hw.estimate(records, OBSERVABLES, errors=errors) for records in runs)
        return np.mean([np.abs(r.evs - TRUTH) < 1.96 * r.stds for r in results], axis=0)

    with warnings.catch_warnings(action="error"):
        assert (coverage("settings") >= 0.9).all()
    with pytest.warns(UserWarning, match="errors='settings'"):
        assert (coverage("shots") >= 0.9).all()


def test_jobs_of_one_plan_are_compared():
    plan = hw.make_plan(OBSERVABLES, shots=3000)
    first = sample(STATE, plan, 0)
    assert np.isnan(hw.estimate(first, OBSERVABLES).consistency).all()
    with pytest.raises(ValueError, match="settings or jobs to compare"):
        hw.estimate(first, OBSERVABLES, errors="settings")
    with warnings.catch_warnings(action="error"):
        same = hw.estimate(
            first.merge(*(sample(STATE, plan, s) for s in range(1, 40))), OBSERVABLES
        )
    assert same.consistency == pytest.approx(1, abs=0.5)
    drifted = first + sample(tilted_state(3, 5), plan, 1)
    with pytest.warns(UserWarning, match="disagree"):
        widened = hw.estimate(drifted, OBSERVABLES)
    assert widened.stds == pytest.approx(hw.estimate(drifted, OBSERVABLES, errors="settings").stds)
    assert (widened.stds > 3 * hw.estimate(first, OBSERVABLES).stds).all()


def test_a_few_shots_that_happen_to_agree_raise_no_alarm():
    plans = (hw.random_plan(3, hw.LocalPauli(), settings=70, seed=seed) for seed in range(60))
    with warnings.catch_warnings(action="error"):
        found = [hw.estimate(sample(STATE, plan, 0), "XIY").consistency for plan in plans]
    assert np.nanmax(found) < 15


@pytest.mark.parametrize("kernel", [None, "tuned"])
def test_weights_under_which_terms_cancel_raise_no_alarm(kernel):
    plan = hw.make_plan(OBSERVABLES[0], shots=1500, state=STATE)
    spread = hw.random_plan(3, settings=12, shots_per_setting=20, seed=1)
    runs = (sample(STATE, plan, seed) + sample(STATE, spread, seed) for seed in range(25))
    with warnings.catch_warnings(action="error"):
        found = [
            hw.estimate(records, OBSERVABLES[0], kernel=kernel).consistency for records in runs
        ]
    assert 0.4 < np.mean(found) < 1.2
