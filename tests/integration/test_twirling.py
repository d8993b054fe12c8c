from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime import Sampler

import qiskit_hwlearn as hw
from tests.reference import (
    assert_unbiased_and_covering,
    draw_bits,
    exact,
    probabilities,
    tilted_state,
)
from tests.synthetic import calibrated, twirled, twirled_records, uneven, with_crosstalk

STATE = tilted_state(3, 4)
OBSERVABLES = [
    SparsePauliOp(["IIY", "IXI", "IYY", "ZZI"], [1, -0.7, 0.8, 0.5]),
    SparsePauliOp("IYY"),
    SparsePauliOp("IIY"),
]
TRUTH = exact(STATE, OBSERVABLES)
PLANS = {
    "long rows": hw.Plan.from_axes(np.eye(3), 64 * 40, num_qubits=3),
    "one twirl for each axis": hw.random_plan(3, settings=150, shots_per_setting=64, seed=1),
}


def without_twirls(records):
    (batch,) = records._batches
    calibration = replace(batch.calibration, shots_per_twirl=None)
    return hw.Records([replace(batch, twirl_of=None, calibration=calibration)])


@pytest.mark.filterwarnings("ignore:Settings or jobs")
@pytest.mark.parametrize("plan", PLANS.values(), ids=list(PLANS))
def test_errors_over_randomizations_cover_where_those_over_shots_do_not(plan):
    odds = probabilities(STATE, plan)
    runs = [twirled_records(odds, plan, uneven, 64, seed) for seed in range(250)]
    results = [hw.estimate(records, OBSERVABLES) for records in runs]
    assert_unbiased_and_covering(results, TRUTH)
    independent = hw.Records.from_bits(plan, draw_bits(odds, plan.shots, np.random.default_rng(0)))
    naive = hw.estimate(independent, "IIY")
    assert naive.stds / (1 - 0.02 - 0.12) < 0.85 * np.std([result.evs[2] for result in results])
    scatter = np.cov([result.evs for result in results], rowvar=False)
    assert np.mean([r.covariance() for r in results[:20]], axis=0) == pytest.approx(
        scatter, rel=0.3, abs=2e-4
    )


def test_a_calibration_of_few_twirls_shows_in_the_error():
    """Many shots of data, so that the scatter between runs is that of the calibration."""
    plan = hw.Plan.from_axes(np.eye(3), 64 * 1500, num_qubits=3)
    (batch,) = twirled_records(probabilities(STATE, plan), plan, uneven, 64, 0)._batches
    read, rng = twirled(uneven, 64), np.random.default_rng(1)
    calibrations = [calibrated(read, rng, 20 * 64, per_twirl=64) for _ in range(60)]
    results = [
        hw.estimate(hw.Records([replace(batch, calibration=calibration)]), "IIY")
        for calibration in calibrations
    ]
    scatter = np.std([result.evs for result in results])
    assert 0.85 < np.mean([result.stds for result in results]) / scatter < 1.4


def test_crosstalk_is_corrected_for_each_parity():
    plan = PLANS["long rows"]
    odds = probabilities(STATE, plan)
    runs = [twirled_records(odds, plan, with_crosstalk, 16, seed) for seed in range(250)]
    assert_unbiased_and_covering([hw.estimate(records, OBSERVABLES) for records in runs], TRUTH)
    by_qubit = np.mean([hw.estimate(without_twirls(r), "IYY").evs for r in runs[:30]])
    assert by_qubit / TRUTH[1] == pytest.approx(1 / 0.88**2, rel=0.1)


def test_crosstalk_in_a_fidelity():
    ghz = np.array([1, 0, 0, 0, 0, 0, 0, 1j]) / 2**0.5
    projector = hw.SymmetricProjector.ghz(3, np.pi / 2)
    plan = hw.Plan.from_axes(hw.make_plan(projector, shots=100).axes, 64 * 200)
    records = twirled_records(probabilities(ghz, plan), plan, with_crosstalk, 64, 0)
    found = hw.estimate(records, projector)
    assert abs(found.evs - 1) < 3 * found.stds < 0.15


LOCAL = hw.random_plan(3, hw.LocalPauli(), settings=200, shots_per_setting=64, seed=1)
PROJECTOR = hw.SymmetricProjector([1, 0.4j, 0, 0.8])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("plan", "analysis"),
    [
        (lambda: LOCAL, hw.counting_statistics),
        (lambda: LOCAL, lambda records: hw.purity(records, [0, 1], method="hamming")),
        (lambda: LOCAL, lambda records: hw.overlap(records, STATE, [0, 1])),
        (
            lambda: hw.make_plan(PROJECTOR, shots=12_800, state=STATE),
            lambda records: hw.estimate(records, PROJECTOR),
        ),
    ],
)
def test_what_is_corrected_qubit_by_qubit_refuses_crosstalk(plan, analysis):
    plan = plan()
    odds = probabilities(STATE, plan)
    with pytest.raises(ValueError, match=r"crosstalk between the qubits \[0, 1\]"):
        analysis(twirled_records(odds, plan, with_crosstalk, 32, 0))
    for seed in range(10):
        analysis(twirled_records(odds, plan, uneven, 32, seed))


def test_twirled_shots_have_no_rigorous_interval():
    plan = PLANS["long rows"]
    records = twirled_records(probabilities(STATE, plan), plan, uneven, 16, 0, calibrate=False)
    with pytest.raises(ValueError, match="share a twirl"):
        hw.estimate(records, "IYY").intervals(method="rigorous")


def test_ibms_sampler_tells_which_shots_share_their_flips():
    """A qubit that always reads 0 gives its flips back, which shows each randomization."""
    noise = NoiseModel()
    noise.add_readout_error(ReadoutError([[1, 0], [1, 0]]), [0])
    options = {"twirling": {"enable_measure": True}}
    sampler = Sampler(AerSimulator(noise_model=noise), options=options)
    plan = hw.Plan.from_axes([(0, 0, 1)], 320, num_qubits=2)
    circuits = hw.build_circuits(QuantumCircuit(2), plan, sampler=sampler)
    runs = (
        hw.run(QuantumCircuit(2), plan, sampler=sampler, mitigate_readout=True, seed=1),
        circuits.to_records(sampler.run(circuits).result()),
    )
    for records in runs:
        twirl_of = records._batches[0].twirl_of
        means = np.bincount(twirl_of, records.bits[:, 0]) / np.bincount(twirl_of)
        assert set(means) <= {0, 1}
        assert np.bincount(twirl_of).min() >= 16
    assert runs[0]._batches[0].calibration.shots_per_twirl == 16
