"""A line of qubits with coherent errors, relaxation and asymmetric readout, and its layer model.

Aer would take hours for the thousands of twirled circuits, so each shot is followed here as a
trajectory. `playing` puts this simulator beneath IBM's local mode, for both sides alike.
"""

import itertools
from types import SimpleNamespace
from unittest.mock import patch

import numba
import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import BitArray, DataBin, SamplerPubResult
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import CouplingMap
from scipy.linalg import expm

from qiskit_hwlearn.circuits.layers import Cell, layers_of

DEPOLARISING = 0.006  # of a CZ, on average
OVER_ROTATION = 0.06  # of its ZZ angle, in radians
CROSSTALK = 0.025  # the ZZ angle between all neighbours, in each layer
RELAXATION = 0.003  # the chance of a reset to 0 in each layer, as for T2 = T1
PULSE_ERROR = 0.015  # by which each sx is too strong
READOUT = (0.01, 0.04)
LANES = 4  # shots that are simulated side by side

X = np.array([[0, 1], [1, 0]])
FIXED = {
    name: expm(-0.25j * np.pi * k * (1 + PULSE_ERROR) * X) for name, k in (("sx", 1), ("x", 2))
}


def line(size):
    basis = ["cz", "rz", "sx", "x"]
    return GenericBackendV2(size, basis, coupling_map=CouplingMap.from_line(size), noise_info=False)


def strength(bond):
    """Bonds differ by up to a half."""
    return 1 + 0.5 * np.sin(2.4 * bond + 1)


def zz_angle(bond, is_driven):
    return strength(bond) * (CROSSTALK + OVER_ROTATION * is_driven)


def layer_model(layers, circuit):
    """What a perfect learner would find."""
    model = []
    for layer in layers:
        wires = [circuit.find_bit(qubit).index for qubit in layer.qubits]
        body = layer.operation.body
        gates = (item.qubits for item in body.data if item.name == "cz")
        driven = {min(wires[body.find_bit(q).index] for q in pair) for pair in gates}
        place = {wire: number for number, wire in enumerate(sorted(wires))}
        alone = -np.log1p(-RELAXATION) / 4 + (np.pi / 2 * PULSE_ERROR) ** 2 / 6
        terms = [(letter, [number], alone) for letter in "XYZ" for number in place.values()]
        for bond in (wire for wire in place if wire + 1 in place):
            pair = [place[bond], place[bond + 1]]
            terms.append(("ZZ", pair, -np.log(np.cos(zz_angle(bond, bond in driven))) / 2))
            if bond in driven:
                rate = -np.log1p(-DEPOLARISING * strength(bond)) / 16
                terms += [(a + b, pair, rate) for a, b in itertools.product("XYZ", repeat=2)]
                terms += [(letter, [number], rate) for letter in "XYZ" for number in pair]
        noise = PauliLindbladMap.from_sparse_list(terms, len(wires)).simplify()
        model.append((layer, noise))
    return model


@numba.njit(fastmath=True, cache=True)
def _turn(real, imag, matrix, qubit):
    a, b, c, d = matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]
    span = LANES << qubit
    for start in range(0, len(real), 2 * span):
        low, high = slice(start, start + span), slice(start + span, start + 2 * span)
        xr, xi, yr, yi = real[low], imag[low], real[high], imag[high]
        for k in range(span):
            p, q, r, s = xr[k], xi[k], yr[k], yi[k]
            xr[k] = a.real * p - a.imag * q + b.real * r - b.imag * s
            xi[k] = a.real * q + a.imag * p + b.real * s + b.imag * r
            yr[k] = c.real * p - c.imag * q + d.real * r - d.imag * s
            yi[k] = c.real * q + c.imag * p + d.real * s + d.imag * r


@numba.njit(cache=True)
def _jump(real, imag, lane, qubit, kind, rng):
    """Kinds 0 to 3 are I, X, Z and Y, and 4 is a reset."""
    state = real[lane::LANES] + 1j * imag[lane::LANES]
    rows = np.arange(len(state))
    is_one = (rows >> qubit) & 1
    flips = kind & 1
    if kind == 4:
        odds = np.abs(state) ** 2
        flips = int(rng.random() * odds.sum() < (odds * is_one).sum())
        state = state * (is_one == flips) / np.sqrt((odds * (is_one == flips)).sum())
    elif kind & 2:
        state = state * (1 - 2 * is_one)
    state = state[rows ^ (flips << qubit)]
    real[lane::LANES] = state.real
    imag[lane::LANES] = state.imag


@numba.njit(fastmath=True, cache=True)
def _sample(turns, phases, errors, shots, rng):
    """``turns`` is (rows, layers + 1, qubits, 2, 2), and ``errors`` (layers, bonds)."""
    size = turns.shape[2]
    outcomes = np.zeros((len(turns), -(-shots // LANES) * LANES), np.int64)
    for row in range(len(turns)):
        for first in range(0, shots, LANES):
            real = np.zeros(LANES << size, np.float32)
            imag = np.zeros(LANES << size, np.float32)
            real[:LANES] = 1
            for layer in range(len(phases) + 1):
                for qubit in range(size):
                    _turn(real, imag, turns[row, layer, qubit], qubit)
                if layer == len(phases):
                    break
                for k in range(len(real)):
                    phase = phases[layer, k // LANES]
                    p, q = real[k], imag[k]
                    real[k] = phase.real * p - phase.imag * q
                    imag[k] = phase.real * q + phase.imag * p
                for lane in range(LANES):
                    for qubit in range(size):
                        if errors[layer, qubit] and rng.random() < errors[layer, qubit]:
                            _jump(real, imag, lane, qubit, rng.integers(0, 4), rng)
                            _jump(real, imag, lane, qubit + 1, rng.integers(0, 4), rng)
                        if rng.random() < RELAXATION:
                            _jump(real, imag, lane, qubit, 4, rng)
            for lane in range(LANES):
                totals = np.cumsum(real[lane::LANES] ** 2 + imag[lane::LANES] ** 2)
                outcomes[row, first + lane] = np.searchsorted(totals, rng.random() * totals[-1])
    return np.minimum(outcomes[:, :shots], 2**size - 1)


class Device:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.executions = 0

    def playing(self):
        name = "qiskit_ibm_runtime.fake_provider.executor.run_quantum_program.AerSamplerV2"
        return patch(name, SimpleNamespace(from_backend=self._from_backend))

    def _from_backend(self, backend, seed):
        """The runner checks circuits on a backend that has none to simulate."""
        if not isinstance(backend, GenericBackendV2):
            raise RuntimeError("This is a rehearsal.")
        return self

    def run(self, pubs):
        return SimpleNamespace(result=lambda: [self._run(pub) for pub in pubs])

    def _run(self, pub):
        circuit = pub.circuit
        size = circuit.num_qubits
        table = pub.parameter_values.as_array(circuit.parameters).reshape(pub.size, -1)
        columns = dict(zip(circuit.parameters, table.T, strict=True))
        layers = layers_of(circuit)
        depth = sum(bool(layer.cells) for layer in layers)
        turns = np.tile(np.eye(2, dtype=np.complex64), (pub.size, depth + 1, size, 1, 1))
        driven = np.zeros((depth, size), dtype=bool)
        done = 0
        for layer in layers:
            cells = [step for step in layer.before if isinstance(step, Cell)] + layer.cells
            for item in (item for cell in cells for item in cell.items):
                wire = min(circuit.find_bit(qubit).index for qubit in item.qubits)
                if item.name == "cz":
                    driven[done, wire] = True
                elif item.name == "rz":
                    (angle,) = item.params
                    angles = columns[angle] if isinstance(angle, Parameter) else np.array([angle])
                    turns[:, done, wire, 1] *= np.exp(1j * angles)[:, None]
                else:
                    turns[:, done, wire] = np.einsum(
                        "ab,rbc->rac", FIXED[item.name], turns[:, done, wire]
                    )
            done += bool(layer.cells)
        errors = driven * DEPOLARISING * strength(np.arange(size))
        outcomes = _sample(turns, _phases(driven), errors, pub.shots, self.rng)
        self.executions += outcomes.size
        return SamplerPubResult(DataBin(**self._read(circuit, outcomes.reshape(*pub.shape, -1))))

    def _read(self, circuit, outcomes):
        measures = (item for item in circuit.data if item.name == "measure")
        wire_of = {item.clbits[0]: circuit.find_bit(item.qubits[0]).index for item in measures}
        registers = {}
        for register in circuit.cregs:
            bits = outcomes[..., None] >> [wire_of[bit] for bit in register] & 1
            bits ^= self.rng.random(bits.shape) < np.take(READOUT, bits)
            registers[register.name] = BitArray.from_bool_array(bits == 1, order="little")
        return registers


def _phases(driven):
    size = driven.shape[1]
    bits = np.arange(2**size)[:, None] >> np.arange(size) & 1
    both = bits[:, :-1] & bits[:, 1:]
    parities = 1 - 2 * (bits[:, :-1] ^ bits[:, 1:])
    angles = zz_angle(np.arange(size - 1), driven[:, :-1])
    return np.exp(1j * (np.pi * driven[:, :-1] @ both.T - angles @ parities.T / 2)).astype("c8")
