"""Choose the pulses for some observables and a number of shots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, sum_by_owner
from ...observables.table import Observables
from .allocation import Mixture, Target, best_mixture
from .blocks import Sorted, pooled
from .optimiser import Landscape
from .response import Word
from .ridge import Problem, solved
from .shapes import AT_ONCE, READ_AT_ONCE, Limits, Pulse
from .windows import Lattice, Place, Window

MAX_PULSES = 32
_SEARCH_ATOMS = 5  # in the window of a search, unless more are strongly coupled
_MAX_RESHAPED_ATOMS = 6
# Work is counted in windows of five atoms, and grows about fivefold with each further atom.
_GROWTH = 5.0
_MOST_TARGETS = 8
_CHOOSING_WORK = 150
_RESHAPING_WORK = 1
_RESHAPED_PULSES = 17
_EVALUATIONS = 50
_STANDARD_ERRORS = 2


class Found(NamedTuple):
    mixture: Mixture
    gain: float | None  # by which reshaping has lowered the error, if it was tried


class _Kind(NamedTuple):
    """All terms that have one window, word and ridge."""

    place: Place
    word: Word
    ridge: float
    weight: float  # Σ |c| Σ′ |c′|, over these terms and all of the same observable
    square: float  # Σ c²


class PulseSearch:
    """Lowers Σ (bias² + price · variance) over the observables, in the mean over states.

    Only the kinds of term that weigh most steer the search. All are then fitted on their own.
    """

    def __init__(
        self, table: Observables, lattice: Lattice, limits: Limits, shots: int, allow_bias: bool
    ) -> None:
        self._lattice = lattice
        self._limits = limits
        self._shots = shots
        strings = Sorted.of(table, lattice)
        ridges = strings.ridges(shots, allow_bias)
        squares = sum_by_owner(len(table), ((s.owners, s.coeffs**2) for s in strings.diagonal))
        self._diagonal_square = float(squares.sum())
        self._diagonal_cost = float(squares @ (ridges / strings.concentrations))
        self._kinds = _heaviest_kinds(strings, ridges)
        self._most = min(MAX_PULSES, shots // 2)

    def fixed(self) -> Found:
        """Choose among the fixed candidates."""
        if not self._kinds:
            return Found(Mixture((READ_AT_ONCE,), np.ones(1)), None)
        return Found(self._chosen(self._limits.candidates(self._coupling())), None)

    def reshaped(self, start: Found, advance: Callable[[float], None]) -> Found:
        """Optimise the pulses themselves, and keep them if the error on the full windows falls."""
        if not self._kinds or len(start.mixture.pulses) < 2:
            return start
        targets = self._targets(_RESHAPING_WORK, _MAX_RESHAPED_ATOMS)
        few = best_mixture(targets, self._diagonal_cost, start.mixture.pulses, _RESHAPED_PULSES)
        landscape = Landscape(targets, self._diagonal_cost, few, self._limits, self._coupling())
        found = landscape.descend(_EVALUATIONS, lambda: advance(1 / _EVALUATIONS))
        driven = dict.fromkeys(pulse for pulse in found.pulses if pulse.shape != AT_ONCE)
        # Kinds of term that had no say in the shapes may still want a fixed candidate.
        mixture = self._chosen([READ_AT_ONCE, *dict.fromkeys([*driven, *start.mixture.pulses[1:]])])
        gain = self.error(start.mixture) / self.error(mixture)
        return Found(mixture, gain) if gain > 1 else Found(start.mixture, 1.0)

    def error(self, mixture: Mixture) -> float:
        """The bias bound plus two standard errors, for the sum of the terms that steer."""
        pulses, fractions, _ = pooled(mixture.pulses, mixture.fractions)
        squared_bias = 0.0
        variance = self._diagonal_square / mixture.fractions[0]
        for kind in self._kinds:
            problem = Problem(kind.place.window, kind.word, kind.ridge, pulses, fractions)
            found = solved(problem, self._lattice.drive.robust_against)
            squared_bias += kind.weight * found.bias**2
            variance += kind.square * ((found.weights**2).sum(axis=1) / fractions).sum()
        return float(np.sqrt(squared_bias) + _STANDARD_ERRORS * np.sqrt(variance / self._shots))

    def _chosen(self, pulses: list[Pulse]) -> Mixture:
        targets = self._targets(_CHOOSING_WORK)
        return best_mixture(targets, self._diagonal_cost, pulses, self._most)

    def _targets(self, work: float, widest: int | None = None) -> list[Target]:
        """The heaviest kinds on narrowed windows, as far as ``work`` goes, but one of each word."""
        weights: dict[tuple[Window, Word, float], float] = defaultdict(float)
        for kind in self._kinds:
            size = max(kind.place.num_needed, _SEARCH_ATOMS + len(kind.word) - 1)
            size = max(min(size, widest or size), len(kind.word))
            window = self._lattice.narrowed(kind.place, size)
            is_known = any(window == known for known, _, _ in weights)
            cost = 0 if is_known else _GROWTH ** (window.size - _SEARCH_ATOMS)
            if cost <= max(work, 0) or all(kind.word != word for _, word, _ in weights):
                weights[window, kind.word, kind.ridge] += kind.weight
                work -= cost
        scale = sum(kind.weight for kind in self._kinds) / sum(weights.values())
        return [Target(*key, weight * scale) for key, weight in weights.items()]

    def _coupling(self) -> float:
        """V between neighbours, where the heaviest terms lie."""
        return max(self._kinds[0].place.window.ising, key=abs, default=0.0)


def _heaviest_kinds(strings: Sorted, ridges: Array) -> list[_Kind]:
    """Group equal terms. Keep the heaviest of each word, and then the heaviest of all."""
    kinds: dict[tuple[Window, Word, float], _Kind] = {}
    for term in strings.terms:
        key = (term.place.window, term.word, float(ridges[term.owner]))
        kind = kinds.get(key, _Kind(term.place, *key[1:], 0.0, 0.0))
        weight = kind.weight + abs(term.coeff) * strings.sizes[term.owner]
        kinds[key] = kind._replace(weight=weight, square=kind.square + term.coeff**2)
    ranked = sorted(kinds.values(), key=lambda kind: -kind.weight)
    leaders = {kind.word: number for number, kind in reversed(list(enumerate(ranked)))}
    order = sorted(range(len(ranked)), key=lambda number: number not in leaders.values())
    kept = [ranked[number] for number in order[: max(_MOST_TARGETS, len(leaders))]]
    # Those left out are like those kept, which stand in for them beside the diagonal terms.
    weight = sum(kind.weight for kind in ranked) / (sum(kind.weight for kind in kept) or 1)
    square = sum(kind.square for kind in ranked) / (sum(kind.square for kind in kept) or 1)
    return [
        kind._replace(weight=kind.weight * weight, square=kind.square * square) for kind in kept
    ]
