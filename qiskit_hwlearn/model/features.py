"""Features: the numbers that are computed from the outcomes of one shot.

An outcome y is ±1 as it was read, a little more where readout errors are corrected, and 0 where the
qubit was not read. Every feature is linear in each y.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np

from .._arrays import Array, divided_or_zero, sum_by_owner
from .matches import Matches

NO_QUBIT = -1  # fills up supports of unequal size, and has the outcome 1


class Tally(NamedTuple):
    """How often one value of y came up. A row is a qubit, or for totals all qubits."""

    levels: Array  # (rows,)
    shifts: Array  # (2, rows): its derivatives by the qubit's two readout errors
    counts: Array  # (rows, shots)


class Run(Protocol):
    """Consecutive shots, cut into cells: all that features see of the records."""

    bounds: Array  # where each cell begins, and then the number of shots
    is_raw: bool  # whether each y is ±1 or 0
    has_losses: bool
    importance: Array | None  # of each shot, where post-selection has kept some outcomes more often

    def outcomes(self, qubits: Array, where: Matches | None = None) -> Array:
        """The y of each qubit and shot. It is 0 in the settings that ``where`` leaves out."""

    def are_read(self, qubits: Array, where: Matches | None = None) -> Array:
        """The same with 1 in place of each y that is not 0, or one column for all shots."""

    def signs(self, qubits: Array, where: Matches | None = None) -> Array:
        """The same as ``are_read``, with −1 where the detector saw the opposite of the outcome."""

    def rate_slopes(self, qubits: Array) -> tuple[Array, Array]:
        """α and β such that y changes with a readout error by α y + β · sign, each (2, qubits)."""

    def crosstalk(self, supports: Array) -> Array | None:
        """A further factor on each parity, if the calibration measures parities as wholes."""

    def ones(self, qubits: Array) -> Array:
        """The number of ones that each shot shows."""

    def are_whole(self, qubits: Array) -> Array:
        """1 for the shots that read all these qubits, and 0 for the others."""

    def tallies(self, qubits: Array) -> Iterator[tuple[float, list[Tally]]]:
        """The outcomes without their order. A feature is the mean over what this yields."""


class Slopes(NamedTuple):
    """The derivatives of some terms by what a calibration measures."""

    owners: Array  # (terms,)
    supports: Array  # (terms, width)
    by_rates: Array  # (2, terms, width): by P(1|0) and P(0|1) of each qubit
    by_crosstalk: Array  # (terms,): by the logarithm of the factor on the whole parity


class Features(ABC):
    """A list of features. Arrays of ``weights`` have the shape (features, cells)."""

    supports: Array  # (features, width), or one row if they all read the same qubits
    where: Matches | None = None  # the settings that measure each, if not all do
    # Its features are large, and the estimate is what they leave of each other.
    are_of_a_projector = False
    are_parities = False
    is_one_term = True  # whether they have a meaning only together, and are never parted
    order = 1  # the number of shots that each value depends on

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def values(self, run: Run) -> Array:
        """Each feature in each shot, which is 0 where it was not read."""

    @abstractmethod
    def slopes(self, run: Run, weights: Array, sums: Array, owners: Array) -> Slopes:
        """Those of Σ weight × importance × feature over the shots.

        ``sums`` are the features' own, in the cells that end within this run, and else 0.
        """

    def take(self, rows: Array | slice) -> Self:
        return self

    def wherever(self) -> Self:
        """The same without ``where``, so that every setting gives them a value."""
        return self

    @property
    def names(self) -> Array:
        """A number that is equal for equal features."""
        return np.arange(len(self))

    @property
    def floats_per_shot(self) -> int:
        """About the most that a sum holds for each shot, which sets the length of a run."""
        return len(self) + self.supports.shape[1]

    def completed(self, run: Run) -> Array:
        """The values, with a likely one where none was read. Covariances are learnt from these."""
        values = self.values(run)
        if not run.has_losses:
            return values
        means = divided_or_zero(self.sums(run), self.counts(run))
        return values + by_shot(run, means) * (1 - self.are_read(run))

    def are_read(self, run: Run) -> Array:
        """1 for the shots that read each feature, or one row for all."""
        return run.are_whole(self.supports[0])[None]

    # Sums over the shots of a run

    def sums(self, run: Run) -> Array:
        """Σ importance × feature in each cell."""
        return by_cell(run, self.values(run))

    def squares(self, run: Run) -> Array:
        return by_cell(run, self.values(run) ** 2)

    def counts(self, run: Run) -> Array:
        """Σ importance over the shots that read each feature, or one row for all."""
        return by_cell(run, self.are_read(run))

    def add_residuals(
        self, run: Run, weights: Array, means: Array, owners: Array, totals: Array
    ) -> None:
        """Add weight × (feature − mean) to the row of each owner, in the shots that read it."""
        residuals = self.values(run) - by_shot(run, means) * self.are_read(run)
        totals += sum_by_owner(totals.shape, [(owners, by_shot(run, weights) * residuals)])

    # What is known before any shot. These give a row for each row of ``supports``.

    @abstractmethod
    def half_ranges(self, weights: Array) -> Array:
        """Half the range of weight × feature."""

    def planned_variances(self, weights: Array) -> Array:
        """Its variance in the maximally mixed state, or for a projector in the worst one."""
        return self.half_ranges(weights) ** 2

    def drifts(self, weights: Array, tilts: Callable[[Array], Array]) -> Array:
        """Bound the shift of its mean: to turn a qubit by α moves y by at most α."""
        return 2 * self.half_ranges(weights) * tilts(self.supports)

    def amplification(self, of_qubits: Array) -> Array:
        """The factor on each feature, given those on the outcomes (qubits + 1, ...)."""
        return of_qubits[self.supports].prod(axis=1)

    @property
    def mean_squares(self) -> Array:
        """The scale of each feature's noise."""
        return np.ones(len(self))

    def prior_covariance(self) -> Array | None:
        """What to expect with no knowledge of the state, or ``None`` for the identity."""
        return None

    def at(self, bits: Array) -> Array:
        """Evaluate on zeros and ones (qubits + 1, outcomes), whose last row is 0 for NO_QUBIT."""
        raise NotImplementedError("Only the features of a block are taken at a guess.")

    def as_products(self, weights: Array) -> tuple[Features, Array]:
        """The same weighted sum, in products of single outcomes."""
        return self, weights


def by_cell(run: Run, values: Array) -> Array:
    weighed = values if run.importance is None else values * run.importance
    return np.add.reduceat(weighed, run.bounds[:-1], axis=-1, dtype=float)


def by_shot(run: Run, of_cells: Array) -> Array:
    are_lone = of_cells.shape[-1] == run.bounds[-1]
    return of_cells if are_lone else of_cells.repeat(np.diff(run.bounds), axis=-1)


def outcome_slopes(run: Run, qubits: Array) -> Array:
    """The derivatives of the outcomes by P(1|0) and P(0|1), shape (2, qubits, shots)."""
    alpha, beta = run.rate_slopes(qubits)
    return alpha[..., None] * run.outcomes(qubits) + beta[..., None] * run.signs(qubits)
