"""``by=`` gives what a loop over ``split`` gives, and plots take its results."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

import qiskit_hwlearn as hw
from tests.analyses.experiments import with_fields
from tests.reference import sample, tilted_state
from tests.synthetic import Decaying

TIMES = [0.5, 1.0, 2.5]
PLAN = hw.random_plan(3, hw.LocalPauli(), settings=400, shots_per_setting=10, seed=1)


def labelled(records, time):
    return hw.Records.merge(
        *(
            with_fields(hw.Records([batch]), labels={"time": np.full(len(batch), time)})
            for batch in records._batches
        )
    )


SCAN = hw.Records.merge(
    *(labelled(sample(tilted_state(3, seed), PLAN, seed), TIMES[seed]) for seed in (2, 0, 1))
)
ANALYSES = {
    "estimate": lambda records, **by: hw.estimate(records, [["IYY", "XII"]], **by),
    "median": lambda records, **by: hw.estimate(records, "IYY", median_of_means=3, **by),
    "purity": lambda records, **by: hw.purity(records, [[0], [1, 2]], **by),
    "overlap": lambda records, **by: hw.overlap(records, tilted_state(3, 0), [0, 1], **by),
    "counting": hw.counting_statistics,
    "correlations": hw.correlations,
}


@pytest.mark.parametrize("name", ANALYSES)
def test_a_scan_is_its_points_in_ascending_order(name):
    scan = ANALYSES[name](SCAN, by="time")
    steps = [ANALYSES[name](step) for step in SCAN.split("time").values()]
    assert (scan.points.tolist(), steps[0].points) == (TIMES, None)
    for field in (
        "evs",
        "stds",
        "bias_bounds",
        *["fidelities", "fidelity_stds"] * (name == "overlap"),
    ):
        np.testing.assert_allclose(getattr(scan, field), [getattr(step, field) for step in steps])
    assert np.shape(scan.intervals()) == (2, *scan.evs.shape)
    assert "by 'time'" in repr(scan)
    if name != "median":
        matrix = scan.covariance().reshape(scan.evs.size, -1)
        np.testing.assert_allclose(matrix.diagonal(), scan.stds.ravel() ** 2)
        assert np.linalg.eigvalsh(matrix).min() > -1e-12
        assert bool(matrix[0, -1]) == (name == "overlap")  # which is a mean over the same draws


def test_spins_profiles_states_and_features():
    steps = list(SCAN.split("time").values())
    spin, spins = hw.collective_spin(SCAN, by="time"), list(map(hw.collective_spin, steps))
    for field in ("mean", "covariance_stds", "squeezing", "squeezing_std"):
        np.testing.assert_allclose(getattr(spin, field), [getattr(own, field) for own in spins])
    np.testing.assert_allclose(
        spin.variance_along("Y"), np.transpose([s.variance_along("Y") for s in spins])
    )
    assert spin.entanglement_depth().tolist() == [own.entanglement_depth() for own in spins]
    profile = hw.correlations(SCAN, by="time").structure_factor([0, 1])
    np.testing.assert_allclose(
        profile.stds[2], hw.correlations(steps[2]).structure_factor([0, 1]).stds
    )
    assert hw.reduced_state(SCAN, [1], by="time")[2] == hw.reduced_state(steps[2], [1])
    assert (
        hw.patch_features(SCAN, [[1]], by="time")[2] == hw.patch_features(steps[2], [[1]])
    ).all()
    rigorous = hw.estimate(SCAN, "IYY", by="time").intervals(0.03, method="rigorous")
    assert rigorous[1][2] == pytest.approx(
        hw.estimate(steps[2], "IYY").intervals(0.01, method="rigorous")[1]
    )


def test_errors_name_their_point_and_warnings_come_once():
    unlabelled = SCAN + sample(tilted_state(3, 0), PLAN, 9)
    along_z = SCAN + labelled(hw.Records.from_counts("Z", {"010": 9}), 7.0)
    folded = SCAN + with_fields(
        labelled(sample(tilted_state(3, 0), PLAN, 9), 1.0), noise_factor=3.0
    )
    for records, by, words in [
        (SCAN, "depth", "no label 'depth'"),
        (unlabelled, "time", "4,000 shots have no value"),
        (along_z, "time", "At time = 7.0: "),
        (folded, "time", "only one noise factor"),
    ]:
        with pytest.raises(ValueError, match=words):
            hw.estimate(records, "IYY", by=by)
    herald = np.arange(1200) % 2
    pooled = hw.Records.from_bits(
        "Z", herald[:, None], labels={"time": np.arange(1200) // 300, "herald": herald}
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        hw.estimate(pooled, "Z", by="time")
    assert [str(item.message)[:45] for item in caught] == [
        "At time = 0 and at 3 more of the 4 points: Th"
    ]


def new_axes():
    return Figure().add_subplot()


def test_plots_take_scans():
    result = hw.estimate(SCAN, ["IYY", "XII"], by="time")
    ax = hw.plotting.plot_scan(result, label=["YY", "X"], ax=new_axes())
    np.testing.assert_allclose(
        ax.containers[1][0].get_xydata(), np.column_stack([TIMES, result.evs[:, 1]])
    )
    assert (
        len(hw.plotting.plot_scan(hw.collective_spin(SCAN, by="time"), ax=new_axes()).containers)
        == 3
    )
    matrix, counts = hw.correlations(SCAN, by="time"), hw.counting_statistics(SCAN, by="time")
    many = matrix[:, [0, 1, 2, 0]]
    for plot, scan, shown in [
        (hw.plotting.plot_scan, many, many.evs.reshape(3, 12)),
        (hw.plotting.plot_correlations, matrix, matrix.by_distance().evs),
        (hw.plotting.plot_counting_statistics, counts, counts.evs),
    ]:
        ax = plot(scan, ax=new_axes())
        np.testing.assert_allclose(ax.collections[0].get_array(), shown.T)
        assert ax.get_xlabel() == "time"
    with pytest.raises(ValueError, match="Pass by="):
        hw.plotting.plot_scan(hw.derive(np.sum, result))


def test_an_extrapolated_scan_whose_points_have_different_factors():
    plan, state = hw.make_plan("IIY", shots=9000), tilted_state(3, 4)
    parts = [Decaying(state, plan, 0.1, factors).records(0) for factors in ((1, 3), (1, 2, 3))]
    result = hw.estimate(labelled(parts[0], 0) + labelled(parts[1], 1), "IIY", by="time")
    fit = result.extrapolation
    assert (fit.factors.tolist(), list(fit.by_model)) == ([1, 2, 3], ["exponential", "linear"])
    assert np.isnan(fit.evs).tolist() == [[False, True, False], [False] * 3]
    assert result.evs[1] == hw.estimate(parts[1], "IIY").evs
    ax = hw.plotting.plot_extrapolation(result, ax=new_axes())
    np.testing.assert_allclose(ax.containers[-1][0].get_ydata().astype(float), result.evs)
