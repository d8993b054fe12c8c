import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from scipy.stats import binom

import qiskit_hwlearn as hw
from tests.controls.examples import NAMES, example
from tests.reference import (
    LINK,
    exact,
    probabilities,
    random_axes,
    random_operator,
    random_state,
    sample,
    tilted_state,
)

ALMOST = LINK + SparsePauliOp(["XY", "YX"], [0.02, -0.02])


def test_the_papers_lattice_needs_few_shots():
    plan = hw.make_plan(hw.applications.GaugeTheory(5, 3, 5).terms, epsilon=0.1, delta=0.1)
    assert plan.num_shots <= 520
    assert (
        plan.guaranteed_error(delta=0.1)
        <= 0.1
        < plan._resized(plan.num_shots - 1).guaranteed_error(delta=0.1)
    )


@pytest.mark.parametrize("delta", [0.01, 0.4, 0.5, 0.9])
def test_a_fair_coin_fails_less_often_than_delta(delta):
    shots = hw.make_plan("Z", epsilon=0.05, delta=delta).num_shots
    means = 2 * np.arange(shots + 1) / shots - 1
    assert binom.pmf(np.arange(shots + 1), shots, 0.5)[np.abs(means) > 0.05].sum() < delta
    assert shots == np.ceil(2 * np.log(2 / delta) / 0.05**2)


def failure_rate(plan, observables, state, epsilon, runs=2000):
    """Draw whole runs at once from the exact outcome distribution."""
    counts = np.random.default_rng(0).multinomial(
        plan.shots, probabilities(state, plan), (runs, len(plan.shots))
    )
    bits = (np.arange(2**plan.num_qubits)[:, None] >> np.arange(plan.num_qubits)) & 1
    tables = [plan.kernel(item)(np.arange(len(plan.shots))[:, None], bits) for item in observables]
    estimates = np.einsum("rvb,ovb->ro", counts, tables) / plan.num_shots
    return (np.abs(estimates - exact(state, observables)) > epsilon).any(axis=1).mean()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("delta", "allow_bias"), [(0.05, False), (0.4, True)])
def test_guarantees_hold_on_worst_and_random_states(name, delta, allow_bias):
    control = example(name, 2)[0]
    observables = [control.split(random_operator(2, seed))[0] for seed in (1, 2)]
    plan = hw.make_plan(observables, control, epsilon=0.5, delta=delta, allow_bias=allow_bias)
    assert plan.guaranteed_error(delta=delta) <= 0.5 * (1 + 1e-9)
    states = [random_state(2, seed) for seed in range(3)]
    for observable in observables:
        kernel = plan.kernel(observable)
        for extreme in (kernel.shadow_map(), kernel.operator() - observable):
            states += list(np.linalg.eigh(extreme.to_matrix())[1].T[[0, -1]])
    assert max(failure_rate(plan, observables, state, 0.5) for state in states) < delta


def test_a_known_variance_tightens_the_bound():
    # The kernel is large only in rare settings, which Hoeffding's inequality cannot use.
    projector = SparsePauliOp(["IZ", "ZI", "ZZ", "IX", "XI", "XX"])
    plan = hw.make_plan(projector, hw.GlobalClifford(), epsilon=0.02)
    kernel = plan.kernel(projector)
    by_range = (
        2
        * np.log(40)
        * (kernel.probabilities @ (np.ptp(kernel.values(), axis=1) / 2) ** 2)
        / 0.02**2
    )
    assert plan.num_shots <= min(by_range + 2, hw.kernels.theorem_shots(kernel, 0.02, 0.05))


def test_any_plan_has_a_guaranteed_error():
    plan = hw.random_plan(2, settings=500, seed=1)
    expected = np.sqrt(2 * np.log(2 / 0.1) * plan.kernel(LINK).mixed_variance / 500)
    assert plan.guaranteed_error(LINK, delta=0.1) == pytest.approx(expected)
    with pytest.raises(ValueError, match="not made for any"):
        plan.guaranteed_error()
    with pytest.raises(hw.InvisibleObservableError):
        plan.guaranteed_error("XY")


@pytest.mark.parametrize("seed", range(6))
def test_bias_never_makes_the_bound_worse(seed):
    control = hw.GlobalAxes(random_axes(6 + seed, seed))
    observables = [LINK, SparsePauliOp(["IX", "YY"], [0.2, 0.1])][: 1 + seed % 2]
    plain, biased = (
        hw.make_plan(observables, control, shots=1000, allow_bias=b) for b in (False, True)
    )
    assert biased.guaranteed_error() <= plain.guaranteed_error()
    plain, biased = (
        hw.make_plan(observables, control, epsilon=0.2, allow_bias=b) for b in (False, True)
    )
    assert biased.num_shots <= plain.num_shots
    for observable, bound in zip(observables, biased.bias_bounds, strict=True):
        assert biased.kernel(observable).bias == pytest.approx(bound, abs=1e-9)


def test_the_biased_estimator_has_the_smaller_error(tmp_path):
    control, state = hw.GlobalAxes(random_axes(6, 0)), tilted_state(2, 3)
    errors = []
    for allow_bias in (False, True):
        hw.make_plan(LINK, control, shots=1000, allow_bias=allow_bias).save(tmp_path / "plan")
        plan = hw.Plan.load(tmp_path / "plan")
        results = [hw.estimate(sample(state, plan, seed), LINK) for seed in range(60)]
        assert results[0].bias_bounds == plan.bias_bounds
        errors.append(np.sqrt(np.mean([(r.evs - exact(state, LINK)) ** 2 for r in results])))
    assert errors[1] < errors[0] / 5


def test_an_almost_visible_observable():
    plan, state = hw.make_plan([ALMOST, LINK], epsilon=0.06, allow_bias=True), tilted_state(2, 1)
    assert 0.04 <= plan.bias_bounds[0] * (1 + 1e-9) < 0.041
    assert "bias up to 0.04" in repr(plan)
    records = sample(state, plan, 1)
    for kernel in (None, "planned"):
        result = hw.estimate(records, ALMOST, kernel=kernel)
        assert result.bias_bounds == plan.bias_bounds[0]
        assert abs(result.evs - exact(state, ALMOST)) < 0.06
    with pytest.raises(hw.InvisibleObservableError):
        hw.estimate(records, ALMOST, kernel="fitted")
    with pytest.raises(ValueError, match="no planned kernel"):
        hw.estimate(records, "ZZ", kernel="planned")
    with pytest.raises(ValueError, match=r"unavoidable bias of 0\.04"):
        hw.make_plan(ALMOST, epsilon=0.03, allow_bias=True)


def test_the_unavoidable_bias_can_be_below_that_of_the_projection():
    observable = SparsePauliOp(["XYZ", "ZZZ"], [1, 5])
    projection = np.linalg.norm(hw.GlobalSU2().split(observable)[1].to_matrix(), 2)
    plan = hw.make_plan(observable, epsilon=projection * 0.999, allow_bias=True)
    assert plan.kernel(observable).bias < projection * 0.999


def test_bias_is_solved_once_for_a_whole_lattice():
    terms = hw.applications.GaugeTheory(5, 3, 5).terms
    control = hw.GlobalAxes(random_axes(10, 0))
    plain, biased = (hw.make_plan(terms, control, epsilon=0.1, allow_bias=b) for b in (False, True))
    assert biased.num_shots < plain.num_shots / 2
    for number in (0, 200, 374):
        assert biased.kernel(terms[number]).bias == pytest.approx(
            biased.bias_bounds[number], abs=1e-9
        )


def test_bias_on_a_large_sum():
    hamiltonian = hw.applications.GaugeTheory(2, 1, 3).hamiltonian
    control = hw.GlobalAxes(random_axes(10, 0))
    plain, biased = (
        hw.make_plan(hamiltonian, control, shots=300, allow_bias=b) for b in (False, True)
    )
    assert biased.guaranteed_error() < plain.guaranteed_error()


def test_a_plan_that_would_ignore_its_shots_says_so():
    with pytest.warns(UserWarning, match="measures nothing"):
        hw.make_plan("XZ", shots=1000, allow_bias=True)
