"""Estimates on fixed shots, which later releases must reproduce unless they were wrong.

``released_values.json`` was written with the first release installed, by
``python -m tests.data.write_released_values``.
"""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from qiskit_hwlearn.records.calibration import Calibration
from tests.controls.examples import NAMES, example
from tests.reference import random_operator, sample, tilted_state

PATH = Path(__file__).with_name("released_values.json")
STATE = tilted_state(3, 5)
SYMMETRIC = [hw.SymmetricProjector([0.3, 1j, -0.5, 0.2]), *hw.spin_observables(3)[2:5]]


def drawn(control, settings, shots, seed=1):
    plan = hw.random_plan(3, control, settings=settings, shots_per_setting=shots, seed=seed)
    return sample(STATE, plan, seed)


def calibrated(records, seed):
    flips = np.random.default_rng(seed).random((2, 500, 3)) < [[[0.02]], [[0.07]]]
    calibration = Calibration.from_bits(flips[0], ~flips[1])
    return hw.Records([replace(records._batches[0], calibration=calibration)])


def summary(result, rigorous):
    found = {"evs": result.evs, "stds": result.stds, "covariance": result.covariance()}
    found["bias_bounds"] = result.bias_bounds
    if rigorous:
        found["rigorous"] = result.intervals(method="rigorous")
    return found


def of_control(name, shots, kernel, mitigated):
    control = example(name, 3)[0]
    records = drawn(control, 3000 // shots, shots)
    if mitigated:
        records = calibrated(records, 1) + calibrated(drawn(control, 3000 // shots, shots, 2), 2)
    parts = [random_operator(3, 1), SparsePauliOp(["IIZ", "IIX"]), SparsePauliOp(["ZIZ", "YIY"])]
    observables = [control.split(part)[0] for part in parts]
    result = hw.estimate(records, observables, kernel=kernel, invisible="project")
    return summary(result, rigorous=not mitigated and shots > 1)


def of_symmetric(shots, kernel, mitigated):
    records = drawn(hw.GlobalSU2(), 3000 // shots, shots)
    records = calibrated(records, 1) if mitigated else records
    return summary(hw.estimate(records, SYMMETRIC, kernel=kernel), rigorous=False)


def of_merged():
    records = drawn(hw.GlobalSU2(), 8, 100) + drawn(hw.LocalPauli(), 900, 1)
    return summary(hw.estimate(records, ["IXY", "ZZZ", random_operator(3, 2)]), rigorous=True)


def of_derived():
    on_axes, on_paulis = drawn(hw.GlobalSU2(), 30, 100), drawn(hw.LocalPauli(), 3000, 1)
    spin, purity = hw.collective_spin(on_axes), hw.purity(on_paulis, [[0], [0, 2], [0, 1, 2]])
    return {
        "spin": [*spin.mean, *spin.covariance.ravel(), spin.squeezing],
        "spin_stds": [*spin.mean_stds, *spin.covariance_stds.ravel(), spin.squeezing_std],
        "purity": [purity.evs, purity.stds],
        "features": hw.patch_features(on_axes, [[2, 0]]),
        "median": hw.estimate(on_axes, ["IYI", "XXX"], median_of_means=5).evs,
    }


WAYS = [(s, k, m) for s in (1, 50) for k in ("fitted", "shadow") for m in (False, True)]
CASES = {
    **{f"{name} {way}": partial(of_control, name, *way) for name in NAMES for way in WAYS},
    **{f"symmetric {way}": partial(of_symmetric, *way) for way in WAYS},
    "merged": of_merged,
    "derived": of_derived,
}


def values_of(case):
    return {name: np.ravel(value).tolist() for name, value in CASES[case]().items()}


if __name__ == "__main__":
    lines = (f"{json.dumps(case)}: {json.dumps(values_of(case))}" for case in CASES)
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
