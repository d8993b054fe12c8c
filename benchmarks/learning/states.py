"""Bounds over the states that the shots allow."""

import numpy as np
from qiskit.quantum_info import (
    DensityMatrix,
    SparsePauliOp,
    entropy,
    negativity,
    partial_trace,
    pauli_basis,
    random_density_matrix,
)

import qiskit_hwlearn as hw
from benchmarks.measuring import timed, verdict
from tests.learning.quenches import along, evolved, on
from tests.reference import draw_bits, random_state, sample, unitaries

PATCH = [3, 4, 5]


def chains():
    ising = -along(8, "ZZ") - along(8, "X")
    yield "Critical Ising", np.linalg.eigh(ising.to_matrix())[1][:, 0]
    excited = [(on(8, "I", i) - on(8, "Z", i)) / 2 for i in range(8)]
    blockade = sum(5 / (j - i) ** 6 * excited[i] @ excited[j] for j in range(8) for i in range(j))
    yield "Rydberg quench", next(evolved(along(8, "X") + blockade, np.eye(256)[0b01010101], [1.0]))
    hopping = along(8, "XX") + along(8, "YY")
    yield "Melting domain wall", next(evolved(hopping, np.eye(256)[15], [0.3]))


def tightness():
    print("Qubits 3 to 5 of 8, 10⁶ shots: XY − YX, negativity of qubit 3, purity, entropy")
    current = on(8, "XY", 3, 4) - on(8, "YX", 3, 4)
    plans = {
        "60 axes": hw.random_plan(8, settings=60, shots_per_setting=10**6 // 60, seed=1),
        "X, Y, Z": hw.make_plan(["X" * 8, "Y" * 8, "Z" * 8], shots=10**6),
    }
    for name, state in chains():
        rho = partial_trace(state, [0, 1, 2, 6, 7])
        value = (state.conj() @ current.to_matrix() @ state).real
        print(f"{name}: {value:.3f}, {negativity(rho, [0]):.3f}, {rho.purity().real:.3f}, ", end="")
        print(f"{entropy(rho):.3f}")
        for label, plan in plans.items():
            states = hw.consistent_states(sample(state, plan, 0), PATCH)
            found = states.min_negativity([3]), states.min_purity(), states.max_entropy()
            print(f"  {label}:", np.round(states.bounds(current), 3), np.round(found, 3))


def speed():
    for size, control in ((4, hw.GlobalSU2()), (4, hw.LocalPauli()), (5, hw.GlobalSU2())):
        state = random_state(size, 0)
        plan = hw.random_plan(size, control, settings=500, shots_per_setting=200, seed=1)
        seconds, states = timed(hw.consistent_states, sample(state, plan, 0), range(size))
        times = [
            timed(states.bounds, on(size, "XY", 0, 1))[0],
            timed(states.min_negativity, [0, 1])[0],
            timed(states.min_purity)[0],
            timed(states.max_entropy)[0],
        ]
        print(
            f"{size} qubits, {control!r}: {seconds:.1f} s, then {np.round(times, 1)} s "
            "for both bounds, the negativity, the purity and the entropy",
            verdict(max(times) < 10) * (size == 4),
        )


def is_inside(states, rho):
    """The true state is among them just if every bound holds, and this is quicker to tell."""
    (region,) = states._regions
    means = np.array([rho.expectation_value(p).real for p in pauli_basis(rho.num_qubits)])
    pulls = np.linalg.solve(region.root, region.rows @ means - region.means)
    return np.linalg.norm(pulls) <= region.radius


def coverage(runs=100):
    print("How often the true state is among them, for pure, mixed and product states")
    for size, control, settings, shots in (
        (2, hw.GlobalSU2(), 20, 1000),
        (3, hw.GlobalSU2(), 20, 1000),
        (3, hw.GlobalSU2(), 1000, 1000),
        (3, hw.GlobalClifford(), 20, 1000),
        (3, hw.LocalPauli(), 200, 1000),
        (4, hw.GlobalSU2(), 50, 1000),
        (3, hw.GlobalSU2(), 20, 10_000),
        (3, hw.GlobalSU2(), 20, 100_000),
    ):
        held = np.zeros(3)
        for seed in range(runs):
            each = shots // settings
            plan = hw.random_plan(
                size, control, settings=settings, shots_per_setting=each, seed=seed
            )
            turns = np.array(unitaries(plan))
            product = DensityMatrix.from_label("0+r0"[:size]).data
            weak = SparsePauliOp("I" * size).to_matrix() / 2**size
            kinds = [
                random_density_matrix(2**size, rank=1, seed=seed),
                random_density_matrix(2**size, seed=seed),
                DensityMatrix(0.995 * product + 0.005 * weak),
            ]
            for kind, rho in enumerate(kinds):
                odds = ((turns @ rho.data) * turns.conj()).sum(axis=2).real.clip(0)
                bits = draw_bits(odds, plan.shots, np.random.default_rng([seed, kind]))
                try:
                    states = hw.consistent_states(hw.Records.from_bits(plan, bits), range(size))
                except ValueError:
                    continue
                held[kind] += is_inside(states, rho) / runs
        label = f"{size} qubits, {control!r}, {settings} settings, {shots:,} shots"
        print(f"{label}: {held.round(2)}", flush=True)
