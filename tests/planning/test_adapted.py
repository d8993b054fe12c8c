import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from benchmarks import shots as table
from qiskit_hwlearn.plans.allocation import allocate
from tests import molecules
from tests.controls.examples import FINITE, NAMES, example
from tests.reference import LINK, PLAQ, random_axes, random_operator, unitary


def test_one_plan_serves_link_and_plaquette():
    plan = hw.make_plan([SparsePauliOp("I") ^ LINK, PLAQ], shots=90_000)
    assert len(plan.shots) == 4
    assert plan.variances == pytest.approx([1 / 4, 1 / 12], rel=2e-3)
    assert plan.shots[0] == pytest.approx(60_000, rel=2e-3)
    assert "4 settings" in repr(plan)
    assert "above the optimum" in repr(plan)


@pytest.mark.parametrize(
    ("name", "shadows", "grouping", "adapted"),
    [
        ("Gauge theory, g = 1", 18.6, 4.48, 2.97),
        ("Gauge theory, g = 0.6", 34.5, 8.61, 5.41),
        ("Chain, XX + YY + ZZ/2", 198, 48.0, 44.5),
        ("Chain, −ZZ − X", 130, 40.6, 40.6),
    ],
)
def test_ground_state_variances(name, shadows, grouping, adapted):
    hamiltonian = table.LATTICES[name]
    state = table.ground_state(hamiltonian)
    assert table.local_shadows(hamiltonian, state) == pytest.approx(shadows, rel=4e-3)
    assert table.grouping(hamiltonian, state) == pytest.approx(grouping, rel=4e-3)
    assert table.adapted(hamiltonian, state, hw.GlobalSU2())[0] == pytest.approx(adapted, rel=4e-3)


@pytest.mark.parametrize(
    ("name", "ratio"), [("H2-6-31G", 1 / 2), ("LiH", 1 / 4), ("BeH2", 1 / 4), ("H2O", 1 / 4)]
)
def test_molecules_beat_grouping(name, ratio):
    hamiltonian, state = molecules.load(name), molecules.ground_state(name)
    variance = table.adapted(hamiltonian, state, hw.LocalPauli())[0]
    assert variance <= ratio * table.grouping(hamiltonian, state)


def dense_optimum(matrices, observables):
    """The least largest variance at the maximally mixed state, over all kernels and fractions."""
    size = len(matrices[0])
    rows = np.array([np.outer(row.conj(), row).ravel() for v in matrices for row in v]).T
    rows = rows.real + rows.imag
    shares, largest, constraints = cp.Variable(len(matrices), nonneg=True), cp.Variable(), []
    for observable in observables:
        dense = observable.to_matrix()
        dense -= np.trace(dense) / size * np.eye(size)
        weights, squares = cp.Variable((len(matrices), size)), cp.Variable(len(matrices))
        constraints += [
            rows @ cp.vec(weights, order="C") == (dense.real + dense.imag).ravel(),
            cp.SOC(squares + shares, cp.vstack([2 * weights.T, (squares - shares)[None]])),
            cp.sum(squares) / size <= largest,
        ]
    return cp.Problem(cp.Minimize(largest), [*constraints, cp.sum(shares) == 1]).solve(cp.CLARABEL)


@pytest.mark.parametrize("name", FINITE)
@pytest.mark.parametrize("count", [1, 3])
def test_finite_controls_reach_the_optimum_of_a_dense_program(name, count):
    control, matrices = example(name, 2)
    observables = [control.split(random_operator(2, seed))[0] for seed in range(count)]
    plan, optimum = (
        hw.make_plan(observables, control, shots=10**7),
        dense_optimum(matrices, observables),
    )
    assert plan.variances.max() == pytest.approx(optimum, rel=2e-3)
    assert plan.variances.max() / (1 + plan.optimality_gap) <= optimum * (1 + 1e-6)
    assert plan.optimality_gap < 0.01


@pytest.mark.parametrize("count", [1, 3])
def test_free_axes_beat_a_dense_program_on_a_grid(count):
    observables = [hw.GlobalSU2().split(random_operator(2, seed))[0] for seed in range(count)]
    plan = hw.make_plan(observables, shots=10**7)
    axes = [*random_axes(150, 1), *plan.axes[:, 0]]
    optimum = dense_optimum([unitary([axis] * 2) for axis in axes], observables)
    assert plan.variances.max() == pytest.approx(optimum, rel=5e-3)
    assert plan.variances.max() / (1 + plan.optimality_gap) <= optimum * (1 + 1e-6)
    assert plan.optimality_gap < 0.02
    assert len(plan.shots) <= 4 * count + 2


@pytest.mark.parametrize("name", NAMES)
@given(seed=st.integers(0, 1000))
@settings(max_examples=3)
def test_plans_see_their_observables_whatever_the_scales(name, seed):
    control, rng = example(name, 3)[0], np.random.default_rng(seed)
    parts = [control.split(random_operator(3, seed)[rng.choice(64, 2)])[0] for _ in range(2)]
    observables = [parts[0] * 1e6, parts[1] * 1e-9]
    plan = hw.make_plan(observables, control, shots=5000)
    assert plan.num_shots == 5000
    assert plan.shots.min() >= 2
    for observable, variance in zip(observables, plan.variances, strict=True):
        assert plan.kernel(observable).bias == 0
        assert plan.kernel(observable).mixed_variance == pytest.approx(variance, rel=1e-9, abs=0)


def test_a_tiny_term_keeps_its_setting():
    assert len(hw.make_plan({"IZZ": 1, "XXI": 1e-13}, shots=100).shots) == 2
    plan = hw.make_plan({"IZZ": 1, "XYI": 1e-13, "YXI": 1e-13}, shots=100)
    assert plan.kernel({"XYI": 1, "YXI": 1}).bias == 0


def test_more_control_never_costs_more():
    mixed = {"XZ": 1, "IX": 1, "IZ": 1}
    with pytest.raises(hw.InvisibleObservableError):
        hw.make_plan(mixed, shots=100)
    local, zoned = (
        hw.make_plan(mixed, c, shots=10**5) for c in (hw.LocalPauli(), hw.Zoned([[0], [1]]))
    )
    assert zoned.variances <= local.variances * (1 + 1e-3)
    assert hw.make_plan(
        {"XI": 1, "ZI": 1, "IY": 1, "IZ": 1}, hw.LocalSU2(), shots=100
    ).variances == pytest.approx(4)
    terms = hw.applications.GaugeTheory(2, 2, 3).terms
    assert hw.make_plan(terms, hw.LocalSU2(), shots=10**5).variances.max() < 0.2505


def test_heavy_terms():
    assert hw.make_plan(["Z" * 700, "X" * 700], shots=100).variances.tolist() == [2, 2]
    assert hw.make_plan("XYZ" * 30, hw.LocalSU2(), shots=100).variances == pytest.approx(1)
    one_y = SparsePauliOp(["X" * i + "Y" + "X" * (19 - i) for i in range(20)])
    assert hw.make_plan(one_y, shots=10**6).variances == pytest.approx(400, rel=1e-3)


def test_many_zones_with_mixed_letters():
    pairs = [[q, q + 1] for q in range(0, 100, 2)]
    terms = [(label, pair, 1 + pair[0] / 100) for pair in pairs for label in ("XY", "YX")]
    terms += [("XZ", [q + 1, q + 2], 1) for q, _ in pairs[:-1]]
    observable = SparsePauliOp.from_sparse_list(terms, 100)
    assert hw.make_plan(observable, hw.Zoned(pairs), shots=10_000).kernel(observable).bias == 0


@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=4), st.integers(0, 12))
def test_allocation_is_exact_and_near_the_best(weights, spare):
    shares, shots = np.divide(weights, sum(weights)), 2 * len(weights) + spare
    counts = allocate(shares, shots)
    every = [
        c for c in itertools.product(range(2, 3 + spare), repeat=len(shares)) if sum(c) == shots
    ]
    assert counts.sum() == shots
    assert counts.min() >= 2
    assert (shares**2 / counts).sum() <= 1.02 * (shares**2 / np.array(every)).sum(axis=1).min()


def test_plans_are_read_only_and_repeatable():
    plan = hw.random_plan(3, hw.Zoned([[0, 2], [1]]), settings=5, shots_per_setting=2, seed=4)
    again = hw.random_plan(3, hw.Zoned([[0, 2], [1]]), settings=5, seed=4)
    assert np.array_equal(plan.axes, again.axes)
    assert not np.isin(plan.axes, hw.random_plan(3, settings=6, seed=4).axes).any()
    assert np.array_equal(plan.axes[:, 0], plan.axes[:, 2])
    assert plan.variances is plan.optimality_gap is plan.bias_bounds is None
    for array in (plan.axes, plan.shots, hw.make_plan("ZZ", shots=5).axes):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "exactly one"),
        ({"shots": 100, "epsilon": 0.1}, "exactly one"),
        ({"shots": 5}, "shots=5 is too few.*at least 6"),
        ({"shots": 5, "allow_bias": True}, "too few"),
        ({"shots": 10.5}, "whole number"),
        ({"shots": 0}, "at least 1"),
        ({"epsilon": 0}, "above 0"),
        ({"epsilon": np.nan}, "above 0"),
        ({"epsilon": 1e-12}, "would take more than"),
        ({"epsilon": 0.1, "delta": 1}, "between 0 and 1"),
        ({"epsilon": 0.1, "delta": 0}, "between 0 and 1"),
    ],
)
def test_bad_budgets(options, words):
    with pytest.raises(ValueError, match=words):
        hw.make_plan(LINK, **options)
