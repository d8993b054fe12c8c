"""Shots that come as counts, with an entry for each setting."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit.primitives import BitArray, DataBin, PubResult
from qiskit.result import Counts, ProbDistribution, QuasiDistribution

from ..._arrays import Array
from ..._checks import is_from, is_whole, one_of
from ...controls.control import Control
from ..batch import Batch
from .arrays import unpack_bit_array
from .labels import LabelsLike, labels_of_entries
from .settings import SettingsLike, read_settings, rows_of_entries
from .table import MAX_SHOTS, Table, to_batch

BIT_ORDERS = ("q0_right", "q0_left")
OneSetting: TypeAlias = Mapping[Any, Any] | BitArray | Sequence[str] | Sequence[float] | Array
_BITSTRING = re.compile("[01]+")
_NUMBER = re.compile("0x[0-9a-f]+|0b[01]+", re.IGNORECASE)


class Tally(NamedTuple):
    digits: Array  # (outcomes, qubits), from left to right as a bitstring is written
    repeats: Array  # how often each came
    form: str  # "counts", "histogram", or "shots" if they are listed one by one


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
    if bit_order is None:
        _refuse_counters(items, tallies)
    are_ordered = all(tally.form == "shots" for tally in tallies)
    spread = labels_of_entries(labels, rows_in(tallies), are_ordered=are_ordered)
    table = table_of_tallies(tallies, row_of, order, "counts")._replace(labels=spread)
    return to_batch(table, given, "from_counts", drawn_from)


def rows_in(tallies: Sequence[Tally]) -> Array:
    return np.array([len(tally.repeats) for tally in tallies], dtype=np.intp)


def table_of_tallies(tallies: Sequence[Tally], settings: Array, bit_order: str, name: str) -> Table:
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
    return Table(settings.repeat(rows_in(tallies)), bits, counts=repeats)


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


def _refuse_counters(items: Sequence[Any], tallies: Sequence[Tally]) -> None:
    """Qiskit never returns a ``Counter``. Pulser and Braket do, with the other bit order."""
    pairs = zip(items, tallies, strict=True)
    if any(isinstance(item, Counter) and depends_on_order(tally) for item, tally in pairs):
        raise ValueError(
            "The counts are a Counter, as Pulser and Braket return with qubit 0 at the left, while "
            "Qiskit has it at the right. Pass bit_order='q0_left' or bit_order='q0_right', or use "
            "from_pulser."
        )


def read_tally(item: Any, name: str, width: int | None) -> Tally:
    """Read one entry. ``width`` is the number of qubits, if it is known."""
    _refuse_containers(item, name)
    if isinstance(item, BitArray):
        bits = unpack_bit_array(item).reshape(-1, item.num_bits)
        return Tally(bits[:, ::-1], np.ones(len(bits), np.int64), "shots")
    if isinstance(item, Mapping):
        return _from_mapping(item, name, width)
    if is_from(item, "pandas") and item.dtype.kind in "iuf":  # as from value_counts, in any order
        return _from_mapping(item.to_dict(), name, width)
    values = list(item) if is_list(item) else None
    if values is not None and all(isinstance(value, str) for value in values):
        return Tally(_digits(values, name, width), np.ones(len(values), np.int64), "shots")
    if values is not None and all(isinstance(value, Real) for value in values):
        return _from_histogram(values, name, width)
    raise TypeError(
        f"{name} is {item!r:.80}. It must be a counts dict or a BitArray, a list of bitstrings or "
        "a histogram. For rows of bits, use from_bits."
    )


def is_list(item: Any) -> bool:
    return isinstance(item, list | tuple) or getattr(item, "ndim", 0) == 1


def _refuse_containers(item: Any, name: str) -> None:
    if isinstance(item, BitArray) and item.size != 1:
        raise ValueError(
            f"{name} is a BitArray of shape {item.shape}, the shots of several settings. "
            "Pass it alone, or give one of shape () for each setting."
        )
    if isinstance(item, DataBin | PubResult):
        registers = list(item.data if isinstance(item, PubResult) else item)
        raise TypeError(
            f"{name} is a {type(item).__name__} with the registers {registers}. Pass the "
            "BitArray of the register that holds the qubits, such as result.data.meas."
        )
    if isinstance(item, QuasiDistribution | ProbDistribution):
        raise ValueError(
            f"{name} holds probabilities, not counts. Error bars need the shots themselves: "
            "pass the raw counts."
        )
    if is_from(item, "pandas") and item.ndim > 1:
        raise TypeError(f"{name} is a DataFrame. Pass a dict for each setting, or use from_bits.")
    for vendor in ("pulser", "braket"):
        if is_from(item, vendor):
            raise TypeError(f"{name} is a {type(item).__name__}. Use Records.from_{vendor}.")


def _from_mapping(item: Mapping[Any, Any], name: str, width: int | None) -> Tally:
    if isinstance(item, Counts) and item.hex_raw and not item.memory_slots:
        item = item.hex_raw  # Qiskit wrote the keys from numbers, with no leading zeros.
    digits = _digits(list(item), name, width)
    repeats = [_count(count, key, name) for key, count in item.items()]
    return Tally(digits, np.array(repeats, dtype=np.int64), "counts")


def _from_histogram(counts: list[Any], name: str, width: int | None) -> Tally:
    """Entry i counts the bitstring that is i in binary."""
    width = width or max(len(counts).bit_length() - 1, 1)
    if len(counts) != 2**width:
        raise ValueError(
            f"{name} has {len(counts)} numbers, but a histogram has one for each of the 2ⁿ "
            f"bitstrings, as 2^{width} for {width} qubits. Turn outcomes that are listed as "
            "numbers into bitstrings, or use from_totals if they are numbers of ones."
        )
    seen = np.flatnonzero(counts)
    repeats = [_count(counts[outcome], outcome, name) for outcome in seen.tolist()]
    digits = (seen[:, None] >> np.arange(width)[::-1]) & 1
    return Tally(digits.astype(np.uint8), np.array(repeats, dtype=np.int64), "histogram")


def _digits(keys: list[Any], name: str, width: int | None) -> Array:
    texts = [_bitstring(key, name, width) for key in keys]
    expected = width or (len(texts[0]) if texts else 0)
    for key, text in zip(keys, texts, strict=True):
        if len(text) != expected:
            raise ValueError(other_width(f"The key {key!r} of {name}", len(text), expected))
    return np.frombuffer("".join(texts).encode(), np.uint8).reshape(len(texts), expected) - ord("0")


def _bitstring(key: Any, name: str, width: int | None) -> str:
    if isinstance(key, str):
        text = key.replace(" ", "").replace("_", "")
        if _BITSTRING.fullmatch(text):
            return text
        value = int(key, 0) if _NUMBER.fullmatch(key) else -1
    else:
        value = int(key) if isinstance(key, int | np.integer) else -1
    if value < 0:
        raise ValueError(
            f"The key {key!r} of {name} is not a string of 0s and 1s. For shots with a missing "
            "outcome, use from_bits or from_csv with `missing`."
        )
    if width is None:
        raise ValueError(
            f"The key {key!r} of {name} is a number, which does not tell how many qubits there "
            "are. Use bitstrings, or pass Plan.from_axes(axes, shots, num_qubits=...) as settings."
        )
    return f"{value:0{width}b}"


def _count(count: Any, key: Any, name: str) -> int:
    if isinstance(count, bool) or not isinstance(count, Real) or not is_whole(float(count)):
        fault = "not a whole number. Pass raw counts, not probabilities"
    elif count < 0:
        fault = "negative. Pass raw counts, before any correction"
    elif float(count) > MAX_SHOTS:
        fault = f"past the limit of {MAX_SHOTS:,} shots"
    else:
        return round(float(count))
    raise ValueError(f"The count of {key!r} in {name} is {count!r}, which is {fault}.")


def other_width(where: str, found: int, expected: int) -> str:
    return (
        f"{where} has {found} bits, but there are {expected} qubits. Keep leading zeros, and "
        "take out other registers with qiskit.result.marginal_distribution."
    )
