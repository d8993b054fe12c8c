"""IBM's Sampler, on the service and in local mode."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from qiskit.primitives import BitArray, DataBin, SamplerPubResult
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from ..._archive import Tree
from ..._containers import SamplerPub
from ..._warn import warn
from ...circuits.device import Device
from ...circuits.results import Outcomes, Twirling, read_sampler
from ...circuits.rows import Rows
from ..background import BackgroundJob
from ..seeds import simulator_seed
from .backend import Backend, Request
from .finding import find_at_ibm, listed_instances
from .ibm_limits import ibm_limits
from .samplers import ibm_sampler, simulate_in_calls
from .twirling import (
    auto_shots,
    explained_twirling,
    fixed_sizes,
    is_on,
    twirling_of,
    with_room_for_angles,
)

# Submits PUBs with a copy of the user's Sampler, and gives the job.
Submit: TypeAlias = Callable[[Any, list[SamplerPub]], Any]


def ibm(sampler: Any, device: Device, submit: Submit = lambda own, pubs: own.run(pubs)) -> Backend:
    from qiskit_ibm_runtime import IBMBackend

    options = sampler.options
    kind = options.execution.meas_type
    if kind and kind != "classified":
        raise ValueError(
            f"The sampler's meas_type is {kind!r}, which gives no bits. Use 'classified'."
        )
    twirling = options.twirling
    is_partly_boxed = is_on(twirling) and twirling.enable_measure is not True
    delay = options.execution.rep_delay

    def as_sent(pubs: list[SamplerPub]) -> list[SamplerPub]:
        return list(map(with_room_for_angles, pubs)) if is_partly_boxed else pubs

    def start(request: Request) -> Any:
        own = _for_rows(sampler, request.shots, _mode(sampler))
        own.options.environment.job_tags = [*(options.environment.job_tags or ()), request.tag]
        with explained_twirling():
            return submit(own, as_sent(request.pubs()))

    def check(requests: Sequence[Request], is_sent_next: bool) -> None:
        check_place(backend, sampler, requests[0])
        # The client checks the circuits of a job before it sends any.
        sent = one_row_of_each(requests[:1] if is_sent_next and not backend.is_local else [])
        pubs = [pub for key, pub in one_row_of_each(requests).items() if key not in sent]
        if pubs:
            with explained_twirling():
                _run_nowhere(sampler, as_sent(pubs), backend.is_local)

    backend = Backend(
        device.name,
        device,
        start,
        read_ibm,
        check=check,
        rep_delay=float(delay) if isinstance(delay, Real) else None,
        needs_angles=device.has_angle_bounds,
        as_sent=as_sent,
        twirling=partial(twirling_of, twirling),
        twirls_gates=twirling.enable_gates is True,
        ibm_sampler=partial(_copied, sampler),
    )
    backend = backend._replace(limits=ibm_limits(options, backend.seconds))
    if isinstance(sampler.backend(), IBMBackend):
        find = partial(find_at_ibm, sampler.backend().service)
        backend = backend._replace(find=find, description=_description(sampler))
    else:
        backend = _in_local_mode(backend, sampler, submit)
    return backend


def _in_local_mode(backend: Backend, sampler: Any, submit: Submit) -> Backend:
    """One seed serves every PUB of a job there, so PUBs go one by one."""

    def sample(pubs: list[SamplerPub], rng: np.random.Generator) -> Any:
        own = _for_rows(sampler, pubs[0].shots)
        own.options.simulator.seed_simulator = simulator_seed(rng)
        return _as_sampler_result(submit(own, pubs).result())

    def start(request: Request) -> BackgroundJob:
        pubs = backend.as_sent(request.pubs())
        calls = ([piece] for piece in enumerate(pubs))
        return simulate_in_calls(pubs, calls, sample, request.seed, sampler.backend())

    seed = sampler.options.simulator.seed_simulator
    if not isinstance(seed, int):
        seed = getattr(sampler.backend().options, "seed_simulator", None)
    return backend._replace(start=start, is_local=True, takes_seed=True, own_seed=seed)


def read_ibm(result: Any, rows: Rows, twirling: Twirling | None) -> list[Outcomes]:
    return read_sampler(_as_sampler_result(result), rows, twirling)


def _as_sampler_result(result: Any) -> Any:
    """Of the Executor's result, undo the flips of measurement twirling and join each row."""
    from qiskit_ibm_runtime.results import QuantumProgramResult

    if not isinstance(result, QuantumProgramResult):
        return result
    entries = []
    for item in result:
        registers = {}
        for name, bits in item.items():  # (randomizations, rows, shots, bits)
            if "." not in name and name != "pauli_signs":
                by_row = (bits ^ item.get(f"measurement_flips.{name}", False)).swapaxes(0, 1)
                shots = by_row.reshape(len(by_row), -1, by_row.shape[-1])
                registers[name] = BitArray.from_bool_array(shots, order="little")
                metadata = {"num_randomizations": len(bits)}
        entries.append(SamplerPubResult(DataBin(**registers), metadata))
    return entries


def one_row_of_each(requests: Sequence[Request]) -> dict[int, SamplerPub]:
    """Each distinct circuit of some jobs, by its identity."""
    pubs = (pub for own in requests for pub in own.rows.first_of_each_pub().pubs(own.experiments))
    return {id(pub.circuit): pub for pub in pubs}


def check_place(backend: Backend, sampler: Any, request: Request) -> None:
    if backend.is_local:
        return
    mode = sampler.mode
    details = None
    with suppress(Exception):  # If the service cannot say, submitting will.
        details = mode and mode.details()
    if details and details["accepting_jobs"] is False:
        raise ValueError(
            f"The {type(mode).__name__} {mode.session_id} is closed and takes no more jobs. "
            "Open a new one, or pass the backend."
        )
    allowed = sampler.options.max_execution_time
    if not isinstance(allowed, Real):
        return
    needed = request.rows.uses(request.experiments, backend.seconds).sum()
    if needed > float(allowed):
        warn(
            f"A job takes about {needed:,.0f} QPU seconds, and IBM will stop it after the "
            f"sampler's max_execution_time={allowed}. Raise that, or lower max_executions."
        )


def _run_nowhere(sampler: Any, pubs: list[SamplerPub], is_local: bool) -> None:
    """Hand the circuits to IBM's client, in a mode from which no job can come."""
    from qiskit_ibm_runtime import Batch, IBMRuntimeError

    if is_local:  # That ignores whether a Batch is closed. The checks come before the simulation.
        _for_rows(sampler, pubs[0].shots, _NoSimulator(sampler.backend())).run(pubs)
        return
    closed = Batch(sampler.backend(), create_new=False)
    closed.close()
    try:
        # The closed Batch refuses last of all. Should it not, a dry run still uses no QPU.
        _for_rows(sampler, pubs[0].shots, closed).run(pubs, dry_run=True)
    except IBMRuntimeError as error:
        if "closed" not in str(error):
            raise


def _description(sampler: Any) -> Tree:
    backend = sampler.backend()
    options = sampler.options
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


def _mode(sampler: Any) -> Any:
    from qiskit_ibm_runtime import Batch

    backend = sampler.backend()
    # Outside a session the client looks the backend up again by name, in its favourite
    # instance. A Batch that was never created sends plain jobs to the backend's own.
    return sampler.mode or ibm_sampler(backend).mode or Batch(backend, create_new=False)


def _copied(sampler: Any, mode: Any = None) -> Any:
    """Copy the sampler with its class and options, and give it another mode if there is one."""
    own = copy.copy(sampler)
    ibms_class: Any = next(c for c in type(own).__mro__ if c.__module__.startswith("qiskit_ibm"))
    mode = mode or sampler.mode or sampler.backend()
    ibms_class.__init__(own, mode=mode, options=copy.deepcopy(sampler.options))
    return own


def _for_rows(sampler: Any, shots: int, mode: Any = None) -> Any:
    own = _copied(sampler, mode)
    twirling = own.options.twirling
    if is_on(twirling) and not fixed_sizes(twirling):
        twirling.shots_per_randomization = min(shots, auto_shots(twirling))
    return own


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
