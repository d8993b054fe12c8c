"""Small problems with a large gain, and dense checks of what a plan's weights do."""

from dataclasses import replace
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_hwlearn as hw
from qiskit_hwlearn.records.calibration import Calibration
from tests.reference import draw_bits, probabilities, unitaries


def ordered_chain(size):
    """The field along Y makes the ground state complex, and the bonds differ."""
    terms = [("ZZ", [i, i + 1], -1 - 0.1 * i) for i in range(size - 1)]
    for letter, field in (("X", -0.8), ("Y", -0.6), ("Z", -0.5)):
        terms += [(letter, [i], field) for i in range(size)]
    return SparsePauliOp.from_sparse_list(terms, size)


def product_state(size, polar=0.48):
    circuit = QuantumCircuit(size)
    circuit.u(polar, 0.64, 0, range(size))
    return circuit


CHAIN = ordered_chain(4)
ENERGIES, VECTORS = np.linalg.eigh(CHAIN.to_matrix())
ENERGY = ENERGIES[0]
GROUND = Statevector(VECTORS[:, 0].copy())


@cache
def plain_plan(shots=6000):
    return hw.make_plan(CHAIN, shots=shots)


@cache
def tuned_plan(shots=6000):
    return hw.make_plan(CHAIN, shots=shots, state=product_state(4))


def spread_plan(shots_per_setting, settings=24):
    return hw.random_plan(4, settings=settings, shots_per_setting=shots_per_setting, seed=0)


def kernel_table(plan, observable):
    """The kernel's value for every setting and every outcome of all qubits."""
    bits = np.arange(2**plan.num_qubits)[:, None] >> np.arange(plan.num_qubits) & 1
    kernel = plan.kernel(observable)
    return np.array([kernel(np.full(len(bits), v), bits) for v in range(len(plan.shots))])


def measured_operator(plan, observable):
    """Σ_V q(V) Σ_b K(V, b) V†|b⟩⟨b|V, which is the estimate's mean in every state at once."""
    rows = zip(plan.shots, unitaries(plan), kernel_table(plan, observable), strict=True)
    return sum(n * (v.conj().T * values) @ v for n, v, values in rows) / plan.num_shots


def dense_variance(plan, observable, state):
    odds = probabilities(state, plan)
    values = kernel_table(plan, observable)
    variances = (odds * values**2).sum(axis=1) - (odds * values).sum(axis=1) ** 2
    return plan.shots @ variances / plan.num_shots


def runs(plan, count, state=GROUND, misread=False):
    """Yield records. Those that are misread come with a calibration of their own."""
    odds = probabilities(state, plan)
    rng = np.random.default_rng(0)
    zeros = np.zeros((plan.num_shots // 4, plan.num_qubits), dtype=int)
    for _ in range(count):
        bits = draw_bits(odds, plan.shots, rng)
        if not misread:
            yield hw.Records.from_bits(plan, bits)
            continue
        data, *prepared = (
            (true ^ (rng.random(true.shape) < 0.02 + 0.03 * true)).astype(np.uint8)
            for true in (bits, zeros, zeros + 1)
        )
        (batch,) = hw.Records.from_bits(plan, data)._batches
        yield hw.Records([replace(batch, calibration=Calibration.from_bits(*prepared))])
