import numpy as np
import pytest

from qiskit_hwlearn.controls.axes.rounding import read_axes
from tests.records.written_axes import FORMS, from_angles, parity_scan
from tests.reference import random_axes


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("digits", [2, 3, 4, 6])
@pytest.mark.parametrize("count", [5, 2000])
def test_resolution_bounds_the_true_error(form, digits, count):
    axes = random_axes(count, seed=digits)
    table, resolution = read_axes(FORMS[form](axes, digits))
    errors = np.linalg.norm(table - axes, axis=1)
    assert (errors <= resolution).all()
    # Among 2000 axes some end in zeros by chance, and one comes near the worst case.
    assert resolution.max() < (1.5 if count > 5 else 15) * errors.max()


@pytest.mark.parametrize(
    "axes",
    [
        [(0, 0, 1), (1, 1, 0), (1, -1, 2), (3, 4, 12)],
        [(0.6, 0.8, 0), (0, 0.28, 0.96), (0.36, 0.48, 0.8), (0.5, 0.5, 0), (0, 0, 2.5)],
        np.array([(1, 1, 0), (1, 1, 1), (1, 2, 3)]) / np.sqrt([[2], [3], [14]]),
        from_angles(*np.radians([[55, 90, 17, 90], [45, 61, 301, 22.5]])),
        np.eye(3, dtype=np.float32),
        random_axes(5000, seed=0),
        np.random.default_rng(0).normal(size=(500, 3)),
        from_angles(np.full(5000, np.pi / 2), np.random.default_rng(0).uniform(0, 7, 5000)),
    ],
)
def test_exact_axes_stay_as_they_are(axes):
    axes = np.array(axes)
    table, resolution = read_axes(axes)
    assert not resolution.any()
    np.testing.assert_allclose(table, axes / np.linalg.norm(axes, axis=1)[:, None], atol=1e-15)


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_short_floats(dtype):
    axes = random_axes(3000, seed=1)
    table, resolution = read_axes(axes.astype(dtype))
    assert (np.linalg.norm(table - axes, axis=1) <= resolution).all()
    assert resolution.max() < 5 * np.finfo(dtype).eps


def test_float32_is_seen_after_conversion_to_float64():
    assert (
        1e-7 < read_axes(random_axes(10, seed=1).astype(np.float32).astype(float))[1].max() < 1e-6
    )


@pytest.mark.parametrize("coarse", ["decimals", "radians"])
def test_mixed_precisions_are_told_apart(coarse):
    axes = random_axes(60, seed=2)
    written = np.vstack([FORMS[coarse](axes[:1], 2), np.round(axes[1:30], 6), axes[30:]])
    resolution = read_axes(written)[1]
    assert 0.007 < resolution[0] < 0.009
    assert resolution[1:30].max() < 2e-6
    assert not resolution[30:].any()


def test_digits_that_were_cut_off():
    axes = random_axes(100, seed=3)
    table, resolution = read_axes(np.trunc(axes * 1000) / 1000)
    assert (np.linalg.norm(table - axes, axis=1) <= resolution).all()
    assert resolution.max() < 0.005


def test_reversed_axes_from_rounded_angles():
    assert read_axes(-FORMS["radians"](random_axes(9, seed=4), 3))[1] == pytest.approx(
        7.07e-4, 0.01
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("digits", [3, 6])
def test_parity_scans_get_their_exact_angles_back(form, digits):
    for n in (2, 3, 4, 7, 22, 33, 40, 63, 64):
        axes = parity_scan(n)
        table, resolution = read_axes(FORMS[form](axes, digits))
        assert not resolution.any(), n
        np.testing.assert_allclose(table, axes, atol=1e-15)


@pytest.mark.parametrize(
    ("form", "digits"), [("decimals", 2), ("normalised", 2), ("radians", 2), ("radians", 4)]
)
def test_parity_scans_of_every_length(form, digits):
    for n in range(3, 65):
        np.testing.assert_allclose(
            read_axes(FORMS[form](parity_scan(n), digits))[0], parity_scan(n), atol=1e-15
        )


def test_angles_near_a_grid_by_chance_are_left_alone():
    rng = np.random.default_rng(5)
    for _ in range(100):
        phi = rng.uniform(0.05, 0.7) * np.array([1, -1, 1, -1]) + np.array([0, 0, 1, 1]) * np.pi / 2
        assert read_axes(np.round(from_angles(np.full(4, np.pi / 2), phi), 3))[1].all()


@pytest.mark.parametrize(("n", "phase", "digits"), [(6, 0.37, 4), (20, 0.06, 2), (40, 0.02, 3)])
def test_a_scan_that_is_offset_on_purpose_keeps_its_offset(n, phase, digits):
    """The first is close to multiples of π/102, and the others are within rounding of kπ/n."""
    axes = from_angles(np.full(n, np.pi / 2), (np.arange(n) * np.pi + phase) / n)
    table, resolution = read_axes(np.round(axes, digits))
    assert (np.linalg.norm(table - axes, axis=1) <= resolution).all()


def test_part_of_a_grid_is_restored_from_enough_digits():
    axes = parity_scan(12)[[0, 2, 3, 8]]
    np.testing.assert_allclose(read_axes(np.round(axes, 7))[0], axes, atol=1e-15)
