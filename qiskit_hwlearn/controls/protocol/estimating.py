"""What records and estimates ask of settings. Every kind has this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NoReturn, Self

import numpy as np
from qiskit.quantum_info import DensityMatrix, Statevector

from ..._archive import Tree
from ..._arrays import Array, first_equal, group_by
from ...model.block import Block
from ...model.design import Design
from ...model.invisible import Invisible
from ...model.weights import Fit
from ...observables.strings import Strings, TooLargeError
from ...observables.table import Observables


class Settings(ABC):
    """A list of things to do before every qubit is read along Z."""

    zone_of: Array  # Qubits of one zone are treated alike in every setting.
    what: str  # for messages, after "These settings are"
    # What its parities measure is known only nearly. Every fit then brings its own bias bound.
    is_inexact = False
    are_modes = False  # whether the qubits are orbitals with spin up, and then with spin down

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, rows: Array | slice) -> Self: ...

    @abstractmethod
    def joined(self, others: Sequence[Any]) -> Self:
        """Append lists of the same kind."""

    @abstractmethod
    def hashes(self) -> Array:
        """A 64-bit name for each setting, which an equivalent one has in any list."""

    @abstractmethod
    def to_tree(self) -> Tree: ...

    @abstractmethod
    def blocks(self, table: Observables, design: Design) -> Iterable[Block | Invisible]:
        """Say which features bear on the observables, and what each setting measures by them.

        ``table`` is as :meth:`expanded` left it, and ``design`` has these settings with their
        shots. What is invisible before any fit comes between the blocks.
        """

    @property
    def num_qubits(self) -> int:
        return len(self.zone_of)

    def groups(self) -> tuple[Array, Array]:
        """Group equal settings, in the order in which they first occur. See :func:`group_by`."""
        return group_by([first_equal(self.hashes())])

    def fingerprint(self) -> Iterator[bytes]:
        """Bytes that differ between lists, and are the same on every machine. Seeds use them."""
        yield self.hashes().astype("<u8").tobytes()

    def check_joins(self, other: Any) -> None:
        """Refuse to be fitted together with a list that is more unlike than its type shows."""
        return None

    def expanded(self, table: Observables, design: Design) -> Observables:
        """Write out the observables that these settings see only, or better, as Pauli strings."""
        return table.expanded()

    def as_played(self, found: Fit, design: Design, fold_of: Array | None = None) -> Fit:
        """Cancel what can be cancelled of the errors that these settings have, and bound the rest.

        Weights that were learnt must stay within the fold of their setting.
        """
        return found

    def probes_of_errors(self, found: Fit, design: Design) -> Fit | None:
        """For each observable, an estimate that is 0 for exact settings, if they offer one.

        Its bias bound is the most that their stated errors can explain. Further ones may follow.
        """
        return None

    def largest_amplitude_error(self) -> float:
        """The most by which a pulse is said to be too strong or too weak."""
        return 0.0

    def measured(self, support: tuple[int, ...]) -> Iterator[Strings]:
        """Write out what a parity measures, as strings owned by the number of the setting."""
        self.refuse_kernel()

    def refuse_kernel(self) -> NoReturn:
        raise TooLargeError(
            "A Kernel needs the exact operators that the settings measure, as Pauli strings, and "
            f"these are {self.what}. See bias_bounds and variances, or use estimate."
        )

    def outcome_odds(self, state: Statevector | DensityMatrix, qubits: Sequence[int]) -> Array:
        """The chance of each outcome of ``qubits``, shape (settings, outcomes)."""
        raise NotImplementedError("Only kernels and guesses ask this, and of exact settings.")

    def conserve_number(self, qubits: Sequence[int]) -> Array:
        """Say which settings show the state's own number of ones on some qubits."""
        return np.zeros(len(self), dtype=bool)

    def promised_numbers(self) -> list[tuple[range, int]]:
        """The qubits on which the user has said that every shot has so many ones."""
        return []

    def with_amplitude_error(self, amplitude_error: float) -> Self:
        """The same settings with that error in their bias bounds, for kinds other than axes."""
        raise ValueError(
            f"These settings are {self.what}, and have no axes or pulses whose amplitude could be "
            "off. Leave out with_amplitude_error."
        )

    def spoilt_by(self, missing: Array, setting_of: Array) -> Array:
        """Mark the outcomes that cannot be used, given the packed marks of the missing ones."""
        return missing

    # Cheaper forms of the same list

    def canonical(self) -> tuple[Self, Array | None]:
        """Write equivalent settings alike, and say which (zone, setting) must flip its bits."""
        return self, None

    def trimmed(self) -> Self:
        """The same list, without data that only the settings left out by :meth:`take` needed."""
        return self

    def simplified(self) -> Self:
        """The same settings in the form that is cheapest to fit."""
        return self

    # Axes are the one kind that users can write down, round and analyse by themselves.

    def as_axes(self) -> Any:
        """Return the settings as a table of axes, or ``None`` if they have no such form."""
        return None

    def along_axes(self, way_out: str, error: type[Exception] = ValueError) -> Any:
        """The same, for the public forms that hold only axes."""
        if (axes := self.as_axes()) is None:
            raise error(f"These settings are {self.what}, and have no axes. {way_out}")
        return axes

    def exact(self) -> Self:
        """The same settings, with any rounding and errors of pulses forgotten."""
        return self


def concatenate(lists: Sequence[Settings]) -> Settings:
    return lists[0].joined(lists[1:]) if lists[1:] else lists[0]


def same_settings(first: Settings, second: Settings) -> bool:
    if first is second:
        return True
    if type(first) is not type(second) or len(first) != len(second):
        return False
    return _are_equal(first.to_tree(), second.to_tree())


def _are_equal(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        has_keys = first.keys() == second.keys()
        return has_keys and all(_are_equal(first[key], second[key]) for key in first)
    return bool(first == second if isinstance(first, list) else np.array_equal(first, second))
