"""What a guess of the state, or learning it, saves.

Run from the top of the repository as `python -m benchmarks.tuning [section ...]`. Variances are per
shot, and exact wherever a plan is fixed. Times are CPU seconds.
"""

import itertools
import sys
import time
import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli, SparsePauliOp, Statevector

import qiskit_hwlearn as hw
from benchmarks.measuring import peak_megabytes
from benchmarks.shots import LATTICES, ground_state, ordered_chain, product_state, rydberg_chain
from qiskit_hwlearn.controls.axes.space import AxisSpace
from qiskit_hwlearn.plans.allocation import calibration_shots
from qiskit_hwlearn.records.calibration import Calibration
from tests import molecules, reference

READOUT_ERRORS = np.array([0.02, 0.05])  # P(1|0) and P(0|1)


def row(*cells):
    texts = (cell if isinstance(cell, str | int) else f"{cell:.3g}" for cell in cells)
    print("|", " | ".join(map(str, texts)), "|", flush=True)


def timed_plan(*arguments, **options):
    start = time.process_time()
    plan = hw.make_plan(*arguments, **options)
    return plan, time.process_time() - start


def variance(plan, observable, state):
    return plan.kernel(observable).variance(state, fixed_shots=True)


def estimator_variance(observable, state, control, shots, runs):
    """Shots times the squared error bar, as a mean over first calls."""
    circuit = QuantumCircuit(state.num_qubits)
    circuit.initialize(state, normalize=True)
    found = []
    for seed in range(runs):
        estimator = hw.Estimator(control=control, default_shots=shots, seed=seed)
        (result,) = estimator.run([(circuit, observable)]).result()
        found.append(result.data.stds**2 * result.metadata["shots"])
    return np.mean(found)


def samples(state, plan, runs, seed=0, noisy=False):
    """Yield the records of many runs, drawn from the exact odds of each setting."""
    rng = np.random.default_rng(seed)
    qubits = list(range(plan.num_qubits))
    outcomes = []
    for number, shots in enumerate(plan.shots):
        steps = plan._settings.take([number]).outcome_odds(state, qubits)[0].cumsum()
        drawn = np.searchsorted(steps, steps[-1] * rng.random((runs, shots)))
        outcomes.append(drawn.astype(np.uint16))
    for run in np.hstack(outcomes):
        bits = (run[:, None] >> np.array(qubits, dtype=np.uint16) & 1).astype(np.uint8)
        yield misread(plan, bits, rng) if noisy else hw.Records.from_bits(plan, bits)


def misread(plan, bits, rng):
    """Flip bits as a device would, and add a calibration of the size that `run` takes."""
    zeros = np.zeros((calibration_shots(len(bits) / 2)[0], bits.shape[1]), dtype=np.uint8)
    data, *prepared = (
        true ^ (rng.random(true.shape) < READOUT_ERRORS[true]) for true in (bits, zeros, zeros + 1)
    )
    (batch,) = hw.Records.from_bits(plan, data)._batches
    return hw.Records([replace(batch, calibration=Calibration.from_bits(*prepared))])


def lattices():
    row("Ground state of", "No guess", "Exact state", "Product state", "Estimator")
    cases = {
        "Chain, −ZZ − X − Z/2": (ordered_chain(), product_state(12, 0.44)),
        "Rydberg chain": (rydberg_chain(), None),
        "Chain, −ZZ − X": (LATTICES["Chain, −ZZ − X"], None),
        "Gauge theory": (LATTICES["Gauge theory, g = 1"], None),
    }
    for name, (hamiltonian, cheap) in cases.items():
        state = Statevector(ground_state(hamiltonian))
        guesses = [None, state, *([cheap] if cheap else [])]
        plans = (hw.make_plan(hamiltonian, shots=10**5, state=guess) for guess in guesses)
        cells = [variance(plan, hamiltonian, state) for plan in plans] + [""] * (not cheap)
        row(name, *cells, estimator_variance(hamiltonian, state, hw.GlobalSU2(), 10**5, runs=6))


def nothing_to_gain():
    row("Ground state of", "Tuned / fitted, adapted plan", "The same, 100 random axes")
    for name in ("Chain, −ZZ − X", "Gauge theory, g = 1"):
        hamiltonian = LATTICES[name]
        state = Statevector(ground_state(hamiltonian))
        random = hw.random_plan(12, settings=100, shots_per_setting=1000, seed=0)
        ratios = []
        for plan in (hw.make_plan(hamiltonian, shots=10**5), random):
            squares = [
                [hw.estimate(records, hamiltonian, kernel=k).stds ** 2 for k in ("tuned", "fitted")]
                for records in samples(state, plan, 3)
            ]
            ratios.append(np.divide(*np.sum(squares, axis=0)))
        row(name, *ratios)


def wrong_guesses():
    row("Guess for the first chain", "Variance / that with no guess", "Bias")
    hamiltonian = ordered_chain()
    state = Statevector(ground_state(hamiltonian))
    plain = variance(hw.make_plan(hamiltonian, shots=10**5), hamiltonian, state)
    guesses = {f"ry({angle})": product_state(12, angle) for angle in (-0.44, 0, 1.57, 2.7, -1.57)}
    guesses["A random shallow circuit"] = reference.tilted_circuit(12, 0)
    for name, guess in guesses.items():
        kernel = hw.make_plan(hamiltonian, shots=10**5, state=guess).kernel(hamiltonian)
        row(name, kernel.variance(state, fixed_shots=True) / plain, float(kernel.bias))


def chemistry():
    row(
        "Molecule",
        "No guess",
        "Exact, same settings",
        "Exact",
        "Seconds",
        "Hartree–Fock",
        "Seconds",
    )
    for name in ("LiH", "BeH2", "H2O"):
        hamiltonian = molecules.load(name)
        state = Statevector(molecules.ground_state(name))
        arguments = (hamiltonian, hw.LocalPauli())
        plain = hw.make_plan(*arguments, shots=10**6)
        with patch.object(AxisSpace, "proposals", return_value=None):
            reweighted = hw.make_plan(*arguments, shots=10**6, state=state)
        cells = [variance(plan, hamiltonian, state) for plan in (plain, reweighted)]
        for guess in (state, molecules.hartree_fock(name)):
            plan, seconds = timed_plan(*arguments, shots=10**6, state=guess)
            cells += [variance(plan, hamiltonian, state), seconds]
        row(name, *cells)


def chemistry_estimator():
    row("Molecule", "Estimator", "Seconds")
    for name in ("LiH", "BeH2", "H2O"):
        state = Statevector(molecules.ground_state(name))
        start = time.process_time()
        found = estimator_variance(molecules.load(name), state, hw.LocalPauli(), 10**6, runs=1)
        row(name, found, time.process_time() - start)


def fidelities():
    row("Target", "No guess", "The ideal target as guess")
    # In every basis, this channel flips 1% of the outcomes.
    odds = {"I": 0.985, "X": 0.005, "Y": 0.005, "Z": 0.005}
    flips = Kraus([chance**0.5 * Pauli(letter).to_matrix() for letter, chance in odds.items()])
    for name, ones in (("W on 8", 1), ("Dicke (8, 4)", 4)):
        is_in = np.bitwise_count(np.arange(2**8)) == ones
        target = Statevector(is_in / is_in.sum() ** 0.5)
        state = DensityMatrix(target)
        for qubit in range(8):
            state = state.evolve(flips, [qubit])
        projector = hw.SymmetricProjector.dicke(8, ones)
        plans = (hw.make_plan(projector, shots=10**5, state=guess) for guess in (None, target))
        row(name, *(variance(plan, projector, state) for plan in plans))


def squeezing():
    circuit = QuantumCircuit(14)
    circuit.h(range(14))
    for pair in itertools.combinations(range(14), 2):
        circuit.rzz(0.16, *pair)
    state = Statevector(circuit)
    moments = hw.spin_observables(14)

    def report(name, runs):
        spins = list(map(hw.collective_spin, runs))
        values = [spin.squeezing for spin in spins]
        stds = [spin.squeezing_std for spin in spins]
        row(name, len(spins), np.mean(values), np.std(values, ddof=1), np.mean(stds), max(stds))

    def after(pilot, seed):
        plan = hw.make_plan(moments, shots=14_000 - pilot.num_shots, state=pilot)
        return pilot + next(samples(state, plan, 1, seed))

    row("14,000 shots", "Runs", "Mean ξ²", "Its scatter", "Mean error bar", "Largest")
    for name, guess in (("No guess", None), ("The state as guess", circuit)):
        report(name, samples(state, hw.make_plan(moments, shots=14_000, state=guess), 60))
    pilots = {
        "Pilot: the plan for no guess": hw.make_plan(moments, shots=2400),
        "Pilot: 24 random axes": hw.random_plan(14, settings=24, shots_per_setting=100, seed=0),
    }
    for name, plan in pilots.items():
        report(name, map(after, samples(state, plan, 10), itertools.count(1)))


def coverage():
    hamiltonian = ordered_chain(6)
    state = Statevector(ground_state(hamiltonian))
    exact = state.expectation_value(hamiltonian).real
    row("Shots", "Weights", "Readout", "Runs", "Bias / error bar", "Coverage")
    for shots, runs in ((1000, 1000), (100_000, 400)):
        guessed = hw.make_plan(hamiltonian, shots=shots, state=product_state(6, 0.44))
        random = hw.random_plan(6, settings=25, shots_per_setting=shots // 25, seed=0)
        kernels = {"planned": guessed, "tuned": random}
        for (kernel, plan), noisy in itertools.product(kernels.items(), (False, True)):
            taken = samples(state, plan, runs, noisy=noisy)
            results = (hw.estimate(records, hamiltonian, kernel=kernel) for records in taken)
            errors, stds = np.transpose([(item.evs - exact, item.stds) for item in results])
            bias = f"{errors.mean() / stds.mean():+.3f} ± {runs**-0.5:.3f}"
            covered = f"{np.mean(np.abs(errors) < 1.96 * stds):.1%}"
            row(shots, kernel, "mitigated" if noisy else "perfect", runs, bias, covered)


def wide_chain():
    circuit = product_state(100, 0.44)
    for qubit in (*range(0, 99, 2), *range(1, 99, 2)):
        circuit.rzz(0.2, qubit, qubit + 1)
    hamiltonian = ordered_chain(100)
    asymmetric = [("ZX", [0, 1], 0.01), ("YZ", [40, 41], 0.01), ("XY", [70, 72], 0.01)]
    uneven = hamiltonian + SparsePauliOp.from_sparse_list(asymmetric, 100)
    rng = np.random.default_rng(0)
    flips = "".join(rng.choice(list("IXYZ"), 100))
    flipped = circuit.copy()
    flipped.pauli(flips, range(100))
    in_other_frames = SparsePauliOp(hamiltonian.paulis.evolve(Pauli(flips)), hamiltonian.coeffs)
    cases = {
        "No guess": (hamiltonian, hw.GlobalSU2(), circuit, None),
        "The circuit as guess": (hamiltonian, hw.GlobalSU2(), circuit, circuit),
        "Local, three asymmetric terms": (uneven, hw.LocalSU2(), circuit, circuit),
        "Local, qubits flipped at random": (in_other_frames, hw.LocalSU2(), flipped, flipped),
    }
    row("100 qubits", "Seconds", "Variance by the error bar")
    for name, (observable, control, state, guess) in cases.items():
        plan, seconds = timed_plan(observable, control, shots=20_000, state=guess)
        result = hw.estimate(hw.run(state, plan, seed=1), observable)
        row(name, seconds, result.stds**2 * plan.num_shots)


def wide_mps():
    """A product state with random tensors of bond dimension 32 on top. Run this section alone."""
    bonds = np.minimum(2.0 ** np.minimum(np.arange(101), np.arange(101)[::-1]), 32).astype(int)
    rng = np.random.default_rng(0)
    tensors = []
    for left, right in itertools.pairwise(bonds):
        tensors.append(0.02 * rng.normal(size=(left, 2, right, 2)) @ [1, 1j])
        tensors[-1][0, :, 0] += np.cos(0.22), np.sin(0.22)
    row("100 qubits, bond 32", "Seconds", "Variance", "Peak, MB")
    for control in (hw.GlobalSU2(), hw.LocalSU2()):
        plan, seconds = timed_plan(ordered_chain(100), control, shots=10**5, state=tensors)
        row(type(control).__name__, seconds, plan.variances, peak_megabytes())


def random_strings():
    """3,000 strings on 12 qubits, of which the k-th has a normal coefficient over k."""
    rng = np.random.default_rng(0)
    words = rng.choice(list("IXYZ"), size=(3000, 12), p=[0.4, 0.2, 0.2, 0.2])
    return SparsePauliOp(list(map("".join, words)), rng.normal(size=3000) / np.arange(1, 3001))


def small_budgets():
    warnings.filterwarnings("ignore", "1,000 shots cannot measure every term")
    circuit = reference.tilted_circuit(12, 0)
    cases = {
        "NH3": (
            molecules.load("NH3"),
            molecules.ground_state("NH3"),
            molecules.hartree_fock("NH3"),
        ),
        "Random strings": (random_strings(), circuit, circuit),
    }
    row(
        "Terms", "Option", "Seconds", "Settings", "RMS error", "Error bar", "Bias bound", "Coverage"
    )
    for name, (hamiltonian, source, guess) in cases.items():
        state = Statevector(source)
        exact = state.expectation_value(hamiltonian).real
        for options in ({}, {"allow_bias": True}, {"state": guess}):
            plan, seconds = timed_plan(hamiltonian, hw.LocalPauli(), shots=1000, **options)
            results = [hw.estimate(records, hamiltonian) for records in samples(state, plan, 60)]
            errors = np.array([item.evs for item in results]) - exact
            stds = np.array([item.stds for item in results])
            covered = np.mean(np.abs(errors) < 1.96 * stds + plan.bias_bounds)
            figures = (np.mean(errors**2) ** 0.5, stds.mean(), plan.bias_bounds, f"{covered:.0%}")
            row(name, "".join(options), seconds, len(plan.shots), *figures)


SECTIONS = (
    lattices,
    nothing_to_gain,
    wrong_guesses,
    chemistry,
    chemistry_estimator,
    fidelities,
    squeezing,
    coverage,
    wide_chain,
    wide_mps,
    small_budgets,
)

if __name__ == "__main__":
    by_name = {section.__name__: section for section in SECTIONS}
    for chosen in sys.argv[1:] or by_name:
        print(f"\n{chosen}")
        by_name[chosen]()
