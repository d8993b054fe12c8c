"""The few atoms around a term on which its pulses are worked out."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array
from .interactions import Interactions

MAX_WINDOW = 8
_USUAL_WINDOW = 7
_MAX_PARITIES = 15
# Couplings are compared with the largest Ω. A strong one must lie inside the window.
_STRONG = 0.4
_NOTICEABLE = 0.01
_NEIGHBOURLY = 0.3  # as a part of an atom's strongest coupling
_MAX_NEIGHBOURS = 16
_DIGITS = 5  # Windows whose couplings agree this far, in rad/µs, are solved once.

Numbers: TypeAlias = tuple[float, ...]


class Drive(NamedTuple):
    """What a fit knows of how its pulses are played."""

    smoothing: float = 0.0  # the standard deviation of a Gaussian filter, in µs
    robust_against: float = 0.0  # a relative error of Ω


class Window(NamedTuple):
    """Some atoms, numbered from those of the term outwards. Equal windows are equal tuples."""

    fields: Numbers
    ising: Numbers  # of each pair, in the order of ``np.triu_indices``
    exchange: Numbers
    shifts: Numbers  # of each atom's field, if all atoms outside are excited
    parities: tuple[tuple[int, ...], ...]  # those that the fit may use
    drive: Drive

    @property
    def size(self) -> int:
        return len(self.fields)

    def surroundings(self) -> list[Interactions]:
        """Its interactions with the atoms outside held in |0⟩ and, if that differs, in |1⟩."""
        pairs = np.column_stack(np.triu_indices(self.size, 1))
        fields = dict.fromkeys([self.fields, tuple(np.add(self.fields, self.shifts).tolist())])
        couplings = (pairs, np.array(self.ising), np.array(self.exchange))
        return [Interactions(np.array(own), *couplings) for own in fields]

    def variants(self) -> list[tuple[Interactions, float]]:
        """The cases that a fit should get right at once, each with a factor on Ω."""
        surroundings = self.surroundings()
        error = self.drive.robust_against
        others = [(surroundings[0], 1 + error), (surroundings[0], 1 - error)] if error else []
        return [(own, 1.0) for own in surroundings] + others

    def signs(self) -> Array:
        """The value of each parity at each outcome."""
        masks = np.array([sum(1 << atom for atom in parity) for parity in self.parities])
        return (-1.0) ** np.bitwise_count(masks[:, None] & np.arange(2**self.size))


class Place(NamedTuple):
    """A window, and where it lies."""

    window: Window
    atoms: Array
    num_needed: int  # This many of the first atoms hold all that are strongly coupled.


class Lattice:
    """Finds the windows of some interactions, for a drive of up to ``max_rabi``."""

    def __init__(self, interactions: Interactions, max_rabi: float, drive: Drive) -> None:
        self.interactions = interactions
        self.max_rabi = max_rabi
        self.drive = drive
        self._places: dict[tuple[int, ...], Place] = {}
        self._neighbours: dict[int, dict[int, float]] = {}

    def place(self, support: tuple[int, ...]) -> Place:
        """Find the window of a term. Of two mirror images, the same one is always chosen."""
        if support not in self._places:
            needed = self._strongly_coupled(self._strongly_coupled(support))
            if len(needed) > MAX_WINDOW:
                raise ValueError(self._refusal(support, len(needed)))
            options = [self._place(support, needed, direction) for direction in (1, -1)]
            self._places[support] = min(options, key=lambda option: option.window)
        return self._places[support]

    def narrowed(self, place: Place, size: int) -> Window:
        """The window on its first ``size`` atoms, which is cheaper and good enough to search on."""
        parities = tuple(parity for parity in place.window.parities if max(parity) < size)
        return self._window(place.atoms[:size], parities)

    def surrounding(self, atom: int) -> list[int]:
        """The atom and those whose presence its outcome depends on."""
        distances = self._distances((atom,))
        return sorted(
            self._strongly_coupled(self._strongly_coupled([atom])).union(
                other for other in distances if distances[other] <= self._radius(distances)
            )
        )

    def neighbours(self, atom: int) -> dict[int, float]:
        """The strengths of an atom's strongest couplings."""
        if atom not in self._neighbours:
            matrix = self.interactions.strengths
            row = slice(*matrix.indptr[atom : atom + 2])
            order = np.argsort(-matrix.data[row], kind="stable")[:_MAX_NEIGHBOURS]
            pairs = zip(matrix.indices[row][order], matrix.data[row][order], strict=True)
            self._neighbours[atom] = {int(other): float(size) for other, size in pairs if size}
        return self._neighbours[atom]

    def _radius(self, distances: dict[int, float]) -> float:
        return sorted(distances.values())[:_USUAL_WINDOW][-1]

    def _strongly_coupled(self, atoms: Iterable[int]) -> set[int]:
        found = set(atoms)
        least = _STRONG * self.max_rabi
        return found.union(
            other for atom in found for other, size in self.neighbours(atom).items() if size > least
        )

    def _distances(self, support: tuple[int, ...]) -> dict[int, float]:
        """Shortest paths over bonds of length strength^(−1/6), which for atoms goes as r."""
        found: dict[int, float] = {}
        queue = [(0.0, atom) for atom in sorted(support)]
        while queue and len(found) < 3 * MAX_WINDOW:
            distance, atom = heapq.heappop(queue)
            if atom not in found:
                found[atom] = round(distance, 6)
                for other, size in self.neighbours(atom).items():
                    heapq.heappush(queue, (distance + size ** (-1 / 6), other))
        return found

    def _place(self, support: tuple[int, ...], needed: set[int], direction: int) -> Place:
        distances = self._distances(support)
        atoms = list(support[::direction])

        def rank(atom: int) -> tuple[float, ...]:
            couplings = (-round(self.neighbours(atom).get(other, 0), _DIGITS) for other in atoms)
            return atom not in needed, distances.get(atom, np.inf), *couplings, direction * atom

        size = max(len(needed), min(_USUAL_WINDOW + len(support) - 1, MAX_WINDOW))
        left = needed.union(distances).difference(support)
        while left and len(atoms) < size:
            atoms.append(min(left, key=rank))
            left.remove(atoms[-1])
        window = self._window(np.array(atoms), self._parities(atoms, len(support)))
        return Place(window, np.array(atoms), len(needed))

    def _parities(self, atoms: list[int], weight: int) -> tuple[tuple[int, ...], ...]:
        """Those on the term's atoms and their neighbours that differ least from the term's own."""
        near = self._strongly_coupled(atoms[:weight])
        for own in map(self.neighbours, atoms[:weight]):
            least = max(_NEIGHBOURLY * max(own.values(), default=0), _NOTICEABLE * self.max_rabi)
            near.update(other for other, size in own.items() if size >= least)
        core = [number for number, atom in enumerate(atoms) if atom in near]
        term = set(range(weight))
        subsets = (s for k in range(len(core)) for s in itertools.combinations(core, k + 1))
        ranked = sorted(subsets, key=lambda s: (term.isdisjoint(s), len(term ^ set(s)), s))
        return tuple(ranked[:_MAX_PARITIES])

    def _window(self, atoms: Array, parities: tuple[tuple[int, ...], ...]) -> Window:
        ising, all_ising = _within(self.interactions.ising_matrix, atoms)
        exchange, _ = _within(self.interactions.exchange_matrix, atoms)
        strengths, all_strengths = _within(self.interactions.strengths, atoms)
        signs = np.where(all_ising - ising.sum(axis=1) < -(10.0**-_DIGITS), -1, 1)
        shifts = signs * self._coarse(all_strengths - strengths.sum(axis=1))
        upper = np.triu_indices(len(atoms), 1)
        numbers = (self.interactions.fields[atoms], ising[upper], exchange[upper], shifts)
        fields, *rest = (tuple((np.round(item, _DIGITS) + 0.0).tolist()) for item in numbers)
        return Window(fields, rest[0], rest[1], rest[2], parities, self.drive)

    def _coarse(self, shifts: Array) -> Array:
        """Round up by a tenth at most, so that a chain's far ends do not tell windows apart."""
        is_felt = shifts > 10.0**-_DIGITS
        exponents = np.log2(np.maximum(shifts / self.max_rabi, 1e-3))
        exponents[exponents < -6] = np.ceil(exponents[exponents < -6])
        return is_felt * self.max_rabi * 2 ** (np.ceil(8 * exponents) / 8)

    def _refusal(self, support: tuple[int, ...], size: int) -> str:
        return (
            f"A term with X or Y on the atoms {list(support)!r:.80} needs a window of {size} "
            f"atoms, past the limit of {MAX_WINDOW}. The window holds the term's atoms, their "
            f"neighbours and the neighbours of those, where neighbours are coupled by more than "
            f"{_STRONG} max_rabi = {_STRONG * self.max_rabi:.3g} rad/µs. Use terms on fewer, "
            "adjacent atoms, a chain or a ladder, or a wider spacing. Terms of Z have no limit."
        )


def _within(matrix: Any, atoms: Array) -> tuple[Array, Array]:
    """The block of a sparse matrix on some atoms, and the sums of their whole rows."""
    block = np.zeros((len(atoms), len(atoms)))
    sums = np.zeros(len(atoms))
    for number, atom in enumerate(atoms):
        row = slice(*matrix.indptr[atom : atom + 2])
        block[number] = (matrix.indices[row] == atoms[:, None]) @ matrix.data[row]
        sums[number] = matrix.data[row].sum()
    return block, sums
