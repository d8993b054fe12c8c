"""The Estimator primitive."""

from __future__ import annotations

import logging
import traceback
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import (
    BaseEstimatorV2,
    BasePrimitiveJob,
    BaseSamplerV2,
    PrimitiveResult,
)
from qiskit.transpiler import PassManager

from .._checks import one_of, positive_number, whole_number
from .._files import PathLike
from .._warn import warn
from ..circuits.preparation import State
from ..controls.axes.control import LocalPauli
from ..controls.control import Control
from ..controls.errors import InvisibleObservableError
from ..planning.tuning.readout import working_rates
from ..planning.tuning.states import StateLike, checked_state
from ..plans.allocation import MIN_SHOTS
from ..plans.noise_factors import checked_factors
from ..postprocessing.extrapolation.models import MODELS, check_model
from ..runner.backends.layer_noise import LayerNoiseModel
from ..runner.backends.selection import select_backend, warn_of_open_session, with_layer_noise
from ..runner.cost import Cost
from ..runner.experiments import prepare_states
from ..runner.job_file import check_is_free
from ..runner.launch import seeds_for
from ..runner.preflight import usable_readout_errors
from ..runner.progress import Advance
from ..runner.seeds import Seed, child
from .call import Call, CallOptions, Placed, Slots
from .plans import CACHED_PLANS, Forecasts
from .pubs import Pub, read_pub
from .rounds import EstimatorJob, Rounds
from .task import Task, WarmStart

_logger = logging.getLogger("qiskit_hwlearn")
_IN_PLACE_OF = {
    "options": (
        "For IBM's resilience_level 1 pass mitigate_readout=True, and for level 2 also "
        "noise_factors=(1, 3). Give twirling, decoupling and the like to a Sampler, and pass "
        "it as sampler."
    ),
    "mode": "Pass the backend, Batch or Session as backend.",
}


def _is_called_by_a_solver() -> bool:
    """The ODE solver of VarQITE and VarQRTE swallows every error, and returns what it has."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(module.startswith("qiskit_algorithms") for module in modules)


def _by_observables(tasks: list[Task]) -> dict[Hashable, list[Task]]:
    alike = defaultdict(list)
    for task in tasks:
        alike[task.forecast.key].append(task)
    return dict(alike.items())


@contextmanager
def announce(every_error: bool) -> Iterator[None]:
    """Warn of an invisible observable, or of every error, and let it go on its way."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InvisibleObservableError) or (
            every_error and not isinstance(error, CancelledError)
        ):
            message = (
                f"The Estimator raised {type(error).__name__}. If your program goes on, as VarQITE "
                f"does, its result is wrong. {error}"
            )
            # Warnings may be filtered out, or become an error that is swallowed in its turn.
            _logger.error(message)
            with suppress(UserWarning):
                warn(message)
        raise


class Estimator(BaseEstimatorV2):
    """Qiskit's Estimator interface, on adapted plans for a device with limited control.

    The precision is the standard error to reach. A small first round learns the state, and the
    plan is then tuned to it. All PUBs of a round go out together, and the observables that share
    parameter values share shots. A later call for the same observables starts from the last plan,
    and takes one round unless the variance has grown.

    Each value is that of :func:`estimate` on the shots of all rounds, with ``kernel="tuned"``. For
    a few thousand shots or fewer, nothing is tuned within a call.

    Args:
        backend: As in :func:`run`. By default, a noiseless simulation.
        control: The rotations to keep to. By default each qubit may turn on its own, and all turn
            together where that costs no more.
        state: A guess for the first call, as in :func:`make_plan`, which then needs no pilot.
        default_precision: For PUBs that have none, when ``run`` is given none.
        default_shots: A budget for each set of parameter values, in place of ``default_precision``.
            Shots for a readout calibration come on top.
        seed: Makes a sequence of simulated calls repeatable. Each call takes new shots.
        sampler: As in :func:`run`, for options such as twirling.
        pass_manager: As in :func:`run`.
        mitigate_readout: Calibrate the readout in every job, and undo its errors.
        noise_factors: As in :func:`run`. The precision is then that of the extrapolated value's
            shot noise, and ``stds`` add what the model can miss.
        layer_noise_model: As in :func:`run`. Without ``noise_factors``, values are then taken to
            zero noise by :class:`PauliPaths`.
        extrapolate: The model, as in :func:`estimate`.
        one_round: Wait in the queue only once, with enough shots for the worst state.
        max_shots: The most shots to spend on one set of parameter values.

    >>> from qiskit import QuantumCircuit
    >>> bell = QuantumCircuit(2)
    >>> _ = bell.h(0), bell.cx(0, 1)
    >>> (result,) = Estimator().run([(bell, ["XX", "YY"])], precision=0.01).result()
    >>> result.data.evs.round(2).tolist(), result.metadata["target_precision"]
    ([1.0, -1.0], 0.01)
    """

    def __init__(
        self,
        backend: Any = None,
        *,
        control: Control | None = None,
        state: StateLike | None = None,
        default_precision: float = 1 / 64,
        default_shots: int | None = None,
        seed: Seed = None,
        sampler: BaseSamplerV2 | None = None,
        pass_manager: PassManager | None = None,
        mitigate_readout: bool = False,
        noise_factors: Sequence[float] | None = None,
        layer_noise_model: LayerNoiseModel = None,
        extrapolate: str | None = None,
        one_round: bool = False,
        max_shots: int = 10_000_000,
        **_unknown: Any,
    ) -> None:
        for name in _unknown:
            raise TypeError(f"Estimator has no argument {name!r}. {_IN_PLACE_OF.get(name, '')}")
        one_of(mitigate_readout, "mitigate_readout", (False, True))
        one_of(one_round, "one_round", (False, True))
        self._default_precision = positive_number(default_precision, "default_precision")
        self._place = select_backend(backend, sampler)
        self._backend = with_layer_noise(self._place, layer_noise_model)
        if self._backend.limits.is_one_job:
            raise ValueError(
                "The sampler has a seed that cannot be replaced, so every round would repeat the "
                "same shots. Make the sampler without one, and pass seed to Estimator."
            )
        max_shots = whole_number(max_shots, "max_shots")
        if default_shots is not None:
            default_shots = whole_number(default_shots, "default_shots", MIN_SHOTS)
            if default_shots > max_shots:
                raise ValueError(
                    f"default_shots={default_shots:,} is past the cap of max_shots={max_shots:,}. "
                    "Raise max_shots."
                )
        factors = checked_factors(noise_factors)
        one_of(extrapolate, "extrapolate", (None, *MODELS))
        check_model(extrapolate, len(factors) or 1)
        self._options = CallOptions(
            mitigate_readout, one_round, max_shots, default_shots, factors, extrapolate
        )
        self._warm_starts: dict[Hashable, WarmStart] = {}
        if control is None and not self._backend.device.has_any_axis:
            control = LocalPauli()
        self._forecasts = Forecasts(control)
        self._guess = None if state is None else checked_state(state, None)
        self._pass_manager = pass_manager
        self._seeds = seeds_for(self._backend, seed)
        warn_of_open_session(self._place)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Estimator has no attribute {name!r}. {_IN_PLACE_OF.get(name, '')}")

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass may have options of its own.
        if name in _IN_PLACE_OF and type(self) is Estimator:
            raise AttributeError(f"Estimator would ignore its {name}. {_IN_PLACE_OF[name]}")
        super().__setattr__(name, value)

    @property
    def default_precision(self) -> float:
        """The standard error to reach when no other is given."""
        return self._default_precision

    @property
    def default_shots(self) -> int | None:
        """The shots for each set of parameter values when no precision is given, if set."""
        return self._options.default_shots

    def run(
        self,
        pubs: Iterable[Any],
        *,
        precision: ArrayLike | None = None,
        path: PathLike | None = None,
    ) -> BasePrimitiveJob:
        """Check and plan the PUBs, and start to measure them.

        Args:
            pubs: Each ``(circuit, observables[, parameter_values[, precision]])``. A transpiled
                circuit takes observables with its layout applied.
            precision: For the PUBs that have none. Here and in a PUB, an array gives each
                observable its own.
            path: A file that does not exist yet, from which :func:`resume` can go on, as after
                :func:`submit`.

        Returns:
            A job, whose ``job_ids`` are those of the backend's jobs so far. On a device the first
            round has been sent.

            Each PUB's result is an :class:`EstimatorPubResult`. It has ``data.evs`` and
            ``data.stds``, and in its metadata the ``target_precision``,
            the name of the ``backend``, and the ``shots`` used for all its
            parameter values together. Under ``default_shots`` the target is 1 / √shots, as at IBM,
            and ``bias_bounds`` is added if the budget has left out terms. At zero noise it
            also has the ``model_error`` and ``model_spread`` of :class:`Extrapolation`, its
            ``classical`` if there is one, and the ``records`` of each set of parameter values.
        """
        warn_of_open_session(self._place)
        announcing = partial(announce, _is_called_by_a_solver())
        with announcing():
            if path is not None:
                check_is_free(path)
            call = self._call(pubs, precision)
            with self._forecasts.lock:
                seeds = child(self._seeds)
            rounds = Rounds(call, lambda: self._backend, seeds, path)
            first_round = rounds.first()

        def work(advance: Advance) -> PrimitiveResult:
            with announcing():
                return rounds.finish(first_round, advance)

        remember = partial(self._remember, call.tasks)
        return EstimatorJob(rounds, work, self._backend.is_local, remember)

    def estimate_cost(self, pubs: Iterable[Any], *, precision: ArrayLike | None = None) -> Cost:
        """Check the PUBs as :meth:`run` would, and foresee what they take. Nothing is submitted.

        Args:
            pubs: As in :meth:`run`.
            precision: As in :meth:`run`.

        Returns:
            The cost for ``default_shots`` or ``one_round``. Otherwise it is a forecast: from the
            last call or the guess, or else for two rounds on a state whose terms are uncorrelated
            and not damped by noise. ``max_shots`` caps the shots.
        """
        return Rounds(self._call(pubs, precision), lambda: self._backend, None, None).cost()

    def _call(self, pubs: Iterable[Any], precision: ArrayLike | None) -> Call:
        if precision is None and self._options.default_shots is None:
            precision = self._default_precision
        read = [read_pub(pub, precision, self._forecasts.has_modes) for pub in pubs]
        tasks: list[Task] = []
        with self._forecasts.lock:
            slots = [self._add_tasks(pub, tasks) for pub in read]
            for key, alike in _by_observables(tasks).items():
                self._recall(key, alike)
        call = Call(self._options, self._backend.name, tasks, slots)
        call.simulate_with(self._backend.layer_noise)
        return call

    def _recall(self, key: Hashable, tasks: list[Task]) -> None:
        """A repeated sweep keeps each point's variances. Any other call allows for the largest."""
        if key not in self._warm_starts:
            return
        variances = self._warm_starts[key].variances
        if len(variances) != len(tasks):
            variances = np.tile(variances.max(axis=0), (len(tasks), 1))
        for task, own in zip(tasks, variances, strict=True):
            self._warm_starts[key] = task.recall(self._warm_starts[key], own)

    def _remember(self, tasks: list[Task]) -> None:
        """This waits until a result is read, so that seeded calls repeat whatever their timing."""
        with self._forecasts.lock:
            for key, alike in _by_observables(tasks).items():
                starts = [task.warm_start for task in alike]
                variances = np.vstack([start.variances for start in starts])
                self._warm_starts.pop(key, None)
                self._warm_starts[key] = starts[-1]._replace(variances=variances)
            for key in list(self._warm_starts)[:-CACHED_PLANS]:
                del self._warm_starts[key]

    def _add_tasks(self, pub: Pub, tasks: list[Task]) -> Slots:
        """Add a task for each distinct set of the PUB's parameter values."""
        table = pub.observables
        self._forecasts.check_visible(table)
        if self._guess is not None:
            checked_state(self._guess, table.num_qubits)
        varies = table.varying()
        names = [parameter.name for parameter in pub.circuit.parameters]
        groups = [group for group in pub.groups() if varies[group[2]].any()]
        states = [
            State(pub.circuit, dict(zip(names, own[0].tolist(), strict=True))) for own in groups
        ]
        budget = self._options.default_shots if pub.precision is None else None
        placed: list[Placed] = []
        wanted = []
        for _, places, numbers in groups:
            places = places[varies[numbers]]
            distinct, positions = np.unique(numbers[varies[numbers]], return_inverse=True)
            precisions = None
            if pub.precision is not None:
                precisions = np.full(len(distinct), np.inf)
                asked = np.broadcast_to(pub.precision, pub.shape).flat[places]
                np.minimum.at(precisions, positions, asked)
            forecast = self._forecasts.of(table.select(distinct), precisions, budget)
            wanted.append((forecast, precisions))
            placed.append(Placed(len(tasks) + len(placed), places, positions))
        plans = [forecast.plan for forecast, _ in wanted]
        prepared = prepare_states(self._backend, states, plans, self._pass_manager)
        options = (self._options.noise_factors, self._options.extrapolate)
        for (forecast, precisions), state in zip(wanted, prepared, strict=True):
            state = replace(state, qubits=state.qubits + pub.ancillas)
            errors = usable_readout_errors(self._backend.device, state.qubits)
            tasks.append(Task(state, forecast, precisions, budget, *options, errors))
            if self._guess is not None:
                rates = working_rates(self._backend.device, state.qubits)
                tasks[-1].guess(self._guess, rates if self._options.calibrate else None)
        constants = np.array(np.broadcast_to(table.constants.reshape(table.shape), pub.shape))
        wires = pub.circuit.num_qubits if pub.circuit.layout else 0
        return Slots(
            constants, pub.precision, pub.circuit.metadata, placed, wires, pub.coordinates()
        )
