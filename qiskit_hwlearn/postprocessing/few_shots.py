"""Keep error bars honest where a variance rests on few shots.

Two shots of a fair coin agree half of the time, and then show no variance at all. So where the
sparsely measured part of an estimate has few degrees of freedom, its variance is pulled up as if
four more shots had scattered like those of the maximally mixed state.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array

# A setting or string with fewer shots is sparsely measured.
FEW_SHOTS = 10
# A shot with this leverage alone decides its fitted mean, so its residual says nothing.
FULL_LEVERAGE = 1 - 1e-9
_ENOUGH_FREEDOM = 30
_IMAGINED_SHOTS = 4


def inflation(leverage: Array) -> Array:
    """The factor that gives a residual the variance of its shot, or 0 where none can."""
    return (leverage <= FULL_LEVERAGE) / np.sqrt(np.maximum(1 - leverage, 1 - FULL_LEVERAGE))


def doubt(shown: Array, worst: Array, few: Array, sparse: Array, noise: Array) -> Array:
    """Return the variance to add to what the data have ``shown``, up to the ``worst`` case.

    Args:
        few: Whether the whole estimate rests on few shots. If they all agree, it gets the worst.
        sparse: The variance of the sparsely measured cells, at the maximally mixed state.
        noise: The sum over those cells of their squared share in it, over their degrees of freedom.
            Its inverse is Satterthwaite's degrees of freedom.
    """
    pull = _IMAGINED_SHOTS * noise / (1 + _IMAGINED_SHOTS * noise) * (noise > 1 / _ENOUGH_FREEDOM)
    added = np.where(few & (shown <= 1e-14 * worst), worst, pull * sparse)
    return np.clip(worst - shown, 0, added)


def doubt_by_setting(
    shown: Array, ranges: Array, squares: Array, freedom: Array, counts: Array
) -> Array:
    """:func:`doubt` for arrays (observables, settings).

    Args:
        ranges: The largest size of a shot's value.
        squares: Its variance at the maximally mixed state.
        freedom: The degrees of freedom of the setting's residuals.
    """
    worst = ranges**2 @ counts
    few = worst < FEW_SHOTS * (1 - 1e-9) * ranges.max(axis=1) ** 2
    cells = squares * (counts * (counts < FEW_SHOTS)) * (freedom > 1 - FULL_LEVERAGE)
    sparse = cells.sum(axis=1)
    cells /= np.where(sparse > 0, sparse, 1)[:, None]
    noise = (cells**2 / np.maximum(freedom, 1 - FULL_LEVERAGE)).sum(axis=1)
    return doubt(shown, worst, few, sparse, noise)
