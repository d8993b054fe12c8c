"""Which settings measure a Pauli string: those that have its letter on each of its qubits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array, slices
from ..._bits import pack_row, unpack
from ...observables.strings import Strings

NO_LETTER = 3
# Below this many pairs of a string and a setting, compiled loops do not repay their loading.
_SMALL_TABLE = 2**22


class Letters:
    """The letter of each zone in each setting, as ``of_axis[index]``."""

    def __init__(self, of_axis: Array, index: Array, zone_of: Array) -> None:
        self.of_axis = of_axis
        self.index = index
        self.zone_of = zone_of

    @cached_property
    def masks(self) -> Array:
        """Row 3 · zone + letter marks the settings with that letter, as packed bits."""
        return self.masks_at(slice(None))

    def masks_at(self, settings: Array | slice) -> Array:
        rows = (self.of_axis.take(row[settings]) for row in self.index)
        return np.array([pack_row(row == letter) for row in rows for letter in range(3)])

    def matches(self, strings: Strings) -> Matches:
        return Matches(self, 3 * self.zone_of[strings.qubits].astype(np.intp) + strings.letters)


@dataclass(frozen=True, eq=False)
class Matches:
    letters: Letters
    mask_rows: Array  # (strings, weight): a setting matches if it is in all these masks

    def take(self, rows: Array | slice) -> Matches:
        return Matches(self.letters, self.mask_rows[rows])

    def table(self, masks: Array, start: int, stop: int) -> Array:
        """Write out which of the columns from ``start`` to ``stop`` match each string."""
        words = masks[:, start // 64 : -(-stop // 64)]
        matched = np.bitwise_and.reduce(words[self.mask_rows], axis=1)
        return unpack(matched, start % 64, start % 64 + stop - start)

    def count(self, shots: Array) -> Array:
        """Count the shots that measure each string, given the shots of each setting."""
        masks = self.letters.masks
        strings = len(self.mask_rows)
        if strings * len(shots) <= _SMALL_TABLE or (shots % 1).any():
            chunks = slices(strings, _SMALL_TABLE // len(shots))
            return np.concatenate(
                [self.take(c).table(masks, 0, len(shots)) @ shots for c in chunks]
            )
        from ..._popcounts import count_matched

        # Popcounts add up the numbers of shots one binary digit at a time.
        whole = shots.astype(np.int64)
        total = np.zeros(strings)
        for digit in range(int(whole.max()).bit_length()):
            has_digit = pack_row((whole >> digit & 1).astype(bool))[None]
            if has_digit.any():
                first_row = np.zeros((strings, 1), dtype=np.intp)
                total += (
                    2**digit
                    * count_matched(has_digit, first_row, first_row[:, :0], masks, self.mask_rows)[
                        :, 1
                    ]
                )
        return total
