"""Observables that do not change when their qubits are permuted."""

from __future__ import annotations

import cmath
import copy
import math
from collections.abc import Iterator, Sequence
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector

from .._archive import Tree
from .._arrays import Array, read_only
from .._checks import distinct_qubits, whole_number
from .strings import LETTERS, Strings, from_operator
from .unexpanded import ProjectorSum, Unexpanded

MAX_PROJECTOR_QUBITS = 64
MAX_GHZ_QUBITS = 2000
MAX_EXPANDED_QUBITS = 8
SPIN_MOMENTS = ("X", "Y", "Z", "XX", "XY", "XZ", "YY", "YZ", "ZZ")


class SymmetricObservable(Unexpanded):
    """An operator on ``_qubits`` that is a function of Hamming weights along global axes."""

    def __init__(self, size: int, qubits: Sequence[int] | None, num_qubits: int | None) -> None:
        if num_qubits is not None:
            num_qubits = whole_number(num_qubits, "num_qubits")
        if qubits is None:
            if num_qubits not in (None, size):
                raise ValueError(
                    f"The observable acts on {size} of num_qubits={num_qubits} qubits. "
                    "Say which with qubits=[...]."
                )
            qubits = range(size)
            num_qubits = size
        self._qubits = tuple(sorted(distinct_qubits(qubits, "qubits", num_qubits)))
        self._num_qubits = num_qubits
        if len(self._qubits) != size:
            raise ValueError(
                f"qubits lists {len(self._qubits)} qubits, but the state has {size}. "
                "A state on n qubits has n + 1 amplitudes, one for each number of ones."
            )

    def _moved(self, new_number: Array, num_qubits: int) -> SymmetricObservable:
        moved = copy.copy(self)
        moved._qubits = tuple(sorted(new_number[list(self._qubits)].tolist()))
        moved._num_qubits = num_qubits
        return moved

    def _lack(self) -> str:
        text = f"{self!r}, which needs more global axes"
        if len(self._qubits) > MAX_EXPANDED_QUBITS:
            text += (
                f" (other settings serve it only up to the limit of {MAX_EXPANDED_QUBITS} qubits)"
            )
        return text


class SymmetricProjector(SymmetricObservable):
    """The projector on a permutation-symmetric pure state. Its value is the fidelity.

    It is never expanded into Pauli terms under global control, so up to 64 qubits are cheap.
    A state of only all zeros and all ones, such as GHZ, may have up to 2,000.

    Args:
        amplitudes: The n + 1 amplitudes of the Dicke states with 0, 1, ..., n ones.
            They are normalised. A permutation-symmetric ``Statevector`` will do too.
        qubits: The n qubits that hold the state. All of them by default.
        num_qubits: The size of the whole system. ``make_plan`` needs it when ``qubits`` is
            given and no other observable tells it.

    >>> SymmetricProjector.ghz(3, qubits=[0, 2, 4])
    <SymmetricProjector on 3 qubits>
    """

    def __init__(
        self,
        amplitudes: ArrayLike,
        *,
        qubits: Sequence[int] | None = None,
        num_qubits: int | None = None,
    ) -> None:
        if isinstance(amplitudes, Statevector):
            amplitudes = _symmetric_amplitudes(amplitudes)
        values = np.array(amplitudes, dtype=complex)
        if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all() or not values.any():
            raise ValueError(
                "amplitudes must be n + 1 finite numbers, not all zero, one for each number of "
                f"ones from 0 to n, got {amplitudes!r}."
            )
        _check_size(len(values) - 1, is_ghz=bool(values[[0, -1]].all() and not values[1:-1].any()))
        super().__init__(len(values) - 1, qubits, num_qubits)
        values /= np.abs(values).max()
        self._amplitudes = read_only(values / np.linalg.norm(values))

    @classmethod
    def ghz(
        cls,
        n: int,
        phase: float = 0.0,
        *,
        qubits: Sequence[int] | None = None,
        num_qubits: int | None = None,
    ) -> SymmetricProjector:
        """The GHZ state on ``n`` qubits: all zeros, plus exp(i ``phase``) times all ones.

        Args:
            n: The number of qubits in the state, at most 2,000.
            phase: That of all ones relative to all zeros, in radians.
            qubits: The n qubits that hold the state. All of them by default.
            num_qubits: The size of the whole system, as in :class:`SymmetricProjector`.

        Returns:
            The projector on ``(|0…0⟩ + exp(i phase) |1…1⟩) / √2``.
        """
        amplitudes = np.zeros(_check_size(n, is_ghz=True) + 1, dtype=complex)
        amplitudes[[0, -1]] = 1, cmath.exp(1j * phase)
        return cls(amplitudes, qubits=qubits, num_qubits=num_qubits)

    @classmethod
    def dicke(
        cls, n: int, k: int, *, qubits: Sequence[int] | None = None, num_qubits: int | None = None
    ) -> SymmetricProjector:
        """The equal sum of all strings of ``n`` bits with ``k`` ones. ``k=1`` is the W state.

        Args:
            n: The number of qubits in the state, at most 64.
            k: The number of ones, from 0 to n.
            qubits: The n qubits that hold the state. All of them by default.
            num_qubits: The size of the whole system, as in :class:`SymmetricProjector`.

        Returns:
            The projector on that Dicke state, in which each string has amplitude 1 / √C(n, k).
        """
        n = _check_size(n)
        k = whole_number(k, "k", 0)
        if k > n:
            raise ValueError(f"k={k} ones do not fit in n={n} qubits. Choose k from 0 to {n}.")
        return cls(np.eye(n + 1)[k], qubits=qubits, num_qubits=num_qubits)

    def __repr__(self) -> str:
        return f"<SymmetricProjector on {len(self._qubits)} qubits>"

    def _strings(self, owner: int) -> Iterator[Strings] | None:
        size = len(self._qubits)
        if size > MAX_EXPANDED_QUBITS:
            return None
        counts = np.array([math.comb(size, ones) for ones in range(size + 1)])
        state = (self._amplitudes / np.sqrt(counts))[np.bitwise_count(np.arange(2**size))]
        operator = SparsePauliOp.from_operator(np.outer(state, state.conj()), atol=1e-15, rtol=0)
        qubits = np.array(self._qubits)
        return (
            Strings(batch.owners, qubits[batch.qubits], batch.letters, batch.coeffs)
            for batch in from_operator(operator, owner)
        )

    def _to_tree(self) -> Tree:
        amplitudes = [[value.real, value.imag] for value in self._amplitudes.tolist()]
        return {"kind": "projector", "qubits": self._qubits, "amplitudes": amplitudes}


class SpinMoment(SymmetricObservable):
    """J_a for one letter, or (J_a J_b + J_b J_a) / 2 for two, with J = ½ Σ σ."""

    def __init__(self, letters: str, qubits: Sequence[int], num_qubits: int) -> None:
        super().__init__(len(qubits), qubits, num_qubits)
        self._letters = letters
        self._norm_bound = (len(qubits) / 2) ** len(letters)

    def __repr__(self) -> str:
        name = " ".join(f"J{letter.lower()}" for letter in self._letters)
        return f"<spin moment {name} on {len(self._qubits)} qubits>"

    @property
    def _constant(self) -> float:
        return len(self._qubits) / 4 if self._letters in ("XX", "YY", "ZZ") else 0.0

    def _strings(self, owner: int) -> Iterator[Strings]:
        qubits = np.array(self._qubits)
        letters = [LETTERS.index(letter) for letter in self._letters]
        pairs = len(letters) == 2
        supports = (
            qubits[np.transpose(np.triu_indices(len(qubits), 1))] if pairs else qubits[:, None]
        )
        owners = np.full(len(supports), owner)
        coeffs = np.full(len(supports), 0.25)
        for order in (letters, letters[::-1]):
            yield Strings(owners, supports, np.tile(order, (len(supports), 1)), coeffs)
        nothing: Array = np.zeros((1, 0), dtype=int)
        yield Strings(np.array([owner]), nothing, nothing, np.array([self._constant]))

    def _to_tree(self) -> Tree:
        return {"kind": "spin", "qubits": self._qubits, "letters": self._letters}


def spin_observables(
    num_qubits: int, qubits: Sequence[int] | None = None
) -> list[SymmetricObservable]:
    """List Jx, Jy, Jz and their symmetrised products xx, xy, xz, yy, yz, zz, with J = ½ Σ σ.

    Give the list to :func:`make_plan` for the settings that :func:`collective_spin` needs.

    Args:
        num_qubits: The size of the whole system.
        qubits: The qubits that J sums over. All of them by default.

    Returns:
        Nine observables, in the order above. The product ab is (J_a J_b + J_b J_a) / 2.

    >>> spin_observables(200)[4]
    <spin moment Jx Jy on 200 qubits>
    """
    num_qubits = whole_number(num_qubits, "num_qubits")
    chosen = distinct_qubits(range(num_qubits) if qubits is None else qubits, "qubits", num_qubits)
    return [SpinMoment(name, chosen, num_qubits) for name in SPIN_MOMENTS]


def unexpanded_from_tree(tree: Tree, num_qubits: int) -> Unexpanded:
    if tree["kind"] == "products":
        return ProjectorSum(
            SparseObservable.from_sparse_list(list(map(tuple, tree["terms"])), num_qubits)
        )
    if tree["kind"] == "spin":
        return SpinMoment(tree["letters"], tree["qubits"], num_qubits)
    amplitudes = np.array([complex(*pair) for pair in tree["amplitudes"]])
    projector = SymmetricProjector(amplitudes, qubits=tree["qubits"], num_qubits=num_qubits)
    # Normalising twice would change the last digit, by which a plan knows its observables.
    projector._amplitudes = read_only(amplitudes)
    return projector


def dicke_amplitudes(state: Statevector) -> Array | None:
    """The amplitude of each number of ones, if the state is symmetric under permutations."""
    ones = np.bitwise_count(np.arange(len(state.data)))
    counts = np.bincount(ones)
    means = (np.bincount(ones, state.data.real) + 1j * np.bincount(ones, state.data.imag)) / counts
    if not state.num_qubits or np.linalg.norm(state.data - means[ones]) > 1e-10:
        return None
    return means * np.sqrt(counts)


def _symmetric_amplitudes(state: Statevector) -> Array:
    amplitudes = dicke_amplitudes(state)
    if amplitudes is None:
        raise ValueError(
            "The Statevector is not symmetric under permutations of its qubits. For the fidelity "
            "with a small state of another kind, use the state itself, or state.to_operator(), as "
            "the observable."
        )
    return amplitudes


def is_wide_ghz(observable: Unexpanded) -> TypeGuard[SymmetricProjector]:
    """No other projector can be this wide."""
    is_projector = isinstance(observable, SymmetricProjector)
    return is_projector and len(observable._qubits) > MAX_PROJECTOR_QUBITS


def _check_size(n: int, is_ghz: bool = False) -> int:
    n = whole_number(n, "n")
    if is_ghz and n > MAX_GHZ_QUBITS:
        raise ValueError(
            f"A GHZ projector on {n:,} qubits is past the limit of {MAX_GHZ_QUBITS:,}, as it takes "
            "a setting for each. Use a subset of the qubits, or its Clifford circuit as the target."
        )
    if not is_ghz and n > MAX_PROJECTOR_QUBITS:
        raise ValueError(
            f"A SymmetricProjector on {n} qubits is past the limit of {MAX_PROJECTOR_QUBITS}, "
            "beyond which round-off would spoil the fidelity. Use a subset of the qubits."
        )
    return n
