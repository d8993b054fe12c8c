"""Sampling from a circuit with measurements, resets or noise, which Aer runs shot by shot."""

from __future__ import annotations

from functools import cache

import numpy as np
from qiskit import QuantumCircuit

from ...._arrays import Array
from ...._lowering import lower
from ....circuits.device import Device, aer_loads_vectors, gate_list, is_clifford, walk
from ....circuits.measurement import measurements
from ....circuits.packing import MAX_ROW_SHOTS
from ....circuits.preparation import Preparation
from ....controls.axes.settings import AxisSettings
from ...seeds import simulator_seed
from .chain import MAX_BOND
from .dense import MAX_DENSE_QUBITS

SMALL_QUBITS = 12
SMALL_BOND = 16
_MAX_AMPLITUDE_UPDATES = 1e13
_RANK_TWO = ("cx", "cy", "cz", "cp", "crx", "cry", "crz", "csx", "ecr", "rxx", "ryy", "rzz", "rzx")


@cache
def aer_device(method: str) -> Device:
    from qiskit_aer import AerSimulator

    simulator = AerSimulator(method=method)
    return Device(None, gate_list(simulator.target), aer_loads_vectors(simulator))


class Trajectories:
    max_settings = 1024

    def __init__(self, circuit: QuantumCircuit, pauli_axes: bool, shots: int) -> None:
        self.method = _choose_method(circuit, pauli_axes, shots)
        self.max_shots = 2**14 if circuit.num_qubits <= SMALL_QUBITS else 256
        self._device = aer_device(self.method)
        wires = tuple(range(circuit.num_qubits))
        runnable = self._device.transpile(lower(circuit, self._device.keeps))
        self._preparation = Preparation(runnable, wires)

    def sample(self, settings: AxisSettings, shots: Array, rng: np.random.Generator) -> Array:
        from qiskit_aer.primitives import SamplerV2

        (measurement,) = measurements(self._preparation, settings, self._device)
        options = {"backend_options": {"method": self.method}}
        names = [measurement.register, *(name for name, _ in measurement.own_registers)]
        bits = np.empty((shots.sum(), sum(map(len, measurement.circuit.cregs))), dtype=np.uint8)
        starts = shots.cumsum() - shots
        # Whole rows first, then the remainders by size. Each call has its own seed.
        whole, rest = np.divmod(shots, MAX_ROW_SHOTS)
        rows = [
            (setting, starts[setting] + row * MAX_ROW_SHOTS, size)
            for setting in range(len(shots))
            for row, size in enumerate([MAX_ROW_SHOTS] * whole[setting] + [rest[setting]])
        ]
        setting_of, first, sizes = np.array(rows).T
        for size in np.unique(sizes[sizes > 0]).tolist():
            pub = measurement.pub(measurement.table(settings.take(setting_of[sizes == size])), size)
            sampler = SamplerV2(seed=simulator_seed(rng), options=options)
            data = sampler.run([pub]).result()[0].data
            outcomes = np.concatenate([data[name].to_bool_array("little") for name in names], -1)
            bits[first[sizes == size, None] + np.arange(size)] = outcomes
        return bits


def _choose_method(circuit: QuantumCircuit, pauli_axes: bool, shots: int) -> str:
    width = circuit.num_qubits
    if width <= SMALL_QUBITS:
        return "statevector"
    if pauli_axes and is_clifford(circuit):
        return "stabilizer"
    bond = _bond_bound(circuit)
    dense_work = 2.0 ** min(width, 100) * shots * (len(circuit) + width)
    if bond > SMALL_BOND and width <= MAX_DENSE_QUBITS and dense_work <= _MAX_AMPLITUDE_UPDATES:
        return "statevector"
    if bond <= MAX_BOND:
        return "matrix_product_state"
    raise ValueError(
        f"The default simulation cannot take {shots:,} shots of this {width}-qubit circuit: its "
        "measurements, resets or noise need a run for each shot, and its entanglement may pass "
        f"the limit of bond dimension {MAX_BOND}. Make it shallower, or pass a backend."
    )


def _bond_bound(circuit: QuantumCircuit) -> int:
    """Bound the Schmidt rank across any cut by the gates that cross it."""
    ebits = np.zeros(circuit.num_qubits, dtype=int)
    for item, wires in walk(circuit):
        if len(wires) < 2 or item.name in ("barrier", "if_else", "switch_case"):
            continue
        if item.is_control_flow():  # A loop repeats its gates.
            inner = (len(w) > 1 and i.name != "barrier" for i, w in walk(item.operation.blocks[0]))
            cost = circuit.num_qubits * any(inner)
        else:
            cost = 1 if item.name in _RANK_TWO else len(wires)
        ebits[min(wires) : max(wires)] += cost
    sides = np.arange(1, circuit.num_qubits + 1)
    return 2 ** int(np.minimum(ebits, np.minimum(sides, sides[::-1] - 1)).max())
