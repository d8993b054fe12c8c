"""Plans that are made for given observables."""

from __future__ import annotations

import numpy as np

from .._checks import failure_probability, one_of, positive_number, whole_number
from .._progress import as_stage
from .._warn import warn
from ..controls.axes.control import GLOBAL_SU2
from ..controls.axes.pairs import read_amplitude_error
from ..controls.control import Control, check_control, space_of
from ..controls.protocol.planning import ExactSpace, InexactSpace, Space, as_exact
from ..kernels.tail_bounds import refuse_sampled
from ..observables.reading import ObservablesLike, read_observables
from ..observables.strings import TooLargeError
from ..observables.table import Observables
from ..plans.plan import Plan
from ..records.records import Records
from ..runner.progress import in_percent, progress_bar
from .adapted import adapted_plan
from .budget import Budget
from .inexact import inexact_plan
from .paired import paired_plan
from .tuning.guess import Guess
from .tuning.squeezing import SpinGuess, spin_qubits
from .tuning.states import StateLike, checked_state, guess_from
from .tuning.tuned_plan import tuned_plan
from .tuning.tuner import PoorPilotError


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
) -> Plan:
    """Choose settings and shots for some observables, for a budget or for a guarantee.

    The plan minimises the largest variance at the guess ``state``, or else at the maximally
    mixed state. Next it minimises the mean variance, and then the number of settings.

    Args:
        observables: One observable or a nested list.
        control: What the device can do.
        shots: The number of shots to deal out. Give this or ``epsilon``.
        epsilon: Use the fewest shots that put all estimates within this error, bias included,
            on any state.
        delta: The chance that this guarantee may fail.
        allow_bias: Let a kernel be biased where that lowers the guaranteed error. This also
            admits observables that are partly invisible, and lets a small budget leave out the
            smallest Pauli strings. :class:`GlobalPulses` needs it for terms with X or Y.
        state: A guess: a circuit, a ``Statevector``, a ``DensityMatrix`` or the :class:`Records` of
            a pilot run. Settings, shots and weights are tuned to it, and records of the plan use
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
    asked = read_observables(observables, likely=control._width)
    if budget.epsilon is not None:
        refuse_sampled(asked)
    space = space_of(control, asked.num_qubits)
    guessed = None if state is None else checked_state(state, asked.num_qubits)
    spins = _spins_to_squeeze(asked, guessed, minimize)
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
            return inexact_plan(asked, control, space, budget, allow_bias, in_percent(advance))
    space = as_exact(space)
    if guessed is not None and not isinstance(guessed, Records):
        space.closed_form(guessed)  # refuses a guess that does not fit, before the search
    if amplitude and space.as_axes() is None:
        raise ValueError(
            f"amplitude_error pairs the pulses that turn qubits to an axis, and {control!r} has no "
            "axes. Leave it out."
        )
    with progress_bar(100, "%") as advance:
        in_parts = in_percent(advance)
        with as_stage(in_parts, 1.0 if guessed is None else 0.4):
            plan = adapted_plan(asked, control, space, budget, allow_bias)
        if guessed is not None and np.any(plan.variances):
            with as_stage(in_parts, 0.6):
                plan = _for_guess(plan, asked, space, budget, guessed, spins, minimize)
    return paired_plan(plan, amplitude, budget) if amplitude else plan


def _for_guess(
    plain: Plan,
    asked: Observables,
    space: ExactSpace,
    budget: Budget,
    guessed: StateLike,
    spins: tuple[int, ...] | None,
    minimize: str | None,
) -> Plan:
    spin = SpinGuess.of(guessed, plain, spins) if spins else None
    squeezing = spin.linear_squeezing(asked.num_qubits) if spin else None
    if minimize == "squeezing" and squeezing is None:
        raise ValueError(
            "The guess has no mean spin that can be told from zero, so it has no squeezing "
            "parameter. Take a longer pilot, or pass minimize='variance'."
        )
    if spin and squeezing and isinstance(guessed, Records) and _shares_an_axis(space, asked):
        return _tuned_if_possible(plain, space, spin, budget, squeezing)
    return _tuned_if_possible(plain, space, guessed, budget, squeezing)


def _shares_an_axis(space: Space, moments: Observables) -> bool:
    """A space writes a spin out as Pauli strings, unless all its qubits turn together."""
    return len(space.expanded(moments)[0].unexpanded) == len(moments)


def _tuned_if_possible(
    plain: Plan,
    space: ExactSpace,
    state: Guess | StateLike,
    budget: Budget,
    squeezing: Observables | None,
) -> Plan:
    try:
        guess = state if isinstance(state, Guess) else guess_from(state, space, plain)
        return tuned_plan(plain, space, guess, budget, squeezing=squeezing)
    except TooLargeError as error:
        message = (
            f"The guess of the state is not used: {error}. The plan is the one for no guess. "
            "To tune it, plan for fewer observables or terms at a time."
        )
    except PoorPilotError:
        message = (
            "The pilot cannot tell the covariances: it has too few shots in settings that measure "
            "these observables. The plan is the one for no guess. As a pilot, run a few hundred "
            "shots in each of 24 settings of a random_plan, or a small plan for the observables."
        )
    warn(message)
    return plain


def _spins_to_squeeze(
    asked: Observables, state: StateLike | None, minimize: str | None
) -> tuple[int, ...] | None:
    one_of(minimize, "minimize", (None, "variance", "squeezing"))
    qubits = None if state is None or minimize == "variance" else spin_qubits(asked)
    if minimize == "squeezing" and qubits is None:
        raise ValueError(
            "minimize='squeezing' needs spin_observables(...) as the observables, and a state "
            "from which to tell the direction of the squeezing."
        )
    return qubits
