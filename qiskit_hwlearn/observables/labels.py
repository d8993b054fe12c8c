"""Labels, whose first character may be a sign or a projector.

To Qiskit's ``Pauli``, "+XZ" is XZ on two qubits. To ``SparseObservable`` it acts on three.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from .._warn import warn

_PAULI = re.compile(r"[+-]?1?[ij]?([IXYZ]+)")
_PRODUCT = re.compile(r"[IXYZ01+\-rl]+")


def possible_widths(label: str) -> list[int]:
    """List the widths that a label can have. That of the Pauli reading comes first."""
    as_pauli = _PAULI.fullmatch(label)
    widths = [len(as_pauli[1])] if as_pauli else []
    if _PRODUCT.fullmatch(label) and len(label) not in widths:
        widths.append(len(label))
    if not widths:
        raise ValueError(
            f"{label!r} is not a Pauli label. Use the capitals I, X, Y and Z, or the projectors "
            "0, 1, +, -, r and l, with qubit 0 rightmost."
        )
    return widths


def read_label(label: str, width: int | None) -> SparsePauliOp | SparseObservable:
    """Take the reading that has the width, or else the Pauli one."""
    widths = possible_widths(label)
    is_product = len(widths) == 2 and width == widths[1]
    if is_product or not _PAULI.fullmatch(label):
        return SparseObservable.from_label(label)
    return SparsePauliOp(Pauli(label))


def width_of_labels(labels: Sequence[str]) -> int | None:
    """Find the one width that all labels can have, and warn if there are two."""
    common = set.intersection(*(set(possible_widths(label)) for label in labels))
    if len(common) > 1:
        warn(
            f"The label {labels[0]!r} is read as a Pauli string on {min(common)} qubits with a "
            f"factor in front, but could be a product of projectors on {max(common)}. To say "
            f"which, write Pauli({labels[0]!r}) or SparseObservable({labels[0]!r})."
        )
    return min(common, default=None)
