"""Rewrite a circuit in Qiskit's standard operations.

Simulators and the transpiler know a gate by its name alone, so a user's gate called "swap" would
run as a swap. Aer also gets some library gates wrong. Here a gate is known by its class.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    BoxOp,
    BreakLoopOp,
    CircuitError,
    CircuitInstruction,
    ContinueLoopOp,
    Gate,
    Store,
)
from qiskit.circuit.library import (
    PauliEvolutionGate,
    UnitaryGate,
    get_standard_gate_name_mapping,
)
from qiskit.quantum_info import Clifford, SparseObservable
from qiskit.synthesis import LieTrotter

from ._arrays import slices
from ._checks import is_from
from ._warn import warn

Keep: TypeAlias = Callable[[Any], bool]

standard_gates = cache(get_standard_gate_name_mapping)
_OTHER_PRIMITIVES = {
    "barrier": Barrier,
    "break_loop": BreakLoopOp,
    "continue_loop": ContinueLoopOp,
    "store": Store,
    "unitary": UnitaryGate,
}
# Names that Aer or the transpiler would act on, besides the standard ones.
_RESERVED_NAMES = {"barrier", "diagonal", "initialize", "mcx", "multiplexer", "pauli", "unitary"}


def lower(circuit: QuantumCircuit, keep: Keep = lambda operation: False) -> QuantumCircuit:
    """Replace boxes and every operation that is not standard by what they stand for.

    Args:
        circuit: It is not changed, and is returned if there is nothing to replace.
        keep: Says which other operations the receiver is known to get right. It is asked about
            what control flow holds, and never about the control flow itself.
    """
    if all(is_standard(item.operation) for item in circuit.data):
        return circuit
    lowered = circuit.copy_empty_like()
    for item in circuit.data:
        operation = item.operation
        if is_standard(operation) or (not item.is_control_flow() and keep(operation)):
            lowered.append(item, copy=False)
        elif item.is_control_flow() and not isinstance(operation, BoxOp):
            blocks = [lower(block, keep) for block in operation.blocks]
            lowered.append(item.replace(operation=operation.replace_blocks(blocks)), copy=False)
        elif (meaning := _meaning(item)) is None:
            lowered.append(item, copy=False)
        else:
            inner = lower(meaning, keep)
            lowered.compose(inner, item.qubits, item.clbits, inplace=True, inline_captures=True)
    return lowered


def is_standard(operation: Any) -> bool:
    """Whether an operation is of the class that its name stands for."""
    template = standard_gates().get(operation.name)
    kind = _OTHER_PRIMITIVES.get(operation.name) if template is None else template.base_class
    return kind is not None and kind is getattr(operation, "base_class", None)


def _meaning(item: CircuitInstruction) -> QuantumCircuit | None:
    """The circuit that an operation stands for. ``None`` if only a backend can know."""
    operation = item.operation
    if is_one_trotter_step(operation):
        warn(
            f"The PauliEvolutionGate '{operation.label}' has terms that do not commute, and runs "
            "as one Trotter step, which is not the exact evolution. Give it a synthesis: "
            "SuzukiTrotter(reps=...), MatrixExponential(), or SuzukiTrotter(order=1) if one "
            "step is meant."
        )
    if isinstance(operation, BoxOp):
        if operation.annotations:
            names = sorted({type(annotation).__name__ for annotation in operation.annotations})
            warn(
                f"A box has the annotations {names}, which a Sampler cannot take. Its gates run "
                "without them. To twirl, pass IBM's Sampler with options.twirling.enable_gates."
            )
        return _afresh(operation.body)
    if isinstance(operation, Clifford):
        return operation.to_circuit()
    if isinstance(operation, AnnotatedOperation):
        return _with_modifiers(operation)
    if is_from(operation, "qiskit_aer"):
        return None  # noise channels and the like, which are Aer's own
    if getattr(operation, "definition", None) is not None:
        return operation.definition
    if isinstance(operation, Gate):
        with suppress(CircuitError):  # It may have no matrix either.
            return _alone(UnitaryGate(operation.to_matrix()))
    if operation.name in standard_gates() or operation.name in _RESERVED_NAMES:
        raise ValueError(
            f"The circuit holds an operation called '{operation.name}' that is not Qiskit's own "
            "and has no definition, so what it does is unknown. Define it, or use Qiskit's gate."
        )
    return None


def _afresh(body: QuantumCircuit) -> QuantumCircuit:
    """Routing leaves stale qubit numbers in a box's body and its copies. Compose panics on them."""
    fresh = QuantumCircuit(
        body.qubits,
        body.clbits,
        *body.cregs,
        global_phase=body.global_phase,
        captures=body.iter_captures(),
    )
    for variable in body.iter_declared_vars():
        fresh.add_uninitialized_var(variable)
    for stretch in body.iter_declared_stretches():
        fresh.add_stretch(stretch)
    for item in body.data:
        fresh.append(item, copy=False)
    return fresh


def _with_modifiers(operation: AnnotatedOperation) -> QuantumCircuit:
    """Apply inverses, controls and powers to a base that has been lowered first."""
    base = lower(_alone(operation.base_op))
    base.name = "lowered_base"
    modified = _alone(AnnotatedOperation(base.to_gate(), operation.modifiers))
    return transpile(
        modified, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=False
    )


def _alone(operation: Any) -> QuantumCircuit:
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits)
    return circuit


def is_one_trotter_step(operation: Any) -> bool:
    """Whether this is an evolution that its default synthesis would only approximate."""
    if not isinstance(operation, PauliEvolutionGate) or type(operation.synthesis) is not LieTrotter:
        return False
    return operation.synthesis.reps == 1 and not _terms_commute(operation)


def _terms_commute(gate: PauliEvolutionGate) -> bool:
    """Say whether all terms are sure to commute, so that a product formula is exact.

    Two terms clash on a qubit where they have different bases. They commute if the clashes are
    even in number and none involves a projector.
    """
    operators = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    terms = [term for operator in operators for term in SparseObservable(operator) if term.coeff]
    codes = np.zeros((len(terms), gate.num_qubits), dtype=np.uint8)
    for row, term in zip(codes, terms, strict=True):
        row[term.indices] = term.bit_terms
    bases = codes & 3  # The higher bits mark a projector.
    in_basis = np.hstack([bases == basis for basis in (1, 2, 3)]).astype(np.float32)
    in_other = np.tile(bases > 0, 3) - in_basis
    is_projector = np.tile(codes > 3, 3)
    for rows in slices(len(terms), 256):
        clashes = in_basis[rows] @ in_other.T
        if (clashes % 2).any() or ((in_basis * is_projector)[rows] @ in_other.T).any():
            return False
    return True
