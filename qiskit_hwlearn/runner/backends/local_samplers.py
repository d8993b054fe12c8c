"""Samplers that simulate. A seeded one repeats its shots, so each call goes to a reseeded copy."""

from __future__ import annotations

import copy
import threading
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import (
    BackendSamplerV2,
    BaseSamplerV2,
    BitArray,
    DataBin,
    SamplerPubResult,
    StatevectorSampler,
)
from qiskit.transpiler import PassManager

from ..._arrays import slices
from ..._containers import SamplerPub
from ...circuits.preparation import Preparation
from ..background import BackgroundJob
from ..progress import Advance
from ..seeds import Seed, simulator_seed
from .sampler import SamplerExecutor
from .simulation.choice import is_pure

# A job is simulated in calls of this size, so that it shows progress and can be stopped.
_CALL_SHOTS = 2**18
_CALL_ROWS = 2048
# Fake backends build their noise on first use. A second thread would meanwhile run without it.
_IN_USE: WeakKeyDictionary[Any, threading.Lock] = WeakKeyDictionary()

Piece = tuple[int, SamplerPub]  # some rows of the PUB at this position


class ReseededExecutor(SamplerExecutor):
    is_local = True
    takes_seed = True

    @abstractmethod
    def reseeded(self, rng: np.random.Generator, pubs: list[SamplerPub]) -> BaseSamplerV2:
        """Copy the sampler, with its class and options, and give the copy a new stream."""

    def read(self, result: Any) -> Any:
        """Bring a call's result into the form of a Sampler's."""
        return result

    def calls(self, pubs: list[SamplerPub]) -> Iterator[list[Piece]]:
        """Cut a job into the calls that each get their own seed."""
        # Past its backend's limit, a sampler would split a call and reuse the seed.
        most = getattr(self.device.backend, "max_circuits", None) or _CALL_ROWS
        most = min(most, _CALL_ROWS, _CALL_SHOTS // pubs[0].shots)
        call: list[Piece] = []
        for number, pub in enumerate(pubs):
            for rows in slices(pub.size, most):
                piece = SamplerPub(pub.circuit, pub.parameter_values[rows], pub.shots)
                if call and sum(other.size for _, other in call) + piece.size > most:
                    yield call
                    call = []
                call.append((number, piece))
        yield call

    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        rng = np.random.default_rng(seed)
        lock = _IN_USE.setdefault(self.device.backend or self.sampler, threading.Lock())

        def work(advance: Advance) -> list[SamplerPubResult]:
            pieces: list[list[DataBin]] = [[] for _ in pubs]
            for call in self.calls(pubs):
                with lock:
                    advance(0)
                    job = self.reseeded(rng, pubs).run([piece for _, piece in call])
                    results = self.read(job.result())
                for (number, piece), result in zip(call, results, strict=True):
                    pieces[number].append(result.data)
                    advance(piece.size * piece.shots)
            return [_joined(pub, data) for pub, data in zip(pubs, pieces, strict=True)]

        return BackgroundJob(work)


class StatevectorExecutor(ReseededExecutor):
    @property
    def own_seed(self) -> Seed:
        return self.sampler.seed

    def prepare(
        self,
        circuit: QuantumCircuit,
        pass_manager: PassManager | None,
        initial_layout: list[int] | None = None,
    ) -> Preparation:
        preparation = super().prepare(circuit, pass_manager, initial_layout)
        if not is_pure(preparation.circuit):
            raise ValueError(
                "StatevectorSampler prepares one state for all shots, which is wrong for a "
                "circuit with mid-circuit measurements, resets or control flow. Leave out the "
                "sampler to use the default simulation."
            )
        return preparation

    def reseeded(self, rng: np.random.Generator, pubs: list[SamplerPub]) -> BaseSamplerV2:
        sampler = copy.copy(self.sampler)
        StatevectorSampler.__init__(sampler, default_shots=self.sampler.default_shots, seed=rng)
        return sampler


class BackendExecutor(ReseededExecutor):
    @property
    def own_seed(self) -> Seed:
        seed = self.sampler.options.seed_simulator
        return self.sampler.backend.options.seed_simulator if seed is None else seed

    def reseeded(self, rng: np.random.Generator, pubs: list[SamplerPub]) -> BaseSamplerV2:
        sampler = copy.copy(self.sampler)
        options = vars(replace(self.sampler.options, seed_simulator=simulator_seed(rng)))
        BackendSamplerV2.__init__(sampler, backend=self.sampler.backend, options=options)
        return sampler


class AerExecutor(ReseededExecutor):
    """Aer's sampler without a ``seed`` of its own, which would overrule any other."""

    @property
    def own_seed(self) -> Seed:
        options = self.sampler.options
        return (options.backend_options | options.run_options).get("seed_simulator")

    def reseeded(self, rng: np.random.Generator, pubs: list[SamplerPub]) -> BaseSamplerV2:
        sampler = copy.deepcopy(self.sampler)
        sampler.options.run_options["seed_simulator"] = simulator_seed(rng)
        return sampler


class SeededAerExecutor(SamplerExecutor):
    """Aer's sampler with a ``seed``. The rows of one job are independent, but jobs repeat."""

    is_local = True
    repeats = True


def _joined(pub: SamplerPub, pieces: list[DataBin]) -> SamplerPubResult:
    names = [register.name for register in pub.circuit.cregs]
    joined = {name: BitArray.concatenate([piece[name] for piece in pieces]) for name in names}
    return SamplerPubResult(DataBin(**joined, shape=joined[names[-1]].shape))
