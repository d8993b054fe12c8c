"""Variance, settings and CPU seconds of `make_plan`, beside an earlier commit in one run.

    python -m benchmarks.plan_quality [revision] [words of the cases to run ...]

A variance is the largest that the plan states, or with a guess the exact one in that state.
Pulses add their squared bias bound.
"""

import itertools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector, random_clifford

import qiskit_hwlearn as hw
from benchmarks.fermions.molecules import GEOMETRIES, Molecule
from benchmarks.shots import (
    LATTICES,
    chain,
    ground_state,
    ordered_chain,
    product_state,
    rydberg_chain,
)
from tests import molecules

RELEASE = "7aeb7b1"
ROOT = Path(__file__).parents[1]
SHOTS = 10**6


def random_strings(count, qubits, weights, seed):
    rng = np.random.default_rng(seed)
    terms = [
        ("".join(rng.choice(list("XYZ"), k)), rng.choice(qubits, k, replace=False), rng.lognormal())
        for k in rng.choice(weights, count)
    ]
    return SparsePauliOp.from_sparse_list(terms, qubits)


def visible(control, count, weights, seed):
    return control.split(random_strings(count, 6, weights, seed))[0]


def one_by_one(qubits, weight):
    supports = itertools.combinations(range(qubits), weight)
    strings = itertools.product(map("".join, itertools.product("XYZ", repeat=weight)), supports)
    return [SparsePauliOp.from_sparse_list([(*string, 1)], qubits) for string in strings]


def with_ground_state(hamiltonian, control):
    return hamiltonian, control, Statevector(ground_state(hamiltonian))


def with_hartree_fock(name):
    return molecules.load(name), hw.LocalPauli(), molecules.hartree_fock(name)


def orbitals(name, has_guess):
    molecule = Molecule.of(GEOMETRIES[name])
    control = hw.OrbitalRotations(molecule.data.norb, electrons=molecule.data.nelec)
    return molecule.data.hamiltonian, control, molecule.hartree_fock() if has_guess else None


def cliffords():
    circuits = [random_clifford(3, seed=seed).to_circuit() for seed in range(80)]
    return random_strings(12, 3, (1, 2, 3), 0), hw.UnitarySet(circuits), None


def rydberg_atoms(spacing):
    limits = {"max_rabi": 15.8, "max_detuning": 125, "min_segment": 0.05}
    control = hw.GlobalPulses.rydberg(spacing * np.arange(12), c6=5.42e6, **limits)
    return chain([], [("X", 1 / 12)]), control, None


def cases():
    """Each name, with what makes its observables, control and guess."""
    su2 = hw.GlobalSU2()
    zoned = hw.Zoned([[0, 2, 4], [1, 3, 5]])
    fixed = hw.GlobalAxes(np.random.default_rng(0).normal(size=(40, 3)))
    paulis = hw.LocalPauli()
    plain = {name: (own, su2) for name, own in LATTICES.items()}
    plain |= {name: (molecules.load(name), paulis) for name in molecules.NAMES}
    for seed in range(4):
        plain[f"Random, global {seed}"] = (visible(su2, 10, (1, 2, 3), seed), su2)
        plain[f"Three random, global {seed}"] = (
            [visible(su2, 3, (1, 2), 10 * seed + own) for own in range(3)],
            su2,
        )
    for seed in range(2):
        plain[f"Random, two zones {seed}"] = (visible(zoned, 6, (1, 2), seed), zoned)
        plain[f"Random, 40 axes {seed}"] = (visible(su2, 10, (1, 2, 3), seed), fixed)
        plain[f"Random, local {seed}"] = (random_strings(8, 4, (1, 2), seed), hw.LocalSU2())
    plain["1,000 strings"] = (random_strings(1000, 20, range(2, 9), 0), paulis)
    plain["40 strings on 6 qubits"] = (random_strings(40, 6, (2, 3), 0), paulis)
    plain["All pairs of 6 qubits"] = (one_by_one(6, 2), paulis)
    plain["All pairs of 10 qubits"] = (one_by_one(10, 2), paulis)
    found = {name: partial(tuple, (*own, None)) for name, own in plain.items()}
    found["80 Clifford circuits"] = cliffords
    for spacing in (7, 7.5, 8, 8.5, 9, 10):
        found[f"Pulses at {spacing} µm"] = partial(rydberg_atoms, spacing)
    guessed = {
        "Ordered chain": ordered_chain(),
        "Rydberg chain": rydberg_chain(),
        "Gauge theory": LATTICES["Gauge theory, g = 1"],
        "XXZ in a field": chain([("XX", -1), ("YY", -1), ("ZZ", 0.5)], [("X", -0.7)], 8),
        **{f"Random {seed}": visible(su2, 10, (1, 2), seed) for seed in range(3)},
    }
    found |= {f"{n}, exact guess": partial(with_ground_state, h, su2) for n, h in guessed.items()}
    found["Ordered chain, product guess"] = lambda: (ordered_chain(), su2, product_state(12, 0.44))
    found |= {f"{n}, HF guess": partial(with_hartree_fock, n) for n in ("LiH", "BeH2", "H2O")}
    for name, has_guess in itertools.product(("LiH", "H2O"), (False, True)):
        found[f"{name}, orbitals" + ", HF guess" * has_guess] = partial(orbitals, name, has_guess)
    return found


def measure(*words):
    warnings.simplefilter("ignore", hw.HWLearnWarning)
    hw.make_plan(random_strings(30, 8, (2, 3), 0), hw.LocalPauli(), shots=SHOTS)  # compiles
    for name, make in cases().items():
        if words and not any(word in name for word in words):
            continue
        observables, control, guess = make()
        start = time.process_time()
        is_biased = isinstance(control, hw.GlobalPulses)
        plan = hw.make_plan(observables, control, shots=SHOTS, state=guess, allow_bias=is_biased)
        seconds = time.process_time() - start
        variance = np.max(plan.variances + SHOTS * plan.bias_bounds**2)
        if isinstance(guess, Statevector):
            variance = plan.kernel(observables).variance(guess, fixed_shots=True)
        print(json.dumps([name, float(variance), len(plan.shots), seconds]), flush=True)


def report(before, now):
    print("| Case | Variance | Settings | Seconds |")
    ratios = {"no guess": [], "a guess": []}
    for (name, *old), (_, *new) in zip(before, now, strict=True):
        cells = (f"{a:.4g} → {b:.4g}" for a, b in zip(old, new, strict=True))
        print(f"| {name} |", " | ".join(cells), "|")
        ratios["a guess" if "guess" in name else "no guess"].append(np.divide(new, old))
    for kind, own in ratios.items():
        if own:
            mean = np.exp(np.log(own).mean(axis=0)).round(2)
            print(f"With {kind}: geometric means {mean}, largest {np.max(own, axis=0).round(2)}")


def measured_with(package_folder, words):
    folders = [str(package_folder), str(ROOT)]
    script = f"import sys; sys.path[:0] = {folders}; from benchmarks.plan_quality import measure"
    lines = subprocess.check_output([sys.executable, "-c", f"{script}; measure(*{words})"])
    return list(map(json.loads, lines.splitlines()))


def main(revision=RELEASE, *words):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "qiskit_hwlearn"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        report(measured_with(folder, words), measured_with(ROOT, words))


if __name__ == "__main__":
    main(*sys.argv[1:])
