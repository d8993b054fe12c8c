"""What the parities after given circuits measure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ..._arrays import Array
from ...model.block import Block, Rows, check_fit_size
from ...model.features import NO_QUBIT
from ...model.invisible import Invisible
from ...model.products import Products
from ...observables.strings import Strings
from ...observables.table import Observables
from .cones import Cone, circuit_cones
from .lightcone import all_clifford, clifford_parities
from .unitary import Unitary

_Entry: TypeAlias = tuple[int, tuple[int, ...]]  # a circuit, and the qubits of a parity after it


def circuit_blocks(unitaries: Sequence[Unitary], table: Observables) -> Iterator[Block | Invisible]:
    yield from (Invisible.whole(table, owner) for owner in table.unexpanded)
    if all_clifford(unitaries):
        for strings in table.strings:
            yield from _of_cliffords(unitaries, strings)
        return
    for cone in circuit_cones(unitaries, table):
        check_fit_size(len(cone.features), cone.features.shape[1], "a light cone")
        entries = list(zip(cone.circuits.tolist(), cone.parities, strict=True))
        features, rows = _modelled(entries, cone.features, len(unitaries))
        for number in range(len(cone.owners)):
            own = replace(cone, owners=cone.owners[[number]], targets=cone.targets[[number]])
            yield Block(own.owners, features, (rows,), (own.targets,), partial(_lack, own))


def _of_cliffords(unitaries: Sequence[Unitary], strings: Strings) -> Iterator[Block | Invisible]:
    """A Clifford circuit turns a string into a parity with a sign, or does not measure it."""
    entries: list[list[_Entry]] = [[] for _ in range(len(strings))]
    signs: list[list[float]] = [[] for _ in range(len(strings))]
    for number, unitary in enumerate(unitaries):
        for row, sign, bits in zip(*clifford_parities(unitary, strings), strict=True):
            entries[row].append((number, tuple(np.flatnonzero(bits).tolist())))
            signs[row].append(sign)
    yield Invisible.of(strings.take(np.array([not own for own in entries])))
    for row in (row for row, own in enumerate(entries) if own):
        features, rows = _modelled(entries[row], np.array(signs[row])[:, None], len(unitaries))
        yield Block(strings.owners[[row]], features, (rows,), (strings.coeffs[[row], None],))


def _modelled(entries: list[_Entry], matrix: Array, num_circuits: int) -> tuple[Products, Rows]:
    number: dict[tuple[int, ...], int] = {}
    places = [number.setdefault(parity, len(number)) * num_circuits + at for at, parity in entries]
    widest = max(map(len, number))
    supports = np.array([(*parity, *[NO_QUBIT] * (widest - len(parity))) for parity in number])
    return Products(supports), Rows(lambda: matrix, np.array(places))


def _lack(cone: Cone, remainders: list[Array], _: list[Array]) -> tuple[Array, Invisible]:
    return np.zeros(1), cone.invisible(remainders[0])
