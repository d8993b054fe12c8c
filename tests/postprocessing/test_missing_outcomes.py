import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from tests.reference import (
    assert_unbiased_and_covering,
    draw_bits,
    exact,
    probabilities,
    random_axes,
    tilted_circuit,
    tilted_state,
)
from tests.synthetic import uneven

STATE = tilted_state(4, 4)
ENERGY = SparsePauliOp(
    ["IIIY", "IIXI", "IZII", "IIYY", "ZZII", "IXXI"], [1, -0.7, 0.6, 0.8, 0.5, 1]
)
OBSERVABLES = [ENERGY, SparsePauliOp("YIYY")]
TRUTH = exact(STATE, OBSERVABLES)
CIRCUITS = hw.UnitarySet([tilted_circuit(2, seed) for seed in range(7)])


def lossy(plan, odds, seed, loss=0.05, misread=False):
    rng = np.random.default_rng(seed)
    bits = draw_bits(odds, plan.shots, rng)
    bits = uneven(bits, rng) if misread else bits
    records = hw.Records.from_bits(plan, bits, missing=rng.random(bits.shape) < loss)
    return records.with_readout_errors([0.02, 0.12]) if misread else records


@pytest.mark.parametrize(
    ("plan", "options"),
    [
        (lambda: hw.make_plan(OBSERVABLES, shots=1500), {"misread": True}),
        (lambda: hw.make_plan(OBSERVABLES, shots=1500, state=STATE), {}),
        (
            lambda: hw.random_plan(4, settings=30, shots_per_setting=60, seed=1),
            {"misread": True, "kernel": "tuned"},
        ),
        (lambda: hw.random_plan(4, settings=400, seed=1), {"loss": 0.2}),
        (lambda: hw.random_plan(4, settings=200, shots_per_setting=2, seed=1), {}),
        (lambda: hw.random_plan(4, hw.LocalPauli(), settings=2000, seed=1), {"misread": True}),
    ],
    ids=["adapted", "guess", "tuned", "singles", "pairs", "paulis"],
)
def test_no_bias_and_true_errors(plan, options):
    plan, options = plan(), dict(options)
    odds, kernel = probabilities(STATE, plan), options.pop("kernel", None)
    runs = (lossy(plan, odds, seed, **options) for seed in range(150 if kernel else 300))
    results = [hw.estimate(records, OBSERVABLES, kernel=kernel) for records in runs]
    assert_unbiased_and_covering(results, TRUTH)


@pytest.mark.parametrize("shots", [1, 40])
def test_each_term_is_estimated_from_the_shots_that_read_it(shots):
    plan = hw.Plan.from_axes(
        np.vstack([np.eye(3), random_axes(60 * (shots == 1), 1)]), shots, num_qubits=4
    )
    records = lossy(plan, probabilities(STATE, plan), 1, loss=0.25)
    alone = []
    for term in ENERGY:
        qubits = np.flatnonzero(term.paulis.x[0] | term.paulis.z[0])
        kept = ~records.missing[:, qubits].any(axis=1)
        alone.append(
            hw.estimate(hw.Records.from_bits(records.axes[kept], records.bits[kept]), term)
        )
    together = hw.estimate(records, [*ENERGY, ENERGY])
    assert together.evs[:-1] == pytest.approx([item.evs for item in alone])
    assert together.stds[:-1] == pytest.approx([item.stds for item in alone], rel=0.02)
    assert together.evs[-1] == pytest.approx(together.evs[:-1].sum())


@pytest.mark.parametrize("misread", [False, True])
@pytest.mark.parametrize("kernel", ["fitted", "shadow"])
@pytest.mark.parametrize(
    "arguments",
    [
        {"settings": 20, "shots_per_setting": 300},
        {"settings": 6000},
        {"control": hw.LocalPauli(), "settings": 6000},
    ],
)
def test_lists_and_their_sums_hold_the_truth(arguments, kernel, misread):
    plan = hw.random_plan(4, seed=1, **arguments)
    records = lossy(plan, probabilities(STATE, plan), 1, 0.15, misread)
    pairs = [
        SparsePauliOp.from_sparse_list([("YY", (i, j), i + k)], 4)
        for i in (1, 2, 3)
        for j in range(i)
        for k in (1, 2)
    ]
    asked = [*OBSERVABLES, *pairs, SparsePauliOp.sum(pairs)]
    found = hw.estimate(records, asked, kernel=kernel)
    assert found.evs[-1] == pytest.approx(found.evs[2:-1].sum(), abs=1e-5)
    assert (np.abs(found.evs - exact(STATE, asked)) < 4 * found.stds).all()


def test_pairs_keep_nearly_all_shots_of_a_large_array():
    rng = np.random.default_rng(0)
    bits, gone = rng.integers(2, size=(20_000, 100)), rng.random((20_000, 100)) < 0.01
    records = hw.Records.from_bits("Z", bits, missing=gone)
    pair = SparsePauliOp.from_sparse_list([("ZZ", (3, 70), 1)], 100)
    whole = records.select(~gone.any(axis=1))
    assert hw.estimate(records, pair).stds ** -2 / 20_000 == pytest.approx(0.98, abs=0.005)
    assert hw.estimate(whole, pair).stds ** -2 / 20_000 == pytest.approx(0.366, abs=0.01)
    squared = hw.spin_observables(100)[-1]
    assert hw.estimate(records, squared).stds < 0.7 * hw.estimate(whole, squared).stds


def test_projectors_circuits_and_purities():
    projector = hw.SymmetricProjector([1, 0.3j, 0.5, 0, 0.2])
    plan = hw.make_plan(projector, shots=20_000)
    whole = hw.estimate(lossy(plan, probabilities(STATE, plan), 0, 0), projector)
    thinned = hw.estimate(lossy(plan, probabilities(STATE, plan), 0, 0.1), projector)
    assert thinned.stds / whole.stds == pytest.approx(0.9**-2, rel=0.08)
    assert abs(thinned.evs - whole.evs) < 3 * whole.stds

    state, plan = (
        tilted_state(2, 1),
        hw.random_plan(2, CIRCUITS, settings=40, shots_per_setting=400, seed=1),
    )
    result = hw.estimate(lossy(plan, probabilities(state, plan), 0, 0.3), "YX")
    assert abs(result.evs - exact(state, "YX")) < 3.5 * result.stds < 0.3


def test_a_term_that_no_shot_saw_whole_is_refused():
    gone = np.zeros((50, 3), dtype=bool)
    gone[::2, 0] = gone[1::2, 2] = True
    for axes in ("Z", [(0.6, 0, 0.8)]):
        records = hw.Records.from_bits(axes, np.zeros((50, 3), int), missing=gone)
        along = SparsePauliOp("Z") if axes == "Z" else SparsePauliOp(["X", "Z"], [0.6, 0.8])
        one = SparsePauliOp("I")
        assert hw.estimate(records, one ^ along ^ along).evs == pytest.approx(1)
        with pytest.raises(hw.InvisibleObservableError, match=r"qubits \[0, 2\].*missing"):
            hw.estimate(records, along ^ one ^ along)


def test_few_eligible_shots_get_no_small_error_bar():
    gone = np.ones((500, 1), dtype=bool)
    gone[:3] = False
    records = hw.Records.from_bits([(0.6, 0, 0.8)], np.zeros((500, 1), int), missing=gone)
    result = hw.estimate(records, {"X": 0.6, "Z": 0.8})
    assert result.stds == pytest.approx((8 / (8 + 2) / 3) ** 0.5)
    assert result.intervals(method="rigorous")[0] < 0
