"""A run that was submitted."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qiskit.primitives import BaseSamplerV2

from .._checks import positive_number
from ..records.records import Records
from .courier import FAILED, PENDING, UNKNOWN, Courier
from .progress import Advance, progress_bar

_MAX_POLL_SECONDS = 5.0


class JobError(RuntimeError):
    """Some of a run's jobs failed, were cancelled, came back empty or could not be reached.

    Attributes:
        job: The run. ``job.retry()`` submits only what is missing.
        records: The shots of the jobs that finished, or ``None`` if none did.
    """

    job: Job
    records: Records | None


class Job:
    """The Sampler jobs of one run, from :func:`submit` or :func:`resume`."""

    def __init__(self, _courier: Courier) -> None:
        self._courier = _courier
        self._parts = _courier.ledger.parts
        self._lock = threading.RLock()

    @property
    def job_ids(self) -> list[str]:
        """The id of each Sampler job. A job that was run again shows its latest id."""
        return [part.job_id for part in self._parts if part.job_id is not None]

    def status(self) -> str:
        """Return ``"RUNNING"`` or ``"QUEUED"`` while any job is, and then how the run ended.

        That is ``"DONE"`` if all shots are in, and otherwise ``"ERROR"`` or ``"CANCELLED"``.
        """
        states = self._poll()
        if UNKNOWN in states:
            raise self._error()
        return next((s for s in ("RUNNING", "QUEUED", *FAILED) if s in states), "DONE")

    def result(self, timeout: float | None = None) -> Records:
        """Wait for every job and return all shots.

        Raises:
            JobError: If shots are missing once no job is left to wait for.
            TimeoutError: After ``timeout`` seconds. The jobs go on, so call this again.
        """
        if timeout is not None and timeout != 0:
            timeout = positive_number(timeout, "timeout")
        with progress_bar(self._planned_shots) as advance:
            return _unwrapped(self._wait(advance, timeout))

    def partial_result(self) -> Records | None:
        """Return the shots of the jobs that have finished, if any, without waiting."""
        self._poll()
        return _unwrapped(self._records())

    def cancel(self) -> None:
        """Cancel the jobs that have not finished. The shots of the others are kept."""
        with self._lock:
            self._courier.cancel()

    def retry(self, backend: Any = None, *, sampler: BaseSamplerV2 | None = None) -> Job:
        """Submit again the jobs that failed, were cancelled or came back empty, and no others.

        Args:
            backend: Where to run them, such as a new ``Batch`` if the first has closed.
                The circuits are not transpiled again. By default, the same place as before.
            sampler: The same, as a sampler.

        Returns:
            This job.
        """
        with self._lock, self._reachable():
            self._poll()
            failed = [part for part in self._parts if part.state in FAILED]
            missing = [p for p in failed if p.job_id is not None or not self._courier.recover(p)]
            if missing:
                self._courier.connect(backend, sampler)
            for part in missing:
                self._courier.send_again(part)
        return self

    def __repr__(self) -> str:
        done = sum(part.batches is not None for part in self._parts)
        return f"<Job on {self._courier.ledger.backend}: {done} of {len(self._parts)} collected>"

    def _poll(self) -> set[str]:
        with self._lock:
            self._courier.poll()
            return {part.state for part in self._parts}

    def _wait(self, advance: Advance, timeout: float | None = None) -> list[Records]:
        """Wait for the records of every experiment."""
        start, shown = time.monotonic(), 0
        with self._reachable():
            while (states := self._poll()).intersection(PENDING):
                done = round(self._planned_shots * self._fraction_done())
                advance(done - shown)
                shown, elapsed = done, time.monotonic() - start
                if timeout is not None and elapsed >= timeout:
                    raise TimeoutError(
                        f"The jobs have not all finished after {timeout} s. They go on: call "
                        "result() again, or partial_result() for the shots so far."
                    )
                shortest = 0.001 if self._courier.ledger.is_local else 0.1
                pause = min(max(elapsed / 20, shortest), _MAX_POLL_SECONDS)
                time.sleep(pause if timeout is None else min(pause, timeout - elapsed))
        if states != {"DONE"}:
            raise self._error()
        return [records for records in self._records() if records is not None]

    def _records(self) -> list[Records | None]:
        batches: list[list[Any]] = [[] for _ in self._courier.ledger.pools]
        for part in self._parts:
            for experiment, batch in part.batches or ():
                batches[experiment].append(batch)
        return [Records(own) if own else None for own in batches]

    @property
    def _planned_shots(self) -> int:
        return sum(pools.plan.num_shots for pools in self._courier.ledger.pools)

    def _fraction_done(self) -> float:
        done = 0.0
        for part in self._parts:
            size = part.load.executions if part.load else self._planned_shots
            done += 1 if part.batches else getattr(part.handle, "shots_done", 0) / size
        return done / len(self._parts)

    def _error(self) -> JobError:
        faulty = [part for part in self._parts if part.state in (*FAILED, UNKNOWN)]
        lines = [f"{len(faulty)} of {len(self._parts)} jobs gave no shots."]
        for part in faulty[:5]:
            verb = "could not be reached" if part.state == UNKNOWN else "is missing"
            lines.append(f"Job {part.job_id or self._parts.index(part)} {verb}: {part.fault}")
        if any(part.state == UNKNOWN for part in faulty):
            lines.append("Check the connection and the account, then call job.result() again.")
        if any(part.state in FAILED for part in faulty):
            lines.append("To run only the missing part, call job.retry().result().")
        lines.append("This error holds the job as .job, and the shots so far as .records.")
        error = JobError("\n".join(lines))
        error.job, error.records = self, _unwrapped(self._records())
        causes = (part.fault for part in faulty if isinstance(part.fault, BaseException))
        error.__cause__ = next(causes, None)
        return error

    @contextmanager
    def _reachable(self) -> Iterator[None]:
        """Let any exception, also Ctrl-C, carry the job and its shots."""
        try:
            yield
        except BaseException as error:
            vars(error).update(job=self, records=_unwrapped(self._records()))
            if self.job_ids:
                error.add_note(
                    f"Submitted so far: {', '.join(self.job_ids[:10])}. This exception holds the "
                    "job as .job (sys.last_value.job at a prompt), for result() or cancel()."
                )
            raise


def _unwrapped(records: list[Any]) -> Any:
    """Only a round of the Estimator has several states, and gives a list of their records."""
    return records[0] if len(records) == 1 else records
