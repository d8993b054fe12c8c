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
from .backends.accounts import account_of
from .backends.backend import LostJobError
from .background import BackgroundJob
from .collecting import records_of
from .dispatch import FAILED, PENDING, UNKNOWN, Dispatcher
from .job_file import JobFile, Part
from .progress import Advance, progress_bar

_MIN_POLL_SECONDS = 0.1
_MAX_POLL_SECONDS = 5.0
_JOBS_NAMED = 5


class JobError(RuntimeError):
    """Some of a run's jobs failed, were cancelled, came back empty or could not be reached.

    :meth:`Job.cancel` raises it for jobs that may still run.

    Attributes:
        job: The run. ``job.retry()`` submits only what is missing.
        records: The shots of the jobs that finished, or ``None`` if none did.
    """

    job: Job
    records: Records | None


class Job:
    """The jobs of one run, from :func:`submit` or :func:`resume`."""

    def __init__(self, _dispatcher: Dispatcher) -> None:
        self._dispatcher = _dispatcher
        self._run = _dispatcher.run
        self._parts = self._run.parts
        self._lock = threading.RLock()

    @property
    def job_ids(self) -> list[str]:
        """The id that the backend gave each job. A job that was run again shows its latest id."""
        return self._run.job_ids

    def status(self) -> str:
        """Ask how far the run has come, without waiting.

        Returns:
            ``"RUNNING"`` if any job is, or else ``"QUEUED"`` if any is. After that, ``"DONE"`` if
            all shots are in, and otherwise ``"ERROR"`` or ``"CANCELLED"``.

        Raises:
            JobError: If a job could not be reached.
        """
        states = self._poll()
        if UNKNOWN in states:
            raise self._error()
        return next((s for s in ("RUNNING", "QUEUED", *FAILED) if s in states), "DONE")

    def result(self, timeout: float | None = None) -> Records:
        """Wait for every job and return all shots.

        Args:
            timeout: The longest wait, in seconds. ``None`` sets no limit, and 0 looks once.

        Returns:
            The records of the whole plan, with the readout calibration if there is one.

        Raises:
            JobError: If shots are missing once no job is left to wait for.
            TimeoutError: After ``timeout`` seconds. The jobs go on, so call this again.
        """
        if timeout is not None and timeout != 0:
            timeout = positive_number(timeout, "timeout")
        with progress_bar(self._planned_shots) as advance:
            return _unwrapped(self._wait(advance, timeout))

    def partial_result(self) -> Records | None:
        """Collect the shots so far, without waiting.

        Returns:
            The records of the jobs that have finished, or ``None`` if none has.
        """
        self._poll()
        return _unwrapped(records_of(self._run))

    def cancel(self) -> None:
        """Cancel the jobs that have not finished. The shots of the others are kept.

        Raises:
            JobError: If a job could not be reached or stopped, and so may still run.
        """
        with self._lock:
            missed = self._dispatcher.cancel()
        if missed:
            lines = [
                f"{len(missed)} of {len(self._parts)} jobs were not cancelled and may still run."
            ]
            for part, cause in list(missed.items())[:_JOBS_NAMED]:
                lines.append(f"Job {self._name(part)}: {str(cause) or repr(cause)}")
            lines.append("Call cancel() again, or cancel them on the vendor's own pages.")
            raise self._with_shots(lines) from next(iter(missed.values()))

    def retry(self, backend: Any = None, *, sampler: BaseSamplerV2 | None = None) -> Job:
        """Submit again the jobs that failed, were cancelled, came back empty or no longer exist.

        A job that cannot be reached or looked up is never submitted again, and draws a warning.

        Args:
            backend: Where to run them, such as a new ``Batch`` if the first has closed.
                The circuits are not transpiled again. By default, the place last used:
                on IBM, with the same instance, calibration, fractional gates and privacy.
                A move to or from a simulator draws a warning.
            sampler: The same, as a sampler.

        Returns:
            This job.
        """
        with self._lock, self._reachable():
            self._dispatcher.retry(backend, sampler)
        return self

    def __repr__(self) -> str:
        done = sum(part.is_collected for part in self._parts)
        return f"<Job on {self._run.place.backend}: {done} of {len(self._parts)} collected>"

    def _poll(self) -> set[str]:
        with self._lock:
            self._dispatcher.poll()
            return {part.state for part in self._parts}

    def _wait(self, advance: Advance, timeout: float | None = None) -> list[Records]:
        """Wait for the records of every state."""
        start = time.monotonic()
        shown = 0
        with self._reachable():
            while (states := self._poll()).intersection(PENDING):
                done = round(self._planned_shots * self._fraction_done())
                advance(done - shown)
                shown = done
                elapsed = time.monotonic() - start
                if timeout is not None and elapsed >= timeout:
                    raise TimeoutError(
                        f"The jobs have not all finished after {timeout} s. They go on: call "
                        "result() again, or partial_result() for the shots so far."
                    )
                pause = min(max(elapsed / 20, _MIN_POLL_SECONDS), _MAX_POLL_SECONDS)
                self._pause(pause if timeout is None else min(pause, timeout - elapsed))
        if states != {"DONE"}:
            raise self._error()
        return [records for records in records_of(self._run) if records is not None]

    def _pause(self, seconds: float) -> None:
        """A job of this process can end the pause itself."""
        handle = next((part.handle for part in self._parts if part.state in PENDING), None)
        if isinstance(handle, BackgroundJob):
            handle.wait(min(seconds, _MIN_POLL_SECONDS))
        else:
            time.sleep(seconds)

    @property
    def _planned_shots(self) -> int:
        return sum(pools.plan.num_shots for pools in self._run.pools)

    def _fraction_done(self) -> float:
        done = 0.0
        for part in self._parts:
            size = self._run.rows.shots[part.rows].sum()
            done += 1 if part.is_collected else getattr(part.handle, "shots_done", 0) / size
        return done / len(self._parts)

    def _error(self) -> JobError:
        faulty = [part for part in self._parts if part.state in (*FAILED, UNKNOWN)]
        lines = [f"{len(faulty)} of {len(self._parts)} jobs gave no shots."]
        for part in faulty[:_JOBS_NAMED]:
            verb = "could not be reached" if part.state == UNKNOWN else "is missing"
            lines.append(f"Job {self._name(part)} {verb}: {part.fault}")
        if any(part.state == UNKNOWN for part in faulty):
            lines.append("Check the connection and the account, then call job.result() again.")
        if any(part.state in FAILED for part in faulty):
            lines.append("To run only the missing part, call job.retry().result().")
        if any(isinstance(part.fault, LostJobError) for part in faulty) and not self._run.is_local:
            lines.append(
                "That pays again for jobs that were not found, so check the account first."
            )
        error = self._with_shots(lines)
        causes = (part.fault for part in faulty if isinstance(part.fault, BaseException))
        error.__cause__ = next(causes, None)
        return error

    def _with_shots(self, lines: list[str]) -> JobError:
        closing = "This error holds the job as .job, and the shots so far as .records."
        error = JobError("\n".join([*lines, closing]))
        error.job = self
        error.records = _unwrapped(records_of(self._run))
        return error

    def _name(self, part: Part) -> str:
        return part.job_id or str(self._parts.index(part))

    @contextmanager
    def _reachable(self) -> Iterator[None]:
        """Let any exception, also Ctrl-C, carry the job and its shots."""
        try:
            yield
        except BaseException as error:
            vars(error).update(job=self, records=_unwrapped(records_of(self._run)))
            if self.job_ids:
                error.add_note(
                    f"Submitted so far: {', '.join(self.job_ids[:10])}. This exception holds the "
                    "job as .job (sys.last_value.job at a prompt), for result() or cancel()."
                )
            raise


def resumed(saved: JobFile, service: Any) -> Job:
    """Take up the jobs of a file, and send those that a first process never reached."""
    is_needed = service is not None and (not saved.is_local or hasattr(service, "job"))
    found = account_of(service, saved.sampler) if is_needed else None
    job = Job(Dispatcher(saved, account=found))
    if is_needed and not saved.is_local:
        with job._reachable():
            job._dispatcher.send_the_rest()
    return job


def _unwrapped(records: list[Any]) -> Any:
    """Only a round of the Estimator has several states, and gives a list of their records."""
    return records[0] if len(records) == 1 else records
