"""Unequal shots per setting, as repeated rows of one shot count."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, read_only

# Aer seeds row i with seed + 2113 i and each shot with the next number, so longer rows overlap.
MAX_ROW_SHOTS = 2048
ANY_ROW_SHOTS = read_only(np.arange(1, MAX_ROW_SHOTS + 1))
MAX_EXTRA = 0.05
# A row takes about as long to set up as this many shots take to run.
_ROW_COST = 10
# To be interleaved, a run needs this many rows. It gets up to the second number if that gives
# the smallest setting several rows.
_FEW_ROWS = 32
_ENOUGH_ROWS = 256
_SHORT_ROW = 128


def row_shots(shots: Array, allowed: Array = ANY_ROW_SHOTS) -> int:
    """Choose among the ascending counts ``allowed``: few rows, and at most 5% extra shots."""
    total = int(shots.sum())
    longest = np.clip(shots.min() // 4, total // _ENOUGH_ROWS, total // _FEW_ROWS)
    allowed = allowed[allowed <= max(longest, _SHORT_ROW, allowed[0])]
    values, repeats = np.unique(shots, return_counts=True)
    rows = repeats @ -(-values[:, None] // allowed)
    executions = rows * allowed
    thrifty = executions <= max(total * (1 + MAX_EXTRA), executions.min())
    return int(allowed[thrifty][(executions + _ROW_COST * rows)[thrifty].argmin()])


def interleave(shots: Array, per_row: int) -> tuple[Array, Array]:
    """Spread each setting's rows evenly over the run.

    Returns each row's setting, and how many rows of that setting come before it.
    """
    counts = -(-shots // per_row)
    setting = np.repeat(np.arange(len(shots)), counts)
    earlier = np.arange(len(setting)) - np.repeat(counts.cumsum() - counts, counts)
    # A setting's rows come early and late in turn, which cancels a steady drift. The golden
    # ratio scatters the settings, so that similar axes are not measured at similar times.
    offset = (0.5 + 0.6180339887 * setting) % 1
    is_odd_one_out = (earlier == counts[setting] - 1) & (earlier % 2 == 0) & (earlier > 0)
    offset[is_odd_one_out] = 0.5
    times = (earlier + np.where(earlier % 2, 1 - offset, offset)) / counts[setting]
    order = np.argsort(times, kind="stable")
    return setting[order], earlier[order]
