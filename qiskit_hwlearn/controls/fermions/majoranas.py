"""Read Jordan-Wigner strings as products of Majorana operators, whatever their length.

Mode p has c = Z…Z X and d = Z…Z Y, which get the numbers 2 p and 2 p + 1. Two of them form the
Hermitian bilinear −i γ γ′. That of c and d on one mode is its Z = 1 − 2 n.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, members, occurrences, sum_by_owner
from ...observables.strings import Strings, collect
from ...observables.table import Observables

Z = 2  # its place among the letters
ON_QUBITS = "On qubits, LocalPauli() sees it."


@dataclass(frozen=True, eq=False)
class Monomials:
    """Terms that are each a coefficient times the same number of bilinears."""

    owners: Array
    majoranas: Array  # (terms, 2 × bilinears)
    coeffs: Array

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def num_bilinears(self) -> int:
        return self.majoranas.shape[1] // 2

    @property
    def modes(self) -> Array:
        return self.majoranas >> 1

    def take(self, rows: Array) -> Monomials:
        return Monomials(self.owners[rows], self.majoranas[rows], self.coeffs[rows])

    def sorted_by(self, keys: Array) -> Monomials:
        """The same operators with their Majoranas in another order. Each exchange gives −1."""
        exchanges = np.triu(keys[:, :, None] > keys[:, None, :]).sum(axis=(1, 2))
        majoranas = np.take_along_axis(self.majoranas, np.argsort(keys, kind="stable"), axis=1)
        return Monomials(self.owners, majoranas, self.coeffs * (-1.0) ** exchanges)


def read_monomials(batches: Iterable[Strings], most: int) -> tuple[list[Monomials], list[Strings]]:
    """Return the products of up to ``most`` bilinears, and the strings that are no such thing."""
    by_count = defaultdict(list)
    others = []
    for strings in batches:
        is_end = strings.letters != Z
        is_in_bond = np.cumsum(is_end, axis=1) % 2 == 1
        gaps = (np.diff(strings.qubits, axis=1) - 1) * is_in_bond[:, :-1]
        counts = (is_end | ~is_in_bond).sum(axis=1) - is_end.sum(axis=1) // 2 + gaps.sum(axis=1)
        is_read = ~is_in_bond[:, -1] & (counts <= most)
        others += [strings.take(~is_read)] if not is_read.all() else []
        for rows in (np.flatnonzero(is_read)[same] for same in members(counts[is_read])):
            found = _as_bilinears(strings.take(rows), is_in_bond[rows], gaps[rows])
            by_count[found.num_bilinears].append(found)
    return [_joined(same) for _, same in sorted(by_count.items())], others


def _as_bilinears(strings: Strings, is_in_bond: Array, gaps: Array) -> Monomials:
    """X Z…Z P is −i d γ and Y Z…Z P is +i c γ. A Z too many or too few is one more bilinear."""
    is_end = strings.letters != Z
    rows_of_ends, _ = np.nonzero(is_end)
    ends = (2 * strings.qubits[is_end].astype(np.intp) + strings.letters[is_end]).reshape(-1, 2)
    rows_of_bonds = rows_of_ends[::2]
    num_from_y = np.bincount(rows_of_bonds, ends[:, 0] & 1, len(strings))
    ends[:, 0] ^= 1

    rows_of_zs, places = np.nonzero(~is_end & ~is_in_bond)
    gap_of = np.flatnonzero(gaps).repeat(gaps[gaps > 0])
    rows_of_gaps, before = np.divmod(gap_of, max(gaps.shape[1], 1))
    skipped = strings.qubits[rows_of_gaps, before] + 1 + occurrences(gap_of)
    modes = np.concatenate([strings.qubits[rows_of_zs, places], skipped]).astype(np.intp)

    bilinears = np.vstack([ends, 2 * modes[:, None] + [0, 1]])
    order = np.argsort(np.concatenate([rows_of_bonds, rows_of_zs, rows_of_gaps]), kind="stable")
    majoranas = bilinears[order].reshape(len(strings), -1)
    return Monomials(strings.owners, majoranas, strings.coeffs * (-1.0) ** num_from_y)


def _joined(parts: list[Monomials]) -> Monomials:
    return Monomials(
        np.concatenate([part.owners for part in parts]),
        np.vstack([part.majoranas for part in parts]),
        np.concatenate([part.coeffs for part in parts]),
    )


def sizes_by_owner(size: int, parts: Iterable[Strings | Monomials]) -> Array:
    """Add up the sizes of some terms, which bounds the norm of their sum."""
    return sum_by_owner(size, ((part.owners, np.abs(part.coeffs)) for part in parts))


def changed_numbers(table: Observables, tolerance: float) -> list[str]:
    """For each observable that changes the number of either spin, the way out. Else nothing."""
    qubits = np.arange(table.num_qubits)
    size = table.num_qubits // 2
    allowed = tolerance * table.norm_bounds()
    changes = _commutator_sizes(table, qubits // size) > allowed
    is_interleaved = _commutator_sizes(table, qubits % 2) <= allowed
    reorder = (
        "It conserves them if the spins are interleaved as up, down, up, down, as in the lattice "
        "models of Qiskit Nature. Here all of spin up come first. Reorder the FermionicOp before "
        f"mapping it: op.permute_indices([i // 2 + {size} * (i % 2) for i in range({2 * size})]), "
        "and prepare the state in that order too."
    )
    return np.where(changes, np.where(is_interleaved, reorder, ON_QUBITS), "").tolist()


def _commutator_sizes(table: Observables, spin_of: Array) -> Array:
    """Bound the commutators of each observable with the numbers of spin up and of spin down."""
    spins = (collect(_turned(table, spin_of == spin)) for spin in (0, 1))
    return sizes_by_owner(len(table), (strings for batches in spins for strings in batches))


def _turned(table: Observables, is_counted: Array) -> Iterator[Strings]:
    """A number generates rotations about Z, which take each X to Y and each Y to −X in turn."""
    for strings in table.strings:
        has_spin = is_counted[strings.qubits]
        rows, places = np.nonzero((strings.letters != Z) & has_spin)
        turned = strings.take(rows)
        letters = turned.letters[np.arange(len(rows)), places]
        turned.letters[np.arange(len(rows)), places] = 1 - letters
        if len(rows):
            yield replace(turned, coeffs=turned.coeffs * (-1.0) ** letters)
