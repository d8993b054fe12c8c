"""Four small problems on two fake devices, on which gate noise decides the error."""

from __future__ import annotations

from dataclasses import dataclass, field

from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeAthensV2, FakeManilaV2

import qiskit_hwlearn as hw

# Both are lines of five qubits. Manila has the poorer readout, Athens the poorer gates.
BACKENDS = {"manila": FakeManilaV2, "athens": FakeAthensV2}

# Angles that minimise the energy without noise, one row for each layer of `ladder`.
GAUGE_ANGLES = [
    [1.5225, -0.1956, 3.139, -0.0006, -1.5396],
    [-2.9552, 0.0, 3.1415, 0.0, 0.7377],
    [-3.1412, 3.1415, -0.0004, 1.5712, 0.7685],
    [-0.0004, 3.1411, 0.003, -1.5704, 1.5708],
]
HYDROGEN_ANGLES = [
    [1.5719, 0.0174, 2.8643, 1.5708],
    [-1.5708, 1.3472, -1.567, -1.5708],
    [-1.5887, -1.8481, 0.0, -3.1416],
]

# H2 at 0.735 Å in STO-3G, Jordan-Wigner, in hartree, without the repulsion of the nuclei.
HYDROGEN = {
    "IIII": -0.81054798,
    **dict.fromkeys(["IIIZ", "IZII"], 0.17218393),
    **dict.fromkeys(["IIZI", "ZIII"], -0.22575349),
    **dict.fromkeys(["IIZZ", "ZZII"], 0.12091263),
    **dict.fromkeys(["ZIIZ", "IZZI"], 0.16614543),
    "IZIZ": 0.16892754,
    "ZIZI": 0.17464343,
    **dict.fromkeys(["XXXX", "XXYY", "YYXX", "YYYY"], 0.0452328),
}


@dataclass(frozen=True)
class Case:
    """A state, and one observable in the forms that hwlearn and IBM's Estimator take."""

    circuit: QuantumCircuit
    observable: SparsePauliOp | hw.SymmetricProjector
    paulis: SparsePauliOp
    control: hw.Control = field(default_factory=hw.GlobalSU2)

    @property
    def exact(self) -> float:
        """The value without noise."""
        return float(Statevector(self.circuit).expectation_value(self.paulis).real)


def ising(time_step: float = 0.2) -> Case:
    """The energy -Σ ZZ - Σ X of a chain of five, after four Trotter steps from all zeros."""
    bonds = [(0, 1), (2, 3), (1, 2), (3, 4)]
    circuit = QuantumCircuit(5)
    for _ in range(4):
        for bond in bonds:
            circuit.rzz(-2 * time_step, *bond)
        circuit.rx(-2 * time_step, range(5))
    terms = [("ZZ", bond, -1) for bond in bonds] + [("X", [qubit], -1) for qubit in range(5)]
    energy = SparsePauliOp.from_sparse_list(terms, 5)
    return Case(circuit, energy, energy)


def ghz() -> Case:
    """The fidelity of a GHZ state of five qubits."""
    circuit = QuantumCircuit(5)
    circuit.h(0)
    for qubit in range(4):
        circuit.cx(qubit, qubit + 1)
    paulis = SparsePauliOp.from_operator(Statevector(circuit).to_operator())
    return Case(circuit, hw.SymmetricProjector.ghz(5), paulis)


def gauge() -> Case:
    """The terms of the six-qubit gauge theory that leave its last qubit alone, at low energy.

    They are the plaquettes on qubits 0, 2 and 4, and the links on 0, 1 and on 2, 3.
    """
    whole = hw.applications.GaugeTheory(1, 1, 2, g=0.7).hamiltonian
    kept = [(label[1:], coeff) for label, coeff in whole.to_list() if label[0] == "I"]
    energy = SparsePauliOp.from_list(kept)
    return Case(ladder(GAUGE_ANGLES, [1, 0, 4, 2, 3]), energy, energy)


def vqe() -> Case:
    """The energy of H2 in an optimised state. Its terms need an axis for each qubit."""
    energy = SparsePauliOp.from_list(HYDROGEN.items())
    return Case(ladder(HYDROGEN_ANGLES, [0, 1, 2, 3]), energy, energy, hw.LocalPauli())


def ladder(angles: list[list[float]], line: list[int]) -> QuantumCircuit:
    """Layers of RY on the qubits of ``line``, with a ladder of CX along it between the layers."""
    circuit = QuantumCircuit(len(line))
    for layer, row in enumerate(angles):
        if layer:
            circuit.cx(line[:-1], line[1:])
        for angle, qubit in zip(row, line, strict=True):
            circuit.ry(angle, qubit)
    return circuit


CASES = {"ising": ising, "ghz": ghz, "gauge": gauge, "vqe": vqe}
