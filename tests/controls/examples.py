"""Each control on a few qubits, with dense unitaries that span all that it can do."""

import itertools

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, random_clifford

import qiskit_hwlearn as hw
from tests.reference import random_axes, tilted_circuit, unitary

NAMES = ["su2", "clifford", "axes", "plane", "zoned", "pauli", "local", "cliffords", "circuits"]
FINITE = ["clifford", "axes", "plane", "pauli", "cliffords", "circuits"]


def example(name, width):
    plane = np.array([[np.cos(angle), np.sin(angle), 0] for angle in (0, 0.5, 1.3, 2, 2.9)])
    if name in ("cliffords", "circuits"):
        circuits = [
            random_clifford(width, seed).to_circuit()
            if name == "cliffords"
            else tilted_circuit(width, seed)
            for seed in range(3)
        ] + [QuantumCircuit(width)]
        return hw.UnitarySet(circuits), [Operator(circuit).data for circuit in circuits]
    if name in ("pauli", "local"):
        settings = itertools.product(np.eye(3), repeat=width)
        return hw.LocalPauli() if name == "pauli" else hw.LocalSU2(), list(map(unitary, settings))
    if name == "zoned":
        zones = [zone for zone in (range(0, width, 2), range(1, width, 2)) if zone]
        pairs = random_axes(120, 0).reshape(60, 2, 3)
        return hw.Zoned(zones), [unitary(pair[np.arange(width) % 2]) for pair in pairs]
    control, axes = {
        "su2": (hw.GlobalSU2(), random_axes(30, 0)),
        "clifford": (hw.GlobalClifford(), np.eye(3)),
        "axes": (hw.GlobalAxes(random_axes(4, 1)), random_axes(4, 1)),
        "plane": (hw.GlobalAxes(plane), plane),
    }[name]
    return control, [unitary([axis] * width) for axis in axes]
