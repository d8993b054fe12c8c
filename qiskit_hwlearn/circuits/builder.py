"""The measurement circuits, for those who run them themselves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.primitives import PrimitiveResult, SamplerPub
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager

from .._checks import one_of
from ..controls.settings import AxisSettings
from ..planning.plan import Plan
from ..records.records import Records
from .device import Device
from .load import Experiment, Load
from .preparation import ParameterValues, bind, check_plan, prepare
from .results import read_result
from .schedule import schedule


class MeasurementCircuits(Sequence[SamplerPub]):
    """The PUBs of one Sampler job, from :func:`build_circuits`. Pass it to ``sampler.run``.

    Each PUB is a parameterised circuit with a table of angles, and all have the same shots.
    """

    def __init__(self, _experiment: Experiment, _load: Load) -> None:
        self._experiment = _experiment
        self._load = _load
        self._pubs = _load.pubs([_experiment])

    def __len__(self) -> int:
        return len(self._pubs)

    @overload
    def __getitem__(self, index: int) -> SamplerPub: ...

    @overload
    def __getitem__(self, index: slice) -> list[SamplerPub]: ...

    def __getitem__(self, index: int | slice) -> SamplerPub | list[SamplerPub]:
        return self._pubs[index]

    def to_records(self, result: PrimitiveResult) -> Records:
        """Turn the Sampler's result for these PUBs into records."""
        backend = self._experiment.device.backend
        origin = {} if backend is None else {"backend": backend.name}
        batches = read_result(result, self._load, [self._experiment.pools], origin)
        return Records(batch for _, batch in batches)

    def to_qasm3(self) -> list[str]:
        """Write an OpenQASM 3 program for each setting of the plan, in its order.

        Run program i for ``plan.shots[i]`` shots, and give the counts of its last register to
        :meth:`Records.from_counts`. Calibration circuits are not included.
        """
        experiment = self._experiment
        settings = experiment.pools.settings
        circuits = [_exportable(item.circuit) for item in experiment.measurements]
        programs = []
        for pool in range(len(settings)):
            number = 0 if isinstance(settings, AxisSettings) else int(settings.index[pool])
            measurement = experiment.measurements[number]
            (angles,) = measurement.table(settings.take(slice(pool, pool + 1)))
            bound = circuits[number].assign_parameters({measurement.angles: angles})
            # Qiskit would round any angle within 1e-9 of a fraction of pi.
            programs.append(qasm3.dumps(bound, disable_constants=True))
        return [programs[pool] for pool in experiment.pools.pool_of]

    def __repr__(self) -> str:
        rows = sum(pub.size for pub in self._pubs)
        pubs = f"{len(self)} PUB{'s' * (len(self) > 1)}"
        return f"<MeasurementCircuits: {pubs}, {rows:,} rows of {self._load.shots:,} shots>"


def build_circuits(
    circuit: QuantumCircuit,
    plan: Plan,
    backend: BackendV2 | Any = None,
    *,
    parameter_values: ParameterValues = None,
    mitigate_readout: bool = False,
    pass_manager: PassManager | None = None,
) -> MeasurementCircuits:
    """Build what would be sent to a Sampler, as one job. The arguments are those of :func:`run`.

    Without a backend, each rotation is the single pulse ``r``.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit.primitives import StatevectorSampler
    >>> plan = Plan.from_axes([(0, 0, 1), (1, 0, 0)], [200, 100], num_qubits=2)
    >>> circuits = build_circuits(QuantumCircuit(2), plan)
    >>> circuits
    <MeasurementCircuits: 1 PUB, 3 rows of 100 shots>
    >>> circuits.to_records(StatevectorSampler().run(circuits).result()).num_shots
    300
    """
    check_plan(plan, circuit)
    one_of(mitigate_readout, "mitigate_readout", (False, True))
    if not isinstance(backend, BackendV2) and hasattr(backend, "session_id"):
        backend = backend.service.backend(backend.backend())
    device = Device.of(backend)
    preparation = prepare(bind(circuit, parameter_values), device, pass_manager)
    experiment = Experiment(preparation, plan, device)
    (load,) = schedule([experiment], mitigate_readout)
    return MeasurementCircuits(experiment, load)


def _exportable(circuit: QuantumCircuit) -> QuantumCircuit:
    """Write out ``initialize``, which OpenQASM 3 lacks."""
    if "initialize" not in circuit.count_ops():
        return circuit
    flow = ["if_else", "for_loop", "while_loop", "switch_case"]
    gates = ["u", "cx", "r", "rz", "sx", "reset", "measure", "delay", *flow]
    return transpile(circuit, basis_gates=gates, optimization_level=0)
