"""The measurement circuits, for those who run them themselves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

from qiskit import qasm3
from qiskit.primitives import PrimitiveResult

from .._checks import counted
from .._containers import SamplerPub
from .._lowering import lower
from ..controls.protocol.running import as_gates
from ..records.records import Records
from .experiment import Experiment
from .result_checks import fault_of
from .results import Twirling, origin_now, paired, read_sampler, to_batches
from .rows import Rows


class MeasurementCircuits(Sequence[SamplerPub]):
    """The PUBs of one Sampler job, from :func:`build_circuits`. Pass it to ``sampler.run``.

    Each PUB is a parameterised circuit with a table of angles, and all have the same shots.
    """

    def __init__(
        self,
        _experiments: Sequence[Experiment],
        _rows: Rows,
        _pubs: list[SamplerPub],
        _twirling: Twirling | None,
    ) -> None:
        self._experiments = _experiments
        self._experiment = _experiments[0]
        self._rows = _rows
        self._pubs = _pubs
        self._twirling = _twirling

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
        pools = [experiment.pools for experiment in self._experiments]
        outcomes = read_sampler(result, self._rows, self._twirling)
        if fault := fault_of(paired(self._rows, outcomes), pools):
            raise ValueError(fault)
        taken = [(rows, found.shuffled(rows)) for rows, found in paired(self._rows, outcomes)]
        batches = to_batches(taken, pools, origin_now(backend=backend and backend.name), False)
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
