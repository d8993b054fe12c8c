"""A Pauli string's value in a noisy circuit, from its large paths.

The string is carried back to the start, where only I and Z have a value. Gates on one qubit split
it into several, Clifford gates map those to others, and Pauli noise damps each.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info import Operator, PauliLindbladMap

from ..._arrays import Array
from ...circuits.layers import Cell, is_gate, layers_of
from ...runner.backends.layer_noise import Layer, LayerNoise

MAX_PATHS = 500_000
# What is added between each of these multiples of the cut and the next shows what is still missing.
LEVELS = 2 ** np.linspace(2, 0, 9)
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_PAIRS = np.array([np.kron(high, low) for high in _PAULIS for low in _PAULIS])
_ROUND_OFF = 1e-5  # of a norm in single precision
_WAY_OUT = "Or run with noise_factors, and leave out extrapolate."


class Step(NamedTuple):
    """A turn of each qubit, then Clifford gates on pairs, then their noise."""

    turns: Array  # (qubits, old letter, new letter), backwards in time
    splits: Array  # (qubits,): whether a turn makes several strings of one
    swaps: tuple[Array, ...]  # The other turns, like ``gates``, each paired with an idle qubit.
    gates: tuple[Array, ...] | None  # pairs, and for each a table of images and signs
    noise: tuple[Array, Array, Array] | None  # as ``damping_rates`` takes it


class Paths(NamedTuple):
    """What the paths of one string give."""

    values: Array  # at each of the wanted factors
    additions: Array  # what each lower level of the cut has added to the value without noise
    rate: float  # by which the noise damps the strings that are kept, in the mean
    lost: float  # the squared norm of what was dropped, out of 1


def steps_of(circuit: QuantumCircuit, model: LayerNoise) -> list[Step]:
    """Take a bound circuit apart."""
    for item in circuit.data:
        if item.name not in ("barrier", "delay") and not (is_gate(item) and len(item.qubits) < 3):
            raise ValueError(
                f"PauliPaths cannot simulate the circuit's '{item.name}'. It takes gates on one "
                f"qubit and Clifford gates on two, from all 0, so transpile to those. {_WAY_OUT}"
            )
    wire_of = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    layers = []
    for layer in layers_of(circuit):
        unitaries = np.tile(np.eye(2, dtype=complex), (circuit.num_qubits, 1, 1))
        gates = []
        cells = [step for step in layer.before if isinstance(step, Cell)] + layer.cells
        for item in (item for cell in cells for item in cell.items if item.name != "delay"):
            wires = [wire_of[qubit] for qubit in item.qubits]
            if len(wires) == 2:
                gates.append((wires, *_clifford_table(item.name, _matrix(item).tobytes())))
            else:
                unitaries[wires[0]] = _matrix(item) @ unitaries[wires[0]]
        turns = _transfer(unitaries, _PAULIS[1:]).astype(np.float32)
        layers.append((turns, tuple(map(np.array, zip(*gates, strict=True)))))
    noises = model.of_circuit(circuit)
    tables = {
        own: _noise_table(own, noise, len(wire_of) + 1) for own, noise in dict(noises).items()
    }
    in_order = (tables[layer] for layer, _ in noises)
    return [
        Step(turns, *_without_splits(turns), gates or None, next(in_order) if gates else None)
        for turns, gates in layers
    ]


def _without_splits(turns: Array) -> tuple[Array, tuple[Array, ...]]:
    """Clifford turns only swap letters, and so all take one pass over the strings."""
    splits = np.count_nonzero(np.abs(turns) > _ROUND_OFF**2, axis=(1, 2)) > 3
    qubits = np.flatnonzero(~splits & (np.trace(turns, axis1=1, axis2=2) < 2))
    pairs = np.column_stack([qubits, np.full(len(qubits), len(turns))])
    images = np.pad(1 + np.abs(turns[qubits]).argmax(axis=2), ((0, 0), (1, 0)))
    signs = np.pad(turns[qubits].sum(axis=2).round(), ((0, 0), (1, 0)))
    return splits, (pairs, images, signs)


def _matrix(item: CircuitInstruction) -> Array:
    return np.asarray(Operator(item.operation).data if item.matrix is None else item.matrix)


def _transfer(unitaries: Array, basis: Array) -> Array:
    """U† P U in a basis of Paulis, as matrices (P, the new Pauli)."""
    turned = unitaries.conj().swapaxes(-1, -2)[..., None, :, :] @ basis @ unitaries[..., None, :, :]
    return np.einsum("...pab,qba->...pq", turned, basis).real / basis.shape[-1]


@cache
def _clifford_table(name: str, matrix: bytes) -> tuple[Array, Array]:
    transfer = _transfer(np.frombuffer(matrix, dtype=complex).reshape(4, 4), _PAIRS)
    if np.abs(transfer).max(axis=1).min() < 1 - 1e-9:
        raise ValueError(
            f"PauliPaths cannot simulate the circuit's '{name}', which is no Clifford gate, so a "
            f"layer model does not hold for it. Transpile to cz, cx or ecr. {_WAY_OUT}"
        )
    return np.abs(transfer).argmax(axis=1), transfer.sum(axis=1).round().astype(np.float32)


def _noise_table(layer: Layer, noise: PauliLindbladMap, width: int) -> tuple[Array, Array, Array]:
    listed: list[list[int]] = [[] for _ in range(4 * width)]
    for generator, (letters, places, _) in enumerate(noise.to_sparse_list()):
        for letter, place in zip(letters, places, strict=True):
            for other in {1, 2, 3} - {"IXYZ".index(letter)}:
                listed[4 * layer.qubits[place] + other].append(generator)
    generators = np.array([own for same in listed for own in same], dtype=np.intp)
    return np.cumsum([0, *map(len, listed)]), generators, 2 * noise.rates


def propagate(string: Array, steps: Sequence[Step], cut: float, factors: Array) -> Paths:
    """Follow a row of letters. The factors begin with 0, and all keep the same paths."""
    from .path_loops import damping_rates, through_cliffords, through_turn

    finest = len(LEVELS) - 1
    columns = np.r_[np.zeros(len(LEVELS)), factors].astype(np.float32)
    level_of = np.r_[np.arange(len(LEVELS)), np.full(len(factors), finest)]
    string = np.append(string, 0)  # the idle qubit
    keys = _keys(len(string))
    letters = string[None].astype(np.uint8)
    hashes = np.bitwise_xor.reduce(keys[np.arange(len(string)), letters], axis=1)
    coefficients = np.ones((1, len(columns)), np.float32)
    count = 1
    rates = []
    for step in reversed(steps):
        if step.noise and step.gates and count:
            own = coefficients[:count]
            damping = damping_rates(letters[:count], *step.noise).astype(np.float32)
            rates.append(np.average(damping, weights=own[:, finest] ** 2 + 1e-30))
            own *= np.exp(-damping[:, None] * columns)
            own *= through_cliffords(letters[:count], hashes, keys, *step.gates)[:, None]
        elif step.noise:
            rates.append(rates[-1])
        if len(step.swaps[0]):
            signs = through_cliffords(letters[:count], hashes, keys, *step.swaps)
            coefficients[:count] *= signs[:, None]
        for qubit in np.flatnonzero(step.splits & letters[:count, :-1].any(axis=0)):
            if count > MAX_PATHS:
                raise ValueError(
                    f"With cut={cut:g}, a term has more than the limit of {MAX_PATHS:,} paths at "
                    "once. Raise the cut. From 0.002 on, no circuit reaches that limit."
                )
            if 3 * count > len(hashes):
                letters, hashes, coefficients = (
                    _with_room(own[:count]) for own in (letters, hashes, coefficients)
                )
            turn = step.turns[qubit]
            arrays = (letters, hashes, coefficients)
            count = through_turn(*arrays, count, qubit, keys, turn, cut * LEVELS, level_of)
    is_diagonal = (letters[:count] % 3 == 0).all(axis=1)
    totals = coefficients[:count][is_diagonal].sum(axis=0, dtype=float)
    lost = max(1 - np.sum(coefficients[:count, finest] ** 2, dtype=float) - _ROUND_OFF, 0)
    by_level, values = np.split(totals, [len(LEVELS)])
    return Paths(values, np.diff(by_level), float(sum(rates)), float(lost))


@cache
def _keys(width: int) -> Array:
    """A string's hash is the XOR of a random word for each of its letters."""
    keys = np.random.default_rng(0).integers(2**64, size=(width, 4), dtype=np.uint64)
    keys[:, 0] = 0
    return keys


def _with_room(rows: Array) -> Any:
    larger = np.empty((4 * len(rows) + 64, *rows.shape[1:]), rows.dtype)
    larger[: len(rows)] = rows
    return larger
