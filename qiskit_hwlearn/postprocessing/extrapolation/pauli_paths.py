"""The public description of a simulation that an estimate can lean on."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..._arrays import Array
from ...circuits.classical import final_measurements, without
from ...circuits.preparation import Preparation, State, final_positions
from ...circuits.sweep import Circuits, ParameterValues, read_states
from ...observables.table import Observables
from ...runner.backends.layer_noise import LayerNoise, LayerNoiseModel
from ...runner.progress import progress_bar
from ..shots import Shots
from .propagation import Paths, Step, propagate, steps_of

_MAX_REMEMBERED = 100_000  # strings


class PauliPaths:
    """Simulate the large Pauli paths of a circuit, and let the device measure only the rest.

    Pass it as ``extrapolate=`` to :func:`estimate`, or to an analysis of Pauli strings such as
    :func:`correlations`. The records may have one noise factor or several. The value is that of the
    paths without noise, plus what the device shows beyond the noisy paths, taken to zero noise.

    Args:
        circuit: The transpiled circuit that was run, or the list of a sweep. Its two-qubit gates
            must be Clifford gates, such as CZ, CX or ECR.
        layer_noise_model: As in :func:`run`.
        parameter_values: As in :func:`run`. Each point of the records finds its own.
        drift: The standard deviation of the true noise over the model's. The error bar includes it.
        cut: Paths with a smaller coefficient are dropped. The time grows at most as 1 / cut².
    """

    def __init__(
        self,
        circuit: Circuits,
        layer_noise_model: LayerNoiseModel,
        *,
        parameter_values: ParameterValues = None,
        drift: float = 0.1,
        cut: float = 0.003,
    ) -> None:
        self._drift = _in_range(drift, "drift", 0, 1, "the part by which the model may be off")
        self._cut = _in_range(cut, "cut", 1e-6, 0.1, "the coefficient of the smallest path")
        is_read = isinstance(layer_noise_model, LayerNoise)
        self._model: Any = layer_noise_model if is_read else LayerNoise(layer_noise_model)
        listed = read_states(circuit, parameter_values)
        self._states = [state for state, _ in listed]
        self._numbers = {name: number for number, (_, name) in enumerate(listed)}
        self._wires: tuple[int, ...] | None = None
        self._known: dict[tuple[Any, ...], Paths] = {}
        for state in {id(own.circuit): own for own in self._states}.values():
            self._steps(state)  # refuses what cannot be simulated

    @classmethod
    def _of(cls, preparation: Preparation, model: Any) -> PauliPaths:
        found = cls(preparation.bound().circuit, model)
        found._wires = preparation.qubits
        return found

    def __repr__(self) -> str:
        return (
            f"<PauliPaths of {len(self._states)} states, drift {self._drift:g}, cut {self._cut:g}>"
        )

    def _check_states(self, names: Collection[str | None]) -> None:
        """Shots that do not name their state, as imported ones, are taken at the user's word."""
        if set(filter(None, names)) - self._numbers.keys():
            raise ValueError(
                "The records are of a circuit or parameter values that are not those given to "
                "PauliPaths. Give it the very circuit and parameter_values of the run."
            )

    def _number_of(self, shots: Shots) -> int:
        name, number, _ = shots.state
        if name in self._numbers:
            return self._numbers[name]
        if len(self._states) == 1:
            return 0
        if number not in range(len(self._states)):
            raise ValueError(
                f"PauliPaths has {len(self._states)} points, and these shots do not say of which "
                "they are. Give them the label 'point', counted from 0, and pass by='point'."
            )
        return int(number)

    def _wires_of(self, shots: Shots, circuit: QuantumCircuit) -> Array:
        wires = self._wires or (circuit.layout and shots.state.wires) or final_positions(circuit)
        if len(wires) != shots.num_qubits or max(wires) >= circuit.num_qubits:
            raise ValueError(
                f"The records are of {shots.num_qubits} qubits, which are not the {len(wires)} of "
                "the circuit given to PauliPaths. Give it the circuit that was run."
            )
        return np.array(wires)

    def _steps(self, state: State) -> list[Step]:
        circuit = state.bound()
        return steps_of(without(circuit, final_measurements(circuit)), self._model)

    def _simulate(self, shots: Shots, table: Observables, factors: Array) -> list[Paths]:
        """The paths of each string of the table, in its order."""
        number = self._number_of(shots)
        state = self._states[number]
        wires = self._wires_of(shots, state.circuit)
        if len(self._known) > _MAX_REMEMBERED:
            self._known.clear()
        steps = None
        found = []
        with progress_bar(int(table.count_strings().sum()), "term") as advance:
            for batch in table.strings:
                for qubits, letters in zip(wires[batch.qubits], batch.letters, strict=True):
                    key = (number, qubits.tobytes(), letters.tobytes(), factors.tobytes())
                    if key not in self._known:
                        steps = steps or self._steps(state)
                        string = np.zeros(state.circuit.num_qubits, dtype=np.uint8)
                        string[qubits] = letters + 1
                        self._known[key] = propagate(string, steps, self._cut, factors)
                    found.append(self._known[key])
                    advance(1)
        return found

    def _damping_by_a_gate(self, shots: Shots) -> float:
        """That of a Pauli which meets a typical two-qubit gate of the circuit."""
        layers = self._model.of_circuit(self._states[self._number_of(shots)].circuit)
        gates = sum(len(layer.gates) for layer, _ in layers)
        return float(sum(noise.rates.sum() for _, noise in layers) / max(gates, 1))


def as_strings(table: Observables) -> Observables:
    table = table.expanded()
    for owner in table.unexpanded:
        raise ValueError(
            f"{table.name(owner)} has too many Pauli strings for PauliPaths. Run with "
            "noise_factors, and leave out extrapolate."
        )
    return table


def _in_range(value: Any, name: str, low: float, high: float, meaning: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} is {value!r}. It is {meaning}, from {low:g} to {high:g}.")
    return float(value)
