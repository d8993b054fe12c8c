"""Results as arrays: indexing, arithmetic, complex values, grids and tables."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_hwlearn as hw
from tests.reference import sample, tilted_circuit, tilted_state

TIMES = np.array([0.0, 0.5, 1.5])
FIELDS = np.array(["=high", "low"])
SPINS = ["IIIZ", "IIZI", "IZII", "ZIIZ"]


def grid(seed=0, shots=300):
    rng = np.random.default_rng(seed)
    time, field = (own.ravel().repeat(shots) for own in np.meshgrid(TIMES, FIELDS))
    odds = 0.1 + 0.1 * time[:, None] + 0.1 * (field == "low")[:, None] + [0, 0.03, 0.06, 0.1]
    bits = (rng.random(odds.shape) < odds) ^ (rng.random((len(odds), 1)) < 0.1)
    return hw.Records.from_bits("Z", bits, labels={"time": time, "field": field})


RECORDS = grid()
GRID = hw.estimate(RECORDS, SPINS, by=("time", "field"))
SCAN = GRID[:, 0]


def assert_is_linear_map(found, function, result):
    """Against the dense covariance, and the matrix of the map."""
    units = np.eye(result.evs.size).reshape(-1, *result.shape)
    matrix = np.array([np.ravel(function(unit)) for unit in units]).T
    covariance = matrix @ result.covariance().reshape(len(units), -1) @ matrix.conj().T
    assert np.allclose(found.evs, function(result.evs))
    assert np.allclose(np.ravel(found.stds), np.sqrt(covariance.diagonal().real), rtol=0.02)


def test_a_grid_has_the_values_of_its_points_and_nan_in_its_holes():
    labels = RECORDS.labels
    holed = RECORDS.select((labels["time"] != 0.5) | (labels["field"] != "low"))
    result = hw.estimate(holed, SPINS, by=["field", "time"])
    assert [own.tolist() for own in result.points] == [FIELDS.tolist(), TIMES.tolist()]
    assert np.argwhere(np.isnan(result.evs[..., 0])).tolist() == [[1, 1]]
    assert np.isnan(result.stds[1, 1]).all()
    alone = hw.estimate(RECORDS.split("field")["low"].split("time")[1.5], SPINS)
    assert np.array_equal(result.evs[1, 2], alone.evs)
    assert np.array_equal(result.stds[1, 2], alone.stds)
    assert np.isnan((2 * result).stds[1, 1]).all()
    assert np.isnan(result.sum(axis=0).evs[:, 0]).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "analysis",
    [
        lambda records, **by: hw.correlations(records, qubits=[0, 2, 3], **by).evs,
        lambda records, **by: hw.correlations(records, qubits=[0, 2], **by).by_distance().stds,
        lambda records, **by: hw.counting_statistics(records, **by).evs,
        lambda records, **by: hw.collective_spin(records, [0, 1], **by).covariance,
        lambda records, **by: hw.collective_spin(records, [0, 1], **by).squeezing,
        lambda records, **by: hw.purity(records, [[0], [1]], **by).entropies,
        lambda records, **by: hw.overlap(records, QuantumCircuit(4), [1], **by).fidelities,
        lambda records, **by: np.array(hw.reduced_state(records, [1], **by)),
        lambda records, **by: hw.patch_features(records, [[0, 1]], **by),
        lambda records, **by: hw.estimate(records, SPINS, **by).intervals(0.01 * (3 if by else 1))[
            0
        ],
    ],
)
def test_every_analysis_takes_several_labels(analysis):
    axes = [(0, 0, 1), (1, 0, 0), (0, 1, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1)]
    plan = hw.Plan.from_axes(axes, 200, num_qubits=4)
    labels = {"a": [1, 0, 1], "b": [5.0, 7.0, 7.0]}
    circuits = [tilted_circuit(4, seed) for seed in range(3)]
    records = hw.run(circuits, plan, labels=labels, seed=1)
    found = analysis(records, by=("a", "b"))
    assert np.isnan(found[0, 0]).all()
    assert np.allclose(found[1, 0], analysis(records.split("point")[0]))


def test_each_point_of_a_grid_meets_its_like_in_an_experiment_with_fewer_labels():
    plan = hw.random_plan(1, hw.LocalSU2(), settings=60, shots_per_setting=40, seed=1)
    up, down = QuantumCircuit(1), QuantumCircuit(1)
    down.x(0)
    first = hw.run(
        [up, down, down, up], plan, labels={"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]}, seed=1
    )
    second = hw.run([up, down], plan, labels={"b": [0, 1]}, seed=2)
    result = hw.overlap(first, second, [0], by=("a", "b"))
    assert (np.abs(result.evs - [[1, 1], [0, 0]]) < 4 * result.stds).all()


@pytest.mark.parametrize(
    ("by", "words"),
    [((), "different ones"), (("time", "time"), "different"), (("time", "t"), "'t'")],
)
def test_bad_labels_are_refused(by, words):
    with pytest.raises(ValueError, match=words):
        hw.estimate(RECORDS, SPINS, by=by)


ENTRY = st.sampled_from(
    [0, -1, np.int64(1), slice(None), slice(1, None), slice(None, None, -1), [1, 0]]
)


@given(st.lists(ENTRY, max_size=3), st.sampled_from([(), (None,), (...,), (None, ...)]))
def test_indexing_follows_numpy_and_keeps_the_points(entries, opening):
    index = (*opening, *entries)
    found = GRID[index]
    assert np.array_equal(found.evs, GRID.evs[index])
    assert np.array_equal(found.stds, GRID.stds[index])
    dataset = found.to_xarray()
    if "time" in dataset.coords:
        expected = np.broadcast_to(TIMES[:, None, None], GRID.shape)[index]
        assert np.array_equal(dataset.time.broadcast_like(dataset.evs), expected)
    else:
        assert any(isinstance(entry, list) for entry in entries)


def test_masks_loops_and_empty_choices():
    assert SCAN[SCAN.points > 0].points.tolist() == [0.5, 1.5]
    assert [float(own.evs) for own in SCAN[:, 1]] == SCAN.evs[:, 1].tolist()
    assert SCAN[0].points is None
    with pytest.raises(ValueError, match="empty"):
        SCAN[SCAN.points > 9]
    with pytest.raises(IndexError):
        SCAN[3]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 2 * x - x[:, :1] / 3,
        lambda x: np.arange(4) * -x,
        lambda x: (1 + 2j) * x[:, 0] - 1j * x[:, 3],
        lambda x: ((1 + 2j) * x[:, 0] - 1j * x[:, 3]).imag,
        lambda x: np.conj(1j * x[:, 0] + x[:, 1]),
        lambda x: x.sum(axis=1),
        lambda x: np.mean(x, axis=-1),
    ],
)
def test_linear_arithmetic_has_the_errors_of_the_covariance(function):
    found = function(SCAN)
    assert_is_linear_map(found, function, SCAN)
    assert np.array_equal(found.points, TIMES)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[:, 3] - x[:, 0] * x[:, 1],
        lambda x: 1 / x / x[:, :1],
        lambda x: np.log(x**2) + 2**x,
        lambda x: abs(x[:, 0] + 1j * x[:, 1]),
        lambda x: np.exp(1j * x).real,
    ],
)
def test_other_arithmetic_agrees_with_derive(function):
    scan = hw.estimate(grid(shots=20_000), SPINS, by=("time", "field"))[:, 0]
    found, expected = function(scan), hw.derive(function, scan)
    assert np.allclose(found.evs, expected.evs)
    assert np.allclose(found.stds, expected.stds, rtol=0.01)


def test_a_result_less_itself_is_exact_and_other_shots_add_their_noise():
    assert (GRID - GRID).stds.max() == 0
    other = hw.estimate(grid(1), SPINS, by=("time", "field"))
    assert np.allclose((GRID - other).stds, np.hypot(GRID.stds, other.stds), rtol=0.01)
    assert (GRID - other).points[1].tolist() == FIELDS.tolist()


def test_axes_that_only_have_the_same_length_are_not_paired():
    square = SCAN[:, :3]
    with pytest.raises(ValueError, match=r"'observable' with the axis 'time'.*None"):
        square / square[:, 0]
    assert np.allclose((square / square[:, 0, None]).evs[:, 0], 1)
    with pytest.warns(hw.HWLearnWarning, match="different values of 'time'"):
        assert (SCAN[1:] - SCAN[:-1]).points is None
    with pytest.raises(TypeError, match="evs"):
        np.isnan(SCAN)


def test_derive_keeps_the_axes_of_a_grid_that_are_left():
    assert hw.derive(lambda x: x.mean(axis=0), GRID).points.tolist() == FIELDS.tolist()
    assert hw.derive(lambda x: x.mean(axis=1), GRID).points.tolist() == TIMES.tolist()
    assert len(hw.derive(lambda x: x[..., 0] ** 2, GRID).points) == 2


WEIGHTS = np.random.default_rng(0).normal(size=(3, 4))


@pytest.mark.parametrize(
    "function",
    [
        lambda c: c.sum(axis=(2, 3)),
        lambda c: np.triu(c, 1).mean(),
        lambda c: np.trace(c, axis1=-2, axis2=-1) + c.T[0, 1].T,
        lambda c: WEIGHTS[0] @ c @ WEIGHTS[1],
        lambda c: WEIGHTS @ c[:, 0] @ WEIGHTS.T,
        lambda c: np.einsum("tfij,kj,i->ftk", c, WEIGHTS, np.exp(1j * WEIGHTS[0])),
        lambda c: np.roll(c, 1, axis=-1).reshape(6, -1)[:, ::3],
    ],
)
def test_a_large_sum_takes_a_few_calls_of_the_function(function):
    matrices = hw.correlations(RECORDS, by=("time", "field"))
    calls = []
    found = hw.derive(lambda c: calls.append(0) or function(c), matrices)
    assert len(calls) <= 4
    assert_is_linear_map(found, function, matrices)


def test_a_function_that_cannot_be_followed_gives_the_same_errors():
    matrices = hw.correlations(RECORDS, by=("time", "field"))

    def function(c):
        return np.sqrt((c**2).sum(axis=(2, 3))) / c[..., 0, 0]

    def disguised(c):
        return function(c) if isinstance(c, np.ndarray) else 2 * function(c)

    expected = hw.derive(lambda c: function(np.array(c)), matrices)
    for own in (function, disguised):
        assert np.allclose(hw.derive(own, matrices).stds, expected.stds, rtol=1e-3)


def test_an_unknown_error_stays_unknown():
    unknown = hw.Result(np.array([1.0, 2.0]), np.array([np.nan, 0.1]))
    assert np.isnan(hw.derive(lambda x: x[0] + x[1], unknown).stds)
    assert np.isnan(unknown.sum().stds)


def test_a_table_and_a_file_have_the_labels(tmp_path):
    xarray = pytest.importorskip("xarray")
    GRID.to_xarray().to_netcdf(tmp_path / "grid.nc", engine="scipy")
    dataset = xarray.load_dataset(tmp_path / "grid.nc")
    entry = dataset.sel(time=1.5, field="=high", observable="Z0 Z3")
    assert (entry.evs, entry.stds) == (GRID.evs[2, 0, 3], GRID.stds[2, 0, 3])
    assert len(dataset.to_dataframe()) == 24
    assert pickle.loads(pickle.dumps(GRID)).to_xarray().identical(GRID.to_xarray())  # noqa: S301
    matrices = hw.correlations(RECORDS, qubits=[3, 1], by=("time", "field"))
    assert matrices.to_xarray().qubit_j.values.tolist() == [3, 1]
    waves = matrices.structure_factor([(0, 1), (2, 3)], [(0, 0), (1, 1)]).to_xarray()
    assert waves.wavevector_1.values.tolist() == [1, 3]
    clash = hw.Records.from_bits("Z", [[0], [1], [0], [0]], labels={"evs": [1, 1, 2, 2]})
    assert hw.estimate(clash, "Z", by="evs").to_xarray().evs.dims == ("evs_",)


def test_a_printed_result_names_its_axes():
    title, heads, first, *_ = str(GRID).splitlines()
    assert title == "Expectation value by 'time' (3) × 'field' (2) × observable (4)"
    assert heads.split() == ["time", "field", "Z0", "Z1", "Z2", "Z0", "Z3"]
    assert first.split()[:3] == ["0", "=high", f"{GRID.evs[0, 0, 0]:.3f}"]
    assert "at field = low, Z1" in str(GRID[:, 1, 1])


LOWERING = [SparsePauliOp(["IXI", "IYI", "ZIZ"], [1, 2j, 0.5 + 1j]), SparsePauliOp("YII")]


@pytest.mark.parametrize("options", [{}, {"state": Statevector(tilted_state(3, 0))}])
def test_complex_values_are_unbiased_and_their_errors_hold(options, tmp_path):
    state = Statevector(tilted_state(3, 0))
    truth = [state.expectation_value(own) for own in LOWERING]
    hw.make_plan(LOWERING, shots=900, **options).save(tmp_path / "plan")
    plan = hw.Plan.load(tmp_path / "plan")
    results = [hw.estimate(sample(state.data, plan, seed), LOWERING) for seed in range(150)]
    errors = np.array([own.evs for own in results]) - truth
    stds = np.mean([own.stds for own in results], axis=0)
    assert (np.abs(errors.mean(axis=0)) < 3.5 * stds / np.sqrt(150)).all()
    assert np.allclose(np.sqrt((np.abs(errors) ** 2).mean(axis=0)), stds, rtol=0.17)
    assert plan.variances.shape == (2,)
    if options:
        assert np.allclose(plan.variances / 900, stds**2, rtol=0.2)
    result = results[0]
    assert np.allclose(np.hypot(result.real.stds, result.imag.stds), result.stds)
    assert np.allclose(result.covariance().diagonal(), result.stds**2)
    for method in ("normal", "rigorous"):
        low, high = result.intervals(0.001, method=method)
        assert low[0].imag < truth[0].imag < high[0].imag


def test_a_guarantee_is_for_the_complex_value():
    plan = hw.make_plan({"X": 1, "Y": 1j}, epsilon=0.1)
    assert plan.guaranteed_error() == pytest.approx(0.1, rel=0.01)
    assert plan.guaranteed_error(["X", "Y"]) == pytest.approx(0.1 / np.sqrt(2), rel=0.01)


def test_complex_values_are_extrapolated_part_by_part():
    counts = [{"0": n, "1": 10_000 - n} for n in (9000, 7000, 7560, 6280)]
    labels = {"noise_factor": [1, 1, 3, 3]}
    records = hw.Records.from_counts(["X", "Y", "X", "Y"], counts, labels=labels)
    whole, parts = hw.estimate(records, {"X": 1, "Y": 1j}), hw.estimate(records, ["X", "Y"])
    assert whole.evs == pytest.approx(parts.evs @ [1, 1j], abs=0.002)
    assert np.allclose(whole.extrapolation.evs, [1, 1j] @ parts.extrapolation.evs)
    assert np.allclose(whole.extrapolation.stds, np.hypot(*parts.extrapolation.stds))


def test_an_invisible_part_is_named_and_the_estimator_keeps_to_real_values():
    with pytest.raises(hw.InvisibleObservableError, match=r"imaginary part of observable \[1\]"):
        hw.make_plan(["ZZ", {"ZZ": 1, "XY": 1j}], shots=100)
    with pytest.raises(ValueError, match="not Hermitian"):
        hw.Estimator().run([(QuantumCircuit(1), {"X": 1, "Y": 1j})])


def kicked():
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("kick"), 0)
    circuit.ry(Parameter("tilt"), 1)
    circuit.cx(0, 1)
    return circuit


def test_the_estimators_results_know_their_shots_and_their_sweep():
    values = [[kick, 0.0] for kick in (1.0, 0.5, 2.0)]
    pub = (kicked(), [["IZ"], ["ZI"], ["II"]], values)
    job = hw.Estimator(seed=1, default_shots=2000).run([pub])
    (result,) = job.result()
    assert np.array_equal(result.estimates.evs, result.data.evs)
    gap = hw.derive(lambda z: z[0] - z[1] + z[2], result)  # Both qubits always agree.
    assert np.allclose(gap.evs, 1)
    assert (gap.stds < 0.3 * result.data.stds[0]).all()
    assert gap.points.tolist() == [1, 0.5, 2]
    assert result.to_xarray().evs.sel(observable="Z1", kick=2) == result.data.evs[1, 2]
    with pytest.raises(TypeError, match="share their shots"):
        hw.derive(np.sum, StatevectorEstimator().run([pub]).result()[0])


def test_a_grid_of_parameters_and_a_joint_sweep_are_named():
    values = np.stack(np.meshgrid([0.1, 0.2], [0.3, 0.4, 0.5], indexing="ij"), axis=-1)
    pubs = [(kicked(), "ZZ", values), (kicked(), "ZZ", [[0, 1], [2, 3]])]
    on_grid, joint = hw.Estimator(default_shots=100).run(pubs).result()
    assert on_grid.to_xarray().evs.dims == ("kick", "tilt")
    assert on_grid.estimates.points[1].tolist() == [0.3, 0.4, 0.5]
    assert joint.to_xarray().evs.dims == ("point",)
