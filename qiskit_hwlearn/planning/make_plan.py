"""Plans that are made for given observables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit.providers import BackendV2

from .._arrays import Array
from .._checks import failure_probability, one_of, positive_number, whole_number
from .._progress import as_stage
from .._warn import warn
from ..controls.axes.control import GLOBAL_SU2
from ..controls.axes.frames import in_frames
from ..controls.axes.pairs import read_amplitude_error
from ..controls.control import Control, check_control, space_of
from ..controls.protocol.planning import ExactSpace, InexactSpace, Space, as_exact
from ..kernels.tail_bounds import refuse_sampled
from ..observables.reading import ObservablesLike
from ..observables.table import Observables
from ..plans.calibration_size import with_readout_budget
from ..plans.plan import Plan
from ..records.records import Records
from ..runner.progress import in_percent, progress_bar
from .adapted import adapted_plan
from .budget import Budget
from .inexact import inexact_plan
from .local import View, cheapest, in_lab_frame, views_of
from .paired import paired_plan
from .tuning.readout import read_readout_errors
from .tuning.squeezing import SpinGuess, spin_qubits
from .tuning.states import State, StateLike, checked_state, turned_state
from .tuning.tuned_plan import tuned_if_possible


def make_plan(
    observables: ObservablesLike,
    control: Control = GLOBAL_SU2,
    *,
    shots: int | None = None,
    epsilon: float | None = None,
    delta: float = 0.05,
    allow_bias: bool = False,
    state: StateLike | None = None,
    minimize: str | None = None,
    amplitude_error: float | None = None,
    readout_errors: ArrayLike | BackendV2 | None = None,
) -> Plan:
    """Choose settings and shots for some observables, for a budget or for a guarantee.

    The plan minimises the largest variance at the guess ``state``, or else at the maximally
    mixed state. Next it minimises the mean variance, and then the number of settings.

    Args:
        observables: One observable or a nested list. One that is not Hermitian is planned for as
            its real and its imaginary part.
        control: What the device can do.
        shots: The number of shots to deal out. Give this or ``epsilon``.
        epsilon: Use the fewest shots that put all estimates within this error, bias included,
            on any state.
        delta: The chance that this guarantee may fail.
        allow_bias: Let a kernel be biased where that lowers the guaranteed error. This also
            admits observables that are partly invisible, and lets a small budget leave out the
            smallest Pauli strings. :class:`GlobalPulses` needs it for terms with X or Y.
        state: A guess: a circuit, a ``Statevector``, a ``DensityMatrix``, an MPS as a list with an
            array (left, 2, right) for each qubit, or the :class:`Records` of a pilot run.
            Settings, shots and weights are tuned to it, and records of the plan use
            those weights by default. A wrong guess costs shots and brings no bias. With
            ``epsilon`` the guarantee still holds for every state, and often takes more shots
            than with no guess. The printed plan then says so. :class:`GlobalPulses` uses no guess.
        minimize: ``"variance"`` is the largest variance. ``"squeezing"`` is that of the squeezing
            parameter ξ² of :func:`collective_spin`. It needs :func:`spin_observables` and a
            ``state``, and is the default for these if the guess has a mean spin.
        amplitude_error: The most by which the area of a pulse may be off on any qubit, such as
            0.05. Each axis is then also played as its reverse, so that this error cancels to
            first order, and ``bias_bounds`` hold the rest. :class:`GlobalPulses` prefers pulses
            that it moves little, and has it in its bounds.
        readout_errors: P(1|0) and P(0|1) as :meth:`Records.with_readout_errors` takes them, or a
            backend. With a ``state``, the axes, their signs and the weights are chosen together
            with the size of the calibration, which ``run(..., mitigate_readout=True)`` then takes.
            :attr:`Plan.variances` include its noise. Wrong rates cost shots and bring no bias.

    Returns:
        The plan, with the variances that it predicts.

    Raises:
        InvisibleObservableError: The control cannot see an observable, and bias is not allowed.

    >>> plan = make_plan({"ZZ": 2, "XX": 1}, shots=300)
    >>> plan.axes[:, 0].tolist(), plan.shots.tolist()
    ([[0.0, 0.0, 1.0], [1.0, 0.0, 0.0]], [200, 100])
    """
    check_control(control)
    if (shots is None) == (epsilon is None):
        raise ValueError(
            f"Give exactly one of shots (a budget) and epsilon (an error to guarantee), got "
            f"shots={shots!r} and epsilon={epsilon!r}."
        )
    budget = Budget(
        None if shots is None else whole_number(shots, "shots"),
        None if epsilon is None else positive_number(epsilon, "epsilon"),
        failure_probability(delta),
    )
    one_of(allow_bias, "allow_bias", (False, True))
    amplitude = None if amplitude_error is None else read_amplitude_error(amplitude_error)
    asked = control._read(observables, allow_complex=True)
    if budget.epsilon is not None:
        refuse_sampled(asked)
        budget = replace(budget, epsilon=budget.epsilon / np.sqrt(1 + asked.is_complex))
    space = space_of(control, asked.num_qubits)
    guessed = None if state is None else checked_state(state, asked.num_qubits)
    spins = _spins_to_squeeze(asked, guessed, minimize)
    errors = None
    if readout_errors is not None:
        if budget.epsilon is not None:
            raise ValueError(
                f"epsilon={epsilon} is a guarantee for a perfect readout. With readout_errors, "
                "give shots, and see plan.variances for the error that they leave."
            )
        errors = read_readout_errors(readout_errors, asked.num_qubits, guessed)
    if isinstance(space, InexactSpace):
        if minimize == "squeezing":
            raise ValueError(f"{control!r} cannot plan for the squeezing. Leave minimize out.")
        if guessed is not None:
            warn(
                f"The guess of the state is not used: under {control!r}, other weights or shots "
                "would raise the bias by more than they lower the noise. Leave out state."
            )
        space = space.with_amplitude_error(amplitude or 0.0)
        with progress_bar(100, "%") as advance:
            plan = inexact_plan(asked, control, space, budget, allow_bias, in_percent(advance))
        return _fresh(plan if errors is None else with_readout_budget(plan, errors))
    space = as_exact(space)
    if guessed is not None and not isinstance(guessed, Records):
        space.closed_form(guessed)  # refuses a guess that does not fit, before the search
    if amplitude and space.as_axes() is None:
        raise ValueError(
            f"amplitude_error pairs the pulses that turn qubits to an axis, and {control!r} has no "
            "axes. Leave it out."
        )
    job = _Job(asked, control, budget, allow_bias, guessed, spins, minimize, errors)
    views = [View(space)] if allow_bias else views_of(space, asked, guessed)
    with progress_bar(100, "%") as advance:
        in_parts = in_percent(advance)
        plan = cheapest(
            (partial(job.plan, view, in_parts, 1 / len(views)) for view in views),
            partial(_cost, budget=budget),
        )
    return _fresh(paired_plan(plan, amplitude, budget) if amplitude else plan)


def _fresh(plan: Plan) -> Plan:
    """Only untuned settings along X, Y and Z for all qubits keep their order in every release."""
    goal = plan._purpose.goal
    settings = plan._settings.as_axes()
    is_global = settings is not None and not settings.zone_of.any()
    is_plain = is_global and np.isin(settings.axes()[:, 0], (0, 1)).all()
    if plan._settings.is_inexact:  # Terms of Z take no pulse, and so no search.
        is_plain = plan._settings.conserve_number(range(plan.num_qubits)).all()
    plan._is_unseen = not is_plain or bool(goal and goal.tuning)
    return plan


def _cost(plan: Plan, budget: Budget) -> tuple[bool, bool, float]:
    """Variances at the guess and without one cannot be compared."""
    goal = plan._purpose.goal
    assert goal is not None
    executions = 1 + (goal.readout.shares.sum() if goal.readout else 0)
    cost = executions * np.max(np.asarray(plan.variances)) if budget.shots else plan.num_shots
    # Round-off must not choose, so an earlier view wins a near tie.
    return bool(goal.bias_bounds.any()), goal.tuning is None, float(f"{cost:.3g}")


class _Job(NamedTuple):
    """The checked arguments of ``make_plan``."""

    asked: Observables
    control: Control
    budget: Budget
    allow_bias: bool
    state: State | None
    spins: tuple[int, ...] | None
    minimize: str | None
    errors: Array | None

    def plan(self, view: View, advance: Callable[[float], None], size: float) -> Plan:
        if view.frames is not None:
            state = None if self.state is None else turned_state(self.state, view.frames)
            turned = self._replace(asked=in_frames(self.asked, view.frames), state=state)
            plan = turned.plan(View(view.space), advance, size)
            assert plan._purpose.goal is not None
            if plan._purpose.goal.bias_bounds.any():
                raise ValueError("The shots are too few for the terms in these frames.")
            return in_lab_frame(plan, view.frames, self.asked)
        with as_stage(advance, size * (1.0 if self.state is None else 0.4)):
            plan = adapted_plan(self.asked, self.control, view.space, self.budget, self.allow_bias)
        if self.state is not None and np.any(plan.variances):
            with as_stage(advance, 0.6 * size):
                plan = _for_guess(plan, self, view.space, self.state)
        assert plan._purpose.goal is not None
        if self.errors is None or plan._purpose.goal.readout is not None:
            return plan
        return with_readout_budget(plan, self.errors)


def _for_guess(plain: Plan, job: _Job, space: ExactSpace, guessed: State) -> Plan:
    asked = job.asked
    spin = SpinGuess.of(guessed, plain, job.spins) if job.spins else None
    squeezing = spin.linear_squeezing(asked.num_qubits) if spin else None
    if job.minimize == "squeezing" and squeezing is None:
        raise ValueError(
            "The guess has no mean spin that can be told from zero, so it has no squeezing "
            "parameter. Take a longer pilot, or pass minimize='variance'."
        )
    if spin and squeezing and isinstance(guessed, Records) and _shares_an_axis(space, asked):
        return tuned_if_possible(plain, space, spin, None, job.budget, squeezing=squeezing)
    return tuned_if_possible(plain, space, guessed, job.errors, job.budget, squeezing=squeezing)


def _shares_an_axis(space: Space, moments: Observables) -> bool:
    """A space writes a spin out as Pauli strings, unless all its qubits turn together."""
    return len(space.expanded(moments)[0].unexpanded) == len(moments)


def _spins_to_squeeze(
    asked: Observables, state: State | None, minimize: str | None
) -> tuple[int, ...] | None:
    one_of(minimize, "minimize", (None, "variance", "squeezing"))
    qubits = None if state is None or minimize == "variance" else spin_qubits(asked)
    if minimize == "squeezing" and qubits is None:
        raise ValueError(
            "minimize='squeezing' needs spin_observables(...) as the observables, and a state "
            "from which to tell the direction of the squeezing."
        )
    return qubits
