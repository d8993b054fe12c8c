"""One observable's kernel on a finite list of settings, and all that can be said about it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector

from .._arrays import Array, read_only
from ..controls.protocol.estimating import Settings
from ..observables.strings import (
    EXACT_NORM_QUBITS,
    Strings,
    TooLargeError,
    collect,
    norm_bound,
    support_of,
    to_operator,
)
from ..observables.table import Observables
from .measured_operators import Measured, measured
from .outcomes import outcome_odds, walsh

MAX_TABLE_ENTRIES = 2**24


class Bound(float):
    """A float that is ``exact`` or, past the size where that is affordable, an upper bound.

    Args:
        value: The number. Arithmetic on it gives plain floats.
        exact: False if the true value may be smaller. It is kept as the attribute ``exact``.
    """

    exact: bool

    def __new__(cls, value: float, exact: bool = True) -> Bound:
        bound = super().__new__(cls, value)
        bound.exact = bool(exact)
        return bound

    def __repr__(self) -> str:
        return float.__repr__(self) + ("" if self.exact else " (upper bound)")


class Kernel:
    """A function K(V, b) = Σ_A J(V, A) χ_A(b) whose mean over V ~ q and b estimates an observable.

    χ_A is the product of the ±1 outcomes on the qubits A. Get one from :meth:`Plan.kernel` or
    :func:`shadow_kernel`. Variances are per shot. The paper defines K in Appendix A.2, and J in
    Appendix D.2.
    """

    def __init__(
        self,
        _settings: Settings,
        _probabilities: Array,
        _supports: Sequence[tuple[int, ...]],
        _values: Array,
        _observable: Observables,
        _offsets: Array | None = None,
        _bias_bound: float = np.inf,
    ) -> None:
        self._settings = _settings
        self._supports = list(_supports)
        self._observable = _observable
        self._probabilities = read_only(_probabilities)
        self._values = read_only(_values)
        # The term on no qubits. Its mean may differ from the observable's constant.
        constant = np.full(len(_settings), _observable.constants[0])
        self._offsets = read_only(constant if _offsets is None else _offsets)
        self._bias_bound = _bias_bound

    @property
    def probabilities(self) -> Array:
        """The share q(V) of the shots that each setting gets."""
        return self._probabilities

    @property
    def j_form(self) -> dict[tuple[int, ...], Array]:
        """For each set of qubits A, its coefficient J(V, A) in every setting."""
        constant = {(): self._offsets} if self._offsets.any() else {}
        return constant | dict(zip(self._supports, self._values, strict=True))

    @cached_property
    def qubits(self) -> tuple[int, ...]:
        """The qubits whose outcomes matter."""
        return tuple(sorted(set(itertools.chain(*self._supports))))

    def __call__(self, setting: ArrayLike, bits: ArrayLike) -> Array:
        """Evaluate K for settings and outcomes.

        Args:
            setting: The setting's position in :attr:`probabilities`, or an array of positions.
            bits: Zeros and ones for the whole system, shape (..., qubits). ``bits[..., i]`` is
                qubit i, and 0 is the eigenvalue +1.

        Returns:
            K(V, b), in the shape that ``setting`` and ``bits[..., 0]`` broadcast to.
        """
        settings = np.asarray(setting)
        outcomes = np.asarray(bits)
        width = self._settings.num_qubits
        if outcomes.shape[-1:] != (width,) or not np.isin(outcomes, (0, 1)).all():
            raise ValueError(f"bits must be zeros and ones of shape (..., {width}), got {bits!r}.")
        total = self._offsets[settings] + np.zeros(outcomes.shape[:-1])
        for support, row in zip(self._supports, self._values, strict=True):
            total = total + row[settings] * (1.0 - 2.0 * (outcomes[..., support].sum(axis=-1) % 2))
        return total

    def values(self) -> Array:
        """Tabulate K for all settings and outcomes, up to 2²⁴ entries.

        Returns:
            Shape (settings, 2^k) for the k :attr:`qubits`. Bit i of a column's number is the
            outcome of ``qubits[i]``.
        """
        if len(self._settings) * 2 ** len(self.qubits) > MAX_TABLE_ENTRIES:
            raise TooLargeError(
                f"A table for {len(self._settings):,} settings and {len(self.qubits)} qubits is "
                f"past the limit of {MAX_TABLE_ENTRIES:,} entries. Call the kernel on the outcomes "
                "that you need, or use j_form."
            )
        table = np.zeros((len(self._settings), 2 ** len(self.qubits)))
        table[:, self._columns] = self._values.T
        table[:, 0] = self._offsets
        return walsh(table)

    def operator(self) -> SparsePauliOp:
        """Return Õ, the operator whose expectation value the kernel's mean is.

        Returns:
            ``Õ = Σ_V q(V) Σ_b K(V, b) V†|b⟩⟨b|V`` (the paper's Appendix D.1), on the whole system.
        """
        return self._represented.operator()

    @cached_property
    def bias(self) -> Bound:
        """The most by which the mean can miss on any state, ‖O − Õ‖ in operator norm.

        It is the bias term of the paper's Theorem 1.
        """
        target = self._observable
        try:
            wrong = collect([*self._represented.strings, *(b.scaled(-1) for b in target.strings)])
        except TooLargeError:
            crude = target.norm_bounds()[0] + self._probabilities @ np.abs(self._values).sum(axis=0)
            shift = abs(self._constant - target.constants[0])
            return Bound(min(self._bias_bound, crude + shift), self._bias_bound == 0)
        bias, exact = norm_bound(wrong, self._constant - target.constants[0])
        size = target.norm_bounds()[0] + abs(target.constants[0]) * 1e-4
        return Bound(bias, exact) if bias > 1e-10 * size else Bound(0.0)

    @cached_property
    def max_value(self) -> Bound:
        """The largest ``|K(V, b)|``."""
        low, high, exact = self._extremes
        return Bound(np.maximum(-low, high)[self._probabilities > 0].max(), exact)

    @cached_property
    def max_deviation(self) -> Bound:
        """The paper's ``Q = max |K| + ‖Õ‖``, which bounds the distance of K from its mean.

        It is defined with Theorem 1 in Appendix A.2.
        """
        try:
            norm, exact = norm_bound(self._represented.strings, self._constant)
        except TooLargeError:
            norm = self.max_value
            exact = False
        return Bound(self.max_value + norm, exact and self.max_value.exact)

    @property
    def mixed_variance(self) -> float:
        """The variance at the maximally mixed state. For a traceless kernel this is E[K²]."""
        squares = (self._values**2).sum(axis=0) + (self._offsets - self._constant) ** 2
        return float(self._probabilities @ squares)

    @cached_property
    def variance_bound(self) -> Bound:
        """The paper's bound on the variance, Σ_V q(V) max_b K(V, b)² (Appendix F)."""
        low, high, exact = self._extremes
        return Bound(self._probabilities @ np.maximum(-low, high) ** 2, exact)

    @cached_property
    def worst_variance(self) -> Bound:
        """The variance at the worst state, which is Var_max in the paper's Theorem 1.

        It is the minimum over t of λ_max(Λ − 2tÕ) + t², with Λ from :meth:`shadow_map`.
        """
        from scipy.optimize import minimize_scalar

        if len(self._supports) <= 1 and not np.ptp(self._offsets):
            return Bound(self.mixed_variance)  # Λ is a multiple of the identity.
        try:
            squares, represented = self._dense()
        except TooLargeError:
            low, high, _ = self._extremes
            reach = np.maximum(self._constant - low, high - self._constant)
            return Bound(self._probabilities @ reach**2, False)
        spectrum = np.linalg.eigvalsh(represented)
        found = minimize_scalar(
            lambda t: np.linalg.eigvalsh(squares - 2 * t * represented)[-1] + t * t,
            bounds=(spectrum[0], spectrum[-1]),
            method="bounded",
            options={"xatol": 1e-10 * np.ptp(spectrum) + 1e-300},
        )
        return Bound(max(found.fun, 0.0))

    def variance(
        self, state: Statevector | DensityMatrix | ArrayLike, *, fixed_shots: bool = False
    ) -> float:
        """Return the exact variance at a state of the whole system, or of just :attr:`qubits`.

        It is ``Σ_V q(V) Σ_b ⟨b|V ρ V†|b⟩ (K(V, b) − μ)²``, with μ = tr(ρ Õ) as in the paper's
        Appendix A.2. With ``fixed_shots``, μ is the mean of K in each setting.

        Args:
            state: A state vector or a density matrix.
            fixed_shots: If true, each setting gets exactly its share of the shots, as in an
                adapted plan. Otherwise settings are drawn at random, which adds their scatter.

        Returns:
            The variance per shot. Divide it by N for that of a mean of N shots.
        """
        table = self.values()
        odds = outcome_odds(state, self._settings, self.qubits)
        means = (odds * table).sum(axis=1)
        centres = means[:, None] if fixed_shots else self._probabilities @ means
        return float(self._probabilities @ (odds * (table - centres) ** 2).sum(axis=1))

    def shadow_map(self) -> SparsePauliOp:
        """Return ``Λ = Σ_V q(V) Σ_b K(V, b)² V†|b⟩⟨b|V``, whose expectation value is E[K²].

        Returns:
            Λ on the whole system. For the shadow kernel it is the paper's shadow map (Appendix C.2)
            of M⁻¹(O).
        """
        return self._second_moment(0.0).operator()

    @cached_property
    def shadow_norm(self) -> Bound:
        """The root of the largest E[K²] over all states, √‖Λ‖ with Λ from :meth:`shadow_map`."""
        try:
            squares = self._second_moment(0.0)
        except TooLargeError:
            return Bound(np.sqrt(self.variance_bound), False)
        norm, exact = norm_bound(squares.strings, squares.constants[0])
        return Bound(np.sqrt(min(norm, self.variance_bound)), exact)

    def __repr__(self) -> str:
        return (
            f"<Kernel on {len(self.qubits)} qubits and {len(self._settings):,} settings, "
            f"variance {self.mixed_variance:.4g} at the maximally mixed state>"
        )

    def _standing_for(self, observable: Observables) -> Kernel:
        """The same values, with the bias measured against another observable."""
        if observable.fingerprints == self._observable.fingerprints:
            return self
        arguments = (self._settings, self._probabilities, self._supports, self._values)
        return Kernel(*arguments, observable, self._offsets)

    @property
    def _constant(self) -> float:
        return float(self._offsets[0] + self._probabilities @ (self._offsets - self._offsets[0]))

    @property
    def _columns(self) -> list[int]:
        return [sum(1 << self.qubits.index(qubit) for qubit in item) for item in self._supports]

    @cached_property
    def _measured(self) -> Measured:
        return measured(self._settings, self._supports, self._observable.strings)

    @cached_property
    def _represented(self) -> Observables:
        strings = self._measured.represented(self._values * self._probabilities)
        return self._as_table(strings, self._constant)

    @cached_property
    def _extremes(self) -> tuple[Array, Array, bool]:
        """The least and greatest K in each setting, and whether outcomes reach them."""
        if len(self._supports) > 1 and len(self._settings) * 2 ** len(self.qubits) <= 2**21:
            table = self.values()
            return table.min(axis=1), table.max(axis=1), True
        reach = np.abs(self._values).sum(axis=0)
        return self._offsets - reach, self._offsets + reach, len(self._supports) <= 1

    def _second_moment(self, centre: float) -> Observables:
        if len(self._supports) == 1 and (self._offsets == centre).all():
            return self._as_table([], float(self._probabilities @ self._values[0] ** 2))
        table = (self.values() - centre) ** 2
        coeffs = walsh(table).T / table.shape[1] * self._probabilities
        used = np.flatnonzero(np.abs(coeffs[1:]).max(axis=1) > 1e-15 * np.abs(coeffs).max()) + 1
        supports = [tuple(q for i, q in enumerate(self.qubits) if mask >> i & 1) for mask in used]
        strings = measured(self._settings, supports).represented(coeffs[used])
        return self._as_table(strings, float(coeffs[0].sum()))

    def _dense(self) -> tuple[Array, Array]:
        """Λ and Õ as matrices, about the constant so that a large one costs no digits."""
        register = np.array(self.qubits)
        if len(register) <= EXACT_NORM_QUBITS:
            squares = self._second_moment(self._constant)
            strings = self._represented.strings
            register = np.union1d(support_of([*squares.strings, *strings]), register[:1])
        if not 0 < len(register) <= EXACT_NORM_QUBITS:
            raise TooLargeError
        return (
            to_operator(squares.strings, register, squares.constants[0]).to_matrix(),
            to_operator(strings, register).to_matrix(),
        )

    def _as_table(self, strings: list[Strings], constant: float) -> Observables:
        return Observables(self._settings.num_qubits, (), np.array([constant]), collect(strings))
