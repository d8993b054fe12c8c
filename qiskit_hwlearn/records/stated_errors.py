"""Readout errors that a lab states as numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._archive import Tree, present, require
from .._arrays import Array, sparse
from .calibration import ReadoutErrors


@dataclass(frozen=True, eq=False)
class StatedErrors(ReadoutErrors):
    rates: Array  # P(1|0) and P(0|1): shape (2,) for all qubits, or (qubits, 2)
    stds: Array  # of the same shape
    num_qubits: int

    @property
    def is_common(self) -> bool:
        """Whether one pair holds for all qubits, so that it is off for all of them together."""
        return self.rates.ndim == 1

    @property
    def errors(self) -> Array:
        return np.broadcast_to(self.rates, (self.num_qubits, 2))

    @property
    def variances(self) -> Array:
        return np.broadcast_to(self.stds**2, (self.num_qubits, 2))

    @property
    def root(self) -> Any:
        rows = np.arange(2 * self.num_qubits)
        columns = rows // self.num_qubits if self.is_common else rows
        return sparse(
            rows, columns, np.sqrt(self.variances.T.ravel()), (len(rows), columns[-1] + 1)
        )

    def to_tree(self) -> Tree:
        return present(errors=self.rates, stds=self.stds if self.stds.any() else None)

    @classmethod
    def from_tree(cls, tree: Tree, num_qubits: int) -> StatedErrors:
        rates = tree["errors"]
        stds = tree.get("stds", np.zeros(rates.shape))
        require(rates.shape in ((2,), (num_qubits, 2)), "error rates and qubits differ")
        require(stds.shape == rates.shape, "error rates and their uncertainties differ")
        require(((rates >= 0) & (rates <= 1) & (stds >= 0)).all(), "an impossible error rate")
        return cls(rates, stds, num_qubits)
