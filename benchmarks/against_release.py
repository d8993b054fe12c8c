"""Time `estimate` beside an earlier commit, on the same stored shots and in one run.

    python benchmarks/against_release.py [revision] [words of the cases to run ...]

Times are CPU seconds: the least of four calls on freshly loaded records, error bars included,
after the compiled loops are loaded. The two versions take turns, in processes of their own.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from measuring import peak_megabytes, verdict
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw

RELEASE = "7aeb7b1"
ROOT = Path(__file__).parents[1]
QUBITS = 100
PAIRS = list(itertools.combinations(range(QUBITS), 2))
MOST_MEGABYTES = 1000


def make_records(kind, shots):
    rng = np.random.default_rng(0)
    plan = hw.random_plan(QUBITS, settings=20, shots_per_setting=shots // 20, seed=1)
    if "Haar" in kind:
        plan = hw.random_plan(QUBITS, settings=shots, seed=1)
    if "Paulis" in kind:
        plan = hw.random_plan(QUBITS, hw.LocalPauli(), settings=shots, seed=1)
    if "Z" in kind:
        plan = hw.Plan.from_axes([[0, 0, 1]], shots, num_qubits=QUBITS)
    bits = rng.integers(2, size=(shots, QUBITS), dtype=np.uint8)
    missing = rng.integers(100, size=bits.shape, dtype=np.uint8) < 2 if "lossy" in kind else None
    labels = {"point": np.arange(shots) // 10_000} if "scan" in kind else None
    records = hw.Records.from_bits(plan, bits, missing=missing, labels=labels)
    if "mitigated" in kind:
        wrong = rng.random((2, 10_000, QUBITS))
        records = records.with_calibration(wrong[0] < 0.01, wrong[1] > 0.02)
    return records


def pairs(count=4950):
    return [SparsePauliOp.from_sparse_list([("ZZ", pair, 1)], QUBITS) for pair in PAIRS[:count]]


def their_sum(count=4950):
    coefficients = np.random.default_rng(0).normal(size=count)
    terms = [("ZZ", pair, own) for pair, own in zip(PAIRS, coefficients, strict=False)]
    return SparsePauliOp.from_sparse_list(terms, QUBITS)


def strings(weight):
    supports = [np.arange(first, first + weight) % QUBITS for first in range(20)]
    return [SparsePauliOp.from_sparse_list([("Z" * weight, own, 1)], QUBITS) for own in supports]


# name: kind of records, shots, observables, and the most that it may take of the release's time
CASES = {
    **{
        f"{asked.__name__}, {axes}{kind}": (axes + kind, 10**6, asked, most)
        for axes in ("Z", "20 axes")
        for asked, limits in ((their_sum, (1, 0.4, 0.4)), (pairs, (3, 3, 3)))
        for kind, most in zip(("", " mitigated", " lossy"), limits, strict=True)
    },
    "pairs, Haar axes": ("Haar", 10**5, pairs, None),
    "their_sum, Haar axes": ("Haar", 10**5, their_sum, None),
    "pairs, local Paulis": ("Paulis", 10**6, pairs, None),
    "their_sum, local Paulis": ("Paulis", 10**6, their_sum, None),
    "weight 8": ("Z mitigated", 10**6, partial(strings, 8), None),
    "weight 80": ("Z mitigated", 10**6, partial(strings, 80), None),
    "a tenth of the shots": ("Z mitigated", 10**5, their_sum, None),
    "a tenth of the terms": ("Z mitigated", 10**6, partial(their_sum, 495), None),
    "10 points": ("Z scan", 10**5, their_sum, None),
    "100 points": ("Z scan", 10**6, their_sum, None),
}
TENFOLD = [
    ("weight 8", "weight 80"),
    ("a tenth of the shots", "their_sum, Z mitigated"),
    ("a tenth of the terms", "their_sum, Z mitigated"),
    ("10 points", "100 points"),
]


def save(name, path):
    make_records(*CASES[name][:2]).save(path)


def measure(name, path):
    kind, _, make_observables, _ = CASES[name]
    observables = make_observables()
    times = []
    for _ in range(3):
        records = hw.Records.load(path)
        start = time.process_time()
        assert hw.estimate(records, observables, by="point" if "scan" in kind else None).stds.all()
        times.append(time.process_time() - start)
    return min(times[1:]), peak_megabytes()


def call(package_folder, step, *arguments):
    environment = os.environ | {"PYTHONPATH": str(package_folder)}
    command = [sys.executable, __file__, "--step", step.__name__, *arguments]
    return json.loads(subprocess.check_output(command, env=environment))


def compare(name, folder):
    kind, shots, _, most = CASES[name]
    path = Path(folder, f"{kind} {shots}.records")
    if not path.exists():
        call(folder, save, name, path)
    rounds = [[call(own, measure, name, path) for own in (folder, ROOT)] for _ in range(2)]
    (before, _), (now, peak) = np.min(rounds, axis=0)
    target = f", at most {most}: {verdict(now <= most * before)}" if most else ""
    memory = f"{peak:4.0f} MB: {verdict(peak < MOST_MEGABYTES)}"
    print(f"{name:30}{before:6.2f} s →{now:6.2f} s, {memory}, {now / before:.2f} ×{target}")
    return now


def main(revision=RELEASE, *words):
    names = [name for name in CASES if not words or any(word in name for word in words)]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "qiskit_hwlearn"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        seconds = {name: compare(name, folder) for name in names}
    for small, large in TENFOLD:
        if small in seconds and large in seconds:
            ratio = seconds[large] / seconds[small]
            print(f"{large} takes {ratio:.1f} × {small}, at most 12: {verdict(ratio <= 12)}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--step"]:
        warnings.simplefilter("ignore", hw.HWLearnWarning)
        print(json.dumps({"save": save, "measure": measure}[sys.argv[2]](*sys.argv[3:])))
    else:
        main(*sys.argv[1:])
