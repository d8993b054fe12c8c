"""What rounding can shift is bounded in every result, and exact axes cost nothing."""

import numpy as np
import pytest

import qiskit_hwlearn as hw
from tests.records.written_axes import from_angles
from tests.reference import random_axes

GOLDEN = (1 + 5**0.5) / 2
SIX_AXES = np.array([np.roll([0, s, GOLDEN], k) for k in range(3) for s in (1, -1)]) / np.hypot(
    1, GOLDEN
)


def aligned_bits(direction, axes, shots, num_qubits, seed=0):
    odds = (1 - np.asarray(axes) @ direction / np.linalg.norm(direction)) / 2
    return np.random.default_rng(seed).random((len(odds), shots, num_qubits)) < odds[:, None, None]


def noiseless_qubit(direction, true_axes, written_axes, shots=10**6):
    ones = np.rint(shots * (1 - true_axes @ direction) / 2).astype(int).tolist()
    return hw.Records.from_counts(written_axes, [{"0": shots - n, "1": n} for n in ones])


def test_rounded_axes_do_not_fake_squeezing():
    bits = aligned_bits([1, 1, 0], SIX_AXES, 20_000, 200)
    with pytest.warns(UserWarning, match="rotations may be off"):
        spin = hw.collective_spin(hw.Records.from_bits(SIX_AXES.round(2), bits))
    assert 0.05 < abs(spin.squeezing - 1) < spin.squeezing_bias_bound
    assert (
        abs(spin.mean - np.array([1, 1, 0]) * 100 / 2**0.5)
        < 4 * spin.mean_stds + spin.mean_bias_bounds
    ).all()
    assert "bias up to" in repr(spin)
    assert hw.collective_spin(hw.Records.from_bits(SIX_AXES, bits)).squeezing_bias_bound == 0


@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold_for_means_and_purities(seed):
    axes, direction = random_axes(3, seed), random_axes(1, 10 + seed)[0]
    records = noiseless_qubit(direction, axes, axes.round(2))
    result, purity = hw.estimate(records, ["X", "Y", "Z"]), hw.purity(records, [0])
    assert (abs(result.evs - direction) < result.bias_bounds).all()
    assert 1e-5 < abs(purity.evs - 1) < purity.bias_bounds


def test_the_bound_is_the_weighted_sum_of_the_tilts(tmp_path):
    rows = "1,0,0,b00,30,0.05\n1,0,0,b11,10,0.05\n0,0,1,b00,50,0\n"
    (tmp_path / "shots.csv").write_text(
        "x,y,z,bitstring_q0_right,count,axis_resolution_rad\n" + rows
    )
    records = hw.Records.from_csv(tmp_path / "shots.csv")
    records.to_csv(tmp_path / "copy.csv")
    records.save(tmp_path / "copy.zip")
    for same in (
        records,
        hw.Records.from_csv(tmp_path / "copy.csv"),
        hw.Records.load(tmp_path / "copy.zip"),
    ):
        assert hw.estimate(same, ["IX", {"XX": 3}, "ZZ"]).bias_bounds == pytest.approx(
            [0.05, 0.3, 0]
        )


def test_features_refuse_a_bias_that_their_noise_does_not_hide():
    def features(shots):
        bits = aligned_bits([1, 1, 0], SIX_AXES, shots, 2)
        return hw.patch_features(hw.Records.from_bits(SIX_AXES.round(2), bits), [[0, 1]])

    assert np.isfinite(features(50)).all()
    with pytest.raises(ValueError, match="can shift"):
        features(100_000)


def test_a_few_exact_shots_do_not_shrink_the_bound():
    axes = np.array([[0.304, 0.004, 0.95], [0.004, 0.95, 0.304], [-0.95, -0.006, 0.31]])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    lab = noiseless_qubit([1, 0, 0], axes, axes.round(2))
    plan = hw.random_plan(1, settings=2000, seed=1)
    more = lab + hw.Records.from_bits(plan, aligned_bits([1, 0, 0], plan.axes[:, 0], 1, 1))
    result = hw.estimate(more, "Z")
    assert abs(result.evs) < result.bias_bounds
    assert result.bias_bounds == pytest.approx(hw.estimate(lab, "Z").bias_bounds, rel=0.02)


def test_one_decimal_among_whole_degrees_costs_little():
    axes = from_angles(*np.radians([[0, 90, 90, 55, 174.6, 35], [0, 0, 90, 45, 20, 130]]))
    records = noiseless_qubit([0, 0, 1], axes, axes, 1000)
    assert hw.estimate(records, ["X", "Y", "Z"]).bias_bounds.max() < 1e-3


def test_a_rough_quarter_turn_has_its_cost():
    axes = from_angles(np.array([1.6]), np.zeros(1))
    result = hw.estimate(noiseless_qubit([0, 0, 1], axes, axes), "X")
    assert 0.025 < abs(result.evs) < result.bias_bounds < 0.2
