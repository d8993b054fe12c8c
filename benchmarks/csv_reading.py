"""Read a table of a million shots of 100 qubits, in each of its forms, and analyse a scan.

Every table is read in a process of its own, so that the peak memory is that of the reading.
The baseline is the standard library's csv module, splitting the same file and keeping nothing.
With --scan, only the scan is timed.
"""

import csv
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import in_new_process, peak_megabytes, timed, verdict
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw

SHOTS, QUBITS, BLOCK = 1_000_000, 100, 10_000
TARGET_SECONDS, TARGET_GB = 15, 1
SCAN_STEPS, SCAN_SHOTS, SCAN_TARGET_SECONDS = 200, 1000, 10
COLUMNS = ",".join(f"q{qubit}" for qubit in range(QUBITS))


def characters(rng, alphabet, separator=""):
    """Return a block of rows of random characters."""
    codes = rng.choice(np.frombuffer(alphabet.encode(), np.uint8), (BLOCK, QUBITS))
    return [separator.join(row.tobytes().decode()) for row in codes]


def few_angles(rng):
    return [f"1.5708,{k * np.pi / 100:.4f}" for k in rng.integers(100, size=BLOCK)]


def new_angles(rng):
    return [f"{theta:.6f},{phi:.6f}" for theta, phi in rng.uniform(0, 3, (BLOCK, 2))]


def bitstrings(rng):
    return characters(rng, "01")


def signs(rng):
    return [row.replace("0", "-1") for row in characters(rng, "01", ",")]


FORMS = {
    "bitstrings, 100 axes": ("theta_rad,phi_rad,bitstring_q0_right", few_angles, bitstrings),
    "bitstrings, a new axis each": ("theta_rad,phi_rad,bitstring_q0_right", new_angles, bitstrings),
    "bitstrings, local Paulis": (
        "basis,bitstring_q0_right",
        lambda rng: characters(rng, "XYZ"),
        bitstrings,
    ),
    "columns of 0/1, 100 axes": (
        f"theta_rad,phi_rad,{COLUMNS}",
        few_angles,
        lambda rng: characters(rng, "01", ","),
    ),
    "columns of ±1, 100 axes": (f"theta_rad,phi_rad,{COLUMNS}", few_angles, signs),
}


def write(path, header, settings, outcomes):
    rng = np.random.default_rng(0)
    with open(path, "w") as file:
        print(header, file=file)
        for _ in range(SHOTS // BLOCK):
            rows = zip(settings(rng), outcomes(rng), strict=True)
            file.writelines(f"{setting},{outcome}\n" for setting, outcome in rows)


def read(path):
    """Return the CPU seconds of reading and of the baseline, and the peak memory in GB."""
    start = time.process_time()
    records = hw.Records.from_csv(path)
    seconds = time.process_time() - start
    assert (records.num_shots, records.num_qubits) == (SHOTS, QUBITS)
    peak = peak_megabytes() / 1000
    start = time.process_time()
    with open(path, newline="") as file:
        for _ in csv.reader(file):
            pass
    return seconds, time.process_time() - start, peak


def write_scan(path, form, loss):
    """Write the steps interleaved, as a lab does to average out drifts."""
    rng = np.random.default_rng(0)
    names, separator = ("bitstring_q0_right", "") if form == "bitstrings" else (COLUMNS, ",")
    with open(path, "w") as file:
        print(f"time,basis,{names}", file=file)
        for shot in range(SCAN_SHOTS):
            odds = [(1 - loss) / 2, (1 - loss) / 2, loss]
            codes = rng.choice(np.frombuffer(b"01?", np.uint8), (SCAN_STEPS, QUBITS), p=odds)
            for step, row in enumerate(codes):
                outcome = separator.join(row.tobytes().decode())
                print(f"{step / 100},{'ZX'[shot % 2]},{outcome}", file=file)


def analyse_scan(path):
    """Return the seconds to read, to split, and to estimate Z, X and ZZ in each step."""
    terms = [(letter, [qubit]) for letter in "ZX" for qubit in range(QUBITS)]
    terms += [("ZZ", [qubit, qubit + 1]) for qubit in range(QUBITS - 1)]
    observables = [SparsePauliOp.from_sparse_list([(*term, 1)], QUBITS) for term in terms]
    reading, records = timed(hw.Records.from_csv, path, missing="?")
    splitting, steps = timed(records.split, "time")
    estimating, results = timed(lambda: [hw.estimate(step, observables) for step in steps.values()])
    assert len(results) == SCAN_STEPS
    return reading, splitting, estimating


def scans():
    print(
        f"A scan of {SCAN_STEPS} steps x {SCAN_SHOTS:,} shots x {QUBITS} atoms, with "
        f"{3 * QUBITS - 1} observables in each step. Target: {SCAN_TARGET_SECONDS} s."
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.csv")
        for form, loss in (("bitstrings", 0), ("bitstrings", 0.01), ("columns", 0.01)):
            write_scan(path, form, loss)
            reading, splitting, estimating = in_new_process(analyse_scan, path)
            total = reading + splitting + estimating
            print(
                f"{form + f', {loss:.0%} lost':<28} {total:5.1f} s  (read {reading:.1f}, split "
                f"{splitting:.1f}, estimate {estimating:.1f})  "
                f"{verdict(total < SCAN_TARGET_SECONDS)}",
                flush=True,
            )


def tables():
    print(f"{SHOTS:,} rows of {QUBITS} qubits. Targets: {TARGET_SECONDS} s and {TARGET_GB} GB.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shots.csv")
        for name, form in FORMS.items():
            write(path, *form)
            seconds, baseline, peak = in_new_process(read, path)
            print(
                f"{name:<28} {seconds:5.1f} s  {peak:4.2f} GB  "
                f"{seconds / baseline:4.1f} x csv.reader alone ({baseline:.1f} s)",
                flush=True,
            )


if __name__ == "__main__":
    if "--scan" not in sys.argv:
        tables()
    scans()
