"""Kernels for settings that are circuits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import Array, slices
from ..controls.circuit_blocks import circuit_blocks
from ..controls.lightcone import all_clifford, clifford_parities
from ..controls.unitary import Unitary
from ..controls.visibility import Hidden
from ..observables.table import Observables
from .groups import CHUNK_ENTRIES, GivenWeights
from .regression import Regression, check_size

Entry = tuple[int, tuple[int, ...], int, float]  # owner, parity, circuit, weight


def circuit_groups(
    unitaries: Sequence[Unitary], counts: Array, used: Array, table: Observables, hidden: Hidden
) -> Iterator[GivenWeights]:
    """Fit to ``counts`` shots of each circuit, and give the weights at the circuits ``used``."""
    find = _clifford_entries if all_clifford(unitaries) else _cone_entries
    terms: dict[int, dict[tuple[int, ...], dict[int, float]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    for owner, parity, circuit, weight in find(unitaries, counts, table, hidden):
        row = terms[len(parity)][(owner, *parity)]
        row[circuit] = row.get(circuit, 0.0) + weight
    for rows in terms.values():
        keys = sorted(rows)
        for chunk in slices(len(keys), CHUNK_ENTRIES // max(len(used), len(unitaries))):
            values = np.zeros((len(keys[chunk]), len(unitaries)))
            for place, key in enumerate(keys[chunk]):
                values[place, list(rows[key])] = list(rows[key].values())
            heads = np.array(keys[chunk])
            yield GivenWeights(heads[:, 0], heads[:, 1:], values[:, used])


def _clifford_entries(
    unitaries: Sequence[Unitary], counts: Array, table: Observables, hidden: Hidden
) -> Iterator[Entry]:
    for strings in table.strings:
        found = [clifford_parities(unitary, strings) for unitary in unitaries]
        shots = np.zeros(len(strings))
        for (rows, _, _), count in zip(found, counts, strict=True):
            shots[rows] += count
        hidden.add(strings.take(shots == 0))
        for circuit, (rows, signs, parities) in enumerate(found):
            weights = signs * strings.coeffs[rows] / shots[rows]
            for owner, bits, weight in zip(strings.owners[rows], parities, weights, strict=True):
                yield int(owner), tuple(np.flatnonzero(bits).tolist()), circuit, weight


def _cone_entries(
    unitaries: Sequence[Unitary], counts: Array, table: Observables, hidden: Hidden
) -> Iterator[Entry]:
    for block in circuit_blocks(unitaries, table):
        check_size(len(block.features), block.features.shape[1], "a light cone")
        regression = Regression(block.features, counts[block.circuits])
        coefs, residuals, _ = regression.solve(block.targets)
        hidden.add_block(block, residuals)
        weights = regression.at_settings(coefs)
        large = np.abs(weights) > 1e-14 * np.abs(weights).max(axis=1, keepdims=True)
        for part, row in zip(*np.nonzero(large), strict=True):
            owner, circuit = int(block.owners[part]), int(block.circuits[row])
            yield owner, block.parities[row], circuit, weights[part, row]
