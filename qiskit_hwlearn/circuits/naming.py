"""A name for what a circuit does, which is the same in every process."""

from __future__ import annotations

from numbers import Number
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import Initialize, Isometry, StatePreparation, UnitaryGate

from .._arrays import Array
from .._hashing import digest

_DIGITS = 10  # Numbers that differ by round-off get one name.
_ROUND_OFF = 1e-13
_TOLD_BY_PARAMETERS = (Initialize, Isometry, StatePreparation, UnitaryGate)


def circuit_name(circuit: QuantumCircuit) -> str:
    """The names of circuits and of gates made from them are numbered anew in each process."""
    wire = {bit: n for bits in (circuit.qubits, circuit.clbits) for n, bit in enumerate(bits)}
    steps: list[Any] = []
    for item in circuit.data:
        if item.name == "barrier":
            continue
        wires = [wire[bit] for bit in (*item.qubits, *item.clbits)]
        is_plain = item.is_standard_gate() or isinstance(item.operation, _TOLD_BY_PARAMETERS)
        inside = None if is_plain else getattr(item.operation, "definition", None)
        if inside is not None:
            steps.append([wires, circuit_name(inside)])
        else:
            details = [] if is_plain else [getattr(item.operation, "unit", None)]
            steps.append([wires, item.name, *details, *map(_parameter_name, item.params)])
    return digest(steps)


def _parameter_name(value: Any) -> Any:
    if isinstance(value, QuantumCircuit):
        return circuit_name(value)
    if isinstance(value, np.ndarray):
        return value.round(_DIGITS) + 0
    if isinstance(value, Number):
        return str(np.round(complex(value), _DIGITS) + 0)  # type: ignore[call-overload]
    return str(value)


def value_names(values: Array) -> list[str]:
    """Name the values that one parameter takes. They may be in any unit."""
    is_zero = np.abs(values) <= _ROUND_OFF * np.abs(values).max()
    return [f"{value:.{_DIGITS}g}" for value in np.where(is_zero, 0.0, values)]
