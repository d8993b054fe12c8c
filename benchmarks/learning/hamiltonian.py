"""Hamiltonians from the equations of motion."""

import warnings

import numpy as np
from qiskit import QuantumCircuit

import qiskit_hwlearn as hw
from benchmarks.measuring import peak_megabytes, timed, verdict
from tests.learning.quenches import (
    ANGLES,
    ISING,
    TIMES,
    Quenches,
    along,
    ising_terms,
    on,
    random_angles,
    uniform_angles,
)

CONTROLS = {
    "X, Y, Z": hw.GlobalClifford(),
    "Tilted global axes": hw.GlobalSU2(),
    "Local Paulis": hw.LocalPauli(),
}


def summary(found, truth):
    errors = np.array([own.evs for own in found]) - truth
    stds = np.array([own.stds for own in found])
    bounds = np.array([own.bias_bounds for own in found])
    is_fixed = ~np.isnan(errors)
    hold = (np.abs(errors) < 1.96 * stds + bounds).sum(axis=0) / is_fixed.sum(axis=0)
    rms = np.sqrt(np.nanmean(errors**2, axis=0))
    return (
        f"RMS {rms.round(4)}, hold {hold.round(2)}, bias/RMS "
        f"{(np.nanmean(errors, axis=0) / rms).round(2)}, unfixed {1 - is_fixed.mean():.0%}, "
        f"χ² {np.mean([own.chi_squared for own in found]):.2f}, below 5% in "
        f"{np.mean([own.p_value < 0.05 for own in found]):.0%}, rejected in "
        f"{np.mean([own.p_value < 0.001 for own in found]):.0%}"
    )


def quenches(control, shots, size=12, angles=None):
    terms = ising_terms(size)
    angles = uniform_angles(size) if angles is None else angles
    plan = hw.make_plan(hw.hamiltonian_observables(terms, control), control, shots=shots // 36)
    return terms, Quenches(terms, ISING, angles, plan)


def chain(runs=100):
    print("ZZ + 0.2 next ZZ + 0.8 X + 0.4 Z on 12 spins")
    for shots in (12_000, 120_000):
        for name, control in CONTROLS.items():
            terms, experiment = quenches(control, shots)
            found = [hw.learn_hamiltonian(experiment.records(s), terms) for s in range(runs)]
            label = f"{shots:,} shots, {name} ({len(experiment.plan.shots)})"
            print(f"{label}: {summary(found, ISING)}", flush=True)


def other_states(runs=40):
    print("The same from four random product states, with tilted axes")
    for shots, uniform in ((3_600, True), (12_000, True), (12_000, False), (120_000, False)):
        found = []
        for seed in range(runs):
            angles = random_angles(4, 12, seed, uniform)
            terms, experiment = quenches(hw.GlobalSU2(), shots, angles=angles)
            found.append(hw.learn_hamiltonian(experiment.records(seed), terms))
        print(f"{shots:,} shots, {uniform=}: {summary(found, ISING)}", flush=True)


def stray_terms(runs=30):
    print("A term that the list lacks, at 120,000 shots: how often χ² shows it")
    terms = ising_terms(12)
    plan = hw.make_plan(hw.hamiltonian_observables(terms), shots=3333)
    angles = uniform_angles(12)
    for name, stray in (
        ("0.05 Y", 0.05 * along(12, "Y")),
        ("0.1 XX", 0.1 * along(12, "XX")),
        ("0.2 ZZZ", 0.2 * along(12, "ZZZ")),
        ("0.2 X on one spin", 0.2 * on(12, "X", 5)),
        ("0.2 third ZZ", 0.2 * along(12, "ZZ", 3)),
    ):
        experiment = Quenches([*terms, stray], [*ISING, 1], angles, plan)
        found = [hw.learn_hamiltonian(experiment.records(s), terms) for s in range(runs)]
        print(f"{name}: {summary(found, ISING)}", flush=True)


def integration(runs=60):
    print("Random chains of 5 spins at 4 to 12 uneven times, with a million shots in all")
    rng = np.random.default_rng(2)
    terms = [along(5, letters) for letters in ("ZZ", "XX", "X", "Y", "Z")]
    pulls, ratios, alarms, refused = [], [], [], 0
    for seed in range(runs):
        truth = rng.normal(size=len(terms)) * 0.6
        gap = rng.uniform(0.05, 0.45)
        times = [gap * rng.uniform(0.2, 1.2, rng.integers(4, 13)).cumsum() for _ in range(4)]
        plan = hw.make_plan(hw.hamiltonian_observables(terms), shots=10**6 // sum(map(len, times)))
        records = Quenches(terms, truth, random_angles(4, 5, seed), plan, times).records(seed)
        try:
            found = hw.learn_hamiltonian(records, terms)
        except ValueError:
            refused += 1
            continue
        pulls.append((np.abs(found.evs - truth) - found.bias_bounds) / found.stds)
        ratios.append(found.bias_bounds / found.stds)
        turn = 2 * np.sqrt(truth**2 @ [2, 2, 1, 1, 1]) * max(np.diff(own).max() for own in times)
        alarms += [round(float(turn), 2)] * (found.p_value < 1e-3)
    print(
        f"{refused} of {runs} refused; intervals hold {np.mean(np.less(pulls, 1.96)):.1%}, and the "
        f"worst error is {np.nanmax(pulls):.1f} bars beyond its bound; bound over bar "
        f"{np.nanmedian(ratios):.2f}, at most {np.nanmax(ratios):.1f}; false alarms where a spin "
        f"turns by {sorted(alarms)} rad in a gap"
    )


def trotterised(size, angles, time, step=0.025):
    circuit = QuantumCircuit(size)
    circuit.r(angles[0], angles[1] + np.pi / 2, range(size))
    for _ in range(round(time / step)):
        circuit.rx(ISING[2] * step, range(size))
        circuit.rz(2 * ISING[3] * step, range(size))
        for distance in (1, 2):
            for qubit in range(size - distance):
                circuit.rzz(2 * ISING[distance - 1] * step, qubit, qubit + distance)
        circuit.rx(ISING[2] * step, range(size))
    return circuit


def long_chain(size=100):
    terms = ising_terms(size)
    plan = hw.make_plan(hw.hamiltonian_observables(terms), shots=3333)
    parts = [
        hw.Records.from_bits(
            plan,
            hw.run(trotterised(size, angles, time), plan, seed=1).bits,
            labels={"state": state, "time": time},
        )
        for state, angles in enumerate(ANGLES)
        for time in TIMES
    ]
    records = parts[0].merge(*parts[1:])
    fields = [on(size, "X", qubit) for qubit in range(size)]
    for name, own in (("4 terms", terms), ("X site by site", [*terms[:2], terms[3], *fields])):
        seconds, found = timed(hw.learn_hamiltonian, records, own)
        print(f"{size} spins, {name}: {seconds:.1f} s", verdict(seconds < 30))
        print(found[:4], f"χ² {found.chi_squared:.2f}, {peak_megabytes():.0f} MB", flush=True)


warnings.simplefilter("ignore", hw.HWLearnWarning)
warnings.simplefilter("ignore", RuntimeWarning)  # for coefficients that are never fixed
