"""Pauli strings stored by their support, so that cost follows weight and not system size."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from qiskit.quantum_info import PauliList, SparseObservable, SparsePauliOp

from .._arrays import Array, group_by, members

LETTERS = "XYZ"
EXACT_NORM_QUBITS = 8
MAX_KERNEL_STRINGS = 4_000_000
_LETTER_OF_BIT_TERM = np.array([3, 2, 0, 1])  # Qiskit numbers Z, X and Y as 1, 2 and 3.
_ROUND_OFF = 8 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Strings:
    """Pauli strings of one weight, each a term of the observable numbered in ``owners``."""

    owners: Array
    qubits: Array  # (strings, weight), ascending in each row
    letters: Array  # (strings, weight), positions in LETTERS
    coeffs: Array

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def weight(self) -> int:
        return int(self.qubits.shape[1])

    def take(self, rows: Array | slice | list[int]) -> Strings:
        return Strings(self.owners[rows], self.qubits[rows], self.letters[rows], self.coeffs[rows])

    def scaled(self, factors: Array | float) -> Strings:
        return replace(self, coeffs=self.coeffs * factors)

    def in_qubit_order(self) -> Strings:
        """Sort each string's qubits again after they were renumbered."""
        order = np.argsort(self.qubits, axis=1)
        qubits, letters = (np.take_along_axis(a, order, 1) for a in (self.qubits, self.letters))
        return replace(self, qubits=qubits, letters=letters)

    def zone_letters(self, zone_of: Array) -> Array:
        """List 3 * zone + letter for each qubit of each string, in ascending order."""
        return np.sort(zone_of[self.qubits].astype(np.int64) * 3 + self.letters, axis=1)

    def parts(self) -> tuple[Array, Array]:
        """Group the strings that share an owner and a support. See :func:`group_by`."""
        return group_by([self.owners, *self.qubits.T])

    def describe(self, row: int) -> str:
        """Name a term, with its letters in the order of a Qiskit label."""
        letters = "".join(LETTERS[letter] for letter in self.letters[row, ::-1])
        qubits = self.qubits[row, ::-1].tolist()
        if self.weight > 12:
            letters = letters[:12] + "..."
            qubits = [*qubits[:12], "..."]
        return f"{self.coeffs[row]:.3g} * {letters} on qubits [{', '.join(map(str, qubits))}]"


class TooLargeError(ValueError):
    """An exact answer is past the size limit. Callers that can give a bound catch this."""


def check_string_count(count: int) -> None:
    if count > MAX_KERNEL_STRINGS:
        raise TooLargeError(
            f"Writing this kernel out takes more than the limit of {MAX_KERNEL_STRINGS:,} Pauli "
            "strings. Use fewer settings or an observable on fewer qubits."
        )


def by_odds(strings: Strings, odds: Array, power: int) -> Strings:
    """Scale strings by a power of the chance of measuring them, and drop those with none."""
    return strings.take(odds > 0).scaled(odds[odds > 0] ** power)


def collect(batches: Iterable[Strings]) -> tuple[Strings, ...]:
    """Sort strings by weight, owner and support, add up equal ones, and drop those that cancel."""
    by_weight = defaultdict(list)
    for batch in batches:
        by_weight[batch.weight].append(batch)
    collected = []
    for _, same in sorted(by_weight.items()):
        joined = Strings(
            np.concatenate([batch.owners for batch in same]).astype(np.intp),
            np.concatenate([batch.qubits for batch in same]).astype(np.int32),
            np.concatenate([batch.letters for batch in same]).astype(np.uint8),
            np.concatenate([batch.coeffs for batch in same]),
        )
        first, group = group_by([joined.owners, *joined.qubits.T, *joined.letters.T])
        sums = np.zeros(len(first), dtype=joined.coeffs.dtype)
        np.add.at(sums, group, joined.coeffs)
        keep = np.abs(sums) > _ROUND_OFF * np.bincount(group, np.abs(joined.coeffs))
        if keep.any():
            collected.append(replace(joined.take(first[keep]), coeffs=sums[keep]))
    return tuple(collected)


def from_symplectic(owners: Array, x: Array, z: Array, coeffs: Array) -> Iterator[Strings]:
    """Read strings from Qiskit's X and Z bit tables."""
    acting = x | z
    weights = acting.sum(axis=1)
    for rows in members(weights):
        shape = (len(rows), int(weights[rows[0]]))
        qubits = np.nonzero(acting[rows])[1].reshape(shape)
        has_x = x[rows[:, None], qubits]
        has_z = z[rows[:, None], qubits]
        yield Strings(owners[rows], qubits, has_z * (2 - has_x), coeffs[rows])


def from_operator(operator: SparsePauliOp, owner: int = 0) -> Iterator[Strings]:
    """Read a Hermitian ``SparsePauliOp``."""
    paulis = operator.paulis
    owners = np.full(len(paulis), owner)
    return from_symplectic(owners, paulis.x, paulis.z, operator.coeffs.real)


def has_only_paulis(observable: SparseObservable) -> bool:
    return max(observable.bit_terms[:].tolist(), default=0) < len(_LETTER_OF_BIT_TERM)


def from_sparse_observables(observables: Mapping[int, SparseObservable]) -> Iterator[Strings]:
    """Read observables with no projectors, each under the number of its owner."""
    items = observables.values()
    if not items:
        return
    owners = np.repeat(list(observables), [item.num_terms for item in items])
    coeffs = np.concatenate([item.coeffs[:] for item in items])
    qubits = np.concatenate([item.indices[:] for item in items])
    letters = _LETTER_OF_BIT_TERM[np.concatenate([item.bit_terms[:] for item in items])]
    steps = np.diff(np.concatenate([item.boundaries[:] for item in items]).astype(np.intp))
    joints = np.cumsum([item.num_terms + 1 for item in items])[:-1] - 1
    weights: Array = np.delete(steps, joints)
    starts = np.cumsum(weights) - weights
    for rows in members(weights):
        places = starts[rows, None] + np.arange(weights[rows[0]])
        yield Strings(owners[rows], qubits[places], letters[places], coeffs[rows])


def to_operator(
    batches: Iterable[Strings], register: Sequence[int] | Array, constant: float = 0.0
) -> SparsePauliOp:
    """Sum strings into an operator whose qubit i is ``register[i]``, an ascending list."""
    width = len(register)
    codes = [np.full((1, width), 3, dtype=np.uint8)]
    coeffs = [np.array([constant])]
    for batch in batches:
        table = np.full((len(batch), width), 3, dtype=np.uint8)
        np.put_along_axis(table, np.searchsorted(register, batch.qubits), batch.letters, axis=1)
        codes.append(table)
        coeffs.append(batch.coeffs)
    start = int(constant == 0 and sum(map(len, coeffs)) > 1)
    code = np.concatenate(codes)[start:]
    paulis = PauliList.from_symplectic((code == 1) | (code == 2), code < 2)
    return SparsePauliOp(paulis, np.concatenate(coeffs)[start:])


def arrangements(letters: Array) -> list[Array]:
    """List the distinct orders of some letters."""
    words = []
    num_x, num_y, _ = np.bincount(letters, minlength=3)
    for xs in itertools.combinations(range(len(letters)), num_x):
        rest = sorted(set(range(len(letters))) - set(xs))
        for ys in itertools.combinations(rest, num_y):
            word = np.full(len(letters), 2, dtype=np.uint8)
            word[list(xs)] = 0
            word[list(ys)] = 1
            words.append(word)
    return words


def support_of(batches: Iterable[Strings]) -> Array:
    return np.unique(np.concatenate([np.zeros(0, int), *(b.qubits.ravel() for b in batches)]))


def norm_bound(batches: Sequence[Strings], constant: float = 0.0) -> tuple[float, bool]:
    """Return the operator norm of a sum and ``True``, or an upper bound and ``False``."""
    register = support_of(batches)
    if sum(map(len, batches)) > 1 and len(register) <= EXACT_NORM_QUBITS:
        matrix = to_operator(batches, register, constant).to_matrix()
        return float(np.abs(np.linalg.eigvalsh(matrix)).max()), True
    total = abs(constant) + sum(np.abs(batch.coeffs).sum() for batch in batches)
    return float(total), sum(map(len, batches)) <= 1
