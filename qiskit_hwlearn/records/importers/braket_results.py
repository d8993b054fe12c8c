"""Shots from Amazon Braket: analog tasks, as on Aquila, and tasks of circuits."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._archive import Tree, present
from ..._arrays import Array
from ..._checks import counted
from ..._hashing import digest
from ..._warn import warn
from ...controls.control import Control
from ..batch import Batch
from .arrays import read_bits
from .labels import LabelsLike, labels_of_entries
from .settings import SettingsLike, read_settings, rows_of_entries
from .table import Table, to_batch


class _Task(NamedTuple):
    """The successful shots of one task."""

    bits: Array  # (shots, sites)
    is_empty: Array  # (shots, sites)
    failed_shots: int = 0
    has_failed: bool = False  # as a whole


class _Shot(NamedTuple):
    status: Any
    pre_sequence: Any
    post_sequence: Any


_NO_SHOTS = np.zeros((0, 0), dtype=bool)


def batch_from_braket(
    settings: SettingsLike, results: Any, labels: LabelsLike | None, drawn_from: Control | None
) -> Batch:
    given = read_settings(settings, letter_order=None)
    entries = list(results) if _is_list(results) else [results]
    row_of = rows_of_entries(given, len(entries), "results")
    items = []
    tasks = []
    shots = np.zeros(len(entries), dtype=np.intp)
    for number, entry in enumerate(entries):
        for place, item in enumerate(entry if _is_list(entry) else [entry]):
            items.append(item)
            tasks.append(_read_task(item, f"results[{number}]" + f"[{place}]" * _is_list(entry)))
            shots[number] += len(tasks[-1].bits)
    tasks = _without_vacant_sites(tasks, given.num_qubits)
    filled = _with_shots(tasks)
    bits = np.concatenate([task.bits for task in filled])
    is_empty = np.concatenate([task.is_empty for task in filled])
    outcome, missing, _ = read_bits(bits, "results", is_empty)
    table = Table(row_of.repeat(shots), outcome, missing, labels=labels_of_entries(labels, shots))
    batch = to_batch(table, given, "from_braket", drawn_from)
    provenance = _provenance(items, tasks)
    if provenance["task_ids"]:  # so that a merge knows these tasks if they are imported again
        batch = replace(batch, identity=digest([provenance["task_ids"], batch.words]))
    _warn_of_losses(provenance, len(batch))
    return replace(batch, provenance=provenance)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, Mapping | str | bytes)


def _read_task(result: Any, name: str) -> _Task:
    if isinstance(result, str | bytes | os.PathLike):
        result = _read_json(result, name)
    if isinstance(result, Mapping) and "shot_outputs" in result:
        return _read_quera(result["shot_outputs"], name)
    if result is not None and not hasattr(result, "measurements"):
        raise TypeError(
            f"{name} is {result!r:.80}, not the result of a Braket task. Pass task.result() for "
            "each setting, batch.results(), or QuEra's JSON with its shot_outputs. Counts alone "
            "do not tell of failed shots."
        )
    if result is None or result.measurements is None:
        return _Task(_NO_SHOTS, _NO_SHOTS, has_failed=True)
    if isinstance(result.measurements, np.ndarray):
        bits = result.measurements[:, np.argsort(result.measured_qubits)]
        return _Task(bits, np.zeros(bits.shape, dtype=bool))
    return _read_analog(result.measurements, name)


def _read_json(source: Any, name: str) -> Any:
    is_text = isinstance(source, bytes) or str(source).lstrip("\ufeff \t\r\n").startswith("{")
    try:
        if not is_text:
            return json.loads(Path(source).read_bytes())
        return json.loads(source if isinstance(source, bytes) else source.lstrip("\ufeff"))
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{name} is {source!r:.80}, which is neither JSON nor a file of it: {error}. Pass "
            "task.result(), or QuEra's JSON as a dict, a string or a path."
        ) from None


def _read_quera(outputs: Any, name: str) -> _Task:
    try:
        shots = [
            _Shot(own["shot_status"], own.get("pre_sequence"), own.get("post_sequence"))
            for own in outputs or ()
        ]
    except (AttributeError, KeyError, TypeError):
        raise ValueError(
            f"The shot_outputs of {name} are {outputs!r:.80}. Each must have a shot_status, a "
            "pre_sequence and a post_sequence."
        ) from None
    return _read_analog(shots, name) if shots else _Task(_NO_SHOTS, _NO_SHOTS, has_failed=True)


def _read_analog(shots: Sequence[Any], name: str) -> _Task:
    """Two pictures show where there is a ground-state atom, before and after the pulses."""
    good = [shot for shot in shots if _has_succeeded(shot)]
    if not good:
        return _Task(_NO_SHOTS, _NO_SHOTS, len(shots))
    widths = {len(picture) for s in good for picture in (s.pre_sequence, s.post_sequence)}
    if len(widths) > 1:
        raise ValueError(f"{name} has shots of {sorted(widths)} sites. Fetch the result again.")
    before = np.array([shot.pre_sequence for shot in good])
    after = np.array([shot.post_sequence for shot in good])
    if not np.isin([before, after], (0, 1)).all():
        raise ValueError(f"{name} has pictures with values other than 0 and 1. Fetch it again.")
    return _Task(after == 0, before == 0, len(shots) - len(good))


def _has_succeeded(shot: Any) -> bool:
    status = getattr(shot.status, "value", shot.status)
    has_pictures = shot.pre_sequence is not None and shot.post_sequence is not None
    return status in ("Success", "Completed") and has_pictures  # in Braket's words and QuEra's


def _without_vacant_sites(tasks: list[_Task], num_atoms: int | None) -> list[_Task]:
    """Sites that were left empty on purpose are no qubits of a plan."""
    is_vacant = np.all([task.is_empty.all(axis=0) for task in _with_shots(tasks)], axis=0)
    if np.count_nonzero(~is_vacant) != num_atoms:
        return tasks
    return [
        task._replace(bits=task.bits[:, ~is_vacant], is_empty=task.is_empty[:, ~is_vacant])
        if len(task.bits)
        else task
        for task in tasks
    ]


def _with_shots(tasks: Sequence[_Task]) -> list[_Task]:
    filled = [task for task in tasks if len(task.bits)]
    if not filled:
        raise ValueError(
            f"The records are empty: no shot succeeded in {counted(len(tasks), 'task')}. See "
            "task.metadata() for the cause, and run them again."
        )
    widths = sorted({task.bits.shape[1] for task in filled})
    if len(widths) > 1:
        raise ValueError(f"The results have {widths} sites. Run every setting on one register.")
    return filled


def _provenance(results: Sequence[Any], tasks: Sequence[_Task]) -> Tree:
    known = [item.task_metadata for item in results if getattr(item, "task_metadata", None)]
    # Only the service names its tasks. The local emulator calls them all "rydberg".
    ids = [metadata.id for metadata in known if str(metadata.id).startswith("arn:")]
    if len(set(ids)) < len(ids):
        repeated = next(name for name in ids if ids.count(name) > 1)
        raise ValueError(
            f"The task {repeated!r} appears twice, which would make the error bars too small. "
            "Give each result once."
        )
    devices = sorted({str(metadata.deviceId) for metadata in known})
    return present(
        source="from_braket",
        backend=" and ".join(devices) or None,
        task_ids=ids,
        failed_tasks=sum(task.has_failed for task in tasks),
        failed_shots=sum(task.failed_shots for task in tasks),
        empty_sites=sum(int(task.is_empty.sum()) for task in tasks),
        shots_with_empty_sites=sum(int(task.is_empty.any(axis=1).sum()) for task in tasks),
    )


def _warn_of_losses(provenance: Tree, num_shots: int) -> None:
    notes = [
        f"Left out {counted(provenance[key], noun)}."
        for key, noun in (("failed_tasks", "failed task"), ("failed_shots", "failed shot"))
        if provenance[key]
    ]
    if provenance["empty_sites"]:
        notes.append(
            f"Marked {counted(provenance['empty_sites'], 'empty site')} as missing, in "
            f"{provenance['shots_with_empty_sites']:,} of {num_shots:,} shots. If an empty site "
            "changes the dynamics of its neighbours, keep only full shots with "
            "records.select(~records.missing.any(axis=1))."
        )
    if notes:
        warn(" ".join(notes))
