"""Shots that come as Qiskit counts, one dict for each setting."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BitArray, DataBin, PubResult
from qiskit.result import Counts, ProbDistribution, QuasiDistribution

from ..._arrays import Array, compact, slices
from ..._bits import pack_shots
from ..._checks import is_whole
from ...planning.plan import Plan
from ..batch import Batch
from .arrays import batch_of_rows, stated_width, unpack_bit_array
from .axes import axes_array

OneSetting: TypeAlias = Mapping[Any, Any] | BitArray
MAX_SHOTS = 10**9
MAX_BITS = 2**35  # 4 GiB once packed

_BITSTRING = re.compile("[01]+")
_NUMBER = re.compile("0x[0-9a-f]+|0b[01]+", re.IGNORECASE)


def batch_from_counts(
    settings: Plan | ArrayLike, counts: Iterable[OneSetting] | OneSetting
) -> Batch:
    given = settings if isinstance(settings, Plan) else axes_array(settings)
    num_rows = len(given.shots if isinstance(given, Plan) else given)
    items = _one_for_each_setting(counts)
    if len(items) != num_rows:
        raise ValueError(
            f"Got {len(items)} counts for {num_rows} settings. Give one for each setting, in "
            "order, with {} for a setting that has no shots."
        )
    width = stated_width(given)
    parts = []
    for number, item in enumerate(items):
        bits, repeats = _read(item, f"counts[{number}]", stated_width(given))
        if len(bits):
            width = width or bits.shape[1]
            if bits.shape[1] != width:
                raise ValueError(_other_width(f"counts[{number}]", bits.shape[1], width))
            parts.append((bits, repeats, np.full(len(bits), number)))
    if not any(repeats.any() for _, repeats, _ in parts):
        raise ValueError("The records are empty: the counts hold no shots.")
    bits, repeats, row_of = map(np.concatenate, zip(*parts, strict=True))
    words = pack_repeated(bits, repeats)
    return batch_of_rows(
        given, np.repeat(compact(row_of), repeats), words, {"source": "from_counts"}
    )


def pack_repeated(bits: Array, repeats: Array) -> Array:
    """Pack each row of ``bits`` as many times as ``repeats`` says."""
    num_shots, num_qubits = int(repeats.sum(dtype=float)), bits.shape[1]
    if num_shots > MAX_SHOTS or num_shots * num_qubits > MAX_BITS:
        raise ValueError(
            f"The counts add up to {num_shots:,} shots of {num_qubits} qubits, past the limit of "
            f"{MAX_SHOTS:,} shots or {MAX_BITS >> 33} GiB of bits. Check that they are counts."
        )
    ends = np.cumsum(repeats)
    words = np.empty((num_qubits, -(-num_shots // 64)), dtype="<u8")
    for shots in slices(num_shots, 2**16):
        rows = np.searchsorted(ends, np.arange(shots.start, shots.stop), side="right")
        words[:, shots.start // 64 : -(-shots.stop // 64)] = pack_shots(bits[rows])
    return words


def _one_for_each_setting(counts: Any) -> list[Any]:
    if isinstance(counts, BitArray):
        return [counts[where] for where in np.ndindex(counts.shape)] if counts.shape else [counts]
    if isinstance(counts, Mapping | DataBin | PubResult | str) or not isinstance(counts, Iterable):
        return [counts]
    return list(counts)


def _read(item: Any, name: str, width: int | None) -> tuple[Array, Array]:
    """Return the outcomes of one setting, (outcomes, qubits), and how often each came."""
    if isinstance(item, BitArray):
        if item.size != 1:
            raise ValueError(
                f"{name} is a BitArray of shape {item.shape}, the shots of several settings. "
                "Pass it alone, or give one of shape () for each setting."
            )
        return unpack_bit_array(item).reshape(-1, item.num_bits), np.ones(item.num_shots, np.int64)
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
    if not isinstance(item, Mapping):
        raise TypeError(f"{name} is {item!r:.80}. It must be a counts dict or a BitArray.")
    if isinstance(item, Counts) and item.hex_raw and not item.memory_slots:
        item = item.hex_raw  # Qiskit wrote the keys from numbers, with no leading zeros.
    keys = [_bitstring(key, name, width) for key in item]
    for key, text in zip(item, keys, strict=True):
        if len(text) != (width or len(keys[0])):
            where = f"The key {key!r} of {name}"
            raise ValueError(_other_width(where, len(text), width or len(keys[0])))
    digits = np.frombuffer("".join(keys).encode(), np.uint8).reshape(len(keys), -1 if keys else 0)
    repeats = [_count(count, key, name) for key, count in item.items()]
    return digits[:, ::-1] - ord("0"), np.array(repeats, dtype=np.int64)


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
            f"The key {key!r} of {name} is not a string of 0s and 1s. Remove shots with a missing "
            "or unknown outcome yourself, knowing that this selects on loss."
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


def _other_width(where: str, found: int, expected: int) -> str:
    return (
        f"{where} has {found} bits, but there are {expected} qubits. Keep leading zeros, and "
        "take out other registers with qiskit.result.marginal_distribution."
    )
