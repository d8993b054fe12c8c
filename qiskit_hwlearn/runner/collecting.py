"""Reading finished jobs, and joining their shots into records."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._archive import Tree
from ..circuits.classical import as_labels
from ..circuits.load import Load
from ..circuits.pooling import Role
from ..circuits.result_checks import faults_of
from ..circuits.results import Outcomes, sampler_outcomes, to_batches
from ..circuits.schedule import MAX_ROWS
from ..records.batch import Batch
from ..records.records import Records
from .backends.injection import as_sampler_result
from .backends.provider_results import read_provider_result
from .job_file import JobFile, Part


def collect(run: JobFile, part: Part, result: Any, is_unknown: bool) -> list[str]:
    """Keep a job's shots in its part, and return what to warn of.

    Args:
        is_unknown: Whether the result is from a sampler that may sort or misread shots.

    Raises:
        ValueError: The result holds no shots that can be read.
    """
    if part.load is None:
        part.batches = result
        return []
    load = run.loads[part.load]
    if part.rows is not None:
        return _collect_rows(run, part, result)
    if run.layer_noise is not None and not run.place_of(part).is_local:
        result = as_sampler_result(result)
    outcomes = sampler_outcomes(result, load)
    faults = faults_of(outcomes, load, run.pools, is_unknown)
    if is_unknown:
        outcomes = [item.shuffled() for item in outcomes]
    part.batches = _named_batches(outcomes, load, run, part.origin, part.tag)
    return faults


def records_of(run: JobFile) -> list[Records | None]:
    """The shots so far, for each state."""
    found = [batch for part in run.parts for batch in part.batches or ()]
    pieces = defaultdict(list)
    for part in run.parts:
        if part.outcomes and part.load is not None:
            pieces[part.load].append(part)
    for number, own in sorted(pieces.items()):
        origin = _joint_origin(own)
        outcomes = _joined_outcomes(run.loads[number], own)
        found += _named_batches(outcomes, run.loads[number], run, origin, f"{run.name}/{number}")
    return by_state([pools.role for pools in run.pools], found)


def by_state(roles: Sequence[Role], found: Iterable[tuple[int, Batch]]) -> list[Records | None]:
    """Join the batches of each state, given with the numbers of their experiments."""
    batches: list[list[Batch]] = [[] for _ in range(roles[-1].state + 1)]
    for experiment, batch in sorted(found, key=lambda pair: pair[0]):
        batches[roles[experiment].state].append(batch)
    return [Records(own) if own else None for own in batches]


def _collect_rows(run: JobFile, part: Part, result: Any) -> list[str]:
    """Circuits that failed within a vendor's job become a part of their own, to be retried."""
    assert part.rows is not None
    assert part.load is not None
    load = run.loads[part.load]
    widths = load.bits_of_rows[part.rows].tolist()
    first_row = part.load * MAX_ROWS + int(part.rows[0])
    rows, faults = read_provider_result(result, widths, load.shots, str(part.job_id), first_row)
    failed = np.array([not len(bits) for bits in rows])
    if failed.any():
        reason = f"{failed.sum()} of the {len(failed)} circuits of job {part.job_id} gave no shots"
        run.parts.append(Part(part.load, part.rows[failed], withheld=reason))
    part.rows = part.rows[~failed]
    part.outcomes = [bits for bits in rows if len(bits)]
    siblings = [other for other in run.parts if other.load == part.load]
    if all(other.is_collected for other in siblings):
        return faults + faults_of(_joined_outcomes(load, siblings), load, run.pools)
    return faults


def _joined_outcomes(load: Load, pieces: list[Part]) -> list[Outcomes]:
    widths = load.bits_of_rows
    rows = [np.zeros((0, width), dtype=np.uint8) for width in widths]
    for part in pieces:
        for row, bits in zip(np.asarray(part.rows), part.outcomes or (), strict=True):
            rows[row] = bits
    ends = np.cumsum(load.rows_of_pubs)
    pubs = (rows[end - count : end] for end, count in zip(ends, load.rows_of_pubs, strict=True))
    found = []
    for pub, width, labels in zip(pubs, load.widths_of_pubs, load.labels_of_pubs, strict=True):
        bits = np.concatenate(pub)
        shots = np.array(list(map(len, pub)))
        found.append(Outcomes(bits[:, :width], shots, as_labels(labels, bits[:, width:])))
    return found


def _joint_origin(parts: list[Part]) -> Tree:
    several = {"job_ids": [part.job_id for part in parts]} if len(parts) > 1 else {}
    backends = dict.fromkeys(part.origin["backend"] for part in parts)  # A retry can move some.
    return parts[0].origin | several | {"backend": ", ".join(backends)}


def _named_batches(
    outcomes: list[Outcomes], load: Load, run: JobFile, origin: Tree, name: str
) -> list[tuple[int, Batch]]:
    """Collected twice, these are still the same shots, which a merge must notice."""
    batches = to_batches(outcomes, load, run.pools, origin)
    return [
        (experiment, replace(batch, identity=f"{name}/{number}"))
        for number, (experiment, batch) in enumerate(batches)
    ]
