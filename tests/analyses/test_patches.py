import numpy as np
import pytest

import qiskit_hwlearn as hw
from tests.applications.dense import exact_features
from tests.reference import draw_bits, probabilities, sample, tilted_state

STATE = tilted_state(5, seed=3)
PATCHES = [(0, 1, 2), (4, 1, 3), (3, 2, 0)]
RECORDS = sample(STATE, hw.random_plan(5, settings=40, seed=0), seed=0)


@pytest.mark.parametrize(
    ("control", "kernel", "count"),
    [
        (hw.GlobalSU2(), None, 38),
        (hw.GlobalSU2(), "shadow", 38),
        (hw.GlobalClifford(), None, 22),
        (hw.GlobalClifford(), "shadow", 22),
        (hw.LocalPauli(), None, 38),
    ],
)
def test_features_are_unbiased(control, kernel, count):
    runs = []
    for seed in range(40):
        records = sample(STATE, hw.random_plan(5, control, settings=600, seed=seed), 100 + seed)
        runs.append(hw.patch_features(records, PATCHES, kernel=kernel))
    labels = hw.patch_feature_labels(records, 3)
    assert len(labels) == count
    errors = np.array(runs) - exact_features(STATE, PATCHES, labels)
    assert np.abs(errors[:, :, 0]).max() < 1e-12
    noise = errors[:, :, 1:].std(axis=0, ddof=1) / np.sqrt(len(runs))
    assert noise.max() < 0.02
    assert np.abs(errors[:, :, 1:].mean(axis=0) / noise).max() < 5


@pytest.mark.parametrize("control", [hw.GlobalSU2(), hw.GlobalClifford()])
@pytest.mark.parametrize("patch", [[3], [4, 0], [2, 4, 0, 1]])
def test_columns_are_the_estimates_of_the_visible_basis(control, patch):
    records = sample(STATE, hw.random_plan(5, control, settings=60, seed=1), seed=2)
    basis = control.visible_basis(len(patch))
    assert hw.patch_feature_labels(records, len(patch)) == list(basis)
    expected = hw.estimate(records, [op.apply_layout(patch, 5) for op in basis.values()]).evs
    np.testing.assert_allclose(hw.patch_features(records, [patch])[0], expected, atol=1e-9)


def test_imported_records_give_the_same_features():
    imported = hw.Records.from_bits(RECORDS.axes[:, 0], RECORDS.bits)
    expected = hw.patch_features(RECORDS, PATCHES)
    np.testing.assert_allclose(hw.patch_features(imported, PATCHES), expected, atol=1e-9)


def test_imported_pauli_axes_give_the_clifford_set_whatever_their_signs():
    rng = np.random.default_rng(0)
    zero = np.cos(np.pi / 2)  # as left by a conversion from angles
    axes = np.array([(-1, 0, zero), (zero, 1, zero), (0, 0, -1), (0, 0, 1)])
    per_qubit = axes[:, None] * rng.choice([-1, 1], size=(4, 5, 1))
    plan = hw.Plan.from_axes(per_qubit, 20_000)
    bits = draw_bits(probabilities(STATE, plan), plan.shots, rng)
    records = hw.Records.from_bits(per_qubit, bits.reshape(4, -1, 5))
    labels = hw.patch_feature_labels(records, 3)
    assert labels == list(hw.GlobalClifford().visible_basis(3))
    expected = exact_features(STATE, PATCHES, labels)
    np.testing.assert_allclose(hw.patch_features(records, PATCHES), expected, atol=0.0125)
    assert len(hw.patch_feature_labels(records + RECORDS, 3)) == 38


def test_pauli_axes_from_rounded_angles_give_the_clifford_set():
    theta, phi = np.array([(0, 1.5708, 1.5708), (0, 0, 1.5708)])
    axes = np.column_stack(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    )
    bits = np.random.default_rng(0).integers(2, size=(3, 50, 3))
    rounded, exact = (hw.Records.from_bits(given, bits) for given in (axes, axes.round()))
    expected = hw.patch_features(exact, [[0, 1, 2]])
    np.testing.assert_allclose(hw.patch_features(rounded, [[0, 1, 2]]), expected, atol=1e-4)


def test_too_few_axes_are_refused():
    records = sample(STATE, hw.random_plan(5, settings=9, shots_per_setting=5, seed=0), seed=0)
    assert hw.patch_features(records, [[0, 1]]).shape == (1, 13)
    with pytest.raises(hw.InvisibleObservableError, match="at least 10"):
        hw.patch_features(records, PATCHES)
    with pytest.raises(hw.InvisibleObservableError, match="each of X, Y and Z"):
        hw.patch_features(hw.Records.from_bits([(0, 0, 1)], [[0]]), [[0]])


@pytest.mark.parametrize(
    ("patches", "message"),
    [
        ([[0, 1], [4, 5]], r"patches\[1\] holds qubit 5, out of range"),
        ([[-1, 0]], "qubit -1, out of range"),
        ([[0, 1, 0]], "qubit 0 repeated"),
        ([[0, 1], [2]], "unequal sizes"),
        ([0, 1, 2], "must be a list of qubit numbers"),
        ([[0.5]], "not a qubit number"),
        ([], "empty"),
        ([[]], "empty"),
        (3, "patches must be a list"),
    ],
)
def test_bad_patches(patches, message):
    with pytest.raises(ValueError, match=message):
        hw.patch_features(RECORDS, patches)


def test_other_bad_input():
    wide = hw.Records.from_bits([(0, 0, 1)], [[0] * 7])
    with pytest.raises(ValueError, match="7 qubits is past the limit of 6"):
        hw.patch_features(wide, [range(7)])
    with pytest.raises(ValueError, match="7 qubits is past the limit of 6"):
        hw.patch_feature_labels(wide, 7)
    with pytest.raises(ValueError, match="does not fit"):
        hw.patch_feature_labels(RECORDS, 6)
    with pytest.raises(ValueError, match="kernel must be one of"):
        hw.patch_features(RECORDS, PATCHES, kernel="planned")
    with pytest.raises(TypeError, match="Expected Records"):
        hw.patch_features(RECORDS.bits, PATCHES)
