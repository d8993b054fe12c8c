"""One call of the Estimator: its tasks, where their values go, and their form in a job file."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult

from .._archive import Tree
from .._arrays import Array
from .._checks import counted
from .._warn import warn
from ..circuits.preparation import Preparation
from ..plans.plan import Plan
from ..postprocessing.coordinates import Coordinates, Dimension
from ..postprocessing.estimates import Estimates
from ..postprocessing.extrapolation.pauli_paths import PauliPaths, as_strings
from ..postprocessing.pub_result import EstimatorPubResult
from ..postprocessing.result import Result
from ..records.archive import batches_from_tree, batches_to_tree
from ..records.layout import Layout
from ..records.records import Records
from ..runner.backends.layer_noise import LayerNoise
from ..runner.stored_circuits import preparations_from_trees, preparations_to_trees
from .plans import Forecast
from .task import TOLERANCE, Task


class CallOptions(NamedTuple):
    calibrate: bool
    one_round: bool
    max_shots: int
    default_shots: int | None
    noise_factors: tuple[float, ...]
    extrapolate: str | None


class Placed(NamedTuple):
    """A task, the flat places in a PUB's result that it fills, and its observable for each."""

    task: int
    places: Array
    positions: Array


class Slots(NamedTuple):
    """The result of a PUB, before the shots."""

    constants: Array  # in the shape of the result
    precision: Array | float | None
    circuit_metadata: Tree
    placed: list[Placed]
    wires: int = 0  # the physical qubits on which its observables were laid out, if they were
    coordinates: Coordinates | None = None  # Files before format 7 have none.


@dataclass(eq=False)
class Call:
    options: CallOptions
    backend: str
    tasks: list[Task]
    pubs: list[Slots]
    rounds: int = 0

    def simulate_with(self, noise: LayerNoise | None) -> None:
        """A layer model with no noise factors is for Pauli paths. They refuse before any shot."""
        for task in self.tasks if noise and not self.options.noise_factors else ():
            task.extrapolate = PauliPaths._of(task.preparation, noise)
            as_strings(task.forecast.observables)

    def result(self) -> PrimitiveResult:
        for message in dict.fromkeys(m for task in self.tasks for m in task.warnings):
            warn(message)
        _warn_of_missed_precision(self.tasks)
        metadata = {
            "version": 2,
            "rounds": self.rounds,
            "backend": self._backends(self.tasks),
            "job_ids": self.job_ids,
        }
        return PrimitiveResult(list(map(self._pub_result, self.pubs)), metadata=metadata)

    @property
    def job_ids(self) -> list[str]:
        """Those of the rounds that are done."""
        batches = (batch for task in self.tasks if task.records for batch in task.records._batches)
        sources = (batch.provenance for batch in batches if "job_id" in batch.provenance)
        listed = (source.get("job_ids", [source["job_id"]]) for source in sources)
        return list(dict.fromkeys(chain.from_iterable(listed)))

    def _pub_result(self, pub: Slots) -> PubResult:
        estimates = self._estimates(pub)
        evs = np.array(estimates.evs)
        stds = np.where(np.isnan(evs), np.inf, estimates.stds)
        biases = np.array(estimates.bias_bounds)
        of_fits: dict[str, Array] = {}
        for number, places, positions in pub.placed:
            task = self.tasks[number]
            for name in ("model_error", "model_spread", "classical"):
                if (own := getattr(task.result.extrapolation, name, None)) is not None:
                    blank = pub.constants * (name == "classical")
                    of_fits.setdefault(name, np.array(blank)).flat[places] = own[positions]
        budget = self.options.default_shots or 1
        metadata = {
            "target_precision": budget**-0.5 if pub.precision is None else pub.precision,
            "backend": self._backends(self.tasks[item.task] for item in pub.placed),
            "shots": sum(self.tasks[item.task].shots for item in pub.placed),
            "circuit_metadata": pub.circuit_metadata,
        }
        if biases.any():
            metadata["bias_bounds"] = biases
        if self.options.noise_factors or of_fits:
            metadata |= {"model_spread": np.zeros(evs.shape)} | of_fits
            metadata["records"] = [_records(self.tasks[item.task], pub) for item in pub.placed]
        return EstimatorPubResult(DataBin(evs=evs, stds=stds, shape=evs.shape), metadata, estimates)

    def _estimates(self, pub: Slots) -> Result:
        parts = [Estimates.exact(pub.constants.ravel())]
        rows = np.arange(pub.constants.size)
        start = len(rows)
        for number, places, positions in pub.placed:
            parts.append(self.tasks[number].estimates)
            rows[places] = start + positions
            start += len(parts[-1])
        coordinates = pub.coordinates or Coordinates.plain(pub.constants.shape, "Value")
        return Result._of(Estimates.joined(parts).take(rows), coordinates, None)

    def _backends(self, tasks: Iterable[Task]) -> str:
        """Name where the shots were taken, as a resumed call may have changed its backend."""
        batches = (batch for task in tasks if task.records for batch in task.records._batches)
        labels = (str(batch.provenance.get("backend", self.backend)) for batch in batches)
        names = dict.fromkeys(name for label in labels for name in label.split(", "))
        return ", ".join(names) or self.backend

    def to_tree(self, waiting: Sequence[Task]) -> Tree:
        """Describe the call as it is before the round in which some tasks are ``waiting``."""
        forecasts = list(dict.fromkeys(task.forecast for task in self.tasks))
        pubs = [
            pub._asdict()
            | {"circuit_metadata": _as_json(pub.circuit_metadata)}
            | {"coordinates": pub.coordinates and pub.coordinates.written_out()}
            for pub in self.pubs
        ]
        circuits = preparations_to_trees([task.preparation for task in self.tasks])
        tasks = [
            circuit | _task_to_tree(task, forecasts.index(task.forecast))
            for circuit, task in zip(circuits, self.tasks, strict=True)
        ]
        return {
            "options": self.options._asdict(),
            "backend": self.backend,
            "rounds": self.rounds,
            "forecasts": [forecast.to_tree() for forecast in forecasts],
            "tasks": tasks,
            "pubs": pubs,
            "waiting": list(map(self.tasks.index, waiting)),
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> tuple[Call, list[Task]]:
        """Also return the tasks that wait for the file's round."""
        options = CallOptions(**tree["options"])
        options = options._replace(noise_factors=tuple(options.noise_factors))
        forecasts = list(map(Forecast.from_tree, tree["forecasts"]))
        stored = zip(tree["tasks"], preparations_from_trees(tree["tasks"]), strict=True)
        tasks = [_task_from_tree(*task, forecasts, options) for task in stored]
        pubs = list(map(_slots_from_tree, tree["pubs"]))
        call = cls(options, tree["backend"], tasks, pubs, tree["rounds"])
        return call, [tasks[number] for number in tree["waiting"]]


def _slots_from_tree(tree: Tree) -> Slots:
    slots = Slots(**tree)._replace(placed=[Placed(*own) for own in tree["placed"]])
    if slots.coordinates is None:
        return slots
    quantity, *lists = tree["coordinates"]
    read = (tuple(Dimension(*own[:3]) for own in listed) for listed in lists)
    return slots._replace(coordinates=Coordinates(quantity, *read))


def _records(task: Task, pub: Slots) -> Records | None:
    """They are on the original qubits, and the PUB's observables were not."""
    if task.records is None or not pub.wires:
        return task.records
    layout = Layout(task.preparation.qubits, is_open=pub.wires == task.records.num_qubits)
    return Records(replace(batch, layout=layout) for batch in task.records._batches)


def _warn_of_missed_precision(tasks: Sequence[Task]) -> None:
    pairs = [
        pair
        for task in tasks
        if task.precisions is not None
        for pair in zip(task.result.stds, task.precisions, strict=True)
    ]
    missed = [(std, precision) for std, precision in pairs if std > TOLERANCE * precision]
    if missed:
        std, precision = max(missed, key=lambda pair: pair[0] / pair[1])
        warn(
            f"{len(missed):,} of {counted(len(pairs), 'value')} missed the precision: the worst "
            f"has an error of {std:.3g} where {precision:.3g} was asked for. More shots do not "
            "lower the model_error of a value at zero noise, but a shallower circuit does, or a "
            "layer_noise_model. With one_round, the cause can also be unforeseen readout errors."
        )


def _task_to_tree(task: Task, forecast: int) -> Tree:
    return {
        "forecast": forecast,
        "precisions": task.precisions,
        "budget": task.budget,
        "readout_errors": task.readout_errors,
        "start": task.start and task.start._to_tree(),
        "tuned": task.tuned and task.tuned._to_tree(),
        "records": task.records and batches_to_tree(task.records._batches),
        "rounds": task.rounds,
    }


def _task_from_tree(
    tree: Tree, preparation: Preparation, forecasts: Sequence[Forecast], options: CallOptions
) -> Task:
    task = Task(
        preparation,
        forecasts[tree["forecast"]],
        tree["precisions"],
        tree["budget"],
        options.noise_factors,
        options.extrapolate,
        tree["readout_errors"],
    )
    task.start = tree["start"] and Plan._from_tree(tree["start"])
    task.tuned = tree["tuned"] and Plan._from_tree(tree["tuned"])
    task.records = tree["records"] and Records(batches_from_tree(tree["records"]))
    task.rounds = tree["rounds"]
    return task


def _as_json(metadata: Tree) -> Tree:
    """A circuit's metadata may hold any object. A file keeps such a one as its text."""
    return dict(json.loads(json.dumps(metadata, default=repr, skipkeys=True)))
