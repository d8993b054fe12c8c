"""Any ``BaseSamplerV2``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2

from ..._containers import SamplerPub
from ..._warn import warn
from ...circuits.device import Device
from ...circuits.load import Experiment, Load
from .executor import Executor


class SamplerExecutor(Executor):
    def __init__(self, sampler: BaseSamplerV2, device: Device) -> None:
        self.sampler = sampler
        self.device = device

    @property
    def name(self) -> str:
        return type(self.sampler).__name__ if self.device.backend is None else super().name

    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        return self.sampler.run(pubs)


class UnknownSampler(SamplerExecutor):
    """A Sampler of which nothing is known but its interface. Its results get the closest look."""

    @property
    def repeats(self) -> bool:
        seed = getattr(self.sampler, "seed", None)
        return isinstance(seed, int | np.integer) and bool(seed >= 0)  # MQT's "no seed" is -1.

    def rehearse(
        self, experiments: Sequence[Experiment], loads: Sequence[Load], is_sent_next: bool = False
    ) -> None:
        if self.repeats:
            warn(
                f"{self.name} has seed={self.sampler.seed}, and may draw the same random numbers "
                "for every circuit. The error bars would then be wrong. Leave it unseeded."
            )
