"""Which of some pulses to use, and for what part of the shots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from .response import Response, Word
from .ridge import ridge_weights
from .shapes import Pulse
from .windows import Window

_ROUNDS = 12
_PRICE_OF_A_PULSE = 0.02  # the part by which dropping pulses may raise the cost, at each try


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


class Allocator:
    """Minimises the summed cost of the targets, plus ``diagonal_cost`` / q of the first pulse.

    The cost is convex in w and q together. For fixed w, q goes as the root of the summed λ w².
    """

    def __init__(
        self, targets: Sequence[Target], diagonal_cost: float, pulses: Sequence[Pulse]
    ) -> None:
        self._targets = targets
        self._diagonal_cost = diagonal_cost
        self._pulses = tuple(pulses)
        self._grams: dict[Window, Array] = {}
        self._overlaps: dict[tuple[Window, Word], Array] = {}
        for window in dict.fromkeys(target.window for target in targets):
            found = Response(window, self._pulses)
            self._grams[window] = found.gram
            for word in {target.word for target in targets if target.window == window}:
                self._overlaps[window, word] = found.overlaps(word)

    def mixture(self, most: int) -> Mixture:
        """Find good fractions on at most ``most`` pulses, and on fewer where that costs little."""
        fractions, cost = self._improved(np.ones(len(self._pulses)), 2 * _ROUNDS)
        while (count := np.count_nonzero(fractions)) > 2:
            fewer, raised = self._improved(self._thinned(fractions), _ROUNDS)
            if count <= most and raised > cost * (1 + _PRICE_OF_A_PULSE):
                break
            fractions = fewer
            cost = raised
        kept = np.flatnonzero(fractions)
        return Mixture(tuple(self._pulses[number] for number in kept), fractions[kept])

    def _thinned(self, fractions: Array) -> Array:
        """Drop the rarest eighth of the pulses."""
        driven = 1 + np.flatnonzero(fractions[1:])
        order = driven[np.argsort(fractions[driven], kind="stable")]
        thinned = fractions.copy()
        thinned[order[: max(len(order) // 8, 1)]] = 0
        return thinned

    def _improved(self, fractions: Array, rounds: int) -> tuple[Array, float]:
        kept = np.flatnonzero(fractions)
        own = fractions[kept] / fractions.sum()
        problems = [self._on(target, kept) for target in self._targets]
        for _ in range(rounds):
            cost, loads = self._evaluated(problems, own)
            own = np.maximum(np.sqrt(loads / loads.max()), 1e-6)
            own /= own.sum()
        improved = np.zeros(len(fractions))
        improved[kept] = own
        return improved, cost

    def _on(self, target: Target, kept: Array) -> tuple[Array, Array]:
        size = len(target.window.parities)
        entries = (kept[:, None] * size + np.arange(size)).ravel()
        gram = self._grams[target.window][np.ix_(entries, entries)]
        return gram, self._overlaps[target.window, target.word][entries]

    def _evaluated(self, problems: list[tuple[Array, Array]], q: Array) -> tuple[float, Array]:
        """At the best w, a target's cost is 1 − b·w. Also return the summed λ w² of each pulse."""
        cost = self._diagonal_cost / q[0]
        loads = np.full(len(q), 1e-300)
        loads[0] += self._diagonal_cost
        for target, (gram, overlaps) in zip(self._targets, problems, strict=True):
            weights = ridge_weights(gram, overlaps, q, target.ridge)
            cost += target.weight * (1 - overlaps @ weights.ravel())
            loads += target.weight * target.ridge * (weights**2).sum(axis=1)
        return cost, loads
