"""Any vendor's Qiskit backend. Each row becomes one bound circuit for ``backend.run``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit

from ..._archive import Tree
from ..._arrays import Array
from ..._warn import warn
from ...circuits.device import Device, is_simulator
from ...circuits.packing import Limits
from ...circuits.results import Outcomes, Twirling
from ...circuits.rows import Rows
from .backend import Backend, Request
from .finding import find_by_id

# These hold where a backend states no lower limit: AQT's for shots, and Braket's for circuits.
_MAX_SHOTS = 2000
_MAX_CIRCUITS = 100
_PREFIXES = ("0x", "0b")
# Vendors that turn probabilities into counts lose a few shots to rounding.
_ROUNDING_LOSS = 0.02

# Sends circuits with some arguments of ``backend.run``, and gives the job.
Send: TypeAlias = Callable[[list[QuantumCircuit], Tree, Request], Any]


def provider(
    backend: Any, options: Tree, send: Send | None = None, takes_seed: bool = False
) -> Backend:
    """``options`` are further arguments of ``backend.run``, from the user's sampler."""
    device = Device.of(backend)
    takes_seed = takes_seed or is_simulator(backend)
    own_seed = options.get("seed_simulator", getattr(backend.options, "seed_simulator", None))

    def start(request: Request) -> Any:
        arguments = options | {"shots": request.shots}
        if hasattr(backend.options, "memory"):
            arguments["memory"] = True
        if takes_seed and (request.seed is not None or own_seed is not None):
            rng = np.random.default_rng(request.seed)
            arguments["seed_simulator"] = int(rng.integers(1, 2**31 - 2**12))
        circuits = _bound_circuits(request)
        return send(circuits, arguments, request) if send else backend.run(circuits, **arguments)

    def check(requests: Sequence[Request], _: bool) -> None:
        for request in requests if device.has_angle_bounds else ():
            for circuit in _bound_circuits(request):
                device.check_instructions(circuit)

    # A seeded simulator, such as MQT DDSIM, gives all circuits of a job the same random numbers.
    circuits = 1 if takes_seed else int(backend.max_circuits or _MAX_CIRCUITS)
    return Backend(
        device.name,
        device,
        start,
        read_provider,
        partial(find_by_id, partial(_retrieve, backend)),
        Limits(_accepted_shots(backend), circuits),
        check,
        # Run options can be any object, and are not stored.
        {"kind": "provider", "backend": device.name, "options": None if options else {}},
        takes_seed=takes_seed,
        own_seed=own_seed if takes_seed else None,
        needs_angles=True,  # Vendors' transpiler plugins fold angles, and fail on parameters.
    )


def shots_between(least: int, most: float) -> Array:
    return np.arange(max(least, 1), max(least, min(most, _MAX_SHOTS)) + 1)


def _accepted_shots(backend: Any) -> Array:
    accepted = getattr(backend.options, "validator", {}).get("shots")
    if isinstance(accepted, list):
        return np.sort(accepted)
    least, *stated = accepted if isinstance(accepted, tuple) else (1,)
    stated += [getattr(backend, name, None) for name in ("max_shots", "MAX_SHOTS")]
    with suppress(AttributeError, NotImplementedError):
        stated.append(backend.configuration().max_shots)
    limits = (limit for limit in stated if isinstance(limit, int) and limit > 0)
    return shots_between(least, min(limits, default=_MAX_SHOTS))


def _retrieve(backend: Any, job_id: str) -> Any:
    if not hasattr(backend, "retrieve_job"):
        raise LookupError(
            f"{backend.name} has no retrieve_job, so only the process that sent it can collect "
            "it. If that has ended, submit a new run."
        )
    return backend.retrieve_job(job_id)


def _bound_circuits(request: Request) -> list[QuantumCircuit]:
    return [
        circuit
        for pub in request.pubs()
        for circuit in pub.parameter_values.bind_all(_with_outcomes_first(pub.circuit))
    ]


def _with_outcomes_first(circuit: QuantumCircuit) -> QuantumCircuit:
    """Make the last register the lowest bits, which every vendor's format keeps in place."""
    *others, register = circuit.cregs
    if circuit.num_clbits == len(register):
        return circuit
    reordered = QuantumCircuit(circuit.qubits, *circuit.qregs, register, *others)
    reordered.add_bits([bit for bit in circuit.clbits if bit not in reordered.clbits])
    return reordered.compose(circuit, circuit.qubits, circuit.clbits)


def read_provider(result: Any, rows: Rows, twirling: Twirling | None) -> list[Outcomes]:
    """Read Qiskit's ``Result``. A circuit that failed has no shots.

    Counts are what every vendor gets right. Memory comes in any base, and some write it out from
    the counts, so its order is never used.
    """
    entries = getattr(result, "results", None)
    if entries is None or len(entries) != len(rows):
        found = repr(result) if entries is None else f"one for {len(entries)}"
        raise ValueError(f"Expected the backend's result for {len(rows)} circuits, got {found}.")
    outcomes = []
    for circuit, span in rows.by_pub():
        width = len(circuit.qubits)
        values = [_values(entry, width) for entry in entries[span]]
        size = width + sum(size for _, size in circuit.labels)
        bits = _lowest_bits([value for own in values for value in own], size)
        outcomes.append(Outcomes.of_bits(list(map(len, values)), bits, width, circuit.labels))
    shots = np.concatenate([found.shots for found in outcomes])
    if not shots.any():
        raise ValueError("The backend's result holds neither counts nor memory.")
    if (fewest := shots[shots > 0].min()) < rows.shots[0] * (1 - _ROUNDING_LOSS):
        warn(
            f"A circuit returned {fewest:,} of its {rows.shots[0]:,} shots. The estimates are "
            "those of the shots that the backend kept, also if it chose them by their outcomes."
        )
    return [replace(found, may_be_sorted=True) for found in outcomes]


def _values(entry: Any, width: int) -> list[int]:
    """The outcome of each shot, as a number."""
    data = entry.data.to_dict() if entry is not None and entry.success else {}
    counts = data.get("counts")
    if not counts:
        counts = Counter(data.get("memory", ()))
        if not all(str(word).startswith(_PREFIXES) or _is_binary(word, width) for word in counts):
            raise ValueError(
                f"The backend gives no counts, and memory of unknown base: {list(counts)[:3]}."
            )
    values = []
    for key, count in counts.items():
        if count < 0 or abs(count - round(count)) > 1e-6:
            raise ValueError(
                f"The backend gives {count!r} as the count of {key!r}, which is no number of "
                "shots. Turn off its mitigation, or its output of probabilities."
            )
        values += [_number(key)] * round(count)
    return sorted(values)


def _is_binary(word: Any, width: int) -> bool:
    return isinstance(word, str) and len(word) >= width and set(word) <= set("01 ")


def _number(key: Any) -> int:
    if isinstance(key, int | np.integer):
        return int(key)
    text = str(key).replace(" ", "")
    try:
        return int(text, 0 if text.startswith(_PREFIXES) else 2)
    except ValueError:
        raise ValueError(
            f"The backend gives the outcome {key!r}, which is neither binary nor hexadecimal "
            "with 0x. Run build_circuits yourself, and import the counts with from_counts."
        ) from None


def _lowest_bits(values: list[int], width: int) -> Array:
    size = -(-width // 8)
    octets = b"".join((value % 2**width).to_bytes(size, "little") for value in values)
    table = np.frombuffer(octets, dtype=np.uint8).reshape(len(values), size)
    return np.unpackbits(table, axis=1, count=width, bitorder="little")
