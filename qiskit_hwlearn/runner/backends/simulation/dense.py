"""Sampling from a state vector."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from ...._arrays import Array
from ....controls.axes.settings import AxisSettings
from .state import squared_norms

MAX_DENSE_QUBITS = 26


class Dense:
    """Measures a few qubits at a time, and follows only the outcomes that some shot drew.

    Every step shrinks the vectors, so a setting costs a few passes over the state and not one
    for each qubit.
    """

    method = "statevector"
    max_shots = 2**18

    def __init__(self, vector: Array) -> None:
        self.vector = vector
        self._width = len(vector).bit_length() - 1
        self.max_settings = max(1, 2**17 >> self._width)

    @classmethod
    def from_circuit(cls, circuit: QuantumCircuit) -> Dense:
        from qiskit_aer import AerSimulator
        from qiskit_aer.library import SaveStatevector

        saving = circuit.copy()
        saving.append(SaveStatevector(circuit.num_qubits), saving.qubits)
        result = AerSimulator(method="statevector").run(saving, shots=1).result()
        if not result.success:
            raise ValueError(f"Aer could not simulate the circuit: {result.status}")
        return cls(np.asarray(result.get_statevector()))

    def evolved(self, circuit: QuantumCircuit) -> Dense:
        return Dense(Statevector(self.vector).evolve(circuit).data)

    def sample(self, settings: AxisSettings, shots: Array, rng: np.random.Generator) -> Array:
        # A branch is a setting, its outcomes so far, their shots, and the state that remains.
        vectors = self.vector[None]
        counts = shots
        setting = np.arange(len(shots))
        outcome = np.zeros(len(shots), dtype=np.int64)
        left = self._width
        while left:
            step = 4 if left >= 11 else 2 if left >= 6 else 1
            matrices = settings.bras(left - 1)
            for wire in range(left - 2, left - step - 1, -1):
                product = np.einsum("sab,scd->sacbd", matrices, settings.bras(wire))
                matrices = product.reshape(len(shots), 2 * matrices.shape[1], -1)
            left -= step
            vectors = matrices[setting] @ vectors.reshape(len(vectors), 2**step, 2**left)
            weights = squared_norms(vectors)
            drawn = rng.multinomial(counts, weights / weights.sum(axis=1, keepdims=True))
            branch, value = np.nonzero(drawn)
            vectors = vectors[branch, value]
            counts = drawn[branch, value]
            setting = setting[branch]
            outcome = outcome[branch] << step | value
        outcome = outcome.repeat(counts)
        setting = setting.repeat(counts)
        shuffled = rng.permutation(len(outcome))
        outcome = outcome[shuffled[np.argsort(setting[shuffled], kind="stable")]]
        octets = outcome.astype("<u4").view(np.uint8).reshape(-1, 4)
        return np.unpackbits(octets, axis=1, count=self._width, bitorder="little")
