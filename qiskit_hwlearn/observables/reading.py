"""Read every accepted form of observable."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, Pauli, PauliList, SparseObservable, SparsePauliOp

from .._arrays import Array, slices
from .._containers import ObservablesArray
from .strings import Strings, collect, from_symplectic
from .symmetric import SymmetricObservable
from .table import Observables

MAX_MATRIX_QUBITS = 10
MAX_SCALE = 1e120
MAX_PROJECTOR_TERMS = 2**18

ObservableLike: TypeAlias = (
    "SparsePauliOp | SparseObservable | Pauli | Operator | SymmetricObservable | str | "
    "Mapping[Any, complex]"
)
ObservablesLike: TypeAlias = "ObservableLike | Sequence[Any] | Array | ObservablesArray"


def read_observables(observables: ObservablesLike, num_qubits: int | None = None) -> Observables:
    """Check and convert one observable or a nested list, on ``num_qubits`` if that is known."""
    if isinstance(observables, Observables):
        return observables
    leaves: list[Any] = []
    shape = _flatten(observables, leaves)
    if not leaves:
        raise ValueError("The list of observables is empty. Give at least one observable.")
    symmetric = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, SymmetricObservable)}
    operators = {i: _as_operator(leaf) for i, leaf in enumerate(leaves) if i not in symmetric}
    width = _common_width(operators, symmetric, num_qubits)
    skeleton = Observables(width, shape, np.zeros(len(leaves)), ())
    batches = collect(_read_strings(operators, skeleton))
    return Observables.from_strings(width, shape, _real_parts(batches, skeleton), symmetric)


def read_one(observable: ObservableLike, num_qubits: int | None = None) -> Observables:
    """Read a single observable as Pauli strings."""
    table = read_observables(observable, num_qubits).expanded()
    if len(table) != 1:
        raise ValueError(f"Expected one observable, got {len(table)}. Pass them one at a time.")
    if table.symmetric:
        raise ValueError(
            f"{table.symmetric[0]!r} has too many Pauli terms to write out. "
            "make_plan and estimate take it as it is."
        )
    return table


def _flatten(item: Any, leaves: list[Any]) -> tuple[int, ...]:
    if isinstance(item, SparsePauliOp | str):
        leaves.append(item)
        return ()
    if isinstance(item, ObservablesArray):
        item = item.sparse_observables_array()
    if isinstance(item, np.ndarray) and item.ndim == 0:
        item = item.item()
    if not isinstance(item, list | tuple | np.ndarray | PauliList):
        leaves.append(item)
        return ()
    shapes = {_flatten(element, leaves) for element in item}
    if len(shapes) > 1:
        raise ValueError(
            f"The nested list of observables is ragged: its entries have shapes {sorted(shapes)}. "
            "Give rows of equal length, or a flat list."
        )
    return (len(item), *next(iter(shapes), ()))


def _as_operator(item: Any) -> SparsePauliOp:
    if isinstance(item, SparsePauliOp):
        return item
    if isinstance(item, Pauli):
        return SparsePauliOp(item)
    if isinstance(item, str):
        return _from_label(item)
    if isinstance(item, SparseObservable):
        return _from_sparse_observable(item)
    if isinstance(item, Operator):
        return _from_matrix(item)
    if isinstance(item, Mapping):
        return _from_mapping(item)
    raise TypeError(
        f"{item!r:.80} is not an observable. Give a SparsePauliOp, SparseObservable, Pauli, label, "
        "label-to-coefficient dict or SymmetricProjector, or wrap a matrix in Operator. For a "
        "list of (label, coefficient) pairs, use SparsePauliOp.from_list."
    )


def _from_label(label: str) -> SparsePauliOp:
    # "+" and "-" are signs to Pauli and projectors to SparseObservable. A leading one is a sign.
    try:
        if label:
            return SparsePauliOp(Pauli(label))
    except QiskitError:
        if set(label) <= set("IXYZ01+-rl"):
            return _from_sparse_observable(SparseObservable.from_label(label))
    raise ValueError(
        f"{label!r} is not a Pauli label. Use the capitals I, X, Y and Z, with qubit 0 rightmost."
    )


def _from_mapping(terms: Mapping[Any, Any]) -> SparsePauliOp:
    operators = []
    for label, coeff in terms.items():
        if not isinstance(coeff, Number):
            raise ValueError(f"The coefficient of {label!r} is {coeff!r}. It must be a number.")
        operator = _as_operator(label)
        operators.append(SparsePauliOp(operator.paulis, operator.coeffs * coeff))
    widths = sorted({operator.num_qubits for operator in operators})
    if len(widths) != 1:
        raise ValueError(
            f"A dict observable needs labels of one length, got lengths {widths}. "
            "Give one letter for every qubit, with I where nothing acts."
        )
    return SparsePauliOp.sum(operators)


def _from_sparse_observable(observable: SparseObservable) -> SparsePauliOp:
    projectors = np.concatenate([[0], np.cumsum(np.asarray(observable.bit_terms) > 3)])
    per_term = np.diff(projectors[np.asarray(observable.boundaries, dtype=np.intp)])
    if np.exp2(np.minimum(per_term[per_term > 0], 100)).sum() > MAX_PROJECTOR_TERMS:
        raise ValueError(
            f"A SparseObservable with {per_term.max()} projectors in one term expands past the "
            f"limit of {MAX_PROJECTOR_TERMS} Pauli terms. For a symmetric state such as all "
            "zeros, use SymmetricProjector."
        )
    return SparsePauliOp.from_sparse_observable(observable)


def _from_matrix(operator: Operator) -> SparsePauliOp:
    width = operator.num_qubits
    if not width or width > MAX_MATRIX_QUBITS:
        raise ValueError(
            f"An Operator must be square and act on 1 to {MAX_MATRIX_QUBITS} qubits, got shape "
            f"{operator.data.shape}. Give a larger one as a SparsePauliOp."
        )
    scale = np.abs(operator.data).max()
    if not np.isfinite(scale):
        raise ValueError("The Operator holds NaN or infinity. Its entries must be finite.")
    if scale == 0:
        return SparsePauliOp("I" * width, 0)
    # Only the round-off of the decomposition itself is cut, relative to the matrix's size.
    terms = SparsePauliOp.from_operator(operator.data / scale, atol=1e-300, rtol=0)
    return terms[np.abs(terms.coeffs) > 1e-15 * 2 ** (-width / 2) * 4] * scale


def _common_width(
    operators: Mapping[int, SparsePauliOp],
    symmetric: Mapping[int, SymmetricObservable],
    num_qubits: int | None,
) -> int:
    widths = {operator.num_qubits for operator in operators.values()}
    widths |= {item._num_qubits for item in symmetric.values() if item._num_qubits is not None}
    if num_qubits is not None and widths - {num_qubits}:
        raise ValueError(
            f"An observable acts on {min(widths - {num_qubits})} qubits, but {num_qubits} qubits "
            f"are measured. Give it on all {num_qubits}, with I where nothing acts, and without a "
            "transpiler's layout."
        )
    if len(widths) > 1 or 0 in widths:
        raise ValueError(
            f"The observables act on {sorted(widths)} qubits. Give them all on the same number "
            "of qubits, at least one, with I where nothing acts."
        )
    width = next(iter(widths), num_qubits)
    if width is None:
        raise ValueError(
            "A SymmetricProjector on a subset does not tell the size of the system. "
            "Pass num_qubits=... to it."
        )
    for item in symmetric.values():
        if item._qubits[-1] >= width:
            raise ValueError(
                f"{item!r} uses qubit {item._qubits[-1]}, but qubits run from 0 to {width - 1}."
            )
    return int(width)


def _read_strings(operators: Mapping[int, SparsePauliOp], names: Observables) -> Iterator[Strings]:
    items = list(operators.items())
    # In batches, so that the dense bit tables of a long list never exist all at once.
    for batch in slices(len(items), 2**24 // names.num_qubits):
        owners = np.repeat([i for i, _ in items[batch]], [op.size for _, op in items[batch]])
        try:
            coeffs = np.concatenate([op.coeffs for _, op in items[batch]]).astype(complex)
        except TypeError:
            raise ValueError(
                "An observable has unbound parameters in its coefficients. "
                "Bind them with assign_parameters."
            ) from None
        if not np.isfinite(coeffs).all():
            row = np.flatnonzero(~np.isfinite(coeffs))[0]
            raise ValueError(
                f"A coefficient of {names.name(owners[row])} is {coeffs[row]}. "
                "Coefficients must be finite, not NaN or infinity."
            )
        x = np.concatenate([op.paulis.x for _, op in items[batch]])
        z = np.concatenate([op.paulis.z for _, op in items[batch]])
        yield from from_symplectic(owners, x, z, coeffs)


def _real_parts(batches: Sequence[Strings], names: Observables) -> Iterator[Strings]:
    scales = np.zeros(len(names))
    for batch in batches:
        np.maximum.at(scales, batch.owners, np.abs(batch.coeffs))
    extreme = (scales > MAX_SCALE) | ((scales > 0) & (scales < 1 / MAX_SCALE))
    if extreme.any():
        raise ValueError(
            f"The largest coefficient of {names.name(int(extreme.argmax()))} is "
            f"{scales[extreme][0]:.1e}, outside the limits of {1 / MAX_SCALE:.0e} to "
            f"{MAX_SCALE:.0e} within which its variance can be held. Use other units."
        )
    for batch in batches:
        imaginary = np.abs(batch.coeffs.imag) > 1e-12 * scales[batch.owners]
        if imaginary.any():
            row = int(imaginary.argmax())
            raise ValueError(
                f"{names.name(batch.owners[row]).capitalize()} is not Hermitian: it has the term "
                f"{batch.describe(row)}. Estimate its real and imaginary parts separately."
            )
        yield replace(batch, coeffs=batch.coeffs.real)
