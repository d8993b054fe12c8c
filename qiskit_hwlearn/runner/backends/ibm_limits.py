"""What one job may take on an IBM device."""

from __future__ import annotations

from collections import Counter
from typing import Any

from qiskit import QuantumCircuit

from ...circuits.device import walk
from ...circuits.measurement import Measurement
from ...circuits.packing import Limit, Limits
from ...circuits.rows import Use
from .twirling import randomizations, whole_twirls

MAX_SECONDS = 3 * 3600
MAX_INSTRUCTIONS = 26_800_000
_HEADROOM = 0.95
# The client does not tell the service's count, so these weights are estimates.
_OF_OPERATION = {"barrier": 0, "rz": 1, "delay": 1, "measure": 10, "reset": 17}
_OF_ONE_QUBIT_GATE = 2
_OF_TWO_QUBIT_GATE = 5
_OF_INITIALISATION = 50
_OF_TWIRL = 7  # rz sx rz sx rz, on every qubit in every layer
_OF_DECOUPLING = 16  # up to four pulses with their delays, in every idle window


def ibm_limits(options: Any, seconds: Use) -> Limits:
    def instructions(measurement: Measurement, shots: int) -> float:
        each = instructions_of(measurement.circuit, options)
        return randomizations(options.twirling, shots) * each

    of_instructions = Limit(
        _HEADROOM * MAX_INSTRUCTIONS,
        instructions,
        f"IBM's limit of {MAX_INSTRUCTIONS:,} instructions for a qubit in a job",
        "Use a shallower circuit, or fewer randomizations.",
    )
    of_time = Limit(
        _HEADROOM * MAX_SECONDS,
        seconds,
        f"IBM's limit of {MAX_SECONDS:,} seconds for a job",
        "Use shorter delays.",
    )
    return Limits(whole_twirls(options.twirling), others=(of_instructions, of_time))


def instructions_of(circuit: QuantumCircuit, options: Any) -> int:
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
