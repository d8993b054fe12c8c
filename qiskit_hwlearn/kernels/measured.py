"""The operators that parities measure, as one sparse matrix over Pauli strings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, group_by, members
from ..controls.lightcone import measured_operator
from ..controls.settings import AxisSettings, CircuitSettings, Settings
from ..observables.strings import Strings, from_symplectic

MAX_ENTRIES = 4_000_000


class TooLargeError(ValueError):
    """An exact answer is past the size limit. Callers that can give a bound catch this."""


@dataclass(frozen=True, eq=False)
class Measured:
    """Column t·settings + v of ``matrix`` is what parity t measures in setting v.

    Its rows are the ``strings``, in order. ``target`` is an observable over the same rows.
    """

    matrix: Any
    target: Array
    strings: list[Strings]

    def with_coeffs(self, coeffs: Array, floor: Array | float = 0.0) -> list[Strings]:
        """The strings with these coefficients, without those of size up to ``floor``."""
        cuts = np.cumsum([len(batch) for batch in self.strings])[:-1]
        pieces = np.split(np.where(np.abs(coeffs) > floor, coeffs, 0), cuts)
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
    batches, size = [replace(b, owners=np.full(len(b), num_columns)) for b in target], 0
    for batch in _columns(settings, supports):
        size += len(batch)
        _check(size)
        batches.append(batch)
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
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
        columns = term * len(settings) + np.arange(len(settings))
        if isinstance(settings, CircuitSettings):
            for same in members(settings.index):
                x, z, coeffs = measured_operator(
                    settings.unitaries[settings.index[same[0]]], support
                )
                _check(len(coeffs) * len(same))
                for once in from_symplectic(np.zeros(len(coeffs), int), x, z, coeffs):
                    tiled = once.take(np.tile(np.arange(len(once)), len(same)))
                    yield replace(tiled, owners=columns[same].repeat(len(once)))
        else:
            strings = _products(settings, support)
            yield replace(strings, owners=columns[strings.owners])


def _products(settings: AxisSettings, support: tuple[int, ...]) -> Strings:
    """Multiply out the product of n·σ over a support, owned by the number of the setting."""
    rows, coeffs = np.arange(len(settings)), np.ones(len(settings))
    letters = np.zeros((len(rows), 0), dtype=np.uint8)
    for qubit in support:
        axes = settings.zone_axes(settings.zone_of[qubit])[rows]
        kept, letter = np.nonzero(axes)
        _check(len(kept))
        rows, coeffs = rows[kept], coeffs[kept] * axes[kept, letter]
        letters = np.column_stack([letters[kept], letter.astype(np.uint8)])
    return Strings(
        rows, np.broadcast_to(np.array(support, np.int32), letters.shape), letters, coeffs
    )


def _check(size: int) -> None:
    if size > MAX_ENTRIES:
        raise TooLargeError(
            f"Writing this kernel out takes more than the limit of {MAX_ENTRIES:,} Pauli strings. "
            "Use fewer settings or an observable on fewer qubits."
        )
