"""Keep round-off, which differs between processors, from steering a search.

A quasi-Newton descent blows up a difference of 10⁻¹⁶ to 10⁻³ within a hundred steps. Numbers on
a grid far coarser than their round-off are, nearly always, the same on every processor.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array

# An irrational offset keeps simple fractions, which symmetry brings, off the edges between steps.
_OFFSET = 1 / np.sqrt(5)
_SLOPE_BITS = 18
_POINT_BITS = 22
_MEMORY = 20
_LEAST_GAIN = 1e-11
_SUFFICIENT = 1e-4  # Armijo's condition (Nocedal and Wright, Numerical Optimization, section 3.1)


def on_grid(values: ArrayLike, bits: int) -> Array:
    """Round to a multiple of 2^−bits."""
    return np.ldexp(np.floor(np.ldexp(values, bits) + _OFFSET), -bits)


def ranked(values: Array) -> Array:
    """The places of the values from the least up. Of two that nearly tie, the earlier is first."""
    return np.argsort(on_grid(values / (np.abs(values).max(initial=0) or 1), 24), kind="stable")


def minimise(function: Callable[[Array], tuple[float, Array]], start: Array, steps: int) -> Array:
    """Descend by L-BFGS, with points and slopes on grids. SciPy's cannot keep to one."""
    point = on_grid(start, _SLOPE_BITS)
    value, slope = function(point)
    slope = on_grid(slope, _SLOPE_BITS)
    history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    for _ in range(steps):
        direction = _direction(slope, history)
        while (step := on_grid(direction, _POINT_BITS)).any():
            new_value, new_slope = function(point + step)
            if new_value <= value + _SUFFICIENT * (slope @ step):
                break
            direction /= 4
        if not step.any() or value - new_value < _LEAST_GAIN:
            break
        change = on_grid(new_slope, _SLOPE_BITS) - slope
        if step @ change > 0:
            history.append((step, change))
        point = point + step
        value = new_value
        slope = slope + change
    return point


def _direction(slope: Array, history: deque[tuple[Array, Array]]) -> Array:
    if not history:
        return -0.1 * slope / (np.abs(slope).max() or 1)
    direction = -slope
    parts = []
    for step, change in reversed(history):
        parts.append(step @ direction / (step @ change))
        direction = direction - parts[-1] * change
    step, change = history[-1]
    direction *= step @ change / (change @ change)
    for (step, change), part in zip(history, reversed(parts), strict=True):
        direction += (part - change @ direction / (step @ change)) * step
    return direction
