"""Work that runs in a thread of this process."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveJob
from qiskit.providers import JobStatus

from .._warn import warning_from_here
from .progress import Advance


class BackgroundJob(BasePrimitiveJob):
    """Runs ``work(advance)``. Once cancelled, it stops at its next call of ``advance``."""

    def __init__(
        self,
        work: Callable[[Advance], Any],
        job_id: str | None = None,
        when_read: Callable[[], None] | None = None,
    ) -> None:
        super().__init__(job_id or str(uuid.uuid4()))
        self._when_read = when_read  # called once, when the result is first read
        self.shots_done = 0
        self._stopped = False
        self._future: Future[Any] = Future()
        threading.Thread(target=warning_from_here(self._run), args=(work,), daemon=True).start()

    @classmethod
    def finished(cls, work: Callable[[], Any], job_id: str) -> BackgroundJob:
        """Wait for the work, and return a job that holds its result or its error."""
        job = cls(lambda _: work(), job_id)
        job.wait()
        return job

    def wait(self, timeout: float | None = None) -> bool:
        """Return whether the work has ended."""
        return not wait([self._future], timeout).not_done

    def result(self, timeout: float | None = None) -> Any:
        if not self.wait(timeout):
            raise TimeoutError(f"Job {self.job_id()} is still running after {timeout} s.")
        result = self._future.result()
        if (callback := self._when_read) is not None:
            self._when_read = None
            callback()
        return result

    def status(self) -> JobStatus:
        if self._stopped:
            return JobStatus.CANCELLED
        if not self._future.done():
            return JobStatus.RUNNING
        return JobStatus.DONE if self._future.exception() is None else JobStatus.ERROR

    def cancel(self) -> bool:
        self._stopped = self._stopped or not self._future.done()
        return self._stopped

    def done(self) -> bool:
        return self.status() is JobStatus.DONE

    def running(self) -> bool:
        return self.status() is JobStatus.RUNNING

    def cancelled(self) -> bool:
        return self.status() is JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        return not self.running()

    def _run(self, work: Callable[[Advance], Any]) -> None:
        try:
            self._future.set_result(work(self._advance))
        except BaseException as error:
            self._future.set_exception(error)

    def _advance(self, shots: int) -> None:
        if self._stopped:
            raise CancelledError(f"Job {self.job_id()} was cancelled.")
        self.shots_done += shots


class _Watched(BackgroundJob):
    def __init__(self, job: PrimitiveJob) -> None:
        self._job = job
        super().__init__(lambda _: job.result(), job.job_id())

    def cancel(self) -> bool:
        # If the job cannot be stopped, its shots are still worth having.
        return bool(self._job.cancel()) and super().cancel()


def safe_to_poll(job: Any) -> Any:
    """Guard against ``PrimitiveJob``, which says ERROR for good if asked before it has started."""
    return _Watched(job) if getattr(type(job), "status", None) is PrimitiveJob.status else job
