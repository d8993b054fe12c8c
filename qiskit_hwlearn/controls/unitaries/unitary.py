"""A measurement circuit as plain, hashable data that any release can store and read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation
from qiskit.circuit.library import UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator

from ..._archive import Tree
from ..._lowering import is_one_trotter_step, lower, standard_gates

MAX_GATE_QUBITS = 6


class Step(NamedTuple):
    """A standard gate, or "unitary" with the real and imaginary parts of its entries."""

    name: str
    qubits: tuple[int, ...]
    params: tuple[float, ...]

    def gate(self) -> Any:
        if self.name == "unitary":
            return UnitaryGate(
                np.array(self.params).view(complex).reshape(2 ** len(self.qubits), -1)
            )
        template = standard_gates()[self.name]
        return template.base_class(*self.params) if self.params else template


@dataclass(frozen=True)
class Unitary:
    num_qubits: int
    steps: tuple[Step, ...]

    @classmethod
    def from_circuit(cls, circuit: QuantumCircuit, name: str) -> Unitary:
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"{name} is {circuit!r}. It must be a QuantumCircuit.")
        if circuit.num_parameters:
            raise ValueError(
                f"{name} has unbound parameters {[p.name for p in circuit.parameters]}. "
                "Bind them with assign_parameters."
            )
        return cls(circuit.num_qubits, tuple(_steps(lower(circuit, _is_taken_as_matrix), name)))

    def circuit(self) -> QuantumCircuit:
        circuit = QuantumCircuit(self.num_qubits)
        for step in self.steps:
            circuit.append(step.gate(), step.qubits)
        return circuit

    @cached_property
    def clifford(self) -> Clifford | None:
        """The tableau, if every gate is a Clifford gate to within round-off."""
        tableau = Clifford(np.eye(2 * self.num_qubits, dtype=bool), validate=False)
        for step in self.steps:
            gate = _as_clifford(step._replace(qubits=tuple(range(len(step.qubits)))))
            if gate is None:
                return None
            tableau = tableau.compose(gate, step.qubits)
        return tableau

    def to_tree(self) -> Tree:
        return {"num_qubits": self.num_qubits, "gates": [step._asdict() for step in self.steps]}

    @classmethod
    def from_tree(cls, tree: Tree) -> Unitary:
        steps = (Step(g["name"], tuple(g["qubits"]), tuple(g["params"])) for g in tree["gates"])
        return cls(int(tree["num_qubits"]), tuple(steps))


@cache
def _as_clifford(step: Step) -> QuantumCircuit | None:
    if len(step.qubits) > 3:
        return None
    operator = Operator(step.gate())
    try:
        clifford = Clifford.from_operator(operator)
    except QiskitError:
        return None
    # Qiskit's own test is loose enough to let a small rotation pass for the identity.
    exact = clifford.to_operator().equiv(operator, rtol=0, atol=1e-12)
    return clifford.to_circuit() if exact else None


def _is_taken_as_matrix(operation: Any) -> bool:
    """An evolution with no synthesis of its own is meant exactly, and not as one Trotter step."""
    is_small = operation.num_qubits <= MAX_GATE_QUBITS
    return is_small and (
        isinstance(operation, AnnotatedOperation) or is_one_trotter_step(operation)
    )


def _steps(circuit: QuantumCircuit, name: str) -> Iterator[Step]:
    for instruction in circuit.data:
        operation = instruction.operation
        qubits = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
        if operation.name in ("barrier", "delay", "global_phase"):
            continue
        if instruction.clbits or instruction.is_control_flow() or operation.name == "reset":
            raise ValueError(
                f"{name} is not unitary: it holds '{operation.name}'. Give gates only. "
                "The measurement is added for you."
            )
        if operation.name in standard_gates():
            yield Step(operation.name, qubits, tuple(map(float, operation.params)))
        else:
            yield Step("unitary", qubits, _entries(operation, name))


def _entries(operation: Any, name: str) -> tuple[float, ...]:
    if operation.num_qubits > MAX_GATE_QUBITS:
        raise ValueError(
            f"{name} holds '{operation.name}' on {operation.num_qubits} qubits, past the limit of "
            f"{MAX_GATE_QUBITS} for one matrix. Decompose it into smaller gates."
        )
    try:
        operator = Operator(operation)
    except QiskitError:
        operator = None
    if operator is None or not operator.is_unitary():
        raise ValueError(f"{name} is not unitary: it holds '{operation.name}'. Give gates only.")
    return tuple(np.ascontiguousarray(operator.data).view(float).ravel().tolist())
