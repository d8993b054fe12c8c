"""Time `estimate` on mitigated, merged and lossy records, beside plain ones of the same size.

Each time is the median of three calls on freshly loaded records, so it includes the sorting.
"""

import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from estimation import QUBITS, bit_array_rate, correlators, haar, hamiltonian, paulis, repeated, xyz
from measuring import timed, verdict
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from qiskit_hwlearn._bits import pack_shots
from qiskit_hwlearn.records.calibration import Calibration

SHOTS = 10**6
RNG = np.random.default_rng(0)


def plain(make_plan, shots=SHOTS):
    bits = RNG.integers(2, size=(shots, QUBITS), dtype=np.uint8)
    return hw.Records.from_bits(make_plan(shots), bits)


def mitigated(records):
    flips = RNG.random((2, 20_000, QUBITS)) < [[[0.01]], [[0.03]]]
    calibration = Calibration.from_bits(flips[0], ~flips[1])
    return hw.Records([replace(records._batches[0], calibration=calibration)])


def with_loss(records):
    gone = RNG.integers(100, size=(records.num_shots, QUBITS), dtype=np.uint8) == 0
    (batch,) = records._batches
    missing = pack_shots(gone)
    return hw.Records([replace(batch, words=batch.words & ~missing, missing=missing)])


def one_tilted_shot():
    return hw.Records.from_counts([[1, 1, 1]], [{"0" * QUBITS: 1}])


def seconds(records, observables):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "records.zip")
        records.save(path)
        times = [timed(hw.estimate, hw.Records.load(path), observables)[0] for _ in range(3)]
    return statistics.median(times)


def refusal_seconds(records, observables):
    def refused():
        try:
            hw.estimate(records, observables)
        except hw.InvisibleObservableError:
            return
        raise AssertionError("The observables were meant to be invisible.")

    return timed(refused)[0]


def main():
    baseline, pairs = bit_array_rate(), correlators(4950)
    half = SHOTS // 2
    cases = {
        "20 axes": (
            lambda: plain(repeated),
            {
                "mitigated": mitigated,
                "1% lost": with_loss,
                "two mitigated jobs": lambda _: (
                    mitigated(plain(repeated, half)) + mitigated(plain(repeated, half))
                ),
            },
        ),
        "X, Y, Z": (
            lambda: plain(xyz),
            {
                "mitigated": mitigated,
                "1% lost": with_loss,
                "half of them on 20 axes": lambda _: plain(xyz, half) + plain(repeated, half),
            },
        ),
        "Haar axes": (lambda: plain(haar, 10**5), {"mitigated": mitigated, "1% lost": with_loss}),
        "local Paulis": (
            lambda: plain(paulis),
            {
                "mitigated": mitigated,
                "1% lost": with_loss,
                "and one tilted shot": lambda records: records + one_tilted_shot(),
                "half of them on 20 axes": lambda _: plain(paulis, half) + plain(repeated, half),
            },
        ),
    }
    for name, (make, variants) in cases.items():
        records = make()
        reference = seconds(records, pairs)
        print(f"{name}, 4,950 pair correlators: {reference:.2f} s")
        for variant, change in variants.items():
            taken = seconds(change(records), pairs)
            most = 5 if change is with_loss else 20
            rate = records.num_shots * len(pairs) / taken / baseline
            print(
                f"  {variant}: {taken:.2f} s, {taken / reference:.1f} × plain (at most {most}, "
                f"{verdict(taken <= most * reference)}), {rate:,.0f} × BitArray",
                flush=True,
            )
    taken = seconds(mitigated(plain(repeated)), hamiltonian())
    rate = SHOTS * 1e4 / taken / baseline
    print(f"20 axes, mitigated, one Hamiltonian: {taken:.2f} s, {rate:,.0f} × BitArray")

    invisible = SparsePauliOp.from_sparse_list([("XY", [0, 1], 1)], QUBITS)
    for name, records in {"20 axes": plain(repeated), "Haar axes": plain(haar, 10**5)}.items():
        taken = refusal_seconds(mitigated(records), [*pairs, invisible])
        print(f"Refusing XY among the correlators, mitigated, {name}: {taken:.2f} s")
    along_z = hw.Records.from_bits([[0, 0, 1]], np.zeros((1, 10**5, 50), np.uint8))
    taken = timed(hw.estimate, along_z, "01" * 25)[0]
    print(f"A projector on 50 qubits, 100,000 shots: {taken:.2f} s")


if __name__ == "__main__":
    main()
