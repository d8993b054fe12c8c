"""The measurements and classical registers that a user's circuit brings with it."""

from __future__ import annotations

import keyword
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit
from qiskit.circuit.classical import expr
from qiskit.primitives import DataBin

REGISTER = "hwlearn"

Registers: TypeAlias = tuple[tuple[str, int], ...]  # names and sizes


def final_measurements(circuit: QuantumCircuit) -> list[int]:
    """Find the measurements on which nothing depends, last first.

    Qiskit's ``remove_final_measurements`` also drops those that only a condition reads.
    """
    if "measure" not in circuit.count_ops():
        return []
    needed: set[Any] = set()
    positions = []
    for position in reversed(range(len(circuit.data))):
        item = circuit.data[position]
        bits = {*item.qubits, *_clbits(item)}
        if item.name in ("measure", "barrier", "delay") and needed.isdisjoint(bits):
            positions += [position] * (item.name == "measure")
        else:
            needed |= bits
    return positions


def without(circuit: QuantumCircuit, positions: list[int]) -> QuantumCircuit:
    circuit = circuit.copy()
    for position in sorted(positions, reverse=True):
        del circuit.data[position]
    return circuit


def _free_name(circuit: QuantumCircuit, name: str) -> str:
    taken = {item.name for item in (*circuit.qregs, *circuit.cregs, *circuit.iter_vars())}
    while name in taken:
        name += "_"
    return name


def with_safe_registers(circuit: QuantumCircuit) -> QuantumCircuit:
    """Drop unused classical registers, and rename those that a Sampler's result cannot hold."""
    if not circuit.cregs:
        return circuit
    used = _used_clbits(circuit)
    registers = []
    for number, register in enumerate(circuit.cregs):
        name = register.name if _is_safe(register.name) else _free_name(circuit, f"c{number}")
        if used.intersection(register):
            registers.append(ClassicalRegister(name=name, bits=list(register)))
    if [item.name for item in registers] == [item.name for item in circuit.cregs]:
        return circuit
    if not used and not circuit.num_identifiers and circuit.layout is None:
        safe = QuantumCircuit(circuit.qubits, *circuit.qregs)
        for item in circuit.data:
            safe.append(item)
        return safe
    safe = circuit.copy_empty_like(vars_mode="drop")  # This keeps the layout.
    safe.cregs = registers
    return safe.compose(circuit)


def outcome_register(circuit: QuantumCircuit, size: int) -> ClassicalRegister:
    """Get the empty register that a circuit ends with, after adding one if need be."""
    last = circuit.cregs[-1] if circuit.cregs else ()
    if len(last) != size or _used_clbits(circuit).intersection(last):
        circuit.add_register(ClassicalRegister(size, _free_name(circuit, REGISTER)))
    return circuit.cregs[-1]


def _used_clbits(circuit: QuantumCircuit) -> set[Clbit]:
    return {bit for item in circuit.data for bit in _clbits(item)}


def _is_safe(name: str) -> bool:
    is_reserved = keyword.iskeyword(name) or name.startswith("_") or hasattr(DataBin(), name)
    return name.isidentifier() and not is_reserved


def _clbits(item: CircuitInstruction) -> Iterator[Clbit]:
    """List the bits of an instruction, and those that its condition or expression reads."""
    yield from item.clbits
    if item.is_control_flow() or item.name == "store":
        for name in ("condition", "target", "lvalue", "rvalue"):
            yield from _named_bits(getattr(item.operation, name, None))


def _named_bits(value: Any) -> Iterator[Clbit]:
    if isinstance(value, Clbit):
        yield value
    elif isinstance(value, ClassicalRegister | tuple):
        for element in value:
            yield from _named_bits(element)
    elif isinstance(value, expr.Expr):
        for variable in expr.iter_vars(value):
            yield from _named_bits(variable.var)


def register_sizes(registers: Iterable[ClassicalRegister]) -> Registers:
    return tuple((str(register.name), len(register)) for register in registers)
