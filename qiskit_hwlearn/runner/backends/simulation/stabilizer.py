"""Sampling from a stabilizer state along X, Y and Z."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from qiskit.quantum_info import Clifford

from ...._arrays import Array
from ....controls.axes.settings import AxisSettings


class Stabilizer:
    """The outcomes of a setting are uniform over one outcome plus a linear space of flips.

    So a setting costs one Gaussian elimination, however many shots it has.
    """

    method = "stabilizer"
    max_settings = 64

    def __init__(self, tableau: Clifford) -> None:
        self._x = tableau.stab_x
        self._z = tableau.stab_z
        self.max_shots = max(1, 2**23 // tableau.num_qubits)
        # A generator is i^power X^x Z^z, with the qubits as the bits of x and z.
        self._generators = [
            (x, z, 2 * int(negative) + (x & z).bit_count())
            for x, z, negative in zip(
                map(_as_int, self._x), map(_as_int, self._z), tableau.stab_phase, strict=True
            )
        ]

    def sample(self, settings: AxisSettings, shots: Array, rng: np.random.Generator) -> Array:
        blocks = []
        for number, count in enumerate(shots):
            axes = settings.table[settings.index[settings.zone_of, number]]
            letters = np.abs(axes).argmax(axis=1)
            has_x = letters < 2
            has_z = letters > 0
            outcome = self._one_outcome(_as_int(has_x), _as_int(has_z)) ^ (axes.sum(axis=1) < 0)
            # Applying a stabilizer flips the qubits where it anticommutes with the setting.
            flips = ((self._x & has_z) ^ (self._z & has_x)).astype(np.float32)
            chosen = rng.integers(2, size=(count, len(flips)), dtype=np.uint8).astype(np.float32)
            blocks.append(((chosen @ flips).astype(np.int32) & 1).astype(np.uint8) ^ outcome)
        return np.concatenate(blocks)

    def _one_outcome(self, has_x: int, has_z: int) -> Array:
        pivots: dict[int, tuple[int, int]] = {}
        for support, parity in self._fixed_parities(has_x, has_z):
            while (top := support.bit_length() - 1) in pivots:
                support = support ^ pivots[top][0]
                parity = parity ^ pivots[top][1]
            pivots[top] = support, parity
        outcome = 0
        for top, (support, parity) in sorted(pivots.items()):
            outcome |= (((support & outcome).bit_count() ^ parity) & 1) << top
        return np.array([outcome >> qubit & 1 for qubit in range(len(self._x))], dtype=bool)

    def _fixed_parities(self, has_x: int, has_z: int) -> Iterator[tuple[int, int]]:
        """Find the stabilizers that are products of the measured Paulis, and their signs."""
        pivots: dict[int, tuple[int, int, int]] = {}
        for x, z, power in self._generators:
            while (top := ((x & has_z) ^ (z & has_x)).bit_length()) in pivots:
                other_x, other_z, other_power = pivots[top]
                power = (power + other_power + 2 * (z & other_x).bit_count()) % 4
                x = x ^ other_x
                z = z ^ other_z
            if top:
                pivots[top] = x, z, power
            else:
                yield x | z, (power - (x & z).bit_count()) % 4 // 2


def _as_int(bits: Array) -> int:
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")
