"""The operators that parities measure, as one sparse matrix over Pauli strings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, group_by
from ..controls.protocol.estimating import Settings
from ..observables.strings import Strings, check_string_count


@dataclass(frozen=True, eq=False)
class Measured:
    """Column t·settings + v of ``matrix`` is what parity t measures in setting v.

    Its rows are the ``strings``, in order. ``target`` is an observable over the same rows.
    """

    matrix: Any
    target: Array
    strings: list[Strings]

    def with_coeffs(self, coeffs: Array, round_off: Array | float = 0.0) -> list[Strings]:
        """The strings with these coefficients, without those of size up to ``round_off``."""
        cuts = np.cumsum([len(batch) for batch in self.strings])[:-1]
        pieces = np.split(np.where(np.abs(coeffs) > round_off, coeffs, 0), cuts)
        batches = (replace(b, coeffs=c) for b, c in zip(self.strings, pieces, strict=False))
        return [batch.take(batch.coeffs != 0) for batch in batches if batch.coeffs.any()]

    def represented(self, weights: Array) -> list[Strings]:
        """The operator that weights (terms, settings) represent, with round-off removed."""
        flat = weights.ravel()
        return self.with_coeffs(self.matrix @ flat, 1e-14 * (abs(self.matrix) @ np.abs(flat)))


def measured(
    settings: Settings, supports: Sequence[tuple[int, ...]], target: Sequence[Strings] = ()
) -> Measured:
    from scipy.sparse import coo_array

    num_columns = len(supports) * len(settings)
    batches = [replace(b, owners=np.full(len(b), num_columns)) for b in target]
    size = 0
    for batch in _columns(settings, supports):
        size += len(batch)
        check_string_count(size)
        batches.append(batch)
    rows = [np.zeros(0, int)]
    columns = [np.zeros(0, int)]
    values = [np.zeros(0)]
    strings: list[Strings] = []
    for weight in sorted({batch.weight for batch in batches}):
        same = [vars(batch).values() for batch in batches if batch.weight == weight]
        joined = Strings(*map(np.concatenate, zip(*same, strict=True)))
        nobody = np.zeros(len(joined), dtype=np.intp)
        first, row = group_by([nobody, *joined.qubits.T, *joined.letters.T])
        rows.append(row + sum(len(batch) for batch in strings))
        columns.append(joined.owners)
        values.append(joined.coeffs)
        strings.append(replace(joined, owners=nobody).take(first))
    places = (np.concatenate(rows), np.concatenate(columns))
    shape = (sum(map(len, strings)), num_columns + 1)
    matrix = coo_array((np.concatenate(values), places), shape=shape).tocsc()
    return Measured(matrix[:, :-1], matrix[:, [-1]].toarray().ravel(), strings)


def _columns(settings: Settings, supports: Sequence[tuple[int, ...]]) -> Iterator[Strings]:
    for term, support in enumerate(supports):
        for strings in settings.measured(support):
            yield replace(strings, owners=term * len(settings) + strings.owners)
