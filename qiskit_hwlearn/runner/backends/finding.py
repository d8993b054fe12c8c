"""Looking for a job that was sent, and judging the errors that vendors raise."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from ..._archive import Tree
from .backend import LostJobError


def find_by_id(
    retrieve: Callable[[str], Any], job_id: str | None, tag: str, description: Tree | None
) -> Any:
    """With no tags to search by, a job whose id never arrived is not found."""
    try:
        return None if job_id is None else retrieve(job_id)
    except Exception as error:
        if is_not_found(error):
            raise LostJobError(f"it was not found ({error!r})") from error
        raise


def find_at_ibm(service: Any, job_id: str | None, tag: str, description: Tree | None) -> Any:
    """The client's own searches cover only some of the account's instances."""
    if job_id is None:
        return _tagged(service, tag, description)
    try:
        return service.job(job_id)
    except Exception as error:
        if not is_not_found(error) or listed_instances(service) is None:
            raise
        # The client also says "not found" if another instance could not be asked.
        found = _tagged(service, tag, description)
        if found is None:
            raise LostJobError("it was not found in any instance of the account") from error
        return found


def _tagged(service: Any, tag: str, description: Tree | None) -> Any:
    active = service.active_instance()
    instances = listed_instances(service) or [active]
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
            found += service.jobs(job_tags=[tag], limit=1, instance=instance)
        except Exception as error:
            failures += [error] * (not own or instance in own)
    if failures and not found:
        raise failures[0]
    return next(iter(found), None)


def listed_instances(service: Any) -> list[str] | None:
    """The CRNs of the account's instances, or ``None`` for a service that has no such list."""
    try:
        return [instance["crn"] for instance in service.instances()]
    except AttributeError:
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
