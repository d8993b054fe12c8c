"""Size a design: to a number of shots, or to a guaranteed error."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from .._arrays import Array
from ..controls.protocol.estimating import Settings
from ..kernels.tail_bounds import Tails, tails_at
from ..model.invisible import Invisible
from ..model.weights import Fitter
from ..observables.table import Observables
from ..optimal_design.candidate import Candidate
from ..plans.allocation import MAX_SHOTS, MIN_SHOTS, allocate


@dataclass(frozen=True, eq=False)
class Sized:
    """A design in whole shots, for operators that lie within ``biases`` of those asked for."""

    settings: Settings
    counts: Array
    substitutes: Observables
    biases: Array
    score: float  # what the budget leaves open: the guaranteed error, or the shots


@dataclass(frozen=True)
class Budget:
    """Exactly one of ``shots`` and ``epsilon`` is set."""

    shots: int | None
    epsilon: float | None
    delta: float

    def affords(self, candidate: Candidate) -> bool:
        return self.shots is None or MIN_SHOTS * len(candidate.settings) <= self.shots

    def size(
        self, candidate: Candidate, table: Observables, biases: Array, tuned: Fitter | None = None
    ) -> Sized | None:
        """Return ``None`` if the budget cannot be met with these settings and biases."""
        settings = candidate.settings
        fractions = candidate.fractions / candidate.fractions.sum()
        if not self.affords(candidate) or (self.epsilon or math.inf) <= biases.max():
            return None
        tails_for = partial(tails_at, settings, table=table, biases=biases, tuned=tuned)
        counts = allocate(fractions, self.shots) if self.shots else fractions
        tails, invisible = tails_for(counts)
        if invisible:
            return None
        if self.epsilon is None:
            return Sized(settings, counts, table, biases, tails.common_error(self.delta))
        shots = self._fewest_shots(fractions, tails_for, tails, self.epsilon)
        return Sized(settings, allocate(fractions, shots), table, biases, shots)

    def _fewest_shots(
        self,
        fractions: Array,
        tails_for: Callable[[Array], tuple[Tails, Invisible]],
        per_shot: Tails,
        epsilon: float,
    ) -> int:
        fewest = MIN_SHOTS * len(fractions)

        def suffices(shots: int) -> bool:
            tails = tails_for(allocate(fractions, shots))[0]
            return bool(tails.failure(epsilon).sum() <= self.delta)

        def fractions_suffice(shots: int) -> bool:
            return bool(per_shot.scaled(shots).failure(epsilon).sum() <= self.delta)

        most = MAX_SHOTS // 2
        enough = bisect_left(range(most), True, lo=fewest, key=fractions_suffice)
        if enough == most:
            raise ValueError(
                f"epsilon={epsilon} would take more than {most:.0e} shots. Ask for a larger error."
            )
        # Whole shots are a little worse than exact fractions, so search upwards from there.
        failing = enough - 1
        step = max(enough // 2000, 1)
        while not suffices(enough):
            failing = enough
            enough = enough + step
            step = 3 * step
        while enough - failing > max(enough // 2000, 1):
            middle = (enough + failing) // 2
            failing, enough = (failing, middle) if suffices(middle) else (middle, enough)
        return enough
