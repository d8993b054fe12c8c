"""Choosing the executor for the user's backend and sampler."""

from __future__ import annotations

from typing import Any

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from .._archive import Tree
from ..circuits.device import Device, gate_list, is_simulator
from .executor import Executor, Simulation
from .ibm import ibm_executor, ibm_sampler
from .local import AerExecutor, BackendExecutor, StatevectorExecutor

_IBM, _AER = "qiskit_ibm_runtime", "qiskit_aer"


def select_executor(
    backend: Any, sampler: BaseSamplerV2 | None, ibm_options: Tree | None = None
) -> Executor:
    if sampler is not None and not isinstance(sampler, BaseSamplerV2):
        raise TypeError(f"sampler is {sampler!r}. It must be an instance of BaseSamplerV2.")
    if sampler is None and backend is None:
        return Simulation()
    if _is_from(backend, _IBM) and hasattr(type(backend), "session_id"):
        if sampler is not None and getattr(sampler, "mode", None) is not backend:
            raise ValueError(
                f"The sampler would run outside the {type(backend).__name__} given as backend. "
                "Make it with Sampler(mode=...) and leave out backend."
            )
        sampler, backend = sampler or ibm_sampler(backend, ibm_options), None
    device = Device.of(_common_backend(backend, sampler))
    if sampler is None and _is_from(backend, _IBM):
        sampler = ibm_sampler(backend, ibm_options)
    elif sampler is None:
        sampler = BackendSamplerV2(backend=backend)

    if _is_from(sampler, _IBM):
        return ibm_executor(sampler, device)
    if _is_from(sampler, _AER):
        return _aer_executor(sampler, device)
    if isinstance(sampler, StatevectorSampler):
        return StatevectorExecutor(sampler, device)
    if isinstance(sampler, BackendSamplerV2) and is_simulator(sampler.backend):
        return BackendExecutor(sampler, device)
    return Executor(sampler, device)


def _is_from(value: Any, package: str) -> bool:
    """Test a value's origin without the seconds that importing the package would take."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def _common_backend(backend: Any, sampler: BaseSamplerV2 | None) -> Any:
    own = getattr(sampler, "backend", None)
    own = own() if callable(own) else own
    if not isinstance(own, BackendV2):
        return backend
    # A simulator can play the part of any backend. A device cannot.
    if isinstance(backend, BackendV2) and backend.name != own.name and not _is_from(own, _AER):
        raise ValueError(
            f"backend is {backend.name}, but the sampler runs on {own.name}. Leave out one of them."
        )
    return own if backend is None else backend


def _aer_executor(sampler: BaseSamplerV2, device: Device) -> Executor:
    from qiskit_aer import AerSimulator

    if device.backend is None:
        device = Device(gate_list=gate_list(AerSimulator(**sampler.options.backend_options).target))
    executor = (AerExecutor if sampler.seed is None else Executor)(sampler, device)
    executor.is_local = True
    return executor
