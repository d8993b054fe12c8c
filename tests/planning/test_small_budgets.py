"""Budgets that are small beside the number of Pauli strings."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_hwlearn as hw
from qiskit_hwlearn.controls.paulis import search
from tests.planning.tuning.cases import measured_operator, runs
from tests.reference import exact, tilted_circuit

CIRCUIT = tilted_circuit(5, 0)
STATE = Statevector(CIRCUIT)
WORDS = np.random.default_rng(0).choice(list("IXYZ"), size=(300, 5), p=[0.1, 0.3, 0.3, 0.3])
DECAYING = SparsePauliOp(list(map("".join, WORDS)), np.arange(1, 301) ** -1.3).simplify()


@pytest.fixture(autouse=True)
def without_listing(monkeypatch):
    """Search as for a system too wide to list its settings, and briefly."""
    monkeypatch.setattr(search, "_MAX_LISTED_SETTINGS", 0)
    monkeypatch.setattr(search, "_WORK", 0)


def plan_for(shots, observable=DECAYING, **options):
    return hw.make_plan(observable, hw.LocalPauli(), shots=shots, **options)


def bias_of(plan):
    return np.linalg.norm(measured_operator(plan, DECAYING) - DECAYING.to_matrix(), 2)


@pytest.mark.parametrize("state", [None, STATE])
def test_single_shots_measure_every_term(state):
    plan = plan_for(200, state=state)
    assert (plan.num_shots, plan.shots.min(), plan.bias_bounds) == (200, 1, 0)
    assert bias_of(plan) < 1e-9


def test_terms_that_are_left_out_are_announced_and_bounded():
    with pytest.warns(UserWarning, match="cannot measure every term"):
        plan = plan_for(100)
    assert 0 < bias_of(plan) <= plan.bias_bounds < 0.1 * np.abs(DECAYING.coeffs).sum()


@pytest.mark.filterwarnings("error")
def test_large_terms_are_left_out_only_if_bias_is_allowed():
    flat = SparsePauliOp(DECAYING.paulis)
    with pytest.raises(ValueError, match="allow_bias=True"):
        plan_for(60, flat)
    assert plan_for(60, flat, allow_bias=True).bias_bounds > 10


def test_allowing_bias_never_worsens_the_guarantee():
    assert plan_for(200, allow_bias=True).guaranteed_error() <= plan_for(200).guaranteed_error()


def test_error_bars_cover_and_are_not_far_too_wide():
    results = [hw.estimate(records, DECAYING) for records in runs(plan_for(200), 100, STATE)]
    errors = np.array([result.evs for result in results]) - exact(STATE, DECAYING)
    stds = np.array([result.stds for result in results])
    assert np.mean(np.abs(errors) < 1.96 * stds) >= 0.92
    assert stds.mean() < 1.4 * np.mean(errors**2) ** 0.5


def test_the_estimator_keeps_to_a_small_budget_and_reports_the_bias():
    estimator = hw.Estimator(control=hw.LocalPauli(), default_shots=100, seed=0)
    with pytest.warns(UserWarning, match="cannot measure every term"):
        (result,) = estimator.run([(CIRCUIT, DECAYING)]).result()
    assert result.metadata["shots"] == 100
    error = abs(result.data.evs - exact(STATE, DECAYING))
    assert error < 4 * result.data.stds + result.metadata["bias_bounds"]
