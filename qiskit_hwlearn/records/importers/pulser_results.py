"""Shots from Pulser. Its keys have the first atom at the left, and 1 is the Rydberg state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ..._archive import present
from ..._arrays import compact
from ..._warn import warn
from ...controls.control import Control
from ..batch import Batch
from .assembly import assemble
from .counts import pack_tallies
from .labels import LabelsLike, labels_of_entries
from .settings import SettingsLike, read_settings, rows_of_entries
from .tallies import read_tally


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
    outcomes = pack_tallies(tallies, "q0_left", "results")
    shots = np.array([tally.repeats.sum() for tally in tallies])
    batch = assemble(given, row_of[entry_of].repeat(shots), outcomes, drawn_from)
    of_entries = np.bincount(entry_of, shots, len(runs)).astype(np.intp)
    _warn_of_hidden_trajectories([own[0] for own in runs if len(own) == 1])
    if sizes.max() > 1:  # The shots of a lone run stay units of their own.
        run_of = np.arange(len(shots)).repeat(shots)
        units = np.where(sizes[entry_of[run_of]] > 1, run_of, len(shots) + np.arange(len(run_of)))
        batch = replace(batch, twirl_of=compact(units), twirls_readout=False)
    provenance = present(source="from_pulser", atom_order=atoms)
    return replace(batch, provenance=provenance, labels=labels_of_entries(labels, of_entries))


def _warn_of_hidden_trajectories(results: Sequence[Any]) -> None:
    if any(map(_may_pool_trajectories, results)):
        warn(
            "These results come from a noisy emulator, and do not show which shots share a "
            "trajectory. If it drew several from each, the error bars are too small. Give each "
            "setting a list of runs with one trajectory each, which are then the units of the "
            "error bar, or pass plain counts if every shot had its own."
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


def _final_result(item: Any, name: str) -> Any:
    if _is_history(item):
        return item[-1]
    if hasattr(type(item), "batch_id") and isinstance(item, Sequence):  # from a remote backend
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
