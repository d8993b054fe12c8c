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
    # From vectors, an angle that was rounded to a whole number of radians is not seen.
    assert (errors > resolution).mean() <= (0.005 if form == "significant radians" else 0)
    assert resolution.mean() < 7 * errors.mean()


@pytest.mark.parametrize(
    "axes",
    [
        [(0, 0, 1), (1, 1, 0), (1, -1, 2), (3, 4, 12)],
        [(0.6, 0.8, 0), (0, 0.28, 0.96), (0.36, 0.48, 0.8), (0.5, 0.5, 0), (0, 0, 2.5)],
        np.array([(1, 1, 0), (1, 1, 1), (1, 2, 3)]) / np.sqrt([[2], [3], [14]]),
        from_angles(*np.radians([[55, 90, 17, 90], [45, 61, 301, 22.5]])),
        parity_scan(40),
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


def test_digits_that_were_cut_off():
    axes = random_axes(100, seed=3)
    table, resolution = read_axes(np.trunc(axes * 1000) / 1000)
    assert (np.linalg.norm(table - axes, axis=1) <= resolution).all()
    assert resolution.max() < 0.005


@pytest.mark.parametrize(("n", "phase", "digits"), [(6, 0.37, 4), (20, 0.06, 2), (40, 0.02, 3)])
def test_a_scan_that_is_offset_on_purpose_keeps_its_offset(n, phase, digits):
    """The first is close to multiples of π/102, and the others are within rounding of kπ/n."""
    axes = from_angles(np.full(n, np.pi / 2), (np.arange(n) * np.pi + phase) / n)
    table, resolution = read_axes(np.round(axes, digits))
    assert (np.linalg.norm(table - axes, axis=1) <= resolution).all()
