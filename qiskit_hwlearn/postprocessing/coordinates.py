"""What the axes of a result stand for, and what becomes of that when it is indexed or combined."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, read_only
from .._warn import warn
from ..observables.table import Observables
from ..records.labels import levels_of

DERIVED = "Derived value"
_OBSERVABLE = "observable"


class Dimension(NamedTuple):
    """One axis of a result. One that an index has removed keeps its single value."""

    name: str  # empty if nothing is known of it
    values: Array
    is_scanned: bool = False
    namer: Callable[[int], str] | None = None  # gives text for the values, once that is needed

    @classmethod
    def counted(cls, size: int, name: str = "") -> Dimension:
        return cls(name, np.arange(size))

    def take(self, places: Any) -> Dimension:
        return self._replace(values=read_only(np.asarray(self.values[places])))

    def written_out(self) -> Dimension:
        if self.namer is None:
            return self
        names = np.vectorize(self.namer, otypes=[str])(self.values)
        return self._replace(values=names, namer=None)

    def text(self, place: Any = ()) -> str:
        value = self.take(place).written_out().values.item()
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    def caption(self, place: Any = ()) -> str:
        if self.name == _OBSERVABLE:
            return self.text(place)
        return f"{self.name} = {self.text(place)}" if self.name else f"[{self.text(place)}]"

    def has_values_of(self, other: Dimension) -> bool:
        ours = self.values if self.namer is other.namer else self.written_out().values
        theirs = other.values if self.namer is other.namer else other.written_out().values
        are_numbers = {ours.dtype.kind, theirs.dtype.kind} <= set("iuf")
        if ours.shape == theirs.shape and are_numbers and np.result_type(ours, theirs).kind == "f":
            return np.allclose(ours, theirs, rtol=1e-12, atol=0)
        return np.array_equal(ours, theirs)


class Coordinates(NamedTuple):
    quantity: str
    dimensions: tuple[Dimension, ...] = ()
    fixed: tuple[Dimension, ...] = ()

    @classmethod
    def of_observables(cls, table: Observables) -> Coordinates:
        quantity = "Expectation value"
        shape = table.given_shape
        numbers = np.arange(np.prod(shape, dtype=int))
        named = Dimension(_OBSERVABLE, numbers, namer=table.formula)
        if not shape:
            return cls(quantity, fixed=(named.take(0),))
        if max(shape) < len(numbers):
            names = (f"{_OBSERVABLE}_{axis}" for axis in range(len(shape)))
            return cls(quantity, tuple(map(Dimension.counted, shape, names)))
        listed = [Dimension.counted(1)] * len(shape)
        listed[int(np.argmax(shape))] = named
        return cls(quantity, tuple(listed))

    @classmethod
    def plain(cls, shape: tuple[int, ...], quantity: str = DERIVED) -> Coordinates:
        return cls(quantity, tuple(map(Dimension.counted, shape)))

    @classmethod
    def broadcast(cls, operands: Sequence[Coordinates], shape: tuple[int, ...]) -> Coordinates:
        """Axes are lined up from the right, as by NumPy."""
        found = []
        for axis in range(-len(shape), 0):
            present = (own.dimensions[axis] for own in operands if len(own.dimensions) >= -axis)
            named = [own for own in present if own.name and len(own.values) == shape[axis]]
            _refuse_crossed_axes(named)
            is_kept = named and are_alike(named)
            found.append(named[0] if is_kept else Dimension.counted(shape[axis]))
        fixed = operands[0].fixed if len(operands) == 1 else ()
        return cls(DERIVED, tuple(found), tuple(own for own in fixed if own.is_scanned))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(own.values) for own in self.dimensions)

    @property
    def scanned(self) -> tuple[Dimension, ...]:
        return tuple(own for own in self.dimensions if own.is_scanned)

    @property
    def names(self) -> list[str]:
        """A different one for each dimension, and then for each fixed one."""
        taken = ["evs", "stds", "bias_bounds"]
        for axis, own in enumerate(self.dimensions + self.fixed):
            name = own.name or f"dim_{axis}"
            while name in taken:
                name += "_"
            taken.append(name)
        return taken[3:]

    def caption(self, index: tuple[Any, ...] = (), axes: Sequence[int] = ()) -> str:
        """Name the entry at these places along these axes."""
        chosen = [self.dimensions[a].caption(place) for a, place in zip(axes, index, strict=True)]
        return ", ".join([*(own.caption() for own in self.fixed), *chosen])

    def axis(self, name: str) -> int:
        names = self.names[: len(self.dimensions)]
        if name not in names:
            raise ValueError(f"This result has no axis {name!r}. Its axes are {names}.")
        return names.index(name)

    def merged(self, axes: Sequence[int]) -> Dimension:
        """One axis that runs through all places along these."""
        if len(axes) == 1:
            return self.dimensions[axes[0]]
        sizes = [self.shape[axis] for axis in axes]

        def namer(place: int) -> str:
            return self._replace(fixed=()).caption(np.unravel_index(place, sizes), axes)

        name = " × ".join(self.names[axis] for axis in axes)
        return Dimension(name, np.arange(np.prod(sizes)), is_scanned=True, namer=namer)

    def written_out(self) -> Coordinates:
        lists = (tuple(map(Dimension.written_out, own)) for own in (self.dimensions, self.fixed))
        return Coordinates(self.quantity, *lists)

    def without(self, axes: Sequence[int]) -> Coordinates:
        kept = tuple(own for axis, own in enumerate(self.dimensions) if axis not in axes)
        return Coordinates(DERIVED, kept, tuple(own for own in self.fixed if own.is_scanned))

    def indexed(self, index: Any, shape: tuple[int, ...]) -> Coordinates:
        """Follow NumPy's indexing, which gives this shape. Several arrays at once lose the axes."""
        entries = list(index) if isinstance(index, tuple) else [index]
        entries = [own if _is_basic(own) else np.asarray(own) for own in entries]
        arrays = [own for own in entries if isinstance(own, np.ndarray)]
        places = [place for place, own in enumerate(entries) if isinstance(own, np.ndarray)]
        lists = [own for own in arrays if own.ndim or own.dtype == bool]
        is_moved = bool(lists) and np.ptp(places) >= len(places)
        if is_moved or [own.ndim for own in lists] not in ([], [1]):
            return self.plain(shape, self.quantity)._replace(fixed=self.fixed)
        used = sum(own is not None and own is not Ellipsis for own in entries)
        waiting = list(self.dimensions)
        found = []
        for entry in entries:
            if entry is None:
                found.append(Dimension.counted(1))
            elif entry is Ellipsis:
                found += [waiting.pop(0) for _ in range(len(self.dimensions) - used)]
            else:
                found.append(waiting.pop(0).take(entry))
        kept = tuple(own for own in found + waiting if own.values.ndim)
        fixed = tuple(own for own in found if own.name and not own.values.ndim)
        return Coordinates(self.quantity, kept, self.fixed + fixed)


def _is_basic(entry: Any) -> bool:
    return entry is None or entry is Ellipsis or isinstance(entry, slice)


def _refuse_crossed_axes(named: Sequence[Dimension]) -> None:
    names = list(dict.fromkeys(own.name for own in named))
    if len(names) > 1 and any(own.is_scanned for own in named) and len(named[0].values) > 1:
        raise ValueError(
            f"This would pair the axis {names[0]!r} with the axis {names[1]!r}, as they have the "
            "same length and axes are lined up from the right. Add an axis, as in "
            "result[:, None], or pair them on purpose inside derive."
        )


def points_along(scanned: Sequence[Dimension]) -> Any:
    points = tuple(own.values for own in scanned)
    return points[0] if len(points) == 1 else points or None


def are_alike(dimensions: Sequence[Dimension]) -> bool:
    first = dimensions[0]
    for other in dimensions[1:]:
        if other.name != first.name or other.values.shape != first.values.shape:
            return False
        if not first.has_values_of(other):
            if first.is_scanned:
                warn(
                    f"These results are at different values of {first.name!r}: "
                    f"{first.values.tolist()!s:.60} and {other.values.tolist()!s:.60}. They are "
                    "paired by their places, and the result has no points. To compare like with "
                    "like, select the points that both have."
                )
            return False
    return True


class Scan(NamedTuple):
    """A grid of points. Those that have shots are analysed in the grid's flat order."""

    dimensions: tuple[Dimension, ...]
    has_shots: Array

    @classmethod
    def of(cls, labels: Sequence[str], measured: Sequence[tuple], emptied: Any) -> Scan:
        """``emptied`` has, for some labels, the values of which a selection has left no shot."""
        dimensions = []
        places = []
        for label, values in zip(labels, zip(*measured, strict=True), strict=True):
            points, place = levels_of(np.array([*values, *emptied.get(label, ())]))
            dimensions.append(Dimension(label, read_only(points), is_scanned=True))
            places.append(place[: len(measured)])
        has_shots = np.zeros([len(own.values) for own in dimensions], dtype=bool)
        has_shots[tuple(places)] = True
        return cls(tuple(dimensions), has_shots)

    def spread(self, values: Any, blank: Any = np.nan) -> Array:
        """Turn a first axis along the points that have shots into the axes of the grid."""
        values = np.asarray(values)
        shape = self.has_shots.shape + values.shape[1:]
        if self.has_shots.all():
            return values.reshape(shape)
        filled = np.full(shape, blank, dtype=np.result_type(values, np.asarray(blank)))
        filled[self.has_shots] = values
        return filled
