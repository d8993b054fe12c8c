"""Pulses that are too weak or too strong: what pairs gain, and whether the bounds hold.

Run from the top of the repository as `python -m benchmarks.pulse_errors [pairs] [analog] [ghz]`.
"""

import sys
import time

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, random_statevector

import qiskit_hwlearn as hw
from benchmarks.shots import chain
from benchmarks.tuning import ordered_chain, rydberg_chain
from tests.controls import dense_pulses as dense
from tests.reference import exact, odds_with_errors, tilted_state

SIZE = 8
SHOTS = 10**6
CHAINS = {
    "Tilted Ising": ordered_chain(SIZE),
    "Rydberg": rydberg_chain(SIZE),
    "XY in a field": chain([("XX", 1), ("YY", 1)], [("Z", 0.5)], SIZE),
}
BEAMS = {"5% weak": np.full(SIZE, -0.05), "10% at the ends": -0.1 * np.linspace(-1, 1, SIZE) ** 2}


def expected(plan, state, observable, errors):
    """Estimate from counts that follow the exact odds."""
    counts = np.rint(odds_with_errors(state, plan, errors) * plan.shots[:, None]).astype(int)
    records = hw.Records.from_counts(plan, counts).with_amplitude_error(np.abs(errors).max())
    return hw.estimate(records, observable)


def pairs():
    print("| Chain | Beam | Bias: plain, paired | Ratio | Bound: plain, paired | Variance ratio |")
    for name, energy in CHAINS.items():
        state = Statevector(np.linalg.eigh(energy.to_matrix())[1][:, 0].copy())
        for beam, errors in BEAMS.items():
            stated = (None, np.abs(errors).max())
            plans = (hw.make_plan(energy, shots=SHOTS, amplitude_error=own) for own in stated)
            plain, paired = (expected(plan, state, energy, errors) for plan in plans)
            biases = np.array([plain.evs, paired.evs]) - exact(state, energy)
            print(
                f"| {name} | {beam} | {biases[0]:.3f}, {biases[1]:.3f} "
                f"| {abs(biases[0] / biases[1]):.1f} "
                f"| {plain.bias_bounds:.2f}, {paired.bias_bounds:.3f} "
                f"| {(paired.stds / plain.stds) ** 2:.3f} |"
            )
    rng = np.random.default_rng(0)
    ratios = []
    for energy in CHAINS.values():
        plan = hw.make_plan(energy, shots=SHOTS, amplitude_error=0.1)
        for seed in range(40):
            state = tilted_state(SIZE, seed) if seed % 2 else random_statevector(2**SIZE, seed)
            found = expected(plan, state, energy, rng.uniform(-0.1, 0.1, SIZE))
            ratios.append(abs(found.evs - exact(state, energy)) / plan.bias_bounds)
    print(f"Bias over its bound, in {len(ratios)} random states and profiles: {max(ratios):.2f}")


def analog():
    """X on the middle of five atoms, at the worst state, with each atom's errors drawn apart."""
    observable = dense.pauli([("X", [2], 1)], 5)
    rng = np.random.default_rng(0)

    def residual(plan, positions, gains=1.0):
        interactions = dense.rydberg(positions)
        return dense.residual(
            plan, observable, lambda rows: dense.evolve(interactions, rows, np.eye(32), gains)
        )

    def norm(matrix):
        return np.abs(np.linalg.eigvalsh(matrix)).max()

    print("| Spacing | Plan | Bound | Worst: beam, random Ω | Ω 2% | Δ 0.6 | 0.1 µm, found |")
    for spacing in (10, 8):
        positions = spacing * np.arange(5.0)
        control = hw.GlobalPulses.rydberg(positions, c6=dense.C6, **dense.LIMITS)
        for stated in (None, 0.05):
            options = {"shots": SHOTS, "allow_bias": True, "amplitude_error": stated}
            plan = hw.make_plan(observable, control, **options)
            beams = [0.95, 1.05, np.linspace(0.95, 1.05, 5), np.linspace(0.95, 1, 5)]
            smooth = max(norm(residual(plan, positions, gains)) for gains in beams)
            rough = max(
                norm(residual(plan, positions, gains)) for gains in rng.uniform(0.95, 1.05, (6, 5))
            )
            planned = residual(plan, positions)
            moves = rng.choice([-0.05, 0.05], (6, 5))
            moved = max(norm(residual(plan, positions + own) - planned) for own in moves)
            slopes = plan.sensitivities
            print(
                f"| {spacing} µm | {stated} | {plan.bias_bounds:.3f} | {smooth:.3f}, {rough:.3f} "
                f"| {0.02 * slopes['amplitude']:.3f} | {0.6 * slopes['detuning']:.3f} "
                f"| {0.1 / spacing * slopes['spacing']:.3f}, {moved:.3f} "
                f"| variance {plan.variances:.1f} |",
                flush=True,
            )


def ghz():
    for size in (120, 1000):
        circuit = QuantumCircuit(size)
        circuit.ry(1.2, 0)
        circuit.cx(range(size - 1), range(1, size))
        target = hw.SymmetricProjector.ghz(size)
        start = time.process_time()
        result = hw.estimate(hw.run(circuit, hw.make_plan(target, shots=20_000), seed=1), target)
        seconds = time.process_time() - start
        print(f"GHZ on {size}: {result} for {(1 + np.sin(1.2)) / 2:.4f}, in {seconds:.1f} s")


if __name__ == "__main__":
    for part in (pairs, analog, ghz):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
