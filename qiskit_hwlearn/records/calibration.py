"""Readout errors: what an estimate asks of them, and those found from calibration shots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._archive import Tree, present, require
from .._arrays import Array, covariance_root
from .._bits import pack_shots
from .._checks import MIN_SIGNIFICANCE
from .._hashing import digest

MIN_CONTRAST = 0.05


class ReadoutErrors(ABC):
    """The error rates of each qubit, and how well they are known.

    Equal content compares equal: it is one measurement, whose noise all its batches share.
    """

    # If the measurements were twirled: so many shots in a row share their random bit flips.
    shots_per_twirl: int | None = None

    @property
    @abstractmethod
    def errors(self) -> Array:
        """P(read 1 | 0) and P(read 0 | 1) of each qubit, shape (qubits, 2)."""

    @property
    @abstractmethod
    def variances(self) -> Array:
        """The variance of each entry of ``errors``."""

    @property
    @abstractmethod
    def root(self) -> Any:
        """A sparse R such that R Rᵀ is the covariance of all P(1|0), followed by all P(0|1)."""

    @abstractmethod
    def to_tree(self) -> Tree: ...

    @property
    def as_taken(self) -> ReadoutErrors:
        """The measurement of which this is a view, with its qubits in another order."""
        return self

    def rows_as_taken(self, qubits: Array) -> Array:
        return qubits

    @cached_property
    def contrast(self) -> Array:
        """1 − P(1|0) − P(0|1) of each qubit."""
        return 1 - self.errors.sum(axis=1)

    @cached_property
    def is_invertible(self) -> Array:
        noise = np.sqrt(self.variances.sum(axis=1))
        return np.abs(self.contrast) >= np.maximum(MIN_SIGNIFICANCE * noise, MIN_CONTRAST)

    @property
    def dead_qubits(self) -> list[int]:
        return np.flatnonzero(~self.is_invertible).tolist()

    @property
    def is_reversed(self) -> Array:
        """The qubits that clearly read the wrong bit more often than the right one."""
        return self.is_invertible & (self.contrast < 0)

    def check_invertible(self, qubits: Array) -> None:
        errors = self.errors[qubits]
        faulty = np.flatnonzero(~self.is_invertible[qubits])
        if len(faulty):
            first = faulty[0]
            raise ValueError(
                f"The readout of qubit {qubits[first]} cannot be inverted: it reads 0 as 1 with "
                f"chance {errors[first, 0]:.3f} and 1 as 0 with chance {errors[first, 1]:.3f}, "
                "which does not tell the two apart. Leave that qubit out, run on another, or "
                "pass mitigate_readout=False to estimate for raw values."
            )

    @cached_property
    def _digest(self) -> str:
        return digest([len(self.errors), self.to_tree()])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReadoutErrors) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


@dataclass(frozen=True, eq=False)
class Calibration(ReadoutErrors):
    """The shots taken with all qubits in 0, and with all in 1."""

    words: tuple[Array, Array]  # packed outcomes after preparing all 0, and all 1
    shots: tuple[int, int]
    shots_per_twirl: int | None = None
    missing: tuple[Array, Array] | None = None  # packed like ``words``: 1 where not read
    order: Array | None = None  # the row that each qubit had when the shots were taken

    @classmethod
    def from_bits(cls, all_zeros: Array, all_ones: Array) -> Calibration:
        """Build from two arrays of shape (shots, qubits)."""
        return cls((pack_shots(all_zeros), pack_shots(all_ones)), (len(all_zeros), len(all_ones)))

    def reordered(self, rows: ArrayLike) -> Calibration:
        """The same shots, for qubits that routing has swapped. A run has no missing outcomes."""
        order = np.asarray(rows)
        return replace(self, words=(self.words[0][order], self.words[1][order]), order=order)

    @cached_property
    def as_taken(self) -> Calibration:
        if self.order is None:
            return self
        return replace(self.reordered(np.argsort(self.order)), order=None)

    def rows_as_taken(self, qubits: Array) -> Array:
        """Padding, which is negative, stays as it is."""
        return qubits if self.order is None else np.where(qubits < 0, qubits, self.order[qubits])

    @cached_property
    def errors(self) -> Array:
        ones = np.column_stack([np.bitwise_count(words).sum(axis=1) for words in self.words])
        # A qubit that was never read gets 1/2, and its variance then marks it as not invertible.
        rates = np.where(self.reads > 0, ones / np.maximum(self.reads, 1), 0.5)
        return np.column_stack([rates[:, 0], 1 - rates[:, 1]])

    @property
    def variances(self) -> Array:
        return self.errors * (1 - self.errors) / np.maximum(self.reads, 1)

    @cached_property
    def root(self) -> Any:
        from scipy.sparse import block_diag, csr_array

        roots = (csr_array(covariance_root(self._covariance(prepared))) for prepared in (0, 1))
        return block_diag(list(roots), format="csr")

    def _covariance(self, prepared: int) -> Array:
        words = self.words[prepared]
        shots = self.shots[prepared]
        if self.missing is not None:
            return _covariance_with_loss(words, self.missing[prepared], shots)
        both = _coincidences(words, words) / shots
        return (both - np.outer(both.diagonal(), both.diagonal())) / max(shots - 1, 1)

    def to_tree(self) -> Tree:
        return present(
            bits=self.words,
            shots=self.shots,
            shots_per_twirl=self.shots_per_twirl,
            missing=self.missing,
            order=self.order,
        )

    @classmethod
    def from_tree(cls, tree: Tree, num_qubits: int) -> Calibration:
        zeros, ones = tree["bits"]
        first, second = tree["shots"]
        check_words(zeros, num_qubits, first)
        check_words(ones, num_qubits, second)
        missing = tree.get("missing")
        if missing is not None:
            check_missing(missing[0], zeros, first)
            check_missing(missing[1], ones, second)
            missing = tuple(missing)
        order = tree.get("order")
        require(order is None or sorted(order) == list(range(num_qubits)), "a bad order of qubits")
        return cls((zeros, ones), (first, second), tree.get("shots_per_twirl"), missing, order)

    @cached_property
    def reads(self) -> Array:
        """How often each qubit was read after each preparation, shape (qubits, 2)."""
        reads = np.tile(self.shots, (len(self.words[0]), 1))
        for prepared, missing in enumerate(self.missing or ()):
            reads[:, prepared] -= np.bitwise_count(missing).sum(axis=1, dtype=np.int64)
        return reads


def _coincidences(first: Array, second: Array) -> Array:
    """Count the shots in which row i of ``first`` and row j of ``second`` are both 1."""
    return np.array([np.bitwise_count(row & second).sum(axis=1) for row in first], dtype=float)


def _covariance_with_loss(ones: Array, missing: Array, shots: int) -> Array:
    """Sum (x_i − p_i)(x_j − p_j) over the shots that read both qubits, over n_i n_j."""
    padding = 64 * ones.shape[1] - shots
    both_read = _coincidences(~missing, ~missing) - padding
    both_one = _coincidences(ones, ones)
    reads = np.maximum(both_read.diagonal(), 1)
    rates = both_one.diagonal() / reads
    mixed = _coincidences(ones, ~missing) * rates
    products = both_one - mixed - mixed.T + both_read * np.outer(rates, rates)
    scales = np.sqrt(reads * np.maximum(reads - 1, 1))
    return products / np.outer(scales, scales)


def check_words(words: Array, num_qubits: int, num_shots: int) -> None:
    require(
        words.dtype == "<u8" and words.shape == (num_qubits, -(-num_shots // 64)) and num_shots > 0,
        "bits and shots differ",
    )
    require(
        not (words[:, -1] >> np.uint64((num_shots - 1) % 64) >> np.uint64(1)).any(), "stray bits"
    )


def check_missing(missing: Array, words: Array, num_shots: int) -> None:
    check_words(missing, len(words), num_shots)
    require(not (missing & words).any(), "a missing outcome has a value")
