"""Calls that must not be far slower than their near neighbours, at a usual size and ten times it.

Each line is a ratio of two CPU times of this run. Name sections to run only those.
"""

import itertools
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from benchmarks.measuring import verdict

RNG = np.random.default_rng(0)
RATES = [0.01, 0.03]


def seconds(make, call, repeats=2):
    """The least time of a call on fresh records, which have not been sorted yet."""
    times = []
    for _ in range(repeats):
        made = make()
        start = time.process_time()
        call(made)
        times.append(time.process_time() - start)
    return min(times)


def report(name, slow, quick, most):
    ratio = slow / quick
    print(
        f"{name:<66}{slow:8.3f} /{quick:8.3f} = {ratio:6.2f}  (at most {most}, "
        f"{verdict(ratio <= most)})",
        flush=True,
    )


def random_bits(*shape):
    return RNG.integers(2, size=shape, dtype=np.uint8)


def fresh(records):
    return lambda: records.merge()


def strings(weight, count, size):
    supports = (RNG.choice(size, weight, replace=False) for _ in range(count))
    return [SparsePauliOp.from_sparse_list([("Z" * weight, own, 1)], size) for own in supports]


def pairs(size):
    supports = itertools.combinations(range(size), 2)
    return [SparsePauliOp.from_sparse_list([("ZZ", pair, 1)], size) for pair in supports]


def weights():
    for shots in (10**5, 10**6):
        records = hw.Records.from_bits("Z", random_bits(shots, 50)).with_readout_errors(RATES)
        times = {}
        for weight in range(2, 13):
            asked = strings(weight, 50, 50)
            times[weight] = seconds(fresh(records), lambda r, asked=asked: hw.estimate(r, asked))
        worst = max(range(3, 13), key=lambda weight: times[weight] / times[weight - 1])
        for weight in sorted({8, worst}):
            name = f"50 mitigated strings, {shots:,} shots: weight {weight} / {weight - 1}"
            report(name, times[weight], times[weight - 1], 4)


def lost_spins():
    for size, shots in ((200, 10**4), (200, 10**5), (2000, 10**4)):
        plan = hw.make_plan(hw.spin_observables(size), shots=shots)
        bits = random_bits(shots, size)
        one = np.zeros(bits.shape, dtype=bool)
        one[5, 7] = True
        times = [
            seconds(fresh(hw.Records.from_bits(plan, bits, missing=lost)), hw.collective_spin)
            for lost in (None, one, RNG.random(bits.shape) < 0.01)
        ]
        name = f"collective_spin, {size:,} spins, {shots:,} shots"
        report(f"{name}: one missing / none", times[1], times[0], 4)
        report(f"{name}: 1% missing / none", times[2], times[0], size // 5)


def correlations_by_settings():
    for shots in (10**5, 10**6):
        for name, axes in (("Z", "Z"), ("20 axes", RNG.normal(size=(20, 3)))):
            shape = (shots // 10,) if name == "Z" else (20, shots // 200)
            jobs = [hw.Records.from_bits(axes, random_bits(*shape, 100)) for _ in range(10)]
            make = fresh(hw.Records.merge(*jobs))
            report(
                f"correlations of 100 qubits, {name}, {shots:,} shots: settings / shots",
                seconds(make, lambda records: hw.correlations(records, errors="settings")),
                seconds(make, hw.correlations),
                4,
            )


def many_jobs():
    def plan_of_its_own(seed):
        plan = hw.random_plan(10, settings=10, shots_per_setting=10, seed=seed)
        return hw.Records.from_bits(plan, random_bits(100, 10))

    def calibration_of_its_own(_):
        flips = RNG.random((2, 200, 10)) < 0.03
        records = hw.Records.from_bits("Z", random_bits(100, 10))
        return records.with_calibration(flips[0], ~flips[1])

    asked = pairs(10)
    for name, job in (("plans", plan_of_its_own), ("calibrations", calibration_of_its_own)):
        jobs = [job(seed) for seed in range(10_000)]
        times = [
            seconds(jobs[:count].copy, lambda some: hw.estimate(hw.Records.merge(*some), asked), 1)
            for count in (100, 100, 1000, 10_000)
        ]
        report(f"Merging and estimating {name}: 1,000 / 100", times[2], times[1], 15)
        report(f"Merging and estimating {name}: 10,000 / 1,000", times[3], times[2], 15)


def saved_steps():
    for steps in (20, 200):
        axes = RNG.normal(size=(steps * 1000, 3))
        bits = random_bits(len(axes), 20)
        labels = {"time": np.arange(len(axes)) // 1000}
        scan = hw.Records.from_bits(axes, bits, labels=labels, drawn_from=hw.GlobalSU2())
        alone = hw.Records.from_bits(axes[:1000], bits[:1000], labels={"time": 0})
        with tempfile.TemporaryDirectory() as folder:
            sizes = []
            for records in (scan.split("time")[0], alone):
                records.save(Path(folder, "step"))
                sizes.append(Path(folder, "step").stat().st_size / 1e6)
        report(f"Megabytes of one saved step of {steps} / of its shots alone", *sizes, 1.5)


def refusals():
    def refused(records):
        try:
            hw.reduced_state(records, range(8))
        except ValueError:
            return
        raise AssertionError("The state was meant to be out of reach.")

    for control, settings in itertools.product((hw.LocalSU2(), hw.LocalPauli()), (500, 5000)):
        plan = hw.random_plan(8, control, settings=settings, shots_per_setting=10, seed=1)
        make = fresh(hw.Records.from_bits(plan, random_bits(plan.num_shots, 8)))
        report(
            f"reduced_state, {control!r}, {settings:,} settings: refusing 8 / giving 2",
            seconds(make, refused, 1),
            seconds(make, lambda records: hw.reduced_state(records, [0, 1])),
            2,
        )


def scans():
    asked = strings(2, 300, 100)
    analyses = {
        "estimate": lambda records, **by: hw.estimate(records, asked, **by),
        "correlations": lambda records, **by: hw.correlations(records, qubits=range(30), **by),
        "counting_statistics": hw.counting_statistics,
    }
    for steps, (name, analysis) in itertools.product((20, 200), analyses.items()):
        labels = {"time": np.arange(steps * 1000) // 1000}
        make = fresh(hw.Records.from_bits("Z", random_bits(steps * 1000, 100), labels=labels))
        report(
            f"{name}, {steps} steps: by= / a loop over split",
            seconds(make, lambda records, f=analysis: f(records, by="time"), 3),
            seconds(make, lambda r, f=analysis: list(map(f, r.split("time").values())), 3),
            1.1,
        )


def derived():
    asked = pairs(100)
    for shots in (10**4, 10**5, 10**6):
        for name, axes in (("Z", "Z"), ("20 axes", RNG.normal(size=(20, 3)))):
            shape = (shots,) if name == "Z" else (20, shots // 20)
            make = fresh(hw.Records.from_bits(axes, random_bits(*shape, 100)))
            report(
                f"A scalar from 4,950 correlators, {name}, {shots:,} shots / their estimate",
                seconds(
                    lambda make=make: hw.estimate(make(), asked),
                    lambda result: hw.derive(lambda values: np.exp(values).mean(), result),
                ),
                seconds(make, lambda records: hw.estimate(records, asked)),
                20,
            )


SECTIONS = [
    weights,
    lost_spins,
    correlations_by_settings,
    many_jobs,
    saved_steps,
    refusals,
    scans,
    derived,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in SECTIONS:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
