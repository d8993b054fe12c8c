"""Lists of measurement settings: an axis for every qubit, or a circuit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._archive import Tree, require
from .._arrays import Array, compact, group_by, group_rows, read_only
from .unitary import Unitary

PAULI_AXES = read_only(np.eye(3))
MAX_AXES_BYTES = 4 * 2**30
# Decides between n and -n. No axis that anyone would type is orthogonal to it.
_UP = np.array([0.5772156649, 0.3183098862, 2.7182818285])


@dataclass(frozen=True, eq=False)
class AxisSettings:
    """In setting s, qubit i is measured along ``table[index[zone_of[i], s]]``.

    The index makes a million Pauli settings cost one byte for each qubit and setting.
    """

    table: Array  # (axes, 3), unit vectors
    index: Array  # (zones, settings)
    zone_of: Array  # (qubits,)
    resolution: float = 0.0  # the angle by which rounding may have moved an axis

    @classmethod
    def from_zone_axes(cls, axes: Array, zone_of: Array) -> AxisSettings:
        """Build from unit vectors of shape (settings, zones, 3)."""
        flat = axes.reshape(-1, 3) + 0.0
        first, group = group_rows(flat)
        index = np.ascontiguousarray(compact(group).reshape(axes.shape[:2]).T)
        return cls(flat[first], index, zone_of)

    def __len__(self) -> int:
        return int(self.index.shape[1])

    @property
    def num_qubits(self) -> int:
        return len(self.zone_of)

    @property
    def num_zones(self) -> int:
        return len(self.index)

    def zone_axes(self, zone: int) -> Array:
        return self.table.take(self.index[zone], axis=0)

    def axes(self) -> Array:
        """Write out the axes as a read-only array (settings, qubits, 3)."""
        shape = (len(self), self.num_qubits, 3)
        if self.num_zones == 1:
            return np.broadcast_to(self.zone_axes(0)[:, None], shape)
        if 8 * np.prod(shape, dtype=float) > MAX_AXES_BYTES:
            raise ValueError(
                f"An array of axes of shape {shape} is past the limit of "
                f"{MAX_AXES_BYTES >> 30} GiB. Running, saving and estimating do not need it."
            )
        return read_only(self.table[self.index[self.zone_of].T])

    def take(self, rows: Array | slice) -> AxisSettings:
        return replace(self, index=self.index[:, rows])

    def with_fewest_zones(self) -> AxisSettings:
        """Join the zones that have the same axis in every setting."""
        number: dict[int, list[int]] = {}
        kept: list[int] = []
        new = np.empty(self.num_zones, dtype=np.intp)
        for zone, row in enumerate(self.index):
            twins = number.setdefault(hash(row.tobytes()), [])
            twin = next((i for i in twins if np.array_equal(self.index[kept[i]], row)), len(kept))
            if twin == len(kept):
                twins.append(twin)
                kept.append(zone)
            new[zone] = twin
        if len(kept) == self.num_zones:
            return self
        return replace(self, index=self.index[kept], zone_of=new[self.zone_of])

    def canonical(self) -> tuple[AxisSettings, Array | None]:
        """Choose one of n and -n, and join axes that agree up to round-off.

        Also returns which (zone, setting) was reversed, or ``None`` if none was.
        """
        used = np.zeros(len(self.table), dtype=bool)
        for row in self.index:
            used[row] = True
        reverse = self.table @ _UP < 0
        table = np.where(reverse[:, None], -self.table, self.table)[used]
        table = np.where(np.abs(table) < 1e-14, 0.0, table)
        first, group = group_rows(np.round(table * 2.0**42))
        renumber = np.zeros(len(used), dtype=np.min_scalar_type(len(first)))
        renumber[used] = group
        index = np.empty(self.index.shape, dtype=renumber.dtype)
        for zone, row in enumerate(self.index):
            index[zone] = renumber[row]
        flips = np.array([reverse[row] for row in self.index]) if reverse[used].any() else None
        return replace(self, table=table[first], index=index), flips

    def groups(self) -> tuple[Array, Array]:
        """Group equal settings. See :func:`group_by`."""
        return group_by(self.index)

    @cached_property
    def letters(self) -> Array | None:
        """The letter of each row of ``table``, if all are +X, +Y or +Z."""
        return pauli_letters(self.table)

    def to_tree(self) -> Tree:
        names = ("table", "index", "zone_of", "resolution")
        return {"kind": "axes"} | {name: getattr(self, name) for name in names}


@dataclass(frozen=True, eq=False)
class CircuitSettings:
    """In setting s, ``unitaries[index[s]]`` is applied and every qubit is read along Z."""

    unitaries: tuple[Unitary, ...]
    index: Array

    def __len__(self) -> int:
        return len(self.index)

    @property
    def num_qubits(self) -> int:
        return self.unitaries[0].num_qubits

    def axes(self) -> Array:
        raise AttributeError(
            "The settings of a UnitarySet are circuits and have no axes. See `circuits` instead."
        )

    def take(self, rows: Array | slice) -> CircuitSettings:
        return replace(self, index=self.index[rows])

    def groups(self) -> tuple[Array, Array]:
        """Group equal settings. See :func:`group_by`."""
        return group_by([self.index])

    def to_tree(self) -> Tree:
        unitaries = [unitary.to_tree() for unitary in self.unitaries]
        return {"kind": "circuits", "unitaries": unitaries, "index": self.index}


Settings: TypeAlias = AxisSettings | CircuitSettings


def unit_axes(axes: ArrayLike) -> Array:
    """Check and normalise an array whose last dimension holds x, y and z."""
    try:
        if np.iscomplexobj(axes):
            raise TypeError("they are complex")
        vectors = np.asarray(axes, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Axes must be an array of real (x, y, z) vectors: {error}.") from None
    if vectors.ndim < 2 or vectors.shape[-1] != 3 or vectors.size == 0:
        raise ValueError(
            f"Axes must be a non-empty list of (x, y, z) vectors, got shape {vectors.shape}."
        )
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    faulty = ~np.isfinite(lengths[..., 0]) | (lengths[..., 0] < 1e-12)
    if faulty.any():
        where = np.argwhere(faulty)[0].tolist()
        raise ValueError(
            f"The axis at {where} is {vectors[tuple(where)].tolist()}: it has zero length or is "
            "not finite. Give a direction such as (0, 0, 1)."
        )
    # Unit vectors keep their last digit, so that they read back from a table as they were.
    return vectors / np.where(np.abs(lengths - 1) < 1e-15, 1.0, lengths)


def pauli_letters(axes: Array) -> Array | None:
    letters = axes.argmax(axis=1)
    return letters.astype(np.uint8) if np.abs(axes - PAULI_AXES[letters]).max() < 1e-14 else None


def same_settings(first: Settings, second: Settings) -> bool:
    if first is second:
        return True
    if type(first) is not type(second) or len(first) != len(second):
        return False
    ours, theirs = first.to_tree(), second.to_tree()
    return all(
        np.array_equal(value, theirs[key])
        if isinstance(value, np.ndarray)
        else value == theirs[key]
        for key, value in ours.items()
    )


def concatenate(lists: Sequence[Settings]) -> Settings:
    """Join lists of one kind."""
    if len(lists) == 1:
        return lists[0]
    circuits = [item for item in lists if isinstance(item, CircuitSettings)]
    if circuits:
        number: dict[Unitary, int] = {}
        index = [
            np.array([number.setdefault(unitary, len(number)) for unitary in item.unitaries])[
                item.index
            ]
            for item in circuits
        ]
        return CircuitSettings(tuple(number), np.concatenate(index))
    axes = [item for item in lists if isinstance(item, AxisSettings)]
    first, zone_of = group_by(item.zone_of for item in axes)
    offsets = np.cumsum([0, *(len(item.table) for item in axes)])
    dtype = np.min_scalar_type(offsets[-1])
    rows = [
        item.index[item.zone_of[first]].astype(dtype, copy=False) + dtype.type(offset)
        for item, offset in zip(axes, offsets, strict=False)
    ]
    table = np.concatenate([item.table for item in axes])
    # Rounding disturbs a fit by its root mean square over the settings.
    squares = [item.resolution**2 for item in axes]
    resolution = float(np.sqrt(np.average(squares, weights=list(map(len, axes)))))
    return AxisSettings(table, np.concatenate(rows, axis=1), zone_of, resolution)


def settings_from_tree(tree: Tree) -> Settings:
    index = tree["index"]
    require(index.dtype.kind in "iu" and index.min() >= 0, "a setting's index is not a number")
    if tree["kind"] == "circuits":
        unitaries = tuple(Unitary.from_tree(item) for item in tree["unitaries"])
        require(index.ndim == 1 and index.max() < len(unitaries), "a circuit is missing")
        return CircuitSettings(unitaries, index)
    table, zone_of = tree["table"], tree["zone_of"]
    require(np.allclose(np.linalg.norm(table.reshape(len(table), 3), axis=1), 1), "a bad axis")
    require(index.ndim == 2 and index.max() < len(table), "an axis is missing")
    require(zone_of.ndim == 1 and 0 <= zone_of.min() <= zone_of.max() < len(index), "a bad zone")
    return AxisSettings(table, index, zone_of, float(tree["resolution"]))
