"""Estimator PUBs, read without the loss of zero observables and tiny coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from .._arrays import Array, members
from .._checks import positive_number
from .._containers import BindingsArray, EstimatorPub
from ..circuits.preparation import check_circuit, final_positions
from ..circuits.sweep import by_name
from ..observables.reading import holds_fermions, read_observables
from ..observables.strings import support_of
from ..observables.table import Observables
from ..postprocessing.coordinates import Coordinates, Dimension
from ..records.labels import POINT


@dataclass(frozen=True, eq=False)
class Pub:
    circuit: QuantumCircuit
    observables: Observables  # on the circuit's original qubits, and then on ``ancillas``
    ancillas: tuple[int, ...]  # the other wires of a transpiled circuit that are observed
    values: Array  # (..., parameters)
    precision: Array | float | None  # an array broadcasts to ``shape``
    shape: tuple[int, ...]

    def groups(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each distinct set of values: the set, its flat places, and their observables."""
        rows = self.values.reshape(int(np.prod(self.values.shape[:-1])), self.values.shape[-1])
        distinct, row_of = np.unique(rows, axis=0, return_inverse=True)
        row_of = np.broadcast_to(row_of.reshape(self.values.shape[:-1]), self.shape).ravel()
        numbers = np.arange(len(self.observables)).reshape(self.observables.shape)
        observable_of = np.broadcast_to(numbers, self.shape).ravel()
        for places in members(row_of):
            yield distinct[row_of[places[0]]], places, observable_of[places]

    def coordinates(self) -> Coordinates:
        """An axis of the parameter values is a scan, by the parameter that varies along it."""
        given = Coordinates.of_observables(self.observables)
        dimensions = list(Coordinates.plain(self.shape).dimensions)
        for axis in range(-len(self.shape), 0):
            size = self.shape[axis]
            if (
                self.values.shape[:-1][axis:][:1] == (size,)
                and size > 1
                and self.values.ndim > -axis
            ):
                dimensions[axis] = self._swept(axis - 1)
            elif len(given.shape) >= -axis and given.shape[axis] == size:
                dimensions[axis] = given.dimensions[axis]
        return given._replace(dimensions=tuple(dimensions))

    def _swept(self, axis: int) -> Dimension:
        rows = np.moveaxis(self.values, axis, 0)
        rows = rows.reshape(len(rows), rows[0, ..., :1].size or 1, rows.shape[-1])
        varying = np.flatnonzero(np.ptp(rows, axis=0).any(axis=0))
        if len(varying) != 1 or np.ptp(rows[:, :, varying], axis=1).any():
            return Dimension(POINT, np.arange(len(rows)), is_scanned=True)
        name = self.circuit.parameters[int(varying[0])].name
        return Dimension(name, rows[:, 0, varying[0]].copy(), is_scanned=True)


def read_pub(pub: Any, precision: Any, are_modes: bool) -> Pub:
    if isinstance(pub, EstimatorPub):
        pub = (pub.circuit, pub.observables, pub.parameter_values, pub.precision)
    if not isinstance(pub, tuple | list) or not 2 <= len(pub) <= 4:
        raise ValueError(
            f"A PUB is (circuit, observables[, values[, precision]]), got a {type(pub).__name__}. "
            "Put even a single one in a list: estimator.run([(circuit, observables)])."
        )
    circuit, observables, values, own_precision = (*pub, None, None)[:4]
    check_circuit(circuit)
    table, ancillas = _on_original_qubits(circuit, _read_laid_out(circuit, observables, are_modes))
    numbers = _read_values(circuit, values)
    try:
        shape = np.broadcast_shapes(table.shape, numbers.shape[:-1])
    except ValueError:
        raise ValueError(
            f"Observables of shape {table.shape} and parameter sets of shape {numbers.shape[:-1]} "
            "are not broadcastable. For all pairs, give the observables the shape (n, 1)."
        ) from None
    given = precision if own_precision is None else own_precision
    return Pub(circuit, table, ancillas, numbers, _read_precision(given, shape), shape)


def _read_precision(precision: Any, shape: tuple[int, ...]) -> Array | float | None:
    if precision is None:
        return None
    if not np.iterable(precision) or isinstance(precision, str):
        return positive_number(precision, "precision")
    listed = np.array(precision, dtype=object)
    values = np.reshape(
        [positive_number(value, "precision") for value in listed.flat], listed.shape
    )
    try:
        np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"Precisions of shape {values.shape} do not fit a PUB of shape {shape}. Give one "
            "number, or one for each observable in the shape of the observables."
        ) from None
    return values


def _read_laid_out(circuit: QuantumCircuit, observables: Any, are_modes: bool) -> Observables:
    if circuit.layout is not None and holds_fermions(observables):
        raise ValueError(
            "The circuit is transpiled, and an operator of ffsim cannot be laid out. Give the "
            "circuit as it was, or ffsim.qiskit.jordan_wigner(operator).apply_layout(...)."
        )
    try:
        return read_observables(observables, circuit.num_qubits, are_modes=are_modes)
    except ValueError:
        if circuit.layout is None:
            raise
    width = read_observables(observables).num_qubits
    raise ValueError(
        f"An observable acts on {width} qubits, but the transpiled circuit has "
        f"{circuit.num_qubits}. Lay it out with observable.apply_layout(circuit.layout)."
    )


def _read_values(circuit: QuantumCircuit, values: Any) -> Array:
    names = [parameter.name for parameter in circuit.parameters]
    if values is None:
        if names:
            raise ValueError(
                f"The circuit has unbound parameters {names}. Give their values in the PUB."
            )
        return np.zeros(0)
    values = by_name(values)
    if not isinstance(values, BindingsArray | Mapping):
        values = {tuple(circuit.parameters): values}
    try:
        numbers = BindingsArray.coerce(values).as_array(circuit.parameters)
    except ValueError as error:
        raise ValueError(f"The PUB's values do not fit the parameters {names}: {error}") from None
    if not np.isfinite(numbers).all():
        raise ValueError("The PUB's parameter values hold NaN or infinity. They must be finite.")
    return numbers


def _on_original_qubits(
    circuit: QuantumCircuit, table: Observables
) -> tuple[Observables, tuple[int, ...]]:
    """Undo a layout, because a control speaks of the qubits that the user numbered."""
    if circuit.layout is None:
        return table, ()
    wires = final_positions(circuit)
    observed = set(support_of(table.strings).tolist())
    observed = observed.union(*(item._qubits for item in table.unexpanded.values()))
    ancillas = tuple(sorted(observed.difference(wires)))
    return table.on_qubits([*wires, *ancillas]), ancillas
