"""Symmetric observables as functions of the axis and of the shot's Hamming weight h.

Let φ_j(h) be a polynomial of degree j. On any state its mean along n is a combination of
spherical harmonics of degree j, j - 2, ..., so the kernel Σ_j u_j(n) φ_j(h) is unbiased when each
u_j has the right harmonic moments. This is one small regression for each j, with no Pauli terms.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache, singledispatch
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...model.polynomials import Polynomials, parity_sums
from ...observables.strings import LETTERS, TooLargeError
from ...observables.symmetric import MAX_PROJECTOR_QUBITS, SpinMoment, SymmetricProjector
from ...observables.symmetric_sum import Counts, SymmetricSum
from ...observables.unexpanded import Unexpanded
from . import monomials
from .harmonics import azimuthal_factors, harmonics, orders, polar_factors, quadrature
from .table import PAULI_AXES

# Up to here a projector has the same kernel as its Pauli expansion, and so the same estimate.
_PAULI_KERNEL_QUBITS = 10


class Expansion(NamedTuple):
    """An observable as ``constant`` + Σ_j Σ_v w_j(v) φ_j(h), if Σ_v w_j row_j = ``targets[j]``."""

    constant: float
    features: Polynomials
    targets: tuple[Array, ...]


@singledispatch
def expansions(observable: Unexpanded) -> list[Expansion]:
    """List unbiased expansions. The first gives the fitted kernel of the Pauli expansion."""
    raise NotImplementedError


@expansions.register
def _(observable: SpinMoment) -> list[Expansion]:
    size = len(observable._qubits)
    degree = len(observable._letters)
    axes = PAULI_AXES[[LETTERS.index(letter) for letter in observable._letters]]
    if degree == 1:
        target = harmonics(axes, 1)[0] / 2
    else:
        # a·σ ⊗ b·σ plus its mirror image is half of (a + b)·σ^⊗2 minus (a - b)·σ^⊗2.
        both = np.array([axes[0] + axes[1], axes[0] - axes[1]])
        target = ((both**2).sum(axis=1) * [1, -1]) @ harmonics(both, 2) / 8
    total = size - 2.0 * np.arange(size + 1)
    polynomial = total if degree == 1 else (total**2 - size) / 2
    squares = np.array([math.comb(size, degree)], dtype=float)
    qubits = np.array(observable._qubits)
    features = Polynomials(qubits, (degree,), polynomial[None], squares)
    return [Expansion(observable._constant, features, (target,))]


@expansions.register
def _(observable: SymmetricSum) -> list[Expansion]:
    """φ_k is the sum of all parities of weight k."""
    size = len(observable._qubits)
    degrees = sorted(set(map(sum, observable._coeffs)))
    targets = [_moments(observable._coeffs, degree) for degree in degrees]
    if size <= MAX_PROJECTOR_QUBITS:
        values = np.array([_krawtchouk(size)[k] * float(math.comb(size, k)) for k in degrees])
    else:
        totals = size - 2.0 * np.arange(size + 1)
        values = np.array(parity_sums(size, totals, degrees[-1]))[degrees]
    squares = np.array([math.comb(size, degree) for degree in degrees], dtype=float)
    qubits = np.array(observable._qubits)
    features = Polynomials(qubits, tuple(degrees), values, squares)
    return [Expansion(0.0, features, tuple(targets))]


@expansions.register
def _(observable: SymmetricProjector) -> list[Expansion]:
    """The projector is a signed mixture of aligned product states, each detected by h = 0.

    Any basis φ_j in which δ(h, 0) is expanded will do. Krawtchouk polynomials minimise the
    variance when h is binomial, and give the parity formula for GHZ states. A symmetric state
    has a nearly flat h, where they can be exponentially noisy and Gram polynomials are not.
    """
    size = len(observable._qubits)
    if size > MAX_PROJECTOR_QUBITS:
        raise TooLargeError(
            f"{observable!r} is past the limit of {MAX_PROJECTOR_QUBITS} for other axes than Z and "
            "the equator, as of a guess or a shadow. Use its own plan and the default kernel"
        )
    moments = _mixture_moments(observable._amplitudes.tobytes())
    binomial = np.array([math.comb(size, k) / 2**size for k in range(size + 1)])
    bases = [(_krawtchouk(size), binomial, 2.0**-size / binomial)]
    if size > _PAULI_KERNEL_QUBITS:
        bases.append((*_gram(size), np.full(size + 1, 1 / (size + 1))))
    degrees = tuple(range(1, size + 1))
    return [
        Expansion(
            float(of_delta[0] * polynomials[0, 0]),
            Polynomials(np.array(observable._qubits), degrees, polynomials[1:], squares[1:], True),
            tuple(of_delta[j] * moments[j % 2][: len(orders(j)[0])] for j in degrees),
        )
        for polynomials, of_delta, squares in bases
    ]


def _moments(coeffs: Mapping[Counts, float], degree: int) -> Array:
    """Weigh axes so that they measure the strings of one weight, and sum their harmonics."""
    own = {counts: value for counts, value in coeffs.items() if sum(counts) == degree}
    if all(max(counts) == degree for counts in own):
        return np.array(list(own.values())) @ harmonics(np.array(list(own)) / degree, degree)
    target = [own.get(tuple(counts), 0.0) for counts in monomials.exponents(degree).tolist()]
    axes = quadrature(2 * degree)[0]
    weights = np.linalg.lstsq(monomials.rows(axes, degree).T, target * monomials.scales(degree))
    return weights[0] @ harmonics(axes, degree)


@lru_cache(maxsize=16)
def _krawtchouk(size: int) -> Array:
    """The mean parity over all sets of k qubits when h are 1, in exact integers until the end."""
    totals = np.array([Fraction(size - 2 * ones) for ones in range(size + 1)])
    rows = parity_sums(size, totals, size)
    return np.array(
        [[float(value / math.comb(size, k)) for value in row] for k, row in enumerate(rows)]
    )


@lru_cache(maxsize=16)
def _gram(size: int) -> tuple[Array, Array]:
    """The orthonormal polynomials on h = 0, ..., size, and their exact values at h = 0."""
    j = np.arange(1, size + 1)
    couplings = j / 2 * np.sqrt(((size + 1) ** 2 - j**2) / (4 * j**2 - 1))
    vectors = np.linalg.eigh(np.diag(couplings, -1))[1][:, ::-1]
    at_zero = [
        math.sqrt((2 * k + 1) * math.perm(size, k) / math.perm(size + k + 1, k + 1))
        for k in range(size + 1)
    ]
    return vectors * np.sign(vectors[0]), np.array(at_zero)


@lru_cache(maxsize=32)
def _mixture_moments(amplitude_bytes: bytes) -> dict[int, Array]:
    """The harmonic moments of that mixture, for even and for odd degrees."""
    amplitudes = np.frombuffer(amplitude_bytes, dtype=complex)
    size = len(amplitudes) - 1
    polynomials, at_zero = _gram(size)
    ones = np.arange(size + 1)
    lowering = np.diag(np.sqrt(ones[1:] * (size + 1 - ones[1:])), -1)
    spins, frame = np.linalg.eigh(0.5j * (lowering - lowering.T))
    heights, weights = np.polynomial.legendre.leggauss(size + 1)
    polar = np.arccos(heights)
    azimuth = 2 * np.pi * np.arange(2 * size + 1) / (2 * size + 1)

    turned = (amplitudes * np.exp(-1j * np.outer(azimuth, ones))) @ frame.conj()
    phases = np.exp(1j * np.outer(polar, np.rint(2 * spins) / 2))
    odds = np.abs((phases[:, None] * turned) @ frame.T) ** 2  # (polar, azimuth, h)
    means = odds @ polynomials.T  # entry l is a pure harmonic of degree l
    moments = {}
    for degree in (size - 1, size):
        ells = orders(degree)[0]
        waves = azimuthal_factors(azimuth, degree)
        rings = np.array([(ring[:, ells] * waves).mean(axis=0) for ring in means])
        multipoles = weights / 2 @ (rings * polar_factors(polar, degree))
        moments[degree % 2] = (2 * ells + 1) * multipoles / at_zero[ells]
    return moments
