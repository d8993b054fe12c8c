"""Records in one line."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks import counted
from .batch import Batch
from .labels import label_names

_LEFT_OUT = {"failed_shots": "failed shot", "failed_tasks": "failed task"}


def describe(batches: Sequence[Batch]) -> str:
    shots = counted(sum(map(len, batches)), "shot")
    qubits = counted(batches[0].settings.num_qubits, "qubit")
    lists = {id(batch.settings): len(batch.settings) for batch in batches}
    words = [f"{shots} of {qubits}", counted(sum(lists.values()), "setting")]
    backends = {str(b.provenance["backend"]) for b in batches if "backend" in b.provenance}
    if backends:
        words.append("from " + " and ".join(sorted(backends)))
    if batches[0].totals is not None:
        words.append("totals only")
    words += _losses(batches)
    if any(batch.is_selected for batch in batches):
        words.append("post-selected" if any(batch.sectors for batch in batches) else "selected")
    if names := label_names(batches):
        more = f" and {len(names) - 4} more" if len(names) > 4 else ""
        words.append("labelled by " + " and ".join(map(repr, names[:4])) + more)
    if any(batch.calibration for batch in batches):
        words.append("with readout calibration")
    return f"<Records: {', '.join(words)}>"


def _losses(batches: Sequence[Batch]) -> list[str]:
    missing = sum(int(np.bitwise_count(b.missing).sum()) for b in batches if b.missing is not None)
    words = [counted(missing, "missing outcome")] if missing else []
    sources = {batch.identity: batch.provenance for batch in batches}  # A split import counts once.
    for key, noun in _LEFT_OUT.items():
        if count := sum(source.get(key, 0) for source in sources.values()):
            words.append(f"{counted(count, noun)} left out")
    return words
