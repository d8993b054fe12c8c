import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import qiskit_hwlearn as hw
from qiskit_hwlearn.analyses.spin import (
    certified_depth,
    least_squeezing,
)
from tests.analyses.experiments import ERRORS, joined, measure, repeated, with_fields
from tests.analyses.test_spin import moments
from tests.postprocessing.test_symmetric import spin_matrices, weight_odds
from tests.reference import assert_unbiased_and_covering, tilted_state

ANGLES = np.linspace(0, np.pi, 6, endpoint=False)
SCAN = np.vstack([[1, 0, 0], np.column_stack([0 * ANGLES, np.cos(ANGLES), np.sin(ANGLES)])])
TURN = np.array([0.3, 0.5, 0.8])


def twisted(size, twist, turn=0 * TURN):
    spins = spin_matrices(size)
    state = expm(-1j * twist * spins[2] @ spins[2]) @ expm(-0.5j * np.pi * spins[1])[:, 0]
    return expm(-1j * np.tensordot(turn, spins, axes=1)) @ state


def scans(state, axes, count, shots=400):
    size, rng = len(state) - 1, np.random.default_rng(1)
    odds = weight_odds(state, hw.Plan.from_axes(axes, shots, num_qubits=size))
    for _ in range(count):
        ones = [rng.choice(size + 1, shots, p=row / row.sum()) for row in odds]
        yield hw.Records.from_totals(axes, ones, num_qubits=size)


def wineland(state):
    mean, covariance = moments(spin_matrices(len(state) - 1), state)
    plane = np.linalg.svd(mean[None])[2][1:]
    return (len(state) - 1) * np.linalg.eigvalsh(plane @ covariance @ plane.T)[0] / (mean @ mean)


def test_a_scan_about_an_oblique_axis_covers():
    state, axes = twisted(20, 0.06, TURN), Rotation.from_rotvec(TURN).apply(SCAN)
    between = axes[1] + 2 * axes[2]
    between /= np.linalg.norm(between)
    results = []
    for records in scans(state, axes, 250, shots=2000):
        spin = hw.collective_spin(records)
        pairs = (spin.mean, spin.mean_stds), (spin.squeezing, spin.squeezing_std)
        results.append(joined(*pairs, spin.variance_along(between), spin.variance_along(axes[0])))
    mean, covariance = moments(spin_matrices(20), state)
    variances = [axis @ covariance @ axis for axis in (between, axes[0])]
    assert_unbiased_and_covering(results, [*mean, wineland(state), *variances])
    np.testing.assert_allclose(spin.scan_axis, axes[0])
    assert np.isnan([*spin.covariance.ravel(), *spin.variance_along("Z")]).all()


def test_a_state_with_no_symmetry_with_loss_errors_twirls_and_tuning():
    state = tilted_state(4, 3)
    plan = hw.make_plan(hw.spin_observables(4), shots=200_000)
    rng = np.random.default_rng(1)
    full = hw.collective_spin(measure(state, plan, rng))
    records = measure(state, hw.Plan.from_axes(SCAN, 3000, num_qubits=4), rng, ERRORS, 2000, 0.05)
    for shots, kernel in [(records, None), (records, "tuned"), (repeated(records, 2), None)]:
        with pytest.warns(UserWarning, match="off that axis"):
            spin = hw.collective_spin(shots, kernel=kernel)
        assert np.isnan(spin.covariance).tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
        assert np.nanmax(np.abs(spin.covariance - full.covariance) / spin.covariance_stds) < 4
        assert np.nanmax(spin.covariance_stds) < 0.05
        assert (np.abs(spin.mean - full.mean) < 4 * spin.mean_stds).all()


def test_rounded_axes_noise_factors_and_too_few_axes(tmp_path):
    axes = Rotation.from_rotvec(TURN).apply(SCAN)
    records, again = scans(twisted(20, 0.06, TURN), axes, 2)
    table = np.column_stack([axes.repeat(400, axis=0), records.totals, np.full(2800, 20)])
    formats = ["%.5f"] * 3 + ["%d"] * 2
    np.savetxt(tmp_path / "a.csv", table, formats, ",", header="x,y,z,ones,num_qubits", comments="")
    exact, rounded = map(hw.collective_spin, (records, hw.Records.from_csv(tmp_path / "a.csv")))
    assert 0 < abs(rounded.squeezing - exact.squeezing) < rounded.squeezing_bias_bound < 0.02
    assert "assuming a mean spin along" in repr(exact)
    folded = records + with_fields(again, noise_factor=3.0)
    spin = hw.collective_spin(folded, extrapolate="linear")
    assert abs(spin.squeezing - exact.squeezing) < 3 * spin.squeezing_std
    with pytest.raises(hw.InvisibleObservableError, match="three or more across"):
        hw.collective_spin(next(scans(twisted(20, 0.06), SCAN[:3], 1)))


@pytest.mark.parametrize("contrast", [0.3, 0.9, 0.99])
def test_the_bound_of_a_spin_one_has_its_closed_form(contrast):
    expected = (1 - np.sqrt(1 - contrast**2)) / contrast**2
    assert least_squeezing(1, contrast) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("group", [2, 3, 4, 7, 10])
def test_groups_that_are_squeezed_best_certify_no_more_than_their_size(group):
    spins = spin_matrices(group)
    for field in (0.3, 1, 5):
        for shift in (0, 0.2, 0.5):
            shifted = spins[2] - shift * np.eye(group + 1)
            state = np.linalg.eigh(shifted @ shifted - field * spins[0])[1][:, 0]
            mean, covariance = moments(spins, state)
            squeezing, contrast = group * covariance[2, 2] / mean[0] ** 2, 2 * mean[0] / group
            assert certified_depth(squeezing + 1e-9, contrast, 420) <= group
            if shift == 0 and group % 2 == 0:
                assert certified_depth(squeezing - 1e-4, contrast, 420) == group + 1


def test_depth_is_rarely_claimed_for_a_coherent_state_and_grows_with_squeezing():
    depths = [hw.collective_spin(r).entanglement_depth() for r in scans(twisted(20, 0), SCAN, 60)]
    assert np.mean(np.array(depths) > 1) <= 0.05
    spin = hw.collective_spin(next(scans(twisted(20, 0.06), SCAN, 1, shots=3000)))
    assert 3 <= spin.entanglement_depth(1e-9) < spin.entanglement_depth(0.3) <= 20
    with pytest.raises(ValueError, match=r"pass 0\.05"):
        spin.entanglement_depth(0.95)
