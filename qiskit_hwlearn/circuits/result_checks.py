"""Signs that what a sampler returned is not a set of independent shots."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._arrays import members
from .experiment import Pools
from .results import Outcomes, Taken
from .rows import CALIBRATION, Rows

# Outcomes with a smaller chance than this, on every state, are not put down to luck.
_LOG_IMPOSSIBLE = math.log(1e-9)
_ROWS_COMPARED = 64
_NOT_FIRST_IN_HEX_DIGIT = 0b11101110
ALL_ZEROS = "Every shot read 0 on every qubit, or on all but qubits 0, 4, 8, ..."
MISREADING = (
    "A sampler returns this if it fills in zeros for a backend without memory, or misreads binary "
    "memory as hexadecimal, as BackendSamplerV2 does. Pass the backend to run, and no sampler."
)


def fault_of(taken: Sequence[Taken], pools: Sequence[Pools]) -> str | None:
    """Say why these cannot be true shots, if they cannot."""
    data = [
        (rows.take(own), found.take(own))
        for rows, found in taken
        for own in members(rows.experiment - CALIBRATION)
        if rows.experiment[own[0]] != CALIBRATION
    ]
    if sum(_log_chance_of_repeats(*pair) for pair in data) < _LOG_IMPOSSIBLE:
        return (
            "The sampler returned the same shots for every row of a setting, so they are not "
            "independent. Leave it unseeded, or seed it with a NumPy Generator."
        )
    if not looks_misread(taken):
        return None
    chance = sum(_log_chance_of_zeros(*pair, pools[pair[0].experiment[0]]) for pair in data)
    return f"{ALL_ZEROS} No state does that. {MISREADING}" if chance < _LOG_IMPOSSIBLE else None


def looks_misread(taken: Sequence[Taken]) -> bool:
    """Whether all qubits are 0 that a misreading as hexadecimal leaves at 0."""
    for rows, found in taken:
        is_single = len(rows.circuits[rows.pub[0]].qubits) == 1
        if (found.octets & (1 if is_single else _NOT_FIRST_IN_HEX_DIGIT)).any():
            return False
    return True


def _log_chance_of_zeros(rows: Rows, found: Outcomes, pools: Pools) -> float:
    """Bound the chance that N shots of a qubit all give 0 by ((1 + |mean axis|) / 2)^N."""
    settings = pools.settings.take(rows.pool).as_axes()
    if settings is None or not len(found.octets):
        return 0.0
    width = settings.num_qubits
    qubits = np.flatnonzero(np.arange(width) % 4) if width > 1 else np.array([0])
    return len(found.octets) * math.log((1 + settings.sharpness(qubits, found.shots)) / 2)


def _log_chance_of_repeats(rows: Rows, found: Outcomes) -> float:
    """Bound the chance that rows of one setting agree as they do. It is 1 if any two differ.

    No distribution makes N shots with counts c likelier than Π (c/N)^c does, or N!/Π c! times
    that if their order is ignored.
    """
    order = np.argsort(rows.pool, kind="stable")
    total = 0.0
    for place in np.flatnonzero(np.diff(rows.pool[order]) == 0)[:_ROWS_COMPARED]:
        first = found.take(order[place : place + 1]).octets
        second = found.take(order[place + 1 : place + 2]).octets
        histogram = Counter(map(bytes, first))
        if histogram != Counter(map(bytes, second)):
            return 0.0
        total += sum(count * math.log(count / len(first)) for count in histogram.values())
        is_sorted = np.diff(first, axis=0).any(axis=1).sum() < len(histogram)
        if is_sorted or not np.array_equal(first, second):
            orders = sum(math.lgamma(count + 1) for count in histogram.values())
            total += math.lgamma(len(first) + 1) - orders
    return total
