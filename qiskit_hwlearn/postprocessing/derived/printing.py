"""The short form in which results print."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array
from ..result import with_error

_SHOWN = 6


def first_values(evs: Array, stds: Array, bias_bounds: Array | float) -> str:
    columns = np.broadcast_arrays(evs, stds, bias_bounds)
    entries = map(with_error, *(column.ravel()[:_SHOWN] for column in columns))
    return ", ".join(entries) + ", ..." * (np.size(evs) > _SHOWN)
