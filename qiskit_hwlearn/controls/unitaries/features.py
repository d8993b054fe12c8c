"""What the parities after given circuits measure."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._arrays import Array
from ...model.features import NO_QUBIT
from ...model.invisible import Invisible
from ...model.terms import FeatureSet, JointTerms, Terms, size_refusal
from ...observables.strings import Strings
from ...observables.table import Observables
from .blocks import circuit_blocks
from .lightcone import all_clifford, clifford_parities
from .unitary import Unitary


def circuit_features(unitaries: Sequence[Unitary], table: Observables) -> FeatureSet:
    table = table.expanded()
    invisible = [Invisible.whole(table, owner) for owner in table.unexpanded]
    terms: list[Terms] = []
    if all_clifford(unitaries):
        for strings in table.strings:
            entries = _clifford_entries(unitaries, strings)
            invisible.append(Invisible.of(strings.take(np.array([not e for e in entries]))))
            terms += [_of_string(strings, row, own) for row, own in enumerate(entries) if own]
    else:
        for block in circuit_blocks(unitaries, table):
            if refusal := size_refusal(
                len(block.features), block.features.shape[1], "a light cone"
            ):
                raise ValueError(refusal)
            pairs = list(zip(block.circuits, block.parities, strict=True))
            terms.append(
                _joint(block.owners, block.targets, block.features, pairs, block.invisible)
            )
    return FeatureSet(terms, table.constants, Invisible.joined(invisible))


def _clifford_entries(unitaries: Sequence[Unitary], strings: Strings) -> list[list[Any]]:
    """For each string, the circuits that turn it into a parity, with that parity and its sign."""
    entries: list[list[Any]] = [[] for _ in range(len(strings))]
    for number, unitary in enumerate(unitaries):
        for row, sign, bits in zip(*clifford_parities(unitary, strings), strict=True):
            entries[row].append((number, tuple(np.flatnonzero(bits).tolist()), sign))
    return entries


def _of_string(strings: Strings, row: int, entries: list[Any]) -> JointTerms:
    signs = np.array([[sign] for *_, sign in entries])
    one = strings.take([row])
    return _joint(one.owners, one.coeffs[None], signs, entries, lambda remainder: Invisible())


def _joint(
    owners: Array,
    targets: Array,
    rows: Array,
    entries: list[Any],
    as_invisible: Callable[[Array], Invisible],
) -> JointTerms:
    number: dict[tuple[int, ...], int] = {}
    parity_of = np.array([number.setdefault(entry[1], len(number)) for entry in entries])
    widest = max(map(len, number))
    supports = np.array([(*parity, *[NO_QUBIT] * (widest - len(parity))) for parity in number])
    setting_of = np.array([entry[0] for entry in entries])
    return JointTerms(owners, targets, rows, supports, parity_of, setting_of, as_invisible)
