"""More shots, of whatever kind or quality, make no estimate worse."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from qiskit_hwlearn.controls.axes import blocks
from qiskit_hwlearn.kernels.tail_bounds import Tails
from qiskit_hwlearn.records.calibration import Calibration
from tests.reference import (
    assert_unbiased_and_covering,
    exact,
    random_axes,
    sample,
    tilted_state,
)

STATE = tilted_state(3, 7)
OBSERVABLES = [
    SparsePauliOp(["IXY", "ZZI", "YII", "YYY"], [1, -0.7, 0.5, 0.4]),
    SparsePauliOp("YIY"),
]
GLOBAL = hw.random_plan(3, settings=12, shots_per_setting=40, seed=1)
LOCAL = hw.random_plan(3, hw.LocalPauli(), settings=600, seed=1)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(blocks, "_CHEAP_ENTRIES", 0)


def stray(width, axis=(1, 1, 1)):
    return hw.Records.from_counts([axis], [{"0" * width: 1}])


def misread(records, errors, seed):
    """Flip each bit with this chance, and attach a calibration that shows it."""
    rng, batch = np.random.default_rng(seed), records._batches[0]
    bits = records.bits ^ (rng.random(records.bits.shape) < errors)
    flips = rng.random((2, 4000, records.num_qubits)) < errors
    words = hw.Records.from_bits(records.axes, bits)._batches[0].words
    return hw.Records(
        [replace(batch, words=words, calibration=Calibration.from_bits(flips[0], ~flips[1]))]
    )


def test_a_choice_between_kinds_is_unbiased_with_true_errors(as_if_large):
    runs = (sample(STATE, GLOBAL, seed) + sample(STATE, LOCAL, 999 + seed) for seed in range(400))
    results = [hw.estimate(records, OBSERVABLES) for records in runs]
    assert_unbiased_and_covering(results, exact(STATE, OBSERVABLES))


@pytest.mark.usefixtures("no_few_shot_rule")
def test_a_fit_to_all_kinds_beats_each_and_is_linear():
    parts = sample(STATE, GLOBAL, 1), sample(STATE, LOCAL, 2)
    both = hw.estimate(parts[0] + parts[1], [*OBSERVABLES, OBSERVABLES[0] - 2 * OBSERVABLES[1]])
    assert both.stds[1] < min(hw.estimate(part, OBSERVABLES[1]).stds for part in parts)
    assert both.evs @ [1, -2, -1] == pytest.approx(0, abs=1e-12)
    assert [1, -2] @ both.covariance()[:2, :2] @ [1, -2] == pytest.approx(both.stds[2] ** 2)
    low, high = both.intervals(method="rigorous")
    assert (high - low > 4 * both.stds).all()


def test_kinds_that_see_an_observable_only_together_are_fitted_together(as_if_large):
    # Global axes give XY + YX, and the Pauli shots give YX.
    pauli = hw.Plan.from_axes([[[1, 0, 0], [0, 1, 0], [0, 0, 1]]], 4000)
    records = sample(STATE, hw.Plan.from_axes(random_axes(8, 0), 2000, num_qubits=3), 1)
    result = hw.estimate(records + sample(STATE, pauli, 2), "IXY")
    assert abs(result.evs - exact(STATE, "IXY")) < 4 * result.stds < 0.4


def test_a_stray_shot_does_not_hide_a_long_string():
    recipes = np.random.default_rng(0).integers(3, size=(50_000, 20), dtype=np.uint8)
    records = hw.Records.from_pennylane(np.zeros_like(recipes), recipes)
    assert hw.estimate(records + stray(20), "I" * 13 + "Z" * 7).evs == pytest.approx(1)


def test_tilted_shots_do_not_hide_a_string_past_their_limit():
    along_z = hw.Records.from_counts([[0, 0, 1]], [{"0" * 700: 30, "1" + "0" * 699: 10}])
    assert hw.estimate(along_z + stray(700), "Z" * 700).evs == pytest.approx(0.5)


@pytest.mark.parametrize("errors", [0.42, 0.5])
def test_badly_read_shots_do_not_spoil_good_ones(errors):
    good = misread(sample(STATE, GLOBAL, 1), 0.02, 1)
    bad = misread(sample(STATE, GLOBAL, 2), np.array([errors, 0.02, 0.02]), 2)
    alone, both = (hw.estimate(records, ["YIY", "YYI"]) for records in (good, good + bad))
    assert both.stds[0] < 1.02 * alone.stds[0]
    assert both.stds[1] < 0.8 * alone.stds[1]


def test_a_few_rounded_shots_cost_only_their_part():
    records = sample(STATE, hw.random_plan(3, settings=12, shots_per_setting=1000, seed=1), 1)
    rounded = stray(3, (0.12, 0.46, 0.88))
    assert 0 < hw.estimate(records + rounded, "YIY").bias_bounds < 1e-4


def test_a_few_pauli_shots_do_not_hide_a_purity(as_if_large):
    tilted = sample(STATE, hw.random_plan(3, hw.LocalSU2(), settings=100, seed=1), 1)
    few = sample(STATE, hw.random_plan(3, hw.LocalPauli(), settings=20, seed=1), 2)
    both = hw.purity(tilted + few, [0, 1])
    assert both.bias_bounds == 0
    assert both.stds < 1.2 * hw.purity(tilted, [0, 1]).stds


def test_a_rigorous_interval_is_that_of_the_estimate(as_if_large):
    records = sample(STATE, GLOBAL, 1) + sample(STATE, LOCAL, 2)
    result = hw.estimate(records, hw.SymmetricProjector.dicke(3, 1))
    shots, fit, *_ = result._points[0].weighed[0]
    width = Tails.of_fit(fit, shots.design).half_widths(0.05)[0]
    assert result.intervals(method="rigorous")[1] - result.evs == pytest.approx(
        0.9 * width, rel=0.11
    )


def test_a_constant_has_no_covariance_under_mitigation():
    assert hw.estimate(misread(sample(STATE, GLOBAL, 1), 0.02, 1), "III").covariance() == 0


def test_the_kernel_of_mixed_settings_is_unbiased(as_if_large):
    axes = np.concatenate([GLOBAL.axes, LOCAL.axes[:200]])
    assert hw.Plan.from_axes(axes, 5).kernel(OBSERVABLES[0]).bias == 0
