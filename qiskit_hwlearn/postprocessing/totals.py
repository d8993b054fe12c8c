"""Observables as functions of the number of ones, for records that hold nothing else."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NoReturn

import numpy as np
from qiskit.quantum_info import Statevector

from .._arrays import group_by, members
from ..controls.errors import InvisibleObservableError
from ..model.polynomials import MAX_MOMENT_DEGREE
from ..observables.strings import LETTERS
from ..observables.symmetric import (
    MAX_PROJECTOR_QUBITS,
    SymmetricProjector,
    is_wide_ghz,
)
from ..observables.symmetric_sum import Counts, SymmetricSum, count_strings
from ..observables.table import Observables
from ..observables.unexpanded import ProjectorSum, Unexpanded

_MAX_WEIGHT = 64
_MAX_MIXED_WEIGHT = 12
_SAME = 1e-9


def as_symmetric(table: Observables, is_blurred: bool) -> Observables:
    """Rewrite each observable as a function of the totals, in whatever form it was given."""
    size = table.num_qubits
    coeffs: dict[int, dict[Counts, float]] = defaultdict(dict)
    for strings in table.strings:
        counts = np.array([(strings.letters == letter).sum(axis=1) for letter in range(3)])
        for rows in members(group_by([strings.owners, *counts])[1]):
            owner = int(strings.owners[rows[0]])
            own = strings.coeffs[rows]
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
        if is_wide_ghz(symmetric):
            raise ValueError(
                f"{item!r} is past the limit of {MAX_PROJECTOR_QUBITS} qubits for records of "
                "totals. Import each qubit's outcome, or use counting_statistics."
            )
        unexpanded[owner] = symmetric
    if is_blurred or size > MAX_PROJECTOR_QUBITS:
        _check_moments(unexpanded.values())
    return replace(table, strings=(), unexpanded=unexpanded)


def _check_moments(observables: Iterable[Unexpanded]) -> None:
    for item in observables:
        degree = max(map(sum, item._coeffs)) if isinstance(item, SymmetricSum) else 0
        if degree > MAX_MOMENT_DEGREE or isinstance(item, SymmetricProjector):
            raise ValueError(
                f"From totals with detection noise, or of more than {MAX_PROJECTOR_QUBITS} qubits, "
                f"only terms on up to {MAX_MOMENT_DEGREE} qubits can be estimated, and no "
                "projector. Use moments of the collective spin."
            )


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
