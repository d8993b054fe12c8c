"""A learnt model of the noise in each layer of two-qubit gates."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitError, CircuitInstruction
from qiskit.quantum_info import PauliLindbladMap

from ..._archive import Tree
from ...circuits.device import walk
from ...circuits.layers import layers_of

LayerNoiseModel: TypeAlias = "Iterable[tuple[CircuitInstruction, PauliLindbladMap]] | None"

_LEARN = (
    "Learn the model on unique_layers(...), called with the circuit, plan, backend, sampler and "
    "pass_manager of the run."
)
_SYMMETRIC = frozenset({"cz", "iswap", "swap"})


class Layer(NamedTuple):
    """Two-qubit gates on physical qubits, and all the qubits that are twirled with them."""

    gates: tuple[tuple[str, tuple[int, ...]], ...]
    qubits: tuple[int, ...]

    @classmethod
    def of(cls, box: CircuitInstruction, circuit: QuantumCircuit) -> Layer:
        wires = [circuit.find_bit(qubit).index for qubit in box.qubits]
        return cls.of_gates(walk(box.operation.body, wires), wires)

    @classmethod
    def of_gates(
        cls, items: Iterable[tuple[CircuitInstruction, tuple[int, ...]]], wires: Iterable[int]
    ) -> Layer:
        gates = (
            (item.name, tuple(sorted(pair)) if item.name in _SYMMETRIC else pair)
            for item, pair in items
            if len(pair) == 2 and item.name != "barrier"
        )
        return cls(tuple(sorted(gates)), tuple(sorted(wires)))

    def __str__(self) -> str:
        listed = ", ".join(f"{name}{list(pair)}" for name, pair in self.gates[:6])
        return f"the layer of {listed}{', ...' * (len(self.gates) > 6)}"


class LayerNoise:
    """The user's pairs of a box and its noise. A box has wires only once there is a circuit."""

    def __init__(self, pairs: Any) -> None:
        self._pairs = _checked(pairs)
        self._by_layer: dict[Layer, PauliLindbladMap] = {}

    def of_boxes(
        self, boxes: Iterable[CircuitInstruction], circuit: QuantumCircuit
    ) -> list[PauliLindbladMap]:
        self._place_on(circuit)
        return [self._noise_of(Layer.of(box, circuit)) for box in boxes]

    def of_circuit(self, circuit: QuantumCircuit) -> list[tuple[Layer, PauliLindbladMap]]:
        """The noise after each layer of ``layers_of`` that has gates.

        Twirling may take in all qubits that have been active so far, so the same gates can be in
        the model several times.
        """
        self._place_on(circuit)
        wire_of = {qubit: number for number, qubit in enumerate(circuit.qubits)}
        active: set[int] = set()
        found = []
        for cells in filter(None, (layer.cells for layer in layers_of(circuit))):
            gates = [
                (own.items[-1], tuple(map(wire_of.__getitem__, own.items[-1].qubits)))
                for own in cells
            ]
            active.update(*(pair for _, pair in gates))
            layer = Layer.of_gates(gates, active)
            alike = (own for own in self._by_layer if own.gates == layer.gates)
            layer = min(
                alike, key=lambda own: len(active.symmetric_difference(own.qubits)), default=layer
            )
            found.append((layer, self._noise_of(layer)))
        return found

    def _place_on(self, circuit: QuantumCircuit) -> None:
        for box, noise in self._pairs:
            try:
                self._by_layer[Layer.of(box, circuit)] = noise
            except CircuitError:  # It is of another device, and can serve no layer here.
                continue

    def _noise_of(self, layer: Layer) -> PauliLindbladMap:
        if layer in self._by_layer:
            return self._by_layer[layer]
        for other in self._by_layer:
            if other.gates == layer.gates:
                raise ValueError(
                    f"layer_noise_model has {layer} on the qubits {list(other.qubits)!r:.200}, and "
                    f"the run twirls it on {list(layer.qubits)!r:.200}. {_LEARN}"
                )
        used = {qubit for _, pair in layer.gates for qubit in pair}
        is_elsewhere = bool(self._pairs) and not any(
            used.issubset(other.qubits) for other in self._by_layer
        )
        cause = "belongs to other qubits, and lacks" if is_elsewhere else "lacks"
        raise ValueError(f"layer_noise_model {cause} {layer}. {_LEARN}")

    def to_tree(self) -> list[Tree]:
        return [
            layer._asdict() | {"terms": noise.to_sparse_list()}
            for layer, noise in self._by_layer.items()
        ]

    @classmethod
    def from_tree(cls, trees: list[Tree]) -> LayerNoise:
        model = cls(())
        for tree in trees:
            gates = tuple((name, tuple(pair)) for name, pair in tree["gates"])
            terms = list(map(tuple, tree["terms"]))
            noise = PauliLindbladMap.from_sparse_list(terms, len(tree["qubits"]))
            model._by_layer[Layer(gates, tuple(tree["qubits"]))] = noise
        return model


def _checked(model: Any) -> list[tuple[CircuitInstruction, PauliLindbladMap]]:
    try:
        pairs = [(box, noise) for box, noise in model]
        is_valid = all(
            box.name == "box" and isinstance(noise, PauliLindbladMap) for box, noise in pairs
        )
    except (AttributeError, TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise TypeError(
            f"layer_noise_model is {model!r:.120}. Give pairs of a layer and its PauliLindbladMap, "
            "as in list(zip(layers, learnt.to_pauli_lindblad_maps()))."
        )
    for number, (box, noise) in enumerate(pairs):
        if noise.num_qubits != len(box.qubits):
            raise ValueError(
                f"Layer {number} of layer_noise_model has {len(box.qubits)} qubits, and its noise "
                f"has {noise.num_qubits}. Pair each layer with its own map, whose qubits are those "
                "of the layer in ascending order."
            )
        if len(faulty := noise.rates[~(np.isfinite(noise.rates) & (noise.rates >= 0))]):
            raise ValueError(
                f"Layer {number} of layer_noise_model has the rate {faulty[0]:.3g}. Paulis "
                "can be injected only at finite rates of 0 or more. Set negative ones to 0."
            )
    return pairs
