"""Estimates from shots that an independent calculation has drawn."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Statevector, random_statevector

import qiskit_hwlearn as hw
from tests.controls import dense_pulses as dense

OBSERVABLES = dense.observables()
STATE = Statevector(dense.tilted_state(6, 3))
INTERACTIONS = dense.rydberg(dense.UNEVEN)


@pytest.fixture(scope="module")
def plan():
    return dense.uneven_plan()


@pytest.fixture(scope="module")
def odds(plan):
    return dense.odds_after(plan, INTERACTIONS, STATE.data)


@pytest.fixture(scope="module")
def records(plan, odds):
    return dense.sampled(plan, odds, plan.shots, 0)


def assert_true(records, observables=OBSERVABLES, widest=0.15, **options):
    result = hw.estimate(records, observables, **options)
    exact = [STATE.expectation_value(item).real for item in observables]
    widths = result.bias_bounds + 4 * result.stds
    assert (np.abs(result.evs - exact) <= widths).all()
    assert widths.max() < widest
    return result


def prepared(wires=6):
    circuit = QuantumCircuit(wires)
    circuit.initialize(STATE, range(6))
    return circuit


def test_values_and_bounds(plan, records):
    result = assert_true(records)
    assert result.bias_bounds == pytest.approx(plan.bias_bounds)
    assert result.bias_bounds[2] == 0 < result.bias_bounds[:2].min()
    assert assert_true(records, kernel="tuned").evs == pytest.approx(result.evs)
    low, high = result.intervals(method="rigorous")
    assert (high - low > 2 * result.bias_bounds).all()
    assert plan.guaranteed_error() >= result.bias_bounds.max()


def test_intervals_hold_the_truth_on_random_states(plan):
    states = np.transpose([random_statevector(64, seed).data for seed in range(20)])
    after = np.abs([dense.evolve(INTERACTIONS, rows, states) for rows in plan.pulses]) ** 2
    after /= after.sum(axis=1, keepdims=True)
    for number, vector in enumerate(states.T):
        records = dense.sampled(plan, after[:, :, number], plan.shots, number)
        low, high = hw.estimate(records, OBSERVABLES).intervals(delta=0.001)
        exact = [Statevector(vector).expectation_value(item).real for item in OBSERVABLES]
        assert (low <= exact).all()
        assert (exact <= high).all()
        assert (high - low).max() < 0.3


def test_error_bars_match_the_scatter_at_other_shots(plan, odds):
    shots = np.random.default_rng(0).integers(30, 300, len(odds))
    results = [assert_true(dense.sampled(plan, odds, shots, s), widest=1.5) for s in range(60)]
    ratios = np.std([r.evs for r in results], axis=0) / np.mean([r.stds for r in results], axis=0)
    assert ratios == pytest.approx(1, abs=0.25)


def test_lost_settings_and_merges(plan, odds, records):
    shots = plan.shots * (np.arange(len(odds)) % 5 != 2)
    fewer = dense.sampled(plan, odds, shots, 1)
    assert_true(fewer, widest=0.5)
    other = dense.quick_plan(dense.mean("Y", 6), dense.control(), shots=50_000)
    assert_true(fewer.merge(records, hw.run(prepared(), other, seed=1)))
    with pytest.raises(hw.InvisibleObservableError):
        hw.estimate(
            dense.sampled(plan, odds, plan.shots * (np.arange(len(odds)) == 0), 1), "IIIIIX"
        )


def test_observables_that_were_not_planned(records):
    terms = [("Y", [4], 1), ("ZZZ", [0, 2, 5], 1), ("XZ", [1, 2], 1), ("ZX", [1, 2], 1)]
    assert_true(records, [dense.pauli([term], 6) for term in terms], widest=0.55)


def test_readout_errors(plan, records):
    bits = records.bits
    flips = np.random.default_rng(2).random(bits.shape) < np.where(bits, 0.08, 0.01)
    noisy = hw.Records.from_bits(plan, bits ^ flips)
    assert_true(noisy.with_readout_errors([0.01, 0.08]))
    with pytest.raises(AssertionError):
        assert_true(noisy)


def test_an_empty_site_spoils_its_neighbours(plan, records):
    bits = records.bits.copy()
    is_empty = np.zeros(bits.shape, dtype=bool)
    is_empty[:, 3] = np.random.default_rng(3).random(len(bits)) < 0.4
    bits[is_empty[:, 3], 1:] = 1  # The other atoms are read, and have done something else.
    assert_true(hw.Records.from_bits(plan, bits, missing=is_empty), widest=0.2)


def test_files(plan, records, tmp_path):
    plan.save(tmp_path / "plan")
    records.save(tmp_path / "records")
    loaded = hw.Plan.load(tmp_path / "plan")
    assert repr(loaded) == repr(plan)
    expected = hw.estimate(records, OBSERVABLES).evs
    assert hw.estimate(hw.Records.load(tmp_path / "records"), OBSERVABLES).evs == pytest.approx(
        expected
    )
    loaded.to_csv(tmp_path / "pulses.csv")
    table = np.loadtxt(tmp_path / "pulses.csv", delimiter=",", skiprows=1)
    assert table[:, 1:5].tolist() == np.vstack(plan.pulses).tolist()
    shots = np.column_stack([np.arange(len(plan.shots)).repeat(plan.shots), records.bits])
    rows, counts = np.unique(shots, axis=0, return_counts=True)
    header = "setting,q0,q1,q2,q3,q4,q5,count"
    np.savetxt(tmp_path / "a.csv", np.c_[rows, counts], "%d", ",", header=header, comments="")
    imported = hw.Records.from_csv(tmp_path / "a.csv", loaded)
    assert hw.estimate(imported, OBSERVABLES).evs == pytest.approx(expected)


def test_run_simulates_the_pulses(plan, odds):
    records = hw.run(prepared(), plan, seed=4, mitigate_readout=True)
    assert_true(records)
    cells = 64 * np.arange(len(odds)).repeat(plan.shots) + records.bits @ 2 ** np.arange(6)
    expected = (odds * plan.shots[:, None]).ravel()
    squares = (np.bincount(cells, minlength=odds.size) - expected) ** 2 / expected
    assert squares[expected > 10].mean() < 1.2


def test_a_guess_is_not_used_and_says_so():
    with pytest.warns(hw.HWLearnWarning, match="guess of the state is not used"):
        plan = hw.make_plan(OBSERVABLES[2], dense.control(), shots=100, state=STATE)
    assert len(plan.pulses) == 1


def test_exact_plans_need_no_allow_bias():
    assert len(hw.make_plan(OBSERVABLES[2], dense.control(), shots=100).pulses) == 1
    free = hw.GlobalPulses({"III": 1}, **dense.LIMITS)
    plan = hw.make_plan(["IIX", "IYI"], free, shots=1000)
    assert plan.bias_bounds.max() < 1e-6
    assert plan.variances.max() < 2.5
    with pytest.raises(hw.InvisibleObservableError, match=r"held to about 0\.0\d+.*allow_bias"):
        hw.make_plan(OBSERVABLES[0], dense.control(), shots=10**6)


def test_a_guarantee():
    atoms = hw.GlobalPulses.rydberg([0, 8, 17], c6=dense.C6, **dense.LIMITS)
    assert 0.08 < dense.quick_plan("IXI", atoms, epsilon=0.1).guaranteed_error() <= 0.1


def test_what_cannot_work_is_refused(plan, records):
    wide = hw.GlobalPulses.rydberg(8 * np.arange(17), c6=dense.C6, **dense.LIMITS)
    other = hw.GlobalPulses.rydberg(9 * np.arange(6), c6=dense.C6, **dense.LIMITS)
    for message, call in [
        ("analog", lambda: hw.run(prepared(), plan, sampler=StatevectorSampler())),
        ("analog", lambda: hw.run(prepared(), plan, noise_factors=(1, 3))),
        ("analog", lambda: hw.build_circuits(prepared(), plan)),
        ("analog", lambda: hw.estimate_cost(prepared(), plan)),
        ("Estimator", lambda: hw.Estimator(control=dense.control())),
        ("random settings", lambda: hw.random_plan(6, dense.control(), settings=5)),
        ("Kernel", lambda: plan.kernel(OBSERVABLES[0])),
        ("limit of 16", lambda: hw.run(QuantumCircuit(17), hw.make_plan("Z" * 17, wide, shots=9))),
        ("limit of 8", lambda: hw.make_plan("III" + "X" + "I" * 9 + "XIII", wide, shots=99)),
        ("another control", lambda: hw.Records.from_bits("Z", records.bits).merge(records)),
        (
            "different interactions",
            lambda: records.merge(hw.run(prepared(), hw.make_plan("Z" * 6, other, shots=9))),
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"positions": [(0, 0), (5, 5), (5, 5)]}, r"Atoms \[1, 2\] coincide"),
        ({"positions": [0, 8e-6]}, "another unit"),
        ({"positions": [0, np.nan]}, "finite"),
        ({"c6": 5.42e-24}, "c6 is 5.42e-24"),
        ({"max_rabi": 15.8e6}, "another unit"),
        ({"max_rabi": 0}, "max_rabi"),
        ({"min_segment": 50}, "another unit"),
        ({"positions": [0, 2]}, "admit no readout pulse"),
        ({"positions": [(8 * i, 8 * j) for i in range(5) for j in range(5)]}, "limit of 8"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"positions": [0, 8], "c6": dense.C6} | dense.LIMITS | changes
    observable = dense.mean("X", len(arguments["positions"]))
    with pytest.raises(ValueError, match=message):
        hw.make_plan(observable, hw.GlobalPulses.rydberg(**arguments), shots=999, allow_bias=True)


@pytest.mark.parametrize("operator", [{"XX": 1}, {"IX": 1}, {"ZZZ": 1}, {"XY": 1, "YX": -1}])
def test_interactions_must_keep_the_excitations(operator):
    with pytest.raises(ValueError, match="keep the number of excitations"):
        hw.GlobalPulses(operator, **dense.LIMITS)
