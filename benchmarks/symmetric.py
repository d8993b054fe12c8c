"""Time a GHZ fidelity and a squeezing parameter, each as the first call of a new process.

The baseline is one `BitArray.expectation_values` call for the parity of the same bits.
"""

import tempfile
from pathlib import Path

import numpy as np
from measuring import in_new_process, timed, verdict
from qiskit.primitives import BitArray

import qiskit_hwlearn as hw

SHOTS, TARGET_SECONDS = 100_000, 2


def fidelity(path):
    return timed(hw.estimate, hw.Records.load(path), hw.SymmetricProjector.ghz(40))[0]


def squeezing(path):
    return timed(hw.collective_spin, hw.Records.load(path))[0]


def main():
    cases = {
        "GHZ fidelity, 40 qubits": (
            hw.make_plan(hw.SymmetricProjector.ghz(40), shots=SHOTS),
            fidelity,
        ),
        "squeezing, 200 qubits": (hw.make_plan(hw.spin_observables(200), shots=SHOTS), squeezing),
        "squeezing, 200 qubits, Haar axes": (
            hw.random_plan(200, settings=SHOTS, seed=1),
            squeezing,
        ),
    }
    for name, (plan, measure) in cases.items():
        bits = np.random.default_rng(0).random((SHOTS, plan.num_qubits)) < 0.3
        baseline = timed(BitArray.from_bool_array(bits).expectation_values, "Z" * plan.num_qubits)[
            0
        ]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "records.zip")
            hw.Records.from_bits(plan, bits).save(path)
            seconds = in_new_process(measure, path)
        print(
            f"{name:34} {seconds:.2f} s, {seconds / baseline:.1f} × one parity "
            f"(under {TARGET_SECONDS} s, {verdict(seconds < TARGET_SECONDS)})"
        )


if __name__ == "__main__":
    main()
