import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from tests.analyses.experiments import (
    ERRORS,
    assert_calibration_noise,
    joined,
    measure,
    repeated,
    with_fields,
)
from tests.reference import (
    assert_unbiased_and_covering,
    probabilities,
    random_axes,
    sample,
    tilted_state,
)

STATE = tilted_state(4, 3)
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
WAVES = np.array([[0, 0], [np.pi, 1]])


def dense(letters, connected=True):
    a, b = (
        np.array([SparsePauliOp.from_sparse_list([(p, [q], 1)], 4).to_matrix() for q in range(4)])
        @ STATE.data
        for p in letters
    )
    means = np.outer(a @ STATE.data.conj(), b @ STATE.data.conj())
    return (a.conj() @ b.T - connected * means).real


def everything(result):
    parts = [result, result.by_distance(SQUARE), result.structure_factor(WAVES, SQUARE)]
    return joined(*((part.evs, part.stds) for part in parts))


def exactly(matrix):
    steps = SQUARE[:, None] - SQUARE
    by_distance = [matrix[(steps**2).sum(axis=-1) == squared].mean() for squared in (1, 2)]
    return np.array(
        [*matrix.ravel(), *by_distance, *(matrix.T * np.cos(steps @ WAVES.T).T).sum((1, 2)) / 4]
    )


def both_ways(shots):
    return hw.Plan.from_axes([[0, 1, 0], [0, -1, 0], [1, 0, 0]], shots, num_qubits=4)


@pytest.mark.parametrize(
    ("letters", "control"), [("YY", hw.GlobalSU2()), ("XY", hw.LocalPauli()), ("ZY", hw.LocalSU2())]
)
@pytest.mark.parametrize("connected", [True, False])
def test_against_a_dense_calculation(letters, control, connected):
    plan = hw.random_plan(4, control, settings=200, shots_per_setting=100, seed=1)
    found = everything(hw.correlations(sample(STATE, plan, 1), letters, connected))
    assert (np.abs(found.evs - exactly(dense(letters, connected))) <= 4 * found.stds + 1e-12).all()
    assert found.stds.max() < 0.06


def test_coverage_with_calibration_loss_and_reversed_axes():
    plan, rng = both_ways(500), np.random.default_rng(1)
    odds = probabilities(STATE, plan)
    runs = (measure(STATE, plan, rng, ERRORS, 1000, 0.05, odds) for _ in range(300))
    results = []
    for matrix in (hw.correlations(records, "YY", qubits=[0, 1, 2]) for records in runs):
        profile = matrix.by_distance(bins=[1, 2])
        results.append(joined((matrix.evs[0], matrix.stds[0]), (profile.evs, profile.stds)))
    truth = dense("YY")
    assert_unbiased_and_covering(results, [*truth[0, :3], truth[1, [0, 2]].mean()])


def on_paulis(rng):
    plan = hw.random_plan(4, hw.LocalPauli(), settings=300, shots_per_setting=3, seed=1)
    records = measure(STATE, plan, rng, ERRORS, 500, 0.05) + measure(STATE, plan, rng)
    return records + measure(STATE, both_ways(100), rng, ERRORS[::-1], 500)


def on_long_settings(rng):
    axes = random_axes(8, 1)
    plan = hw.Plan.from_axes([*axes, *-axes[:3]], 101, num_qubits=4)
    return measure(STATE, plan, rng, ERRORS, 500, 0.05) + measure(STATE, plan, rng)


@pytest.mark.usefixtures("no_few_shot_rule")
def test_sums_over_a_lattice_are_what_derive_gives():
    bits = np.random.default_rng(1).random((3000, 9)) < np.linspace(0.1, 0.4, 9)
    bits[:, 1::2] |= bits[:, :-1:2]
    matrix = hw.correlations(hw.Records.from_bits("Z", bits).with_readout_errors(ERRORS[0], 0.01))
    waves = np.linspace(0, np.pi, 40)
    phases = np.cos(waves[:, None, None] * np.subtract.outer(range(9), range(9))) / 9
    derived = hw.derive(lambda entries: (phases * entries).sum(axis=(1, 2)), matrix)
    found = matrix.structure_factor(waves)
    np.testing.assert_allclose([found.evs, found.stds], [derived.evs, derived.stds], 1e-5)
    assert hw.derive(np.subtract, found, derived).stds.max() < 1e-6


def test_the_noise_of_the_rates():
    records = sample(STATE, both_ways(2000), 1)
    assert_calibration_noise(lambda r: everything(hw.correlations(r, "YY")), records, ERRORS)


@pytest.mark.parametrize("shots", [5, 50])
def test_connected_correlators_are_sample_covariances(shots):
    bits = np.random.default_rng(1).integers(2, size=(shots, 3))
    result = hw.correlations(hw.Records.from_bits("Z", bits), qubits=[2, 0])
    np.testing.assert_allclose(result.evs, np.cov(1 - 2 * bits.T[[2, 0]]), atol=1e-12)


def test_twirls_scans_and_saving(tmp_path):
    records = sample(STATE, both_ways(500), 1)
    repeated(records, 4).save(tmp_path / "twirled")
    twirled = hw.correlations(hw.Records.load(tmp_path / "twirled"), "YY")
    plain = hw.correlations(records, "YY")
    np.testing.assert_allclose(everything(twirled).stds, everything(plain).stds, rtol=0.03)
    steps = np.arange(400) // 200
    scan = hw.Records.from_bits("Z", np.column_stack([steps, steps]), labels={"time": steps})
    with pytest.warns(UserWarning, match="label 'time'"):
        hw.correlations(scan)


def test_errors_from_the_scatter_between_jobs():
    rng = np.random.default_rng(1)
    flips = [rng.random((300, 1)) < chance for chance in np.linspace(0.1, 0.5, 12)]
    jobs = [hw.Records.from_bits("Z", np.hstack([bits, 0 * bits])) for bits in flips]
    records = jobs[0].merge(*jobs[1:])
    with pytest.warns(UserWarning, match="disagree"):
        plain = hw.correlations(records, connected=False)
    wide = hw.correlations(records, connected=False, errors="settings")
    assert wide.stds[0, 1] > 3 / np.sqrt(records.num_shots)
    assert plain.stds[0, 1] == pytest.approx(wide.stds[0, 1])


def test_rounded_axes_are_bounded(tmp_path):
    records = sample(STATE, hw.Plan.from_axes(random_axes(12, 1), 100, num_qubits=4), 1)
    table = np.hstack([records.axes[:, 0], records.bits])
    formats = ["%.3f"] * 3 + ["%d"] * 4
    np.savetxt(tmp_path / "a.csv", table, formats, ",", header="x,y,z,q0,q1,q2,q3", comments="")
    rounded = hw.correlations(hw.Records.from_csv(tmp_path / "a.csv"))
    shifts = np.abs(rounded.evs - hw.correlations(records).evs)
    assert (shifts <= rounded.bias_bounds).all()
    assert 0 < rounded.by_distance().bias_bounds.max() < 0.05


def test_bins_of_distance():
    result = hw.correlations(sample(STATE, both_ways(50), 1), "YY")
    profile = result.by_distance([0, 1.1, 2, 9], bins=[0.5, 1.5, 1.8, 3])
    np.testing.assert_allclose(profile.points, [1, 2])
    np.testing.assert_allclose(profile.evs, [result.evs[1, [0, 2]].mean(), result.evs[0, 2]])


def test_refusals():
    records = sample(STATE, both_ways(50), 1)
    folded = records + with_fields(sample(STATE, both_ways(50), 2), noise_factor=3.0)
    apart = hw.Records.from_bits("Z", [[0, np.nan], [np.nan, 1]] * 20)
    result = hw.correlations(records, "XX")
    for call, words in [
        (lambda: hw.correlations(records, "ZZ"), "do not determine ZZ"),
        (lambda: hw.correlations(records, "XY"), "rotation for each qubit"),
        (lambda: hw.correlations(apart), "missing in every shot"),
        (lambda: hw.correlations(records, "Z"), "two of X, Y and Z"),
        (lambda: hw.correlations(records, "XX", qubits=[1]), "from 2 qubits"),
        (lambda: hw.correlations(records, "XX", errors="settings"), "to compare"),
        (lambda: hw.correlations(folded, "XX", extrapolate="quadratic"), "noise factors"),
        (lambda: hw.correlations(hw.Records.from_totals("Z", [1], num_qubits=3)), "only totals"),
        (lambda: result.by_distance([0, 1]), "2 entries"),
        (lambda: result.by_distance([0, 1, np.nan, 3]), "finite"),
        (lambda: result.by_distance(bins=[2, 1]), "rising edges"),
        (lambda: result.structure_factor([0, 1], SQUARE), "components"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_a_warning_names_the_correlator_and_no_index_of_our_own():
    dead = hw.Records.from_bits(
        "Z",
        np.random.default_rng(0).integers(2, size=(600, 2)),
        labels={"noise_factor": np.repeat([1, 3, 5], 200)},
    )
    with pytest.warns(hw.HWLearnWarning, match=r"the term 1 \* ZZ on qubits \[1, 0\]"):
        hw.correlations(dead, "ZZ")
