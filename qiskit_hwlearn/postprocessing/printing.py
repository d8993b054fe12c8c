"""Results as text."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .coordinates import Coordinates

_IN_A_LINE = 6
_ROWS = 10
_COLUMNS = 4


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
    flat = [np.broadcast_to(column, shape).flat for column in columns]
    size = int(np.prod(shape))

    def entry(place: int) -> str:
        return with_error(*(column[place] for column in flat))

    if len(shape) <= 1 and not coordinates.scanned:
        line = ", ".join(map(entry, range(min(size, _IN_A_LINE))))
        return line + f", ... along {extent(coordinates)}" * (size > _IN_A_LINE)
    down = coordinates.dimensions[: max(len(shape) - 1, 1)]
    width = shape[-1] if len(shape) > 1 else 1
    across = range(min(width, _COLUMNS))
    heads = [coordinates.dimensions[-1].caption(place) for place in across] if shape[1:] else [""]
    more = ["..."] * (width > _COLUMNS)
    rows = [[*coordinates.names[: len(down)], *heads, *more]]
    for row in range(min(size // width, _ROWS)):
        index = np.unravel_index(row, shape[: len(down)])
        places = [own.text(place) for own, place in zip(down, index, strict=True)]
        rows.append([*places, *(entry(row * width + column) for column in across), *more])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    fixed = f", at {coordinates.caption()}" if coordinates.fixed else ""
    title = f"{coordinates.quantity} by {extent(coordinates)}{fixed}"
    return "\n".join([title, *lines, *["..."] * (size // width > _ROWS)])
