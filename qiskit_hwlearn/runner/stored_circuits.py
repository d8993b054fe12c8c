"""Transpiled circuits in the form that job files hold."""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit, qpy
from qiskit.exceptions import QiskitError

from .._archive import Tree, present, read_shared, stored_once
from .._arrays import Array
from ..circuits.preparation import Folding, Preparation

_QPY_VERSION = 17  # the newest that every supported Qiskit reads


def preparations_to_trees(preparations: Sequence[Preparation]) -> list[Tree]:
    circuits = stored_once([item.circuit for item in preparations], _encoded)
    return [
        {"circuit": circuit, "qubits": item.qubits, "values": item.values}
        | present(folding=item.folding and list(item.folding))
        for circuit, item in zip(circuits, preparations, strict=True)
    ]


def preparations_from_trees(trees: Sequence[Tree]) -> list[Preparation]:
    circuits = read_shared([tree["circuit"] for tree in trees], _decoded)
    return [
        Preparation(circuit, tuple(tree["qubits"]), tuple(tree["values"]), _folding(tree))
        for circuit, tree in zip(circuits, trees, strict=True)
    ]


def _folding(tree: Tree) -> Folding | None:
    return Folding(*tree["folding"]) if "folding" in tree else None


def _encoded(circuit: QuantumCircuit) -> Array:
    circuit = circuit.copy()
    circuit.metadata = {}
    stream = io.BytesIO()
    qpy.dump(circuit, stream, version=_QPY_VERSION)
    return np.frombuffer(stream.getvalue(), np.uint8)


def _decoded(content: Array) -> QuantumCircuit:
    try:
        (circuit,) = qpy.load(io.BytesIO(np.asarray(content).tobytes()))
    except QiskitError as error:
        raise ValueError(f"This Qiskit cannot read the job's circuit to send it: {error}") from None
    return circuit
