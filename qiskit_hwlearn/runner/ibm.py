"""IBM's Sampler, on the service and in local mode."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2, SamplerPub

from .._archive import Tree
from .._arrays import Array
from ..circuits.device import Device
from ..circuits.packing import ANY_ROW_SHOTS
from .executor import Executor
from .local import Piece, ReseededExecutor
from .seeds import Seed, simulator_seed

# Twirling on "auto" takes shots in randomizations of this size.
_AUTO_SHOTS = 64
# Shots that share their bit flips are correlated where readout is asymmetric. With 64 of them and
# errors of 2% and 8%, error bars come out a quarter too small.
_SHOTS_PER_FLIP = 16


class IBMExecutor(Executor):
    def __init__(self, sampler: BaseSamplerV2, device: Device) -> None:
        super().__init__(sampler, device)
        kind = sampler.options.execution.meas_type
        if kind and kind != "classified":
            raise ValueError(
                f"The sampler's meas_type is {kind!r}, which gives no bits. Use 'classified'."
            )

    @property
    def service(self) -> Any:
        return None if self.is_local else self.sampler.backend().service

    @property
    def row_shots(self) -> Array:
        if not self._twirls:
            return ANY_ROW_SHOTS
        fixed = self._fixed_twirling
        if len(fixed) == 2:
            return np.array([fixed[0] * fixed[1]])
        if fixed:
            return np.arange(fixed[0], max(ANY_ROW_SHOTS[-1], fixed[0]) + 1, fixed[0])
        step = self._auto_shots
        return ANY_ROW_SHOTS[(step > ANY_ROW_SHOTS) | (ANY_ROW_SHOTS % step == 0)]

    def saved_options(self) -> Tree | None:
        if self.is_local or not hasattr(self.sampler.options, "model_dump"):
            return None
        return {
            "options": self.sampler.options.model_dump(mode="json", exclude={"simulator"}),
            "use_fractional_gates": bool(self.sampler.backend().options.use_fractional_gates),
        }

    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        sampler = self._copy(pubs)
        environment = sampler.options.environment
        environment.job_tags = [*(environment.job_tags or ()), tag]
        return sampler.run(pubs)

    @property
    def _twirls(self) -> bool:
        twirling = self.sampler.options.twirling
        return bool(twirling.enable_gates or twirling.enable_measure)

    @property
    def _auto_shots(self) -> int:
        return _SHOTS_PER_FLIP if self.sampler.options.twirling.enable_measure else _AUTO_SHOTS

    @property
    def _fixed_twirling(self) -> list[int]:
        twirling = self.sampler.options.twirling
        sizes = (twirling.num_randomizations, twirling.shots_per_randomization)
        return [size for size in sizes if isinstance(size, int)]

    def _copy(self, pubs: list[SamplerPub]) -> BaseSamplerV2:
        sampler = copy.copy(self.sampler)
        options = copy.deepcopy(self.sampler.options)
        try:
            sampler.options = options
        except AttributeError:  # The older, server-side Sampler takes them only when it is made.
            sampler = type(sampler)(mode=sampler.mode or sampler.backend(), options=options)
        if self._twirls and not self._fixed_twirling:
            sampler.options.twirling.shots_per_randomization = min(pubs[0].shots, self._auto_shots)
        return sampler


class LocalIBMExecutor(IBMExecutor, ReseededExecutor):
    """In local mode one seed serves every PUB of a job, so seeded PUBs go one by one."""

    is_local = True

    @property
    def own_seed(self) -> Seed:
        seed = self.sampler.options.simulator.seed_simulator
        if isinstance(seed, int):
            return seed
        return getattr(self.sampler.backend().options, "seed_simulator", None)

    def reseeded(self, rng: np.random.Generator, pubs: list[SamplerPub]) -> BaseSamplerV2:
        sampler = self._copy(pubs)
        sampler.options.simulator.seed_simulator = simulator_seed(rng)
        return sampler

    def calls(self, pubs: list[SamplerPub]) -> Iterator[list[Piece]]:
        return ([piece] for piece in enumerate(pubs))

    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        if seed is None:
            return self._copy(pubs).run(pubs)
        if len(pubs) == 1:
            return self.reseeded(np.random.default_rng(seed), pubs).run(pubs)
        return ReseededExecutor.start(self, pubs, seed, tag)


def ibm_sampler(mode: Any, options: Tree | None = None) -> BaseSamplerV2:
    from qiskit_ibm_runtime import Sampler

    return Sampler(mode=mode, options=options)


def ibm_executor(sampler: BaseSamplerV2, device: Device) -> IBMExecutor:
    from qiskit_ibm_runtime import IBMBackend

    is_remote = isinstance(sampler.backend(), IBMBackend)
    return (IBMExecutor if is_remote else LocalIBMExecutor)(sampler, device)
