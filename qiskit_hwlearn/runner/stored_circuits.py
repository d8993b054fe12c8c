"""Transpiled circuits in the form that job files hold."""

from __future__ import annotations

import io

import numpy as np
from qiskit import qpy
from qiskit.exceptions import QiskitError

from .._archive import Tree
from ..circuits.preparation import Preparation

_QPY_VERSION = 17  # the newest that every supported Qiskit reads


def preparation_to_tree(preparation: Preparation) -> Tree:
    circuit = preparation.circuit.copy()
    circuit.metadata = {}
    stream = io.BytesIO()
    qpy.dump(circuit, stream, version=_QPY_VERSION)
    return {"circuit": np.frombuffer(stream.getvalue(), np.uint8), "qubits": preparation.qubits}


def preparation_from_tree(tree: Tree) -> Preparation:
    try:
        (circuit,) = qpy.load(io.BytesIO(np.asarray(tree["circuit"]).tobytes()))
    except QiskitError as error:
        raise ValueError(f"This Qiskit cannot read the job's circuit to send it: {error}") from None
    return Preparation(circuit, tuple(tree["qubits"]))
