"""The part of the Hamiltonian that cannot be switched off."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._archive import Tree, require
from ..._arrays import Array, group_rows
from ...observables.strings import Strings
from ...observables.table import Observables

_X, _Y, _Z = range(3)
_ALLOWED = (
    "The interactions may hold Z, ZZ and XX + YY with equal coefficients: terms on one or two "
    "atoms that keep the number of excitations. Leave the drive out of them."
)


@dataclass(frozen=True, eq=False)
class Interactions:
    """H = Σ h_i n_i + Σ V_ij n_i n_j + Σ J_ij (X_i X_j + Y_i Y_j) / 2, in rad/µs."""

    fields: Array  # h
    pairs: Array  # (pairs, 2), each listed once, the lower atom first
    ising: Array  # V
    exchange: Array  # J

    @classmethod
    def of_atoms(cls, positions: Array, c6: float, weakest: float) -> Interactions:
        """V = C₆ / r⁶, for the pairs in which its size is at least ``weakest``."""
        from scipy.spatial import KDTree

        reach = (abs(c6) / weakest) ** (1 / 6)
        pairs = KDTree(positions).query_pairs(reach, output_type="ndarray")
        pairs = pairs[np.lexsort(pairs.T[::-1])]
        distances = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1)
        return cls(np.zeros(len(positions)), pairs, c6 / distances**6, np.zeros(len(pairs)))

    @classmethod
    def of_operator(cls, table: Observables) -> Interactions:
        """Substitute Z = 1 − 2n, and drop the constant."""
        fields = np.zeros(table.num_qubits)
        pairs = np.zeros((0, 2), dtype=np.intp)
        by_letter = np.zeros((0, 3))
        for strings in table.strings:
            _check_letters(strings)
            if strings.weight == 1:
                fields[strings.qubits[:, 0]] -= 2 * strings.coeffs
                continue
            first, pair_of = group_rows(strings.qubits)
            pairs = strings.qubits[first].astype(np.intp)
            by_letter = np.zeros((len(pairs), 3))
            by_letter[pair_of, strings.letters[:, 0]] = strings.coeffs
        _check_exchange(pairs, by_letter)
        np.subtract.at(fields, pairs, 2 * by_letter[:, [_Z]])
        return cls(fields, pairs, 4 * by_letter[:, _Z], 2 * by_letter[:, _X])

    @classmethod
    def from_tree(cls, tree: Tree) -> Interactions:
        found = cls(tree["fields"], tree["pairs"], tree["ising"], tree["exchange"])
        pairs = found.pairs
        require(
            found.fields.ndim == 1
            and pairs.dtype.kind in "iu"
            and pairs.shape == (*found.ising.shape, 2) == (*found.exchange.shape, 2)
            and ((pairs[:, 0] >= 0) & (pairs[:, 0] < pairs[:, 1])).all()
            and (pairs < found.num_atoms).all(),
            "an interaction is out of range",
        )
        numbers = np.concatenate([found.fields, found.ising, found.exchange])
        require(np.isfinite(numbers).all(), "an interaction is not finite")
        return found

    def to_tree(self) -> Tree:
        return {name: getattr(self, name) for name in ("fields", "pairs", "ising", "exchange")}

    @property
    def num_atoms(self) -> int:
        return len(self.fields)

    @cached_property
    def ising_matrix(self) -> Any:
        return self._symmetric(self.ising)

    @cached_property
    def exchange_matrix(self) -> Any:
        return self._symmetric(self.exchange)

    @cached_property
    def strengths(self) -> Any:
        """|V| + 2 |J| for each pair, as a sparse symmetric matrix."""
        return self._symmetric(np.abs(self.ising) + 2 * np.abs(self.exchange))

    @cached_property
    def flip_energy(self) -> float:
        """Bound the energy that it takes to flip one atom."""
        return float((np.abs(self.fields) + self.strengths.sum(axis=1)).max())

    def agrees_with(self, other: Interactions) -> bool:
        """Whether the two differ by no more than round-off."""
        if self is other or self.num_atoms != other.num_atoms:
            return self is other
        gaps = (
            np.abs(self.fields - other.fields).max(),
            abs(self.ising_matrix - other.ising_matrix).max(),
            abs(self.exchange_matrix - other.exchange_matrix).max(),
        )
        return bool(max(gaps) <= 1e-6 * max(self.flip_energy, 1))

    def energies(self) -> Array:
        """The diagonal of H. Atom i is bit i of the row's number."""
        excited = occupations(self.num_atoms)
        total = excited @ self.fields
        for (first, second), coupling in zip(self.pairs, self.ising, strict=True):
            total += coupling * (excited[:, first] & excited[:, second])
        return total

    def hopping(self) -> Any:
        """The rest of H, as a sparse matrix."""
        from scipy.sparse import coo_array

        states = np.arange(2**self.num_atoms)
        rows = [states[:0]]
        columns = [states[:0]]
        values = [np.zeros(0)]
        for (first, second), coupling in zip(self.pairs, self.exchange, strict=True):
            unlike = states[(states >> first ^ states >> second) & bool(coupling) == 1]
            rows.append(unlike)
            columns.append(unlike ^ (1 << int(first) | 1 << int(second)))
            values.append(np.full(len(unlike), coupling))
        places = (np.concatenate(rows), np.concatenate(columns))
        return coo_array((np.concatenate(values), places), shape=(len(states),) * 2).tocsr()

    def _symmetric(self, values: Array) -> Any:
        from scipy.sparse import coo_array

        upper = coo_array((values, tuple(self.pairs.T)), shape=(self.num_atoms,) * 2)
        return (upper + upper.T).tocsr()


def occupations(num_atoms: int) -> Array:
    """n of each atom in each basis state, shape (states, atoms)."""
    return (np.arange(2**num_atoms)[:, None] >> np.arange(num_atoms) & 1).astype(np.uint8)


def excitations(num_atoms: int) -> Array:
    """N = Σ n in each basis state."""
    return np.bitwise_count(np.arange(2**num_atoms)).astype(np.intp)


def _check_letters(strings: Strings) -> None:
    is_allowed = np.zeros(len(strings), dtype=bool)
    if strings.weight <= 2:
        partner = strings.letters[:, 1] if strings.weight == 2 else _Z
        is_allowed = strings.letters[:, 0] == partner
    if not is_allowed.all():
        term = strings.describe(int(is_allowed.argmin()))
        raise ValueError(f"interactions has the term {term}. {_ALLOWED}")


def _check_exchange(pairs: Array, by_letter: Array) -> None:
    differs = ~np.isclose(by_letter[:, _X], by_letter[:, _Y], rtol=1e-9, atol=0)
    if differs.any():
        row = differs.argmax()
        raise ValueError(
            f"interactions has {by_letter[row, _X]:.3g} * XX but {by_letter[row, _Y]:.3g} * YY on "
            f"qubits {pairs[row].tolist()}. {_ALLOWED}"
        )
