"""Find the part of observables that a space of settings cannot see, without writing it out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Array, group_by
from ..observables.strings import Strings
from ..observables.table import Observables
from .channel import map_targets, match_odds
from .circuit_blocks import CircuitBlock, beyond_round_off, circuit_blocks
from .classes import Classes, Parts
from .space import AxisSpace, Space

_MAX_NAMED = 5


class Hidden:
    """A tally of invisible parts: a bound on each one's operator norm, and some of their terms."""

    def __init__(self, num_observables: int) -> None:
        self.bounds = np.zeros(num_observables)
        self.invisible = np.zeros(num_observables, dtype=bool)
        self._terms: list[Strings | tuple[int, str]] = []

    def add(self, strings: Strings, bounds: Array | None = None) -> None:
        """Count strings as invisible, whole or by as much as ``bounds`` says."""
        bounds = np.abs(strings.coeffs) if bounds is None else bounds
        if bounds.any():
            np.add.at(self.bounds, strings.owners, bounds)
            self.invisible[strings.owners[bounds > 0]] = True
            self._terms.append(strings.take(bounds > 0))

    def add_whole(self, owner: int, bound: float, description: str) -> None:
        self.bounds[owner] += bound
        self.invisible[owner] = True
        self._terms.append((owner, description))

    def absorb(self, other: Hidden, owners: Array | None = None) -> None:
        """Add another tally, whose observables have the numbers ``owners`` here."""
        owners = np.arange(len(self.bounds)) if owners is None else owners
        self.bounds[owners] += other.bounds
        self.invisible[owners] |= other.invisible
        for item in other._terms:
            if isinstance(item, Strings):
                self._terms.append(replace(item, owners=owners[item.owners]))
            else:
                self._terms.append((int(owners[item[0]]), item[1]))

    def add_classes(self, classes: Classes) -> None:
        shares = classes.asymmetry() / np.bincount(classes.class_of)
        self.add(classes.strings, shares[classes.class_of])

    def add_residuals(self, strings: Strings, parts: Parts, residuals: Array) -> None:
        """Count what is left of some parts outside a span, under the names of their strings."""
        bounds = np.abs(residuals) @ parts.shape.scales()
        if bounds.any():
            owners = np.concatenate([parts.owners, strings.owners])
            group = group_by([owners, *np.vstack([parts.supports, strings.qubits]).T])[1]
            of_parts, of_strings = np.split(group, [len(bounds)])
            totals = np.bincount(of_parts, bounds, len(group))
            self.add(strings, totals[of_strings] / np.bincount(of_strings)[of_strings])

    def add_block(self, block: CircuitBlock, residuals: Array) -> None:
        for strings in block.strings(residuals):
            self.add(strings)

    def describe(self, owner: int) -> str:
        """Name the largest invisible terms of one observable."""
        named, count = [], 0
        for item in self._terms:
            if isinstance(item, Strings):
                rows = np.flatnonzero(item.owners == owner)
                count += len(rows)
                largest = rows[np.argsort(-np.abs(item.coeffs[rows]))[:_MAX_NAMED]]
                named += [(abs(item.coeffs[row]), item.describe(row)) for row in largest]
            elif item[0] == owner:
                named.append((np.inf, item[1]))
        text = "; ".join(words for _, words in sorted(named, reverse=True)[:_MAX_NAMED])
        return text + (f"; and {count - _MAX_NAMED:,} more" if count > _MAX_NAMED else "")

    def strings(self) -> list[Strings]:
        return [item for item in self._terms if isinstance(item, Strings)]


def find_hidden(space: Space, table: Observables) -> Hidden:
    """Tally what no setting of ``space`` can see of the Pauli strings in ``table``."""
    hidden = Hidden(len(table))
    for strings in table.strings:
        odds = match_odds(space, strings)
        if odds is not None:
            hidden.add(strings.take(odds == 0))
        elif isinstance(space, AxisSpace):
            classes = Classes(strings, space.zone_of)
            hidden.add_classes(classes)
            for parts in () if space.is_free else classes.parts():
                residuals = parts.targets - map_targets(space, parts, 0)
                hidden.add_residuals(strings, parts, beyond_round_off(residuals, parts.targets))
        else:
            # A circuit's parity can mix weights, so all strings are taken at once.
            for block in circuit_blocks(space.unitaries, table):
                hidden.add_block(block, block.unseen())
            break
    return hidden
