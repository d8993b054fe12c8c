"""Outcomes stored as one bit vector over shots for each qubit.

A parity is then an XOR of rows and its sum a popcount. Shot s is bit ``s % 64`` of word
``s // 64``, and the bits past the last shot are zero.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ._arrays import Array, slices

_MAX_NUMBER_BITS = 63


def pack_shots(bits: Array) -> Array:
    """Turn zeros and ones of shape (shots, qubits) into words of shape (qubits, words)."""
    num_shots, num_qubits = bits.shape
    packed = np.zeros((num_qubits, -(-num_shots // 64) * 8), dtype=np.uint8)
    for rows in slices(num_shots, 4096):
        block = np.ascontiguousarray(bits[rows].T, dtype=np.uint8)
        packed[:, rows.start // 8 : -(-rows.stop // 8)] = np.packbits(block, 1, bitorder="little")
    return packed.view("<u8")


def pack_row(bits: Array) -> Array:
    """Turn one qubit's zeros and ones into words."""
    packed = np.packbits(bits, bitorder="little")
    return np.pad(packed, (0, -len(packed) % 8)).view("<u8")


def unpack(words: Array, start: int, stop: int) -> Array:
    """Turn words of shape (..., words) into zeros and ones of shape (..., stop - start)."""
    block = np.ascontiguousarray(words[..., start // 64 : -(-stop // 64)]).view(np.uint8)
    offset = start % 64
    return np.unpackbits(block, axis=-1, bitorder="little")[..., offset : offset + stop - start]


def take_shots(words: Array, shots: Array) -> Array:
    """Pack the shots at these positions anew. The cost does not grow with the shots left out."""
    octets = np.ascontiguousarray(words).view(np.uint8)
    packed = np.zeros((len(words), -(-len(shots) // 64) * 8), dtype=np.uint8)
    for block in slices(len(shots), 8192):
        chosen = shots[block]
        bits = octets.take(chosen >> 3, axis=1) & (1 << (chosen & 7)).astype(np.uint8)
        packed[:, block.start // 8 : -(-block.stop // 8)] = np.packbits(bits, 1, bitorder="little")
    return packed.view("<u8")


def if_any(words: Array | None) -> Array | None:
    """Return packed marks, or ``None`` if they mark nothing."""
    return words if words is not None and words.any() else None


def count_ones(words: Array, num_shots: int) -> Array:
    """The number of ones in each shot."""
    ones = np.zeros(num_shots, dtype=np.int64)
    for shots in slices(num_shots, 2**16):
        ones[shots] = unpack(words, shots.start, shots.stop).sum(axis=0, dtype=np.int32)
    return ones


def as_labels(registers: Iterable[tuple[str, int]], bits: Array) -> dict[str, Array]:
    """Read the bits (shots, all registers' bits) as one label for each register.

    It is the number that a condition on the register would see, or a bitstring if that is too long.
    """
    labels = {}
    start = 0
    for name, size in registers:
        own = bits[:, start : start + size]
        start = start + size
        if size <= _MAX_NUMBER_BITS:
            labels[name] = own @ (1 << np.arange(size, dtype=np.int64))
        else:
            characters = np.ascontiguousarray(own[:, ::-1] + ord("0"), dtype=np.uint32)
            labels[name] = characters.view(f"U{size}")[:, 0]
    return labels
