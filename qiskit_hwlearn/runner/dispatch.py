"""Sending the parts of a run, finding them again, and collecting their shots."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from .._warn import held_warnings, warn
from ..circuits.experiment import Experiment
from ..circuits.packing import cut
from ..circuits.results import origin_now
from .backends.accounts import Account
from .backends.backend import Backend, LostJobError, Read, Request
from .backends.finding import is_failure, is_not_found, may_have_arrived
from .backends.simulation.sampling import simulation
from .background import safe_to_poll
from .collecting import collect
from .destination import check_fit, chosen_backend, warn_of_move
from .job_file import JobFile, Part, Place, new_tag
from .seeds import child

FAILED = ("ERROR", "CANCELLED")
PENDING = ("QUEUED", "RUNNING")
# The service could not be asked. The job may be fine, so it must not be sent again.
UNKNOWN = "UNKNOWN"
_UNCONFIRMED = (
    "it may have reached the backend, but its id never came back. Look at your jobs there"
)


class Dispatcher:
    def __init__(
        self,
        run: JobFile,
        backend: Backend | None = None,
        experiments: Sequence[Experiment] = (),
        seeds: np.random.SeedSequence | None = None,
        account: Account | None = None,
    ) -> None:
        self.run = run
        self._backend = backend
        self._experiments = experiments
        self._seeds = seeds
        self._place = run.place  # the backend's, even if another process moves the run
        self._accounts = [account, backend and Account.behind(backend)]
        if account and not run.is_local and not any(map(self._account_for, run.places)):
            raise ValueError(
                f"The run's jobs are on {run.place.backend}, and {account.source!r} cannot look "
                "them up. Give resume the service or backend that ran them. To move the jobs that "
                "failed, pass the new backend to retry."
            )

    def send(self, part: Part) -> None:
        backend = self._backend
        assert backend is not None
        rows = self.run.rows.take(part.rows)
        seed = child(self._seeds)
        request = Request(rows, self._experiments, self.run.is_mitigated, seed, part.tag)
        # With no tag to search for, only this mark stops a later process from paying twice.
        if not backend.is_local and not self._place.is_ibm:
            part.withheld = _UNCONFIRMED
            self._on_file(self.run.save)
        try:
            handle = backend.start(request)
        except BaseException as error:
            if part.withheld and not may_have_arrived(error):
                part.withheld = None
                self._on_file(self.run.save)
            raise
        self._adopt(part, handle, backend.read, self._place)

    def send_the_rest(self) -> None:
        """Send the parts that a first process never reached, if its sampler can be restored."""
        unsent = [
            part for part in self.run.parts if part.job_id is None and not self._recover(part)
        ]
        unsent = [part for part in unsent if not part.cancelled and not part.withheld]
        if unsent and self._restore():
            for part in unsent:
                self.send(part)

    def retry(self, backend: Any, sampler: Any) -> None:
        self.poll()
        if not self._in_state(*FAILED, UNKNOWN):
            return
        is_chosen = backend is not None or sampler is not None
        chosen = chosen_backend(self.run, backend, sampler) if is_chosen else None
        if chosen is not None:
            self._accounts.append(Account.behind(chosen))
            if self._in_state(UNKNOWN):
                self.poll()
        if unknown := self._in_state(UNKNOWN):
            warn(
                f"{len(unknown)} of {len(self.run.parts)} jobs could not be reached, and are not "
                "sent again because they may still run. "
                f"Job {unknown[0].job_id}: {unknown[0].fault}"
            )
        failed = self._in_state(*FAILED)
        missing = [part for part in failed if part.job_id is not None or not self._recover(part)]
        if chosen is not None and missing:
            self._connect(chosen)
            warn_of_move(self.run.place, chosen)
        elif missing and self._backend is None and not self._restore():
            raise ValueError(
                f"The job file cannot restore the sampler for {self.run.place.backend}. "
                "Pass backend=... or sampler=... to retry."
            )
        for part in missing:
            for piece in self._renew(part):
                self.send(piece)

    def poll(self) -> None:
        """Bring the state of every part up to date, and collect those that are done."""
        self._on_file(self.run.catch_up)
        faults: list[str] = []
        for part in self.run.parts:
            try:
                part.state, part.fault = self._examine(part)
                if part.state == "DONE" and not part.is_collected:
                    faults += self._collect(part)
            except Exception as error:
                has_ended = isinstance(error, LostJobError) or is_failure(error)
                part.state = "ERROR" if has_ended else UNKNOWN
                part.fault = error
        for fault in dict.fromkeys(faults):
            warn(fault)

    def cancel(self) -> dict[Part, Exception]:
        """Stop all parts. Return those that may still run, each with the cause."""
        self.poll()
        missed = {}
        for part in self.run.parts:
            try:
                self._stop(part)
            except Exception as error:  # The other parts must still be stopped.
                missed[part] = error
        self._on_file(self.run.save)
        return {part: why for part, why in missed.items() if not self.run.place_of(part).is_local}

    def sent_nothing(self) -> bool:
        """Whether it is certain that no job has reached the backend."""
        first = self.run.parts[0]
        try:
            return first.job_id is None and not first.withheld and not self._recover(first)
        except Exception:
            return False

    def backend(self) -> Backend | None:
        """Where further shots can be taken, if that is known or can be restored."""
        return self._backend if self._backend or self._restore() else None

    def _in_state(self, *states: str) -> list[Part]:
        return [part for part in self.run.parts if part.state in states]

    def _account_for(self, place: Place) -> Account | None:
        return next((item for item in self._accounts if item and item.serves(place.sampler)), None)

    def _restore(self) -> bool:
        place = self.run.place
        account = self._account_for(place)
        if self.run.rows.is_exact:
            self._connect(simulation(), place)
        elif account and account.reopen and place.sampler and place.sampler["options"] is not None:
            job_ids = [str(part.job_id) for part in self.run.parts if part.place == place]
            self._connect(account.reopen(place.sampler, job_ids), place)
        return self._backend is not None

    def _connect(self, backend: Backend, place: Place | None = None) -> None:
        preparations = [item.preparation for item in self._experiments] or self.run.preparations()
        backend = self.run.suited(backend)
        built: dict[Hashable, Any] = {}
        experiments = [
            Experiment(preparation, pools.plan, backend.device, pools.role, built=built)
            for preparation, pools in zip(preparations, self.run.pools, strict=True)
        ]
        check_fit(self.run, backend, experiments)
        self._backend = backend
        self._experiments = experiments
        self._place = place or Place.of(backend, self.run.rows)
        self._accounts.insert(0, Account.behind(backend))

    def _renew(self, part: Part) -> list[Part]:
        """Make a failed part unsent, and cut it to the limits of where it now goes."""
        assert self._backend is not None
        if part.withheld == _UNCONFIRMED:
            warn(f"A job is sent again although {_UNCONFIRMED}.")
        elif isinstance(part.fault, LostJobError) and not self.run.place_of(part).is_local:
            warn(
                f"Job {part.job_id} is sent again because {part.fault}. If another account has "
                "it, cancel it there."
            )
        rows = self.run.rows.take(part.rows)
        pieces = [part.rows[own] for own in cut(rows, self._experiments, self._backend.limits)]
        tag = part.tag if part.job_id is None else new_tag()
        vars(part).update(vars(Part(pieces[0], tag, part.attempt + 1)))
        others = list(map(Part, pieces[1:]))
        self.run.parts.extend(others)
        self.run.place = self._place
        self.run.save()
        return [part, *others]

    def _recover(self, part: Part) -> bool:
        """Find a part that reached the service although its id never reached us."""
        place = self.run.place
        account = self._account_for(place)
        if account is None and place.is_ibm:
            raise ValueError("resume needs the service, to see whether a job was submitted.")
        if account is None or place.is_local:
            return False
        handle = account.find(None, part.tag, place.sampler)
        if handle is not None:
            self._adopt(part, handle, account.read, place)
        return handle is not None

    def _adopt(self, part: Part, handle: Any, read: Read, place: Place) -> None:
        part.handle = safe_to_poll(handle)
        part.read = read
        part.state = "QUEUED"
        part.withheld = None
        part.origin = origin_now(backend=place.backend, job_id=str(handle.job_id()))
        part.place = place
        if place.is_ibm and place.sampler and getattr(handle, "instance", None):
            place.sampler["instances"] = [handle.instance]
        self._on_file(self.run.save)
        if self.run.path is not None and hasattr(handle, "persist"):
            self._on_file(handle.persist)  # AQT finds only the jobs that it has put on disk.

    def _examine(self, part: Part) -> tuple[str, BaseException | str | None]:
        if part.is_collected:
            return "DONE", None
        if part.job_id is None:
            return (
                "CANCELLED" if part.cancelled else "ERROR",
                part.withheld or "it was never submitted",
            )
        if part.handle is None:
            self._find(part)
        try:
            state = _state(part.handle)
        except Exception as error:
            if not self._account_for(self.run.place_of(part)) or not is_not_found(error):
                raise
            self._find(part)
            state = _state(part.handle)
        if state == "ERROR":
            return state, _cause(part.handle)
        return state, "it was cancelled" if state == "CANCELLED" else None

    def _find(self, part: Part) -> None:
        place = self.run.place_of(part)
        try:
            if (account := self._account_for(place)) is None:
                raise LookupError(f"resume needs the service or backend of {place.backend}")
            part.handle = safe_to_poll(account.find(part.job_id, part.tag, place.sampler))
            part.read = account.read
        except Exception:
            if place.is_local:
                raise LostJobError(
                    "it was simulated in a process that did not collect it"
                ) from None
            raise

    def _collect(self, part: Part) -> list[str]:
        """Return what to warn of. A private job's result comes only once, so it is stored first."""
        result = part.handle.result()
        with held_warnings() as held:
            try:
                collect(self.run, part, result)
            except ValueError as error:
                part.state = "ERROR"
                part.fault = error
                return []
        part.handle = None
        self._on_file(self.run.save)
        return held

    def _stop(self, part: Part) -> None:
        if part.job_id is None:
            part.cancelled = True
            if part.withheld == _UNCONFIRMED:
                raise LookupError(_UNCONFIRMED)
            self._recover(part)
        if part.handle is not None and part.state in (*PENDING, UNKNOWN):
            _cancel(part.handle)
        elif (
            part.handle is None and isinstance(part.fault, Exception) and not is_failure(part.fault)
        ):
            raise part.fault

    def _on_file(self, action: Callable[[], Any]) -> None:
        """Go on if the file fails: what this process holds must not be lost with it."""
        try:
            action()
        except Exception as error:
            warn(
                f"The job file could not be kept up to date: {error} Keep this process running "
                "and save the records yourself."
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
        answer = handle.cancel()
        if answer is False:
            raise RuntimeError("the backend declined to cancel it")
        if answer is None and _state(handle) in PENDING:
            raise RuntimeError("the backend was asked to cancel it, and has not done so yet")
    except Exception:
        if _state(handle) in PENDING:  # Otherwise it ended just now.
            raise
