"""Pauli strings that zone-wise rotations cannot tell apart.

Two strings are in one class if they differ by a permutation of letters within zones. Only the
mean coefficient of a class is ever visible.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, group_by, members, slices
from ...model.invisible import Invisible
from ...observables.strings import Strings, TooLargeError, arrangements
from . import monomials

MAX_UNKNOWNS = 200_000
MAX_WRITTEN_STRINGS = 300_000


@dataclass(frozen=True, eq=False)
class Shape:
    """How a support meets the zones: ``degrees[i]`` of its qubits lie in ``zones[i]``."""

    zones: tuple[int, ...]
    degrees: tuple[int, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(monomials.count, self.degrees))

    @property
    def num_unknowns(self) -> int:
        return math.prod(self.sizes)

    def rows(self, zone_axes: Array) -> Array:
        """Return m for axes of shape (len(zones), settings, 3)."""
        pairs = zip(zone_axes, self.degrees, strict=True)
        return monomials.row_products([monomials.rows(axes, k) for axes, k in pairs])

    def scales(self) -> Array:
        return monomials.row_products([monomials.scales(k) for k in self.degrees])


@dataclass(frozen=True, eq=False)
class Parts:
    """The visible coordinates of observables on supports of one shape."""

    shape: Shape
    owners: Array
    supports: Array  # (parts, weight)
    targets: Array  # (parts, unknowns)


class Classes:
    """The classes that some strings fall in. ``totals`` has one string of each, with their sum."""

    def __init__(self, strings: Strings, zone_of: Array) -> None:
        self.strings = strings
        self.zone_of = zone_of
        keys = strings.zone_letters(zone_of)
        first, self.class_of = group_by([strings.owners, *strings.qubits.T, *keys.T])
        sums = np.bincount(self.class_of, strings.coeffs)
        self.totals = Strings(
            strings.owners[first], strings.qubits[first], strings.letters[first], sums
        )
        self.zones, self.letters = np.divmod(keys[first], 3)  # sorted by zone, then letter
        self.part_of = self.totals.parts()[1]  # numbers the pairs of an owner and a support
        with np.errstate(over="ignore"):
            ratios = _place_in_run(self.zones) / _place_in_run(keys[first])
            self.sizes = np.rint(ratios.prod(axis=1))

    def invisible(self) -> Invisible:
        """Bound the norm of what each class hides: its strings' distance from their mean."""
        means = self.totals.coeffs / self.sizes
        distance = np.bincount(self.class_of, np.abs(self.strings.coeffs - means[self.class_of]))
        distance += (1 - np.bincount(self.class_of) / self.sizes) * np.abs(self.totals.coeffs)
        own = np.bincount(self.class_of, np.abs(self.strings.coeffs))
        part_of = self.part_of
        round_off = np.maximum(1e-12 * own, 2e-15 * np.bincount(part_of, own)[part_of])
        bounds = np.where(distance > round_off, distance, 0.0) / np.bincount(self.class_of)
        return Invisible.of(self.strings, bounds[self.class_of])

    def by_shape(self) -> Iterator[tuple[Shape, Array, Array]]:
        """Yield each shape, its classes, and each class's position in every zone's monomials."""
        for rows in members(group_by(self.zones.T)[1]):
            zones, starts, degrees = np.unique(
                self.zones[rows[0]], return_index=True, return_counts=True
            )
            num_y, num_z = (
                np.add.reduceat(self.letters[rows] == letter, starts, axis=1, dtype=np.int64)
                for letter in (1, 2)
            )
            shape = Shape(tuple(zones.tolist()), tuple(degrees.tolist()))
            yield shape, rows, monomials.position(num_y, num_z)

    def check_size(self, shape: Shape, rows: Array) -> None:
        if shape.num_unknowns > MAX_UNKNOWNS:
            raise TooLargeError(
                f"The term {self.totals.describe(rows[0])} meets {len(shape.zones)} zones and "
                f"needs {shape.num_unknowns:.3g} unknowns, past the limit of {MAX_UNKNOWNS:,} for "
                "axes other than X, Y and Z. Use LocalPauli, or kernel='shadow' on a random plan."
            )

    def parts(self) -> Iterator[Parts]:
        for shape, rows, positions in self.by_shape():
            self.check_size(shape, rows)
            yield from self.parts_of(shape, rows, positions)

    def parts_of(self, shape: Shape, rows: Array, positions: Array) -> Iterator[Parts]:
        columns = np.ravel_multi_index(tuple(positions.T), shape.sizes)
        values = self.totals.coeffs[rows] / np.sqrt(self.sizes[rows])
        _, first, local = np.unique(self.part_of[rows], return_index=True, return_inverse=True)
        for chunk in slices(len(first), 2**22 // shape.num_unknowns):
            inside = (local >= chunk.start) & (local < chunk.stop)
            targets = np.zeros((chunk.stop - chunk.start, shape.num_unknowns))
            targets[local[inside] - chunk.start, columns[inside]] = values[inside]
            heads = self.totals.take(rows[first[chunk]])
            yield Parts(shape, heads.owners, heads.qubits, targets)


def representatives(parts: Parts, zone_of: Array) -> Strings:
    """Undo :meth:`Classes.parts`: one string of each class, with the sum over the class."""
    largest = np.abs(parts.targets).max(axis=1, keepdims=True)
    rows, columns = np.nonzero(np.abs(parts.targets) > 1e-14 * largest)
    blocks = []
    positions = np.unravel_index(columns, parts.shape.sizes)
    for degree, place in zip(parts.shape.degrees, positions, strict=True):
        ends = monomials.exponents(degree)[place].cumsum(axis=1)
        blocks.append((np.arange(degree)[:, None] >= ends[:, None, :2]).sum(axis=2))
    qubits = parts.supports[rows]
    letters = np.empty(qubits.shape, dtype=np.uint8)
    order = np.argsort(zone_of[qubits], axis=1, kind="stable")
    np.put_along_axis(letters, order, np.hstack(blocks), axis=1)
    coeffs = parts.targets[rows, columns] * parts.shape.scales()[columns]
    return Strings(parts.owners[rows], qubits, letters, coeffs)


def symmetrised(strings: Strings, zone_of: Array) -> Iterator[Strings]:
    """Spread the sum over each class evenly on all strings of the class."""
    if not len(strings):
        return
    classes = Classes(strings, zone_of)
    if classes.sizes.sum() > max(MAX_WRITTEN_STRINGS, 10 * len(strings)):
        raise ValueError(
            f"The answer has {classes.sizes.sum():.3g} Pauli strings, too large to write out: "
            f"the limit is {MAX_WRITTEN_STRINGS:,}. is_visible answers without them."
        )
    totals = classes.totals.scaled(1 / classes.sizes)
    yield totals.take(classes.sizes == 1)
    mixed = np.flatnonzero(classes.sizes > 1)
    for same in members(group_by([*classes.zones[mixed].T, *classes.letters[mixed].T])[1]):
        rows = mixed[same]
        zones = classes.zones[rows[0]]
        letters = classes.letters[rows[0]]
        per_zone = [arrangements(letters[zones == zone]) for zone in np.unique(zones)]
        words = np.array([np.concatenate(choice) for choice in itertools.product(*per_zone)])
        batch = totals.take(rows.repeat(len(words)))
        order = np.argsort(zone_of[batch.qubits], axis=1, kind="stable")
        np.put_along_axis(batch.letters, order, np.tile(words, (len(rows), 1)), axis=1)
        yield batch


def _place_in_run(rows: Array) -> Array:
    """Number the entries of each row from 1, starting anew wherever the value changes."""
    places = np.arange(rows.shape[1])
    starts = np.where(np.diff(rows, axis=1, prepend=-1) != 0, places, 0)
    return places - np.maximum.accumulate(starts, axis=1) + 1
