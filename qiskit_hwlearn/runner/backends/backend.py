"""A place that takes shots, as data. Each vendor is a function that fills it in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager

from ..._archive import Tree
from ..._containers import SamplerPub
from ...circuits.device import Device
from ...circuits.experiment import Experiment
from ...circuits.folding import foldings
from ...circuits.measurement import Measurement
from ...circuits.packing import Limits
from ...circuits.preparation import Folding, Preparation, prepare
from ...circuits.results import Outcomes, Twirling, read_sampler
from ...circuits.rows import Rows
from ..seeds import Seed
from .layer_noise import LayerNoise

# IBM's rule of thumb for an execution, where a backend does not state its delay between shots.
TYPICAL_SECONDS = 0.35e-3

# Turns a job's result into the shots of each PUB. A ValueError says that it holds none.
Read: TypeAlias = Callable[[Any, Rows, Twirling | None], list[Outcomes]]
# Gives the job with this id or tag, which was sent to the place of this description.
Find: TypeAlias = Callable[[str | None, str, Tree | None], Any]
# Gives each state at each noise factor, with the factor that was reached.
Noisier: TypeAlias = list[list[tuple[Preparation, float]]]


class LostJobError(LookupError):
    """The service was asked, and does not have the job."""


class Request(NamedTuple):
    """One job, about to be sent."""

    rows: Rows
    experiments: Sequence[Experiment]
    is_mitigated: bool  # Folds and calibrations hold only if circuits run as they are sent.
    seed: np.random.SeedSequence | None = None
    tag: str = ""

    @property
    def shots(self) -> int:
        """Of each row."""
        return int(self.rows.shots[0])

    def pubs(self) -> list[SamplerPub]:
        return self.rows.pubs(self.experiments)


def folded(backend: Backend, states: Sequence[Preparation], factors: Sequence[float]) -> Noisier:
    is_twirled = backend.twirls_gates
    circuits = {id(state.circuit): state.circuit for state in states}
    versions = {
        key: foldings(circuit, factors, backend.device, is_twirled)
        for key, circuit in circuits.items()
    }
    return [
        [
            (replace(state, circuit=circuit, folding=Folding(factor, is_twirled)), factor)
            for circuit, factor in versions[id(state.circuit)]
        ]
        for state in states
    ]


class Backend(NamedTuple):
    name: str
    device: Device
    start: Callable[[Request], Any]  # gives a job with job_id, status, result and cancel
    read: Read = read_sampler
    find: Find | None = None
    limits: Limits = Limits()
    # Refuses what would fail, and sends nothing. It is told whether the first job goes out next.
    check: Callable[[Sequence[Request], bool], None] = lambda *_: None
    description: Tree | None = None  # what another process needs to find jobs and send more

    is_local: bool = False  # Its jobs are simulations that end with this process.
    takes_seed: bool = False
    own_seed: Seed = None  # the one that the user gave to the sampler or simulator
    rep_delay: float | None = None  # the seconds between two shots, if not the device's
    needs_angles: bool = False  # Parameters must be bound before transpiling.
    rewrite: Callable[[QuantumCircuit], QuantumCircuit] = lambda circuit: circuit  # also before
    as_sent: Callable[[list[SamplerPub]], list[SamplerPub]] = lambda pubs: pubs

    twirling: Callable[[int], Twirling | None] = lambda shots: None  # of rows of so many shots
    twirls_gates: bool = False
    raise_noise: Callable[[Backend, Sequence[Preparation], Sequence[float]], Noisier] = folded
    layer_noise: LayerNoise | None = None  # if that, and not folding, raises the noise
    ibm_sampler: Callable[[], Any] | None = None  # the same place, through IBM's client

    @property
    def takes_settings(self) -> bool:
        """Whether it needs no circuits for them, as the default simulation."""
        return self.limits.shots is None

    def seconds(self, measurement: Measurement, shots: int) -> float:
        delay = self.rep_delay or self.device.rep_delay or TYPICAL_SECONDS
        return shots * (delay + self.device.duration(measurement.circuit))

    def prepare(
        self,
        circuit: QuantumCircuit,
        pass_manager: PassManager | None = None,
        initial_layout: list[int] | None = None,
    ) -> Preparation:
        if self.is_local and circuit.num_vars:
            names = [variable.name for variable in circuit.iter_vars()]
            raise ValueError(
                f"The circuit has the classical variables {names}, on which Aer can abort the "
                "whole process. To simulate it, put its conditions on bits or registers."
            )
        return prepare(self.rewrite(circuit), self.device, pass_manager, initial_layout)

    def __deepcopy__(self, memo: Any) -> Backend:
        # It never changes, and a deep copy of an IBM backend would lose its calibration.
        return self
