"""A matrix product state as the guess."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import Statevector

from ..._arrays import Array
from ...runner.backends.simulation.chain import MAX_BOND, checked_norm

MAX_VECTOR_QUBITS = 20


class MPS(NamedTuple):
    tensors: tuple[Array, ...]  # (left, 2, right) for each qubit, not normalised

    @classmethod
    def checked(cls, given: Sequence[Any]) -> MPS:
        tensors = []
        bond = 1
        for number, item in enumerate(given):
            tensor = np.asarray(item)
            if tensor.ndim != 3 or tensor.shape[1] != 2 or tensor.dtype.kind not in "iufc":
                raise ValueError(
                    f"Tensor {number} of state has the shape {tensor.shape} of {tensor.dtype}. An "
                    "MPS needs numbers of shape (left, 2, right) for each qubit, also at its ends."
                )
            if len(tensor) != bond:
                raise ValueError(
                    f"Tensor {number} of state has the shape {tensor.shape}, but its left bond "
                    f"must be {bond}. The order of axes is (left, 2, right), with open ends."
                )
            bond = tensor.shape[2]
            if not np.isfinite(tensor).all() or not tensor.any() or bond > MAX_BOND:
                raise ValueError(
                    f"Tensor {number} of state, of shape {tensor.shape}, must be finite and not "
                    f"all 0, with a bond of at most {MAX_BOND}. Truncate or normalise it."
                )
            tensors.append(tensor / np.abs(tensor).max() + 0j)
        if bond != 1:
            raise ValueError(
                f"Tensor {len(tensors) - 1} of state is the last, but has a right bond of {bond}. "
                "Give an MPS with open ends."
            )
        return cls(tuple(tensors))

    @property
    def num_qubits(self) -> int:
        return len(self.tensors)

    @property
    def largest_bond(self) -> int:
        return max(map(len, self.tensors))

    def vector(self) -> Statevector:
        amplitudes = np.ones((1, 1))
        for tensor in self.tensors:  # Qubit 0 is the fastest index.
            amplitudes = np.einsum("sa,apb->psb", amplitudes, tensor).reshape(-1, tensor.shape[2])
        return Statevector(amplitudes[:, 0] / checked_norm(amplitudes))
