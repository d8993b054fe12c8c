"""What plans ask of a control: the space of all its settings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from ..._archive import Tree
from ..._arrays import Array
from ...model.design import Design
from ...model.invisible import Invisible
from ...model.weights import Fit
from ...observables.strings import Strings
from ...observables.table import Observables
from ...observables.unexpanded import Unexpanded
from ...optimal_design.candidate import Search
from .estimating import Settings

MAX_PROPOSALS = 2000


class ClosedForm(Protocol):
    """A mean-field guess of the state, whose moments are known without simulating it."""

    def covariances(self, settings: Settings, supports: Array) -> Iterator[Array]:
        """Those of some parities, in each setting."""


class Space(ABC):
    """All settings that a control offers. A kind subclasses one of the three classes below."""

    zone_of: Array

    @property
    def num_qubits(self) -> int:
        return len(self.zone_of)

    def expanded(self, table: Observables) -> tuple[Observables, Invisible]:
        """Write out what is seen only as Pauli strings. Also return what cannot be, or be seen."""
        table = table.expanded()
        return table, Invisible.joined(Invisible.whole(table, owner) for owner in table.unexpanded)

    def as_axes(self) -> Any:
        """Return the space as the axes that each zone can take, or ``None`` if it has none."""
        return None


class InexactSpace(Space):
    """Its settings measure observables only nearly, so there is no sharp visible space."""

    @abstractmethod
    def with_amplitude_error(self, amplitude_error: float) -> InexactSpace:
        """The same space, with designs that allow for pulses which are off by so much."""

    @abstractmethod
    def nearest_design(
        self,
        table: Observables,
        shots: int,
        allow_bias: bool,
        advance: Callable[[float], None] | None,
    ) -> tuple[Settings, Array]:
        """Choose settings and their fractions, for the least bias and noise.

        ``advance`` is told of each part of the work, out of 1. Without it the search is quick.
        """


class ExactSpace(Space):
    """An operator is either visible, and can be estimated without bias, or it is not."""

    # Proposals at random gain little in each step. Tuning then takes this many times the steps, may
    # take as much longer for each, and carries only so many settings from one to the next.
    patience = 1
    most_carried: int | None = None

    @abstractmethod
    def to_tree(self) -> Tree:
        """The space as plain data, for the files of random plans and of the Estimator."""

    @abstractmethod
    def invisible(self, table: Observables) -> Invisible:
        """Find what no setting can see of the Pauli strings."""

    @abstractmethod
    def search(self, table: Observables) -> Search:
        """Offer the planner its best designs for the visible strings and spin moments."""

    @abstractmethod
    def holds(self, settings: Settings) -> Array:
        """Say which of some settings, of any kind, belong to this space."""

    def listed(self, most: int) -> Settings | None:
        """Every setting, if there are no more than ``most``."""
        return None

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

    def closed_form(self, state: Any) -> ClosedForm | None:
        """Recognise a circuit, vector or matrix whose moments in these settings have a formula."""
        return None

    def settings_for(self, projector: Unexpanded) -> Settings:
        """Offer settings that see a projector which :meth:`expanded` has left whole."""
        raise NotImplementedError


class UniformSpace(ExactSpace):
    """Its settings can be drawn uniformly, which gives random plans, shadows and a channel."""

    bytes_per_draw: int
    is_finite: bool

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Settings:
        """Draw settings uniformly and independently."""

    @abstractmethod
    def quadrature(self, table: Observables) -> tuple[Settings, Array]:
        """Settings and probabilities that give the observable's kernel a draw's moments."""

    @abstractmethod
    def visible_dimension(self) -> int: ...

    @abstractmethod
    def channel_strings(self, table: Observables, power: int) -> Iterator[Strings]:
        """The result of :meth:`channel`, without the constants."""

    @abstractmethod
    def shadow(self, design: Design, table: Observables) -> Fit:
        """Weigh settings from this space by K(V, b) = ⟨b|V M⁻¹(O) V†|b⟩."""

    def channel(self, table: Observables, power: int) -> Observables:
        """Apply a power of the measurement channel M: 1, −1, or 0 for the visible part."""
        batches = [table.with_constants()[0], *self.channel_strings(table, power)]
        return Observables.from_strings(table.num_qubits, table.shape, batches)


def as_exact(space: Space) -> ExactSpace:
    if not isinstance(space, ExactSpace):
        raise ValueError(
            "GlobalPulses has no random settings, shadows, channel or exact visible space, and the "
            "Estimator cannot play its pulses. Use make_plan(observables, control, shots=..., "
            "allow_bias=True), whose bias_bounds say how well each observable is seen."
        )
    return space


def as_uniform(space: Space) -> UniformSpace:
    if not isinstance(exact := as_exact(space), UniformSpace):
        raise ValueError(
            "This control has no uniform draw, and so no random plans, shadows, channel or "
            "nearby visible operators. Use make_plan, without allow_bias."
        )
    return exact
