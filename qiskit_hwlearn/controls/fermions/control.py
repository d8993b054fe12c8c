"""Controls that rotate the orbitals of fermions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._checks import counted, require_extra, whole_number
from ..control import Control
from ..protocol.planning import Space
from .orbitals.space import MAX_ORBITALS, OrbitalSpace
from .wells.pseudospins import Covering
from .wells.space import WellSpace


class _FermionControl(Control):
    _offered: Space
    _has_modes = True

    def _space(self, num_qubits: int) -> Space:
        if num_qubits != self._width:
            raise ValueError(
                f"{self!r} has {self._width} qubits, those of spin up and then those of spin down, "
                f"but the observables have {num_qubits}. Give them on exactly {self._width}, "
                "and a circuit of the same width, with no ancillas."
            )
        return self._offered


class OrbitalRotations(_FermionControl):
    """Any real rotation of a molecule's orbitals, the same for both spins.

    It sees every real operator of one body, and those of two that treat the spins alike, such as
    molecular Hamiltonians. Qubit p is orbital p with spin up, and qubit p + n the same with spin
    down, under the Jordan-Wigner map. It needs the extra ``fermions``.

    Args:
        num_orbitals: n, at most 12.
        electrons: The numbers of spin up and of spin down. Plans rely on them to save shots, and
            estimates warn of shots that have others.
    """

    def __init__(self, num_orbitals: int, *, electrons: tuple[int, int]) -> None:
        require_extra("ffsim", "fermions")
        size = whole_number(num_orbitals, "num_orbitals", 2)
        if size > MAX_ORBITALS:
            raise ValueError(
                f"num_orbitals={size} is past the limit of {MAX_ORBITALS}, beyond which planning "
                "takes too long. Choose an active space, or use LocalPauli."
            )
        if np.shape(electrons) != (2,):
            raise ValueError(
                f"electrons must be the pair (spin up, spin down), got {electrons!r:.80}."
            )
        up, down = (whole_number(count, "Each number of electrons", 0) for count in electrons)
        if max(up, down) > size:
            raise ValueError(
                f"electrons={(up, down)} do not fit {size} orbitals, which hold one of each spin."
            )
        self._offered = OrbitalSpace(size, (up, down))
        self._width = 2 * size
        self._text = f"OrbitalRotations({size}, electrons={(up, down)})"

    def __repr__(self) -> str:
        return self._text


class DoubleWells(_FermionControl):
    """A superlattice pairs up the sites, and gives every pair the same rotation.

    It sees densities and their products, and the hopping and the current on each pair. Of n sites,
    qubit p is site p with spin up, and qubit p + n the same with spin down. Both spins must be
    read, and the interactions must be off during the rotation. It needs the extra ``fermions``.

    Args:
        num_sites: n.
        coverings: For each position of the superlattice, its pairs (a, b) of sites, no two of
            which share a site. List all with the same side first: a tilt raises a against b.
    """

    def __init__(self, num_sites: int, coverings: Sequence[Sequence[tuple[int, int]]]) -> None:
        require_extra("ffsim", "fermions")
        size = whole_number(num_sites, "num_sites", 2)
        listed = list(coverings) if np.iterable(coverings) else []
        if not listed:
            raise ValueError(
                f"coverings is {coverings!r:.80}. Give a list of lists of pairs, such as "
                "[[(0, 1), (2, 3)], [(1, 2)]]."
            )
        read = tuple(_read_covering(pairs, number, size) for number, pairs in enumerate(listed))
        self._offered = WellSpace(read)
        self._width = 2 * size
        self._text = f"DoubleWells({size}, {counted(len(read), 'covering')})"

    def __repr__(self) -> str:
        return self._text


def _read_covering(given: Any, number: int, num_sites: int) -> Covering:
    try:
        pairs = np.array([tuple(pair) for pair in given])
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu":
        raise ValueError(
            f"Covering {number} is {given!r:.80}. Each must be a list of pairs of site numbers, "
            "so a single one is [[(0, 1), (2, 3)]]."
        )
    if len(outside := pairs[(pairs < 0) | (pairs >= num_sites)]):
        raise ValueError(
            f"Covering {number} has the site {outside[0]}, but sites run from 0 to {num_sites - 1}."
        )
    uses = np.bincount(pairs.ravel().astype(np.intp))
    if uses.max() > 1:
        raise ValueError(
            f"Covering {number} has the site {uses.argmax()} more than once. A site lies in one "
            "double well at a time, so put its other bonds into further coverings."
        )
    return Covering(pairs.astype(np.intp), num_sites)
