"""Readout calibration: the shots taken with all qubits in 0, and with all in 1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._archive import Tree, present, require
from .._arrays import Array
from .._bits import pack_shots

# Readout must tell 0 from 1 by this many standard errors for its inverse to have an error bar.
_MIN_SIGNIFICANCE = 5.0
MIN_CONTRAST = 0.05


@dataclass(frozen=True, eq=False)
class Calibration:
    words: tuple[Array, Array]  # packed outcomes after preparing all 0, and all 1
    shots: tuple[int, int]
    # If the measurements were twirled: so many shots in a row share their random bit flips.
    shots_per_twirl: int | None = None

    @classmethod
    def from_bits(cls, all_zeros: Array, all_ones: Array) -> Calibration:
        """Build from two arrays of shape (shots, qubits)."""
        return cls((pack_shots(all_zeros), pack_shots(all_ones)), (len(all_zeros), len(all_ones)))

    @cached_property
    def errors(self) -> Array:
        """P(read 1 | 0) and P(read 0 | 1) of each qubit, shape (qubits, 2)."""
        ones = [np.bitwise_count(words).sum(axis=1) for words in self.words]
        return np.column_stack([ones[0] / self.shots[0], 1 - ones[1] / self.shots[1]])

    @cached_property
    def contrast(self) -> Array:
        """1 − P(1|0) − P(0|1) of each qubit."""
        return 1 - self.errors.sum(axis=1)

    @cached_property
    def is_invertible(self) -> Array:
        noise = np.sqrt((self.errors * (1 - self.errors) / self.shots).sum(axis=1))
        return np.abs(self.contrast) >= np.maximum(_MIN_SIGNIFICANCE * noise, MIN_CONTRAST)

    def covariance(self, prepared: int, qubits: Array) -> Array:
        """The covariance of these qubits' error rates, as estimated from the shots."""
        words, shots = self.words[prepared][qubits], self.shots[prepared]
        both = np.array([np.bitwise_count(row & words).sum(axis=1) for row in words]) / shots
        return (both - np.outer(both.diagonal(), both.diagonal())) / max(shots - 1, 1)

    def check_invertible(self, qubits: Array) -> None:
        errors, faulty = self.errors[qubits], np.flatnonzero(~self.is_invertible[qubits])
        if len(faulty):
            first = faulty[0]
            raise ValueError(
                f"The readout of qubit {qubits[first]} cannot be inverted: it reads 0 as 1 with "
                f"chance {errors[first, 0]:.3f} and 1 as 0 with chance {errors[first, 1]:.3f}, "
                "which does not tell the two apart. Leave that qubit out, run on another, or "
                "pass mitigate_readout=False to estimate for raw values."
            )

    def to_tree(self) -> Tree:
        return present(bits=self.words, shots=self.shots, shots_per_twirl=self.shots_per_twirl)

    @classmethod
    def from_tree(cls, tree: Tree, num_qubits: int) -> Calibration:
        (zeros, ones), (first, second) = tree["bits"], tree["shots"]
        for words, shots in ((zeros, first), (ones, second)):
            check_words(words, num_qubits, shots)
        return cls((zeros, ones), (first, second), tree.get("shots_per_twirl"))


def check_words(words: Array, num_qubits: int, num_shots: int) -> None:
    require(
        words.dtype == "<u8" and words.shape == (num_qubits, -(-num_shots // 64)) and num_shots > 0,
        "bits and shots differ",
    )
    require(
        not (words[:, -1] >> np.uint64((num_shots - 1) % 64) >> np.uint64(1)).any(), "stray bits"
    )
