"""Readout errors together with selections, merges and dead qubits."""

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import qiskit_hwlearn as hw
from tests.analyses.experiments import assert_calibration_noise, measure, misread
from tests.reference import assert_unbiased_and_covering, exact, random_state

pytestmark = pytest.mark.filterwarnings("error::qiskit_hwlearn.HWLearnWarning")

# One particle on the first three qubits, which are read very differently. The fourth is free.
AMPLITUDES = random_state(4, 1).data * (np.bitwise_count(np.arange(16) & 7) == 1)
STATE = Statevector(AMPLITUDES / np.linalg.norm(AMPLITUDES))
RATES = np.array([[0.001, 0.15], [0.002, 0.01], [0.001, 0.06], [0.03, 0.12]])
COUNTED = [0, 1, 2]
TERMS = [{"IIIZ": 1, "IIZI": -1}, "ZIII", "ZIIZ", "ZZZI"]


def along_z(shots, rng, **options):
    plan = hw.Plan.from_axes([(0, 0, 1)], shots, num_qubits=4)
    return measure(STATE, plan, rng, RATES, **options)


def truth(terms):
    return [
        sum(c * exact(STATE, p) for p, c in (t if isinstance(t, dict) else {t: 1}).items())
        for t in terms
    ]


@pytest.mark.parametrize("options", [{}, {"calibration": 500, "loss": 0.03}], ids=str)
def test_post_selection_is_unbiased_for_unlike_qubits_and_those_not_counted(options):
    rng = np.random.default_rng(0)
    runs = [along_z(3000, rng, **options).post_select(1, COUNTED) for _ in range(300)]
    assert_unbiased_and_covering([hw.estimate(own, TERMS) for own in runs], truth(TERMS))


def test_post_selection_in_the_other_analyses():
    kept = along_z(400_000, np.random.default_rng(1)).post_select(1, COUNTED)
    first, last, both = exact(STATE, ["IIIZ", "ZIII", "ZIIZ"])
    pair = hw.correlations(kept, qubits=[0, 3])
    assert abs(pair.evs[0, 1] - (both - first * last)) < 4 * pair.stds[0, 1] < 0.01
    counts = hw.counting_statistics(kept, qubits=[0, 3])
    odds = np.bincount([0, 1, 1, 2], STATE.probabilities([0, 3]))
    assert (np.abs(counts.evs - odds) < 4 * counts.stds).all()
    raw = hw.estimate(kept, "IIIZ", mitigate_readout=False)
    assert abs(raw.evs - first) > 10 * raw.stds


def test_uncertain_rates_add_their_noise_after_post_selection():
    records = along_z(5000, np.random.default_rng(2))
    assert_calibration_noise(
        lambda own: hw.estimate(own.post_select(1, COUNTED), TERMS), records, RATES + 0.005
    )


def test_the_order_of_calibrating_and_post_selecting_does_not_matter():
    raw = hw.Records.from_bits("Z", along_z(2000, np.random.default_rng(3)).bits)
    before = hw.estimate(raw.with_readout_errors(RATES).post_select(1, COUNTED), TERMS)
    after = hw.estimate(raw.post_select(1, COUNTED).with_readout_errors(RATES), TERMS)
    np.testing.assert_array_equal([before.evs, before.stds], [after.evs, after.stds])


def test_two_wrong_bits_that_pass_the_selection_are_within_the_bias_bound():
    bits = misread(np.tile([1, 0], (400_000, 1)), [0.1, 0.1], np.random.default_rng(4))
    kept = hw.Records.from_bits("Z", bits).with_readout_errors([0.1, 0.1]).post_select(1)
    result = hw.estimate(kept, "IZ")
    assert 10 * result.stds < result.evs + 1 < result.bias_bounds < 0.1


def labelled():
    rng = np.random.default_rng(5)
    bits = along_z(4000, rng).bits
    labels = {"loaded": rng.random(4000) < 0.8}
    records = hw.Records.from_bits("Z", bits, missing=rng.random(bits.shape) < 0.05, labels=labels)
    return records.with_readout_errors(RATES)


@pytest.mark.parametrize(
    "mask",
    [
        lambda records: records.labels["loaded"],
        lambda records: ~records.missing.any(axis=1),
        lambda records: np.arange(records.num_shots) % 3 > 0,
    ],
    ids=["label", "losses", "periodic"],
)
def test_masks_that_cannot_have_seen_the_bits_keep_the_calibration(mask):
    result = hw.estimate(labelled().select(mask(labelled())), TERMS)
    assert (np.abs(result.evs - truth(TERMS)) < 4 * result.stds).all()


def test_any_other_mask_must_be_declared_also_after_saving(tmp_path):
    records = labelled()
    mask = np.random.default_rng(6).random(4000) < 0.7
    declared = hw.estimate(records.select(mask, independent_of_outcomes=True), TERMS)
    records.select(mask).save(tmp_path / "shots")
    loaded = hw.Records.load(tmp_path / "shots")
    everything = np.ones(loaded.num_shots, dtype=bool)
    for suspect in (
        loaded,
        loaded.select(~everything | (np.cumsum(everything) > 9), independent_of_outcomes=True),
    ):
        with pytest.raises(ValueError, match="independent_of_outcomes=True"):
            hw.estimate(suspect, TERMS)
    later = hw.estimate(loaded.select(everything, independent_of_outcomes=True), TERMS)
    np.testing.assert_array_equal(later.evs, declared.evs)


@pytest.mark.parametrize(
    "analysis",
    [lambda own, **kw: hw.estimate(own, "IIIZ", **kw), hw.correlations, hw.counting_statistics],
)
def test_calibrated_and_raw_shots_give_no_value_in_between(analysis):
    rng = np.random.default_rng(7)
    merged = along_z(500, rng) + hw.Records.from_bits("Z", along_z(700, rng).bits)
    with pytest.raises(ValueError, match="700 of these 1,200 shots have no readout calibration"):
        analysis(merged)
    raw = analysis(hw.Records.from_bits("Z", merged.bits))
    np.testing.assert_allclose(analysis(merged, mitigate_readout=False).evs, raw.evs, atol=1e-3)


def test_a_dead_qubit_leaves_the_values_of_the_others():
    records = along_z(2000, np.random.default_rng(8))
    broken = records.with_readout_errors([*RATES[:3], [0, 1]])
    with pytest.warns(hw.HWLearnWarning, match=r"qubits \[3\]"):
        result = hw.estimate(broken, TERMS)
    with pytest.warns(hw.HWLearnWarning, match=r"qubits \[3\]"):
        matrix = hw.correlations(broken)
    assert np.isnan([result.evs, result.stds]).tolist() == [[False, True, True, True]] * 2
    assert result.evs[0] == pytest.approx(hw.estimate(records, TERMS).evs[0], abs=1e-5)
    assert np.isnan(matrix.evs[3]).all()
    np.testing.assert_allclose(matrix.evs[:3, :3], hw.correlations(records).evs[:3, :3], atol=1e-5)


def test_a_qubit_that_is_dead_in_one_job_is_taken_from_the_other():
    rng = np.random.default_rng(9)
    good = along_z(2000, rng)
    bad = along_z(2000, rng).with_readout_errors([*RATES[:3], [0, 1]])
    assert hw.estimate(good + bad, "ZIII").evs == pytest.approx(
        hw.estimate(good, "ZIII").evs, abs=1e-5
    )
