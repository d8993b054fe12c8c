"""The inverse of a gate, in the gates and angles that a device has calibrated."""

from __future__ import annotations

import math
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitError, CircuitInstruction
from qiskit.circuit.library import RZGate, XGate

from .device import Device

# A half turn about Z on the first qubit, before and after, makes the inverse of these.
_REVERSED_BY_Z = frozenset({"sx", "sxdg", "rx", "ry", "r", "rxx", "ryy", "iswap"})
# Native gates of ion traps, which their first phase reverses when it is this many turns larger.
_REVERSED_BY_PHASE = {"gpi": 0.0, "gpi2": 0.5, "ms": 0.5}


def inverse_of(
    item: CircuitInstruction, circuit: QuantumCircuit, device: Device
) -> list[CircuitInstruction]:
    """Return instructions that undo one of ``circuit``. A delay is its own inverse."""
    if item.name in _REVERSED_BY_PHASE and not item.is_standard_gate():
        phase, *others = item.params
        gate = type(item.operation)((phase + _REVERSED_BY_PHASE[item.name]) % 1, *others)
        return [item.replace(operation=gate)]
    if (turn := _reversing_turn(item, circuit, device)) is not None:
        before_and_after = CircuitInstruction(turn, item.qubits[:1])
        return [before_and_after, item, before_and_after]
    if item.name == "r" and not item.is_parameterized():
        area, phase = map(float, item.params)
        lowest = device.lowest_angle("r", 0.0)
        opposite = (phase + math.pi - lowest) % (2 * math.pi) + lowest
        return [item.replace(operation=type(item.operation)(area, opposite))]
    try:
        return [item.replace(operation=item.operation.inverse())]
    except CircuitError:
        raise ValueError(
            f"The circuit cannot be folded: its gate '{item.name}' has no inverse. Run it without "
            "noise_factors."
        ) from None


def _reversing_turn(item: CircuitInstruction, circuit: QuantumCircuit, device: Device) -> Any:
    first = [circuit.find_bit(item.qubits[0]).index]
    target = device.target
    if target is None:
        return None
    if item.name in _REVERSED_BY_Z and device.supports("rz", first):
        return RZGate(math.pi)
    if item.name in ("rzz", "zz") and "gpi" in target:
        return type(target.operation_from_name("gpi"))(0.0)
    return XGate() if item.name == "rzz" and target.has_angle_bounds() else None
