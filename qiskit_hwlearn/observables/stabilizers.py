"""The projector on a stabilizer state, which is the mean of its 2ⁿ stabilizers."""

from __future__ import annotations

import hashlib
import math

import numpy as np
from qiskit.quantum_info import Clifford, Pauli, PauliList, SparseObservable, SparsePauliOp

from .._arrays import Array
from .symmetric import SymmetricProjector

MAX_LISTED_QUBITS = 10
SAMPLED_STABILIZERS = 1000
_PROJECTORS = {"X": "+-", "Y": "rl", "Z": "01"}
_UP = {"X": [0.5**0.5, 0.5**0.5], "Y": [0.5**0.5, 0.5**0.5 * 1j], "Z": [1, 0]}


class StabilizerGroup:
    """Generators in reduced row echelon form, which depends only on the state.

    An element is iᵖ Xˣ Zᶻ, with the bits x and then z in a row of ``_bits``.
    """

    def __init__(self, clifford: Clifford) -> None:
        self.size = size = clifford.num_qubits
        self._bits = bits = np.hstack([clifford.stab_x, clifford.stab_z])
        self._powers = 2 * clifford.stab_phase + (bits[:, :size] & bits[:, size:]).sum(axis=1)
        self._pivots: list[int] = []
        for column in range(2 * size):
            self._eliminate(column)

    def as_product(self) -> SparseObservable | None:
        """The projector, if each qubit has a state of its own."""
        generators = self._elements(np.eye(self.size))
        if ((generators.x | generators.z).sum(axis=1) > 1).any():
            return None
        factors = [""] * self.size
        for letter, (qubit,), sign in SparsePauliOp(generators).to_sparse_list():
            factors[qubit] = _PROJECTORS[letter][int(sign.real < 0)]
        return SparseObservable.from_label("".join(factors[::-1]))

    def as_symmetric(self) -> SymmetricProjector | None:
        """The projector, if the state is |a…a⟩ + phase · |b…b⟩ along X, Y or Z."""
        size = self.size
        for along, flip, third in ("ZXY", "XYZ", "YZX"):
            pairs = ("I" * at + along * 2 + "I" * (size - at - 2) for at in range(size - 1))
            if not all(self._value(label) == 1 for label in pairs):
                continue
            phase = self._value(flip * size) + 1j * self._value(third + flip * (size - 1))
            up = np.array(_UP[along])
            down = Pauli(flip).to_matrix() @ up
            return SymmetricProjector(_dicke(up, size) + phase * _dicke(down, size))
        return None

    def listed(self) -> SparsePauliOp:
        choices = (np.arange(2**self.size)[:, None] >> np.arange(self.size)) & 1
        return SparsePauliOp(self._elements(choices)) / 2**self.size

    def sampled(self) -> SparsePauliOp:
        """The mean of uniformly drawn stabilizers, as in direct fidelity estimation.

        A hash draws them, so that plans and estimates get the same ones in every release.
        """
        count = SAMPLED_STABILIZERS * self.size
        octets = hashlib.shake_256(b"stabilizers").digest(count // 8 + 1)
        choices = np.unpackbits(np.frombuffer(octets, np.uint8), count=count)
        elements = self._elements(choices.reshape(SAMPLED_STABILIZERS, self.size))
        return SparsePauliOp(elements) / SAMPLED_STABILIZERS

    def _eliminate(self, column: int) -> None:
        bits = self._bits
        powers = self._powers
        row = len(self._pivots)
        below = row + np.flatnonzero(bits[row:, column])
        if not len(below):
            return
        for array in (bits, powers):
            array[[row, below[0]]] = array[[below[0], row]]
        others = np.setdiff1d(np.flatnonzero(bits[:, column]), [row])
        crossings = (bits[others, self.size :] & bits[row, : self.size]).sum(axis=1)
        powers[others] = (powers[others] + powers[row] + 2 * crossings) % 4
        bits[others] ^= bits[row]
        self._pivots.append(column)

    def _elements(self, choices: Array) -> PauliList:
        """Multiply the chosen generators. Moving a Z past an X on its qubit gives a sign."""
        choices = choices.astype(float)
        x, z = np.hsplit(self._bits.astype(float), 2)
        crossings = (choices @ np.triu(z @ x.T % 2, 1) * choices).sum(axis=1)
        powers = choices @ self._powers + 2 * crossings
        has_x = choices @ x % 2 > 0
        has_z = choices @ z % 2 > 0
        phases = (powers.astype(int) - (has_x & has_z).sum(axis=1)) % 4
        return PauliList.from_symplectic(has_z, has_x, phases)

    def _value(self, label: str) -> int:
        """The expectation value of a Pauli string."""
        pauli = Pauli(label)
        element = self._elements(np.hstack([pauli.x, pauli.z])[None, self._pivots])[0]
        return int(element == pauli) - int(element == -pauli)


def _dicke(qubit: Array, size: int) -> Array:
    """The Dicke amplitudes of a product of equal states."""
    zero, one = map(complex, qubit)
    return np.array(
        [math.comb(size, k) ** 0.5 * zero ** (size - k) * one**k for k in range(size + 1)]
    )
