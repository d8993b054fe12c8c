"""Shots that come as counts, with an entry for each setting."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, DataBin, PubResult

from ..._arrays import Array, slices
from ..._bits import pack_shots
from ..._checks import is_from, one_of
from ..._warn import warn
from ...controls.control import Control
from ..batch import Batch
from .assembly import Outcomes, assemble
from .labels import LabelsLike, labels_of_entries
from .settings import SettingsLike, read_settings, rows_of_entries
from .tallies import MAX_SHOTS, OneSetting, Tally, is_list, other_width, read_tally

BIT_ORDERS = ("q0_right", "q0_left")
MAX_BITS = 2**35  # 4 GiB once packed


def batch_from_counts(
    settings: SettingsLike,
    counts: Iterable[OneSetting] | OneSetting,
    bit_order: str | None,
    labels: LabelsLike | None,
    drawn_from: Control | None,
) -> Batch:
    one_of(bit_order, "bit_order", (None, *BIT_ORDERS))
    order = bit_order or "q0_right"
    given = read_settings(settings, order)
    _refuse_dict_of_entries(counts)
    items = _one_for_each_setting(counts)
    row_of = rows_of_entries(given, len(items), "counts")
    tallies = [read_tally(item, f"counts[{i}]", given.num_qubits) for i, item in enumerate(items)]
    if given.num_qubits is None:
        _refuse_rows_of_bits(tallies)
    outcomes = pack_tallies(tallies, order, "counts")
    if bit_order is None:
        _warn_of_counters(items, tallies)
    shots = np.array([tally.repeats.sum() for tally in tallies])
    are_ordered = all(tally.form == "shots" for tally in tallies)
    batch = assemble(given, row_of.repeat(shots), outcomes, drawn_from)
    spread = labels_of_entries(labels, shots, are_ordered=are_ordered)
    return replace(batch, labels=spread, provenance={"source": "from_counts"})


def pack_tallies(tallies: Sequence[Tally], bit_order: str, name: str) -> Outcomes:
    filled = {number: tally for number, tally in enumerate(tallies) if len(tally.digits)}
    if not any(tally.repeats.any() for tally in filled.values()):
        raise ValueError(f"The records are empty: there are no shots in {name}.")
    width = next(iter(filled.values())).digits.shape[1]
    for number, tally in filled.items():
        if tally.digits.shape[1] != width:
            raise ValueError(other_width(f"{name}[{number}]", tally.digits.shape[1], width))
    digits = np.concatenate([tally.digits for tally in filled.values()])
    repeats = np.concatenate([tally.repeats for tally in filled.values()])
    bits = digits[:, ::-1] if bit_order == "q0_right" else digits
    return Outcomes(width, pack_repeated(bits, repeats))


def check_size(repeats: Array, bits_per_shot: int) -> None:
    num_shots = int(repeats.sum(dtype=float))
    if num_shots > MAX_SHOTS or num_shots * bits_per_shot > MAX_BITS:
        raise ValueError(
            f"The counts add up to {num_shots:,} shots of {bits_per_shot} bits, past the limit of "
            f"{MAX_SHOTS:,} shots or {MAX_BITS >> 33} GiB of bits. Check that they are counts."
        )


def pack_repeated(bits: Array, repeats: Array) -> Array:
    """Pack each row of ``bits`` as many times as ``repeats`` says."""
    num_qubits = bits.shape[1]
    check_size(repeats, num_qubits)
    num_shots = int(repeats.sum())
    ends = np.cumsum(repeats)
    words = np.empty((num_qubits, -(-num_shots // 64)), dtype="<u8")
    for shots in slices(num_shots, 2**16):
        rows = np.searchsorted(ends, np.arange(shots.start, shots.stop), side="right")
        words[:, shots.start // 64 : -(-shots.stop // 64)] = pack_shots(bits[rows])
    return words


def depends_on_order(tally: Tally) -> bool:
    return bool((tally.digits != tally.digits[:, ::-1]).any())


def _one_for_each_setting(counts: Any) -> list[Any]:
    if isinstance(counts, BitArray):
        return [counts[where] for where in np.ndindex(counts.shape)] if counts.shape else [counts]
    if isinstance(counts, Mapping | DataBin | PubResult | str) or not isinstance(counts, Iterable):
        return [counts]
    if is_from(counts, "pulser") or (is_from(counts, "pandas") and hasattr(counts, "columns")):
        return [counts]  # to be refused with a way out
    items = list(counts)
    is_one_entry = items and all(isinstance(item, str | Real) for item in items)
    if not is_one_entry:
        return items
    return [counts if is_list(counts) else items]


def _refuse_dict_of_entries(counts: Any) -> None:
    if not isinstance(counts, Mapping) or not counts:
        return
    if all(isinstance(value, Mapping | BitArray) or is_list(value) for value in counts.values()):
        raise ValueError(
            f"counts is a dict with a whole entry under each of {list(counts)!r:.80}, but a dict "
            "is read as the counts of one setting. Give a list in the order of the settings. If "
            "the keys are the settings, use from_counts(list(counts), list(counts.values()))."
        )


def _refuse_rows_of_bits(tallies: Sequence[Tally]) -> None:
    """With 2, 4, 8, ... qubits, an array of bits has the shape of a list of histograms."""
    if tallies and all(t.form == "histogram" and (t.repeats == 1).all() for t in tallies):
        raise ValueError(
            "counts holds only zeros and ones, which could be histograms or the bits of shots. "
            "For bits, use from_bits. For histograms, pass settings that state the number of "
            "qubits, such as Plan.from_axes(axes, shots, num_qubits=...)."
        )


def _warn_of_counters(items: Sequence[Any], tallies: Sequence[Tally]) -> None:
    """Qiskit never returns a ``Counter``. Pulser and Braket do, with the other bit order."""
    pairs = zip(items, tallies, strict=True)
    if any(isinstance(item, Counter) and depends_on_order(tally) for item, tally in pairs):
        warn(
            "The counts are a Counter, as Pulser and Braket return, whose keys have qubit 0 at the "
            "left. They were read in Qiskit's order, with qubit 0 at the right. Pass "
            "bit_order='q0_left' or bit_order='q0_right' to say which is meant, or use from_pulser."
        )
