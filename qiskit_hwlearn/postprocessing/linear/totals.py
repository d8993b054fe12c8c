"""Observables for records that hold only the number of ones in each shot."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import NoReturn

import numpy as np
from qiskit.quantum_info import Statevector

from ..._arrays import group_by, members
from ...controls.errors import InvisibleObservableError
from ...observables.strings import LETTERS
from ...observables.symmetric import SymmetricProjector
from ...observables.symmetric_sum import Counts, SymmetricSum, count_strings
from ...observables.table import Observables
from ...observables.unexpanded import ProjectorSum, Unexpanded

_MAX_WEIGHT = 64
_MAX_MIXED_WEIGHT = 12
_SAME = 1e-9


def as_symmetric(table: Observables) -> Observables:
    """Rewrite each observable as a function of the totals, in whatever form it was given."""
    size = table.num_qubits
    coeffs: dict[int, dict[Counts, float]] = defaultdict(dict)
    for strings in table.strings:
        counts = np.array([(strings.letters == letter).sum(axis=1) for letter in range(3)])
        for rows in members(group_by([strings.owners, *counts])[1]):
            owner, own = int(strings.owners[rows[0]]), strings.coeffs[rows]
            x, y, z = counts[:, rows[0]].tolist()
            is_uniform = np.ptp(own) <= _SAME * np.abs(own).max()
            if (
                len(rows) != count_strings(size, (x, y, z))
                or not is_uniform
                or owner in table.unexpanded
            ):
                _refuse(table, owner, f"its term {strings.describe(rows[0])} singles out some")
            _check_weight(x + y + z, max(x, y, z))
            coeffs[owner][x, y, z] = float(own.mean())
    unexpanded: dict[int, Unexpanded] = {
        owner: SymmetricSum(own, range(size), size) for owner, own in coeffs.items()
    }
    for owner, item in table.unexpanded.items():
        symmetric = _aligned(item) if isinstance(item, ProjectorSum) else item
        if symmetric is None or len(symmetric._qubits) < size:
            _refuse(table, owner, f"{item!r} singles out some")
        unexpanded[owner] = symmetric
    return replace(table, strings=(), unexpanded=unexpanded)


def _aligned(product: ProjectorSum) -> SymmetricProjector | None:
    """The projector on one state of every qubit, such as all zeros, is symmetric."""
    (label, qubits, coeff), *others = product._terms.to_sparse_list()
    if others or coeff != 1 or len(set(label)) > 1 or label[0] in LETTERS:
        return None
    size = len(qubits)
    zero, one = Statevector.from_label(label[0]).data
    amplitudes = [math.comb(size, k) ** 0.5 * zero ** (size - k) * one**k for k in range(size + 1)]
    return SymmetricProjector(amplitudes, qubits=qubits, num_qubits=product._num_qubits)


def _check_weight(weight: int, of_one_letter: int) -> None:
    limit = _MAX_WEIGHT if weight == of_one_letter else _MAX_MIXED_WEIGHT
    if weight > limit:
        raise ValueError(
            f"For totals, terms on {weight} qubits are past the limit of {limit}. "
            "Use counting_statistics, or SymmetricProjector for a fidelity."
        )


def _refuse(table: Observables, owner: int, reason: str) -> NoReturn:
    raise InvisibleObservableError(
        f"These records hold only totals, which cannot tell the qubits apart, and so cannot give "
        f"{table.name(owner)}: {reason} qubits. Use an observable that is symmetric under all "
        "permutations of the qubits, such as those of spin_observables."
    )
