"""Readout pulses after a Pulser sequence."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._warn import warn
from ..interactions import Interactions
from ..shapes import AT_ONCE, Pulse, lead_time
from .register import check_register

_BASIS = "ground-rydberg"
_PHASE_TOLERANCE = 1e-6


class PulserSequence:
    """Times are in ns, as in Pulser, apart from ``smoothing``, which is in µs."""

    def __init__(self, sequence: Any, interactions: Interactions, is_driven: bool) -> None:
        if sequence.is_parametrized() or sequence.is_register_mappable() or sequence.is_measured():
            raise ValueError(
                "The sequence is parametrized or already measured. Pass sequence.build(...), and "
                "call measure only on the sequences that are returned."
            )
        _check_basis(sequence)
        places = sequence.register.qubits.values()
        positions = np.array([np.asarray(place, dtype=float) for place in places])
        check_register(positions, sequence.device.interaction_coeff, interactions)
        self._sequence = sequence
        self._name = _global_channel(sequence)
        self._channel = sequence.declared_channels[self._name]
        self._lag, self.smoothing = _impulse_response(self._channel)
        if is_driven:
            _check_phase_reference(sequence)

    def followed_by(self, pulses: Sequence[Pulse]) -> list[Any]:
        return [self._with(pulse) for pulse in pulses]

    def _with(self, pulse: Pulse) -> Any:
        longer = copy.deepcopy(self._sequence)
        if pulse.shape == AT_ONCE:
            return longer
        times, rabis, detunings = np.transpose(pulse.shape)
        middles = (np.arange(round(1000 * times[-1])) + 0.5) / 1000  # of each nanosecond
        samples = np.array([np.interp(middles, times, own) for own in (rabis, detunings)])
        steps = self._after_the_tail(samples) if self.smoothing else [samples]
        phases = [self._last_phase()] * (len(steps) - 1) + [pulse.phase]
        try:
            if lag := longer.get_duration() - longer.get_duration(self._name):
                longer.delay(lag, self._name)
            for own, phase in zip(steps, phases, strict=True):
                longer.add(_pulse_of(own, phase), self._name, protocol="no-delay")
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"{longer.device.name} refuses a readout pulse: {error} Give GlobalPulses the "
                "limits of this channel, and leave room for the pulse in the sequence."
            ) from error
        self._check_nothing_else_is_added(longer, sum(own.shape[1] for own in steps))
        return longer

    def _after_the_tail(self, samples: Array) -> list[Array]:
        """Wait until the preparation has come out of the channel, and keep its phase till then.

        A delay would not do: Pulser changes the phase ahead of a pulse, within the tail.
        """
        sequence = self._sequence
        clock = self._channel.clock_period
        tail = sequence.get_duration(include_fall_time=True) - sequence.get_duration()
        start = tail + round(1000 * lead_time(self.smoothing)) - self._lag
        wait = np.zeros((2, start // clock * clock))
        before = start % clock
        return [
            wait,
            np.pad(samples, [(0, 0), (before, clock - (before + len(samples.T)) % clock)]),
        ]

    def _last_phase(self) -> float:
        from pulser.sampler import sample

        sequence = self._sequence
        phases = sample(sequence).channel_samples[self._name].phase
        reference = sequence.current_phase_ref(sequence.register.qubit_ids[0], _BASIS)
        return float(phases[-1]) - reference if len(phases) else 0.0

    def _check_nothing_else_is_added(self, longer: Any, duration: int) -> None:
        before = self._sequence
        for name in set(longer.declared_channels) - {self._name}:
            earlier = before.get_duration(name) if name in before.declared_channels else 0
            if longer.get_duration(name) > earlier:
                raise ValueError(
                    "The sequence has an SLM mask that no global pulse has used, so the mask would "
                    "fall on the readout pulse and hide atoms from it. Leave out config_slm_mask."
                )
        if gap := longer.get_duration() - before.get_duration() - duration:
            raise ValueError(
                f"{before.device.name} adds {gap} ns to the readout pulse, during which the state "
                f"would change. End all channels together with {self._name!r}, on its clock."
            )


def _pulse_of(samples: Array, phase: float) -> Any:
    import pulser

    amplitude, detuning = map(pulser.CustomWaveform, samples)
    return pulser.Pulse(amplitude, detuning, phase)


def _check_basis(sequence: Any) -> None:
    from pulser.sampler import sample

    used = sample(sequence).used_bases if sequence.declared_channels else set()
    if others := sorted(used - {_BASIS}):
        raise ValueError(
            f"The sequence drives the {others[0]!r} basis, as a raman or microwave channel does. "
            "That takes atoms out of the ground and Rydberg levels, which the plan's pulses "
            "measure. Prepare the state with Rydberg channels alone."
        )


def _global_channel(sequence: Any) -> str:
    for name, channel in sequence.declared_channels.items():
        is_global = channel.addressing == "Global" and channel.basis == _BASIS
        if is_global and type(channel).__name__ != "DMM":
            return str(name)
    raise ValueError("The sequence has no global Rydberg channel. Declare 'rydberg_global' on it.")


def _impulse_response(channel: Any) -> tuple[int, float]:
    """The delay of a channel's output in ns, and its standard deviation in µs."""
    if not channel.mod_bandwidth:
        return 0, 0.0
    middle = 4 * channel.rise_time
    output = np.asarray(channel.modulate(1.0 * (np.arange(2 * middle) == middle)))
    times = np.arange(len(output)) - middle
    lag = times @ output
    return round(lag), float(np.sqrt((times - lag) ** 2 @ output)) / 1000


def _check_phase_reference(sequence: Any) -> None:
    """Pulser defines a phase shift as a Z gate, so it is kept. Its emulator's state lacks it."""
    shifts = [sequence.current_phase_ref(q, _BASIS) for q in sequence.register.qubit_ids]
    undo = (
        "call sequence.phase_shift(-sequence.current_phase_ref(q, 'ground-rydberg'), q, "
        "basis='ground-rydberg') for each atom q first."
    )
    if len(set(shifts)) > 1:
        raise ValueError(
            f"The atoms have the phase references {shifts} rad, and Pulser plays no global pulse "
            f"on atoms whose references differ. Shift them to one value, or to drop them, {undo}"
        )
    if min(shifts[0], 2 * np.pi - shifts[0]) > _PHASE_TOLERANCE:
        warn(
            f"The sequence ends with a phase reference of {shifts[0]:.4g} rad, from a phase shift. "
            "It counts as a virtual Z gate, so X and Y are measured in a frame turned by that "
            "angle from the one of the emulator's final state. To measure without the gate, "
            f"{undo}"
        )
