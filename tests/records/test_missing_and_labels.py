from dataclasses import replace

import numpy as np
import pytest

import qiskit_hwlearn as hw

RNG = np.random.default_rng(0)
LOST = RNG.random((150, 9)) < 0.1
BITS = RNG.integers(2, size=(150, 9)) * ~LOST
LETTERS = RNG.choice(list("XYZ"), 150)
LABELS = {
    "time": RNG.choice([0.1, 1 / 3, 2.0], 150),
    "shot": np.arange(150) + 2**60,
    "herald": RNG.random(150) < 0.5,
    "note": RNG.choice(["", "µ, or so", 'a "b"'], 150),
    "phi": RNG.integers(3, size=150),
    "register": RNG.choice(["10", "11"], 150),
    "$array": np.zeros(150),
}


def scan():
    return hw.Records.from_bits(LETTERS, BITS, missing=LOST, labels=LABELS)


def assert_holds(records, shots=slice(None)):
    np.testing.assert_array_equal(records.bits, BITS[shots])
    np.testing.assert_array_equal(records.missing, LOST[shots], strict=True)
    np.testing.assert_array_equal(
        np.array(list("XYZ"))[records.axes[:, 0].argmax(1)], LETTERS[shots]
    )
    assert list(records.labels) == list(LABELS)
    for name, values in records.labels.items():
        assert values.tolist() == LABELS[name][shots].tolist()
        assert values.dtype.kind == LABELS[name].dtype.kind


@pytest.mark.parametrize(
    ("bits", "missing"),
    [
        (np.where(LOST, -1, BITS), LOST),
        (np.where(LOST, 1, BITS).astype(bool), LOST.astype(int)),
        (np.where(LOST, np.nan, BITS), None),
        (np.ma.MaskedArray(BITS + 7 * LOST, LOST), None),
        (list(np.ma.MaskedArray(BITS + LOST, LOST)), None),
        (np.where(LOST & (np.arange(9) < 4), np.nan, BITS), LOST & (np.arange(9) > 2)),
    ],
)
def test_ways_to_mark_missing_outcomes(bits, missing):
    assert_holds(hw.Records.from_bits(LETTERS, bits, missing=missing, labels=LABELS))


def test_nothing_is_stored_where_nothing_is_missing():
    full = scan().select(~LOST.any(axis=1))
    assert full._batches[0].missing is None
    assert full.missing.shape == full.bits.shape
    assert hw.Records.from_bits("Z", [[0]], missing=[[False]])._batches[0].missing is None


def test_everything_survives_files(tmp_path):
    scan().save(tmp_path / "scan.hwl")
    assert_holds(hw.Records.load(tmp_path / "scan.hwl"))
    early = np.arange(150) < 70
    (scan().select(early) + scan().select(~early)).to_csv(tmp_path / "scan.csv")
    assert_holds(hw.Records.from_csv(tmp_path / "scan.csv"))


def test_equal_shots_with_other_labels_keep_their_rows(tmp_path):
    records = hw.Records.from_bits("Z", [[0], [0], [0], [np.nan]], labels={"t": [1, 1, 2, 2]})
    records.to_csv(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split()[1:] == ["Z,b0,2,1", "Z,b0,1,2", "Z,bx,1,2"]


def test_select_and_split():
    early = np.arange(150) < 70
    records = scan().select(early) + scan().select(~early)
    assert_holds(records.select(LABELS["herald"]), LABELS["herald"])
    steps = scan().with_readout_errors([0.01, 0.02]).split("time")
    assert list(steps) == [0.1, 1 / 3, 2.0]
    for time, step in steps.items():
        assert_holds(step, LABELS["time"] == time)
        assert_holds(records.split("time")[time], LABELS["time"] == time)
    first, second, _ = (step._batches[0] for step in steps.values())
    for name in ("settings", "purpose", "calibration"):
        assert getattr(first, name) is getattr(second, name)
    assert not first.is_selected


def test_taking_shots_keeps_twirls_and_noise_factors():
    batch = replace(scan()._batches[0], twirl_of=np.arange(150) // 4, noise_factor=3.0)
    order = RNG.permutation(150)[:100]
    taken = batch.take(order).take([-1, 5])
    assert taken.twirl_of.tolist() == (order[[-1, 5]] // 4).tolist()
    assert_holds(hw.Records([replace(taken, noise_factor=None)]), order[[-1, 5]])
    parts = (hw.Records([taken]) + scan()).split("noise_factor")
    assert {factor: part.num_shots for factor, part in parts.items()} == {3.0: 2, None: 150}


def test_a_merge_knows_which_shots_were_selected(tmp_path):
    records, shot = scan(), np.arange(150)
    low = records.select(shot < 100)
    low.select(shot[:100] >= 50).save(tmp_path / "middle.hwl")
    middle = hw.Records.load(tmp_path / "middle.hwl")
    assert middle._batches[0].is_selected
    assert middle.provenance[0]["out_of"] == 150
    assert_holds(records.select(shot < 50) + middle + records.select(shot >= 100))
    for other in (records, low, records.select(shot >= 99), records.split("herald")[True]):
        with pytest.raises(ValueError, match="same shots appear twice"):
            middle + other


def test_labels_that_only_some_records_have(tmp_path):
    first = hw.Records.from_bits("Z", [[0], [1]], labels={"run": [7, 8], "tag": 1})
    merged = first + hw.Records.from_bits("Z", [[1]], labels={"tag": "b"})
    assert merged.labels["run"].tolist() == [7, 8, None]
    assert merged.labels["tag"].tolist() == ["1", "1", "b"]
    assert merged.select(merged.labels["run"] != 7).labels["tag"].tolist() == [1]
    merged.to_csv(tmp_path / "a.csv")
    for records in (merged, hw.Records.from_csv(tmp_path / "a.csv")):
        assert list(records.split("run")) == [7, 8, None]


def test_labels_by_setting():
    by_array = hw.Records.from_bits("Z", np.zeros((2, 3, 1)), labels={"t": [[5], [6]]})
    by_counts = hw.Records.from_counts("Z", [{"0": 2, "1": 1}, {"1": 3}], labels={"t": [5, 6]})
    by_shot = hw.Records.from_counts("Z", ["0"] * 6, labels={"t": [5, 5, 5, 6, 6, 6]})
    for records in (by_array, by_counts, by_shot):
        assert records.labels["t"].tolist() == [5, 5, 5, 6, 6, 6]


def test_labels_cannot_be_changed():
    times = np.array([1.0, 2.0])
    records = hw.Records.from_bits("Z", [[0], [1]], labels={"t": times})
    times[:] = 0
    with pytest.raises(ValueError, match="read-only"):
        records.labels["t"][0] = 5
    assert records.labels["t"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hw.Records.from_bits("Z", BITS, missing=LOST.T), r"shape \(9, 150\)"),
        (lambda: hw.Records.from_bits("Z", BITS, missing=-1 * LOST), "is -1"),
        (lambda: hw.Records.from_bits("Z", BITS, labels={"t": [1, 2]}), r"'t' has shape \(2,\)"),
        (lambda: hw.Records.from_bits("Z", np.ones((2, 2, 1)), labels={"t": [1, 2]}), "2, 1"),
        (lambda: hw.Records.from_bits("Z", [[0]], labels={"t": [None]}), "real numbers"),
        (lambda: hw.Records.from_bits("Z", [[0]], labels={3: [1]}), "named 3"),
        (lambda: hw.Records.from_counts("Z", {"0": 2}, labels={"t": [1, 2]}), "1 results"),
        (lambda: scan().select(np.zeros(150, bool)), "selection is empty"),
        (lambda: scan().select(np.ones(150, int)), "must hold booleans"),
        (lambda: scan().select(LOST), "one boolean for each shot"),
        (lambda: scan().split("tme"), "no label 'tme'.*'time'"),
    ],
)
def test_bad_masks_and_labels(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("text", "marker"),
    [
        ("basis,bits_q0_left\nZ,???\nZ,0?1\nZ,b10?\n", "?"),
        ("basis,bits_q0_right\nZ,\nZ,1_0\nZ,'_01\n", ["", "_"]),
        ("basis,bits_q0_left\nZ,NA\nZ,0E1\nZ,10e\n", ["e", "NA"]),
        ("basis,bits_q0_left\nZ,222\nZ,021\nZ,102\n", 2),
        ("basis,q0,q1,q2\nZ,,,\nZ,0, ,1\nZ,1,0\n", ""),
        ("basis,q0,q1,q2\nZ,-1,-1.0,−1\nZ,0,-1,1\nZ,1,0,-1\n", -1),
        ("basis,q0,q1,q2\nZ,0,0,0\nZ,1,0,-1\nZ,-1,1,0\n", 0),
        ("basis,q0,q1,q2\nZ,nan,NaN,NAN\nZ,0,nan,1\nZ,1,0,nan\n", np.nan),
    ],
)
def test_markers_in_a_table(read, text, marker):
    records = read(text, missing=marker)
    assert records.bits.tolist() == [[0, 0, 0], [0, 0, 1], [1, 0, 0]]
    assert records.missing.tolist() == [[1, 1, 1], [0, 1, 0], [0, 0, 1]]


def test_a_reversed_axis_leaves_missing_outcomes_alone(read):
    records = read("basis,bits_q0_left,count\n-Z,0?1,2\n", "Z", missing="?")
    assert records.bits.tolist() == [[1, 0, 0]] * 2


@pytest.mark.parametrize(
    ("text", "marker", "message"),
    [
        ("basis,bits_q0_left\nZ,0?1\nZ,0x1\n", "?", "row 3.*unknown outcome 'x'"),
        ("basis,bits_q0_left\nZ,012\nZ,2\n", 2, "row 3.*leading zeros"),
        ("basis,bits_q0_left\nZ,011\nZ,041\n", "?", "unknown outcome '4'"),
        ("basis,bits_q0_left\nZ,01\n", 0, "cannot be told"),
        ("basis,q0,q1\nZ,1,-1\n", -1, "bit 1 or the eigenvalue"),
        ("basis q0 q1\nZ  1\n", "", "between spaces"),
        ("Z,0,?\nbasis,q0,q1\nZ,0,1\n", "?", "row 1 looks like a shot"),
        ("basis,q0\nZ,0\n", 1, "is an outcome"),
    ],
)
def test_bad_markers(read, text, marker, message):
    with pytest.raises(ValueError, match=message):
        read(text, missing=marker)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["3", " −4"], [3, -4]),
        (["0,5", "1,250"], [0.5, 1.25]),
        (["1e-3", "2"], [0.001, 2.0]),
        (["1.234,5", "1 000"], [1234.5, 1000.0]),
        (["TRUE", "false"], [True, False]),
        (["01", "1"], ["01", "1"]),
        (["low", "high"], ["low", "high"]),
        (["9" * 25, "1"], ["9" * 25, "1"]),
    ],
)
def test_other_columns_become_labels(read, cells, values):
    found = read("basis;q0;count;Time (µs);\nZ;0;2;{};\nZ;1;1;{};\n".format(*cells)).labels
    assert list(found) == ["Time (µs)"]
    assert repr(found["Time (µs)"].tolist()) == repr([values[0], *values])


def test_labels_that_would_have_to_be_guessed(read):
    with pytest.warns(UserWarning, match="'1,250'.*thousands or decimals"):
        assert read("basis;q0;t\nZ;0;1,250\n").labels["t"].tolist() == ["1,250"]
    assert read(b"basis,q0,t\nZ,0,\xb5s\n").labels["t"].tolist() == ["µs"]
    with pytest.warns(UserWarning, match="'#div/0!' is not a number"):
        assert read("basis,q0,t\nZ,0,1\nZ,0,2\nZ,0,#DIV/0!\n").labels["t"][0] == "1"
    assert list(read(",basis,q0,t,t\n0,Z,0,1,2\n").labels) == ["column 1", "t", "t (2)"]


def test_a_table_of_one_setting_needs_no_column_for_it(read):
    records = read("Readout\ntime;atom 1;atom 2\n0,5;0;1\n1;1;1\n", "X")
    assert records.bits.tolist() == [[0, 1], [1, 1]]
    assert records.axes[:, 1].tolist() == [[1, 0, 0]] * 2
    assert list(records.split("time")) == [0.5, 1]
