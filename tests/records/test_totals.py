import numpy as np
import pytest

import qiskit_hwlearn as hw


def cloud(ones=((3, 9_999), (40, 0)), **options):
    return hw.Records.from_totals(["Z", "-Y"], ones, **{"num_qubits": 10_000} | options)


@pytest.mark.parametrize(
    ("ones", "noise"), [([[3, 3], [40.0, 0]], 0), ([[-1.25], [2.5, 2.5, 10_001]], 1.5)]
)
def test_totals_survive_files_and_selections(tmp_path, ones, noise):
    records = cloud(ones, detection_noise=noise, labels={"time": [1, 2, 2, 2]})
    records.save(tmp_path / "a.hwl")
    records.to_csv(tmp_path / "a.csv")
    first, rest = records.split("time").values()
    copies = hw.Records.load(tmp_path / "a.hwl"), hw.Records.from_csv(tmp_path / "a.csv")
    for found in (*copies, first + rest):
        assert found.totals.tolist() == [*ones[0], *ones[1]]
        assert found.totals.dtype.kind == ("f" if noise else "i")
        assert found.axes[:, 9_999, 1].tolist() == [0] * len(ones[0]) + [-1] * len(ones[1])
        assert found.labels["time"].tolist() == [1, 2, 2, 2]
        assert found._batches[-1].detection_noise == noise
        assert found._batches[-1].words.shape == (0, 1)


def test_totals_along_a_reversed_axis_of_the_plan(read):
    plan = hw.Plan.from_axes([(0, 0, 1)], 2, num_qubits=10)
    assert read("basis,ones\nZ,3\n-Z,3\n", plan).totals.tolist() == [3, 7]


def test_resolved_records_have_totals_too():
    bits = np.random.default_rng(0).integers(2, size=(70, 600))
    np.testing.assert_array_equal(hw.Records.from_bits("Z", bits).totals, bits.sum(axis=1))


def test_totals_imported_twice_are_refused(recwarn):
    ones = np.random.default_rng(0).integers(100, size=(2, 2, 100))
    cloud(ones[0]) + cloud(ones[1])
    assert not recwarn
    with pytest.raises(ValueError, match="same 200 outcomes"):
        cloud(ones[0]) + cloud(ones[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cloud([0.5, 1]), "shot 0 is 0.5.*detection_noise"),
        (lambda: cloud([1, -1]), "shot 1 is -1"),
        (lambda: cloud([1, 10_100], detection_noise=2), "shot 1 is 10100"),
        (lambda: cloud([1, np.nan]), "gave no total"),
        (lambda: cloud(np.ma.masked_equal([1, 2], 2)), "gave no total"),
        (lambda: cloud([1, 2, 3]), "3 rows, but there are 2"),
        (lambda: cloud(detection_noise=-1), "detection_noise must"),
        (lambda: cloud(num_qubits=10_001), "past the limit"),
        (lambda: hw.Records.from_totals("XZ", [1], num_qubits=2), "one axis for all"),
        (lambda: hw.Records.from_totals("ZZ", [1], num_qubits=3), "3 qubits.*2 qubits"),
        (lambda: cloud() + hw.Records.from_bits("Z", np.zeros((1, 10_000))), "totals with"),
        (lambda: cloud().with_readout_errors(np.zeros((10_000, 2))), "one pair"),
        (lambda: cloud().with_calibration([[0]], [[1]]), "one pair"),
    ],
)
def test_bad_totals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_totals_have_no_bits():
    with pytest.raises(AttributeError, match=r"no bits.*`totals`"):
        _ = cloud().bits


def test_what_a_table_of_totals_cannot_hold(read, tmp_path):
    with pytest.raises(ValueError, match="holds only one"):
        (cloud() + cloud(detection_noise=1)).to_csv(tmp_path / "a.csv")
    with pytest.raises(ValueError, match="Add a column num_qubits"):
        read("basis,ones\nZ,3\n")
    with pytest.raises(ValueError, match="row 3: num_qubits is 9, but 8"):
        read("basis,ones,num_qubits\nZ,3,8\nZ,3,9\n")
    with pytest.raises(ValueError, match="thousands or decimals"):
        read("basis;ones;num_qubits;detection_noise\nZ;1.250;2000;3\n")
