"""What the runner asks of settings: gates to send, or their effect on a simulated state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import DensityMatrix, Operator, Statevector

from ..._arrays import Array
from ...observables.strings import EXACT_NORM_QUBITS
from .estimating import Settings


class Gates(NamedTuple):
    """How a device turns one qubit."""

    one_pulse: bool  # with r, and not with rz and sx
    lowest_phase: float  # phases are sent within one turn from here
    is_compiled: bool = False  # by the backend's own transpiler


class Rotation(NamedTuple):
    """A circuit that applies some settings, once its ``angles`` are bound."""

    circuit: QuantumCircuit
    angles: ParameterVector
    is_plain: bool  # made of the gates that were asked for, so that it may need no transpiling


class GateSettings(Settings):
    """Settings that a backend applies by gates."""

    @abstractmethod
    def circuits(self, gates: Gates) -> list[Rotation]: ...

    @property
    @abstractmethod
    def rotation_of(self) -> Array:
        """The position of each setting's circuit in :meth:`circuits`."""

    @abstractmethod
    def angles(self, gates: Gates) -> Array:
        """The values of that circuit's angles, shape (settings, angles)."""

    @abstractmethod
    def stages(self) -> Iterator[tuple[QuantumCircuit | None, Any, slice]]:
        """For simulators: each run of settings as a circuit and then axes, or ``None`` for none."""

    def needs_tilted_axes(self) -> bool:
        return False


class FixedCircuits(GateSettings):
    """Each setting is one of some circuits without parameters. The rest follows from those."""

    @abstractmethod
    def distinct_circuits(self) -> list[QuantumCircuit]:
        """New copies of the circuits that :attr:`rotation_of` points to."""

    def bound_circuits(self) -> list[QuantumCircuit]:
        distinct = self.distinct_circuits()
        return [distinct[number] for number in self.rotation_of]

    def circuits(self, gates: Gates) -> list[Rotation]:
        # Only a PUB with a parameter can repeat rows. A last turn about Z changes no outcome.
        angles = ParameterVector("angle", 1)
        circuits = self.distinct_circuits()
        for circuit in circuits:
            circuit.rz(angles[0], 0)
        return [Rotation(circuit, angles, is_plain=False) for circuit in circuits]

    def angles(self, gates: Gates) -> Array:
        return np.zeros((len(self), 1))

    def conserve_number(self, qubits: Sequence[int]) -> Array:
        distinct = self.distinct_circuits()
        return np.array([_conserves_number(own, set(qubits)) for own in distinct])[self.rotation_of]

    def stages(self) -> Iterator[tuple[QuantumCircuit, None, slice]]:
        for number, circuit in enumerate(self.bound_circuits()):
            yield circuit, None, slice(number, number + 1)

    def outcome_odds(self, state: Statevector | DensityMatrix, qubits: Sequence[int]) -> Array:
        check_whole_system(state, self.num_qubits)
        return np.array(
            [state.evolve(item).probabilities(list(qubits)) for item in self.bound_circuits()]
        )


class Evolving(ABC):
    """Settings whose effect on a state vector the default simulation need not find from gates."""

    @abstractmethod
    def evolved(self, states: Array) -> Iterator[Array]:
        """The columns of ``states`` after each setting."""


class AnalogSettings(Settings, Evolving):
    """Settings that no gate backend can apply."""

    @abstractmethod
    def check_simulation(self) -> None:
        """Refuse, if :meth:`evolved` would be past its limit."""


def check_whole_system(state: Statevector | DensityMatrix, num_qubits: int) -> None:
    if state.num_qubits != num_qubits:
        raise ValueError(f"The state has {state.num_qubits} qubits. Give one of all {num_qubits}.")


def _conserves_number(circuit: QuantumCircuit, counted: set[int]) -> bool:
    """Judge a small circuit as a whole, and a larger one gate by gate."""
    steps = [(circuit, circuit.qubits)]
    if circuit.num_qubits > EXACT_NORM_QUBITS:
        steps = [(item.operation, item.qubits) for item in circuit.data if item.name != "barrier"]
    for step, qubits in steps:
        places = (place for place, q in enumerate(qubits) if circuit.find_bit(q).index in counted)
        numbers = np.bitwise_count(np.arange(2 ** len(qubits)) & sum(1 << own for own in places))
        if np.abs(Operator(step).data[numbers[:, None] != numbers]).max(initial=0) > 1e-9:
            return False
    return True


def most_entangling(lists: Iterable[Settings]) -> QuantumCircuit | None:
    """The rotation with the most gates on several qubits, if there is one with any."""
    distinct = {id(own): own for own in lists if own.as_axes() is None}.values()
    gated = (own for own in distinct if isinstance(own, GateSettings))
    circuits = (item.circuit for own in gated for item in own.circuits(Gates(False, 0.0)))
    entangling = [circuit for circuit in circuits if circuit.num_nonlocal_gates()]
    return max(entangling, key=QuantumCircuit.num_nonlocal_gates, default=None)


def as_gates(settings: Settings) -> GateSettings:
    if not isinstance(settings, GateSettings):
        raise ValueError(
            f"These settings are {settings.what}, so they go with no gate backend, sampler, "
            "circuits, noise_factors or Estimator. Use make_plan, and then run(circuit, plan) to "
            "simulate, or plan.append_to or plan.pulses for a device."
        )
    return settings
