"""What a run knows of the noise that it raises. An extrapolation's error bar rests on this."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from qiskit import QuantumCircuit

from .._arrays import Array
from ..circuits.device import Device, walk
from ..circuits.preparation import Preparation
from ..records.batch import GateNoise
from .backends.backend import Backend
from .backends.layer_noise import LayerNoise

TYPICAL_GATE_ERROR = 0.01  # of a two-qubit gate
# Beyond, some pair of qubits keeps or overshoots more than half of its noise.
_MAX_UNEVENNESS = 0.5


def gate_noise_of(
    backend: Backend, state: Preparation, noisier: Sequence[tuple[Preparation, float]]
) -> GateNoise:
    is_injected = backend.layer_noise is not None
    errors, are_reported = _of_gates(state.circuit, backend.device)
    if backend.layer_noise is not None:
        with suppress(ValueError):  # The run's own check says best which layer the model lacks.
            errors = _of_layers(state.circuit, backend.layer_noise)
            are_reported = True
    unevenness = 0.0 if is_injected else _unevenness(state.circuit, noisier)
    errors = errors[list(state.qubits)]
    # The two pulses that turn a qubit to its axis are played only once.
    of_turns = sum(4 * (backend.device.error_of("sx", (wire,)) or 0) for wire in state.qubits)
    unraised = min(np.hypot(unevenness, of_turns / (errors.sum() or 1)), _MAX_UNEVENNESS)
    rounded = tuple(float(f"{error:.3g}") for error in errors)
    return GateNoise(rounded, are_reported, round(float(unraised), 3), is_injected)


def _of_gates(circuit: QuantumCircuit, device: Device) -> tuple[Array, bool]:
    """A gate on d levels with the mean error ε damps a Pauli by ε d / (d − 1)."""
    errors = np.zeros(circuit.num_qubits)
    are_reported = True
    for (name, wires), count in _gates(circuit).items():
        error = device.error_of(name, wires)
        if len(wires) > 1 and error is None:
            error = TYPICAL_GATE_ERROR
            are_reported = False
        errors[list(wires)] += count * (error or 0) / (1 - 0.5 ** len(wires))
    return errors, are_reported and device.places_qubits


def _of_layers(circuit: QuantumCircuit, model: LayerNoise) -> Array:
    """A generator damps two of the three Paulis on each of its qubits, by twice its rate."""
    errors = np.zeros(circuit.num_qubits)
    layers = model.of_circuit(circuit)
    counts = Counter(layer for layer, _ in layers)
    for layer, noise in dict(layers).items():
        for _, places, rate in noise.to_sparse_list():
            errors[[layer.qubits[place] for place in places]] += counts[layer] * 4 / 3 * rate
    return errors


def _unevenness(circuit: QuantumCircuit, noisier: Sequence[tuple[Preparation, float]]) -> float:
    """Follow each pair's own factor back to where that of the whole circuit is 0."""
    plain = _pairs(circuit)
    if not plain or noisier[-1][0].folding is None:
        return 0.0
    factors = [factor for _, factor in noisier]
    folded = [_pairs(own.circuit) for own, _ in noisier]
    reached = np.array([[own[pair] / plain[pair] for pair in plain] for own in folded])
    # An inverse may take several gates, for all pairs alike.
    reached *= (factors / np.average(reached, axis=1, weights=list(plain.values())))[:, None]
    left = np.abs(np.polyfit(factors, reached, 1)[1])
    if left.max() > _MAX_UNEVENNESS:
        pair = list(plain)[left.argmax()]
        raise ValueError(
            f"The qubits {sorted(pair)} have too few gates to fold by these noise_factors: their "
            f"noise would grow by {reached[:, left.argmax()].round(2).tolist()} where that of the "
            f"circuit grows by {np.round(factors, 2).tolist()}. Use odd factors, such as (1, 3, 5)."
        )
    return float(left.max())


def _gates(circuit: QuantumCircuit) -> Counter[tuple[str, tuple[int, ...]]]:
    others = ("barrier", "delay", "measure", "initialize", "reset")
    return Counter(
        (item.name, wires) for item, wires in walk(circuit) if wires and item.name not in others
    )


def _pairs(circuit: QuantumCircuit) -> Counter[frozenset[int]]:
    found: Counter[frozenset[int]] = Counter()
    for (_, wires), count in _gates(circuit).items():
        if len(wires) > 1:
            found[frozenset(wires)] += count
    return found
