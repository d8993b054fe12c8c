"""Pulses, fits and bounds against dense calculations."""

import numpy as np
import pytest

import qiskit_hwlearn as hw
from qiskit_hwlearn.controls.pulses import evolution, optimiser
from qiskit_hwlearn.controls.pulses.allocation import Mixture, Target
from qiskit_hwlearn.controls.pulses.shapes import READ_AT_ONCE, Pulse
from tests.controls import dense_pulses as dense

SHAPE = ((0.0, 0.0, 0.0), (0.052, 15.0, 70.0), (0.104, 4.0, -20.0), (0.156, 0.0, 30.0))


def exchange_chain(size, coupling=1.5):
    terms = [(2 * p, [i, i + 1], coupling + 0.1 * i) for p in "XY" for i in range(size - 1)]
    return dense.pauli([*terms, ("ZZ", [0, 1], -1.0), ("Z", [2], 2.0)], size)


@pytest.mark.parametrize(
    "interactions", [dense.rydberg([0, 6.5, 15, 22]), exchange_chain(4), exchange_chain(9)]
)
def test_evolution_follows_the_hamiltonian(interactions):
    found = hw.GlobalPulses(interactions, **dense.LIMITS)._pulses.lattice.interactions
    vector = dense.tilted_state(interactions.num_qubits, 1)
    pulse = Pulse(SHAPE, 0.7)
    (ours,) = evolution.after_pulses(found, [pulse], 0, vector[:, None])
    theirs = dense.evolve(interactions, pulse.rows(), vector)
    distance = np.abs(np.abs(ours[:, 0]) ** 2 - np.abs(theirs) ** 2).sum()
    assert distance < evolution.INTEGRATION_ERROR


def test_the_gradient_is_that_of_the_cost():
    space = dense.control()._pulses
    window = space.lattice.narrowed(space.lattice.place((2,)), 4)
    pulses = (READ_AT_ONCE, Pulse(SHAPE, 0.3), Pulse(SHAPE, 2.0), space.limits.candidates(9)[30])
    targets = [Target(window, (0,), 1e-3, 1.0), Target(window, (1,), 1e-2, 0.5)]
    start = Mixture(pulses, np.array([0.1, 0.2, 0.3, 0.4]))
    landscape = optimiser.Landscape(targets, 0.01, start, space.limits, 15.0)
    point = landscape.start()
    step = 1e-6 * np.random.default_rng(0).normal(size=len(point))
    rise = landscape.value_and_slope(point + step)[0] - landscape.value_and_slope(point - step)[0]
    assert landscape.value_and_slope(point)[1] @ step == pytest.approx(rise / 2, rel=1e-4)


def worst_bias(plan, interactions, observable):
    identity = np.eye(2**plan.num_qubits)
    return dense.worst_bias(
        plan, observable, lambda rows: dense.evolve(interactions, rows, identity)
    )


def test_the_bound_is_the_worst_bias_where_the_window_holds_all_atoms():
    observable = dense.observables()[1]
    plan = dense.uneven_plan()
    worst = worst_bias(plan, dense.rydberg(dense.UNEVEN), observable)
    assert worst <= plan.bias_bounds[1] <= worst + 0.003


@pytest.mark.parametrize(
    "interactions", [dense.rydberg(8.0 * np.arange(7)), exchange_chain(7, 0.6)]
)
def test_the_allowance_covers_the_worst_state_of_a_larger_window(interactions, monkeypatch):
    # Smaller windows leave more to the allowance. The benchmark checks those of the usual size.
    monkeypatch.setattr("qiskit_hwlearn.controls.pulses.windows._USUAL_WINDOW", 5)
    observable = dense.pauli([("X", [3], 1)], 7)
    plan = dense.quick_plan(observable, hw.GlobalPulses(interactions, **dense.LIMITS), shots=10**5)
    worst = worst_bias(plan, interactions, observable)
    assert worst <= plan.bias_bounds < 3 * worst


def test_optimised_pulses_gain_and_keep_the_limits():
    plan = dense.uneven_plan()
    fixed = dense.quick_plan(dense.observables(), dense.control(), shots=plan.num_shots)
    errors = [p.bias_bounds + 2 * np.sqrt(p.variances / p.num_shots) for p in (plan, fixed)]
    assert np.linalg.norm(errors[0]) < 0.9 * np.linalg.norm(errors[1])
    assert "times less error than the fixed candidates" in repr(plan)
    assert plan.pulses[0].tolist() == [[0, 0, 0, 0]]
    for times, rabis, detunings, _ in (rows.T for rows in plan.pulses[1:]):
        assert np.diff(times).min() >= 0.05
        assert rabis[0] == rabis[-1] == 0 <= rabis.min() < rabis.max() <= 15.8
        assert np.abs(detunings).max() <= 125


def test_equal_neighbourhoods_are_one_window():
    angles = 2 * np.pi * np.arange(40) / 40
    ring = 4 / np.sin(np.pi / 40) * np.column_stack([np.cos(angles), np.sin(angles)])
    ladder = [(8 * i, 8 * j) for i in range(30) for j in range(2)]
    for positions, most in [(ring, 1), (8 * np.arange(200), 7), (ladder, 7)]:
        lattice = hw.GlobalPulses.rydberg(positions, c6=dense.C6, **dense.LIMITS)._pulses.lattice
        assert len({lattice.place((i,)).window for i in range(len(positions))}) <= most
