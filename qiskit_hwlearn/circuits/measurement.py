"""The circuits that follow a preparation with a setting and a measurement."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector, Qubit

from .._arrays import Array
from .._containers import BindingsArray, SamplerPub
from ..controls.angles import polar_angles
from ..controls.settings import AxisSettings, Settings, pauli_letters
from ..controls.unitary import Unitary
from .classical import outcome_register
from .device import Device
from .preparation import Preparation, final_positions

_UP_AND_DOWN = np.array([[0.0, 0.0, 1.0], [0.0, 0.0, -1.0]])


@dataclass(frozen=True, eq=False)
class Measurement:
    """A circuit that reads the physical qubit ``qubits[i]`` into bit i of its last register."""

    circuit: QuantumCircuit
    qubits: tuple[int, ...]
    angles: ParameterVector
    one_pulse: bool = False
    lowest_phase: float = -np.pi  # phases are sent within one turn from here

    @property
    def register(self) -> str:
        return str(self.circuit.cregs[-1].name)

    def table(self, settings: Settings) -> Array:
        """List the values of ``angles``, with a row for each setting."""
        if not isinstance(settings, AxisSettings):
            return np.zeros((len(settings), 1))
        theta, phi = polar_angles(settings.table[settings.index.T])
        if self.one_pulse:
            pair = theta, self._in_range(phi - np.pi / 2)
        else:
            pair = self._in_range(-phi), np.pi - theta
        return np.stack(pair, axis=-1).reshape(len(settings), -1)

    def pub(self, settings: Settings, shots: int) -> SamplerPub:
        values = BindingsArray({tuple(self.angles): self.table(settings)}, shape=(len(settings),))
        return SamplerPub(self.circuit, values, shots)

    def _in_range(self, phases: Array) -> Array:
        return (phases - self.lowest_phase) % (2 * np.pi) + self.lowest_phase


def are_pauli(settings: AxisSettings) -> bool:
    return pauli_letters(np.abs(settings.table)) is not None


def measurements(preparation: Preparation, settings: Settings, device: Device) -> list[Measurement]:
    """Build one circuit for all axes, or one for each unitary."""
    if isinstance(settings, AxisSettings):
        measurement = _along_axes(preparation, settings, device)
        if not are_pauli(settings):
            device.check_any_axis(measurement.circuit)
        return [measurement]
    return [_with_unitary(preparation, unitary, device) for unitary in settings.unitaries]


def calibration_settings(num_qubits: int, rows: Array) -> AxisSettings:
    """Even rows are along +Z and odd rows along −Z, where fresh qubits read all 0 and all 1."""
    return AxisSettings(_UP_AND_DOWN, (rows % 2)[None], np.zeros(num_qubits, dtype=np.intp))


def calibration_measurement(data: Measurement, device: Device) -> Measurement:
    """Read the data's qubits with the data's own pulses, so that errors hit both alike."""
    nothing = Preparation(QuantumCircuit(data.circuit.num_qubits, name="calibration"), data.qubits)
    return _along_axes(nothing, calibration_settings(len(data.qubits), np.arange(2)), device)


def _along_axes(preparation: Preparation, settings: AxisSettings, device: Device) -> Measurement:
    qubits = preparation.qubits
    angles = ParameterVector("angle", 2 * settings.num_zones)
    one_pulse = not (device.supports("rz", qubits) and device.supports("sx", qubits))
    rotation = QuantumCircuit(len(qubits))
    for qubit, zone in enumerate(settings.zone_of.tolist()):
        first, second = angles[2 * zone], angles[2 * zone + 1]
        if one_pulse:
            rotation.r(first, second, qubit)
        else:
            rotation.rz(first, qubit)
            rotation.sx(qubit)
            rotation.rz(second, qubit)
            rotation.sx(qubit)
    native = not one_pulse or device.supports("r", qubits)
    # Ion traps take no negative phase.
    lowest = device.lowest_angle("r", 0.0) if one_pulse else device.lowest_angle("rz", -np.pi)
    return Measurement(*_join(preparation, rotation, device, native), angles, one_pulse, lowest)


def _with_unitary(preparation: Preparation, unitary: Unitary, device: Device) -> Measurement:
    # Only a PUB with a parameter can repeat rows. A last turn about Z changes no outcome.
    rotation, angles = unitary.circuit(), ParameterVector("angle", 1)
    rotation.rz(angles[0], 0)
    return Measurement(*_join(preparation, rotation, device, native=False), angles)


def _join(
    preparation: Preparation, rotation: QuantumCircuit, device: Device, native: bool
) -> tuple[QuantumCircuit, tuple[int, ...]]:
    circuit, qubits = preparation.circuit.copy(), preparation.qubits
    circuit.metadata = {}
    circuit.barrier(qubits)
    if native:
        circuit.compose(rotation, qubits, inplace=True)
    elif device.places_qubits:
        placed = device.transpile(
            rotation, initial_layout=list(qubits), optimization_level=1, qubits_initially_zero=False
        )
        circuit.add_bits([Qubit() for _ in range(placed.num_qubits - circuit.num_qubits)])
        circuit.compose(placed, range(placed.num_qubits), inplace=True)
        qubits = final_positions(placed)
    else:
        translated = device.transpile(rotation, qubits_initially_zero=False)
        circuit.compose(translated, qubits, inplace=True)
    circuit.barrier(qubits)
    circuit.measure(qubits, outcome_register(circuit, len(qubits)))
    device.check_instructions(circuit)
    return circuit, qubits
