"""The counts and memory of a vendor's ``Result``, read into shots."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._arrays import Array

_PREFIXES = ("0x", "0b")
# Vendors that turn probabilities into counts lose a few shots to rounding.
_ROUNDING_LOSS = 0.02


def read_provider_result(
    result: Any, widths: Sequence[int], shots: int, job_id: str, first_row: int
) -> tuple[list[Array], list[str]]:
    """Read the lowest ``widths[i]`` bits of circuit i, and list what to warn of.

    A circuit that failed has no shots.

    Counts are what every vendor gets right. Memory only adds the order of the shots, so it is
    used if it agrees with the counts in some base. Otherwise the counts are shuffled, in a way
    that differs for each circuit of the run. ``first_row`` is the number of the first.
    """
    entries = getattr(result, "results", None)
    if entries is None or len(entries) != len(widths):
        found = repr(result) if entries is None else f"one for {len(entries)}"
        raise ValueError(f"Expected the backend's result for {len(widths)} circuits, got {found}.")
    rows = []
    faults = {}
    for number, (entry, width) in enumerate(zip(entries, widths, strict=True)):
        data = entry.data.to_dict() if entry is not None and entry.success else {}
        counts = _read_counts(data.get("counts") or {})
        memory = data.get("memory")
        memory = [] if memory is None else list(memory)
        values = _read_memory(memory, counts, width)
        if values is None:
            values = _shuffled(counts, first_row + number)
            if memory:
                faults["memory"] = (
                    f"The memory of a circuit in job {job_id} does not agree with its counts: "
                    f"it starts {memory[:3]}. The counts were used. Ask the vendor about it."
                )
        if 0 < len(values) < shots * (1 - _ROUNDING_LOSS):
            faults["shots"] = (
                f"A circuit in job {job_id} returned {len(values):,} of its {shots:,} shots. If "
                "the backend drops shots by their outcome, the estimates are biased."
            )
        rows.append(_lowest_bits(values, width))
    if not any(map(len, rows)):
        raise ValueError("The backend's result holds neither counts nor memory.")
    return rows, list(faults.values())


def _read_counts(counts: Mapping[Any, Any]) -> Counter[int]:
    total: Counter[int] = Counter()
    for key, count in counts.items():
        if count < 0 or abs(count - round(count)) > 1e-6:
            raise ValueError(
                f"The backend gives {count!r} as the count of {key!r}, which is no number of "
                "shots. Turn off its mitigation, or its output of probabilities."
            )
        try:
            total[_number(key, 2)] += round(count)
        except ValueError:
            raise ValueError(
                f"The backend gives the outcome {key!r}, which is neither binary nor hexadecimal "
                "with 0x. Run build_circuits yourself, and import the counts with from_counts."
            ) from None
    return +total


def _read_memory(memory: list[Any], counts: Counter[int], width: int) -> list[int] | None:
    """Return the shots in order, unless memory is missing or contradicts the counts."""
    if not memory:
        return None
    if not counts:
        # With nothing to check against, only a form that tells its base will do.
        if all(str(word).startswith(_PREFIXES) or _is_bitstring(word, width) for word in memory):
            return [_number(word, 2) for word in memory]
        raise ValueError(f"The backend gives no counts, and memory of unknown base: {memory[:3]}.")
    for base in (2, 16, 10):
        try:
            values = [_number(word, base) for word in memory]
        except ValueError:
            continue
        if Counter(values) == counts:
            return values
    return None


def _is_bitstring(word: Any, width: int) -> bool:
    return isinstance(word, str) and len(word) >= width and set(word) <= set("01 ")


def _number(word: Any, base: int) -> int:
    if isinstance(word, int | np.integer):
        return int(word)
    text = str(word).replace(" ", "")
    return int(text, 0 if text.startswith(_PREFIXES) else base)


def _shuffled(counts: Counter[int], row: int) -> list[int]:
    """The order depends on the result alone, so that reading it twice gives the same shots."""
    values = sorted(counts.elements())
    rng = np.random.default_rng([row, zlib.crc32(repr(sorted(counts.items())).encode())])
    return [values[place] for place in rng.permutation(len(values))]


def _lowest_bits(values: list[int], width: int) -> Array:
    size = -(-width // 8)
    octets = b"".join((value % 2**width).to_bytes(size, "little") for value in values)
    table = np.frombuffer(octets, dtype=np.uint8).reshape(len(values), size)
    return np.unpackbits(table, axis=1, count=width, bitorder="little")
