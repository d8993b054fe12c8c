"""What a backend can run: transpiling for it, and checking against it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import CircuitInstruction, Delay
from qiskit.circuit.library import Initialize, PauliEvolutionGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.synthesis import ProductFormula
from qiskit.transpiler import Target, TranspilerError
from qiskit.utils import apply_prefix

from .._arrays import Array
from .._checks import is_from
from .._lowering import is_one_trotter_step, standard_gates

CLIFFORD_NAMES = frozenset(
    {"id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg", "cx", "cy", "cz", "ecr", "swap", "pauli"}
    | {"measure", "reset", "barrier", "delay", "store"}
)
# Aer's targets state a width for these methods that their simulators do not have.
_UNLIMITED_METHODS = ("matrix_product_state", "stabilizer", "extended_stabilizer")
# The transpiler builds these in fewer gates than their definitions have.
_SYNTHESISED = frozenset(
    {"PauliEvolution", "linear_function", "mcmt", "mcx", "permutation", "qft"}
    | {"FullAdder", "HalfAdder", "IntComp", "ModularAdder", "Multiplier", "WeightedSum"}
)


@dataclass(frozen=True, eq=False)
class Device:
    """A backend with a coupling map, a simulator's list of gates, or no restriction at all."""

    backend: BackendV2 | None = None
    gate_list: Target | None = None
    loads_vectors: bool = False  # whether it can be trusted with Initialize

    @classmethod
    def of(cls, backend: BackendV2 | None) -> Device:
        if backend is None:
            return cls(loads_vectors=True)
        if not isinstance(backend, BackendV2):
            raise TypeError(
                f"backend is {backend!r}. Give a Qiskit backend, such as service.backend(name), "
                "a Batch or a Session, or None. A sampler goes in sampler=, a control in control=."
            )
        target = backend.target
        if not isinstance(target, Target) or "measure" not in target:
            raise ValueError(
                f"{backend.name} cannot run gate circuits that end in measurements: it has no "
                "Qiskit Target with 'measure', as on an analog machine. Take the pulses from "
                "plan.to_csv to the vendor's own tools, and import the shots with Records."
            )
        if not is_simulator(backend) or target.build_coupling_map() is not None:
            return cls(backend)
        return cls(backend, gate_list(target), aer_loads_vectors(backend))

    @property
    def target(self) -> Target | None:
        if self.gate_list is not None or self.backend is None:
            return self.gate_list
        return self.backend.target

    @property
    def places_qubits(self) -> bool:
        return self.backend is not None and self.gate_list is None

    @property
    def has_angle_bounds(self) -> bool:
        return self.target is not None and bool(self.target.has_angle_bounds())

    def keeps(self, operation: Any) -> bool:
        """Say whether an operation that is not a standard gate can be passed on as it is."""
        name = operation.name
        target = self.target
        if type(operation) is Initialize:
            return self.loads_vectors and holds_vector(operation)
        if target is None or not self.places_qubits or name in standard_gates():
            return False
        if isinstance(operation, PauliEvolutionGate) and (
            is_one_trotter_step(operation) or not isinstance(operation.synthesis, ProductFormula)
        ):
            return False  # Lowering warns of the first, and older transpilers fail on the second.
        is_from_library = is_from(operation, "qiskit.circuit.library")
        if name not in target:
            is_renamed = isinstance(operation, UnitaryGate) and name != "unitary"
            return is_from_library and name in _SYNTHESISED and not is_renamed
        native = target.operation_from_name(name)
        is_native = isinstance(operation, native if isinstance(native, type) else type(native))
        is_aer = self._method is not None
        return is_native and not (is_aer and is_from_library)

    def lowest_angle(self, gate: str, usual: float) -> float:
        """Choose where the range of a gate's last angle starts, 0 or −π, to suit the backend."""
        target = self.target
        if target is None or gate not in target or not target.gate_has_angle_bounds(gate):
            return usual
        area = [math.pi / 2] * (gate == "r")
        if all(target.supported_angle_bound(gate, [*area, usual + turn]) for turn in (0.1, 6.2)):
            return usual
        return -math.pi - usual

    def transpile(self, circuit: QuantumCircuit, **options: Any) -> QuantumCircuit:
        """Transpile the same way on every call. A simulator gets the gates as they are written."""
        if self.target is None:
            return circuit
        try:
            if self.places_qubits:
                return transpile(circuit, self.backend, seed_transpiler=0, **options)
            if self._unsupported(circuit) is None:
                return circuit
            return transpile(circuit, target=self.target, optimization_level=0, **options)
        except TranspilerError as error:
            raise ValueError(
                f"The circuit cannot be transpiled for {self.name}: {error} "
                "Write it with operations that the backend has, or choose another backend."
            ) from error

    def check_width(self, circuit: QuantumCircuit, may_be_clifford: bool = True) -> None:
        if self.backend is None:
            return
        width = circuit.num_qubits
        limit = self.backend.num_qubits
        way_out = "Choose a larger backend."
        if not self.places_qubits:
            as_stabilizer = may_be_clifford and self._method == "automatic" and is_clifford(circuit)
            if self._method in _UNLIMITED_METHODS or as_stabilizer:
                return
            width = len(active_qubits(circuit))
            way_out = "Set its method to 'matrix_product_state', or leave out the backend."
        if limit is not None and width > limit:
            raise ValueError(
                f"The circuit is too wide: it has {width} qubits and {self.name} has {limit}. "
                + way_out
            )

    @property
    def has_any_axis(self) -> bool:
        return self._method != "stabilizer"

    def check_any_axis(self, circuit: QuantumCircuit) -> None:
        """Refuse axes other than X, Y and Z on a simulator that needs Clifford circuits."""
        if not self.has_any_axis:
            raise ValueError(
                f"{self.name} measures only along X, Y and Z, and the plan has other axes. "
                "Plan with GlobalClifford() or LocalPauli(), or leave out the backend."
            )
        self.check_width(circuit, may_be_clifford=False)

    def check_instructions(self, circuit: QuantumCircuit) -> None:
        fault = self._unsupported(circuit)
        if fault is not None:
            raise ValueError(
                f"The circuit holds {fault}, which {self.name} does not support. Transpile it "
                "for this backend, or give the circuit as it was before transpiling."
            )

    def readout_errors(self, qubits: Sequence[int], unknown: float) -> Array:
        """The readout error that the backend reports for each qubit, or else ``unknown``."""
        return np.array([self.error_of("measure", (qubit,)) or unknown for qubit in qubits])

    def directed_errors(self, qubits: Sequence[int], unknown: float) -> Array:
        """P(1|0) and P(0|1) of each qubit. Where only their mean is reported, that is both."""
        errors = self.readout_errors(qubits, unknown)[:, None].repeat(2, axis=1)
        with suppress(AttributeError, NotImplementedError, KeyError, QiskitError):
            reported = self.backend.properties().qubit_property  # type: ignore[union-attr]
            names = ("prob_meas1_prep0", "prob_meas0_prep1")
            return np.array([[reported(qubit)[name][0] for name in names] for qubit in qubits])
        return errors

    @cached_property
    def rep_delay(self) -> float | None:
        """The seconds between two shots, if the backend states them."""
        with suppress(AttributeError, NotImplementedError, TypeError):
            return float(self.backend.configuration().default_rep_delay)  # type: ignore[union-attr]
        return None

    def duration(self, circuit: QuantumCircuit) -> float:
        """The seconds that a circuit takes, as far as the backend states those of its gates."""
        if self.target is None:
            return 0.0
        ends: dict[int, float] = defaultdict(float)
        for item, qubits in walk(circuit):
            start = max((ends[qubit] for qubit in qubits), default=0.0)
            own = self._delay(item) if item.name == "delay" else self._seconds_of(item.name, qubits)
            ends.update(dict.fromkeys(qubits, start + own))
        return max(ends.values(), default=0.0)

    def _seconds_of(self, name: str, qubits: tuple[int, ...]) -> float:
        return getattr(self._stated(name, qubits), "duration", None) or 0.0

    def error_of(self, name: str, qubits: tuple[int, ...]) -> float | None:
        return getattr(self._stated(name, qubits), "error", None)

    def _stated(self, name: str, qubits: tuple[int, ...]) -> Any:
        target = self.target
        return target[name].get(qubits) if target is not None and name in target else None

    def on_the_grid(self, delay: CircuitInstruction) -> CircuitInstruction:
        """Round a delay to the steps in which the device can start a pulse and a measurement."""
        target = self.target
        if target is None or not target.dt or not (seconds := self._delay(delay)):
            return delay
        step = math.lcm(target.pulse_alignment, target.acquire_alignment, target.granularity)
        return delay.replace(operation=Delay(step * round(seconds / target.dt / step), "dt"))

    def _delay(self, item: CircuitInstruction) -> float:
        """In seconds. One that is left to the device, or to a parameter, counts as none."""
        (length,) = item.params
        if not isinstance(length, Real) or self.target is None:
            return 0.0
        unit = item.operation.unit
        return float(length) * ((self.target.dt or 0) if unit == "dt" else apply_prefix(1.0, unit))

    def supports(self, name: str, qubits: Sequence[int]) -> bool:
        """Whether a one-qubit gate is native on each of these qubits."""
        target = self.target
        return target is not None and all(target.instruction_supported(name, (q,)) for q in qubits)

    @property
    def _method(self) -> str | None:
        return None if self.backend is None else getattr(self.backend.options, "method", None)

    @property
    def name(self) -> str:
        return "the simulator" if self.backend is None else str(self.backend.name)

    def _unsupported(self, circuit: QuantumCircuit) -> str | None:
        target = self.target
        if target is None:
            return None
        names = set(target.operation_names)
        for item, qubits in walk(circuit):
            name = item.name
            if name in ("barrier", "store"):
                continue
            if name not in names or (
                self.places_qubits and not target.instruction_supported(name, qubits)
            ):
                return f"'{name}' on qubits {list(qubits)}"
            if (
                target.gate_has_angle_bounds(name)
                and not item.is_parameterized()
                and not target.supported_angle_bound(name, [float(p) for p in item.params])
            ):
                return f"'{name}' with the angles {item.params}"
        return None


def is_simulator(backend: BackendV2) -> bool:
    return hasattr(backend.options, "seed_simulator")


def aer_loads_vectors(simulator: BackendV2) -> bool:
    """Aer's other methods lack ``initialize``, or get it wrong on some of the qubits."""
    return getattr(simulator.options, "method", None) in ("automatic", "statevector")


def holds_vector(operation: Any) -> bool:
    """Whether a state preparation was given amplitudes, and not a label or a number."""
    return bool(len(operation.params) == 2**operation.num_qubits)


def gate_list(target: Target) -> Target:
    """Keep a target's operations, on any qubits and at any width."""
    free = Target(num_qubits=None)
    for name in sorted(target.operation_names):
        free.add_instruction(target.operation_from_name(name), name=name)
    return free


def walk(
    circuit: QuantumCircuit, wires: Sequence[int] | None = None
) -> Iterator[tuple[CircuitInstruction, tuple[int, ...]]]:
    """List every instruction with its qubit numbers, those inside control flow too."""
    number = dict(zip(circuit.qubits, wires or range(circuit.num_qubits), strict=True))
    for item in circuit.data:
        qubits = tuple(number[qubit] for qubit in item.qubits)
        yield item, qubits
        if item.is_control_flow():
            for block in item.operation.blocks:
                yield from walk(block, qubits)


def active_qubits(circuit: QuantumCircuit) -> set[int]:
    idle = ("barrier", "delay")
    return {qubit for item, qubits in walk(circuit) if item.name not in idle for qubit in qubits}


def is_clifford(circuit: QuantumCircuit) -> bool:
    return all(item.name in CLIFFORD_NAMES or item.is_control_flow() for item, _ in walk(circuit))
