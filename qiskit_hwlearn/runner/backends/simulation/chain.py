"""Sampling from a matrix product state.

Aer's own method either truncates in silence or grows without bound. This one stops at the first
gate that needs too large a bond.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

from ...._arrays import Array
from ....circuits.device import walk
from ....controls.axes.settings import AxisSettings
from .state import squared_norms

MAX_BOND = 256
# Schmidt values below this carry a probability of 1e-24, and are mostly round-off.
_ROUND_OFF = 1e-12
_SWAP = np.eye(4)[[0, 2, 1, 3]]


class _TooEntangledError(Exception):
    pass


class Chain:
    """Tensors (left bond, qubit, right bond) that are isometries, except at ``_centre``."""

    method = "matrix_product_state"
    max_settings = 2**16

    def __init__(self, wires: Sequence[int], max_bond: int) -> None:
        self._wires = list(wires)
        self._tensors: list[Array] = [np.array([[[1], [0]]], dtype=complex) for _ in wires]
        self._centre = 0
        self._max_bond = max_bond
        self.max_shots = 1

    @classmethod
    def from_circuit(cls, circuit: QuantumCircuit, max_bond: int) -> Chain | None:
        """Apply one- and two-qubit gates, or return ``None`` if a bond passes ``max_bond``."""
        gates = [(Operator(item.operation).data, wires) for item, wires in walk(circuit)]
        pairs = [wires for _, wires in gates if len(wires) == 2]
        chain = cls(_line_up(circuit.num_qubits, pairs), max_bond)
        site_of = np.argsort(chain._wires)
        sites = [site_of[list(wires)].tolist() for _, wires in gates]
        try:
            for number in _left_to_right(sites):
                chain._apply(gates[number][0], sites[number])
        except _TooEntangledError:
            return None
        chain._move_centre(0)
        chain.max_shots = 2**18 // max(16, *(len(tensor) for tensor in chain._tensors))
        return chain

    @classmethod
    def from_tensors(cls, tensors: Sequence[Array]) -> Chain:
        chain = cls(range(len(tensors)), MAX_BOND)
        chain._tensors = list(tensors)
        chain._centre = len(tensors) - 1
        for site in reversed(range(len(tensors))):
            chain._move_centre(site)
            chain._tensors[site] = chain._tensors[site] / checked_norm(chain._tensors[site])
        chain.max_shots = 2**16 // max(16, *map(len, tensors))
        return chain

    def sample(self, settings: AxisSettings, shots: Array, rng: np.random.Generator) -> Array:
        total = int(shots.sum())
        bits = np.empty((len(self._wires), total), dtype=np.uint8)
        left = np.ones((total, 1), dtype=complex)
        zone = -1
        turn = left
        for wire, tensor in zip(self._wires, self._tensors, strict=True):
            if settings.zone_of[wire] != zone:
                zone = settings.zone_of[wire]
                turn = settings.bras(wire).repeat(shots, axis=0)[..., None]
            down = left @ tensor[:, 0]
            up = left @ tensor[:, 1]
            zero = turn[:, 0, 0] * down + turn[:, 0, 1] * up
            one = turn[:, 1, 0] * down + turn[:, 1, 1] * up
            of_zero = squared_norms(zero)
            of_one = squared_norms(one)
            bits[wire] = is_one = rng.random(total) * (of_zero + of_one) < of_one
            left = np.where(is_one[:, None], one, zero)
            left *= (1 / np.sqrt(np.where(is_one, of_one, of_zero)))[:, None]
        return bits.T

    def _apply(self, matrix: Array, sites: list[int]) -> None:
        if len(sites) == 1:
            self._tensors[sites[0]] = matrix @ self._tensors[sites[0]]
            return
        low, high = sorted(sites)
        for site in range(low, high - 1):
            self._apply_pair(_SWAP, site)
        # Qiskit's matrices have their first qubit as the fast index.
        self._apply_pair(_SWAP @ matrix @ _SWAP if sites[0] == low else matrix, high - 1)
        for site in reversed(range(low, high - 1)):
            self._apply_pair(_SWAP, site)

    def _apply_pair(self, matrix: Array, site: int) -> None:
        from scipy.linalg import svd

        self._move_centre(min(max(self._centre, site), site + 1))
        first, second = self._tensors[site : site + 2]
        pair = matrix @ np.tensordot(first, second, 1).reshape(len(first), 4, -1)
        pair = pair.reshape(2 * len(first), -1)
        try:
            left, values, right = np.linalg.svd(pair, full_matrices=False)
        except np.linalg.LinAlgError:
            left, values, right = svd(pair, full_matrices=False, lapack_driver="gesvd")
        bond = int((values > _ROUND_OFF).sum())
        if bond > self._max_bond:
            raise _TooEntangledError
        self._tensors[site] = left[:, :bond].reshape(-1, 2, bond)
        self._tensors[site + 1] = (values[:bond, None] * right[:bond]).reshape(bond, 2, -1)
        self._centre = site + 1

    def _move_centre(self, target: int) -> None:
        tensors = self._tensors
        for site in range(self._centre, target):
            isometry, rest = np.linalg.qr(tensors[site].reshape(2 * len(tensors[site]), -1))
            tensors[site] = isometry.reshape(-1, 2, len(rest))
            tensors[site + 1] = np.tensordot(rest, tensors[site + 1], 1)
        for site in range(self._centre, target, -1):
            isometry, rest = np.linalg.qr(tensors[site].reshape(len(tensors[site]), -1).T)
            tensors[site] = isometry.T.reshape(len(rest), 2, -1)
            tensors[site - 1] = tensors[site - 1] @ rest.T
        self._centre = target


def checked_norm(amplitudes: Array) -> float:
    if not (norm := float(np.linalg.norm(amplitudes))):
        raise ValueError("The tensors of state multiply to 0. Check the order of their bonds.")
    return norm


def _left_to_right(sites: Sequence[list[int]]) -> list[int]:
    """Order gates by how far right their past reaches, so that too deep a circuit shows at once."""
    reach: dict[int, int] = {}
    keys = []
    for own in sites:
        keys.append(max(reach.get(site, site) for site in own))
        reach.update(dict.fromkeys(own, keys[-1]))
    return sorted(range(len(keys)), key=keys.__getitem__)


def _line_up(width: int, pairs: Sequence[tuple[int, ...]]) -> list[int]:
    """Order the wires so that gates span few sites, as on a ring, a ladder or a device."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if not pairs:
        return list(range(width))
    ends = np.array(pairs, dtype=np.int32).T
    graph = csr_array((np.ones(len(pairs)), tuple(ends)), shape=(width, width))
    orders = [np.arange(width), reverse_cuthill_mckee(graph)]
    spans = [np.abs(np.diff(np.argsort(order)[ends], axis=0)).sum() for order in orders]
    return list(orders[int(np.argmin(spans))].tolist())
