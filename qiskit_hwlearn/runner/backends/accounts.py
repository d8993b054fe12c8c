"""What a process needs to go on with jobs that another has sent."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from qiskit.providers import BackendV2

from ..._archive import Tree
from ..._checks import is_from
from .backend import Backend, Find, Read
from .finding import find_at_ibm, find_by_id, listed_instances
from .ibm import read_ibm
from .samplers import read_unknown_sampler
from .selection import select_backend
from .vendors import vendor_backend


class Account(NamedTuple):
    source: Any  # as the user gave it
    # Whether jobs of this description are its own. Others' ids would be "lost", or the wrong job.
    serves: Callable[[Tree | None], bool]
    find: Find
    read: Read
    # Gives the backend of a description, from the ids of the jobs that went there.
    reopen: Callable[[Tree, list[str]], Backend] | None = None

    @classmethod
    def behind(cls, backend: Backend) -> Account | None:
        if backend.find is None:
            return None
        ours = backend.description

        def serves(theirs: Tree | None) -> bool:
            is_alike = _kind(theirs) == _kind(ours)
            return is_alike and (_kind(ours) == "ibm" or (theirs or {})["backend"] == backend.name)

        return cls(backend.name, serves, backend.find, backend.read)


def account_of(source: Any, description: Tree | None) -> Account:
    """Take what the user gave to ``resume``."""
    is_ibm = is_from(source, "qiskit_ibm_runtime")
    source = getattr(source, "service", source) if is_ibm else source  # of a backend or Batch
    if isinstance(source, BackendV2):
        backend = vendor_backend(source, {})
        account = Account.behind(backend)
        assert account is not None
        return account._replace(reopen=lambda *_: backend)
    if not callable(getattr(source, "job", None)):
        raise TypeError(
            f"service is {source!r}. Give the QiskitRuntimeService or backend that ran the jobs."
        )
    if is_ibm or _kind(description) == "ibm":
        find = partial(find_at_ibm, source)
        reopen = partial(_reopen_ibm, source)
        return Account(source, lambda own: _kind(own) != "provider", find, read_ibm, reopen)
    find = partial(find_by_id, source.job)
    return Account(source, lambda own: _kind(own) != "ibm", find, read_unknown_sampler)


def _reopen_ibm(service: Any, description: Tree, job_ids: list[str]) -> Backend:
    backend = service.backend(
        description["backend"],
        instance=_paying_instance(service, description, job_ids),
        use_fractional_gates=description["use_fractional_gates"],
        calibration_id=description["calibration_id"],
    )
    return select_backend(backend, None, description["options"])


def _paying_instance(service: Any, description: Tree, job_ids: list[str]) -> str | None:
    """Only a job can tell which of several it is."""
    instances = description["instances"] or listed_instances(service) or [None]
    if len(instances) == 1:
        return instances[0]
    for job_id in job_ids:
        with suppress(Exception):
            return str(service.job(job_id).instance)
    raise ValueError(
        f"No job of this run reached IBM, so it is unknown which of the account's "
        f"{len(instances)} instances should pay. Choose one: "
        "resume(path).retry(service.backend(name, instance=...))."
    )


def _kind(description: Tree | None) -> str | None:
    return description["kind"] if description else None
