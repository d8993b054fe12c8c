"""Shots from Pulser. Its keys have the first atom at the left, and 1 is the Rydberg state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..._archive import present
from ...controls.control import Control
from ..batch import Batch
from .counts import batch_of_tallies, pack_tallies
from .labels import LabelsLike
from .settings import SettingsLike, read_settings, rows_of_entries
from .tallies import read_tally


def batch_from_pulser(
    settings: SettingsLike, results: Any, labels: LabelsLike | None, drawn_from: Control | None
) -> Batch:
    given = read_settings(settings, letter_order=None)
    items = [results] if _is_one_run(results) else list(results)
    row_of = rows_of_entries(given, len(items), "results")
    names = [f"results[{number}]" for number in range(len(items))]
    finals = list(map(_final_result, items, names))
    atoms = _atom_order(finals)
    tallies = [
        read_tally(_counts(final, name), name, given.num_qubits)
        for final, name in zip(finals, names, strict=True)
    ]
    outcomes = pack_tallies(tallies, "q0_left", "results")
    batch = batch_of_tallies(given, row_of, tallies, outcomes, labels, drawn_from)
    return replace(batch, provenance=present(source="from_pulser", atom_order=atoms))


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
