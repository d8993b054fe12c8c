"""IBM's Sampler, on the service and in local mode."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from ..._archive import Tree
from ..._arrays import Array
from ..._containers import SamplerPub
from ..._warn import warn
from ...circuits.device import Device
from ...circuits.load import Experiment, Load, Twirling
from ...circuits.measurement import Measurement
from ...circuits.packing import ANY_ROW_SHOTS
from ...circuits.schedule import Limit, usage
from ..seeds import Seed, simulator_seed
from .ibm_instructions import MAX_INSTRUCTIONS, instructions_of
from .local_samplers import Piece, ReseededExecutor
from .sampler import SamplerExecutor
from .twirling import explained_twirling, with_room_for_angles

# Twirling on "auto" takes shots in randomizations of this size.
_AUTO_SHOTS = 64
# Shots that share their bit flips are correlated where readout is asymmetric. With 64 of them and
# errors of 2% and 8%, errors grow by a third.
_SHOTS_PER_FLIP = 16
MAX_SECONDS = 3 * 3600
_HEADROOM = 0.95


class IBMExecutor(SamplerExecutor):
    def __init__(self, sampler: BaseSamplerV2, device: Device) -> None:
        super().__init__(sampler, device)
        kind = sampler.options.execution.meas_type
        if kind and kind != "classified":
            raise ValueError(
                f"The sampler's meas_type is {kind!r}, which gives no bits. Use 'classified'."
            )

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

    @property
    def rep_delay(self) -> float:
        own = self.sampler.options.execution.rep_delay
        return float(own) if isinstance(own, Real) else super().rep_delay

    @property
    def twirls_gates(self) -> bool:
        return self.sampler.options.twirling.enable_gates is True

    def limits(self, calibrate: bool) -> list[Limit]:
        def instructions(measurement: Measurement, shots: int) -> float:
            each = instructions_of(measurement.circuit, self.sampler.options)
            return self._randomizations(shots) * each

        return [
            Limit(
                _HEADROOM * MAX_INSTRUCTIONS,
                instructions,
                f"IBM's limit of {MAX_INSTRUCTIONS:,} instructions for a qubit in a job",
                "Use a shallower circuit, or fewer randomizations.",
            ),
            Limit(
                _HEADROOM * MAX_SECONDS,
                self.seconds,
                f"IBM's limit of {MAX_SECONDS:,} seconds for a job",
                "Use shorter delays.",
            ),
        ]

    def twirling(self, per_row: int) -> Twirling | None:
        if not self._twirls:
            return None
        shots = -(-per_row // self._randomizations(per_row))
        return Twirling(shots, self.sampler.options.twirling.enable_measure is True)

    def description(self) -> Tree | None:
        if self.is_local:
            return None
        backend = self.sampler.backend()
        options = self.sampler.options
        can_dump = hasattr(options, "model_dump")  # The older, server-side Sampler's cannot.
        return {
            "kind": "ibm",
            "backend": backend.name,
            "options": options.model_dump(mode="json", exclude={"simulator"}) if can_dump else None,
            "private": options.environment.private is True,
            "use_fractional_gates": bool(backend.options.use_fractional_gates),
            "calibration_id": backend.calibration_id,
            # A backend does not tell which of them it belongs to. Its first job will.
            "instances": listed_instances(backend.service),
        }

    def rehearse(
        self, experiments: Sequence[Experiment], loads: Sequence[Load], is_sent_next: bool = False
    ) -> None:
        """Hand each circuit to IBM's client once, in a mode from which no job can come."""
        self._check_place(experiments, loads)
        pubs: dict[int, SamplerPub] = {}
        for load in loads:
            first_rows = np.cumsum([0, *load.rows_of_pubs[:-1]])
            pubs |= {id(pub.circuit): pub for pub in load.pubs(experiments, first_rows)}
        if is_sent_next and not self.is_local:  # The client checks those before it sends any.
            for measurement in loads[0].measurements(experiments):
                pubs.pop(id(measurement.circuit), None)
        if pubs:
            with explained_twirling():
                self._run_nowhere(self.as_sent(list(pubs.values())))

    def as_sent(self, pubs: list[SamplerPub]) -> list[SamplerPub]:
        is_all_boxed = self.sampler.options.twirling.enable_measure is True
        return list(map(with_room_for_angles, pubs)) if self._twirls and not is_all_boxed else pubs

    def _check_place(self, experiments: Sequence[Experiment], loads: Sequence[Load]) -> None:
        if self.is_local:
            return
        self._check_mode_is_open()
        allowed = self.sampler.options.max_execution_time
        if not isinstance(allowed, Real):
            return
        needed = usage(loads[0], experiments, self.seconds)
        if needed > float(allowed):
            warn(
                f"A job takes about {needed:,.0f} QPU seconds, and IBM will stop it after the "
                f"sampler's max_execution_time={allowed}. Raise that, or lower max_executions."
            )

    def _run_nowhere(self, pubs: list[SamplerPub]) -> None:
        from qiskit_ibm_runtime import Batch, IBMRuntimeError

        closed = Batch(self.sampler.backend(), create_new=False)
        closed.close()
        try:
            # The closed Batch refuses last of all. Should it not, a dry run still uses no QPU.
            self._copy(pubs, closed).run(pubs, dry_run=True)
        except IBMRuntimeError as error:
            if "closed" not in str(error):
                raise

    def _check_mode_is_open(self) -> None:
        mode = self.sampler.mode
        details = None
        with suppress(Exception):  # If the service cannot say, submitting will.
            details = mode and mode.details()
        if details and details["accepting_jobs"] is False:
            raise ValueError(
                f"The {type(mode).__name__} {mode.session_id} is closed and takes no more jobs. "
                "Open a new one, or pass the backend."
            )

    def start(self, pubs: list[SamplerPub], seed: np.random.SeedSequence | None, tag: str) -> Any:
        sampler = self._copy(pubs, self._mode())
        environment = sampler.options.environment
        environment.job_tags = [*(environment.job_tags or ()), tag]
        with explained_twirling():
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

    def _randomizations(self, per_row: int) -> int:
        twirling = self.sampler.options.twirling
        if not self._twirls:
            return 1
        if isinstance(twirling.num_randomizations, int):
            return twirling.num_randomizations
        (shots,) = self._fixed_twirling or [self._auto_shots]
        return -(-per_row // shots)

    def _mode(self) -> Any:
        from qiskit_ibm_runtime import Batch

        backend = self.sampler.backend()
        session = self.sampler.mode or ibm_sampler(backend).mode
        # Outside a session the client looks the backend up again by name, in its favourite
        # instance. A Batch that was never created sends plain jobs to the backend's own.
        return session or Batch(backend, create_new=False)

    def sampler_copy(self, mode: Any = None) -> BaseSamplerV2:
        """Copy the sampler with its class and options, and give it another mode if there is one."""
        sampler = copy.copy(self.sampler)
        ibms_class: Any = next(
            c for c in type(sampler).__mro__ if c.__module__.startswith("qiskit_ibm")
        )
        mode = mode or sampler.mode or sampler.backend()
        ibms_class.__init__(sampler, mode=mode, options=copy.deepcopy(sampler.options))
        return sampler

    def _copy(self, pubs: list[SamplerPub], mode: Any = None) -> BaseSamplerV2:
        """The sampler that takes these PUBs."""
        sampler = self.sampler_copy(mode)
        if self._twirls and not self._fixed_twirling:
            sampler.options.twirling.shots_per_randomization = min(pubs[0].shots, self._auto_shots)
        return sampler


class LocalIBMExecutor(IBMExecutor, ReseededExecutor):
    """In local mode one seed serves every PUB of a job, so seeded PUBs go one by one."""

    is_local = True
    takes_seed = True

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

    def _run_nowhere(self, pubs: list[SamplerPub]) -> None:
        # Local mode ignores whether a Batch is closed. The checks come before the simulation.
        self._copy(pubs, _NoSimulator(self.sampler.backend())).run(pubs)


class _NoSimulator(BackendV2):
    """A backend's gates and timings, on which a local job fails before it simulates anything."""

    def __init__(self, backend: BackendV2) -> None:
        super().__init__(name=backend.name)
        self._backend = backend

    @property
    def target(self) -> Target:
        return self._backend.target

    @property
    def max_circuits(self) -> int:
        raise RuntimeError("This backend serves only to check circuits.")

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> Any:
        raise RuntimeError("This backend serves only to check circuits.")


def listed_instances(service: Any) -> list[str] | None:
    """The CRNs of the account's instances, or ``None`` for a service that has no such list."""
    try:
        return [instance["crn"] for instance in service.instances()]
    except AttributeError:
        return None


def ibm_sampler(mode: Any, options: Tree | None = None) -> BaseSamplerV2:
    from qiskit_ibm_runtime import Sampler

    return Sampler(mode=mode, options=options)


def ibm_executor(sampler: BaseSamplerV2, device: Device) -> IBMExecutor:
    from qiskit_ibm_runtime import IBMBackend

    is_remote = isinstance(sampler.backend(), IBMBackend)
    return (IBMExecutor if is_remote else LocalIBMExecutor)(sampler, device)
