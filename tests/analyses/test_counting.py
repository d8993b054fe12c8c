import itertools

import numpy as np
import pytest
from scipy.stats import binom

import qiskit_hwlearn as hw
from tests.analyses.experiments import (
    ERRORS,
    assert_calibration_noise,
    measure,
    repeated,
)
from tests.reference import assert_unbiased_and_covering, probabilities, sample, tilted_state

STATE = tilted_state(4, 3)
AXIS = np.array([1, 2, -2]) / 3
PLAN = hw.Plan.from_axes([AXIS, [0, 0, 1], -AXIS], 600, num_qubits=4)
OUTCOMES = (np.arange(16)[:, None] >> np.arange(4)) & 1


def counts(records):
    return hw.counting_statistics(records, AXIS, [3, 0, 1])


def test_coverage_with_calibration_loss_and_reversed_axes():
    odds, rng = probabilities(STATE, PLAN), np.random.default_rng(1)
    results = [counts(measure(STATE, PLAN, rng, ERRORS, 500, 0.05, odds)) for _ in range(400)]
    assert_unbiased_and_covering(results, np.bincount(OUTCOMES[:, [0, 1, 3]].sum(axis=1), odds[0]))


def test_the_correction_inverts_the_readout_matrix():
    records = sample(STATE, hw.Plan.from_axes([AXIS], 500, num_qubits=4), 1)
    matrix = np.ones((16, 16))
    for (read, true), qubit in itertools.product(np.ndindex(16, 16), range(4)):
        wrong = ERRORS[qubit, OUTCOMES[true, qubit]]
        matrix[read, true] *= 1 - wrong if OUTCOMES[read, qubit] == OUTCOMES[true, qubit] else wrong
    odds = np.linalg.solve(matrix, np.bincount(records.bits @ [1, 2, 4, 8], minlength=16) / 500)
    found = hw.counting_statistics(records.with_readout_errors(ERRORS), AXIS)
    np.testing.assert_allclose(found.evs, np.bincount(OUTCOMES.sum(axis=1), odds), atol=1e-12)
    assert_calibration_noise(counts, sample(STATE, PLAN, 1), ERRORS)


@pytest.mark.parametrize("mitigate", [False, True])
def test_totals_give_what_their_bits_give(mitigate):
    bits = sample(STATE, PLAN, 1)
    totals = hw.Records.from_totals(PLAN, bits.totals, num_qubits=4)
    found, expected = (
        hw.counting_statistics(
            records.with_readout_errors([0.02, 0.1], [0.01, 0.01]), AXIS, mitigate_readout=mitigate
        )
        for records in (totals, bits)
    )
    np.testing.assert_allclose([found.evs, found.stds], [expected.evs, expected.stds])


def test_ten_thousand_spins():
    ones = np.random.default_rng(1).binomial(10_000, 0.3, 20_000)
    records = hw.Records.from_totals("X", ones, num_qubits=10_000)
    result = hw.counting_statistics(records, "X")
    assert (np.abs(result.evs - binom.pmf(np.arange(10_001), 10_000, 0.3)) < 5 * result.stds).all()
    with pytest.raises(ValueError, match="mitigate_readout=False"):
        hw.counting_statistics(records.with_readout_errors([0.01, 0.01]), "X")


def test_twirls_merges_and_saving(tmp_path):
    records = sample(STATE, PLAN, 1).with_readout_errors(ERRORS)
    np.testing.assert_allclose(counts(repeated(records, 5)).stds, counts(records).stds, rtol=0.02)
    other = sample(STATE, PLAN, 2).with_readout_errors([0, 0])
    (records + other).save(tmp_path / "both")
    both = counts(hw.Records.load(tmp_path / "both"))
    np.testing.assert_allclose(both.evs, (counts(records).evs + counts(other).evs) / 2)


def test_rounded_axes_and_noisy_totals(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z,q0,q1\n0.333,0.667,-0.667,0,1\n0.333,0.667,-0.667,1,1\n")
    result = hw.counting_statistics(hw.Records.from_csv(tmp_path / "a.csv"), AXIS)
    assert result.evs.tolist() == [0, 0.5, 0.5]
    assert 0 < result.bias_bounds[0] < 0.01
    noisy = hw.Records.from_totals("Z", [-0.7, 1.2], num_qubits=2, detection_noise=0.5)
    assert hw.counting_statistics(noisy, mitigate_readout=False).evs.tolist() == [0.5, 0.5, 0]
    with pytest.raises(ValueError, match="detection noise"):
        hw.counting_statistics(noisy)


def test_refusals():
    records = sample(STATE, PLAN, 1)
    folded = hw.Records.from_bits("Z", np.eye(13), labels={"noise_factor": [1] * 6 + [3] * 7})
    for arguments, words in [
        ((records, "X"), "Measure that axis"),
        ((records, "XY"), "axis must be"),
        ((records, [0, 0, 0]), "zero length"),
        ((records, "Z", [4]), "out of range"),
        ((records.with_readout_errors([[0.5, 0.5], *ERRORS[1:]]), "Z"), "cannot be inverted"),
        ((folded, "Z"), "past the limit of 12"),
        ((hw.Records.from_totals("Z", [1, 2], num_qubits=3), "Z", [0]), "only totals"),
    ]:
        with pytest.raises(ValueError, match=words):
            hw.counting_statistics(*arguments)
