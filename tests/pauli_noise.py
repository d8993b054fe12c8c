"""Circuits of CZ layers with Pauli noise, simulated exactly on all 4ⁿ Pauli coefficients."""

from dataclasses import replace
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, CircuitInstruction
from qiskit.quantum_info import PTM, PauliLindbladMap

import qiskit_hwlearn as hw
from qiskit_hwlearn.circuits.layers import Cell, layers_of
from qiskit_hwlearn.plans.noise_factors import divided
from qiskit_hwlearn.records.batch import GateNoise

READOUT = np.array([0.025, 0.025])


def pairs_of(circuit, cells):
    gates = (cell.items[-1] for cell in cells)
    return tuple(
        sorted((g.name, tuple(circuit.find_bit(q).index for q in g.qubits)) for g in gates)
    )


def random_terms(circuit, seed, error=0.01):
    """For each distinct layer, sparse generators under which a qubit meets about this error."""
    rng = np.random.default_rng(seed)
    size = circuit.num_qubits
    found = {}
    for layer in layers_of(circuit):
        if layer.cells and (gates := pairs_of(circuit, layer.cells)) not in found:
            terms = [(a, [q], error / (5 if a == "Z" else 12)) for a in "XYZ" for q in range(size)]
            for _, pair in gates:
                terms += [(a + b, pair, error / 20) for a in "XYZ" for b in "XYZ"]
                terms += [("ZZ", pair, error / 6)]
            found[gates] = [(*term, rate * rng.lognormal(-0.12, 0.5)) for *term, rate in terms]
    return found


def as_model(circuit, terms):
    """The same as a ``layer_noise_model``."""
    model = []
    for gates, own in terms.items():
        body = QuantumCircuit(circuit.num_qubits)
        for name, pair in gates:
            getattr(body, name)(*pair)
        box = CircuitInstruction(BoxOp(body), circuit.qubits)
        model.append((box, PauliLindbladMap.from_sparse_list(own, circuit.num_qubits)))
    return model


def _along(vector, qubit, size):
    return np.reshape(vector, [-1 if own == qubit else 1 for own in range(size)])


def _rates(terms, size):
    total = np.zeros([4] * size)
    by_support = {}
    for letters, qubits, rate in terms:
        signs = (
            _along([1 if other in ("I", letter) else -1 for other in "IXYZ"], qubit, size)
            for letter, qubit in zip(letters, qubits, strict=True)
        )
        own = rate * (1 - reduce(np.multiply, signs))
        by_support[tuple(qubits)] = by_support.get(tuple(qubits), 0) + own
    return sum(by_support.values(), total)


def _apply(state, matrix, axes):
    tensor = matrix.reshape([4] * 2 * len(axes)).astype(state.dtype)
    moved = np.tensordot(tensor, state, (range(len(axes), tensor.ndim), axes))
    return np.moveaxis(moved, range(len(axes)), axes)


def evolved(circuit, terms, factor):
    """⟨P⟩ for every string P, with an axis for each qubit."""
    size = circuit.num_qubits
    state = reduce(np.multiply.outer, [np.array([1.0, 0, 0, 1])] * size)
    damping = {gates: np.exp(-factor * _rates(own, size)) for gates, own in terms.items()}
    for layer in layers_of(circuit):
        for cell in [own for own in layer.before if isinstance(own, Cell)] + layer.cells:
            qubits = list(cell.qubits)
            part = QuantumCircuit(qubits)
            for item in cell.items:
                part.append(item)
            axes = [circuit.find_bit(qubit).index for qubit in qubits[::-1]]
            state = _apply(state, PTM(part).data.real, axes)
        if layer.cells:
            state = state * damping[pairs_of(circuit, layer.cells)]
    return state


def value_of(state, observable):
    labels = observable.to_list()
    return sum(c.real * state[tuple(map("IXYZ".index, label[::-1]))] for label, c in labels)


def odds_of(state, axes):
    """Those of each outcome as it is read, with qubit 0 as the slowest index."""
    confusion = np.array([[1 - READOUT[0], READOUT[1]], [READOUT[0], 1 - READOUT[1]]])
    for axis in axes:
        state = np.tensordot(state, confusion @ [[1, *axis], [1, *-axis]] / 2, (0, 1))
    return np.maximum(state.ravel(), 0) / np.maximum(state, 0).sum()


class Device:
    """Takes records as ``run`` would with a layer model and a calibration, without its circuits.

    Args:
        believed: The model that raises the noise, if it is not the true one.
    """

    def __init__(self, circuit, terms, plan, factors, believed=None):
        believed = believed or terms
        self.plans = dict(zip(factors, divided(plan, factors), strict=True))
        self.odds = {}
        for factor, own in self.plans.items():
            raised = {
                gates: [*true, *((*term, (factor - 1) * rate) for *term, rate in believed[gates])]
                for gates, true in terms.items()
            }
            state = evolved(circuit, raised, 1)
            self.odds[factor] = [odds_of(state, axes) for axes in own.axes]
        errors = np.zeros(circuit.num_qubits)
        for cells in filter(None, (layer.cells for layer in layers_of(circuit))):
            for _, qubits, rate in believed[pairs_of(circuit, cells)]:
                errors[list(qubits)] += 4 / 3 * rate
        self.gate_noise = GateNoise(tuple(errors), True, 0.0, True)

    def records(self, seed, scale=1.0, calibration=2000, is_imported=False):
        """With ``scale`` times the plan's shots, and so many in each state of the calibration."""
        rng = np.random.default_rng(seed)
        size = len(self.gate_noise.errors)
        outcomes = (np.arange(2**size)[:, None] >> np.arange(size)[::-1] & 1).astype(np.uint8)
        batches = []
        for factor, plan in self.plans.items():
            plan = plan._resized(round(scale * plan.num_shots))
            pairs = zip(plan.shots, self.odds[factor], strict=True)
            drawn = np.concatenate([rng.choice(2**size, n, p=odds) for n, odds in pairs])
            (batch,) = hw.Records.from_bits(plan, outcomes[drawn])._batches
            known = None if is_imported else self.gate_noise
            batches.append(replace(batch, noise_factor=float(factor), gate_noise=known))
        wrong = rng.random((2, calibration, size)) < READOUT[:, None, None]
        return hw.Records(batches).with_calibration(wrong[0], ~wrong[1])


def kicked(size, steps, kick=0.6, gate="cz"):
    """A chain whose kicks have X and Y parts, and differ from qubit to qubit."""
    circuit = QuantumCircuit(size)
    for _ in range(steps):
        for qubit in range(size):
            circuit.r(kick, 0.3 + 0.1 * qubit, qubit)
        for first in (0, 1):
            for qubit in range(first, size - 1, 2):
                getattr(circuit, gate)(*(qubit, qubit + 1)[:: 1 if qubit % 3 else -1])
            circuit.barrier()
    return circuit
