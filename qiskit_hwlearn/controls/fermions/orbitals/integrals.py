"""Observables as the one-body and two-body integrals that real rotations can see.

For a real symmetric matrix h, let z(h) = Σ h_pq (−i c_p d_q) on one spin. It is tr h − 2 a† h a,
so after a rotation the Z of an orbital is z of that orbital's projector. What can be seen is

    z↑(h↑) + z↓(h↓) + Σ T_pqrs z(pq) z(rs),

where the last z's are summed over both spins, and only their part with four Majoranas counts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._arrays import Array, members
from ....model.invisible import Invisible, Missed
from ....observables.table import Observables
from ..majoranas import ON_QUBITS, Monomials, changed_numbers, read_monomials, sizes_by_owner

# Chemistry packages drop integrals below 1e-8, which spoils the symmetry between the spins by up to
# this part of an observable's Σ |c|. So much is reported as a bias, and not refused.
_DROPPED = 1e-6
_ROUND_OFF = 1e-12


class Integrals(NamedTuple):
    """Of one observable."""

    one_body: Array  # (spins, n, n)
    two_body: Array | None  # (n, n, n, n)
    bias: float  # bounds the norm of what was put down to dropped integrals

    @property
    def tells_spins_apart(self) -> bool:
        return not np.array_equal(*self.one_body)


def read_integrals(table: Observables) -> tuple[dict[int, Integrals], Invisible]:
    """Return the visible part of each observable that has one, and what is left of the others."""
    size = table.num_qubits // 2
    read, others = read_monomials(table.strings, most=2)
    ordered = [_in_standard_order(monomials, size) for monomials in read]
    left = sizes_by_owner(len(table), [*others, *(rest for _, rest in ordered)])
    one_body = np.zeros((len(table), 2, size, size))
    two_body = {}
    for monomials, _ in ordered:
        if monomials.num_bilinears == 1:
            spins, orbitals = np.divmod(monomials.modes, size)
            one_body[monomials.owners, spins[:, 0], *orbitals.T] = monomials.coeffs
            continue
        for rows in members(monomials.owners):
            owner = int(monomials.owners[rows[0]])
            two_body[owner], remainder = _two_body(monomials.take(rows), size)
            left[owner] += remainder
    symmetric = (one_body + one_body.swapaxes(2, 3)) / 2
    left += np.abs(one_body - symmetric).sum(axis=(1, 2, 3))

    scales = table.norm_bounds()
    is_missed = left > _DROPPED * scales
    biases = np.where(is_missed, 0, left)
    found = {}
    for owner in sorted({*two_body, *np.flatnonzero(symmetric.any(axis=(1, 2, 3))).tolist()}):
        matrices = symmetric[owner]
        spin_part = np.abs(matrices[0] - matrices[1]).sum()
        if spin_part <= _DROPPED * scales[owner]:
            matrices = np.array([matrices.mean(axis=0)] * 2)
            biases[owner] += spin_part
        bias = biases[owner] * (biases[owner] > _ROUND_OFF * scales[owner])
        found[owner] = Integrals(matrices, two_body.get(owner), float(bias))
    return found, _invisible(table, np.flatnonzero(is_missed), left)


def _in_standard_order(monomials: Monomials, size: int) -> tuple[Monomials, Monomials]:
    """Sort into ascending bilinears c d of one spin each. Also return what has no such form."""
    is_d = monomials.majoranas & 1
    ascending = monomials.sorted_by(is_d * 2 * size + monomials.modes)
    count = monomials.num_bilinears
    places = np.concatenate([2 * np.arange(count), 2 * np.arange(count) + 1])
    ordered = ascending.sorted_by(np.broadcast_to(places, is_d.shape))
    spins = ordered.modes // size
    has_form = (is_d.sum(axis=1) == count) & (spins[:, ::2] == spins[:, 1::2]).all(axis=1)
    return ordered.take(has_form), ordered.take(~has_form)


def _two_body(monomials: Monomials, size: int) -> tuple[Array, float]:
    """Return T, and the sum of the sizes of the terms by which the observable differs from it.

    Terms on both spins have the coefficient 2 T_pqrs, and those on one have 2 (T_pqrs − T_psrq).
    """
    spins, orbitals = np.divmod(monomials.modes, size)
    given = np.zeros((3, *[size] * 4))
    given[spins[:, 0] + spins[:, 2], *orbitals.T] = monomials.coeffs
    up, both, down = given
    tensor = both / 2
    for exchange in ((1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)):
        tensor = (tensor + tensor.transpose(exchange)) / 2
    p, q, r, s = np.indices(tensor.shape, sparse=True)
    on_one_spin = 2 * (tensor - tensor.transpose(0, 3, 2, 1)) * ((p < r) & (q < s))
    differences = (both - 2 * tensor, up - on_one_spin, down - on_one_spin)
    return tensor, float(np.abs(differences).sum())


def _invisible(table: Observables, owners: Array, bounds: Array) -> Invisible:
    whole = [
        Missed(owner, item._norm_bound, f"{item!r}, which has many bodies", way_out=ON_QUBITS)
        for owner, item in table.unexpanded.items()
    ]
    if not len(owners):
        return Invisible(missed=tuple(whole))
    ways_out = changed_numbers(table.select(owners), _DROPPED)
    reasons = np.where(
        list(map(bool, ways_out)),
        "those that do not conserve the numbers of electrons of each spin",
        "those that are complex, that have more than two bodies, or that have two bodies and treat "
        "the spins differently, as in a spinless or unrestricted Hamiltonian",
    )
    missed = [
        Missed(owner, float(bounds[owner]), reason, way_out=way_out or ON_QUBITS)
        for owner, reason, way_out in zip(owners.tolist(), reasons.tolist(), ways_out, strict=True)
    ]
    return Invisible(missed=(*whole, *missed))
