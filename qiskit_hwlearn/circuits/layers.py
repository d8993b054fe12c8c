"""A circuit as layers of entangling gates, the same that IBM's twirling finds."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate


class Cell(NamedTuple):
    """An entangling gate after the one-qubit gates that lead up to it, or those gates alone."""

    qubits: frozenset[Any]
    items: list[CircuitInstruction]


@dataclass
class Layer:
    # Measurements, resets and barriers, between the one-qubit gates that lead up to them.
    before: list[Cell | CircuitInstruction] = field(default_factory=list)
    cells: list[Cell] = field(default_factory=list)


def is_gate(item: CircuitInstruction) -> bool:
    return bool(item.is_standard_gate() or isinstance(item.operation, Gate))


def layers_of(circuit: QuantumCircuit) -> list[Layer]:
    """Put each entangling gate as early as it can go. The last layer has none."""
    layers: dict[int, Layer] = defaultdict(Layer)
    first_free: dict[Any, int] = defaultdict(int)
    waiting: dict[Any, list[CircuitInstruction]] = defaultdict(list)

    def alone(qubits: Any) -> list[Cell]:
        return [Cell(frozenset([q]), waiting.pop(q)) for q in qubits if q in waiting]

    for item in circuit.data:
        wires = (*item.qubits, *item.clbits)
        if len(wires) == 1 and (item.name == "delay" or is_gate(item)):
            waiting[wires[0]].append(item)
            continue
        number = max((first_free[wire] for wire in wires), default=0)
        is_entangling = len(wires) > 1 and is_gate(item)
        if is_entangling:
            leading = [gate for cell in alone(item.qubits) for gate in cell.items]
            layers[number].cells.append(Cell(frozenset(item.qubits), [*leading, item]))
        else:
            layers[number].before += [*alone(item.qubits), item]
        first_free.update(dict.fromkeys(wires, number + (is_entangling or item.name == "barrier")))
    return [*(layers[number] for number in sorted(layers)), Layer([*alone(circuit.qubits)])]
