import cvxpy
import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from qiskit_hwlearn.kernels import (
    alpha_scan,
    least_error_kernel,
    reweight,
    ridge_path,
    theorem_shots,
    tradeoff_error,
)
from tests.reference import (
    LINK,
    PLAQ,
    exact,
    random_axes,
    random_operator,
    sample,
    tilted_state,
    unitaries,
)

SIX = hw.Plan.from_axes(random_axes(6, 0), 200, num_qubits=2)
MANY = hw.random_plan(3, settings=25, seed=2)
WIDE_LINK = SparsePauliOp("I") ^ LINK


def test_the_ridge_path_solves_the_dense_ridge_problem():
    rows = np.array([np.outer(row.conj(), row).ravel() for v in unitaries(SIX) for row in v]).T / 6
    for ridge, kernel in zip((1e-3, 0.1), ridge_path(SIX.kernel(LINK), [1e-3, 0.1]), strict=True):
        normal = (rows.conj().T @ rows).real / 4 + ridge * np.eye(24) / 24
        expected = np.linalg.solve(normal, (rows.conj().T @ LINK.to_matrix().ravel()).real / 4)
        assert np.allclose(kernel.values().ravel(), expected)


def test_the_bowl_has_its_minimum_at_a_real_bias():
    path = ridge_path(SIX.kernel(LINK), [0, *np.logspace(-8, 1, 40)])
    errors = np.array([tradeoff_error(kernel, 1000) for kernel in path])
    assert path[0].bias == 0
    assert path[errors.argmin()].bias > 0.01
    assert errors.min() < 0.5 * min(errors[0], errors[-1])


@pytest.mark.parametrize("observable", [LINK, hw.GlobalSU2().split(random_operator(2, 1))[0]])
def test_direct_minimisation_beats_both_paths(observable):
    start = SIX.kernel(observable)
    scan = alpha_scan(start, np.logspace(-1, 2, 7), 1000)
    rivals = [start, *scan, *ridge_path(start, np.logspace(-7, 0, 15))]
    best = tradeoff_error(least_error_kernel(start, 1000), 1000)
    assert best <= min(tradeoff_error(kernel, 1000) for kernel in rivals) * (1 + 1e-5)
    assert best < 0.8 * tradeoff_error(start, 1000)
    assert (np.diff([kernel.bias for kernel in scan]) < 1e-5).all()


def test_the_scan_minimises_its_own_cost():
    def cost(kernel):
        return 2 * kernel.bias + np.sqrt(2 * kernel.mixed_variance * np.log(2 / 0.05) / 1000)

    rivals = ridge_path(SIX.kernel(LINK), np.logspace(-7, 0, 30))
    assert cost(alpha_scan(SIX.kernel(LINK), [2], 1000)[0]) <= min(map(cost, rivals))


def test_the_tools_work_on_the_support_of_a_large_system():
    link = LINK.apply_layout([17, 180], 225)
    large = hw.Plan.from_axes(random_axes(6, 0), 200, num_qubits=225).kernel(link)
    errors = [tradeoff_error(least_error_kernel(k, 1000), 1000) for k in (large, SIX.kernel(LINK))]
    assert errors[0] == pytest.approx(errors[1])


def test_reweighting_follows_the_rules_and_keeps_the_operator():
    link, plaquette = MANY.kernel(WIDE_LINK), MANY.kernel(PLAQ)
    general = MANY.kernel(hw.GlobalSU2().split(random_operator(3, 1))[0])
    largest = [np.abs(kernel.values()).max(axis=1) for kernel in (general, link, plaquette)]
    for kernel, sizes in (
        (reweight(general), largest[0]),
        (reweight(general, rule="mixed"), np.linalg.norm(general.values(), axis=1)),
        (reweight([link, plaquette])[1], np.maximum(*largest[1:])),
    ):
        assert np.allclose(kernel.probabilities, sizes / sizes.sum())
        assert kernel.bias == 0
    assert reweight(general).variance_bound == pytest.approx(largest[0].mean() ** 2)
    with pytest.raises(ValueError, match="same settings"):
        reweight([link, hw.random_plan(3, settings=25, seed=3).kernel(PLAQ)])


def test_a_reweighted_kernel_runs_as_published():
    kernel, state = (
        reweight(ridge_path(MANY.kernel(WIDE_LINK + PLAQ), [0.01])[0]),
        tilted_state(3, 1),
    )
    plan = hw.Plan.from_kernel(kernel, 200_000)
    records = sample(state, plan, 1)
    result = hw.estimate(records, WIDE_LINK + PLAQ, kernel=kernel)
    values = kernel(np.repeat(np.arange(25), plan.shots), records.bits)
    assert result.evs == pytest.approx(
        (np.repeat(kernel.probabilities / plan.shots, plan.shots) * values).sum()
    )
    assert abs(result.evs - exact(state, kernel.operator())) < 4 * result.stds
    assert result.bias_bounds == kernel.bias > 0
    low, high = result.intervals(method="rigorous")
    assert low < exact(state, WIDE_LINK + PLAQ) < high
    with pytest.raises(ValueError, match="another observable"):
        hw.estimate(records, PLAQ, kernel=kernel)
    with pytest.raises(ValueError, match="did not measure"):
        hw.estimate(sample(state, hw.make_plan(PLAQ, shots=60), 1), WIDE_LINK + PLAQ, kernel=kernel)


def test_shot_counts_by_the_theorem_and_by_the_authors_formula():
    kernel = hw.make_plan(LINK, shots=600).kernel(LINK)
    assert theorem_shots(kernel, 0.1, 0.1, num_observables=4, formula="authors") == 197
    assert theorem_shots(kernel, 0.1, 0.5) == np.ceil(2 * np.log(4) * (0.25 + 0.1 / 3) / 0.01)
    with pytest.raises(ValueError, match="not above the kernel's bias"):
        theorem_shots(ridge_path(kernel, [10])[0], 0.1, 0.1)


def test_a_solver_that_stops_short_is_not_passed_off(monkeypatch):
    solve = cvxpy.Problem.solve
    monkeypatch.setattr(
        cvxpy.Problem, "solve", lambda self, *a, **k: solve(self, *a, max_iter=2, **k)
    )
    with pytest.raises(RuntimeError, match="stopped short"):
        least_error_kernel(SIX.kernel(LINK), 1000)
    with pytest.warns(UserWarning, match="not optimal"):
        plan = hw.make_plan(LINK, hw.GlobalAxes(random_axes(6, 0)), shots=1000, allow_bias=True)
    assert plan.bias_bounds == 0
