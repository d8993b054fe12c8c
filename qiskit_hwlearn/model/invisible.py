"""The part of observables that some settings cannot see, without writing it out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array, group_by
from ..observables.strings import Strings
from ..observables.table import Observables

SPAN_TOLERANCE = 1e-10
# The bias of a symmetric observable, relative to its size, that is put down to round-off.
MOMENT_TOLERANCE = 1e-7
_MAX_NAMED = 5


def beyond_round_off(remainders: Array, targets: Array) -> Array:
    """Zero what is left of each target, where that is only round-off."""
    large = np.linalg.norm(remainders, axis=1) > SPAN_TOLERANCE * np.linalg.norm(targets, axis=1)
    return remainders * large[:, None]


class Missed(NamedTuple):
    """An observable that is missed whole."""

    owner: int
    bound: float
    reason: str
    way_out: str = ""  # in place of naming the weakest control of axes that sees it


@dataclass(frozen=True, eq=False)
class Invisible:
    """Pauli strings, each with its part in a bound on the operator norm, and whole observables."""

    terms: tuple[tuple[Strings, Array], ...] = ()
    missed: tuple[Missed, ...] = ()

    @classmethod
    def of(cls, strings: Strings, bounds: Array | None = None) -> Invisible:
        """Count strings as invisible, whole or by as much as ``bounds`` says."""
        bounds = np.abs(strings.coeffs) if bounds is None else bounds
        return cls(((strings.take(bounds > 0), bounds[bounds > 0]),) if bounds.any() else ())

    @classmethod
    def on_supports(
        cls, strings: Strings, owners: Array, supports: Array, bounds: Array
    ) -> Invisible:
        """Share the bound of each owner and support among the strings that lie there."""
        if not bounds.any():
            return cls()
        keys = [np.concatenate([owners, strings.owners]), *np.vstack([supports, strings.qubits]).T]
        of_bounds, of_strings = np.split(group_by(keys)[1], [len(bounds)])
        totals = np.bincount(of_bounds, bounds, len(keys[0]))
        return cls.of(strings, totals[of_strings] / np.bincount(of_strings)[of_strings])

    @classmethod
    def whole(cls, table: Observables, owner: int) -> Invisible:
        observable = table.unexpanded[owner]
        return cls(missed=(Missed(owner, observable._norm_bound, observable._lack()),))

    @classmethod
    def joined(cls, parts: Iterable[Invisible]) -> Invisible:
        listed = list(parts)
        terms = tuple(term for part in listed for term in part.terms)
        return cls(terms, tuple(item for part in listed for item in part.missed))

    @property
    def owners(self) -> Array:
        whole = np.array([item.owner for item in self.missed], dtype=np.intp)
        return np.unique(np.concatenate([whole, *(strings.owners for strings in self.strings)]))

    @property
    def strings(self) -> list[Strings]:
        return [strings for strings, _ in self.terms]

    def __bool__(self) -> bool:
        return bool(self.terms or self.missed)

    def bounds(self, num_observables: int) -> Array:
        """Bound the operator norm of each observable's invisible part."""
        totals = np.zeros(num_observables)
        for strings, bounds in self.terms:
            np.add.at(totals, strings.owners, bounds)
        for item in self.missed:
            totals[item.owner] += item.bound
        return totals

    def describe(self, owner: int) -> str:
        """Name the largest invisible terms of one observable."""
        named = [(np.inf, item.reason) for item in self.missed if item.owner == owner]
        count = 0
        for strings in self.strings:
            rows = np.flatnonzero(strings.owners == owner)
            count += len(rows)
            largest = rows[np.argsort(-np.abs(strings.coeffs[rows]))[:_MAX_NAMED]]
            named += [(abs(strings.coeffs[row]), strings.describe(row)) for row in largest]
        text = "; ".join(words for _, words in sorted(named, reverse=True)[:_MAX_NAMED])
        return text + (f"; and {count - _MAX_NAMED:,} more" if count > _MAX_NAMED else "")
