"""Sending the parts of a run, finding them again, and collecting their shots."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..circuits.load import Experiment
from ..circuits.results import now, read_result
from .background import safe_to_poll
from .executor import Executor, Simulation
from .ledger import Ledger, Part, new_tag
from .seeds import child
from .selection import select_executor

FAILED = ("ERROR", "CANCELLED")
PENDING = ("QUEUED", "RUNNING")
# The service could not be asked. The job may be fine, so it must not be sent again.
UNKNOWN = "UNKNOWN"


class Courier:
    def __init__(
        self,
        ledger: Ledger,
        executor: Executor | None = None,
        experiments: Sequence[Experiment] = (),
        seeds: np.random.SeedSequence | None = None,
        service: Any = None,
    ) -> None:
        self.ledger = ledger
        self._executor = executor
        self._experiments = experiments
        self._seeds = seeds
        self._service = service if executor is None else executor.service

    @property
    def can_restore_sampler(self) -> bool:
        return self.ledger.sampler is not None and self._service is not None

    def connect(self, backend: Any = None, sampler: Any = None) -> Executor:
        """Get the executor to send with: the one given, the last one, or the one on file."""
        ledger = self.ledger
        is_simulation = ledger.parts[0].load is None
        options = ledger.sampler and ledger.sampler["options"]
        if backend is None and sampler is None:
            if self._executor is not None:
                return self._executor
            if ledger.sampler is not None and self.can_restore_sampler:
                fractional = ledger.sampler["use_fractional_gates"]
                backend = self._service.backend(ledger.backend, use_fractional_gates=fractional)
            elif not is_simulation:
                raise ValueError(
                    f"The job file cannot restore the sampler for {ledger.backend}. "
                    "Pass backend=... or sampler=... to retry."
                )
        elif is_simulation:
            raise ValueError("This job used the default simulation. Call retry() as it is.")
        executor = select_executor(backend, sampler, options)
        preparations = [item.preparation for item in self._experiments] or [ledger.preparation()]
        experiments = [
            Experiment(preparation, pools.plan, executor.device)
            for preparation, pools in zip(preparations, ledger.pools, strict=True)
        ]
        for block in (block for part in ledger.parts if part.load for block in part.load.blocks):
            if experiments[block.experiment].measurements[block.circuit].qubits != block.qubits:
                raise ValueError(
                    f"On {executor.name} the circuits would end on other qubits than on "
                    f"{ledger.backend}. Submit a new run there and merge the records."
                )
        self._executor, self._experiments = executor, experiments
        self._service = executor.service or self._service
        return executor

    def send(self, part: Part) -> None:
        executor, seed = self.connect(), child(self._seeds)
        if isinstance(executor, Simulation):
            handle = executor.start_whole(self._experiments, self.ledger.calibrate, seed)
        else:
            assert part.load is not None
            handle = executor.start(part.load.pubs(self._experiments), seed, part.tag)
        self._adopt(part, handle, executor.name)

    def send_again(self, part: Part) -> None:
        self.connect()
        vars(part).update(vars(Part(part.load, new_tag(), part.attempt + 1)))
        self.ledger.save()
        self.send(part)

    def recover(self, part: Part) -> bool:
        """Find a part that reached the service although its id never reached us."""
        if self._service is None or self.ledger.is_local or not hasattr(self._service, "jobs"):
            return False
        for handle in self._service.jobs(job_tags=[part.tag], limit=1):
            self._adopt(part, handle, self.ledger.backend)
            return True
        return False

    def poll(self) -> None:
        """Bring the state of every part up to date, and collect those that are done."""
        self._on_file(self.ledger.catch_up)
        for part in self.ledger.parts:
            try:
                part.state, part.fault = self._examine(part)
            except Exception as error:
                part.state, part.fault = UNKNOWN, error

    def cancel(self) -> None:
        self.poll()
        errors = []
        for part in self.ledger.parts:
            part.cancelled = part.job_id is None
            try:
                if part.job_id is None:
                    self.recover(part)
                if part.handle is not None and part.state not in ("DONE", "CANCELLED"):
                    _cancel(part.handle)
            except Exception as error:  # The other parts must still be stopped.
                errors.append(error)
        self._on_file(self.ledger.save)
        if errors:
            raise errors[0]

    def _adopt(self, part: Part, handle: Any, backend: str) -> None:
        part.handle, part.state = safe_to_poll(handle), "QUEUED"
        part.origin = {"backend": backend, "job_id": str(handle.job_id()), "time": now()}
        self._on_file(self.ledger.save)

    def _examine(self, part: Part) -> tuple[str, BaseException | str | None]:
        if part.batches is not None:
            return "DONE", None
        if part.job_id is None:
            return ("CANCELLED" if part.cancelled else "ERROR"), "it was never submitted"
        if part.handle is None:
            try:
                if self._service is None:
                    raise LookupError("resume needs the service that ran it")
                part.handle = safe_to_poll(self._service.job(part.job_id))
            except Exception:
                if not self.ledger.is_local:
                    raise
                return "ERROR", "it was simulated in a process that did not collect it"
        state = _state(part.handle)
        if state == "CANCELLED":
            return state, "it was cancelled"
        if state == "ERROR":
            return state, _cause(part.handle)
        return self._collect(part) if state == "DONE" else (state, None)

    def _collect(self, part: Part) -> tuple[str, BaseException | None]:
        # A private job's result can be read only once, so it is stored before all else.
        result = part.handle.result()
        if part.load is not None:
            try:
                result = read_result(result, part.load, self.ledger.pools, part.origin)
            except ValueError as error:
                return "ERROR", error
            # Collected twice, these are still the same shots, which a merge must notice.
            result = [
                (experiment, replace(batch, identity=f"{part.tag}/{number}"))
                for number, (experiment, batch) in enumerate(result)
            ]
        part.batches, part.handle = result, None
        self._on_file(self.ledger.save)
        return "DONE", None

    def _on_file(self, action: Any) -> None:
        """Go on if the file fails: what this process holds must not be lost with it."""
        try:
            action()
        except (OSError, ValueError) as error:
            warnings.warn(
                f"The job file could not be kept up to date: {error} Keep this process running "
                "and save the records yourself.",
                stacklevel=2,
            )


def _state(handle: Any) -> str:
    status = handle.status()
    name = str(getattr(status, "name", status)).upper()
    return name if name in ("DONE", "RUNNING", *FAILED) else "QUEUED"


def _cause(handle: Any) -> BaseException | str:
    try:
        handle.result()
    except Exception as error:
        return error
    return "it failed"


def _cancel(handle: Any) -> None:
    try:
        if _state(handle) in PENDING:
            handle.cancel()
    except Exception:
        if _state(handle) in PENDING:  # Otherwise it ended just now.
            raise
