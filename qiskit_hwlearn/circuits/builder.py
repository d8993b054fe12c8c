"""The measurement circuits, for those who run them themselves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

from qiskit import qasm3
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult

from .._checks import counted
from .._containers import SamplerPub
from .._lowering import lower
from .._warn import warn
from ..controls.protocol.running import as_gates
from ..records.records import Records
from .load import Experiment, Load
from .result_checks import faults_of
from .results import sampler_outcomes, to_batches


class MeasurementCircuits(Sequence[SamplerPub]):
    """The PUBs of one Sampler job, from :func:`build_circuits`. Pass it to ``sampler.run``.

    Each PUB is a parameterised circuit with a table of angles, and all have the same shots.
    """

    def __init__(
        self, _experiments: Sequence[Experiment], _load: Load, _pubs: list[SamplerPub]
    ) -> None:
        self._experiments = _experiments
        self._experiment = _experiments[0]
        self._load = _load
        self._pubs = _pubs

    def __len__(self) -> int:
        return len(self._pubs)

    @overload
    def __getitem__(self, index: int) -> SamplerPub: ...

    @overload
    def __getitem__(self, index: slice) -> list[SamplerPub]: ...

    def __getitem__(self, index: int | slice) -> SamplerPub | list[SamplerPub]:
        return self._pubs[index]

    def to_records(self, result: PrimitiveResult) -> Records:
        """Turn the Sampler's result for these PUBs into records.

        Args:
            result: What ``sampler.run(circuits).result()`` returns, for all the PUBs in their
                order.

        Returns:
            The shots, each with its setting, and the readout calibration if one was built in.
            Registers that you have added to the circuits become labels.
        """
        backend = self._experiment.device.backend
        origin = {} if backend is None else {"backend": backend.name}
        pools = [experiment.pools for experiment in self._experiments]
        if self._pubs[0].ndim > 1:
            result = _with_randomizations_joined(result)
        outcomes = sampler_outcomes(result, self._load)
        for fault in faults_of(outcomes, self._load, pools):
            warn(fault)
        batches = to_batches([item.shuffled() for item in outcomes], self._load, pools, origin)
        return Records(batch for _, batch in batches)

    def to_qasm3(self) -> list[str]:
        """Write an OpenQASM 3 program for each setting of the plan, in its order.

        Run program i for ``plan.shots[i]`` shots, and give the counts of its last register to
        :meth:`Records.from_counts`. Calibration circuits are not included.

        Returns:
            The text of each program, with its angles bound to numbers.
        """
        if len(self._experiments) > 1:
            raise ValueError(
                "Counts of OpenQASM programs cannot be told apart by noise factor or point. Build "
                "the circuits of one point without noise_factors, or run them as PUBs."
            )
        experiment = self._experiment
        settings = experiment.pools.settings
        circuits = [lower(item.circuit, self._is_native) for item in experiment.measurements]
        programs = []
        rotation_of = as_gates(settings).rotation_of
        for pool in range(len(settings)):
            number = int(rotation_of[pool])
            measurement = experiment.measurements[number]
            (angles,) = measurement.table(settings.take(slice(pool, pool + 1)))
            bound = circuits[number].assign_parameters({measurement.angles: angles})
            # Qiskit would round any angle within 1e-9 of a fraction of pi.
            programs.append(qasm3.dumps(bound, disable_constants=True))
        return [programs[pool] for pool in experiment.pools.pool_of]

    def _is_native(self, operation: Any) -> bool:
        """OpenQASM 3 has no ``initialize``."""
        return operation.name != "initialize" and self._experiment.device.keeps(operation)

    def __repr__(self) -> str:
        rows = sum(pub.size for pub in self._pubs)
        pubs = counted(len(self), "PUB")
        return f"<MeasurementCircuits: {pubs}, {rows:,} rows of {self._pubs[0].shots:,} shots>"


def _with_randomizations_joined(result: PrimitiveResult) -> list[SamplerPubResult]:
    """Turn the shots of shape (rows, randomizations) into longer rows."""

    def joined(shots: BitArray) -> BitArray:
        return BitArray(
            shots.array.reshape(len(shots.array), -1, shots.array.shape[-1]), shots.num_bits
        )

    registers = ({name: joined(shots) for name, shots in pub.data.items()} for pub in result)
    return [SamplerPubResult(DataBin(**own)) for own in registers]
