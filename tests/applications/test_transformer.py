import numpy as np
import pytest
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from qiskit_hwlearn.applications import PatchKernelPCA

FEATURES = np.random.default_rng(0).normal(0.4, 0.5, size=(9, 4, 5))


def slow_kernel(left, right, scale):
    def entry(a, b):
        return np.mean([np.exp(scale * u @ v) for u, v in zip(a, b, strict=True)])

    return np.array(
        [[entry(a, b) / np.sqrt(entry(a, a) * entry(b, b)) for b in right] for a in left]
    )


def test_matches_the_formulas_on_fitted_and_new_states():
    fitted = FEATURES[:6]
    products = [a[p] @ b[p] for a in fitted for b in fitted for p in range(4)]
    scale = 1 / (3 * np.mean(products))
    kernel = slow_kernel(FEATURES, fitted, scale)
    centred = kernel - kernel[:6].mean(axis=0)
    expected = centred @ np.linalg.svd(centred[:6])[2][:2].T

    pca = PatchKernelPCA(2).fit(list(fitted))
    assert pca.scale_ == pytest.approx(scale)
    np.testing.assert_allclose(pca.kernel(FEATURES), kernel)
    actual = pca.transform(FEATURES)
    np.testing.assert_allclose(actual, expected * np.sign(actual[0] * expected[0]))
    np.testing.assert_allclose(PatchKernelPCA(2).fit_transform(fitted), actual[:6])


def test_a_given_scale_is_used_and_cannot_overflow():
    kernel = PatchKernelPCA(scale=0.7).fit(FEATURES).kernel(FEATURES)
    np.testing.assert_allclose(kernel, slow_kernel(FEATURES, FEATURES, 0.7))
    kernel = PatchKernelPCA(scale=1e5).fit(FEATURES).kernel(FEATURES)
    np.testing.assert_allclose(kernel, np.eye(9), atol=1e-9)


def test_scan_finds_a_tight_family_beside_a_diffuse_one():
    labels = np.arange(40) < 20
    right = {"paper": [], "scan": []}
    for seed in range(5):
        rng = np.random.default_rng(seed)
        features = rng.normal(0, 0.02, (40, 30, 20))
        features[20:] *= np.linspace(6, 14, 20)[:, None, None]
        features[:, :, 0] = 1
        for scale, scores in right.items():
            model = make_pipeline(PatchKernelPCA(scale=scale), KMeans(2, n_init=5, random_state=0))
            agreement = np.mean(model.fit_predict(features) == labels)
            scores.append(max(agreement, 1 - agreement))
    assert min(right["scan"]) == 1
    assert max(right["paper"]) < 0.95


def test_scan_keeps_the_papers_scale_on_a_tie():
    scan, paper = (PatchKernelPCA(scale=scale).fit(FEATURES[:2]) for scale in ("scan", "paper"))
    assert scan.scale_ == paper.scale_


def test_works_within_scikit_learn():
    labels = np.arange(20) % 2
    features = np.random.default_rng(1).normal(1, 0.1, (20, 4, 5))
    features[:, :, 0] += 2 * labels[:, None]
    pca = clone(PatchKernelPCA(scale=0.2))
    assert pca.get_params() == {"n_components": 1, "scale": 0.2}
    clusters = make_pipeline(pca, KMeans(2, random_state=0)).fit_predict(features)
    assert np.ptp(clusters ^ labels) == 0
    assert pca.get_feature_names_out().tolist() == ["patchkernelpca0"]
    assert cross_val_score(make_pipeline(pca, SVC()), features, labels, cv=2).min() == 1


@pytest.mark.parametrize(
    ("options", "states", "message"),
    [
        ({}, [], "no states"),
        ({}, FEATURES[:1], "at least two states, got 1"),
        ({}, [FEATURES[0], FEATURES[1, :3]], r"unequal patches.*\(3, 5\) for state 1"),
        ({}, [FEATURES[0], FEATURES[1, :, :2]], "unequal patches"),
        ({}, FEATURES[0], r"shape \(5,\), not \(patches, features\)"),
        ({}, [FEATURES[0], FEATURES[1] * np.nan], "State 1 holds NaN"),
        ({}, FEATURES * 1j, "real arrays"),
        ({}, [FEATURES[0], FEATURES[0]], "the same features"),
        ({}, FEATURES - FEATURES.mean(axis=0), "average to zero"),
        ({"scale": -1}, FEATURES, "scale must be a finite number above 0"),
        ({"scale": "best"}, FEATURES, "one of 'paper', 'scan', got 'best'"),
        ({"n_components": 9}, FEATURES, "needs at least 10 states"),
    ],
)
def test_bad_input_to_fit(options, states, message):
    with pytest.raises(ValueError, match=message):
        PatchKernelPCA(**options).fit(states)


def test_bad_input_to_transform():
    with pytest.raises(NotFittedError):
        PatchKernelPCA().transform(FEATURES)
    with pytest.raises(ValueError, match=r"\(3, 5\), but the fitted ones have \(4, 5\)"):
        PatchKernelPCA().fit(FEATURES).transform(FEATURES[:, :3])
