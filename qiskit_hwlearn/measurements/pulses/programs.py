"""Append pulses to the Pulser sequence or Braket program that prepares a state.

The atoms interact even while nothing drives them, so a pulse must follow with no gap.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._checks import is_from
from ..._warn import warn
from .interactions import Interactions
from .shapes import AT_ONCE, Pulse

AQUILA_C6 = 5.42e6
_COUPLING_TOLERANCE = 2e-3  # as a part of the energy to flip an atom
_PHASE_TOLERANCE = 1e-6


def appended(program: Any, pulses: Sequence[Pulse], interactions: Interactions) -> list[Any]:
    if is_from(program, "pulser") and hasattr(program, "declare_channel"):
        channel = _checked_channel(program, pulses, interactions)
        return [_sequence_with(program, channel, pulse) for pulse in pulses]
    if is_from(program, "braket") and hasattr(program, "hamiltonian"):
        drive = _checked_drive(program, interactions)
        return [_program_with(program, drive, pulse) for pulse in pulses]
    raise TypeError(
        f"program is a {type(program).__name__}. Give a pulser.Sequence or a Braket "
        "AnalogHamiltonianSimulation. For other devices, see plan.pulses."
    )


def _check_register(positions: Array, c6: float, planned: Interactions) -> None:
    """Catch another spacing, another Rydberg level, and atoms in another order."""
    if len(positions) != planned.num_atoms:
        raise ValueError(
            f"The register has {len(positions)} atoms, but the plan has {planned.num_atoms}. "
            "Make the plan from this register's positions."
        )
    found = Interactions.of_atoms(positions, c6, 1e-6)
    gaps = abs(found.ising_matrix - planned.ising_matrix) + abs(planned.exchange_matrix)
    gap = max(gaps.max(), np.abs(planned.fields).max())
    if gap > _COUPLING_TOLERANCE * max(planned.flip_energy, 1):
        raise ValueError(
            f"The register's interactions differ from the plan's by up to {gap:.3g} rad/µs. Make "
            f"the plan with GlobalPulses.rydberg, these positions in this order, and c6={c6:.7g}."
        )


def _checked_channel(sequence: Any, pulses: Sequence[Pulse], interactions: Interactions) -> str:
    if sequence.is_parametrized() or sequence.is_register_mappable() or sequence.is_measured():
        raise ValueError(
            "The sequence is parametrized or already measured. Pass sequence.build(...), and "
            "call measure only on the sequences that are returned."
        )
    positions = np.array([np.asarray(p, dtype=float) for p in sequence.register.qubits.values()])
    _check_register(positions, sequence.device.interaction_coeff, interactions)
    for name, channel in sequence.declared_channels.items():
        is_global = channel.addressing == "Global" and channel.basis == "ground-rydberg"
        if is_global and type(channel).__name__ != "DMM":
            _warn_of_smoothing(channel, pulses)
            if any(pulse.shape != AT_ONCE for pulse in pulses):
                _check_phase_reference(sequence)
            return name
    raise ValueError("The sequence has no global Rydberg channel. Declare 'rydberg_global' on it.")


def _warn_of_smoothing(channel: Any, pulses: Sequence[Pulse]) -> None:
    segments = np.concatenate([np.diff(pulse.rows()[:, 0]) for pulse in pulses])
    if channel.mod_bandwidth and segments.min(initial=np.inf) < 3e-3 * channel.rise_time:
        warn(
            f"The channel smooths waveforms over {channel.rise_time} ns, which the plan's bias "
            f"bounds leave out. Plan with min_segment={3e-3 * channel.rise_time:.3g} or more."
        )


def _check_phase_reference(sequence: Any) -> None:
    """Pulser defines a phase shift as a Z gate, so it is kept. Its emulator's state lacks it."""
    shifts = [sequence.current_phase_ref(q, "ground-rydberg") for q in sequence.register.qubit_ids]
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


def _sequence_with(sequence: Any, channel: str, pulse: Pulse) -> Any:
    import pulser

    longer = copy.deepcopy(sequence)
    if pulse.shape == AT_ONCE:
        return longer
    times, rabis, detunings = np.transpose(pulse.shape)
    middles = (np.arange(round(1000 * times[-1])) + 0.5) / 1000  # of each nanosecond
    amplitude = pulser.CustomWaveform(np.interp(middles, times, rabis))
    detuning = pulser.CustomWaveform(np.interp(middles, times, detunings))
    try:
        if lag := sequence.get_duration() - sequence.get_duration(channel):
            longer.delay(lag, channel)
        longer.add(pulser.Pulse(amplitude, detuning, pulse.phase), channel, protocol="no-delay")
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"{sequence.device.name} refuses a readout pulse: {error} Give GlobalPulses the limits "
            "of this channel, and leave room for the pulse in the sequence."
        ) from error
    if gap := longer.get_duration() - sequence.get_duration() - len(middles):
        raise ValueError(
            f"{sequence.device.name} adds {gap} ns to the readout pulse, during which the state "
            f"would change. End all channels together with {channel!r}, on its clock."
        )
    return longer


def _checked_drive(program: Any, interactions: Interactions) -> Any:
    sites = [site for site in program.register if site.site_type.name == "FILLED"]
    if len(sites) < len(program.register):
        raise ValueError("The register has vacant sites, which would count as atoms. Remove them.")
    positions = 1e6 * np.array([site.coordinate for site in sites], dtype=float)
    _check_register(positions, AQUILA_C6, interactions)
    terms = program.hamiltonian.terms
    drives = [term for term in terms if hasattr(term, "amplitude")]
    if len(drives) != 1:
        raise ValueError(f"The program has {len(drives)} driving fields. Give it exactly one.")
    drive = drives[0]
    fields = [drive.amplitude, drive.detuning, *(t.magnitude for t in terms if t is not drive)]
    if any(last := [float(field.time_series.values()[-1]) for field in fields]):
        raise ValueError(
            f"The program ends with an amplitude and detunings of {last} rad/s. Waveforms are "
            "continuous and readout pulses start from 0, so bring them all to 0 in the last "
            "segment. The state at that moment is the one that is measured."
        )
    return drive


def _program_with(program: Any, drive: Any, pulse: Pulse) -> Any:
    from braket.ahs import AnalogHamiltonianSimulation, DrivingField, Field, Hamiltonian

    if pulse.shape == AT_ONCE:
        return copy.deepcopy(program)
    times, rabis, detunings = np.transpose(pulse.shape)
    end = drive.amplitude.time_series.times()[-1]
    phases = np.full(len(times), pulse.phase)
    columns = [
        (drive.amplitude, 1e6 * rabis),
        (drive.phase, phases),
        (drive.detuning, 1e6 * detunings),
    ]
    terms = [DrivingField(*(_continued(field, end, times, values) for field, values in columns))]
    for local in program.hamiltonian.terms:
        if local is not drive:
            series = _continued(local.magnitude, end, times[[0, -1]], np.zeros(2))
            terms.append(type(local)(Field(series, local.magnitude.pattern)))
    hamiltonian = Hamiltonian(terms) if terms[1:] else terms[0]
    return AnalogHamiltonianSimulation(copy.deepcopy(program.register), hamiltonian)


def _continued(field: Any, end: Any, times: Array, values: Array) -> Any:
    """Our first row takes the place of the last, as a phase holds from its point onwards."""
    from braket.timings.time_series import TimeSeries

    series = TimeSeries()
    for time, value in zip(field.time_series.times(), field.time_series.values(), strict=True):
        if float(time) < float(end) - 1e-12:
            series.put(Decimal(f"{time:.12f}"), value)
    for time, value in zip(times, values, strict=True):
        series.put(Decimal(f"{float(end) + 1e-6 * time:.12f}"), Decimal(f"{value:.6f}"))
    return series
