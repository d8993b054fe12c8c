"""Read every accepted form of observable."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
from qiskit.quantum_info import Operator, Pauli, PauliList, SparseObservable, SparsePauliOp

from .._arrays import Array, slices
from .._containers import ObservablesArray
from .._warn import warn
from .fermions import is_fermionic, qubits_of, refuse_spare_qubits, under_jordan_wigner
from .strings import Strings, collect, from_sparse_observables, from_symplectic, has_only_paulis
from .symmetric import SymmetricObservable
from .table import Observables
from .targets import Target, projector_on
from .unexpanded import MAX_PROJECTOR_TERMS, ProjectorSum, Unexpanded, count_projectors

MAX_MATRIX_QUBITS = 10
MAX_SCALE = 1e120
# An imaginary part, relative to the largest coefficient. Integrals in a diffuse basis have 3e-10.
_ROUND_OFF = 1e-8
# A term with more projectors is not written out as Pauli strings unless it has to be.
_EXPANDED_PROJECTORS = 10

ObservableLike: TypeAlias = (
    "SparsePauliOp | SparseObservable | Pauli | Operator | SymmetricObservable | str | "
    "Mapping[Any, complex] | Target"
)
ObservablesLike: TypeAlias = "ObservableLike | Sequence[Any] | Array | ObservablesArray"
_PAULI = re.compile(r"[+-]?1?[ij]?([IXYZ]+)")
_PRODUCT = re.compile(r"[IXYZ01+\-rl]+")


def read_observables(
    observables: ObservablesLike,
    num_qubits: int | None = None,
    likely: int | None = None,
    *,
    allow_complex: bool = False,
    are_modes: bool = False,
) -> Observables:
    """Check and convert one observable or a nested list.

    Args:
        num_qubits: The width that they must have, if that is known.
        likely: A width that only decides how labels are read.
        allow_complex: Split all into two Hermitian parts, if any is not Hermitian.
        are_modes: The qubits are known to be orbitals of two spins, with no ancillas.
    """
    if isinstance(observables, Observables):
        return observables
    shape, leaves = _flatten(observables)
    if not leaves:
        raise ValueError("The list of observables is empty. Give at least one observable.")
    label_width = num_qubits or likely or _label_width(leaves)
    if label_width and not are_modes:
        refuse_spare_qubits(list(filter(is_fermionic, leaves)), label_width)
    operators: dict[int, SparsePauliOp] = {}
    sparse: dict[int, SparseObservable] = {}  # Converting each would take longer than all else.
    unexpanded: dict[int, Unexpanded] = {}
    sampled = set()
    for owner, leaf in enumerate(leaves):
        if isinstance(leaf, Target):
            projector = projector_on(leaf)
            leaf = projector.operator
            if projector.is_sampled:
                sampled.add(owner)
        if isinstance(leaf, SymmetricObservable):
            unexpanded[owner] = leaf
            continue
        if label_width and is_fermionic(leaf):
            leaf = under_jordan_wigner(leaf, label_width)
        operator = _as_operator(leaf, label_width)
        if isinstance(operator, SparseObservable) and has_only_paulis(operator):
            sparse[owner] = operator
            continue
        operators[owner], products = _without_long_products(operator)
        if products is not None:
            unexpanded[owner] = products
    width = _common_width(operators | sparse, unexpanded, num_qubits)
    skeleton = Observables(width, shape, np.zeros(len(leaves)), ())
    batches = collect(chain(_read_strings(operators, skeleton), _read_sparse(sparse, skeleton)))
    real, imaginary = _parts(batches, skeleton)
    if not imaginary:
        table = Observables.from_strings(width, shape, real, unexpanded)
        return replace(table, sampled=frozenset(sampled))
    if not allow_complex:
        term = imaginary[0].scaled(1j).describe(0)  # type: ignore[arg-type]
        raise ValueError(
            f"{skeleton.name(imaginary[0].owners[0]).capitalize()} is not Hermitian: it has the "
            f"term {term}. Give its real and imaginary parts separately. Only make_plan and "
            "estimate take it whole."
        )
    parts = [replace(batch, owners=2 * batch.owners) for batch in real]
    parts += [replace(batch, owners=2 * batch.owners + 1) for batch in imaginary]
    unexpanded = {2 * owner: item for owner, item in unexpanded.items()}
    table = Observables.from_strings(width, (*shape, 2), parts, unexpanded)
    return replace(table, sampled=frozenset(2 * owner for owner in sampled), is_complex=True)


def read_one(
    observable: ObservableLike, num_qubits: int | None = None, likely: int | None = None
) -> Observables:
    """Read a single observable as Pauli strings."""
    table = read_observables(observable, num_qubits, likely).expanded()
    if len(table) != 1:
        raise ValueError(f"Expected one observable, got {len(table)}. Pass them one at a time.")
    if table.unexpanded:
        raise ValueError(
            f"{table.unexpanded[0]!r} has too many Pauli terms to write out. "
            "make_plan and estimate take it as it is."
        )
    return table


def _label_width(leaves: list[Any]) -> int | None:
    """Take the width from any observable that tells it, or else from all labels together."""
    fermionic = list(filter(is_fermionic, leaves))
    stated = [leaf for leaf in fermionic if hasattr(leaf, "norb")]
    widths = list(map(qubits_of, stated or fermionic))
    others = [leaf for leaf in leaves if not is_fermionic(leaf)] if widths else leaves
    items = [key for leaf in others for key in (leaf if isinstance(leaf, Mapping) else [leaf])]
    for item in items:
        if width := getattr(item, "num_qubits", None) or getattr(item, "_num_qubits", None):
            return int(width)
    labels = [item for item in items if isinstance(item, str)]
    return _width_of_labels(labels) if labels else max(widths, default=None)


def holds_fermions(observables: ObservablesLike) -> bool:
    return any(map(is_fermionic, _flatten(observables)[1]))


def _flatten(item: Any) -> tuple[tuple[int, ...], list[Any]]:
    """Return the shape of a nested list, and its observables in flat order."""
    if isinstance(item, ObservablesArray):
        item = item.sparse_observables_array()
    if isinstance(item, np.ndarray) and item.ndim == 0:
        item = item.item()
    if not isinstance(item, list | tuple | np.ndarray | PauliList):
        return (), [item]
    inner = [_flatten(element) for element in item]
    shapes = {shape for shape, _ in inner}
    if len(shapes) > 1:
        raise ValueError(
            f"The nested list of observables is ragged: its entries have shapes {sorted(shapes)}. "
            "Give rows of equal length, or a flat list."
        )
    return (len(item), *next(iter(shapes), ())), [leaf for _, leaves in inner for leaf in leaves]


def _as_operator(item: Any, label_width: int | None) -> SparsePauliOp | SparseObservable:
    if isinstance(item, SparsePauliOp | SparseObservable):
        return item
    if isinstance(item, Pauli):
        return SparsePauliOp(item)
    if isinstance(item, str):
        return _read_label(item, label_width)
    if isinstance(item, Operator):
        return _from_matrix(item)
    if isinstance(item, Mapping):
        return _from_mapping(item, label_width)
    raise TypeError(
        f"{item!r:.80} is not an observable. Give a SparsePauliOp, SparseObservable, Pauli, label, "
        "label-to-coefficient dict, SymmetricProjector, operator of ffsim, or a Statevector or "
        "circuit as the target of a fidelity, or wrap a matrix in Operator. For a "
        "list of (label, coefficient) pairs, use SparsePauliOp.from_list."
    )


def _from_mapping(
    terms: Mapping[Any, Any], label_width: int | None
) -> SparsePauliOp | SparseObservable:
    operators = []
    for label, coeff in terms.items():
        if not isinstance(coeff, Number):
            raise ValueError(f"The coefficient of {label!r} is {coeff!r}. It must be a number.")
        operator = _as_operator(label, label_width)
        if isinstance(operator, SparsePauliOp):  # Its own product cannot take a NaN to report.
            operators.append(SparsePauliOp(operator.paulis, operator.coeffs * coeff))
        else:
            operators.append(operator * complex(coeff))  # type: ignore[call-overload]
    widths = sorted({operator.num_qubits for operator in operators})
    if len(widths) != 1:
        raise ValueError(
            f"A dict observable needs labels of one length, got lengths {widths}. "
            "Give one letter for every qubit, with I where nothing acts."
        )
    if all(isinstance(operator, SparsePauliOp) for operator in operators):
        return SparsePauliOp.sum(operators)
    total = SparseObservable.zero(widths[0])
    for operator in operators:
        total += SparseObservable(operator)
    return total


def _without_long_products(
    operator: SparsePauliOp | SparseObservable,
) -> tuple[SparsePauliOp, ProjectorSum | None]:
    """Write out all terms as Pauli strings, except those with many projectors."""
    if isinstance(operator, SparsePauliOp):
        return operator, None
    projectors = count_projectors(operator)
    is_long = projectors > _EXPANDED_PROJECTORS
    if np.exp2(projectors[~is_long & (projectors > 0)]).sum() > MAX_PROJECTOR_TERMS:
        is_long = projectors > 0
    if not is_long.any():
        return SparsePauliOp.from_sparse_observable(operator), None
    short, long = (
        SparseObservable.from_terms(
            [operator[int(i)] for i in np.flatnonzero(mask)], operator.num_qubits
        )
        for mask in (~is_long, is_long)
    )
    coeffs = np.asarray(long.coeffs)
    if (
        not np.isfinite(coeffs).all()
        or (np.abs(coeffs.imag) > _ROUND_OFF * np.abs(coeffs).max()).any()
    ):
        raise ValueError(
            f"Products of projectors have the coefficients {coeffs!r:.80}. They must be finite, "
            "and real for the observable to be Hermitian."
        )
    return SparsePauliOp.from_sparse_observable(short), ProjectorSum(long)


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
    operators: Mapping[int, SparsePauliOp | SparseObservable],
    unexpanded: Mapping[int, Unexpanded],
    num_qubits: int | None,
) -> int:
    widths = {operator.num_qubits for operator in operators.values()}
    widths |= {item._num_qubits for item in unexpanded.values() if item._num_qubits is not None}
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
    for item in unexpanded.values():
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
        _check_finite(owners, coeffs, names)
        x = np.concatenate([op.paulis.x for _, op in items[batch]])
        z = np.concatenate([op.paulis.z for _, op in items[batch]])
        yield from from_symplectic(owners, x, z, coeffs)


def _read_sparse(
    operators: Mapping[int, SparseObservable], names: Observables
) -> Iterator[Strings]:
    for strings in from_sparse_observables(operators):
        _check_finite(strings.owners, strings.coeffs, names)
        yield strings


def _check_finite(owners: Array, coeffs: Array, names: Observables) -> None:
    if not np.isfinite(coeffs).all():
        row = np.flatnonzero(~np.isfinite(coeffs))[0]
        raise ValueError(
            f"A coefficient of {names.name(owners[row])} is {coeffs[row]}. "
            "Coefficients must be finite, not NaN or infinity."
        )


def _parts(batches: Sequence[Strings], names: Observables) -> tuple[list[Strings], list[Strings]]:
    """The strings of A and of B in A + iB, with no round-off in B."""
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
    real = [replace(batch, coeffs=batch.coeffs.real) for batch in batches]
    imaginary = (replace(batch, coeffs=batch.coeffs.imag) for batch in batches)
    large = (own.take(np.abs(own.coeffs) > _ROUND_OFF * scales[own.owners]) for own in imaginary)
    return real, list(filter(len, large))


def _possible_widths(label: str) -> list[int]:
    """List the widths that a label can have. That of the Pauli reading comes first.

    To Qiskit's ``Pauli``, "+XZ" is XZ on two qubits. To ``SparseObservable`` it acts on three.
    """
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


def _read_label(label: str, width: int | None) -> SparsePauliOp | SparseObservable:
    """Take the reading that has the width, or else the Pauli one."""
    widths = _possible_widths(label)
    is_product = len(widths) == 2 and width == widths[1]
    if is_product or not _PAULI.fullmatch(label):
        return SparseObservable.from_label(label)
    return SparsePauliOp(Pauli(label))


def _width_of_labels(labels: Sequence[str]) -> int | None:
    """Find the one width that all labels can have, and warn if there are two."""
    common = set.intersection(*(set(_possible_widths(label)) for label in labels))
    if len(common) > 1:
        warn(
            f"The label {labels[0]!r} is read as a Pauli string on {min(common)} qubits with a "
            f"factor in front, but could be a product of projectors on {max(common)}. To say "
            f"which, write Pauli({labels[0]!r}) or SparseObservable({labels[0]!r})."
        )
    return min(common, default=None)
