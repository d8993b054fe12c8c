"""IBM's limit on the control instructions that one job may send to one qubit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit

from ...circuits.device import walk
from ...circuits.load import Experiment

MAX_INSTRUCTIONS = 26_800_000
# The client does not tell the service's count, so these weights are estimates.
_OF_OPERATION = {"barrier": 0, "rz": 1, "delay": 1, "measure": 10, "reset": 17}
_OF_ONE_QUBIT_GATE = 2
_OF_TWO_QUBIT_GATE = 5
_OF_INITIALISATION = 50
_OF_TWIRL = 7  # rz sx rz sx rz, on every qubit in every layer
_OF_DECOUPLING = 16  # up to four pulses with their delays, in every idle window
_OF_CALIBRATION = 40  # about half a calibration circuit for each circuit of data
_HEADROOM = 0.95


def max_circuits(experiments: Sequence[Experiment], calibrate: bool, options: Any) -> int:
    """Count the circuits that fit into one job. Each row and each randomization is one."""
    circuits = (item.circuit for each in experiments for item in each.measurements)
    heaviest = max(_instructions(circuit, options) for circuit in circuits)
    return int(_HEADROOM * MAX_INSTRUCTIONS / (heaviest + calibrate * _OF_CALIBRATION))


def _instructions(circuit: QuantumCircuit, options: Any) -> int:
    """Estimate the instructions on the busiest qubit, for one run through the circuit."""
    totals: Counter[int] = Counter()
    for item, qubits in walk(circuit):
        usual = _OF_ONE_QUBIT_GATE if len(qubits) == 1 else _OF_TWO_QUBIT_GATE
        totals.update(dict.fromkeys(qubits, _OF_OPERATION.get(item.name, usual)))
    layers = circuit.depth(lambda item: len(item.qubits) == 2 and item.name != "barrier")
    twirled = layers * (options.twirling.enable_gates is True)
    twirled += options.twirling.enable_measure is True
    decoupled = (layers + 1) * (options.dynamical_decoupling.enable is True)
    added = twirled * _OF_TWIRL + decoupled * _OF_DECOUPLING
    return _OF_INITIALISATION + max(totals.values()) + added
