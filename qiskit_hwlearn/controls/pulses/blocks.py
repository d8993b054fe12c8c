"""From observables to weights on the parities after pulses, one Pauli string at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, group_by, sum_by_owner
from ...model.block import Block
from ...model.invisible import Invisible
from ...model.products import Products
from ...observables.strings import Strings
from ...observables.table import Observables
from .response import Deviation, Word
from .ridge import EXACT_BIAS, EXACT_RIDGE, LARGEST_BIAS, Problem, ridge_for, shifted, solved
from .shapes import AT_ONCE, Pulse
from .windows import Lattice, Place

MAX_WINDOWS = 1000
_Z = 2


class Term(NamedTuple):
    """A Pauli string with X or Y, on its window."""

    string: Strings  # of one row
    place: Place
    word: Word

    @property
    def owner(self) -> int:
        return int(self.string.owners[0])

    @property
    def coeff(self) -> float:
        return float(self.string.coeffs[0])


class Sorted(NamedTuple):
    """The strings of some observables, by what it takes to measure them."""

    diagonal: list[Strings]
    terms: list[Term]  # Those of one window follow each other.
    sizes: Array  # Σ |c| over the terms of each observable
    concentrations: Array  # Σ c² / (Σ |c|)² over them, or 1 if there are none

    @classmethod
    def of(cls, table: Observables, lattice: Lattice) -> Sorted:
        """Refuse terms that are too wide, before any is solved."""
        diagonal = []
        terms: list[Term] = []
        for strings in table.strings:
            is_diagonal = (strings.letters == _Z).all(axis=1)
            diagonal.append(strings.take(is_diagonal))
            rows = np.flatnonzero(~is_diagonal).tolist()
            terms += [_term(strings.take([row]), lattice) for row in rows]
        _check_count(len({term.place.window for term in terms}))
        terms.sort(key=lambda term: term.place.window)
        owners = np.array([term.owner for term in terms], dtype=np.intp)
        coeffs = np.array([term.coeff for term in terms])
        sizes = np.bincount(owners, np.abs(coeffs), len(table))
        squares = np.bincount(owners, (coeffs / sizes[owners]) ** 2, len(table))
        return cls(diagonal, terms, sizes, np.where(sizes > 0, squares, 1))

    def ridges(self, shots: float, allow_bias: bool) -> Array:
        if not allow_bias:
            return np.full(len(self.sizes), EXACT_RIDGE)
        return ridge_for(shots, self.concentrations)


class _Parities(NamedTuple):
    owners: Array
    supports: Array
    kernel: Array  # (parities, settings)
    biases: Array


def pulse_blocks(
    strings: Sorted,
    pulses: Sequence[Pulse],
    allow_bias: bool,
    amplitude_error: float,
    counts: Array,
) -> Iterator[Block | Invisible]:
    """The rows of a window have 4^8 unknowns, so its ridge regression works on their overlaps."""
    distinct, fractions, pulse_of = pooled(pulses, counts)
    ridges = strings.ridges(counts.sum(), allow_bias)
    is_at_once = np.array([pulse.shape == AT_ONCE for pulse in pulses])
    parts = []
    for diagonal in filter(len, strings.diagonal):
        if not is_at_once.any():
            yield Invisible.of(diagonal)
            continue
        # A string of Z alone is the mean of its parity over the shots with no pulse.
        kernel = np.outer(diagonal.coeffs, is_at_once * counts.sum() / counts[is_at_once].sum())
        parts.append(_Parities(diagonal.owners, diagonal.qubits, kernel, 0 * diagonal.coeffs))
    for term in strings.terms:
        problem = Problem(term.place.window, term.word, ridges[term.owner], distinct, fractions)
        found = solved(problem, amplitude_error)
        if found.residual > (LARGEST_BIAS if allow_bias else EXACT_BIAS):
            yield Invisible.of(term.string)
            continue
        kernel = term.coeff * found.weights.T / np.array(fractions)
        parts += _on_atoms(term, kernel[:, pulse_of], abs(term.coeff) * found.bias)
    yield from _added_up(parts)


def shifts(
    strings: Sorted,
    pulses: Sequence[Pulse],
    allow_bias: bool,
    counts: Array,
    deviations: Sequence[Deviation],
) -> Array:
    """Bound how far each deviation moves each estimate, shape (deviations, observables)."""
    distinct, fractions, _ = pooled(pulses, counts)
    ridges = strings.ridges(counts.sum(), allow_bias)
    found = np.zeros((len(deviations), len(ridges)))
    for term in strings.terms:
        problem = Problem(term.place.window, term.word, ridges[term.owner], distinct, fractions)
        found[:, term.owner] += [abs(term.coeff) * shifted(problem, own) for own in deviations]
    return found


def pooled(
    pulses: Sequence[Pulse], counts: Array
) -> tuple[tuple[Pulse, ...], tuple[float, ...], Array]:
    """List the distinct pulses in order, their parts of the shots, and each one's number."""
    distinct = tuple(sorted(set(pulses)))
    number = {pulse: place for place, pulse in enumerate(distinct)}
    pulse_of = np.array([number[pulse] for pulse in pulses])
    return distinct, tuple((np.bincount(pulse_of, counts) / counts.sum()).tolist()), pulse_of


def _term(string: Strings, lattice: Lattice) -> Term:
    support = tuple(string.qubits[0].tolist())
    place = lattice.place(support)
    letter_of = dict(zip(support, string.letters[0].tolist(), strict=True))
    return Term(string, place, tuple(letter_of[atom] for atom in place.atoms[: len(support)]))


def _check_count(num_windows: int) -> None:
    if num_windows > MAX_WINDOWS:
        raise ValueError(
            f"The terms with X or Y lie in {num_windows:,} different neighbourhoods, past the "
            f"limit of {MAX_WINDOWS:,}. Use fewer terms at a time, or a regular lattice."
        )


def _on_atoms(term: Term, kernel: Array, bias: float) -> Iterator[_Parities]:
    for parity, own in zip(term.place.window.parities, kernel, strict=True):
        support = np.sort(term.place.atoms[list(parity)])
        yield _Parities(
            term.string.owners, support[None], own[None], np.array([bias / len(kernel)])
        )


def _added_up(parts: list[_Parities]) -> Iterator[Block]:
    """Neighbouring terms use the same parities. Give each one weight, as variances assume."""
    by_size = defaultdict(list)
    for part in parts:
        by_size[part.supports.shape[1]].append(part)
    for same in by_size.values():
        owners, supports, kernel, biases = map(np.concatenate, zip(*same, strict=True))
        first, group = group_by([owners, *supports.T])
        totals = sum_by_owner((len(first), kernel.shape[1]), [(group, kernel)])
        features = Products(supports[first])
        yield Block(
            owners[first], features, kernel=totals.__getitem__, biases=np.bincount(group, biases)
        )
