"""The package's own form of an array of observables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import SparsePauliOp

from .._archive import Tree, present, require
from .._arrays import Array
from .strings import LETTERS, Strings, collect, to_operator
from .symmetric import unexpanded_from_tree
from .unexpanded import Unexpanded

_WRITTEN_TERMS = 3
_WRITTEN_LETTERS = 6


@dataclass(frozen=True, eq=False)
class Observables:
    """Observables numbered in flat order: a constant, Pauli strings and an unexpanded part."""

    num_qubits: int
    shape: tuple[int, ...]
    constants: Array
    strings: tuple[Strings, ...]  # as sorted by ``collect``
    unexpanded: Mapping[int, Unexpanded] = field(default_factory=dict)
    # The observables whose strings are a random sample of a stabilizer group.
    sampled: frozenset[int] = frozenset()
    # Whether the user listed them. Otherwise each is one string that an analysis asked for.
    is_users: bool = True
    # Then the last axis holds the Hermitian A and B of each given observable A + iB.
    is_complex: bool = False

    @classmethod
    def from_strings(
        cls,
        num_qubits: int,
        shape: tuple[int, ...],
        batches: Iterable[Strings],
        unexpanded: Mapping[int, Unexpanded] | None = None,
    ) -> Observables:
        """Collect strings. Those of weight zero become the constants."""
        collected = collect(batches)
        constants = np.zeros(int(np.prod(shape)))
        if collected and collected[0].weight == 0:
            constants[collected[0].owners] = collected[0].coeffs
            collected = collected[1:]
        return cls(num_qubits, shape, constants, collected, unexpanded or {})

    def __len__(self) -> int:
        return len(self.constants)

    def name(self, owner: int) -> str:
        """Say which observable is meant, as the user would index it."""
        if not self.is_users:
            return f"the term {self.select([owner]).strings[0].describe(0)}"
        index = [int(position) for position in np.unravel_index(owner, self.shape)]
        part = f"the {('real', 'imaginary')[index.pop()]} part of " if self.is_complex else ""
        return part + (f"observable {index}" if index else "the observable")

    @property
    def given_shape(self) -> tuple[int, ...]:
        return self.shape[: len(self.shape) - self.is_complex]

    def for_given(self, values: Array, join: np.ufunc) -> Array:
        """Shape a number for each observable as they were given, with both parts joined."""
        shaped = values.reshape(self.shape)
        return np.asarray(join.reduce(shaped, axis=-1)) if self.is_complex else shaped

    def formula(self, number: int) -> str:
        """Write out the observable that was given at this flat place, or begin to."""
        own = self.select([2 * number, 2 * number + 1] if self.is_complex else [number])
        weight = max((batch.weight for batch in own.strings), default=0)
        if own.unexpanded or weight > _WRITTEN_LETTERS:
            return f"observable {number}" if self.given_shape else "observable"
        terms = [
            _term(batch.coeffs[row], "i" * batch.owners[row], batch.letters[row], batch.qubits[row])
            for batch in own.with_constants()
            for row in np.flatnonzero(batch.coeffs)[: _WRITTEN_TERMS + 1]
        ]
        if len(terms) > _WRITTEN_TERMS:  # The number tells apart sums that begin alike.
            terms[1:] = [f"+ ... [{number}]" if self.given_shape else "+ ..."]
        return re.sub("^- ", "-", " ".join(terms).removeprefix("+ ")) or "0"

    def select(self, owners: Array | list[int]) -> Observables:
        """Keep these observables, renumbered in this order."""
        owners = np.asarray(owners, dtype=np.intp)
        kept = []
        for batch in self.strings:
            starts = np.searchsorted(batch.owners, owners)
            counts = np.searchsorted(batch.owners, owners, side="right") - starts
            if counts.any():
                rows = np.arange(counts.sum()) + np.repeat(
                    starts - counts.cumsum() + counts, counts
                )
                kept.append(replace(batch.take(rows), owners=np.arange(len(owners)).repeat(counts)))
        unexpanded = {
            new: self.unexpanded[old]
            for new, old in enumerate(owners.tolist() if self.unexpanded else ())
            if old in self.unexpanded
        }
        shape = (len(owners),)
        sampled = frozenset(
            np.flatnonzero(np.isin(owners, list(self.sampled))).tolist() if self.sampled else ()
        )
        constants = self.constants[owners]
        return Observables(self.num_qubits, shape, constants, tuple(kept), unexpanded, sampled)

    def on_qubits(self, qubits: Sequence[int]) -> Observables:
        """Number these qubits from 0 on. The observables must act on no others."""
        number = np.zeros(self.num_qubits, dtype=np.intp)
        number[list(qubits)] = np.arange(len(qubits))
        batches = [
            replace(b, qubits=number[b.qubits]).in_qubit_order() for b in self.with_constants()
        ]
        unexpanded = {key: own._moved(number, len(qubits)) for key, own in self.unexpanded.items()}
        return self._rebuilt(len(qubits), batches, unexpanded)

    def _rebuilt(
        self, num_qubits: int, batches: Iterable[Strings], unexpanded: Mapping[int, Unexpanded]
    ) -> Observables:
        table = self.from_strings(num_qubits, self.shape, batches, unexpanded)
        return replace(table, sampled=self.sampled, is_complex=self.is_complex)

    def count_strings(self) -> Array:
        return self._tally(batch.owners for batch in self.strings)

    def varying(self) -> Array:
        """Say which observables are more than a constant."""
        mask = self.count_strings() > 0
        mask[list(self.unexpanded)] = True
        return mask

    def act_on(self, qubits: ArrayLike) -> Array:
        """Say which observables act on any of these qubits."""
        mask = np.zeros(len(self), dtype=bool)
        for batch in self.strings:
            mask[batch.owners[np.isin(batch.qubits, qubits).any(axis=1)]] = True
        for owner, observable in self.unexpanded.items():
            mask[owner] |= np.isin(observable._qubits, qubits).any()
        return mask

    def count_supports(self) -> Array:
        return self._tally(batch.owners[batch.parts()[0]] for batch in self.strings)

    def norm_bounds(self) -> Array:
        """Bound the operator norm of each observable, without its constant."""
        bounds = np.zeros(len(self))
        for batch in self.strings:
            np.add.at(bounds, batch.owners, np.abs(batch.coeffs))
        for owner, observable in self.unexpanded.items():
            bounds[owner] += observable._norm_bound
        return bounds

    def _tally(self, owners: Iterable[Array]) -> Array:
        return np.bincount(np.concatenate([np.zeros(0, int), *owners]), minlength=len(self))

    def with_constants(self) -> list[Strings]:
        """List all strings, with the constants as strings of weight zero."""
        nothing = np.zeros((len(self), 0), dtype=int)
        return [Strings(np.arange(len(self)), nothing, nothing, self.constants), *self.strings]

    def replaced(self, owners: Array, others: Observables) -> Observables:
        """Put ``others`` in the places ``owners``."""
        batches = [batch.take(~np.isin(batch.owners, owners)) for batch in self.with_constants()]
        batches += [replace(b, owners=owners[b.owners]) for b in others.with_constants()]
        unexpanded = {key: value for key, value in self.unexpanded.items() if key not in owners}
        unexpanded |= {int(owners[key]): value for key, value in others.unexpanded.items()}
        return self._rebuilt(self.num_qubits, batches, unexpanded)

    def expanded(self, owners: Iterable[int] | None = None) -> Observables:
        """Write these unexpanded observables as Pauli strings, as far as they are small enough."""
        batches = self.with_constants()
        unexpanded = dict(self.unexpanded)
        for owner in self.unexpanded if owners is None else owners:
            strings = unexpanded[owner]._strings(owner)
            if strings is not None:
                batches.extend(strings)
                del unexpanded[owner]
        if len(unexpanded) == len(self.unexpanded):
            return self
        return self._rebuilt(self.num_qubits, batches, unexpanded)

    def operator(self) -> SparsePauliOp:
        """Sum all constants and strings."""
        return to_operator(self.strings, np.arange(self.num_qubits), float(self.constants.sum()))

    @cached_property
    def fingerprints(self) -> list[bytes]:
        """Keys that are equal for observables that agree to about 12 digits."""
        keys = [[constant.tobytes()] for constant in _coarse(self.constants)]
        for batch in self.strings:
            rows = np.column_stack([batch.qubits, batch.letters, _coarse(batch.coeffs)])
            for owner, row in zip(batch.owners.tolist(), rows, strict=True):
                keys[owner].append(row.tobytes())
        for owner, observable in self.unexpanded.items():
            keys[owner].append(repr(observable._to_tree()).encode())
        return [b"|".join(key) for key in keys]

    def to_tree(self) -> Tree:
        return {
            "num_qubits": self.num_qubits,
            "shape": self.shape,
            "constants": self.constants,
            "strings": [vars(batch) for batch in self.strings],
            "symmetric": {str(key): value._to_tree() for key, value in self.unexpanded.items()},
        } | present(sampled=sorted(self.sampled) or None, is_complex=self.is_complex or None)

    @classmethod
    def from_tree(cls, tree: Tree) -> Observables:
        width = int(tree["num_qubits"])
        constants = tree["constants"]
        strings = tuple(Strings(**batch) for batch in tree["strings"])
        require(constants.shape == (np.prod(tree["shape"]),), "observables and shape differ")
        for batch in strings:
            require(
                batch.qubits.shape == batch.letters.shape
                and len(batch) == len(batch.qubits) == len(batch.coeffs)
                and batch.qubits.max() < width
                and batch.letters.max() < 3
                and batch.owners.max() < len(constants),
                "a Pauli string is out of range",
            )
        unexpanded = {int(k): unexpanded_from_tree(v, width) for k, v in tree["symmetric"].items()}
        sampled = frozenset(tree.get("sampled", ()))
        require(sampled <= set(range(len(constants))), "a sampled target is out of range")
        shape = tuple(tree["shape"])
        is_complex = bool(tree.get("is_complex"))
        require(not is_complex or shape[-1:] == (2,), "an imaginary part is missing")
        return cls(width, shape, constants, strings, unexpanded, sampled, is_complex=is_complex)


def _term(coeff: float, unit: str, letters: Array, qubits: Array) -> str:
    factors = [f"{LETTERS[letter]}{qubit}" for letter, qubit in zip(letters, qubits, strict=True)]
    size = f"{abs(coeff):.4g}{unit}"
    return " ".join(["+-"[int(coeff < 0)], *[size] * (size != "1" or not factors), *factors])


def _coarse(values: Array) -> Array:
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2.0**40), exponents - 40) + 0.0
