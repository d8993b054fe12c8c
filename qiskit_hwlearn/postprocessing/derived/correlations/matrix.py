"""The matrix of pair correlators."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...._arrays import Array, read_only
from ...._checks import distinct_qubits, one_of
from ...._warn import warn
from ....controls.errors import InvisibleObservableError
from ....observables.strings import LETTERS
from ....records.noise_factors import check_one_factor
from ....records.records import Records
from ...estimate import EstimateOptions
from ...result import Result
from ...shots import shots_of
from ..printing import first_values
from ..subsystems import check_resolved
from .counted import CountedPairs
from .lattice import check_points, distance_classes, read_positions, read_vectors
from .pairs import Pairs

MAX_CORRELATED_QUBITS = 1024


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationProfile:
    """Sums of pair correlators, against distance or wavevector.

    Attributes:
        points: The distances, or the wavevectors as they were given.
        evs: The value at each.
        stds: Their standard errors, which allow for the shots that the pairs share.
        bias_bounds: The most by which rounded axes can shift them.
    """

    points: Array
    evs: Array
    stds: Array
    bias_bounds: Array
    _axis_labels: tuple[str, str]

    def __repr__(self) -> str:
        return f"<CorrelationProfile: {first_values(self.evs, self.stds, self.bias_bounds)}>"


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationResult:
    """Pair correlators C_ij, as matrices over the qubits in the order in which they were named.

    Attributes:
        evs: Unbiased estimates. On the diagonal, a_i b_i stands for the symmetrised product: 1
            for equal letters, and else 0.
        stds: Their standard errors.
        bias_bounds: The most by which rounded axes can shift them.
    """

    evs: Array
    stds: Array
    bias_bounds: Array
    _name: str
    _pairs: Pairs
    _counted: CountedPairs | None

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
        distances, classes = distance_classes(read_positions(positions, self._pairs.qubits), bins)

        def weights() -> Iterator[Array]:
            for number in range(len(distances)):
                is_inside = classes == number
                yield is_inside / np.count_nonzero(is_inside)

        return self._profile(distances, weights, classes.size // 2, ("Distance", self._name))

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
        sites = read_positions(positions, self._pairs.qubits)
        waves = read_vectors(wavevectors, "wavevectors")
        check_points(len(waves), "wavevectors", "Ask for fewer at a time.")
        if waves.shape[1] != sites.shape[1]:
            raise ValueError(
                f"The wavevectors have {waves.shape[1]} components, and the positions "
                f"{sites.shape[1]}. Give a list of vectors like the positions, even for one."
            )

        def weights() -> Iterator[Array]:
            for phases in np.exp(1j * waves @ sites.T):
                yield np.outer(phases, phases.conj()).real / len(sites)

        labels = ("Wavevector", f"Structure factor of {self._name}")
        points = np.array(wavevectors, dtype=float)
        return self._profile(points, weights, len(waves) * len(sites) ** 2 // 2, labels)

    def __repr__(self) -> str:
        return f"<CorrelationResult: {self._name} on {len(self.evs)} qubits>"

    def _profile(
        self,
        points: Array,
        weights: Callable[[], Iterator[Array]],
        num_terms: int,
        labels: tuple[str, str],
    ) -> CorrelationProfile:
        if self._counted is None:
            variances = self._pairs.variances_of_sums(weights(), num_terms)
        else:
            variances = self._counted.variances_of_sums(weights(), len(points))
        sums = [((w * self.evs).sum(), (np.abs(w) * self.bias_bounds).sum()) for w in weights()]
        values, bias_bounds = np.transpose(sums)
        return CorrelationProfile(points, values, np.sqrt(variances), bias_bounds, labels)


def correlations(
    records: Records,
    letters: str = "ZZ",
    connected: bool = True,
    *,
    qubits: Sequence[int] | None = None,
    mitigate_readout: bool | None = None,
    errors: str = "shots",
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
        errors: As in :func:`estimate`.

    Returns:
        The matrix with its errors, from which come its mean by distance and its structure factor.

    Raises:
        InvisibleObservableError: The records do not determine some pair. Under global control
            that is so for any two different letters.

    >>> records = Records.from_counts("Z", {"011": 50, "100": 50})
    >>> correlations(records, "ZZ").evs.round(2)[0]
    array([ 1.01,  1.01, -1.01])
    """
    shots_of(records)
    one_of(connected, "connected", (True, False))
    check_one_factor(records, "correlations")
    check_resolved(records, "pair correlators")
    chosen = _read_qubits(qubits, records.num_qubits)
    options = EstimateOptions("fitted", mitigate_readout=mitigate_readout, errors=errors)
    pairs = Pairs(records, chosen, _read_letters(letters), options, np.zeros((2, len(chosen))))
    try:
        singles = pairs.singles()
        pairs = replace(pairs, means=singles.evs * connected)
        counted = CountedPairs.if_possible(pairs, singles._parts[0])
        moments = counted.moments() if counted else pairs.moments(singles if connected else None)
    except InvisibleObservableError as error:
        raise InvisibleObservableError(
            f"These records do not determine {letters} on every pair of qubits. Measure along "
            "those letters, or name only qubits that were read with qubits=[...]. Two different "
            f"letters need a rotation for each qubit. {str(error).splitlines()[0]}"
        ) from None
    for message in (singles._doubts or moments.doubts)[:1]:
        warn(message)

    matrices = [moments.linear.copy(), moments.variances.copy(), moments.bias_bounds.copy()]
    for matrix, entry in zip(matrices, (letters[0] == letters[1], 0, 0), strict=True):
        np.fill_diagonal(matrix, entry)
    if connected:
        matrices = _connected(matrices, moments.covariances.copy(), singles, pairs)
    values, variances, bias_bounds = matrices
    name = f"⟨{letters[0]}ᵢ{letters[1]}ⱼ⟩" + f" − ⟨{letters[0]}ᵢ⟩⟨{letters[1]}ⱼ⟩" * connected
    return CorrelationResult(
        read_only(values),
        read_only(np.sqrt(variances)),
        read_only(bias_bounds),
        name,
        pairs,
        counted,
    )


def _connected(
    matrices: list[Array], covariances: Array, singles: Result, pairs: Pairs
) -> list[Array]:
    """Turn the linear part L into C = L + α β + Cov(α, β).

    Where the linear part has no noise, that of δα δβ is left: Var α Var β + Cov(α, β)².
    """
    values, variances, bias_bounds = matrices
    alpha, beta = singles.evs
    var_a, var_b = singles.stds**2
    shift_a, shift_b = singles.bias_bounds
    is_one_letter = pairs.letters[0] == pairs.letters[1]
    own = pairs.own_covariances(singles)
    np.fill_diagonal(covariances, own)

    values = values - np.diag(2 * alpha * beta) + np.outer(alpha, beta) + covariances
    variances = variances + np.diag(beta**2 * var_a + alpha**2 * var_b)
    variances += np.diag(2 * alpha * beta * (var_a if is_one_letter else own))
    variances = np.maximum(variances, np.outer(var_a, var_b) + covariances**2)
    bias_bounds = bias_bounds + np.diag(np.abs(beta) * shift_a + np.abs(alpha) * shift_b)
    return [values, variances, bias_bounds + np.outer(shift_a, shift_b)]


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
