import numpy as np
import pytest
from qiskit.quantum_info import SparseObservable, SparsePauliOp

import qiskit_hwlearn as hw
from tests.reference import assert_unbiased_and_covering, random_axes, sample, tilted_state

AXES = random_axes(18, 1)
PAIRS = [(i, j) for i in range(4) for j in range(4) if i != j]
SYMMETRIC = [
    SparsePauliOp.from_sparse_list([("Y", [i], 0.5) for i in range(4)] + [("", [], 3)], 4),
    SparsePauliOp.from_sparse_list([("XY", pair, 1) for pair in PAIRS], 4),
    SparsePauliOp(["YYYY", "ZZZZ"], [1, 2]),
    SparseObservable("rrrr"),
    hw.SymmetricProjector([1, 0.3j, 0.5, 0, 0.2]),
    *hw.spin_observables(4),
]


@pytest.mark.usefixtures("no_few_shot_rule")
@pytest.mark.parametrize("misread", [False, True])
def test_totals_give_what_the_bits_give(misread):
    resolved = sample(tilted_state(4, 1), hw.Plan.from_axes(AXES, 50, num_qubits=4), 0)
    totals = hw.Records.from_totals(AXES, resolved.bits.sum(axis=1).reshape(18, 50), num_qubits=4)
    if misread:
        resolved, totals = (
            r.with_readout_errors([0.02, 0.1], [0.01, 0.02]) for r in (resolved, totals)
        )
    expected, found = hw.estimate(resolved, SYMMETRIC), hw.estimate(totals, SYMMETRIC)
    assert found.evs == pytest.approx(expected.evs, abs=1e-5)
    assert found.stds == pytest.approx(expected.stds, rel=1e-6)


def test_noisy_totals_of_ten_thousand_spins():
    size, bloch = 10_000, np.array([0.6, 0.8, 0.0])
    across = np.array([[0.8, -0.6, 0], [-0.8, 0.6, 0.0], [0, 0, 1], [0, 0, -1]])
    moments = [hw.spin_observables(size)[-1], SparsePauliOp.from_sparse_list([], size)]

    def run(seed):
        rng = np.random.default_rng(seed)
        ones = rng.binomial(size, (1 - across @ bloch)[:, None] / 2, (4, 200))
        ones = rng.binomial(ones, 0.9) + rng.binomial(size - ones, 0.02)
        noisy = ones + rng.normal(0, 40, ones.shape)
        records = hw.Records.from_totals(across, noisy, num_qubits=size, detection_noise=40)
        return hw.estimate(records.with_readout_errors([0.02, 0.1]), moments[0])

    assert_unbiased_and_covering([run(seed) for seed in range(200)], size / 4)


def test_the_general_sums_agree_with_those_for_few_qubits():
    ones = np.random.default_rng(0).integers(5, size=(18, 30))
    asked = [*SYMMETRIC[:3], *SYMMETRIC[5:]]
    exact, blurred = (
        hw.Records.from_totals(AXES, ones, num_qubits=4, detection_noise=noise).with_readout_errors(
            [0.02, 0.1], [0.01, 0.02]
        )
        for noise in (0, 1e-9)
    )
    for kernel in ("fitted", "tuned"):
        expected, found = (hw.estimate(item, asked, kernel=kernel) for item in (exact, blurred))
        assert found.evs == pytest.approx(expected.evs, abs=1e-6)
        assert found.stds == pytest.approx(expected.stds, rel=1e-5)
    with pytest.raises(ValueError, match="no projector"):
        hw.estimate(blurred, SYMMETRIC[4])


def test_the_projector_on_a_long_aligned_state():
    records = hw.Records.from_totals("Z", [0, 0, 12, 5], num_qubits=12)
    assert hw.estimate(records, ["0" * 12, "1" * 12]).evs == pytest.approx([0.5, 0.25])


@pytest.mark.parametrize(
    "observable",
    [
        "IIIZ",
        {"IIZZ": 1, "ZZII": 1},
        {"IIIZ": 1, "IIZI": 1, "IZII": 1, "ZIII": 1.1},
        hw.spin_observables(4, [0, 1])[2],
    ],
    ids=str,
)
def test_observables_that_single_out_qubits_are_refused(observable):
    records = hw.Records.from_totals("Z", [0, 1, 4], num_qubits=4)
    with pytest.raises(hw.InvisibleObservableError, match="only totals"):
        hw.estimate(records, observable)
