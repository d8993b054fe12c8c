"""Which settings measure a Pauli string: those that have its letter on each of its qubits."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..._bits import pack_row
from ...model.matches import Matches
from ...observables.strings import Strings

NO_LETTER = 3


class Letters:
    """The letter of each zone in each setting, as ``of_axis[index]``."""

    def __init__(self, of_axis: Array, index: Array, zone_of: Array) -> None:
        self.of_axis = of_axis
        self.index = index
        self.zone_of = zone_of

    @cached_property
    def masks(self) -> Array:
        """Row 3 · zone + letter marks the settings with that letter, as packed bits."""
        rows = map(self.of_axis.take, self.index)
        return np.array([pack_row(row == letter) for row in rows for letter in range(3)])

    def matches(self, strings: Strings) -> Matches:
        return Matches(
            self.masks, 3 * self.zone_of[strings.qubits].astype(np.intp) + strings.letters
        )
