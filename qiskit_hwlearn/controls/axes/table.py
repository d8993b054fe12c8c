"""A table that gives every zone an axis in every setting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, add_all, compact, group_by, group_rows, read_only
from ..._hashing import hashed
from .letters import NO_LETTER, Letters
from .pulse_errors import PulseErrors

PAULI_AXES = read_only(np.eye(3))
_FEW_AXES = 32  # Searching for each of so few is quicker than marking every entry.
MAX_AXES_BYTES = 4 * 2**30
# Decides between n and -n. No axis that anyone would type is orthogonal to it.
_UP = np.array([0.5772156649, 0.3183098862, 2.7182818285])


@dataclass(frozen=True, eq=False)
class AxisTable:
    """In setting s, qubit i is measured along ``table[index[zone_of[i], s]]``.

    The index makes a million Pauli settings cost one byte for each qubit and setting.
    """

    table: Array  # (axes, 3), unit vectors
    index: Array  # (zones, settings)
    zone_of: Array  # (qubits,)
    resolution: Array | float = 0.0  # the angle by which rounding may have moved each axis
    pulse_errors: PulseErrors | None = None

    @classmethod
    def from_zone_axes(cls, axes: Array, zone_of: Array) -> Self:
        """Build from unit vectors of shape (settings, zones, 3)."""
        flat = axes.reshape(-1, 3) + 0.0
        first, group = group_rows(flat)
        index = np.ascontiguousarray(compact(group).reshape(axes.shape[:2]).T)
        return cls(flat[first], index, zone_of)

    def __len__(self) -> int:
        return int(self.index.shape[1])

    @property
    def resolutions(self) -> Array:
        return np.broadcast_to(self.resolution, len(self.table))

    @property
    def pulse_tilts(self) -> Array:
        """The angle by which the stated error of its pulse may move each axis."""
        errors = self.pulse_errors
        return np.zeros(len(self.table)) if errors is None else np.abs(errors.tilts)

    @property
    def has_pairs(self) -> bool:
        return self.pulse_errors is not None and bool(self.pulse_errors.is_paired.any())

    @property
    def num_zones(self) -> int:
        return len(self.index)

    def zone_axes(self, zone: int) -> Array:
        return self.table.take(self.index[zone], axis=0)

    def axes(self) -> Array:
        """Write out the axes as a read-only array (settings, qubits, 3)."""
        shape = (len(self), len(self.zone_of), 3)
        if self.num_zones == 1:
            return np.broadcast_to(self.zone_axes(0)[:, None], shape)
        if 8 * np.prod(shape, dtype=float) > MAX_AXES_BYTES:
            raise ValueError(
                f"An array of axes of shape {shape} is past the limit of "
                f"{MAX_AXES_BYTES >> 30} GiB. Running, saving and estimating do not need it."
            )
        return read_only(self.table[self.index[self.zone_of].T])

    def bras(self, qubit: int) -> Array:
        """For each setting, the matrix whose rows are the bras of the outcomes 0 and 1."""
        theta, phi = polar_angles(self.zone_axes(self.zone_of[qubit]))
        cos = np.cos(theta / 2)
        sin = np.sin(theta / 2)
        phase = np.exp(-1j * phi)
        return np.stack([cos, sin * phase, sin, -cos * phase], axis=-1).reshape(-1, 2, 2)

    def joined(self, others: Sequence[AxisTable]) -> Self:
        lists: list[AxisTable] = [self, *others]
        leaders, zone_of = group_by(item.zone_of for item in lists)
        offsets = np.cumsum([0, *(len(item.table) for item in lists)])
        dtype = np.min_scalar_type(offsets[-1])
        index = [
            item.index[item.zone_of[leaders]].astype(dtype, copy=False) + dtype.type(offset)
            for item, offset in zip(lists, offsets, strict=False)
        ]
        table = np.concatenate([item.table for item in lists])
        resolutions = np.concatenate([item.resolutions for item in lists])
        errors = None
        if stated := [item.pulse_errors.amplitude.max() for item in lists if item.pulse_errors]:
            # Pulses of which nothing is said are not known to be better than the others.
            parts = (item.pulse_errors or item.errors_of(max(stated), False) for item in lists)
            errors = PulseErrors(*map(np.concatenate, zip(*parts, strict=True)))
        return type(self)(table, np.concatenate(index, axis=1), zone_of, resolutions, errors)

    def errors_of(self, amplitude: float, is_paired: bool) -> PulseErrors:
        """Those of axes that are each played as they are written."""
        areas = polar_angles(self.table)[0]
        return PulseErrors(np.full(len(areas), amplitude), areas, np.full(len(areas), is_paired))

    def take(self, rows: Array | slice) -> Self:
        if isinstance(rows, slice):
            return replace(self, index=self.index[:, rows])
        return replace(self, index=self.index.take(rows, axis=1))  # keeps each zone contiguous

    def simplified(self) -> Self:
        """Join the zones that have the same axis in every setting, and drop unused axes."""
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
        index = self.index if len(kept) == self.num_zones else self.index[kept]
        return replace(self, index=index, zone_of=new[self.zone_of]).trimmed()

    def trimmed(self) -> Self:
        """Drop unused axes. Zones stay apart, even if they happen to have the same axes."""
        if self.index.size < len(self.table):
            kept, index = np.unique(self.index, return_inverse=True)
            return self._on_rows(kept, compact(index))
        used = np.zeros(len(self.table), dtype=bool)
        for row in self.index:
            if len(used) > _FEW_AXES:
                used[row] = True
            else:
                used[[axis for axis in np.flatnonzero(~used).tolist() if axis in row]] = True
        return self._with_rows(np.flatnonzero(used), used.cumsum() - 1)

    def hashes(self) -> Array:
        """The axes n and −n are one measurement, and round-off does not count."""
        signs = np.sign(self.table @ _UP)
        of_axis = hashed(*np.rint(self.table.T * signs * 2.0**30).astype(np.int64))
        of_zone = np.zeros(self.num_zones, dtype=np.uint64)
        np.add.at(of_zone, self.zone_of, hashed(np.arange(len(self.zone_of))))
        pairs = zip(of_zone, self.index, strict=True)
        return add_all(factor * of_axis.take(row) for factor, row in pairs)

    def canonical(self) -> tuple[Self, Array | None]:
        """Choose one of n and -n, and join axes that agree up to round-off and are equally exact.

        Also returns which (zone, setting) was reversed, or ``None`` if none was.
        """
        reverse = self.table @ _UP < 0
        table = np.where(reverse[:, None], -self.table, self.table)
        table = np.where(np.abs(table) < 1e-14, 0.0, table)
        errors = self.pulse_errors and self.pulse_errors.reversed(reverse)
        keys = [np.round(table * 2.0**42), self.resolutions, *([errors.keys()] if errors else [])]
        first, group = group_rows(np.column_stack(keys))
        if errors:
            errors = errors.worst_of(group).take(group)
        flips = np.array([reverse[row] for row in self.index]) if reverse.any() else None
        return replace(self, table=table, pulse_errors=errors)._with_rows(first, group), flips

    def tilted(self, angles: Array) -> Array:
        """The settings with an axis whose angle is not 0."""
        is_tilted = angles > 0
        if not is_tilted.any():
            return np.zeros(0, dtype=np.intp)
        return np.flatnonzero(np.logical_or.reduce([is_tilted[row] for row in self.index]))

    def tilts(self, supports: Array, settings: Array | slice, angles: Array) -> Array:
        """Add up the angles of the axes on each support, shape (supports, settings)."""
        zones, places = np.unique(self.zone_of[supports], return_inverse=True)
        by_zone = angles[self.index[zones][:, settings]]
        return add_all(by_zone[column] for column in places.reshape(supports.shape).T)

    def exact(self) -> Self:
        return replace(self, resolution=0.0, pulse_errors=None)

    def _with_rows(self, kept: Array, new_row: Array) -> Self:
        """Keep some rows of the table, given the new row of each old one."""
        if len(kept) == len(self.table):
            return self
        new_row = new_row.astype(np.min_scalar_type(len(kept)))
        return self._on_rows(kept, np.array([new_row.take(row) for row in self.index]))

    def _on_rows(self, kept: Array, index: Array) -> Self:
        errors = self.pulse_errors and self.pulse_errors.take(kept)
        return type(self)(self.table[kept], index, self.zone_of, self.resolutions[kept], errors)

    def groups(self) -> tuple[Array, Array]:
        """Group equal settings. See :func:`group_by`."""
        return group_by(self.index)

    @cached_property
    def letters(self) -> Letters:
        return Letters(letters_of(self.table), self.index, self.zone_of)

    @property
    def are_paulis(self) -> bool:
        """Whether all axes are +X, +Y or +Z."""
        return bool(self.letters.of_axis.max() < NO_LETTER)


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


def letters_of(axes: Array) -> Array:
    """Give 0, 1 and 2 for +X, +Y and +Z, and ``NO_LETTER`` for other axes."""
    letters = axes.argmax(axis=1).astype(np.uint8)
    letters[np.abs(axes - PAULI_AXES[letters]).max(axis=1) >= 1e-14] = NO_LETTER
    return letters


def polar_angles(axes: Array) -> tuple[Array, Array]:
    """Return θ in [0, π] and φ in (-π, π], with φ = 0 at the poles."""
    x, y, z = np.moveaxis(axes + 0.0, -1, 0)
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def axes_at(theta: Array | float, phi: Array | float) -> Array:
    """Return the unit vectors at angles in radians, with exact zeros at right angles."""
    theta, phi = np.broadcast_arrays(theta, phi)
    factors = np.array([np.sin(theta), np.cos(theta), np.sin(phi), np.cos(phi)])
    sin_theta, cos_theta, sin_phi, cos_phi = np.where(np.abs(factors) < 1e-15, 0.0, factors)
    return np.stack([sin_theta * cos_phi, sin_theta * sin_phi, cos_theta], axis=-1) + 0.0
