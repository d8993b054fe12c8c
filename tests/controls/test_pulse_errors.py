"""Readout pulses on a device whose amplitude, detuning, spacing or waveforms are off."""

from functools import cache

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from scipy.ndimage import gaussian_filter1d

import qiskit_hwlearn as hw
from qiskit_hwlearn.controls.pulses import evolution, shapes
from tests.controls import dense_pulses as dense

POSITIONS = np.array([0, 8.2, 17.1])
OBSERVABLE = dense.pauli([("Y", [1], 1)], 3)


@cache
def planned(amplitude_error=None):
    control = hw.GlobalPulses.rydberg(POSITIONS, c6=dense.C6, **dense.LIMITS)
    options = {"shots": 10**5, "allow_bias": True, "amplitude_error": amplitude_error}
    return hw.make_plan(OBSERVABLE, control, **options)


def residual(plan, amplitude=0.0, detuning=0.0, spacing=0.0):
    interactions = dense.rydberg(POSITIONS * (1 + spacing))

    def unitary_of(rows):
        played = rows * [1, 1 + amplitude, 1, 1] + [0, 0, detuning, 0]
        return dense.evolve(interactions, played, np.eye(8))

    return dense.residual(plan, OBSERVABLE, unitary_of)


def norm(matrix):
    return np.abs(np.linalg.eigvalsh(matrix)).max()


def test_sensitivities_are_the_slopes_at_the_worst_state():
    plan = planned()
    for name, step in [("amplitude", 0.005), ("detuning", 0.05), ("spacing", 0.001)]:
        slope = norm(residual(plan, **{name: step}) - residual(plan)) / step
        assert plan.sensitivities[name] == pytest.approx(slope, rel=0.03)
    assert "for 1 rad/µs of detuning" in repr(plan)
    assert hw.make_plan("X", shots=10).sensitivities is None


def test_a_robust_plan_is_moved_less_and_its_bound_holds(tmp_path):
    planned(0.05).save(tmp_path / "plan")
    robust = hw.Plan.load(tmp_path / "plan")
    worst = max(norm(residual(robust, error)) for error in (-0.05, 0.02, 0.05))
    assert 0.8 * robust.bias_bounds < worst < robust.bias_bounds
    assert worst < norm(residual(planned(), -0.05)) / 3


def test_records_of_a_plain_plan_get_the_bound_and_keep_their_values():
    plan = planned()
    vector = dense.tilted_state(3, 0)
    records = dense.sampled(
        plan, dense.odds_after(plan, dense.rydberg(POSITIONS), vector), plan.shots, 0
    )
    found = hw.estimate(records.with_amplitude_error(0.05), OBSERVABLE)
    assert found.evs == hw.estimate(records, OBSERVABLE).evs
    assert abs(found.evs - Statevector(vector).expectation_value(OBSERVABLE)) < 0.03
    worst = max(norm(residual(plan, error)) for error in (-0.05, 0.05))
    assert found.bias_bounds == pytest.approx(worst, rel=0.05)


def test_a_smoothed_pulse_is_the_pulse_after_a_gaussian_filter():
    shape = np.array([[0, 0, 0], [0.05, 14, 30], [0.1, 3, -10], [0.16, 0, 20]])
    times = np.arange(-shapes.lead_time(0.03), 0.32, 5e-4)
    wide = np.arange(-0.5, 0.7, 2e-5) + 1e-5
    columns = (np.interp(wide, shape[:, 0], own, right=0) for own in shape[:, 1:].T)
    smoothed = [np.interp(times, wide, gaussian_filter1d(own, 0.03 / 2e-5)) for own in columns]
    interactions = planned()._settings.lattice.interactions
    vector = dense.tilted_state(3, 0)[:, None]
    (ours,) = evolution.after_pulses(interactions, [(shape, 0.7)], 0.03, vector)
    rows = np.column_stack([times, *smoothed, np.full(len(times), 0.7)])
    exact = dense.evolve(dense.rydberg(POSITIONS), rows[::4], vector)
    np.testing.assert_allclose(np.abs(ours) ** 2, np.abs(exact) ** 2, atol=3e-4)
