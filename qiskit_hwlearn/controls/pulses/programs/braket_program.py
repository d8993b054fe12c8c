"""Readout pulses after a Braket program."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array
from ...._warn import warn
from ...protocol.exporting import Playing
from ..interactions import Interactions
from ..shapes import AT_ONCE, Pulse
from .register import check_register


class _Device(NamedTuple):
    """In µm, µs and rad/µs."""

    c6: float
    duration: float
    shortest_step: float
    largest: tuple[float, float]  # Ω and |Δ|
    steepest: tuple[float, float]
    resolutions: tuple[Any, ...] = ()  # of time, Ω, Δ and the phase, in Braket's units

    @classmethod
    def of(cls, device: Any) -> _Device:
        try:
            rydberg = getattr(device, "properties", device).paradigm.rydberg
            limits = rydberg.rydbergGlobal
        except AttributeError:
            raise TypeError(
                f"device is {device!r:.80}, which states no limits of a Rydberg drive. Pass "
                "Aquila's AwsDevice or its properties, or leave out device."
            ) from None
        return cls(
            float(rydberg.c6Coefficient) * 1e30,
            float(limits.timeMax) * 1e6,
            float(limits.timeDeltaMin) * 1e6,
            (float(limits.rabiFrequencyRange[1]) / 1e6, float(limits.detuningRange[1]) / 1e6),
            (
                float(limits.rabiFrequencySlewRateMax) / 1e12,
                float(limits.detuningSlewRateMax) / 1e12,
            ),
            tuple(getattr(limits, f"{name}Resolution") for name in _RESOLVED),
        )


_RESOLVED = ("time", "rabiFrequency", "detuning", "phase")
# From the properties that Braket publishes for it.
_AQUILA = _Device(5.42e6, 4.0, 0.05, (15.8, 125.0), (400.0, 6000.0))
_ROUND_OFF = 1 + 1e-6


class BraketProgram:
    smoothing = 0.0

    def __init__(
        self, program: Any, interactions: Interactions, is_driven: bool, playing: Playing
    ) -> None:
        self._program = program
        self._is_device_given = playing.device is not None
        self._device = _Device.of(playing.device) if self._is_device_given else _AQUILA
        sites = [site for site in program.register if site.site_type.name == "FILLED"]
        positions = 1e6 * np.array([site.coordinate for site in sites], dtype=float)
        check_register(positions, self._device.c6, interactions)
        self._drive = _checked_drive(program)
        if is_driven and playing.phase_sign is None:
            warn(
                "Aquila is documented with the opposite sign of the phase to Braket's simulator, "
                "and the wrong one spoils X and Y. These programs are for the simulator. Pass "
                "phase_sign=1 for that, or -1 for the documented sign. The page 'Measure "
                "interacting atoms' has a one-atom program that tells which a device has."
            )

    def followed_by(self, pulses: Sequence[Pulse]) -> list[Any]:
        programs = [_program_with(self._program, self._drive, pulse) for pulse in pulses]
        faults = (fault for own in programs for fault in _faults(own, self._device))
        if fault := next(faults, None):
            if self._is_device_given:
                raise ValueError(f"The device would refuse a program: {fault}")
            warn(f"Aquila would refuse a program, though a simulator takes it: {fault}")
        return programs


def _faults(program: Any, device: _Device) -> Iterator[str]:
    drive = _only_drive(program)
    fields = {"Ω": drive.amplitude, "Δ": drive.detuning}
    for name, largest, steepest in zip(fields, device.largest, device.steepest, strict=True):
        times = 1e6 * np.array(fields[name].time_series.times(), dtype=float)
        values = 1e-6 * np.array(fields[name].time_series.values(), dtype=float)
        steps = np.diff(times)
        if times[-1] > device.duration * _ROUND_OFF:
            yield (
                f"with its readout pulse it takes {times[-1]:.4g} µs, past the limit of "
                f"{device.duration:g}. Shorten the preparation."
            )
        if (value := np.abs(values).max()) > largest * _ROUND_OFF:
            yield (
                f"{name} reaches {value:.4g} rad/µs, past the limit of {largest:g}. Lower it in "
                "the preparation, or in GlobalPulses."
            )
        way_out = "Slow the preparation there, or raise min_segment."
        if (step := steps.min(initial=np.inf)) * _ROUND_OFF < device.shortest_step:
            yield f"{name} has a step of {step:.3g} µs, below {device.shortest_step:g}. {way_out}"
        if (slope := np.abs(np.diff(values) / steps).max(initial=0)) > steepest * _ROUND_OFF:
            yield f"{name} has a slope of {slope:.4g} rad/µs², past {steepest:g}. {way_out}"
    series = [field.time_series for field in (drive.amplitude, drive.detuning, drive.phase)]
    numbers = [[time for own in series for time in own.times()], *(own.values() for own in series)]
    for name, given, resolution in zip(_RESOLVED, numbers, device.resolutions, strict=False):
        for value in (own for own in given if Decimal(str(own)) % Decimal(str(resolution))):
            yield (
                f"its {name} {value} is off the resolution of {resolution}. Round the preparation "
                "first, with program.discretize(device)."
            )


def _only_drive(program: Any) -> Any:
    drives = [term for term in program.hamiltonian.terms if hasattr(term, "amplitude")]
    if len(drives) != 1:
        raise ValueError(f"The program has {len(drives)} driving fields. Give it exactly one.")
    return drives[0]


def _checked_drive(program: Any) -> Any:
    drive = _only_drive(program)
    terms = program.hamiltonian.terms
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
