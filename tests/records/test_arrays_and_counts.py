import gc
import warnings
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, StatevectorSampler
from qiskit.result import Counts, QuasiDistribution

import qiskit_hwlearn as hw
from tests.reference import random_axes

X, Y, Z = np.eye(3)


def random_bits(*shape):
    return np.random.default_rng(0).integers(2, size=shape)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 140), st.integers(1, 70), st.integers(1, 4), st.integers(0, 99))
def test_bits_and_axes_come_back_in_order(shots, qubits, zones, seed):
    rng = np.random.default_rng(seed)
    picks = rng.integers(3, size=(shots, zones))[:, rng.integers(zones, size=qubits)]
    axes, bits = random_axes(3, seed)[picks], rng.integers(2, size=(shots, qubits))
    records = hw.Records.from_bits(axes, bits)
    np.testing.assert_array_equal(records.bits, bits)
    np.testing.assert_allclose(records.axes, axes, atol=1e-15)
    stored = records._batches[0].settings
    assert len(stored) == len(np.unique(picks, axis=0))
    assert stored.num_zones == np.unique(picks, axis=1).shape[1]


@pytest.mark.parametrize(
    "convert",
    [
        lambda bits: bits.astype(bool),
        lambda bits: bits.astype(float),
        lambda bits: bits.tolist(),
        np.asfortranarray,
        lambda bits: bits.reshape(2, 35, 9),
        lambda bits: BitArray.from_bool_array(bits.astype(bool), order="little"),
        lambda bits: BitArray.from_bool_array(bits.reshape(2, 35, 9) > 0, order="little"),
    ],
)
def test_forms_of_bits_follow_a_plan(convert):
    bits, plan = random_bits(70, 9), hw.Plan.from_axes([X, Y], 35, num_qubits=9)
    records = hw.Records.from_bits(plan, convert(bits))
    np.testing.assert_array_equal(records.bits, bits)
    np.testing.assert_array_equal(records.axes, plan.axes.repeat(35, axis=0))


def test_records_do_not_follow_later_changes_to_the_input():
    axes, bits = np.array([X, Y]), np.array([[0, 1], [2, 0]], np.uint8) % 2
    recipes = np.array([[0, 1], [2, 0]], np.uint8)
    plain, shadow = hw.Records.from_bits(axes, bits), hw.Records.from_pennylane(bits, recipes)
    axes[:], bits[:], recipes[:] = 1, 1, 1
    assert plain.bits.tolist() == shadow.bits.tolist() == [[0, 1], [0, 0]]
    np.testing.assert_array_equal(plain.axes[:, 0], [X, Y])
    np.testing.assert_array_equal(shadow.axes, [[X, Y], [Z, X]])


@pytest.mark.parametrize(
    ("axes", "bits", "message"),
    [
        ([Z, Z], [[1, 1], [1, -1]], r"bits\[1, 1\], in row 1, is -1.*values < 0"),
        ([Z], [[0, np.inf]], "is inf.*missing"),
        ([Z], [[0, None]], "is None"),
        ([Z], [[2, 0]], "is 2"),
        ([Z], ["01"], "from_samples"),
        ([Z, Z], [[0], [0, 1]], "differ in length"),
        ([Z, Z], [0, 1], "single qubit"),
        ([Z], np.zeros((0, 2)), "empty"),
        ([Z, X], [[0, 1]], "1 rows, but there are 2"),
        ([[Z, X]], [[0, 1, 0]], "3 qubits.*2 qubits"),
        ([Z, (0, 0, 0)], [[0], [1]], "row 1 .*zero length"),
        ([[Z, (0, np.nan, 1)]], [[0, 1]], "row 0, qubit 1 .*not finite"),
        ([(1j, 0, 0)], [[0]], "real axes"),
        (Z[:2], [[0]], r"shape \(2,\)"),
        (hw.Plan.from_axes([Z], 3, num_qubits=1), [[0], [1]], "2 rows, but the plan has 3 shots"),
    ],
)
def test_bad_bits(axes, bits, message):
    with pytest.raises(ValueError, match=message):
        hw.Records.from_bits(axes, bits)


@pytest.mark.parametrize(
    ("bits", "recipes", "message"),
    [
        ([[0, 1]], [[0, 3]], r"recipes\[0, 1\].*is 3"),
        ([[0, 2]], [[0, 1]], r"bits\[0, 1\]"),
        ([[0, 1]], [[0, 1, 2]], "both have shape"),
    ],
)
def test_bad_pennylane_arrays(bits, recipes, message):
    with pytest.raises(ValueError, match=message):
        hw.Records.from_pennylane(bits, recipes)


@pytest.mark.parametrize("width", [9, 70])
@pytest.mark.parametrize(
    "convert",
    [
        lambda key, width: {key: 3},
        lambda key, width: Counter([key] * 3),
        lambda key, width: [key] * 3,
        lambda key, width: np.array([key] * 3),
        lambda key, width: {f"{key[:2]} {key[2:]}": np.int64(3)},
        lambda key, width: {hex(int(key, 2)): 3.0},
        lambda key, width: {int(key, 2): 3},
        lambda key, width: Counts({hex(int(key, 2)): 3}),
        lambda key, width: Counts(
            {key: 3}, creg_sizes=[("a", 4), ("b", width - 4)], memory_slots=width
        ),
        lambda key, width: BitArray.from_samples([key] * 3, width),
    ],
)
def test_forms_of_counts(convert, width):
    bits = np.r_[1, random_bits(width - 3), 0, 0]
    plan = hw.Plan.from_axes([X, Y], 10, num_qubits=width)
    counts = [{}, convert("".join(map(str, bits[::-1])), width)]
    records = hw.Records.from_counts(plan, counts, bit_order="q0_right")
    np.testing.assert_array_equal(records.bits, [bits] * 3)
    np.testing.assert_array_equal(records.axes[:, 0], [Y] * 3)


def test_counts_of_a_sampler():
    circuit = QuantumCircuit(10)
    circuit.x([0, 8])
    circuit.measure_all()
    result = StatevectorSampler().run([circuit], shots=4).result()[0]
    for counts in (result.data.meas, result.data.meas.get_counts(), [result.data.meas]):
        assert hw.Records.from_counts([Z], counts).bits.sum(axis=0).tolist() == [4, *[0] * 7, 4, 0]
    with pytest.raises(TypeError, match=r"registers \['meas'\]"):
        hw.Records.from_counts([Z], [result])


def test_one_bit_array_for_all_settings():
    bits = random_bits(3, 5, 9)
    records = hw.Records.from_counts([X, Y, Z], BitArray.from_bool_array(bits > 0, order="little"))
    np.testing.assert_array_equal(records.bits, bits.reshape(15, 9))
    np.testing.assert_array_equal(records.axes[:, 0], np.eye(3).repeat(5, axis=0))


def test_many_repeats_are_packed_in_order():
    records = hw.Records.from_counts([Z], [{"01": 70_001, "11": 0, "10": 65_000}])
    np.testing.assert_array_equal(records.bits, np.repeat([[1, 0], [0, 1]], [70_001, 65_000], 0))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([{"01": 1}], "1 counts for 2 settings"),
        ([{}, {"01": 0}], "empty"),
        ([{"01": 1}, {"01": -2}], r"'01' in counts\[1\] is -2.*negative"),
        ([{"01": 0.5, "10": 0.5}, {}], "not probabilities"),
        ([{"01": float("nan")}, {}], "not a whole number"),
        ([QuasiDistribution({1: 1.0}), {}], "probabilities"),
        ([{"01": 1, "1": 1}, {}], "'1' of counts.0. has 1 bits.*leading zeros"),
        ([{"01": 1}, {"011": 1}], r"counts\[1\] has 3 bits"),
        ([{"0x1": 1}, {}], "how many qubits"),
        ([{3: 1}, {}], "how many qubits"),
        ([Counts({"0x1": 1}), {}], "how many qubits"),
        ([{"0?": 1}, {}], "missing"),
        ([{"02": 1}, {}], "not a string of 0s and 1s"),
        ([{"01": 1e15}, {}], "past the limit"),
        ([{"01": 10**9}, {"01": 1}], "past the limit"),
    ],
)
def test_bad_counts(counts, message):
    with pytest.raises(ValueError, match=message):
        hw.Records.from_counts([Z, X], counts)


def test_other_registers_are_not_cut_off():
    with pytest.raises(ValueError, match=r"3 bits, but there are 2 qubits.*marginal"):
        hw.Records.from_counts([[Z, X]], [{"1 01": 5}])


def test_axes_that_differ_in_the_last_digits_stay_apart():
    axes = np.array([(1e-20, 0, 1), (0, 0, 1), (0, 1e-20, 1), (0, 0, 1)])
    np.testing.assert_array_equal(hw.Records.from_bits(axes, np.zeros((4, 1))).axes[:, 0], axes)


def test_a_transposed_array_is_refused():
    plan = hw.Plan.from_axes(np.eye(3), 1000, num_qubits=2)
    with pytest.raises(ValueError, match="swapaxes"):
        hw.Records.from_bits(plan, np.zeros((1000, 3, 2), np.uint8))


def test_counts_may_carry_round_off(tmp_path):
    counts = {"0": 0.14 * 50, "1": 0.29 * 100}
    assert hw.Records.from_counts([[0, 0, 1]], [counts]).num_shots == 36
    rows = "".join(f"Z,{bit},{count!r}\n" for bit, count in counts.items())
    (tmp_path / "shots.csv").write_text("basis,q0,count\n" + rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert hw.Records.from_csv(tmp_path / "shots.csv").num_shots == 36
        gc.collect()
    assert not [item for item in caught if "shots.csv" in str(item.message)]


@pytest.mark.parametrize(
    "entry", [{"001": 2, "011": 1}, ["001", "001", "011"], np.array([0, 2, 0, 1, 0, 0, 0, 0])]
)
def test_either_bit_order(entry):
    right = [[1, 0, 0], [1, 0, 0], [1, 1, 0]]
    assert hw.Records.from_counts("Z", entry).bits.tolist() == right
    left = hw.Records.from_counts(["Z", "X"], [[], entry], bit_order="q0_left")
    assert left.bits[:, ::-1].tolist() == right
    np.testing.assert_array_equal(left.axes[:, 0], [X] * 3)


def test_a_counter_is_not_reversed_in_silence():
    with pytest.raises(ValueError, match=r"Pulser.*bit_order"):
        hw.Records.from_counts("Z", Counter(["01"]))
    assert hw.Records.from_counts("Z", Counter(["01"]), bit_order="q0_left").bits.tolist() == [
        [0, 1]
    ]
    assert hw.Records.from_counts("Z", Counter(["11", "00"])).num_shots == 2


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([5, 0, 2], "3 numbers.*histogram"),
        ([0.5, 0.25, 0.25, 0], "not probabilities"),
        ([[0, 1, 1, 0], [1, 0, 0, 0]], "histograms or the bits"),
    ],
)
def test_bad_histograms(counts, message):
    with pytest.raises(ValueError, match=message):
        hw.Records.from_counts("Z", counts)


def test_counts_from_pandas_keep_their_keys():
    pandas = pytest.importorskip("pandas")
    shots = pandas.Series(["1", "1", "0"])
    for counts in (shots, shots.value_counts(), pandas.Series([{"1": 2, "0": 1}])):
        assert hw.Records.from_counts("Z", counts).bits.tolist() == [[1], [1], [0]]
    with pytest.raises(TypeError, match="DataFrame"):
        hw.Records.from_counts("Z", pandas.DataFrame({"0": [5], "1": [2]}))
