"""Raise a circuit's gate noise, and leave its state alone, by turning a layer L into L L† L.

This comes after transpiling, which would cancel the folds. Whole layers are folded since a layer
is noisy even for the qubits that it leaves idle, and twirling adds gates to each. A layer includes
its one-qubit gates, whose noise would otherwise stay in the extrapolated value.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from .device import Device, active_qubits
from .inverses import inverse_of
from .layers import Cell, Layer, layers_of

# These only shift the frame of later pulses, and have no noise.
_VIRTUAL = frozenset({"rz", "z", "s", "sdg", "t", "tdg", "p", "u1", "global_phase"})
_WAY_OUT = "Run it without noise_factors."


def foldings(
    circuit: QuantumCircuit, factors: Sequence[float], device: Device, is_twirled: bool = False
) -> list[tuple[QuantumCircuit, float]]:
    """The circuit at each factor, with the factor by which its entangling gates have multiplied.

    Args:
        is_twirled: Twirling merges one-qubit gates and gives each layer its own, so there is no
            use in folding them.
    """
    layers = layers_of(circuit)
    whole = [layer.cells for layer in layers if layer.cells]
    # A circuit of very few layers tells near factors apart only gate by gate.
    for groups in (whole, [[cell] for cells in whole for cell in cells]):
        folds = [_fold_counts(groups, factor) for factor in factors]
        reached = [1 + 2 * fmean(own) for own in folds] if whole else list(factors)
        if len(set(reached)) == len(factors):
            break
    else:
        raise ValueError(
            f"noise_factors={tuple(factors)} are too close for a circuit with so few two-qubit "
            f"gates: folding whole gates gives {tuple(round(f, 3) for f in reached)}. "
            "Use odd numbers, such as (1, 3, 5)."
        )
    folder = _Folder(circuit, layers, device, is_twirled)
    return [
        (circuit if factor == 1 else folder.folded(own, factor), factor)
        for own, factor in zip(folds, reached, strict=True)
    ]


def check_foldable(circuits: Iterable[QuantumCircuit], may_initialize: bool = False) -> None:
    """One entangling gate is enough. The first point of a sweep over time often has none."""
    is_entangling = False
    for item in (item for circuit in circuits for item in circuit.data):
        if item.is_control_flow() or (item.name == "initialize" and not may_initialize):
            raise ValueError(
                f"The circuit cannot be folded: its '{item.name}' has no inverse, so its noise "
                f"cannot be raised. Write the circuit with plain gates. Or: {_WAY_OUT}"
            )
        is_entangling |= len(item.qubits) > 1 and item.name != "barrier"
    if not is_entangling:
        raise ValueError(
            "The circuit has nothing to fold: it has no two-qubit gate once it is transpiled, so "
            f"extrapolating would only add shot noise. {_WAY_OUT}"
        )


def _fold_counts(groups: Sequence[Sequence[Cell]], factor: float) -> list[int]:
    """The folds of each cell, which are the same within a group and (λ − 1) / 2 on average.

    Each pair of qubits keeps count of the folds that it is owed, so its gates are folded in turn.
    A new pair makes up for what the others are owed, which staggers their turns.
    """
    share = (factor - 1) / 2
    fewest = math.floor(share)
    owed: dict[frozenset[Any], float] = defaultdict(float)
    owed_in_all = 0.0

    def owe(group: Sequence[Cell], folds: float) -> None:
        nonlocal owed_in_all
        owed_in_all += folds * len(group)
        for cell in group:
            owed[cell.qubits] += folds

    def mean_owed(number: int) -> float:
        return fmean(owed[cell.qubits] for cell in groups[number])

    has_more = []
    head_starts: dict[frozenset[Any], float] = {}
    for number, group in enumerate(groups):
        start = min(max(owed_in_all / len(group), -0.5), 0.5)
        head_start = fmean(head_starts.setdefault(cell.qubits, start) for cell in group)
        owe(group, share - fewest)
        has_more.append(share > fewest and head_start + mean_owed(number) >= 0.5)
        owe(group, -has_more[-1])
    # Then bring the total as near as whole groups can.
    while True:
        is_short = owed_in_all > 0
        near = (n for n, group in enumerate(groups) if len(group) < 2 * abs(owed_in_all) - 1e-9)
        choices = [number for number in near if has_more[number] != is_short]
        if not choices:
            break
        chosen = (max if is_short else min)(choices, key=mean_owed)
        has_more[chosen] = is_short
        owe(groups[chosen], -1 if is_short else 1)
    return [fewest + more for more, group in zip(has_more, groups, strict=True) for _ in group]


class _Folder:
    def __init__(
        self, circuit: QuantumCircuit, layers: list[Layer], device: Device, is_twirled: bool
    ) -> None:
        self._circuit = circuit
        self._layers = layers
        self._device = device
        self._is_twirled = is_twirled
        self._active = [circuit.qubits[wire] for wire in sorted(active_qubits(circuit))]

    def folded(self, folds_of_cells: list[int], factor: float) -> QuantumCircuit:
        """Barriers keep the layers apart, and stop a later compiler from cancelling them."""
        steps = (step for layer in self._layers for step in layer.before)
        lone = [[step] for step in steps if isinstance(step, Cell) and self._is_noisy(step)]
        folds_of_lone = iter(_fold_counts(lone, factor))
        folds = iter(folds_of_cells)
        result = self._circuit.copy_empty_like()
        for layer in self._layers:
            for step in layer.before:
                if isinstance(step, Cell):
                    count = next(folds_of_lone) if self._is_noisy(step) else 0
                    self._append(result, [(step, count)], list(step.qubits))
                else:
                    result.append(step, copy=False)
            if layer.cells:
                if layer.before:
                    result.barrier(self._active)
                self._append(result, [(cell, next(folds)) for cell in layer.cells], self._active)
                result.barrier(self._active)
        try:
            self._device.check_instructions(result)
        except ValueError as error:
            raise ValueError(
                f"The circuit cannot be folded, as the backend lacks the inverse of a gate. {error}"
            ) from None
        return result

    def _append(
        self, circuit: QuantumCircuit, cells: list[tuple[Cell, int]], fence: list[Any]
    ) -> None:
        for cell, _ in cells:
            _extend(circuit, cell.items)
        for done in range(max(count for _, count in cells)):
            items = [item for cell, count in cells if count > done for item in self._repeated(cell)]
            circuit.barrier(fence)
            for item in reversed(items):
                _extend(circuit, inverse_of(item, circuit, self._device))
            circuit.barrier(fence)
            _extend(circuit, items)

    def _repeated(self, cell: Cell) -> list[CircuitInstruction]:
        """What a fold plays again."""
        items = []
        for item in cell.items:
            if item.name == "delay":
                items.append(self._device.on_the_grid(item))
            elif len(item.qubits) > 1 or not self._is_twirled:
                items.append(item)
        return items

    def _is_noisy(self, cell: Cell) -> bool:
        return any(item.name not in _VIRTUAL for item in self._repeated(cell))


def _extend(circuit: QuantumCircuit, items: Iterable[CircuitInstruction]) -> None:
    for item in items:
        circuit.append(item, copy=False)
