"""Orthonormal bases of the visible space and of its complement."""

from __future__ import annotations

import itertools
from collections import defaultdict

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from .._arrays import Array
from ..measurements.protocol.planning import UniformSpace
from ..observables.reading import read_observables

MAX_BASIS_QUBITS = 6


def orthonormal_basis(space: UniformSpace, visible: bool) -> dict[str, SparsePauliOp]:
    width = space.num_qubits
    if width > MAX_BASIS_QUBITS:
        raise ValueError(
            f"A basis on {width} qubits is past the limit of {MAX_BASIS_QUBITS}. "
            "Use is_visible or split on the operators that you need."
        )
    labels = ["".join(word) for word in itertools.product("IXYZ", repeat=width)]
    basis = {}
    for rows, projector in _blocks(space, labels):
        seen, unseen = _bases(projector)
        # Each element takes the name of one string of its block, the visible ones first.
        names = rows[: len(seen)] if visible else rows[len(seen) :]
        for name, vector in zip(names, seen if visible else unseen, strict=True):
            used = np.flatnonzero(np.abs(vector) > 1e-13)
            terms = [labels[row] for row in rows[used]]
            basis[labels[name]] = SparsePauliOp(terms, vector[used] / 2 ** (width / 2))
    return dict(sorted(basis.items()))


def _blocks(space: UniformSpace, labels: list[str]) -> list[tuple[Array, Array]]:
    """Split the projector, as a matrix over all Pauli strings, into its diagonal blocks."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    batches = space.channel(read_observables(labels), 0).with_constants()
    rows = np.concatenate([batch.owners for batch in batches])
    columns = np.concatenate([((b.letters + 1) * 4**b.qubits).sum(axis=1) for b in batches])
    values = np.concatenate([batch.coeffs for batch in batches])
    projector = coo_array((values, (rows, columns)), shape=(len(labels),) * 2).tocsr()
    projector.eliminate_zeros()
    blocks = defaultdict(list)
    for row, block in enumerate(connected_components(projector, directed=False)[1]):
        blocks[block].append(row)
    return [(np.array(rows), projector[rows][:, rows].toarray()) for rows in blocks.values()]


def _bases(projector: Array) -> tuple[Array, Array]:
    from scipy.linalg import helmert

    if np.allclose(projector, 1 / len(projector), rtol=0, atol=1e-12):
        # One class of strings: their sum is B_S, and the Helmert rows are the paper's B_S-perp.
        rows = helmert(len(projector), full=True)
        return rows[:1], rows[1:]
    values, vectors = np.linalg.eigh(projector)
    return vectors.T[values > 0.5], vectors.T[values <= 0.5]
