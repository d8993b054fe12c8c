"""Everything that global rotations reveal about small patches of a large system."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np

from .._arrays import Array
from .._checks import distinct_qubits, one_of, whole_number
from ..controls.axes.control import GlobalClifford, GlobalSU2
from ..controls.errors import InvisibleObservableError
from ..model.weights import Fit
from ..observables.reading import read_observables
from ..observables.strings import Strings
from ..observables.table import Observables
from ..postprocessing.error_bars import Evaluation
from ..postprocessing.estimate import estimate_point, in_measurable_form
from ..postprocessing.options import By, ByFactor, Extrapolate, Options, check_records
from ..postprocessing.shots import Shots
from ..postprocessing.weighing import weigh
from ..records.records import Records
from .subsystems import refuse_hidden_bias

# The features of a patch hold 4^k Pauli strings between them.
MAX_PATCH_QUBITS = 6


def patch_features(
    records: Records,
    patches: Iterable[Iterable[int]],
    *,
    kernel: str | None = None,
    mitigate_readout: bool | None = None,
    extrapolate: Extrapolate = None,
    errors: str = "shots",
    by: By = None,
) -> Array:
    r"""Estimate an orthonormal basis of the visible operators on each patch.

    On k qubits the basis is :math:`B_S = \sum_{P \in S} P / \sqrt{2^k |S|}`, where a set S holds
    the Pauli strings with one support and the same numbers of X, Y and Z. The identity is among
    them. Three qubits have 38 features.

    If every shot measured all qubits along X, all along Y or all along Z, the features are the
    smaller set of :class:`GlobalClifford`: the strings of one letter, 22 on three qubits.

    Args:
        records: Shots of the whole system.
        patches: Lists of k qubits each, with k at most 6. Qubit i of a basis operator acts on
            ``patch[i]``. Patches may overlap.
        kernel: ``"fitted"``, the default, or ``"shadow"``. See :func:`estimate`.
        mitigate_readout: As in :func:`estimate`.
        extrapolate: As in :func:`estimate`.
        errors: As in :func:`estimate`. It matters only to an extrapolation.
        by: As in :func:`estimate`.

    Returns:
        Shape (patches, features), in the order of :func:`patch_feature_labels`. With ``by``, the
        points come first, in the order of ``records.split(by)``.

    Raises:
        InvisibleObservableError: If the measured axes are too few to determine all features.

    Example:
        >>> axes = [(1, 0, 0), (1, 0, 0), (0, 1, 0), (0, 1, 0), (0, 0, 1)]
        >>> records = Records.from_bits(axes, [[0, 0], [1, 1], [0, 1], [1, 0], [0, 1]])
        >>> patch_feature_labels(records, 1)
        ['I', 'X', 'Y', 'Z']
        >>> (patch_features(records, [[0], [1]]) * np.sqrt(2)).round(6) + 0
        array([[ 1.,  0.,  0.,  1.],
               [ 1.,  0.,  0., -1.]])
    """
    pauli_only = _is_global_pauli(records)
    qubits = read_patches(patches, records.num_qubits)
    _, basis = _basis(pauli_only, qubits.shape[1])
    table = _on_patches(basis, qubits, records.num_qubits)
    one_of(kernel, "kernel", (None, "fitted", "shadow"))
    options = Options.read(records, mitigate_readout, extrapolate, errors, by)

    def at_point(shots: ByFactor, _: object) -> Array:
        own = weigh(shots[min(shots)], in_measurable_form(shots, table, kernel), kernel or "fitted")
        _check_visible(own.fit, qubits.shape[1], pauli_only)
        if len(shots) == 1 and not own.fit.biases.any():  # Then no error bar is needed.
            return own.fit.constants + Evaluation.of(own.shots, own.fit).values()
        found = estimate_point(shots, table, options, kernel or "fitted", are_alike=True).estimates
        refuse_hidden_bias(found, "these features")
        return found.values

    features, scan = options.at_each_point(records, at_point)
    shaped = np.reshape(features, (-1, *table.shape))
    return scan.spread(shaped) if scan else shaped[0]


def _check_visible(found: Fit, size: int, pauli_only: bool) -> None:
    if found.invisible:
        needed = (
            "each of X, Y and Z"
            if pauli_only
            else f"at least {(size + 1) * (size + 2) // 2} global axes in general position"
        )
        raise InvisibleObservableError(
            f"The settings of these records do not determine all features of patches of {size} "
            f"qubits. Measure {needed}, for instance with random_plan, or use smaller patches."
        )


def patch_feature_labels(records: Records, size: int) -> list[str]:
    """Name the columns that :func:`patch_features` gives for these records.

    The names are the keys of the control's ``visible_basis(size)``. As in Qiskit's labels, the
    rightmost letter belongs to the first qubit of the patch.

    Args:
        records: The records, which decide between the two sets of features.
        size: The number of qubits in a patch.

    Returns:
        One name for each feature.
    """
    pauli_only = _is_global_pauli(records)
    size = whole_number(size, "size")
    _check_size(size)
    if size > records.num_qubits:
        raise ValueError(
            f"A patch of size={size} does not fit into records of {records.num_qubits} qubits. "
            "Give the number of qubits in one patch."
        )
    return list(_basis(pauli_only, size)[0])


def read_patches(patches: Iterable[Iterable[int]], num_qubits: int) -> Array:
    """Check a list of patches, and return it with shape (patches, size)."""
    if not isinstance(patches, Iterable):
        raise ValueError(f"patches must be a list such as [[0, 1], [1, 2]], got {patches!r}.")
    rows = [distinct_qubits(patch, f"patches[{i}]", num_qubits) for i, patch in enumerate(patches)]
    if not rows:
        raise ValueError("The list of patches is empty. Give at least one, such as [[0, 1, 2]].")
    for number, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"The patches have unequal sizes: patches[0] has {len(rows[0])} qubits and "
                f"patches[{number}] has {len(row)}. Make one call for each size."
            )
    _check_size(len(rows[0]))
    return np.array(rows)


def _check_size(size: int) -> None:
    if size > MAX_PATCH_QUBITS:
        raise ValueError(
            f"A patch of {size} qubits is past the limit of {MAX_PATCH_QUBITS}. "
            "Use smaller patches, or estimate the observables that you need."
        )


def _is_global_pauli(records: Records) -> bool:
    # Judged by the axes alone, because imported records do not name a control.
    check_records(records)
    axes = Shots.of(records).settings.as_axes()
    return axes is not None and axes.are_global_paulis()


@cache
def _basis(pauli_only: bool, size: int) -> tuple[tuple[str, ...], Observables]:
    basis = (GlobalClifford() if pauli_only else GlobalSU2()).visible_basis(size)
    return tuple(basis), read_observables(list(basis.values()))


def _on_patches(basis: Observables, patches: Array, num_qubits: int) -> Observables:
    """Copy the basis onto every patch."""
    starts = len(basis) * np.arange(len(patches))[:, None]
    batches = []
    for batch in basis.with_constants():
        qubits = patches[:, batch.qubits].reshape(len(patches) * len(batch), batch.weight)
        owners = (starts + batch.owners).ravel()
        letters = np.tile(batch.letters, (len(patches), 1))
        coeffs = np.tile(batch.coeffs, len(patches))
        batches.append(Strings(owners, qubits, letters, coeffs).in_qubit_order())
    return Observables.from_strings(num_qubits, (len(patches), len(basis)), batches)
