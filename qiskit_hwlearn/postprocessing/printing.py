"""Results as text."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .coordinates import Coordinates

_IN_A_LINE = 6
_ROWS = 20
_COLUMNS = 6


def with_error(value: complex, std: float, bias: float = 0.0) -> str:
    """Print a value to the second digit of its error."""
    suffix = f" (bias up to {bias:.2g})" if bias else ""
    if not 1e-9 < std < 1e9:
        return f"{value:.9g} ± {std:.2g}{suffix}"
    digits = max(1 - int(np.floor(np.log10(std))), 0)
    return f"{value:.{digits}f} ± {std:.{digits}f}{suffix}"


def extent(coordinates: Coordinates) -> str:
    pairs = zip(coordinates.names, coordinates.dimensions, strict=False)
    return " × ".join(
        f"{repr(name) if own.is_scanned else name} ({len(own.values):,})" for name, own in pairs
    )


def listing(columns: Sequence[Array], coordinates: Coordinates) -> str:
    """A line for a plain list, and otherwise the corner of a table, given values and errors."""
    shape = coordinates.shape
    arrays = [np.broadcast_to(column, shape) for column in columns]
    if len(shape) <= 1 and not coordinates.scanned:
        line = ", ".join(map(with_error, *(own.ravel()[:_IN_A_LINE] for own in arrays)))
        return line + f", ... along {extent(coordinates)}" * (arrays[0].size > _IN_A_LINE)
    fixed = f", at {coordinates.caption()}" if coordinates.fixed else ""
    title = f"{coordinates.quantity} by {extent(coordinates)}{fixed}"
    return "\n".join([title, *_table(arrays, coordinates)])


def _table(arrays: Sequence[Array], coordinates: Coordinates) -> list[str]:
    """The points of a scan run down the page."""
    dimensions = coordinates.dimensions
    order = sorted(range(len(dimensions)), key=lambda axis: not dimensions[axis].is_scanned)
    down = order[:-1] or order
    heights = [coordinates.shape[axis] for axis in down]
    tables = [own.transpose(order).reshape(np.prod(heights), -1) for own in arrays]
    height, width = tables[0].shape
    across = range(min(width, _COLUMNS))
    heads = [dimensions[order[-1]].caption(place) for place in across] if order[1:] else [""]
    more = ["..."] * (width > _COLUMNS)
    rows = [[*(coordinates.names[axis] for axis in down), *heads, *more]]
    for row in range(min(height, _ROWS)):
        index = zip(down, np.unravel_index(row, heights), strict=True)
        entries = map(with_error, *(own[row, :_COLUMNS] for own in tables))
        rows.append([*(dimensions[axis].text(place) for axis, place in index), *entries, *more])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    return lines + ["..."] * (height > _ROWS)
