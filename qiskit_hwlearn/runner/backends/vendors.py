"""What is particular to each vendor. To add one, write a function and list it in ``VENDORS``."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from qiskit import QuantumCircuit

from ..._archive import Tree
from ..._checks import is_from
from ..._warn import warn
from ...circuits.measurement import Measurement
from ...circuits.packing import Limit
from ..background import BackgroundJob
from .backend import Backend, Request
from .finding import find_by_id
from .provider import provider, shots_between

_IONQ_GATES = 150_000  # in a job
_IONQ_GATE_SHOTS = 1_000_000  # in a task that reaches IonQ through Braket, on demand
_BRAKET_SHOTS = (100, 2000)  # a cautious guess, if a device's own range is not known


def vendor_backend(backend: Any, options: Tree) -> Backend:
    """``options`` are further arguments of ``backend.run``."""
    known = (fill_in for package, fill_in in VENDORS.items() if is_from(backend, package))
    return next(known, provider)(backend, options)


def ionq(backend: Any, options: Tree) -> Backend:
    from qiskit_ionq import ErrorMitigation

    # Unless told not to, the service debiases from 500 shots on: it moves qubits, at a price.
    asked = options.get("error_mitigation") or backend.options.get("error_mitigation")
    settings = options.get("job_settings") or backend.options.get("job_settings") or {}
    is_debiased = asked is ErrorMitigation.DEBIASING
    is_debiased |= bool(settings.get("error_mitigation", {}).get("debiasing"))
    plain = {} if is_debiased else {"error_mitigation": ErrorMitigation.NO_DEBIASING}

    def send(circuits: list[QuantumCircuit], arguments: Tree, _: Request) -> Any:
        return backend.run(circuits if len(circuits) > 1 else circuits[0], **arguments | plain)

    def check(requests: Sequence[Request], is_sent_next: bool) -> None:
        if requests[0].experiments[0].role.noise_factor and backend.gateset() != "native":
            raise ValueError(
                f"noise_factors cannot work on {backend.name} with gateset='qis': IonQ's cloud "
                "optimises such circuits, which removes the folds. Get the backend with "
                "provider.get_backend(name, gateset='native')."
            )
        if requests[0].is_mitigated and is_debiased:
            raise ValueError(
                "IonQ's debiasing runs each circuit on several sets of ions, away from its "
                "calibration. Turn it off, or leave out noise_factors and mitigate_readout."
            )
        if (seed := backend.options.get("sampler_seed")) is not None:
            raise ValueError(
                f"{backend.name} has sampler_seed={seed}, which gives every circuit the same "
                "random numbers and would make the error bars wrong. Set it to None."
            )
        usual.check(requests, is_sent_next)

    def is_dynamic(measurement: Measurement, _: int) -> bool:
        counts = measurement.circuit.count_ops()
        return counts["measure"] > len(measurement.qubits) or "reset" in counts

    usual = provider(backend, options, send)
    # It takes a circuit with measurements or resets in its middle only alone.
    alone = Limit(1, lambda *row: 1 if is_dynamic(*row) else 1e-9, "One dynamic circuit in a job")
    limits = usual.limits._replace(gates=_IONQ_GATES, others=(alone,))
    return usual._replace(check=check, limits=limits)


def braket(backend: Any, options: Tree) -> Backend:
    # The provider cannot read a job of several circuits after retrieving it.
    usual = provider(backend, options)
    if not hasattr(backend, "retrieve_job"):
        return usual
    limits = usual.limits._replace(circuits=1)
    arn = getattr(backend.target, "device_arn", None)
    if arn is None:  # a simulator
        return usual._replace(limits=limits)
    if options.get("verbatim") is False:
        raise ValueError(
            "The circuits are in the device's native gates, which Braket takes only with "
            "verbatim=True. Leave out that option."
        )
    # That also keeps Braket from cancelling folds, and from moving qubits.
    exact = provider(backend, options | {"verbatim": True})
    limits = limits._replace(
        shots=shots_between(*_shots_range(arn)),
        gate_shots=_IONQ_GATE_SHOTS if "/ionq/" in arn else math.inf,
    )
    return usual._replace(start=exact.start, limits=limits)


def _shots_range(arn: str) -> tuple[int, int]:
    """The provider's backend does not pass on its device's limits, so Braket is asked."""
    from braket.aws import AwsDevice

    try:
        least, most = AwsDevice(arn).properties.service.shotsRange
    except Exception as error:
        least, most = _BRAKET_SHOTS
        warn(
            f"The shotsRange of {arn} could not be looked up with the default AWS credentials "
            f"({error}). Each task gets from {least} to {most} shots."
        )
    return least, most


def aqt(backend: Any, options: Tree) -> Backend:
    def send_directly(circuits: list[QuantumCircuit], arguments: Tree, _: Request) -> Any:
        """That trap takes one circuit at a time, and its job learns its state only by waiting."""
        job = backend.run(circuits[0], **arguments)
        return BackgroundJob.finished(job.result, job.job_id())

    kind = type(backend).__name__
    if kind == "DirectAccessResource":
        direct = provider(backend, options, send_directly)
        return direct._replace(limits=direct.limits._replace(circuits=1))
    usual = provider(backend, options, takes_seed=kind == "OfflineSimulatorResource")
    if not hasattr(backend, "restore_job"):
        return usual
    return usual._replace(find=partial(find_by_id, backend.restore_job))


VENDORS: dict[str, Callable[[Any, Tree], Backend]] = {
    "qiskit_ionq": ionq,
    "qiskit_braket_provider": braket,
    "qiskit_aqt_provider": aqt,
}
