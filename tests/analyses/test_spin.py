from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import expm

import qiskit_hwlearn as hw
from tests.postprocessing.test_symmetric import sample_weights, spin_matrices, weight_odds
from tests.reference import assert_unbiased_and_covering, sample, tilted_state


def moments(spins, state):
    images = spins @ state
    mean = (images @ state.conj()).real
    return mean, (images.conj() @ images.T).real - np.outer(mean, mean)


def test_squeezing_and_moments_cover():
    spins = spin_matrices(30)
    twisted = expm(-0.05j * spins[2] @ spins[2]) @ expm(-0.5j * np.pi * spins[1])[:, 0]
    state = expm(-1j * np.tensordot([0.3, 0.5, 0.8], spins, axes=1)) @ twisted
    mean, covariance = moments(spins, state)
    across = np.eye(3) - np.outer(mean, mean) / (mean @ mean)
    squeezing = 30 * np.linalg.eigvalsh(across @ covariance @ across)[1] / (mean @ mean)
    plan, rng = hw.make_plan(hw.spin_observables(30), shots=6000), np.random.default_rng(1)
    odds, results = weight_odds(state, plan), []
    for _ in range(600):
        spin = hw.collective_spin(sample_weights(odds, plan, rng))
        evs = [*spin.mean, *spin.covariance.ravel(), spin.squeezing]
        stds = [*spin.mean_stds, *spin.covariance_stds.ravel(), spin.squeezing_std]
        results.append(SimpleNamespace(evs=evs, stds=stds))
    assert squeezing < 0.4
    assert_unbiased_and_covering(results, np.array([*mean, *covariance.ravel(), squeezing]))


@pytest.mark.parametrize(
    "control", [hw.GlobalSU2(), hw.LocalPauli(), hw.Zoned([[0, 1], [2, 3, 4]])]
)
def test_a_subset_of_a_state_with_no_symmetry(control):
    state, qubits = tilted_state(5, 3), [0, 1, 4]
    spins = [
        SparsePauliOp.from_sparse_list([(p, [q], 0.5) for q in qubits], 5).to_matrix()
        for p in "XYZ"
    ]
    mean, covariance = moments(np.array(spins), state.data)
    plan = hw.make_plan(hw.spin_observables(5, qubits), control, shots=100_000)
    spin = hw.collective_spin(sample(state, plan, 1), qubits)
    assert (np.abs(spin.mean - mean) < 4 * spin.mean_stds).all()
    assert (np.abs(spin.covariance - covariance) < 4 * spin.covariance_stds).all()
    assert spin.covariance_stds.max() < 0.02


def test_no_mean_spin_and_too_few_axes():
    plan = hw.make_plan(hw.spin_observables(10), shots=2000)
    records = sample_weights(weight_odds(np.eye(11)[5], plan), plan, np.random.default_rng(1))
    with pytest.warns(UserWarning, match="undefined"):
        assert np.isnan(hw.collective_spin(records).squeezing)
    with pytest.raises(hw.InvisibleObservableError, match="Jx Jy"):
        hw.collective_spin(hw.Records.from_counts(np.eye(3), [{"0000": 9}] * 3))


def test_noise_does_not_make_a_coherent_state_look_squeezed():
    state = expm(-1j * np.tensordot([0.7, 0.5, 0], spin_matrices(20), axes=1))[:, 0]
    plan, rng = hw.make_plan(hw.spin_observables(20), shots=3000), np.random.default_rng(2)
    odds = weight_odds(state, plan)
    spins = [hw.collective_spin(sample_weights(odds, plan, rng)) for _ in range(400)]
    pulls = np.array([(spin.squeezing - 1) / spin.squeezing_std for spin in spins])
    assert abs(pulls.mean()) < 0.5
    assert (np.abs(pulls) < 1.96).mean() > 0.92


def test_the_product_of_noisy_means_does_not_bias_the_covariance():
    """For one spin, the unbiased variance is the sample variance with N − 1."""
    spin = hw.collective_spin(hw.Records.from_counts(np.eye(3), [{"0": 8, "1": 4}] * 3))
    assert spin.covariance[2, 2] == pytest.approx(np.var([0.5] * 8 + [-0.5] * 4, ddof=1))
