"""A wide GHZ projector, from two populations along Z and parities around the equator.

At the azimuth φ, the parity of n qubits has the mean Σ (A_m cos mφ + B_m sin mφ), over m = n,
n − 2 and so on. The coherence between all zeros and all ones is the part with m = n.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from qiskit.quantum_info import SparseObservable

from ..._arrays import Array
from ...model.block import Block, Rows
from ...model.invisible import MOMENT_TOLERANCE, Invisible, Missed
from ...model.products import Products
from ...observables.symmetric import SymmetricProjector
from ...observables.unexpanded import ProjectorSum
from .table import polar_angles

_ROUND_OFF = 1e-12


def populations(projector: SymmetricProjector) -> ProjectorSum:
    qubits = projector._qubits
    chances = np.abs(projector._amplitudes[[0, -1]]) ** 2
    terms = [(bit * len(qubits), qubits, own) for bit, own in zip("01", chances, strict=True)]
    return ProjectorSum(SparseObservable.from_sparse_list(terms, qubits[-1] + 1))


def coherence_block(
    projector: SymmetricProjector, owner: int, axes: Array, resolutions: Array, settings: Array
) -> Block | Invisible:
    """Fit the parities in those of some settings that lie on the equator."""

    def as_invisible(remainders: Array) -> Invisible:
        if (bound := _bound(remainders)) <= MOMENT_TOLERANCE:
            return Invisible()
        lack = (
            f"the coherence of {projector!r}, which needs the axes of its own plan, or more axes "
            "around the equator than it has qubits"
        )
        return Invisible(missed=(Missed(owner, bound, lack),))

    target = _target(projector)
    used = np.flatnonzero(np.abs(axes[:, 2]) <= resolutions + _ROUND_OFF)
    if not len(used):
        return as_invisible(target)
    rows = Rows(partial(_waves, axes[used], len(projector._qubits)), settings[used])
    features = Products(np.array([projector._qubits]))

    def lack(remainders: list[Array], _: list[Array]) -> tuple[Array, Invisible]:
        return np.zeros(1), as_invisible(remainders[0])

    return Block(np.array([owner]), features, (rows,), (target[None],), lack)


def missed_by(projector: SymmetricProjector, axes: Array) -> float:
    """Bound the norm of what some axes cannot see."""
    rows = _waves(axes[np.abs(axes[:, 2]) <= _ROUND_OFF], len(projector._qubits)).T
    target = _target(projector)
    bound = _bound(target - rows @ np.linalg.lstsq(rows, target, 1e-11)[0])
    has_pole = np.hypot(*axes[:, :2].T).min() <= _ROUND_OFF
    return bound * (bound > MOMENT_TOLERANCE) + (not has_pole)


def _waves(axes: Array, size: int) -> Array:
    """cos mφ and sin mφ, starting with m = n."""
    angles = np.outer(polar_angles(axes)[1], np.arange(size, -1, -2))
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(
        len(axes), 2 * (size // 2 + 1)
    )


def _target(projector: SymmetricProjector) -> Array:
    """With the amplitudes a and b, the coherence is Re(a* b) A_n + Im(a* b) B_n."""
    product = projector._amplitudes[0].conj() * projector._amplitudes[-1]
    return np.pad([product.real, product.imag], (0, len(projector._qubits) // 2 * 2))


def _bound(remainders: Array) -> float:
    """A Fourier coefficient of a function within ±1 is at most 4/π."""
    return float(4 / np.pi * np.abs(remainders).sum())
