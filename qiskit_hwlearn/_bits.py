"""Outcomes stored as one bit vector over shots for each qubit.

A parity is then an XOR of rows and its sum a popcount. Shot s is bit ``s % 64`` of word
``s // 64``, and the bits past the last shot are zero.
"""

from __future__ import annotations

import numpy as np

from ._arrays import Array, slices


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


def unpack_rows(words: Array, rows: Array, shots: slice) -> Array:
    """:func:`unpack` some rows, without copying their other shots."""
    first = shots.start // 64
    chosen = words[:, first : -(-shots.stop // 64)][rows]
    return unpack(chosen, shots.start - 64 * first, shots.stop - 64 * first)


def odd_parities(words: Array, supports: Array, shots: slice) -> Array:
    """Write out the parity of each support on some shots, as zeros and ones."""
    first = shots.start // 64
    parities = np.bitwise_xor.reduce(words[:, first : -(-shots.stop // 64)][supports], axis=1)
    return unpack(parities, shots.start - 64 * first, shots.stop - 64 * first)
