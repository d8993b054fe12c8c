"""Readout pulses with the interactions on: accuracy, bounds and planning time.

Run ``python benchmarks/pulses.py [chains] [quench] [worst] [held_out] [sizes]``.
Times are CPU seconds.
"""

import sys
import time
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from scipy.sparse.linalg import eigsh, expm_multiply

import qiskit_hwlearn as hw

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.controls import dense_pulses as dense

SHOTS = 10**6
RABI, DETUNING = 15.8, 23.7


def atoms(positions):
    return hw.GlobalPulses.rydberg(positions, c6=dense.C6, **dense.LIMITS)


def hamiltonian(positions):
    size = len(positions)
    drive = size / 2 * (RABI * dense.mean("X", size) + DETUNING * dense.mean("Z", size))
    return (dense.rydberg(positions) + drive).simplify()


def timed_plan(observable, control):
    start = time.process_time()
    plan = hw.make_plan(observable, control, shots=SHOTS, allow_bias=True)
    seconds = time.process_time() - start
    return plan, f"{len(plan.shots)} settings, gain {plan._settings.gain:.2f}, {seconds:.1f} s"


def measure(name, observable, positions, vector):
    plan, summary = timed_plan(observable, atoms(positions))
    circuit = QuantumCircuit(len(positions))
    circuit.initialize(vector, normalize=True)
    result = hw.estimate(hw.run(circuit, plan, seed=1), observable)
    true = Statevector(vector).expectation_value(observable).real
    print(
        f"{name}: true {true:.4f}, estimate {result.evs:.4f} ± {result.stds:.4f}, "
        f"bias bound {result.bias_bounds:.4f}; {summary}",
        flush=True,
    )


def ground_state(positions):
    return eigsh(hamiltonian(positions).to_matrix(sparse=True).real, 1, which="SA")[1][:, 0]


def chains():
    for spacing in (10, 8, 7):
        positions = spacing * np.arange(12)
        measure(f"Mean X, {spacing} µm", dense.mean("X", 12), positions, ground_state(positions))


def quench():
    positions = 8 * np.arange(12)
    energy = hamiltonian(positions)
    vector = expm_multiply(-0.06j * energy.to_matrix(sparse=True), np.eye(1, 2**12)[0])
    measure("Mean Y, 60 ns after a quench", dense.mean("Y", 12), positions, vector)
    measure("Energy, 8 µm", energy, positions, ground_state(positions))


def worst():
    """X on the middle of nine atoms, which is fitted on seven or eight."""
    observable = dense.pauli([("X", [4], 1)], 9)
    hopping = dense.pauli([(2 * p, [i, i + 1], 1.5) for p in "XY" for i in range(8)], 9)
    controls = {f"Chain at {a} µm": atoms(a * np.arange(9)) for a in (10, 8, 7)}
    controls["Square at 11 µm"] = atoms([(11 * (i // 3), 11 * (i % 3)) for i in range(9)])
    controls["Ladder at 9 µm"] = atoms([(9 * (i // 2), 9 * (i % 2)) for i in range(9)])
    controls["Chain with 1.5 (XX + YY)"] = hw.GlobalPulses(hopping, **dense.LIMITS)
    print_worst_biases(observable, controls)


def held_out():
    """The same for Y on irregular arrays, which had no part in setting the allowance."""
    rng = np.random.default_rng(0)
    square = np.array([(11.0 * (i // 3), 11.0 * (i % 3)) for i in range(9)])
    angles = 2 * np.pi * np.arange(9) / 9
    controls = {
        "Chain with gaps of 7 to 10 µm": atoms(np.cumsum(rng.uniform(7, 10, 9))),
        "Ring at 8.5 µm": atoms(4.25 / np.sin(np.pi / 9) * np.c_[np.cos(angles), np.sin(angles)]),
        "Zigzag at 8.6 µm": atoms([(7 * i, 5 * (i % 2)) for i in range(9)]),
        "Square at 11 µm, sites 0.5 µm off": atoms(square + rng.uniform(-0.5, 0.5, (9, 2))),
    }
    print_worst_biases(dense.pauli([("Y", [4], 1)], 9), controls)


def print_worst_biases(observable, controls):
    for name, control in controls.items():
        plan, _ = timed_plan(observable, control)
        bias = dense.worst_bias(plan, observable, dense.own_unitary(plan))
        print(f"{name}: worst bias {bias:.4f}, bound {plan.bias_bounds:.4f}", flush=True)


def sizes():
    angles = 2 * np.pi * np.arange(40) / 40
    for name, positions in {
        "Chain of 100 at 8 µm": 8 * np.arange(100),
        "Ring of 40 at 8 µm": 4 / np.sin(np.pi / 40) * np.c_[np.cos(angles), np.sin(angles)],
        "Ladder of 2 × 20 at 9 µm": [(9 * i, 9 * j) for i in range(20) for j in range(2)],
        "Square of 6 × 6 at 11 µm": [(11 * i, 11 * j) for i in range(6) for j in range(6)],
    }.items():
        plan, summary = timed_plan(dense.mean("X", len(positions)), atoms(positions))
        print(f"{name}: bias bound {plan.bias_bounds:.4f}; {summary}", flush=True)


if __name__ == "__main__":
    for part in (chains, quench, worst, held_out, sizes):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
