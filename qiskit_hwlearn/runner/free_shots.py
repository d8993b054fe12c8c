"""The default simulation, for the package's own use on a guess of the state."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from .._arrays import Array
from ..circuits.experiment import Experiment, Role
from ..circuits.packing import exact_rows
from ..circuits.results import paired, to_batches
from ..plans.plan import Plan
from ..records.records import Records
from .backends.backend import Request
from .backends.simulation.chain import Chain
from .backends.simulation.choice import is_pure
from .backends.simulation.dense import Dense
from .backends.simulation.sampling import portions, simulate, simulation


def free_shots(circuit: QuantumCircuit, plan: Plan) -> Records:
    """Simulate a plan in silence, the same way on every call."""
    backend = simulation()
    experiments = [Experiment(backend.prepare(circuit), plan, backend.device, Role())]
    rows = exact_rows([(experiments[0].pools, experiments[0].preparation.qubits)])
    request = Request(rows, experiments, False, np.random.SeedSequence(0))
    taken = paired(rows, simulate(request, lambda shots: None))
    return Records(batch for _, batch in to_batches(taken, [experiments[0].pools], {}, False))


def free_shots_of_chain(tensors: Sequence[Array], plan: Plan) -> Records:
    settings = plan._settings.along_axes("An MPS of this size serves only as a guess for axes.")
    chain = Chain.from_tensors(tensors)
    rng = np.random.default_rng(0)
    parts = (chain.sample(settings.take(rows), n, rng) for rows, n in portions(plan.shots, chain))
    return Records.from_bits(plan, np.concatenate(list(parts)))


def is_dynamic(circuit: QuantumCircuit) -> bool:
    """Whether measurements or resets make the shots prepare different states."""
    return not is_pure(simulation().prepare(circuit).circuit)


def pure_state(circuit: QuantumCircuit) -> Statevector | None:
    """Return ``None`` for a circuit with a layout, or one whose shots prepare different states."""
    if circuit.layout is not None:
        return None
    lowered = simulation().prepare(circuit).circuit
    return Statevector(Dense.from_circuit(lowered).vector) if is_pure(lowered) else None
