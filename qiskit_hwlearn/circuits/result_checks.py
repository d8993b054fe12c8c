"""Signs that what a sampler returned is not a set of independent shots."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .load import Block, Load
from .pooling import Pools
from .results import Outcomes, by_experiment

# Outcomes with a smaller chance than this, on every state, are not put down to luck.
_LOG_IMPOSSIBLE = math.log(1e-9)
_ROWS_COMPARED = 64
_BITS_IN_A_HEX_DIGIT = 4


def faults_of(
    outcomes: Sequence[Outcomes], load: Load, pools: Sequence[Pools], is_unknown: bool = False
) -> list[str]:
    """List what to warn of. A sampler that ``is_unknown`` is not given the benefit of the doubt."""
    faults = []
    data = list(by_experiment(outcomes, load))
    if sum(_log_chance_of_repeats(block, found) for _, block, found in data) < _LOG_IMPOSSIBLE:
        faults.append(
            "The sampler returned the same shots for every row of a setting, so the error bars "
            "will be too small. Leave it unseeded, or seed it with a NumPy Generator."
        )
    if not any(_zeroed_if_misread(found).any() for found in outcomes):
        chance = sum(_log_chance_of_zeros(block, found, pools[n]) for n, block, found in data)
        if is_unknown or chance < _LOG_IMPOSSIBLE:
            faults.append(
                "Every shot read 0 on every qubit, or on all but qubits 0, 4, 8, ... "
                + ("No state does that. " if chance < _LOG_IMPOSSIBLE else "")
                + "A sampler returns this if it fills in zeros for a backend without memory, or "
                "misreads binary memory as hexadecimal, as BackendSamplerV2 does. These shots "
                "are then wrong: pass the backend itself to run, and no sampler."
            )
    return faults


def _zeroed_if_misread(found: Outcomes) -> Array:
    """The outcomes of the qubits that a misreading as hexadecimal leaves at 0."""
    return found.bits[:, _zeroed_qubits(found.bits.shape[1])]


def _zeroed_qubits(width: int) -> Array:
    return np.flatnonzero(np.arange(width) % _BITS_IN_A_HEX_DIGIT) if width > 1 else np.array([0])


def _log_chance_of_zeros(block: Block, found: Outcomes, pools: Pools) -> float:
    """Bound the chance that N shots of a qubit all give 0 by ((1 + |mean axis|) / 2)^N."""
    settings = pools.settings.take(block.pools).as_axes()
    if settings is None or not len(found.bits):
        return 0.0
    sharpness = settings.sharpness(_zeroed_qubits(len(block.qubits)), found.shots)
    return len(found.bits) * math.log((1 + sharpness) / 2)


def _log_chance_of_repeats(block: Block, found: Outcomes) -> float:
    """Bound the chance that rows of one setting agree as they do. It is 1 if any two differ.

    No distribution makes N shots with counts c likelier than Π (c/N)^c does, or N!/Π c! times
    that if their order is ignored.
    """
    order = np.argsort(block.pools, kind="stable")
    total = 0.0
    for place in np.flatnonzero(np.diff(block.pools[order]) == 0)[:_ROWS_COMPARED]:
        first = found.row(order[place])
        second = found.row(order[place + 1])
        histogram = Counter(map(bytes, first))
        if histogram != Counter(map(bytes, second)):
            return 0.0
        total += sum(count * math.log(count / len(first)) for count in histogram.values())
        is_sorted = np.diff(first, axis=0).any(axis=1).sum() < len(histogram)
        if is_sorted or not np.array_equal(first, second):
            orders = sum(math.lgamma(count + 1) for count in histogram.values())
            total += math.lgamma(len(first) + 1) - orders
    return total
