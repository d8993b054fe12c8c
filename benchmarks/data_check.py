"""The check of the data: its false alarms, and what it finds."""

import warnings

import numpy as np
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw

QUBITS, SETTINGS, SHOTS = 4, 500, 150
OBSERVABLES = [
    SparsePauliOp("IIIX"),
    SparsePauliOp("IIZZ"),
    SparsePauliOp.from_sparse_list([("X", [qubit], 1) for qubit in range(QUBITS)], QUBITS),
]
PLAN = hw.random_plan(QUBITS, settings=SETTINGS, shots_per_setting=SHOTS, seed=1)


def measure(rng, angle_error, drift):
    """All qubits point one way in the XZ plane, and turn within it if there is a drift."""
    axes = PLAN.axes[:, 0]
    polar = np.arccos(axes[:, 2]) * (1 + angle_error * rng.normal(size=SETTINGS))
    azimuth = np.arctan2(axes[:, 1], axes[:, 0])
    tilt = 1.0 + drift * np.linspace(-0.5, 0.5, SETTINGS)
    means = np.sin(polar) * np.cos(azimuth) * np.sin(tilt) + np.cos(polar) * np.cos(tilt)
    bits = rng.random((SETTINGS, SHOTS, QUBITS)) > (1 + means[:, None, None]) / 2
    truth = np.mean([np.sin(tilt), np.cos(tilt) ** 2, QUBITS * np.sin(tilt)], axis=1)
    return hw.Records.from_bits(PLAN, bits), truth


def study(name, runs, angle_error=0.0, drift=0.0):
    rng, alarms, covered, squares = np.random.default_rng(0), 0, [], []
    for run in range(runs):
        records, truth = measure(rng, angle_error, drift)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            plain = hw.estimate(records, OBSERVABLES)
        alarms += bool(caught)
        results = plain, hw.estimate(records, OBSERVABLES, errors="settings")
        covered.append([np.abs(item.evs - truth) < 1.96 * item.stds for item in results])
        squares += [plain.consistency] if run < 20 else []
    by_shots, by_settings = np.round(100 * np.mean(covered, axis=0))
    print(
        f"{name}: warned in {alarms} of {runs}; χ² {np.mean(squares, axis=0).round(2)}; "
        f"coverage {by_shots}% by default and {by_settings}% by settings",
        flush=True,
    )


if __name__ == "__main__":
    study("Exact settings", 1000)
    study("Angles 3% off at random", 300, angle_error=0.03)
    study("Angles 10% off at random", 300, angle_error=0.1)
    study("A drift of 0.5 rad", 300, drift=0.5)
