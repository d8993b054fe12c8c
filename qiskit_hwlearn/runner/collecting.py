"""Reading finished jobs, and joining their shots into records."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._archive import Tree
from ..circuits.result_checks import fault_of
from ..circuits.results import Taken, paired, to_batches
from ..records.batch import Batch
from ..records.records import Records
from .job_file import JobFile, Part


def collect(run: JobFile, part: Part, result: Any) -> None:
    """Keep a job's shots in its part. Rows that failed become a part of their own, to be retried.

    Raises:
        ValueError: The result holds no true shots.
    """
    assert part.read is not None
    rows = run.rows.take(part.rows)
    outcomes = part.read(result, rows, run.place_of(part).twirling)
    group = run.group_of(part)
    others = [own for own in run.parts if own is not part and run.group_of(own) == group]
    if not rows.is_exact and all(own.is_collected for own in others):
        fault = fault_of([*_taken(run, others), *paired(rows, outcomes)], run.pools)
        if fault:
            raise ValueError(fault)
    # Only now, since equal orders give repeated shots away.
    pairs = paired(rows, outcomes)
    outcomes = [found.shuffled(own) if found.may_be_sorted else found for own, found in pairs]
    failed = np.concatenate([found.shots for found in outcomes]) == 0
    if failed.any():
        reason = f"{failed.sum()} of the {len(failed)} circuits of job {part.job_id} gave no shots"
        run.parts.append(Part(part.rows[failed], withheld=reason))
        part.rows = part.rows[~failed]
    part.outcomes = [own.take(np.flatnonzero(own.shots)) for own in outcomes if own.shots.any()]


def records_of(run: JobFile) -> list[Records | None]:
    """The shots so far, for each state."""
    found = [batch for part in run.parts for batch in part.batches or ()]
    groups = defaultdict(list)
    for part in sorted(run.parts, key=lambda part: part.rows[0]):
        if part.outcomes:
            groups[run.group_of(part)].append(part)
    for group, parts in groups.items():
        batches = to_batches(_taken(run, parts), run.pools, _joint_origin(parts), run.calibrate)
        # Collected twice, these are still the same shots, which a merge must notice.
        found += [
            (experiment, replace(batch, identity=f"{run.name}/{group}/{number}"))
            for number, (experiment, batch) in enumerate(batches)
        ]
    by_state: list[list[Batch]] = [[] for _ in range(run.pools[-1].role.records + 1)]
    for experiment, batch in sorted(found, key=lambda pair: pair[0]):
        by_state[run.pools[experiment].role.records].append(batch)
    return [Records(own) if own else None for own in by_state]


def _taken(run: JobFile, parts: Sequence[Part]) -> list[Taken]:
    return [pair for own in parts for pair in paired(run.rows.take(own.rows), own.outcomes or ())]


def _joint_origin(parts: list[Part]) -> Tree:
    several = {"job_ids": [part.job_id for part in parts]} if len(parts) > 1 else {}
    backends = dict.fromkeys(part.origin["backend"] for part in parts)  # A retry can move some.
    return parts[0].origin | several | {"backend": ", ".join(backends)}
