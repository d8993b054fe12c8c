"""The circuits that follow a preparation with a setting and a measurement."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector, Qubit

from .._arrays import Array
from .._containers import BindingsArray, SamplerPub
from ..controls.axes.settings import AxisSettings
from ..controls.protocol.estimating import Settings
from ..controls.protocol.running import Gates, Rotation, as_gates
from .classical import Registers, outcome_register, register_sizes
from .device import Device, walk
from .folding import foldings
from .preparation import Folding, Preparation, final_positions

_SAME_FACTOR = 0.1  # relative
_UP_AND_DOWN = np.array([[0.0, 0.0, 1.0], [0.0, 0.0, -1.0]])


@dataclass(frozen=True, eq=False)
class Measurement:
    """A circuit that reads the physical qubit ``qubits[i]`` into bit i of its last register."""

    circuit: QuantumCircuit
    qubits: tuple[int, ...]
    angles: ParameterVector
    gates: Gates

    @property
    def register(self) -> str:
        return str(self.circuit.cregs[-1].name)

    @property
    def own_registers(self) -> Registers:
        """Those of the user's circuit, which hold its mid-circuit measurements."""
        return register_sizes(self.circuit.cregs[:-1])

    @cached_property
    def num_gates(self) -> int:
        counts = self.circuit.count_ops()
        return sum(count for name, count in counts.items() if name not in ("barrier", "measure"))

    def table(self, settings: Settings) -> Array:
        """List the values of ``angles``, with a row for each setting."""
        return as_gates(settings).angles(self.gates)

    def pub(self, angles: Array, shots: int, values: Array | None = None) -> SamplerPub:
        """``values`` are those of the user's own parameters, for each row of ``angles``."""
        columns = {tuple(self.angles): angles}
        if values is not None and values.size:
            ours = set(self.angles)
            columns[tuple(item for item in self.circuit.parameters if item not in ours)] = values
        return SamplerPub(self.circuit, BindingsArray(columns, shape=(len(angles),)), shots)


def measurements(
    preparation: Preparation,
    settings: Settings,
    device: Device,
    built: dict[Hashable, Any] | None = None,
) -> list[Measurement]:
    """Build a circuit for each of the settings' rotations, in the gates that the device has.

    Args:
        built: What earlier calls have built. States and plans that differ only in numbers get
            the same circuits from it, and so can share a PUB.
    """
    built = {} if built is None else built
    start = (id(preparation.circuit), preparation.qubits)
    if (start, id(settings)) not in built:
        qubits = preparation.qubits
        one_pulse = _has_one_pulse(settings, device, qubits)
        # Ion traps take no negative phase.
        lowest = device.lowest_angle("r", 0.0) if one_pulse else device.lowest_angle("rz", -np.pi)
        gates = Gates(one_pulse, lowest, device.places_qubits)
        found = []
        for rotation in as_gates(settings).circuits(gates):
            key = (start, _form_of(rotation.circuit))
            if key not in built:
                built[key] = _measurement(preparation, rotation, gates, device)
            if as_gates(settings).needs_tilted_axes():
                device.check_any_axis(built[key].circuit)
            found.append(built[key])
        built[start, id(settings)] = found
    return list(built[start, id(settings)])


def _has_one_pulse(settings: Settings, device: Device, qubits: tuple[int, ...]) -> bool:
    axes = settings.as_axes()
    if axes is not None and axes.has_pairs:
        if device.target is None or device.supports("r", qubits):
            return True
        raise ValueError(
            f"The plan's pulses are paired, but {device.name} has no gate r, and does not turn a "
            "qubit by one pulse. The pairs would cancel nothing, and bias_bounds would miss "
            "the errors of its gates. Leave out amplitude_error."
        )
    return not (device.supports("rz", qubits) and device.supports("sx", qubits))


def _form_of(circuit: QuantumCircuit) -> Hashable:
    """Equal for circuits of the same standard gates, whose parameters have the same names."""
    if not all(item.is_standard_gate() for item in circuit.data):
        return object()
    return tuple((item.name, qubits, *map(str, item.params)) for item, qubits in walk(circuit))


def _measurement(
    preparation: Preparation, rotation: Rotation, gates: Gates, device: Device
) -> Measurement:
    turn = rotation.circuit
    angles = rotation.angles
    while any(preparation.circuit.has_parameter(angle.name) for angle in angles):
        renamed = ParameterVector(f"{angles.name}_", len(angles))
        turn = turn.assign_parameters({angles: renamed})
        angles = renamed
    has_gates = not gates.one_pulse or device.supports("r", preparation.qubits)
    circuit, measured = _join(preparation, turn, device, rotation.is_plain and has_gates)
    return Measurement(circuit, measured, angles, gates)


def calibration_settings(num_qubits: int, prepared: Array) -> AxisSettings:
    """Fresh qubits read all 0 along +Z, and all 1 along −Z."""
    return AxisSettings(_UP_AND_DOWN, prepared[None], np.zeros(num_qubits, dtype=np.intp))


def calibration_measurement(data: Measurement, device: Device) -> Measurement:
    """Read the data's qubits with the data's own pulses, so that errors hit both alike."""
    nothing = Preparation(QuantumCircuit(data.circuit.num_qubits, name="calibration"), data.qubits)
    return measurements(nothing, calibration_settings(len(data.qubits), np.arange(2)), device)[0]


def _join(
    preparation: Preparation, rotation: QuantumCircuit, device: Device, native: bool
) -> tuple[QuantumCircuit, tuple[int, ...]]:
    circuit = preparation.circuit.copy()
    qubits = preparation.qubits
    circuit.metadata = {}
    circuit.barrier(qubits)
    if native:
        circuit.compose(rotation, qubits, inplace=True)
    elif device.places_qubits:
        placed = device.transpile(
            rotation, initial_layout=list(qubits), optimization_level=1, qubits_initially_zero=False
        )
        circuit.add_bits([Qubit() for _ in range(placed.num_qubits - circuit.num_qubits)])
        folded = _folded(placed, preparation.folding, device)
        circuit.compose(folded, range(placed.num_qubits), inplace=True)
        qubits = final_positions(placed)
    else:
        translated = device.transpile(rotation, qubits_initially_zero=False)
        circuit.compose(_folded(translated, preparation.folding, device), qubits, inplace=True)
    circuit.barrier(qubits)
    circuit.measure(qubits, outcome_register(circuit, len(qubits)))
    device.check_instructions(circuit)
    return circuit, qubits


def _folded(rotation: QuantumCircuit, folding: Folding | None, device: Device) -> QuantumCircuit:
    """The noise of a setting's entangling gates must rise with that of the state's."""
    if folding is None or not rotation.num_nonlocal_gates():
        return rotation
    ((folded, reached),) = foldings(rotation, [folding.factor], device, folding.is_twirled)
    if abs(reached - folding.factor) > _SAME_FACTOR * folding.factor:
        raise ValueError(
            f"A setting has too few two-qubit gates for the noise factor {folding.factor:.3g}, and "
            f"would get {reached:.3g}, so its own noise would not be removed. Use odd factors."
        )
    return folded
