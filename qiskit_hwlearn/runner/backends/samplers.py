"""Qiskit's and Aer's samplers, and those of which only the interface is known."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.primitives import (
    BackendSamplerV2,
    BaseSamplerV2,
    BitArray,
    DataBin,
    SamplerPubResult,
    StatevectorSampler,
)

from ..._archive import Tree
from ..._arrays import slices
from ..._containers import SamplerPub
from ..._warn import warn
from ...circuits.device import Device, aer_loads_vectors, gate_list
from ...circuits.packing import Limits
from ...circuits.result_checks import ALL_ZEROS, MISREADING, looks_misread
from ...circuits.results import Outcomes, Twirling, paired, read_sampler
from ...circuits.rows import Rows
from ..background import BackgroundJob
from ..progress import Advance
from ..seeds import Seed, simulator_seed
from .backend import Backend, Request
from .simulation.choice import is_pure

# A job is simulated in calls of this size, so that it shows progress and can be stopped.
_CALL_SHOTS = 2**18
_CALL_ROWS = 2048
# Fake backends build their noise on first use. A second thread would meanwhile run without it.
_IN_USE: WeakKeyDictionary[Any, threading.Lock] = WeakKeyDictionary()

Piece: TypeAlias = tuple[int, SamplerPub]  # some rows of the PUB at this position
# Takes the shots of some PUBs, with a new random stream. A seeded sampler would repeat its own.
Sample: TypeAlias = Callable[[list[SamplerPub], np.random.Generator], Any]


def unknown_sampler(sampler: BaseSamplerV2, device: Device) -> Backend:
    seed = getattr(sampler, "seed", None)
    backend = _plain(sampler, replace(device, loads_vectors=False))
    if isinstance(seed, int | np.integer) and seed >= 0:  # MQT's "no seed" is -1.
        raise ValueError(
            f"{backend.name} has seed={seed}, and may draw the same random numbers for every "
            "circuit, which would make the error bars wrong. Leave it unseeded."
        )
    return backend._replace(read=read_unknown_sampler)


def read_unknown_sampler(result: Any, rows: Rows, twirling: Twirling | None) -> list[Outcomes]:
    """It may have written its shots out from counts."""
    outcomes = read_sampler(result, rows, twirling)
    if looks_misread(paired(rows, outcomes)):
        warn(f"{ALL_ZEROS} If the state does not explain that, they are wrong. {MISREADING}")
    return [replace(found, may_be_sorted=True) for found in outcomes]


def statevector_sampler(sampler: StatevectorSampler, device: Device) -> Backend:
    def sample(pubs: list[SamplerPub], rng: np.random.Generator) -> Any:
        reseeded = copy.copy(sampler)
        StatevectorSampler.__init__(reseeded, default_shots=sampler.default_shots, seed=rng)
        return reseeded.run(pubs).result()

    def check(requests: Sequence[Request], _: bool) -> None:
        if not all(is_pure(own.preparation.circuit) for own in requests[0].experiments):
            raise ValueError(
                "StatevectorSampler prepares one state for all shots, which is wrong for a "
                "circuit with mid-circuit measurements, resets or control flow. Leave out the "
                "sampler to use the default simulation."
            )

    return _reseeded(sampler, device, sample, sampler.seed)._replace(check=check)


def qiskit_simulator(sampler: BackendSamplerV2, device: Device) -> Backend:
    def sample(pubs: list[SamplerPub], rng: np.random.Generator) -> Any:
        reseeded = copy.copy(sampler)
        options = vars(replace(sampler.options, seed_simulator=simulator_seed(rng)))
        BackendSamplerV2.__init__(reseeded, backend=sampler.backend, options=options)
        return reseeded.run(pubs).result()

    seed = sampler.options.seed_simulator
    seed = sampler.backend.options.seed_simulator if seed is None else seed
    backend = _reseeded(sampler, device, sample, seed)
    return backend._replace(ibm_sampler=partial(ibm_sampler, device.backend))


def aer_sampler(sampler: Any, device: Device) -> Backend:
    from qiskit_aer import AerSimulator

    options = sampler.options
    if device.backend is None:
        simulator = AerSimulator(**options.backend_options)
        device = Device(None, gate_list(simulator.target), aer_loads_vectors(simulator))
    if sampler.seed is not None:  # It overrules any other. The rows of one job are independent.
        return _plain(sampler, device)._replace(is_local=True, limits=Limits(is_one_job=True))

    def sample(pubs: list[SamplerPub], rng: np.random.Generator) -> Any:
        reseeded = copy.deepcopy(sampler)
        reseeded.options.run_options["seed_simulator"] = simulator_seed(rng)
        return reseeded.run(pubs).result()

    seed = (options.backend_options | options.run_options).get("seed_simulator")
    return _reseeded(sampler, device, sample, seed)


def ibm_sampler(mode: Any, options: Tree | None = None) -> Any:
    from qiskit_ibm_runtime import Sampler

    return Sampler(mode=mode, options=options)


def _plain(sampler: BaseSamplerV2, device: Device) -> Backend:
    return Backend(
        type(sampler).__name__ if device.backend is None else device.name,
        device,
        lambda request: sampler.run(request.pubs()),
        needs_angles=device.has_angle_bounds,
    )


def _reseeded(sampler: BaseSamplerV2, device: Device, sample: Sample, seed: Seed) -> Backend:
    # Past its backend's limit, a sampler would split a call and reuse the seed.
    most = min(getattr(device.backend, "max_circuits", None) or _CALL_ROWS, _CALL_ROWS)

    def start(request: Request) -> BackgroundJob:
        pubs = request.pubs()
        calls = _calls(pubs, min(most, _CALL_SHOTS // request.shots))
        return simulate_in_calls(pubs, calls, sample, request.seed, device.backend or sampler)

    backend = _plain(sampler, device)
    return backend._replace(start=start, is_local=True, takes_seed=True, own_seed=seed)


def _calls(pubs: list[SamplerPub], most_rows: int) -> Iterator[list[Piece]]:
    call: list[Piece] = []
    for number, pub in enumerate(pubs):
        for rows in slices(pub.size, most_rows):
            piece = SamplerPub(pub.circuit, pub.parameter_values[rows], pub.shots)
            if call and sum(other.size for _, other in call) + piece.size > most_rows:
                yield call
                call = []
            call.append((number, piece))
    yield call


def simulate_in_calls(
    pubs: list[SamplerPub],
    calls: Iterable[list[Piece]],
    sample: Sample,
    seed: np.random.SeedSequence | None,
    simulator: Any,
) -> BackgroundJob:
    rng = np.random.default_rng(seed)
    lock = _IN_USE.setdefault(simulator, threading.Lock())

    def work(advance: Advance) -> list[SamplerPubResult]:
        pieces: list[list[DataBin]] = [[] for _ in pubs]
        for call in calls:
            with lock:
                advance(0)
                results = sample([piece for _, piece in call], rng)
            for (number, piece), result in zip(call, results, strict=True):
                pieces[number].append(result.data)
                advance(piece.size * piece.shots)
        return list(map(_joined, pieces))

    return BackgroundJob(work)


def _joined(pieces: list[DataBin]) -> SamplerPubResult:
    names = list(pieces[0])
    joined = {name: BitArray.concatenate([piece[name] for piece in pieces]) for name in names}
    return SamplerPubResult(DataBin(**joined, shape=joined[names[-1]].shape))
