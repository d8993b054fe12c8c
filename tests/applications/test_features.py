import subprocess
import sys

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from sklearn.cluster import KMeans
from sklearn.pipeline import make_pipeline

import qiskit_hwlearn as hw
from qiskit_hwlearn import applications as apps
from tests.applications.dense import exact_features

LABELS = list(hw.GlobalSU2().visible_basis(3))


def families(size, depth, count, seed):
    """``count`` toric states, then as many trivial ones."""
    rng = np.random.default_rng(seed)
    return [
        start.compose(apps.random_clifford_layers(size, depth, seed=rng))
        for start in (apps.toric_code_circuit(size), apps.product_state_circuit(size))
        for _ in range(count)
    ]


def assert_two_clean_clusters(features):
    model = make_pipeline(apps.PatchKernelPCA(), KMeans(2, n_init=10, random_state=0))
    first, second = model.fit_predict(features).reshape(2, -1)
    assert set(first) == {first[0]}
    assert set(second) == {1 - first[0]}


@pytest.mark.parametrize("kernel", [None, "shadow"])
def test_simulated_features_match_dense_ones(kernel):
    circuits, patches = families(2, 2, 2, seed=0), [*apps.toric_patches(2), (1, 0, 7)]
    expected = [exact_features(circuit, patches, LABELS) for circuit in circuits]
    actual = apps.simulated_features(circuits, patches, settings=40_000, kernel=kernel, seed=1)
    # A feature's variance is at most 10/8 per shot, so this is five standard errors.
    np.testing.assert_allclose(actual, expected, atol=5 * np.sqrt(10 / 8 / 40_000))


def test_simulated_noise_is_that_of_independent_shots():
    circuits = [apps.product_state_circuit(2)] * 300
    features = apps.simulated_features(circuits, [[0]], settings=50, kernel="shadow", seed=0)
    # For Z in |0> the shadow kernel has mean 1 and mean square 3.
    values = features[:, 0, 3] * np.sqrt(2)
    assert values.mean() == pytest.approx(1, abs=0.05)
    assert values.var() * 50 == pytest.approx(2, rel=0.3)


def test_families_separate_and_new_states_land_with_their_own():
    patches = apps.toric_patches(6)
    features = apps.simulated_features(families(6, 1, 12, seed=0), patches, seed=1)
    assert_two_clean_clusters(features)

    model = make_pipeline(apps.PatchKernelPCA(), KMeans(2, n_init=10, random_state=0))
    known = model.fit_predict(features[::2])
    np.testing.assert_array_equal(model.predict(features[1::2]), known)
    plan = hw.random_plan(72, settings=1000, seed=2)
    noise = hw.Records.from_bits(plan, np.random.default_rng(3).integers(2, size=(1000, 72)))
    assert model.predict([hw.patch_features(noise, patches)])[0] == known[0]


@pytest.mark.parametrize("size", [2, 3])
def test_circuits_run_under_global_su2(size):
    circuits, patches = families(size, 1, 1, seed=size), apps.toric_patches(size)
    plan = hw.random_plan(2 * size**2, settings=40, shots_per_setting=500, seed=0)
    records = [hw.run(circuit, plan, seed=seed) for seed, circuit in enumerate(circuits)]
    basis = np.array([op.to_matrix() for op in hw.GlobalSU2().visible_basis(3).values()])
    states = np.array([apps.patch_states(circuit, patches) for circuit in circuits])
    expected = np.einsum("spij,fji->spf", states, basis).real
    np.testing.assert_allclose(apps.measured_features(records, patches), expected, atol=0.06)


def test_circuits_of_200_qubits_run_under_global_clifford():
    plan = hw.Plan.from_axes(np.eye(3), 20, num_qubits=200)
    records = [hw.run(circuit, plan, seed=s) for s, circuit in enumerate(families(10, 0, 2, 0))]
    features = apps.measured_features(records, apps.toric_patches(10))
    assert features.shape == (4, 180, 22)
    assert_two_clean_clusters(features)


def test_workers_and_a_dask_cluster_give_the_same_result(tmp_path):
    circuits, patches = families(3, 2, 2, seed=0), apps.toric_patches(3)
    plan = hw.random_plan(18, settings=50, seed=0)
    records = [
        hw.Records.from_bits(plan, bits)
        for bits in np.random.default_rng(0).integers(2, size=(3, 50, 18))
    ]

    def work(**options):
        simulated = apps.simulated_features(circuits, patches, settings=100, seed=5, **options)
        return np.concatenate([simulated, apps.measured_features(records, patches, **options)])

    expected = work()
    np.testing.assert_allclose(work(n_jobs=2), expected, atol=1e-12)
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        Client(cluster) as client,
        get_task_stream(client) as stream,
        joblib.parallel_config(backend="dask"),
    ):
        on_cluster = work(n_jobs=-1)
    assert stream.data
    np.testing.assert_allclose(on_cluster, expected, atol=1e-12)


def test_bad_input():
    small, large = apps.toric_code_circuit(2), apps.toric_code_circuit(3)
    with pytest.raises(TypeError, match="one QuantumCircuit for each state"):
        apps.simulated_features(small, [[0]])
    with pytest.raises(TypeError, match=r"records\[0\] must be a Records"):
        apps.measured_features([small], [[0]])
    with pytest.raises(ValueError, match="circuits is empty"):
        apps.simulated_features([], [[0]])
    with pytest.raises(ValueError, match="8 qubits and state 1 has 18"):
        apps.simulated_features([small, large], [[0]])
    with pytest.raises(ValueError, match="qubit 8, out of range"):
        apps.simulated_features([small], apps.toric_patches(3))
    with pytest.raises(ValueError, match="settings must be a whole number"):
        apps.simulated_features([small], [[0]], settings=0)
    plans = [
        hw.random_plan(2, c, settings=30, seed=0) for c in (hw.GlobalSU2(), hw.GlobalClifford())
    ]
    records = [hw.Records.from_bits(plan, np.zeros((30, 2))) for plan in plans]
    with pytest.raises(ValueError, match="13 features on a patch and state 1 has 10"):
        apps.measured_features(records, [[0, 1]])


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["stim", "sklearn", "joblib", "matplotlib"]))
from qiskit_hwlearn import applications as apps, plotting

theory, circuit = apps.GaugeTheory(1, 1, 2), apps.toric_code_circuit(2)
print(len(theory.terms))
for call in (
    lambda: apps.PatchKernelPCA,
    lambda: apps.patch_states(circuit, [[0]]),
    lambda: apps.simulated_features([circuit], [[0]]),
    lambda: plotting.plot_energy_density(theory, [0, 1]),
):
    try:
        call()
    except ImportError as error:
        print(error)
"""


def test_a_missing_extra_says_what_to_install():
    command = [sys.executable, "-c", WITHOUT_EXTRAS]
    count, *errors = subprocess.check_output(command, text=True).splitlines()
    assert count == "10"
    for error, extra in zip(errors, ["phases"] * 3 + ["plot"], strict=True):
        assert f"pip install 'qiskit-hwlearn[{extra}]'" in error
