"""The points of an imported scan: round-off, selections that empty them, and their number."""

import numpy as np
import pandas
import pytest

import qiskit_hwlearn as hw
from tests.reference import sample, tilted_state


def labelled(values):
    return hw.Records.from_bits("Z", np.zeros((len(values), 1)), labels={"t": values})


@pytest.mark.parametrize(
    ("first", "second", "points"),
    [
        ([0.3, 0.0], [0.1 + 0.2, 0.1 + 0.2 - 0.3], [0, 0.3]),
        (np.float32([0.1, 0.7]), [0.1, 0.7], [0.1, 0.7]),
        ([1e-18, 1.0], [2e-18, 1 + 1e-9], [1e-18, 2e-18, 1, 1 + 1e-9]),
        ([1.7e9], [1.7e9 + 0.001], [1.7e9, 1.7e9 + 0.001]),
    ],
)
def test_only_round_off_joins_labels(first, second, points):
    assert list((labelled(first) + labelled(second)).split("t")) == points


def test_a_time_stamp_is_no_scan():
    with pytest.raises(ValueError, match=r"10,001 values, past the limit of 10,000"):
        hw.estimate(labelled(0.01 * np.arange(10_001)), "Z", by="t")


def test_a_point_that_post_selection_empties_stays_through_files_and_merges(tmp_path):
    bits = np.repeat([[0, 1], [1, 1], [1, 0]], 40, axis=0)
    records = hw.Records.from_bits("Z", bits, labels={"t": np.repeat([0, 1, 2], 40), "day": 1})
    records.post_select(1).with_readout_errors([0, 0]).save(tmp_path / "shots")
    kept = hw.Records.load(tmp_path / "shots").split("day")[1]
    result = hw.estimate(kept, "ZI", by="t")
    assert result.points.tolist() == [0, 1, 2]
    assert result.evs == pytest.approx([-1, np.nan, 1], nan_ok=True)
    more = hw.Records.from_bits("Z", [[0, 1]] * 9, labels={"t": 1}).with_readout_errors([0, 0])
    assert hw.estimate(kept + more.post_select(1), "ZI", by="t").evs.tolist() == [-1, -1, 1]


@pytest.fixture(scope="module")
def heralded():
    """Three times at two noise factors, with no herald at the second time."""
    plan = hw.random_plan(2, hw.LocalSU2(), settings=60, shots_per_setting=20, seed=1)
    runs = []
    for seed in range(6):
        herald = (np.arange(1200) % 20 > 0) & (seed % 3 != 1)
        labels = {"t": seed % 3, "noise_factor": 1 + seed // 3, "herald": herald}
        runs.append(
            hw.Records.from_bits(plan, sample(tilted_state(2, 1), plan, seed).bits, labels=labels)
        )
    return hw.Records.merge(*runs)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda r: hw.estimate(r, ["IY", "ZX"], by="t").evs,
        lambda r: hw.estimate(r, ["IY", "ZX"], by="t").stds,
        lambda r: hw.estimate(r, ["IY", "ZX"], by="t").extrapolation.evs,
        lambda r: hw.estimate(r, ["IY", "ZX"], by="t").consistency,
        lambda r: hw.estimate(r, "IY", by="t", extrapolate=False).intervals(method="rigorous")[0],
        lambda r: hw.derive(np.square, hw.estimate(r, "IY", by="t", extrapolate="linear")).stds,
        lambda r: hw.purity(r, [0], by="t").evs,
        lambda r: hw.overlap(r, tilted_state(2, 1), [0], by="t").fidelities,
        lambda r: np.array(hw.reduced_state(r, [0], by="t")),
        lambda r: hw.correlations(r, "ZZ", by="t").evs,
        lambda r: hw.collective_spin(r, by="t").variance_along("X")[0],
    ],
)
def test_every_analysis_has_nan_where_a_selection_left_nothing(heralded, analysis):
    herald = heralded.labels["herald"]
    found = analysis(heralded.select(herald))
    others = heralded.select(heralded.labels["t"] != 1)  # That chooses points, and empties none.
    assert np.isnan(found[1]).all()
    np.testing.assert_allclose(
        found[[0, 2]], analysis(others.select(others.labels["herald"])), rtol=0.05
    )


def test_the_columns_of_a_data_frame_are_read_by_their_names():
    bits = pandas.DataFrame({"q2": [1], "q0": [0], "q1": [0]})
    records = hw.Records.from_bits(pandas.DataFrame({"z": [0], "x": [1], "y": [0]}), bits)
    assert records.bits.tolist() == [[0, 0, 1]]
    assert records.axes[0, 0].tolist() == [1, 0, 0]


def test_a_stack_of_pictures_is_not_cut_into_rows():
    with pytest.raises(ValueError, match=r"100 pictures of 20 qubits.*reshape\(100, -1\)"):
        hw.Records.from_bits("Z", np.zeros((100, 4, 5)))
