"""The matrix of pair correlators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, sparse
from .._checks import distinct_qubits, one_of
from ..controls.errors import InvisibleObservableError
from ..model.weights import Sparse
from ..observables.strings import LETTERS, Strings
from ..observables.table import Observables
from ..postprocessing.base_result import BaseResult
from ..postprocessing.coordinates import Coordinates, Dimension
from ..postprocessing.estimate import estimate_point
from ..postprocessing.estimates import Estimates
from ..postprocessing.options import By, ByFactor, Extrapolate, Options
from ..postprocessing.printing import extent
from ..records.records import Records
from .lattice import (
    check_points,
    displacement_classes,
    distance_classes,
    read_positions,
    read_vectors,
)
from .subsystems import check_resolved

_MAX_PHASES = 50_000_000
MAX_CORRELATED_QUBITS = 1024


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationProfile(BaseResult):
    """Sums of pair correlators, against distance or wavevector.

    Attributes:
        evs: The value at each of :attr:`points`, along the last axis.
        stds: Their standard errors, which allow for the shots that the pairs share.
        bias_bounds: The most by which rounded axes can shift them.
    """

    _places: Array = field(kw_only=True)
    _is_read_only = False

    @property
    def points(self) -> Array:
        """The distances, or the wavevectors as given. The matrix has those of a scan."""
        return self._places

    def to_xarray(self) -> Any:
        """As for :class:`Result`. Vectors give their components as further coordinates."""
        dataset = super().to_xarray()
        axis = dataset.evs.dims[-1]
        columns = self._places.T if self._places.ndim > 1 else ()
        return dataset.assign_coords({f"{axis}_{n}": (axis, own) for n, own in enumerate(columns)})


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationResult(BaseResult):
    """Pair correlators C_ij, as matrices over the qubits in the order in which they were named.

    Attributes:
        evs: Unbiased estimates. On the diagonal, a_i b_i stands for the symmetrised product: 1
            for equal letters, and else 0.
        stds: Their standard errors.
        bias_bounds: The most by which rounded axes can shift them.
    """

    @property
    def _name(self) -> str:
        return self._coordinates.quantity

    @property
    def _qubits(self) -> Array:
        return self._coordinates.dimensions[-1].values

    def by_distance(
        self, positions: ArrayLike | None = None, *, bins: ArrayLike | None = None
    ) -> CorrelationProfile:
        """Average C_ij over the pairs of different qubits at each distance.

        Args:
            positions: A number or a vector for each row of the matrix. By default qubit i is at i
                on a line.
            bins: Rising edges. Distances from one up to, but not including, the next count as one.

        Returns:
            The means, at the mean distance of their pairs. Empty bins are left out.
        """
        distances, classes = distance_classes(read_positions(positions, self._qubits), bins)
        entries = np.flatnonzero(classes >= 0)
        rows = classes.ravel()[entries]
        means = sparse(rows, entries, 1 / np.bincount(rows)[rows], (len(distances), classes.size))
        found = self._estimates.mapped(self._at_each_point(means))
        return self._profile(found, distances, "distance", self._name)

    def structure_factor(
        self, wavevectors: ArrayLike, positions: ArrayLike | None = None
    ) -> CorrelationProfile:
        """Give S(q) = Σ_ij cos(q · (r_i − r_j)) C_ij / n over the n qubits, i = j included.

        Args:
            wavevectors: A list of numbers or of vectors, in radians per unit of the positions.
            positions: As in :meth:`by_distance`.

        Returns:
            S at each wavevector.
        """
        sites = read_positions(positions, self._qubits)
        waves = read_vectors(wavevectors, "wavevectors")
        check_points(len(waves), "wavevectors", "Ask for fewer at a time.")
        if waves.shape[1] != sites.shape[1]:
            raise ValueError(
                f"The wavevectors have {waves.shape[1]} components, and the positions "
                f"{sites.shape[1]}. Give a list of vectors like the positions, even for one."
            )
        displacements, classes = displacement_classes(sites)
        if len(waves) * len(displacements) > _MAX_PHASES:
            raise ValueError(
                f"{len(waves):,} wavevectors at {len(displacements):,} different displacements are "
                f"past the limit of {_MAX_PHASES:,} for their product. Ask for fewer at a time."
            )
        shape = (len(displacements), len(classes))
        sums = sparse(classes, np.arange(len(classes)), 1.0, shape)
        found = self._estimates.mapped(self._at_each_point(sums))
        # On a lattice few displacements serve many wavevectors.
        if len(waves) > 1 + 40 * len(displacements) / len(classes):
            found = found.as_sums()
        found = found.mapped(self._at_each_point(np.cos(waves @ displacements.T) / len(sites)))
        places = np.array(wavevectors, dtype=float)
        return self._profile(found, places, "wavevector", f"Structure factor of {self._name}")

    def _listing(self) -> str:
        return f"{self._name} by {extent(self._coordinates)}"

    def _at_each_point(self, matrix: Sparse) -> Sparse:
        from scipy.sparse import block_diag, csr_array

        return block_diag([csr_array(matrix)] * (self.evs.size // len(self._qubits) ** 2), "csr")

    def _profile(
        self, found: Estimates, places: Array, name: str, quantity: str
    ) -> CorrelationProfile:
        along = Dimension(name, places if places.ndim == 1 else np.arange(len(places)))
        coordinates = Coordinates(quantity, (*self._coordinates.scanned, along))
        return CorrelationProfile._of(found, coordinates, None, _places=places)


def correlations(
    records: Records,
    letters: str = "ZZ",
    connected: bool = True,
    *,
    qubits: Sequence[int] | None = None,
    mitigate_readout: bool | None = None,
    extrapolate: Extrapolate = None,
    errors: str = "shots",
    by: By = None,
) -> CorrelationResult:
    """Estimate C_ij = ⟨a_i b_j⟩ − ⟨a_i⟩⟨b_j⟩ for all pairs of qubits.

    The product of two estimated means is off by their covariance, which is taken out.

    Args:
        records: The shots. With missing outcomes, each pair uses those that read both its qubits.
        letters: The Pauli operators a and b. The first goes with the row, so ``"XZ"`` puts X on
            qubit i and Z on qubit j.
        connected: ``False`` gives ⟨a_i b_j⟩ alone.
        qubits: Those of the rows and columns, from 2 to 1,024. All of them by default.
        mitigate_readout: As in :func:`estimate`.
        extrapolate: As in :func:`estimate`.
        errors: As in :func:`estimate`.
        by: As in :func:`estimate`.

    Returns:
        The matrix with its errors, from which come its mean by distance and its structure factor.

    Raises:
        InvisibleObservableError: The records do not determine some pair. Under global control
            that is so for any two different letters.

    >>> records = Records.from_counts("Z", {"011": 50, "100": 50})
    >>> correlations(records, "ZZ").evs.round(2)[0]
    array([ 1.01,  1.01, -1.01])
    """
    options = Options.read(records, mitigate_readout, extrapolate, errors, by)
    one_of(connected, "connected", (True, False))
    check_resolved(records, "pair correlators")
    chosen = _read_qubits(qubits, records.num_qubits)
    pairs = Pairs(chosen, _read_letters(letters), connected, records.num_qubits)
    points, scan = options.at_each_point(records, lambda shots, _: pairs.matrix(shots, options))
    name = f"⟨{letters[0]}ᵢ{letters[1]}ⱼ⟩" + f" − ⟨{letters[0]}ᵢ⟩⟨{letters[1]}ⱼ⟩" * connected
    coordinates = Coordinates(name, (Dimension("qubit_i", chosen), Dimension("qubit_j", chosen)))
    return CorrelationResult._of(Estimates.joined(points), coordinates, scan)


def _read_letters(letters: str) -> tuple[int, int]:
    if not isinstance(letters, str) or len(letters) != 2 or set(letters) - set(LETTERS):
        raise ValueError(f"letters must be two of X, Y and Z, such as 'ZZ', got {letters!r}.")
    return LETTERS.index(letters[0]), LETTERS.index(letters[1])


def _read_qubits(qubits: Sequence[int] | None, num_qubits: int) -> Array:
    chosen = distinct_qubits(range(num_qubits) if qubits is None else qubits, "qubits", num_qubits)
    if not 2 <= len(chosen) <= MAX_CORRELATED_QUBITS:
        raise ValueError(
            f"Correlations take from 2 qubits up to the limit of {MAX_CORRELATED_QUBITS:,}, got "
            f"{len(chosen):,}. Name them with qubits=[...]."
        )
    return np.array(chosen)


class Pairs:
    """Entries are listed with the pairs first, each once, and then the diagonal."""

    def __init__(
        self, qubits: Array, letters: tuple[int, int], connected: bool, width: int
    ) -> None:
        size = len(qubits)
        self._letters = letters
        self._connected = connected
        self._is_symmetric = letters[0] == letters[1]
        above = np.triu(np.ones((size, size), dtype=bool), 1)
        pairs = np.array(np.nonzero(above if self._is_symmetric else above | above.T))
        self._count = pairs.shape[1]
        self._rows, self._columns = np.hstack([pairs, np.tile(np.arange(size), (2, 1))])
        self._entry_of = np.zeros((size, size), dtype=np.intp)
        self._entry_of[self._columns, self._rows] = np.arange(len(self._rows))
        self._entry_of[self._rows, self._columns] = np.arange(len(self._rows))

        of_pairs = np.broadcast_to(letters, (self._count, 2))
        strings = [Strings(np.arange(self._count), qubits[pairs.T], of_pairs, np.ones(self._count))]
        for letter in dict.fromkeys(letters) if connected else ():
            owners = sum(map(len, strings)) + np.arange(size)
            strings.append(
                Strings(owners, qubits[:, None], np.full((size, 1), letter), np.ones(size))
            )
        shape = (sum(map(len, strings)),)
        table = Observables.from_strings(width, shape, (s.in_qubit_order() for s in strings))
        self._table = replace(table, is_users=False)

    def matrix(self, shots: ByFactor, options: Options) -> Estimates:
        try:
            found = estimate_point(
                shots, self._table, options, allow_nan=True, are_alike=True
            ).estimates
        except InvisibleObservableError as error:
            raise InvisibleObservableError(
                f"These records do not determine {''.join(LETTERS[i] for i in self._letters)} on "
                "every pair of qubits. Measure along those letters, or name only qubits that were "
                "read with qubits=[...]. Two different letters need a rotation for each qubit. "
                f"{str(error).splitlines()[0]}"
            ) from None
        pairs = np.arange(self._count)
        products = sparse(pairs, pairs, 1.0, (len(self._rows), len(found)))
        values = products @ found.values
        values[self._count :] = self._is_symmetric
        if self._connected:
            entries = self._less_means(found, products, values)
        else:
            entries = found.mapped(products, values)
        return entries.take(self._entry_of.ravel())

    def _less_means(self, found: Estimates, products: Array, values: Array) -> Estimates:
        """C = ⟨a b⟩ − α β + Cov(α, β), for the estimates α and β of the means."""
        first = self._count + self._rows
        second = len(found) - len(self._entry_of) + self._columns
        alpha = found.values[first]
        beta = found.values[second]
        means = found.take(slice(self._count, None))
        noise = means.covariance(few_shots=False)
        values = values - alpha * beta + noise[first - self._count, second - self._count]
        entries = np.arange(len(values))
        jacobian = products - sparse(entries, first, beta, products.shape)
        jacobian -= sparse(entries, second, alpha, products.shape)
        connected = found.mapped(jacobian, values)
        shifts = found.bias_bounds[first] * found.bias_bounds[second]
        return connected.changed(bias_bounds=connected.bias_bounds + shifts)
