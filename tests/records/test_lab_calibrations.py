import numpy as np
import pytest
from qiskit.primitives import BitArray
from qiskit.result import Counts

import qiskit_hwlearn as hw

RNG = np.random.default_rng(0)
ERRORS = np.array([[0.02, 0.1], [0.05, 0.2], [0.0, 0.04]])
ZEROS = RNG.random((300, 3)) < ERRORS[:, 0]
ONES = RNG.random((200, 3)) > ERRORS[:, 1]


def all_ones(errors=ERRORS, shots=20_000, **options):
    return hw.Records.from_bits("Z", RNG.random((shots, 3)) > errors[:, 1], **options)


def calibration(records):
    return records._batches[0].calibration


def keys(bits):
    return ["".join(map(str, row[::-1])) for row in bits.astype(int)]


def test_stated_errors_are_corrected_on_the_bits_as_read():
    flipped = hw.Records.from_bits("-Z", all_ones().bits).with_readout_errors(ERRORS)
    result = hw.estimate(flipped, ["IIZ", "IZI", "ZZZ"])
    assert (np.abs(result.evs - 1) < 4 * result.stds).all()
    assert result.stds.max() < 0.02


def test_one_uncertain_pair_is_off_for_all_qubits_together():
    records, total = all_ones(np.full((3, 2), 0.1)), {"IIZ": 1, "IZI": 1, "ZII": 1}

    def variance(*args):
        return hw.estimate(records.with_readout_errors(*args), total).stds ** 2

    each = variance(np.full((3, 2), 0.1), [0, 0.01]) - variance([0.1, 0.1])
    assert each == pytest.approx(3 * (2 * 0.01 / 0.8) ** 2, rel=0.02)
    common = variance([0.1, 0.1], [0, 0.01]) - variance([0.1, 0.1])
    assert common == pytest.approx(3 * each, rel=1e-3)


def test_a_dead_qubit_blocks_only_its_own_observables():
    records = all_ones().with_readout_errors([ERRORS[0], [0.52, 0.5], ERRORS[2]])
    assert hw.estimate(records, "ZIZ").evs == pytest.approx(1, abs=0.03)
    with pytest.raises(ValueError, match="qubit 1 cannot be inverted"):
        hw.estimate(records, "IZZ")


@pytest.mark.parametrize(
    ("convert", "order"),
    [
        (lambda bits: bits, None),
        (lambda bits: BitArray.from_bool_array(bits, order="little"), None),
        (lambda bits: Counts(BitArray.from_samples(keys(bits), 3).get_counts()), None),
        (lambda bits: keys(bits[:, ::-1]), "q0_left"),
        (lambda bits: hw.Records.from_bits("Z", bits), None),
    ],
)
def test_forms_of_calibration_shots(convert, order):
    records = all_ones(shots=2).with_calibration(convert(ZEROS), convert(ONES), bit_order=order)
    expected = np.column_stack([ZEROS.mean(axis=0), 1 - ONES.mean(axis=0)])
    np.testing.assert_allclose(records.readout_errors[0], expected)


def test_calibration_shots_with_lost_atoms(tmp_path):
    ones = np.ma.MaskedArray(ONES[:, [0, 0, 1]], RNG.random(ONES.shape) < 0.3)
    zeros = np.where([0, 0, 1], np.nan, ZEROS)
    all_ones(shots=2).with_calibration(zeros, hw.Records.from_bits("Z", ones)).save(tmp_path / "a")
    found = calibration(hw.Records.load(tmp_path / "a"))
    np.testing.assert_allclose(found.errors[:, 1], 1 - ones.mean(axis=0))
    reads = ones.count(axis=0)
    residuals = (ones - ones.mean(axis=0)).filled(0) / np.sqrt(reads * (reads - 1))
    np.testing.assert_allclose(
        (found.root @ found.root.T).toarray()[3:, 3:], residuals.T @ residuals, atol=1e-12
    )
    assert found.is_invertible.tolist() == [True, True, False]


@pytest.mark.parametrize(
    "attach",
    [
        lambda records: records.with_readout_errors(ERRORS.tolist(), 0.01),
        lambda records: records.with_calibration(np.tile(ZEROS, (40, 1)), ONES),
    ],
)
def test_one_calibration_stays_one(attach, tmp_path):
    first, second = all_ones(shots=900), all_ones(shots=900)
    merged = attach(first) + attach(second)
    merged.save(tmp_path / "a.hwl")
    loaded = hw.Records.load(tmp_path / "a.hwl")
    assert len({batch.calibration for batch in merged._batches + loaded._batches}) == 1
    expected = hw.estimate(attach(first + second), "ZZZ").stds
    assert hw.estimate(loaded, "ZZZ").stds == pytest.approx(expected)
    assert calibration(first.with_readout_errors(ERRORS, 0.02)) != calibration(merged)


def test_what_batches_share_is_saved_once(tmp_path):
    plan = hw.random_plan(3, settings=3000, seed=0)
    records = hw.Records.from_bits(plan, np.zeros((3000, 3)), labels={"t": np.arange(3000) % 10})
    records.save(tmp_path / "whole")
    hw.Records.merge(*records.split("t").values()).save(tmp_path / "parts")
    assert (tmp_path / "parts").stat().st_size < 1.3 * (tmp_path / "whole").stat().st_size
    batches = hw.Records.load(tmp_path / "parts")._batches
    assert len({id(batch.purpose) for batch in batches}) == 1
    assert sum(len(batch.settings) for batch in batches) == len(plan.shots)
    np.testing.assert_array_equal(hw.Records(batches[9:]).axes, plan.axes[9::10])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.01,), r"shape \(\)"),
        ((ERRORS.T,), r"shape \(2, 3\)"),
        (([1.5, 3],), "1.5.*percentages"),
        (([-0.01, 0],), "impossible"),
        (([np.nan, 0],), "impossible"),
        (([0.99, 0.97],), "not fidelities"),
        (([0.01, 0.02], ERRORS), "stds has shape"),
        ((ERRORS, -0.1), "stds holds -0.1"),
    ],
)
def test_bad_error_rates(arguments, message):
    with pytest.raises(ValueError, match=message):
        all_ones(shots=2).with_readout_errors(*arguments)


def test_bad_calibrations():
    records = all_ones(shots=2)
    with pytest.raises(ValueError, match="confusion matrix"):
        hw.Records.from_bits("Z", [[0, 1]]).with_readout_errors([[0.98, 0.02], [0.05, 0.95]])
    with pytest.raises(ValueError, match="bit order of zeros"):
        records.with_calibration({"001": 1, "000": 9}, ONES)
    with pytest.raises(ValueError, match="ones has 2 qubits"):
        records.with_calibration(ZEROS, ONES[:, :2])
    with pytest.raises(ValueError, match=r"along \+Z"):
        records.with_calibration(hw.Records.from_bits("X", ZEROS), ONES)
    with pytest.raises(ValueError, match="swapped"):
        records.with_calibration(ONES, ZEROS)
