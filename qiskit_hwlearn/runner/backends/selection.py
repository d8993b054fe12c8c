"""From the user's backend and sampler to the function that knows them."""

from __future__ import annotations

import sys
from typing import Any

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2

from ..._archive import Tree, present
from ..._checks import is_from
from ..._warn import warn
from ...circuits.device import Device
from .backend import Backend
from .ibm import ibm
from .injection import injecting
from .layer_noise import LayerNoise, LayerNoiseModel
from .samplers import (
    aer_sampler,
    ibm_sampler,
    qiskit_simulator,
    statevector_sampler,
    unknown_sampler,
)
from .simulation.sampling import simulation
from .vendors import vendor_backend

_IBM = "qiskit_ibm_runtime"
_AER = "qiskit_aer"


def select_backend(
    backend: Any, sampler: BaseSamplerV2 | None, ibm_options: Tree | None = None
) -> Backend:
    if sampler is not None and not isinstance(sampler, BaseSamplerV2):
        raise TypeError(f"sampler is {sampler!r}. It must be an instance of BaseSamplerV2.")
    if sampler is None and backend is None:
        return simulation()
    if is_from(backend, _IBM) and hasattr(type(backend), "session_id"):
        if sampler is not None and getattr(sampler, "mode", None) is not backend:
            raise ValueError(
                f"The sampler would run outside the {type(backend).__name__} given as backend. "
                "Make it with Sampler(mode=...) and leave out backend."
            )
        sampler = sampler or ibm_sampler(backend, ibm_options)
        backend = None
    device = Device.of(_common_backend(backend, sampler))
    if sampler is not None:
        return _for_sampler(sampler, device)
    if is_from(backend, _IBM):
        return ibm(ibm_sampler(backend, ibm_options), device)
    if _is_qiskits_simulator(backend):
        return qiskit_simulator(BackendSamplerV2(backend=backend), device)
    return vendor_backend(device.backend, {})


def with_layer_noise(backend: Backend, model: LayerNoiseModel) -> Backend:
    return backend if model is None else injecting(backend, LayerNoise(model))


def warn_of_open_session(backend: Backend) -> None:
    """IBM's primitives join an open Session when given no backend. Ours would simulate."""
    if not backend.takes_settings or _IBM not in sys.modules:
        return
    try:
        mode = ibm_sampler(None).mode
    except ValueError:  # None is open.
        return
    kind = type(mode).__name__
    warn(
        f"A {kind} on {mode.backend()} is open, but no backend was given, so the shots are "
        f"simulated without noise. To use the device, pass the {kind} as backend."
    )


def _for_sampler(sampler: BaseSamplerV2, device: Device) -> Backend:
    if is_from(sampler, _IBM):
        return ibm(sampler, device)
    if is_from(sampler, _AER):
        return aer_sampler(sampler, device)
    if isinstance(sampler, StatevectorSampler):
        return statevector_sampler(sampler, device)
    if isinstance(sampler, BackendSamplerV2) and _is_qiskits_simulator(sampler.backend):
        return qiskit_simulator(sampler, device)
    is_backend_sampler = type(sampler).run is BackendSamplerV2.run
    if is_backend_sampler or is_from(sampler, "qiskit_aqt_provider"):
        warn(
            f"{type(sampler).__name__} fills in zeros where a backend returns no memory, and "
            f"misreads binary memory. The circuits go to {sampler.backend.name} directly instead. "
            "Pass the backend, and leave out the sampler."
        )
        if not is_backend_sampler:
            return vendor_backend(device.backend, {})
        options = {"seed_simulator": sampler.options.seed_simulator}
        return vendor_backend(
            device.backend, present(**options | (sampler.options.run_options or {}))
        )
    return unknown_sampler(sampler, device)


def _is_qiskits_simulator(backend: BackendV2) -> bool:
    """These return their memory as ``BackendSamplerV2`` expects it."""
    is_fake = is_from(backend, _IBM) and hasattr(backend, "conf_filename")
    return (
        is_fake or is_from(backend, _AER) or isinstance(backend, BasicSimulator | GenericBackendV2)
    )


def _common_backend(backend: Any, sampler: BaseSamplerV2 | None) -> Any:
    own = getattr(sampler, "backend", None)
    own = own() if callable(own) else own
    if not isinstance(own, BackendV2):
        return backend
    # A simulator can play the part of any backend. A device cannot.
    if isinstance(backend, BackendV2) and backend.name != own.name and not is_from(own, _AER):
        raise ValueError(
            f"backend is {backend.name}, but the sampler runs on {own.name}. Leave out one of them."
        )
    return own if backend is None else backend
