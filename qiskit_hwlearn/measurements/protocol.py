"""All that the rest of the package asks of a kind of setting.

A new kind is a subclass of :class:`Settings` and one of :class:`Space`, listed in ``kinds``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import DensityMatrix, Statevector

from .._archive import PathLike, Tree
from .._arrays import Array
from ..observables.strings import Strings
from ..observables.table import Observables
from ..observables.unexpanded import Unexpanded
from ..optimal_design.candidate import Search
from .invisible import Invisible
from .terms import FeatureSet

MAX_PROPOSALS = 2000


class Gates(NamedTuple):
    """How a device turns one qubit."""

    one_pulse: bool  # with r, and not with rz and sx
    lowest_phase: float  # phases are sent within one turn from here


class Rotation(NamedTuple):
    """A circuit that applies some settings, once its ``angles`` are bound."""

    circuit: QuantumCircuit
    angles: ParameterVector
    is_plain: bool  # made of the gates that were asked for, so that it may need no transpiling


class Settings(ABC):
    """A list of things to do before every qubit is read along Z."""

    zone_of: Array  # Qubits of one zone are treated alike in every setting.
    # What its parities measure is known only nearly. Every fit then brings its own bias bound.
    is_inexact = False

    @property
    def num_qubits(self) -> int:
        return len(self.zone_of)

    # The list

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, rows: Array | slice) -> Self: ...

    @abstractmethod
    def joined(self, others: Sequence[Any]) -> Self:
        """Append lists of the same kind."""

    @abstractmethod
    def groups(self) -> tuple[Array, Array]:
        """Group equal settings. See :func:`group_by`."""

    @abstractmethod
    def hashes(self) -> Array:
        """A 64-bit name for each setting, which an equivalent one has in any list."""

    @abstractmethod
    def to_tree(self) -> Tree: ...

    @abstractmethod
    def fingerprint(self) -> Iterator[bytes]:
        """Bytes that differ between lists, and are the same on every machine."""

    @abstractmethod
    def describe(self, number: int) -> str: ...

    def remarks(self) -> list[str]:
        """Lines for a printed plan."""
        return []

    def check_joins(self, other: Any) -> None:
        """Refuse to be fitted together with a list that is more unlike than its type shows."""
        return None

    def canonical(self) -> tuple[Self, Array | None]:
        """Write equivalent settings alike, and say which (zone, setting) must flip its bits."""
        return self, None

    def trimmed(self) -> Self:
        """The same list, without data that only the settings left out by :meth:`take` needed."""
        return self

    def simplified(self) -> Self:
        """The same settings in the form that is cheapest to fit."""
        return self

    def families(self) -> Array | None:
        """Label settings so that each label can be fitted more cheaply alone, if that helps."""
        return None

    # Estimating

    @abstractmethod
    def expanded(self, table: Observables) -> Observables:
        """Write out the observables that these settings see only as Pauli strings."""

    @abstractmethod
    def features(self, table: Observables, max_entries: float) -> FeatureSet:
        """Say which functions of the outcome bear on the observables, and what each measures."""

    @abstractmethod
    def measured(self, support: tuple[int, ...]) -> Iterator[Strings]:
        """Write out what a parity measures, as strings owned by the number of the setting."""

    @abstractmethod
    def outcome_odds(self, state: Statevector | DensityMatrix, qubits: Sequence[int]) -> Array:
        """The chance of each outcome of ``qubits``, shape (settings, outcomes)."""

    def rounded(self) -> Array:
        """List the settings that may differ from what was really applied."""
        return np.zeros(0, dtype=np.intp)

    def tilts(self, supports: Array, settings: Array) -> Array:
        """Sum over each support the angles by which its qubits may be off in these settings."""
        return np.zeros((len(supports), len(settings)))

    def exact(self) -> Self:
        """The same settings, with any rounding forgotten."""
        return self

    def spoilt_by(self, missing: Array) -> Array:
        """Mark the outcomes that cannot be used, given the packed marks of the missing ones."""
        return missing

    def are_global_paulis(self) -> bool:
        return False

    def sharpness(self, qubits: Array, shots: Array) -> float:
        """Bound the mean outcome, on any state, of the one among ``qubits`` that can show least."""
        return 1.0

    # Running

    @abstractmethod
    def rotations(self, gates: Gates) -> list[Rotation]: ...

    @property
    @abstractmethod
    def rotation_of(self) -> Array:
        """The position of each setting's circuit in :meth:`rotations`."""

    @abstractmethod
    def angles(self, gates: Gates) -> Array:
        """The values of that circuit's angles, shape (settings, angles)."""

    @abstractmethod
    def stages(self) -> Iterator[tuple[QuantumCircuit | None, Any, slice]]:
        """For simulators: each run of settings as an optional circuit, followed by axes."""

    def needs_tilted_axes(self) -> bool:
        return False

    def check_gates(self) -> None:
        """Refuse, if these settings cannot be applied by gates."""
        return None

    def check_simulation(self) -> None:
        """Refuse, if :meth:`evolved` would be past its limit."""
        return None

    # What only some kinds have

    def evolved(self, states: Array) -> Iterator[Array]:
        """For inexact settings, in place of stages: the columns of ``states`` after each."""
        raise NotImplementedError

    def pulses(self) -> list[Array]:
        raise AttributeError("Only a plan for GlobalPulses has `pulses`. See `axes` or `circuits`.")

    def appended_to(self, program: Any) -> list[Any]:
        raise ValueError("Only a plan for GlobalPulses can be appended to a program. See to_csv.")

    def write_table(self, path: PathLike, shots: Array) -> None:
        """Write the settings as a CSV table, for a lab to apply."""
        from .axes.pulse_table import write_pulse_table

        way_out = (
            "So they have no pulse table. Export plan.circuits with qiskit.qasm3.dumps, and see "
            "plan.shots."
        )
        write_pulse_table(path, self.along_axes(way_out), shots)

    def as_axes(self) -> Any:
        """Return the settings as a table of axes, or ``None`` if they have no such form."""
        return None

    def along_axes(self, way_out: str, error: type[Exception] = ValueError) -> Any:
        """Return the settings as a table of axes, for the public forms that hold only those."""
        raise error(f"These settings are circuits, from a UnitarySet, and have no axes. {way_out}")

    def circuits(self) -> list[QuantumCircuit]:
        raise AttributeError("This plan's settings are axes. See `axes`, or build_circuits.")


class Space(ABC):
    """All settings that a control offers, as plain data that a file can hold."""

    zone_of: Array
    is_inexact = False  # as for its settings. Plans then come from ``nearest_design``.

    @property
    def num_qubits(self) -> int:
        return len(self.zone_of)

    @property
    @abstractmethod
    def is_finite(self) -> bool: ...

    @property
    @abstractmethod
    def bytes_per_draw(self) -> int: ...

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Settings:
        """Draw settings uniformly and independently."""

    @abstractmethod
    def listed(self, most: int) -> Settings | None:
        """Every setting, if there are no more than ``most``."""

    @abstractmethod
    def quadrature(self, table: Observables) -> tuple[Settings, Array]:
        """Settings and probabilities that give the observable's kernel a draw's moments."""

    @abstractmethod
    def to_tree(self) -> Tree: ...

    @abstractmethod
    def expanded(self, table: Observables) -> tuple[Observables, Invisible]:
        """Write out what is seen only as Pauli strings. Also return what cannot be, or be seen."""

    @abstractmethod
    def invisible(self, table: Observables) -> Invisible:
        """Find what no setting can see of the Pauli strings."""

    @abstractmethod
    def visible_dimension(self) -> int: ...

    @abstractmethod
    def channel_strings(self, table: Observables, power: int) -> Iterator[Strings]:
        """The result of :meth:`channel`, without the constants."""

    @abstractmethod
    def shadow_features(self, settings: Any, table: Observables) -> FeatureSet:
        """Give the features with the weights ⟨b|V M⁻¹(O) V†|b⟩, at settings from this space."""

    @abstractmethod
    def search(self, table: Observables) -> Search:
        """Offer the planner its best designs for the visible strings and spin moments."""

    @abstractmethod
    def holds(self, settings: Settings) -> Array:
        """Say which of some settings, of any kind, belong to this space."""

    def proposals(
        self, table: Observables, current: Any, fractions: Array, step: int
    ) -> Settings | None:
        """Offer settings that may suit a known state better, or ``None`` once there are no more."""
        return None if step else self.listed(MAX_PROPOSALS)

    def for_few_shots(self, table: Observables, shots: int) -> Iterator[tuple[Settings, Array]]:
        """Offer settings with whole shots for a tight budget, each leaving out more strings."""
        return iter(())

    def pilot_settings(self, table: Observables) -> Settings | None:
        """Settings that a pilot needs beside a plan's own, to tell the covariances at others."""
        return None

    def nearest_design(
        self,
        table: Observables,
        shots: int,
        allow_bias: bool,
        advance: Callable[[float], None] | None,
    ) -> tuple[Settings, Array]:
        """For inexact settings: choose them and their fractions, for the least bias and noise.

        ``advance`` is told of each part of the work, out of 1. Without it the search is quick.
        """
        raise NotImplementedError

    def as_axes(self) -> Any:
        """Return the space as the axes that each zone can take, or ``None`` if it has none."""
        return None

    def settings_for(self, projector: Unexpanded) -> Settings:
        """Offer settings that see a projector which :meth:`expanded` has left whole."""
        raise NotImplementedError

    def channel(self, table: Observables, power: int) -> Observables:
        """Apply a power of the measurement channel M: 1, −1, or 0 for the visible part."""
        batches = [table.with_constants()[0], *self.channel_strings(table, power)]
        return Observables.from_strings(table.num_qubits, table.shape, batches)


def concatenate(lists: Sequence[Settings]) -> Settings:
    return lists[0].joined(lists[1:]) if lists[1:] else lists[0]


def same_settings(first: Settings, second: Settings) -> bool:
    if first is second:
        return True
    if type(first) is not type(second) or len(first) != len(second):
        return False
    theirs = second.to_tree()
    return all(
        value == theirs[key] if isinstance(value, list) else np.array_equal(value, theirs[key])
        for key, value in first.to_tree().items()
    )
