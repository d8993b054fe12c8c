"""The column that says how often each row's outcome came, and those that only seem to."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...._arrays import group_by
from ..header import Heading, plain_name
from ..table import Table, Totals
from . import cells
from .labels import AS_LABEL, PREFIXES
from .text import Column, TableError

_LONG_RUN = 8  # A histogram may well hold 1, 2, 3.
_LIKE_A_COUNT = frozenset(
    ("n", "num", "number", "freq", "frequency", "weight", "prob", "probability")
) | {"repeats", "repetitions", "reps", "multiplicity", "hits", "events", "total"}


def refuse_unread_counts(columns: Iterable[Column]) -> None:
    """With no column of counts, one of these labels might be meant as that."""
    for column in columns:
        words = plain_name(column.name).split("_")
        is_like = "_".join(words) in _LIKE_A_COUNT or {"count", "counts"} & set(words)
        has_numbers = (cells.typed_number(cell.strip("% ")) >= 0 for cell in column.spellings)
        if is_like and not column.name.startswith(PREFIXES) and any(has_numbers):
            raise TableError(
                f"the column {column.name!r} could say how often each outcome came, or describe "
                f"single shots. Rename it to 'occurrences', with whole numbers, or to "
                f"{AS_LABEL + column.name!r}"
            )


def check_counts(table: Table, heading: Heading, outcome: Heading) -> None:
    """Refuse what could be shot numbers, photon counts or the shots of a whole setting."""
    counts = table.counts
    assert counts is not None
    # ``to_csv`` keeps the order of the shots, so its rows repeat. It is known by its header.
    is_ours = outcome.name.startswith("bitstring_q0_right") or outcome.name == "ones"
    is_sure = (is_ours and heading.name == "count") or plain_name(heading.name) == "occurrences"
    if is_sure or counts.max() == 1:
        return
    goes_on = (np.diff(counts) == 1) | (counts[1:] == counts[0])
    first, setting_of = group_by([table.setting])
    is_of_settings = len(first) < len(counts) and np.array_equal(counts, counts[first][setting_of])
    if counts[0] <= 1 and counts.max() - counts[0] + 1 >= _LONG_RUN and goes_on.all():
        sign = f"runs {counts[0]}, {counts[0] + 1}, {counts[0] + 2}, ... like a shot's number"
    elif heading.role == "shots" and is_of_settings:
        sign = "looks like the shots of a whole setting, repeated in each of its rows"
    elif _has_repeats(table):
        sign = "stands beside rows with the same setting, outcome and labels, as single shots have"
    else:
        return
    raise TableError(
        f"the column {heading.name!r} {sign}. If each row is one shot, rename the column to "
        f"{AS_LABEL + heading.name!r}. If it says how often the row's outcome came, rename it to "
        "'occurrences'"
    )


def _has_repeats(table: Table) -> bool:
    """A label that tells all rows apart, such as a time stamp, does not make them a histogram."""
    labels = [np.unique(values, return_inverse=True)[1] for values in table.labels.values()]
    keys = [table.setting, *(own for own in labels if own.max() + 1 < len(own))]
    if isinstance(table.outcome, Totals):
        keys.append(np.unique(table.outcome.ones, return_inverse=True)[1])
    else:
        marks = (table.outcome, table.missing)
        keys += [key for own in marks if own is not None for key in np.packbits(own, axis=1).T]
    return len(group_by(keys)[0]) < len(table.setting)
