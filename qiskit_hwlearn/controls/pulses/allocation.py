"""Which of some pulses to use, and for what part of the shots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...optimal_design.costs import Cost
from ...optimal_design.search import Effort, Offer, search
from .response import Response, Word
from .ridge import ridge_weights
from .shapes import Pulse
from .windows import Window

_EFFORT = Effort(seconds=np.inf, rounds=36, cuts=4, tolerance=0.01)


class Target(NamedTuple):
    """A string on a window. Its cost is ``weight`` · (‖Σ w M − O‖² + ``ridge`` · Σ w² / q)."""

    window: Window
    word: Word
    ridge: float
    weight: float


class Mixture(NamedTuple):
    """Pulses with their parts of the shots. The first is the reading with no pulse."""

    pulses: tuple[Pulse, ...]
    fractions: Array


def best_mixture(
    targets: Sequence[Target], diagonal_cost: float, pulses: Sequence[Pulse], most: int
) -> Mixture:
    """Find good fractions on at most ``most`` pulses, and on fewer where that costs little."""
    responses = {own: Response(own, tuple(pulses)) for own in {target.window for target in targets}}
    problems = [
        (responses[target.window].gram, responses[target.window].overlaps(target.word))
        for target in targets
    ]
    cost = _RidgeCost(targets, diagonal_cost, problems)
    effort = _EFFORT._replace(most=max(most, 2))
    found = search(lambda _: [cost], np.ones(1), Offer(np.arange(len(pulses))), effort)
    assert found is not None
    loads = np.maximum(found.balance.fractions, 1e-6 * found.balance.fractions.max())
    return Mixture(tuple(pulses[number] for number in found.settings), loads / loads.sum())


@dataclass(frozen=True, eq=False)
class _RidgeCost(Cost):
    """The summed cost of the targets, plus ``diagonal_cost`` / q of the first pulse."""

    targets: Sequence[Target]
    diagonal_cost: float
    problems: list[tuple[Array, Array]]  # the Gram matrix and the overlaps b of each target

    @property
    def seconds(self) -> float:
        return 1.0  # The choice of targets has limited the work already.

    def on(self, settings: Array) -> _RidgeCost | None:
        if settings[0] or len(settings) < 2:
            return None
        problems = []
        for target, (gram, overlaps) in zip(self.targets, self.problems, strict=True):
            size = len(target.window.parities)
            entries = (settings[:, None] * size + np.arange(size)).ravel()
            problems.append((gram[np.ix_(entries, entries)], overlaps[entries]))
        return replace(self, problems=problems)

    def evaluate(self, fractions: Array, mixture: Array) -> tuple[Array, Array]:
        """At the best w, a target's cost is 1 − b·w."""
        cost = self.diagonal_cost / fractions[0]
        loads = np.zeros(len(fractions))
        loads[0] = self.diagonal_cost
        for target, (gram, overlaps) in zip(self.targets, self.problems, strict=True):
            weights = ridge_weights(gram, overlaps, fractions, target.ridge)
            cost += target.weight * (1 - overlaps @ weights.ravel())
            loads += target.weight * target.ridge * (weights**2).sum(axis=1)
        return np.array([cost]), loads / fractions**2
