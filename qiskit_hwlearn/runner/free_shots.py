"""The default simulation, for the package's own use on a guess of the state."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from ..circuits.load import Experiment
from ..circuits.pooling import Role
from ..plans.plan import Plan
from ..records.records import Records
from .backends.simulation.choice import is_pure
from .backends.simulation.dense import Dense
from .backends.simulation.executor import Simulation
from .backends.simulation.sampling import simulate


def free_shots(circuit: QuantumCircuit, plan: Plan) -> Records:
    """Simulate a plan in silence, the same way on every call."""
    simulation = Simulation()
    experiment = Experiment(simulation.prepare(circuit, None), plan, simulation.device, Role())
    return Records([simulate(experiment, np.random.default_rng(0), lambda shots: None)])


def is_dynamic(circuit: QuantumCircuit) -> bool:
    """Whether measurements or resets make the shots prepare different states."""
    return not is_pure(Simulation().prepare(circuit, None).circuit)


def pure_state(circuit: QuantumCircuit) -> Statevector | None:
    """Return ``None`` for a circuit with a layout, or one whose shots prepare different states."""
    if circuit.layout is not None:
        return None
    lowered = Simulation().prepare(circuit, None).circuit
    return Statevector(Dense.from_circuit(lowered).vector) if is_pure(lowered) else None
