"""Write sample archives of the current format version, with what they must open as.

Run it once for each new version, as ``python -m tests.data.write_format_samples``. The samples of
a released version are never written again: they stand for the files that users have.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_unitary

import qiskit_hwlearn as hw
from qiskit_hwlearn._archive import FORMAT_VERSION
from qiskit_hwlearn.records.calibration import Calibration
from tests.reference import LINK, PLAQ, random_axes, sample, tilted_state

GAUGE_TERMS = [LINK.apply_layout([0, 2], 3), PLAQ]
W_STATE = hw.SymmetricProjector([0.1, 1, 0.2j, 0])
BITSTRING = "01+-rl" * 2
OBSERVABLES = {
    "global": GAUGE_TERMS,
    "zoned": ["YZY", "IXI"],
    "local_pauli": ["XIY", "IZI"],
    "unitary_set": ["IYY", "ZII"],
    "biased": GAUGE_TERMS[0],
    "symmetric": [W_STATE, hw.spin_observables(3)[4]],
    "merged": ["IYI", "ZIZ"],
    "calibrated": GAUGE_TERMS,
}


def make_plans():
    bell, dense = QuantumCircuit(3), QuantumCircuit(3)
    bell.cx(0, 1)
    bell.h(0)
    dense.unitary(random_unitary(4, seed=0), [2, 0])
    dense.rx(0.3, 1)
    few_axes = hw.GlobalAxes(random_axes(4, seed=0))
    return {
        "bitstring": hw.make_plan(BITSTRING, hw.LocalPauli(), shots=20),
        "global": hw.make_plan(GAUGE_TERMS, shots=130),
        "zoned": hw.make_plan(OBSERVABLES["zoned"], hw.Zoned([[0, 2], [1]]), shots=70),
        "local_pauli": hw.random_plan(3, hw.LocalPauli(), settings=70, seed=0),
        "unitary_set": hw.random_plan(
            3, hw.UnitarySet([bell, dense]), settings=6, shots_per_setting=12, seed=0
        ),
        "biased": hw.make_plan(OBSERVABLES["biased"], few_axes, shots=100, allow_bias=True),
        "symmetric": hw.make_plan(OBSERVABLES["symmetric"], shots=130),
    }


def make_records(plans):
    state = tilted_state(3, seed=0)
    records = {
        name: sample(state, plan, seed=0) for name, plan in plans.items() if name in OBSERVABLES
    }
    axes = [*np.round(random_axes(2, 1), 4), random_axes(1, 2)[0]]
    rounded = hw.Records.from_counts(axes, [{"011": 3, "100": 2}] * 3)
    records["merged"] = records["global"] + records["local_pauli"] + rounded
    flips = np.random.default_rng(0).random((2, 200, 3)) < 0.05
    calibration = Calibration.from_bits(flips[0], ~flips[1])
    batch = sample(state, plans["global"], seed=1)._batches[0]
    provenance = {"backend": "fake_manila", "job_id": "sample"}
    records["calibrated"] = hw.Records(
        [replace(batch, calibration=calibration, provenance=provenance)]
    )
    return records


def describe(name, records):
    result = hw.estimate(records, OBSERVABLES[name])
    return {
        "bits": ["".join(map(str, qubit)) for qubit in records.bits.T],
        "provenance": records.provenance,
        "evs": np.ravel(result.evs).tolist(),
        "bias_bounds": np.ravel(result.bias_bounds).tolist(),
    }


def main():
    folder = Path(__file__).with_name(f"format_v{FORMAT_VERSION}")
    folder.mkdir()
    plans, expected = make_plans(), {}
    for name, plan in plans.items():
        plan.save(folder / f"{name}.plan")
    for name, records in make_records(plans).items():
        records.save(folder / f"{name}.records")
        expected[name] = describe(name, records)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
