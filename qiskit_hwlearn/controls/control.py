"""The protocol that every control follows."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from .._arrays import Array
from .._checks import distinct_qubits, whole_number
from ..observables.reading import ObservableLike, read_observables, read_one
from ..observables.table import Observables
from .axes.settings import AxisSettings
from .axes.space import AxisSpace
from .axes.table import unit_axes
from .errors import refuse_invisible
from .protocol.planning import Space, UniformSpace, as_exact, as_uniform
from .unitaries.space import CircuitSpace
from .unitaries.unitary import Unitary

MAX_BASIS_QUBITS = 6


class Control:
    """What a device can do before it reads every qubit along Z.

    To describe a new kind of device, subclass this and override :meth:`zones` and
    :meth:`allowed_axes`, or else :meth:`unitaries`. Everything else follows from them.
    """

    _width: int | None = None  # the only number of qubits that it fits, if there is just one
    _has_modes = False  # whether its qubits are orbitals with spin up, and then with spin down

    def zones(self, num_qubits: int) -> Sequence[Sequence[int]]:
        """Split the qubits into groups that share a rotation. By default, one group.

        Args:
            num_qubits: The size of the whole system.

        Returns:
            The qubits of each zone. Every qubit must be in exactly one.
        """
        return [range(num_qubits)]

    def allowed_axes(self, zone: int) -> ArrayLike | None:
        """List the axes that a zone can be measured along.

        Args:
            zone: The zone's position in the list from :meth:`zones`.

        Returns:
            Directions of shape (count, 3), or ``None``, the default, for any axis. They need not be
            normalised, and n and -n count as one.
        """
        return None

    def unitaries(self, num_qubits: int) -> Sequence[QuantumCircuit] | None:
        """List the circuits that can be applied, for a device that zones and axes do not fit.

        Args:
            num_qubits: The size of the system, which every circuit must span.

        Returns:
            Circuits of gates only, which then take the place of :meth:`zones` and
            :meth:`allowed_axes`. By default ``None``, which leaves those in force.
        """
        return None

    def is_visible(self, op: ObservableLike) -> bool:
        """Say whether measurements under this control determine the observable's value.

        Args:
            op: One observable, whose width is taken as that of the system.

        Returns:
            Whether it lies in the visible space, the span of ``V†|b⟩⟨b|V`` over all settings V and
            outcomes b (the paper's Definition 1).
        """
        table = self._read(op, allow_complex=True)
        space = as_exact(space_of(self, table.num_qubits))
        table, missed = space.expanded(table)
        return not (missed or space.invisible(table))

    def split(self, op: ObservableLike) -> tuple[SparsePauliOp, SparsePauliOp]:
        """Split an observable into its visible and invisible parts, which are orthogonal.

        For non-Clifford circuits on more than 5 qubits, the visible part is what the observable's
        own light cones see.

        Args:
            op: One observable, whose width is taken as that of the system.

        Returns:
            The visible part, then the invisible one. They add up to ``op``.
        """
        table = read_one(self._read(op))
        space = uniform_space_of(self, table.num_qubits)
        if not space.invisible(table):
            return table.operator(), SparsePauliOp("I" * table.num_qubits, 0)
        visible = space.channel(table, 0)
        rest = [*table.strings, *(batch.scaled(-1) for batch in visible.strings)]
        return visible.operator(), Observables.from_strings(table.num_qubits, (), rest).operator()

    def visible_dimension(self, num_qubits: int) -> int:
        """Count the independent visible operators, the identity included.

        Args:
            num_qubits: n, the size of the whole system.

        Returns:
            The dimension, out of 4ⁿ. Under :class:`GlobalSU2` it is 2ⁿ (n² + 7n + 8) / 8 (the
            paper's Appendix B.1).
        """
        return uniform_space_of(self, num_qubits).visible_dimension()

    def visible_basis(self, num_qubits: int) -> dict[str, SparsePauliOp]:
        """Return a basis of the visible space with tr(B B′) = δ.

        Args:
            num_qubits: The size of the whole system, at most 6.

        Returns:
            The operators, each named by a Pauli label, in alphabetical order. Under
            :class:`GlobalSU2` these are the paper's B_S (Appendix B.1), each under its first label.
        """
        return _orthonormal_basis(uniform_space_of(self, num_qubits), visible=True)

    def invisible_basis(self, num_qubits: int) -> dict[str, SparsePauliOp]:
        """Return the basis that completes :meth:`visible_basis`.

        Args:
            num_qubits: The size of the whole system, at most 6.

        Returns:
            Orthonormal operators, named by the Pauli labels that :meth:`visible_basis` leaves over.
            The dict is empty if the control sees everything.
        """
        return _orthonormal_basis(uniform_space_of(self, num_qubits), visible=False)

    def channel(self, op: ObservableLike) -> SparsePauliOp:
        """Apply M(O), the mean over uniform V of ``Σ_b ⟨b|V O V†|b⟩ V†|b⟩⟨b|V``.

        This is the measurement channel of classical shadows (the paper's Appendix A.3).

        Args:
            op: O, one observable, whose width is taken as that of the system.

        Returns:
            M(O), in which the invisible part of O is lost.
        """
        table = read_one(self._read(op))
        return uniform_space_of(self, table.num_qubits).channel(table, 1).operator()

    def inverse_channel(self, op: ObservableLike) -> SparsePauliOp:
        """Undo :meth:`channel`.

        Args:
            op: O, one visible observable. :meth:`split` gives the visible part of any other.

        Returns:
            M⁻¹(O), the visible operator that :meth:`channel` maps to O. It gives the shadow kernel
            ``⟨b|V M⁻¹(O) V†|b⟩`` (the paper's Appendix A.3).

        Raises:
            InvisibleObservableError: The observable has an invisible part.
        """
        table = read_one(self._read(op))
        space = uniform_space_of(self, table.num_qubits)
        advice = "Invert its visible part, from split."
        refuse_invisible(space.invisible(table), table, repr(self), advice)
        return space.channel(table, -1).operator()

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _read(self, observables: Any, allow_complex: bool = False) -> Observables:
        return read_observables(
            observables, likely=self._width, allow_complex=allow_complex, are_modes=self._has_modes
        )

    def _space(self, num_qubits: int) -> Space:
        circuits = self.unitaries(num_qubits)
        if circuits is not None:
            return circuit_space(circuits, num_qubits)
        zones = self.zones(num_qubits)
        zone_of = zone_numbers(zones, num_qubits)
        checked: dict[int, tuple[ArrayLike, Array]] = {}
        choices: list[Array | None] = []
        for zone in range(len(zones)):
            axes = self.allowed_axes(zone)
            if axes is not None and id(axes) not in checked:
                checked[id(axes)] = (axes, distinct_axes(axes))
            choices.append(None if axes is None else checked[id(axes)][1])
        return AxisSpace(zone_of, tuple(choices))


def check_control(control: Control) -> None:
    if not isinstance(control, Control):
        hint = f" For a budget, write shots={control}." if isinstance(control, int) else ""
        raise TypeError(
            f"control must be an instance such as GlobalSU2(), got {control!r:.80}.{hint}"
        )


def space_of(control: Control, num_qubits: int) -> Space:
    check_control(control)
    return control._space(whole_number(num_qubits, "num_qubits"))


def uniform_space_of(control: Control, num_qubits: int) -> UniformSpace:
    return as_uniform(space_of(control, num_qubits))


def zone_numbers(zones: Sequence[Sequence[int]], num_qubits: int) -> Array:
    """Return each qubit's zone, after checking that there is exactly one."""
    zone_of = np.full(num_qubits, -1, dtype=np.intp)
    for number, zone in enumerate(zones):
        qubits = np.array(distinct_qubits(zone, f"Zone {number}", num_qubits))
        if (zone_of[qubits] >= 0).any():
            qubit = qubits[zone_of[qubits] >= 0][0]
            raise ValueError(
                f"Zones {zone_of[qubit]} and {number} overlap on qubit {qubit}. "
                "Put each qubit in exactly one zone."
            )
        zone_of[qubits] = number
    if (zone_of < 0).any():
        raise ValueError(
            f"The zones miss qubit {zone_of.argmin()} of {num_qubits}. "
            "Put each qubit in exactly one zone."
        )
    return zone_of


def distinct_axes(axes: ArrayLike) -> Array:
    """Normalise a list of axes and keep the first of each measurement, n and -n being one."""
    vectors = unit_axes(axes)
    if vectors.ndim != 2:
        raise ValueError(f"Allowed axes must have shape (count, 3), got {vectors.shape}.")
    listed = AxisSettings(vectors, np.arange(len(vectors))[None], np.zeros(1, dtype=np.intp))
    return vectors[np.sort(listed.canonical()[0].groups()[0])]


def circuit_space(circuits: Sequence[QuantumCircuit], num_qubits: int | None) -> CircuitSpace:
    if isinstance(circuits, QuantumCircuit) or not len(circuits):
        raise ValueError("The unitaries must be a non-empty list of circuits, such as [circuit].")
    unitaries = [Unitary.from_circuit(item, f"Circuit {i}") for i, item in enumerate(circuits)]
    width = unitaries[0].num_qubits if num_qubits is None else num_qubits
    for number, unitary in enumerate(unitaries):
        if unitary.num_qubits != width or not width:
            raise ValueError(
                f"Circuit {number} has the wrong width: {unitary.num_qubits} qubits, where "
                f"{width} are measured. Every circuit must span the whole system."
            )
    return CircuitSpace(tuple(dict.fromkeys(unitaries)))


def _orthonormal_basis(space: UniformSpace, visible: bool) -> dict[str, SparsePauliOp]:
    width = space.num_qubits
    if width > MAX_BASIS_QUBITS:
        raise ValueError(
            f"A basis on {width} qubits is past the limit of {MAX_BASIS_QUBITS}. "
            "Use is_visible or split on the operators that you need."
        )
    labels = ["".join(word) for word in itertools.product("IXYZ", repeat=width)]
    basis = {}
    for rows, projector in _blocks(space, labels):
        seen, unseen = _bases(projector)
        # Each element takes the name of one string of its block, the visible ones first.
        names = rows[: len(seen)] if visible else rows[len(seen) :]
        for name, vector in zip(names, seen if visible else unseen, strict=True):
            used = np.flatnonzero(np.abs(vector) > 1e-13)
            terms = [labels[row] for row in rows[used]]
            basis[labels[name]] = SparsePauliOp(terms, vector[used] / 2 ** (width / 2))
    return dict(sorted(basis.items()))


def _blocks(space: UniformSpace, labels: list[str]) -> list[tuple[Array, Array]]:
    """Split the projector, as a matrix over all Pauli strings, into its diagonal blocks."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    batches = space.channel(read_observables(labels), 0).with_constants()
    rows = np.concatenate([batch.owners for batch in batches])
    columns = np.concatenate([((b.letters + 1) * 4**b.qubits).sum(axis=1) for b in batches])
    values = np.concatenate([batch.coeffs for batch in batches])
    projector = coo_array((values, (rows, columns)), shape=(len(labels),) * 2).tocsr()
    projector.eliminate_zeros()
    blocks = defaultdict(list)
    for row, block in enumerate(connected_components(projector, directed=False)[1]):
        blocks[block].append(row)
    return [(np.array(rows), projector[rows][:, rows].toarray()) for rows in blocks.values()]


def _bases(projector: Array) -> tuple[Array, Array]:
    from scipy.linalg import helmert

    if np.allclose(projector, 1 / len(projector), rtol=0, atol=1e-12):
        # One class of strings: their sum is B_S, and the Helmert rows are the paper's B_S-perp.
        rows = helmert(len(projector), full=True)
        return rows[:1], rows[1:]
    values, vectors = np.linalg.eigh(projector)
    return vectors.T[values > 0.5], vectors.T[values <= 0.5]
