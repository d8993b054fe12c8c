import itertools
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, entropy, negativity

import qiskit_hwlearn as hw
from tests.analyses.experiments import (
    ERRORS,
    assert_calibration_noise,
    joined,
    measure,
    reduced,
    repeated,
    true_overlap,
    with_fields,
)
from tests.reference import (
    assert_unbiased_and_covering,
    random_axes,
    rotations,
    sample,
    tilted_circuit,
    tilted_state,
)

STATE, OTHER = tilted_state(4, 1), tilted_state(4, 2)


def local_plan(settings=60, shots=20, seed=1, size=4, control=None):
    control = control or hw.LocalSU2()
    return hw.random_plan(size, control, settings=settings, shots_per_setting=shots, seed=seed)


def hamming(records, qubits=(3, 0, 2)):
    return hw.purity(records, qubits, method="hamming")


def kernel(first, second):
    distances = (first[:, :, None] != second[:, None]).sum(axis=-1)
    return 2.0 ** first.shape[-1] * (-2.0) ** -distances


def test_the_formula_and_its_slopes():
    a, b = sample(STATE, local_plan(), 1), sample(OTHER, local_plan(), 2)
    first, second = (records.bits.reshape(60, 20, 4)[..., [3, 0, 2]] for records in (a, b))
    assert hamming(a).evs == pytest.approx(kernel(first, first)[:, ~np.eye(20, dtype=bool)].mean())
    assert hw.overlap(a, b, [3, 0, 2]).evs == pytest.approx(kernel(first, second).mean())
    assert_calibration_noise(hamming, a, ERRORS)
    assert_calibration_noise(lambda r: hw.overlap(b, r, [1, 2]), a, ERRORS)
    assert_calibration_noise(lambda r: hw.overlap(r, OTHER, [1, 2]), a, ERRORS)


def test_purities_overlaps_and_fidelities_cover_with_calibrations_and_loss():
    rng, results = np.random.default_rng(1), []
    near = STATE.evolve(tilted_circuit(1, 3), [0])
    for seed in range(200):
        plan = local_plan(100, 30, seed)
        a = measure(STATE, plan, rng, ERRORS, calibration=1000, loss=0.05)
        found = [
            hamming(a),
            hw.overlap(a, measure(near, plan, rng), [1, 2]),
            hw.overlap(a, near, [2, 0]),
        ]
        fidelities = [(item.fidelities, item.fidelity_stds) for item in found[2:]]
        results.append(joined(*((item.evs, item.stds) for item in found), *fidelities))
    truth = [
        true_overlap(STATE, STATE, [0, 2, 3]),
        true_overlap(STATE, near, [1, 2]),
        true_overlap(STATE, near, [0, 2]),
        true_overlap(STATE, near, [0, 2]) / true_overlap(near, near, [0, 2]),
    ]
    assert_unbiased_and_covering(results, truth)


def test_unitaries_with_no_declaration_serve_by_default_and_survive_saving(tmp_path):
    state, plan = tilted_state(9, 1), local_plan(300, 100, size=9)
    bits = sample(state, plan, 1).bits.reshape(300, 100, 9)
    hw.Records.from_bits(rotations(plan.axes), bits).save(tmp_path / "ions")
    records = hw.Records.load(tmp_path / "ions")
    subsystems = [range(2), range(6), range(9)]
    result = hw.purity(records, subsystems)
    truth = [true_overlap(state, state, qubits) for qubits in subsystems]
    assert (np.abs(result.evs - truth) < 4 * result.stds).all()
    assert result.stds.max() < 0.25
    assert result.evs[0] == hw.purity(records, [0, 1], method="pauli").evs
    assert result.evs[1] == hamming(records, range(6)).evs


def test_merged_jobs_keep_their_own_calibrations():
    rng, plan = np.random.default_rng(1), local_plan(1500, 30, control=hw.LocalPauli())
    records = measure(STATE, plan, rng, 2 * ERRORS)
    records += measure(STATE, plan, rng).with_readout_errors([0, 0])
    result = hw.overlap(records, measure(STATE, plan, rng), [0, 2, 3])
    assert abs(result.fidelities - 1) < 4 * result.fidelity_stds < 0.08
    assert abs(hamming(records).evs - true_overlap(STATE, STATE, [0, 2, 3])) < 0.1
    raw = hw.overlap(records, STATE, [0, 2, 3], mitigate_readout=False)
    assert raw.evs < 0.9 * result.evs


def test_shots_of_one_randomization_are_no_pair():
    records = sample(STATE, local_plan(), 1).with_readout_errors(ERRORS)
    assert hamming(repeated(records, 3)).evs == pytest.approx(hamming(records).evs)


def test_a_twirled_calibration_corrects_and_adds_its_noise():
    records = measure(STATE, local_plan(), np.random.default_rng(1), 0 * ERRORS + 0.05, 200)
    twirled = replace(records._batches[0].calibration, shots_per_twirl=4)
    stated = records.with_readout_errors(twirled.errors.mean(axis=1).repeat(2).reshape(4, 2))
    axis = local_plan().axes[0, 1]
    for analyse in (hamming, lambda shots: hw.counting_statistics(shots, axis, [1])):
        found, exact = analyse(with_fields(records, calibration=twirled)), analyse(stated)
        np.testing.assert_allclose(found.evs, exact.evs)
        assert np.all(found.stds > exact.stds)


def test_settings_are_matched_in_any_order_and_direction():
    plan = local_plan()
    a, b = sample(STATE, plan, 1), sample(OTHER, plan, 2)
    turned = hw.Records.from_bits(-plan.axes[::-1], 1 - b.bits.reshape(60, 20, 4)[::-1])
    assert hw.overlap(a, turned, [0, 3]).evs == pytest.approx(hw.overlap(a, b, [0, 3]).evs)


def test_rounded_axes_match_their_plan_and_bound_a_known_overlap(tmp_path):
    plan = local_plan()
    a, b = sample(STATE, plan, 1), sample(OTHER, plan, 2)
    header = [f"{c}{q}" for q in range(4) for c in "xyz"] + [f"q{q}" for q in range(4)]
    table = np.hstack([b.axes.reshape(-1, 12), b.bits])
    formats = ["%.4f"] * 12 + ["%d"] * 4
    np.savetxt(tmp_path / "b.csv", table, formats, ",", header=",".join(header), comments="")
    rounded = hw.Records.from_csv(tmp_path / "b.csv")
    assert hw.overlap(a, rounded, [0, 3]).evs == pytest.approx(hw.overlap(a, b, [0, 3]).evs)
    found, exact = (hw.overlap(records, STATE, [0, 3]) for records in (rounded, b))
    assert 0 < abs(found.evs - exact.evs) < found.bias_bounds < 0.01


@pytest.mark.parametrize("known", [OTHER, DensityMatrix(OTHER), tilted_circuit(4, 2)])
def test_a_known_state_with_single_shots_or_chosen_settings(known):
    every = np.eye(3)[np.array(list(itertools.product(range(3), repeat=4)))]
    truth = true_overlap(STATE, OTHER, [0, 3])
    largest = max(true_overlap(state, state, [0, 3]) for state in (STATE, OTHER))
    nine = every[[27 * first + last for first in range(3) for last in range(3)]]
    for plan in (local_plan(3000, 1), hw.Plan.from_axes(nine, 500)):
        result = hw.overlap(sample(STATE, plan, 1), known, [3, 0])
        assert abs(result.evs - truth) < 4 * result.stds < 0.1
        assert abs(result.fidelities - truth / largest) < 4 * result.fidelity_stds < 0.3


def uneven_axes(kind):
    axes = random_axes(1200, 1).reshape(300, 4, 3)
    if kind == "theta":
        theta, phi = np.random.default_rng(1).uniform(0, 2 * np.pi, (2, 300, 4))
        return np.stack(
            [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1
        )
    if kind == "pair":
        axes[:, 3] = np.roll(axes[:, 0], 1, axis=-1)
        return axes
    letters = np.random.default_rng(1).integers(3, size=(300, 8))
    letters[:, 3] = (letters[:, 0] + letters[:, 2]) % 3
    return np.eye(3)[letters]


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        (lambda: local_plan(shots=1), "repeated shots"),
        (lambda: local_plan(settings=5), "only 5"),
        (lambda: local_plan(control=hw.GlobalSU2()), "share a rotation"),
        (lambda: hw.Plan.from_axes(local_plan(30).axes, 5), "only 30"),
        (lambda: hw.Plan.from_axes(uneven_axes("theta"), 2), "favour some directions"),
        (lambda: hw.Plan.from_axes(uneven_axes("pair"), 2), "qubit 0 depend"),
        (lambda: hw.Plan.from_axes(uneven_axes("triple"), 2), "qubit 2 depend"),
        (
            lambda: hw.make_plan(["XYZX", "YZXZ", "ZZYX"], hw.LocalPauli(), shots=60),
            "make_plan chose",
        ),
    ],
)
def test_settings_that_the_hamming_estimator_refuses(plan, words):
    plan = plan()
    records = hw.Records.from_bits(plan, np.zeros((plan.num_shots, plan.axes.shape[1]), dtype=int))
    with pytest.raises(hw.InvisibleObservableError, match=words):
        hamming(records)


def test_other_refusals():
    a = sample(STATE, local_plan(), 1)
    folded = a + with_fields(sample(STATE, local_plan(), 2), noise_factor=3.0)
    refolded = sample(STATE, local_plan(), 3)
    refolded += with_fields(sample(STATE, local_plan(), 4), noise_factor=2.0)
    totals = hw.Records.from_totals("Z", [1, 2], num_qubits=4)
    wide = hw.Records.from_bits("Z", np.zeros((2, 21), dtype=int))
    on_globals = sample(STATE, local_plan(control=hw.GlobalSU2()), 1)
    for call, words in [
        (lambda: hw.overlap(a, sample(STATE, local_plan(seed=2), 1), [0]), "same settings"),
        (lambda: hw.overlap(a, a, [0]), "same shots"),
        (lambda: hw.overlap(a, wide, [0]), "4 and 21 qubits"),
        (lambda: hw.overlap(a, tilted_state(2, 1), [0]), "whole system"),
        (lambda: hw.overlap(a, 2 * STATE, [0]), "normalised"),
        (lambda: hw.overlap(a, "0000", [0]), "must be Records"),
        (lambda: hw.overlap(folded, refolded, [0]), "lies on no one curve"),
        (lambda: hw.overlap(totals, STATE, [0]), "only totals"),
        (lambda: hw.overlap(on_globals, STATE, [0, 1]), "invisible"),
        (lambda: hw.purity(wide, range(21)), "limit of 20"),
        (lambda: hw.purity(a, [0], method="shadow"), "method must"),
        (lambda: hamming(a + hw.Records.from_counts("Z", {"0101": 9})), "share a rotation"),
        (lambda: hamming(a.with_readout_errors([[0.5, 0.5], *ERRORS[1:]])), "cannot be inverted"),
        (lambda: hw.reduced_state(a, range(4)), "81 settings"),
        (lambda: hw.reduced_state(wide, range(9)), "limit of 8"),
        (lambda: hw.reduced_state(on_globals, [0, 1]), "global control"),
        (lambda: hw.reduced_state(folded, [0], extrapolate="quadratic"), "noise factors"),
        (lambda: hw.reduced_state(totals, [0]), "only totals"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()


def test_reduced_states_in_the_order_asked_for():
    plan = local_plan(1500, 40, control=hw.LocalPauli())
    records = measure(STATE, plan, np.random.default_rng(1), ERRORS, loss=0.03)
    cycle = QuantumCircuit(3)
    cycle.swap(0, 1)
    cycle.swap(1, 2)
    truth = DensityMatrix(reduced(STATE, [0, 2, 3])).evolve(cycle)
    raw, physical = (hw.reduced_state(records, [2, 3, 0], physical=p) for p in (False, True))
    assert np.linalg.norm((physical - truth).data) < np.linalg.norm((raw - truth).data) < 0.08
    assert (raw.is_valid(), physical.is_valid()) == (False, True)
    assert negativity(physical, [0]) == pytest.approx(negativity(truth, [0]), abs=0.03)
    assert entropy(physical) == pytest.approx(entropy(truth), abs=0.2)


@pytest.mark.parametrize(("settings", "shots"), [(30, 100), (3000, 2)])
def test_the_default_purity_is_about_the_better_one(settings, shots):
    state, errors = tilted_state(3, 1), []
    for seed in range(25):
        records = sample(state, local_plan(settings, shots, seed, size=3), seed)
        found = [hw.purity(records, range(3), method=m).evs for m in (None, "pauli", "hamming")]
        errors.append(np.subtract(found, 1))
    default, *others = np.sqrt(np.mean(np.square(errors), axis=0))
    assert default < 1.2 * min(others) < max(others)
