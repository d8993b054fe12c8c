"""Raise a circuit's gate noise, and leave its state alone, by turning G into G G† G.

This comes after transpiling, which would cancel the folds. One-qubit gates are folded too, since
their noise would otherwise stay in the extrapolated value.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate
from qiskit.circuit.exceptions import CircuitError
from qiskit.circuit.library import RZGate, XGate

from .device import Device
from .preparation import Preparation

# These only shift the frame of later pulses, and have no noise.
_VIRTUAL = frozenset({"rz", "z", "s", "sdg", "t", "tdg", "p", "u1", "global_phase"})
# A half turn about Z on the first qubit, before and after, makes the inverse of these. That keeps
# to the gate and the angle that the device has calibrated.
_REVERSED_BY_Z = frozenset({"sx", "sxdg", "rx", "ry", "r", "rxx", "ryy", "iswap"})
_WAY_OUT = "Run it without noise_factors."


def folded(preparation: Preparation, factor: float, device: Device) -> tuple[Preparation, float]:
    """Return the folded circuit, and the factor by which its entangling gates have multiplied.

    A factor that is no odd number folds some gates once more than others, spread evenly.
    """
    circuit = preparation.circuit
    check_foldable(circuit)
    result = circuit.copy_empty_like()
    seen = [0, 0]  # for gates on one qubit, and on several
    added = [0, 0]
    for item in circuit.data:
        result.append(item, copy=False)
        if not _is_noisy(item):
            continue
        kind = int(len(item.qubits) > 1)
        seen[kind] += 1
        while added[kind] < math.floor(seen[kind] * (factor - 1) / 2 + 0.5):
            _append_fold(result, item, device)
            added[kind] += 1
    try:
        device.check_instructions(result)
    except ValueError as error:
        raise ValueError(
            f"The circuit cannot be folded, as the backend lacks the inverse of a gate. {error}"
        ) from None
    return replace(preparation, circuit=result), 1 + 2 * added[1] / seen[1]


def check_foldable(circuit: QuantumCircuit, may_initialize: bool = False) -> None:
    for item in circuit.data:
        if item.is_control_flow() or (item.name == "initialize" and not may_initialize):
            raise ValueError(
                f"The circuit cannot be folded: its '{item.name}' has no inverse, so its noise "
                f"cannot be raised. Write the circuit with plain gates. Or: {_WAY_OUT}"
            )
    is_entangling = (len(item.qubits) > 1 and item.name != "barrier" for item in circuit.data)
    if not any(is_entangling):
        raise ValueError(
            "The circuit has nothing to fold: it has no two-qubit gate once it is transpiled, so "
            f"extrapolating would only add shot noise. {_WAY_OUT}"
        )


def _is_noisy(item: CircuitInstruction) -> bool:
    is_gate = item.is_standard_gate() or isinstance(item.operation, Gate)
    return item.name == "delay" or (is_gate and item.name not in _VIRTUAL)


def _append_fold(circuit: QuantumCircuit, item: CircuitInstruction, device: Device) -> None:
    """Barriers stop a later compiler from cancelling the pair."""
    circuit.barrier(item.qubits)
    turn = _reversing_turn(circuit, item, device)
    if turn is None:
        circuit.append(_inverse(item), item.qubits, copy=False)
    else:
        circuit.append(turn, item.qubits[:1])
        circuit.append(item, copy=False)
        circuit.append(turn, item.qubits[:1])
    circuit.barrier(item.qubits)
    circuit.append(item, copy=False)


def _reversing_turn(
    circuit: QuantumCircuit, item: CircuitInstruction, device: Device
) -> Gate | None:
    first = [circuit.find_bit(item.qubits[0]).index]
    if item.name in _REVERSED_BY_Z and device.supports("rz", first):
        return RZGate(math.pi)
    is_bounded = device.target is not None and device.target.has_angle_bounds()
    return XGate() if item.name == "rzz" and is_bounded else None


def _inverse(item: CircuitInstruction) -> Any:
    try:
        return item.operation.inverse()
    except CircuitError:
        raise ValueError(
            f"The circuit cannot be folded: its gate '{item.name}' has no inverse. {_WAY_OUT}"
        ) from None
