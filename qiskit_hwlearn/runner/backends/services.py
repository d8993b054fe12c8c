"""Finding jobs again, and the place to send more, from a process that did not submit them."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from qiskit.providers import BackendV2

from ..._archive import Tree
from ..._checks import is_from
from .executor import Executor
from .ibm import IBMExecutor, listed_instances
from .provider import ProviderExecutor
from .selection import select_executor


class LostJobError(LookupError):
    """The service was asked, and does not have the job."""


class Service:
    """Anything whose ``job(id)`` finds a sampler's jobs."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def serves(self, description: Tree | None) -> bool:
        """Whether jobs sent this way are its own. Others' ids would be "lost", or the wrong job."""
        return _kind(description) != "ibm"

    def job(self, job_id: str, tag: str, description: Tree | None) -> Any:
        try:
            return self._retrieve(job_id)
        except Exception as error:
            if is_not_found(error):
                raise LostJobError(f"it was not found ({error!r})") from error
            raise

    def tagged(self, tag: str, description: Tree | None) -> Any:
        """Find a job whose id never arrived. ``None`` means that it was not submitted."""
        return None

    def executor(self, description: Tree | None, job_ids: list[str]) -> Executor | None:
        """Restore the executor that a job file describes, if this service can."""
        return None

    def _retrieve(self, job_id: str) -> Any:
        return self.source.job(job_id)


class ProviderService(Service):
    """A vendor's backend."""

    def serves(self, description: Tree | None) -> bool:
        return (
            _kind(description) == "provider" and (description or {})["backend"] == self.source.name
        )

    def executor(self, description: Tree | None, job_ids: list[str]) -> Executor | None:
        if not description or description["options"] is None:
            return None
        return select_executor(self.source, None)

    def _retrieve(self, job_id: str) -> Any:
        # AQT's name for it is restore_job.
        for name in ("retrieve_job", "restore_job"):
            if hasattr(self.source, name):
                return getattr(self.source, name)(job_id)
        raise LookupError(
            f"{self.source.name} has no retrieve_job, so only the process that sent it can collect "
            "it. If that has ended, submit a new run."
        )


class IBMService(Service):
    """A ``QiskitRuntimeService``, whose own searches cover only some of the account's instances."""

    def serves(self, description: Tree | None) -> bool:
        return _kind(description) != "provider"

    def job(self, job_id: str, tag: str, description: Tree | None) -> Any:
        try:
            return self._retrieve(job_id)
        except Exception as error:
            if not is_not_found(error) or listed_instances(self.source) is None:
                raise
            # The client also says "not found" if another instance could not be asked.
            found = self.tagged(tag, description)
            if found is None:
                raise LostJobError("it was not found in any instance of the account") from error
            return found

    def tagged(self, tag: str, description: Tree | None) -> Any:
        active = self.source.active_instance()
        instances = listed_instances(self.source) or [active]
        own = description and description.get("instances")
        if own and not set(own).intersection(instances):
            raise PermissionError(
                f"it was not found, because this account lacks the instance {own[0]} of the run"
            )
        found = []
        failures = []
        # A search makes its instance the active one, so the user's comes last.
        for instance in sorted(instances, key=lambda crn: crn == active):
            try:
                found += self.source.jobs(job_tags=[tag], limit=1, instance=instance)
            except Exception as error:
                failures += [error] * (not own or instance in own)
        if failures and not found:
            raise failures[0]
        return next(iter(found), None)

    def executor(self, description: Tree | None, job_ids: list[str]) -> Executor | None:
        if not description or description["options"] is None:
            return None
        backend = self.source.backend(
            description["backend"],
            instance=self._instance(description, job_ids),
            use_fractional_gates=description["use_fractional_gates"],
            calibration_id=description["calibration_id"],
        )
        return select_executor(backend, None, description["options"])

    def _instance(self, description: Tree, job_ids: list[str]) -> str | None:
        """Find the instance that pays. Only a job can tell which of several it is."""
        instances = description["instances"] or listed_instances(self.source) or [None]
        if len(instances) == 1:
            return instances[0]
        for job_id in job_ids:
            with suppress(Exception):
                return str(self._retrieve(job_id).instance)
        raise ValueError(
            f"No job of this run reached IBM, so it is unknown which of the account's "
            f"{len(instances)} instances should pay. Choose one: "
            "resume(path).retry(service.backend(name, instance=...))."
        )


def service_of(source: Any, description: Tree | None) -> Service:
    """Wrap what the user gave to ``resume``."""
    if is_from(source, "qiskit_ibm_runtime"):
        source = getattr(source, "service", source)  # of a backend, Batch or Session
    if isinstance(source, BackendV2):
        return ProviderService(source)
    if not callable(getattr(source, "job", None)):
        raise TypeError(
            f"service is {source!r}. Give the QiskitRuntimeService or backend that ran the jobs."
        )
    is_ibm = is_from(source, "qiskit_ibm_runtime") or _kind(description) == "ibm"
    return IBMService(source) if is_ibm else Service(source)


def service_behind(executor: Executor) -> Service | None:
    if isinstance(executor, ProviderExecutor):
        return ProviderService(executor.backend)
    if isinstance(executor, IBMExecutor) and not executor.is_local:
        return IBMService(executor.sampler.backend().service)
    return None


def is_not_found(error: BaseException) -> bool:
    """Vendors share no exception class for this, so judge by status and name."""
    names = " ".join(kind.__name__ for kind in type(error).__mro__)
    if re.search("FileNotFound|ModuleNotFound|Persistence", names):
        return False  # This computer lacks something, such as AQT's own file for the job.
    return "NotFound" in names or isinstance(error, KeyError) or _http_status(error) == 404


def is_failure(error: BaseException) -> bool:
    """Whether a job raised this to report its own failure, as IonQ's do when asked their state."""
    return re.search("Job(Failure|Failed)", type(error).__name__) is not None


def may_have_arrived(error: BaseException) -> bool:
    """Whether a job may have been accepted although submitting it raised this.

    A wrong "no" pays twice, so only a clear refusal by the service or its client gives it.
    """
    if (status := _http_status(error)) is not None:
        return not 400 <= status < 500 or status == 408  # 408 is a timeout.
    # Subclasses of ValueError also come from reading a broken reply.
    is_a_check = type(error) in (ValueError, NotImplementedError) or re.search(
        "(Circuit|Credentials|Gate|Measurement|Transpiler)Error$", type(error).__name__
    )
    return not is_a_check or (error.__cause__ or error.__context__) is not None


def _kind(description: Tree | None) -> str | None:
    return description["kind"] if description else None


def _http_status(error: BaseException) -> int | None:
    """The status of the reply behind an error, where requests, httpx, boto or a vendor keeps it."""
    reply = getattr(error, "response", None)
    if isinstance(reply, dict):
        status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
    else:
        status = getattr(error if reply is None else reply, "status_code", None)
    if isinstance(status, int):
        return status
    return None if error.__cause__ is None else _http_status(error.__cause__)
