"""The states of the phase experiment, on a grid of 2L rows of L qubits."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit

from .._checks import whole_number

# Each one-qubit Clifford is one of six permutations of the axes, then one of four Paulis.
_PERMUTATIONS = ((), ("h",), ("s",), ("sx",), ("h", "s"), ("s", "h"))
_CLIFFORDS = [turn + pauli for turn in _PERMUTATIONS for pauli in ((), ("x",), ("y",), ("z",))]


def toric_code_circuit(size: int) -> QuantumCircuit:
    """Prepare a ground state of the toric code on a torus of L x L vertices.

    The qubits form a grid of 2L rows of L. Qubit ``2 * r * L + c`` is the edge from vertex (r, c)
    to (r, c + 1), and qubit ``(2 * r + 1) * L + c`` is the edge from (r, c) to (r + 1, c). The
    state has XXXX = 1 around every face and ZZZZ = 1 at every vertex. Of the four such states
    it is the one in which the loops of Z around the torus are 1 too.

    Args:
        size: L, at least 2.

    Returns:
        A circuit of H and CNOT gates on 2L² qubits, without measurements.

    Example:
        >>> toric_code_circuit(10).num_qubits
        200
    """
    size = _checked_size(size)
    circuit = QuantumCircuit(2 * size**2, name="toric_code")

    def across(row: int, column: int) -> int:
        return 2 * (row % size) * size + column % size

    def down(row: int, column: int) -> int:
        return across(row, column) + size

    # Each face spreads |+> from an edge that no earlier face has touched: its lower edge, or in
    # the last row its right edge. The last face is the product of all the others.
    for face in range(size**2 - 1):
        row, column = divmod(face, size)
        right = down(row, column + 1)
        lower = across(row + 1, column)
        source, other = (right, lower) if row == size - 1 else (lower, right)
        circuit.h(source)
        circuit.cx(source, [across(row, column), down(row, column), other])
    return circuit


def product_state_circuit(size: int) -> QuantumCircuit:
    """Prepare the trivial state on the same 2L² qubits: all zeros, so the circuit has no gates.

    Args:
        size: L, at least 2.

    Returns:
        An empty circuit, as wide as :func:`toric_code_circuit` of the same size.
    """
    return QuantumCircuit(2 * _checked_size(size) ** 2, name="product_state")


def random_clifford_layers(
    size: int, depth: int, *, seed: int | np.random.Generator | None = None
) -> QuantumCircuit:
    """Draw the local circuit that turns a state into another of its family.

    A layer applies a uniformly random Clifford to every qubit. It then visits the neighbouring
    pairs of the 2L x L grid in order, without wrapping around: within rows in layers 0, 2, ...,
    and within columns in layers 1, 3, .... Each pair gets a CNOT, the reversed CNOT or nothing,
    with chance 1/3 each. Successive pairs overlap, so a layer is more than one gate deep.

    Args:
        size: L, at least 2.
        depth: The number of layers, which may be 0.
        seed: Fixes the circuit.

    Returns:
        A Clifford circuit on 2L² qubits, to compose after the one that prepares the state.

    Example:
        >>> state = toric_code_circuit(3).compose(random_clifford_layers(3, 2, seed=1))
        >>> state.num_qubits
        18
    """
    size = _checked_size(size)
    depth = whole_number(depth, "depth", minimum=0)
    rng = np.random.default_rng(seed)
    grid = np.arange(2 * size**2).reshape(2 * size, size)
    circuit = QuantumCircuit(grid.size, name="clifford_layers")
    for layer in range(depth):
        for qubit, choice in enumerate(rng.integers(len(_CLIFFORDS), size=grid.size).tolist()):
            for gate in _CLIFFORDS[choice]:
                getattr(circuit, gate)(qubit)
        lines = grid.T if layer % 2 else grid
        pairs = np.column_stack([lines[:, :-1].ravel(), lines[:, 1:].ravel()]).tolist()
        for pair, choice in zip(pairs, rng.integers(3, size=len(pairs)).tolist(), strict=True):
            if choice < 2:
                circuit.cx(pair[choice], pair[1 - choice])
    return circuit


def toric_patches(size: int) -> list[tuple[int, int, int]]:
    """List the 2L² - 2L patches: qubits a, a + L and a + 2L, one above the other in the grid.

    Args:
        size: L, at least 2.

    Returns:
        The triples in the order of a, from 0. They do not wrap around the torus, as in the paper's
        Appendix G.2.

    Example:
        >>> toric_patches(2)
        [(0, 2, 4), (1, 3, 5), (2, 4, 6), (3, 5, 7)]
    """
    size = _checked_size(size)
    return [(top, top + size, top + 2 * size) for top in range(2 * size * (size - 1))]


def _checked_size(size: int) -> int:
    return whole_number(size, "size", minimum=2)
