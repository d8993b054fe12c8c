"""Shots from Pulser. Its keys have the first atom at the left, and 1 is the Rydberg state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ..._archive import present
from ..._arrays import compact
from ...controls.control import Control
from ..batch import Batch
from .counts import read_tally, rows_in, table_of_tallies
from .labels import LabelsLike, labels_of_entries
from .settings import SettingsLike, read_settings, rows_of_entries
from .table import to_batch


def batch_from_pulser(
    settings: SettingsLike, results: Any, labels: LabelsLike | None, drawn_from: Control | None
) -> Batch:
    given = read_settings(settings, letter_order=None)
    entries = [results] if _is_one_run(results) else list(results)
    row_of = rows_of_entries(given, len(entries), "results")
    runs = [entry if isinstance(entry, list | tuple) else [entry] for entry in entries]
    sizes = np.array(list(map(len, runs)))
    entry_of = np.arange(len(runs)).repeat(sizes)
    names = [f"results[{number}]" for number in entry_of]
    finals = list(map(_final_result, chain(*runs), names))
    atoms = _atom_order(finals)
    tallies = [
        read_tally(_counts(final, name), name, given.num_qubits)
        for final, name in zip(finals, names, strict=True)
    ]
    _refuse_hidden_trajectories([own[0] for own in runs if len(own) == 1])
    rows = np.bincount(entry_of, rows_in(tallies), len(runs)).astype(np.intp)
    table = table_of_tallies(tallies, row_of[entry_of], "q0_left", "results")
    table = table._replace(labels=labels_of_entries(labels, rows))
    batch = to_batch(table, given, "from_pulser", drawn_from)
    # A device draws each shot anew, also in the jobs that its limit on runs forces on a setting.
    is_trajectory = (sizes[entry_of] > 1) & ~np.array(list(map(_is_remote, chain(*runs))))
    if is_trajectory.any():  # Other shots stay units of their own.
        run_of = np.arange(len(tallies)).repeat([tally.repeats.sum() for tally in tallies])
        units = np.where(is_trajectory[run_of], run_of, len(tallies) + np.arange(len(run_of)))
        batch = replace(batch, twirl_of=compact(units), twirls_readout=False)
    return replace(batch, provenance=batch.provenance | present(atom_order=atoms))


def _refuse_hidden_trajectories(results: Sequence[Any]) -> None:
    if any(map(_may_pool_trajectories, results)):
        raise ValueError(
            "These results come from a noisy emulator, and do not show which shots share a "
            "trajectory. If it drew several from each, the error bars would be too small. Give "
            "each setting a list of runs with one trajectory each, which are then the units of "
            "the error bar, or pass plain counts if every shot had its own."
        )


def _may_pool_trajectories(result: Any) -> bool:
    """The older emulator has a class for that. The newer averages its states into a mixed one."""
    if _is_history(result):
        return hasattr(result, "n_measures")
    if not hasattr(type(result), "final_state") or "state" not in result.get_result_tags():
        return False
    state = result.get_tagged_results()["state"][-1]
    return bool(abs(state.overlap(state)) < 1 - 1e-6)


def _is_one_run(results: Any) -> bool:
    return isinstance(results, Mapping) or not isinstance(results, Iterable) or _is_history(results)


def _is_history(result: Any) -> bool:
    """What ``QutipEmulator.run`` returns is a sequence too, but over times and not over runs."""
    return hasattr(type(result), "sample_final_state")


def _is_remote(result: Any) -> bool:
    return hasattr(type(result), "batch_id") and isinstance(result, Sequence)


def _final_result(item: Any, name: str) -> Any:
    if _is_history(item):
        return item[-1]
    if _is_remote(item):
        if len(item) != 1:
            raise ValueError(
                f"{name} holds {len(item)} jobs. Give one job for each setting: pass that object "
                "alone, or join the jobs of several, as in [*first, *second]."
            )
        return item[0]
    return item


def _counts(result: Any, name: str) -> Mapping[str, int]:
    if isinstance(result, Mapping):
        return result
    if "bitstring_counts" in getattr(result, "__dict__", ()):  # Other results warn if asked.
        return dict(result.bitstring_counts)
    if not hasattr(type(result), "final_bitstrings"):
        raise TypeError(
            f"{name} is {result!r:.80}. It must be what a Pulser backend's run returns, or counts."
        )
    try:
        return dict(result.final_bitstrings)
    except RuntimeError:
        raise ValueError(
            f"{name} holds no shots from the end of the sequence. Add BitStrings() to the "
            "emulator's observables, or pass the counts from sample_final_state(shots)."
        ) from None


def _atom_order(results: Sequence[Any]) -> list[str] | None:
    orders = [list(map(str, item.atom_order)) for item in results if hasattr(item, "atom_order")]
    for order in orders:
        if order != orders[0]:
            raise ValueError(
                f"The results list their atoms as {orders[0]!r:.120} and as {order!r:.120}, so "
                "qubit i would not be one atom. Run every setting on the same register."
            )
    return orders[0] if orders else None
