"""Lists of pulses, as settings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._archive import Tree, require
from ..._arrays import Array
from ..._files import PathLike
from ..._hashing import text_hash
from ...model.block import Block
from ...model.design import Design
from ...model.invisible import Invisible
from ...observables.table import Observables
from ..axes.pulse_table import write_table
from ..protocol.exporting import Exports, Playing
from ..protocol.running import AnalogSettings
from .blocks import Sorted, pulse_blocks, shifts
from .evolution import MAX_SIMULATED_ATOMS, after_pulses
from .interactions import Interactions
from .programs import read_program
from .response import Deviation
from .shapes import AT_ONCE, Pulse, by_shape, rounded_phase
from .windows import Drive, Lattice

_COLUMNS = ("setting", "time_us", "rabi_rad_per_us", "detuning_rad_per_us", "phase_rad", "shots")
_STEPS = {"amplitude": 0.01, "detuning": 0.1, "spacing": 0.001}  # for finite differences
_SAME_SMOOTHING = 1e-4  # µs, as the refusal prints it
# In standard errors. A bias this large lowers the coverage of a 95% interval to 92%.
_TOLERATED_SHIFT = 0.5


@dataclass(frozen=True, eq=False)
class PulseSettings(AnalogSettings, Exports):
    """In setting s, ``listed[s]`` drives all atoms while they interact, and then they are read."""

    lattice: Lattice
    listed: tuple[Pulse, ...]
    allow_bias: bool  # If not, only what the pulses measure exactly is visible.
    gain: float | None = None  # of optimised pulses over the fixed candidates
    amplitude_error: float = 0.0  # which the bias bounds include

    what = "analog pulses, from GlobalPulses"
    is_inexact = True

    @classmethod
    def from_tree(cls, tree: Tree) -> PulseSettings:
        shapes = [np.array(rows, dtype=float) for rows in tree["shapes"]]
        index = tree["index"]
        phases = tree["phases"]
        require(all(map(_is_a_shape, shapes)), "a pulse is not valid")
        require(index.shape == phases.shape and np.isfinite(phases).all(), "a phase is missing")
        require(0 < tree["max_rabi"] < np.inf, "max_rabi is not positive")
        listed = tuple(
            Pulse(tuple(map(tuple, shapes[number].tolist())), phase)
            for number, phase in zip(index, phases.tolist(), strict=True)
        )
        drive = Drive(*(tree.get(name, 0.0) for name in Drive._fields))
        error = tree.get("amplitude_error", 0.0)
        require(all(0 <= own < 10 for own in (*drive, error)), "an error of the drive is not valid")
        lattice = Lattice(Interactions.from_tree(tree), tree["max_rabi"], drive)
        return cls(lattice, listed, bool(tree["allow_bias"]), tree["gain"], error)

    def to_tree(self) -> Tree:
        shapes, index = by_shape(self.listed)
        drive = self.lattice.drive._asdict() | {"amplitude_error": self.amplitude_error}
        return self.lattice.interactions.to_tree() | {
            **{name: value for name, value in drive.items() if value},
            "kind": "pulses",
            "max_rabi": self.lattice.max_rabi,
            "shapes": [list(map(list, shape)) for shape in shapes],
            "index": index,
            "phases": np.array([pulse.phase for pulse in self.listed]),
            "allow_bias": self.allow_bias,
            "gain": self.gain,
        }

    @property
    def zone_of(self) -> Array:  # type: ignore[override]
        return np.arange(self.lattice.interactions.num_atoms)

    def __len__(self) -> int:
        return len(self.listed)

    def take(self, rows: Array | slice) -> PulseSettings:
        return replace(self, listed=tuple(self.listed[row] for row in np.arange(len(self))[rows]))

    def check_joins(self, other: Any) -> None:
        if not isinstance(other, PulseSettings):
            raise ValueError(
                "Cannot merge records of GlobalPulses with records of another control. Estimate "
                "from each."
            )
        are_alike = self.lattice.drive.smoothing == other.lattice.drive.smoothing
        if not are_alike or not self.lattice.interactions.agrees_with(other.lattice.interactions):
            raise ValueError(
                "Cannot merge records of GlobalPulses with different interactions or smoothing: "
                "the same pulse measures something else in each. Estimate from each."
            )

    def joined(self, others: Sequence[PulseSettings]) -> PulseSettings:
        for other in others:
            self.check_joins(other)
        lists = (self, *others)
        listed = tuple(pulse for item in lists for pulse in item.listed)
        most_robust = max((item.lattice for item in lists), key=lambda own: own.drive)
        allow_bias = any(item.allow_bias for item in lists)
        error = max(item.amplitude_error for item in lists)
        return PulseSettings(most_robust, listed, allow_bias, amplitude_error=error)

    def with_amplitude_error(self, amplitude_error: float) -> PulseSettings:
        return replace(self, amplitude_error=amplitude_error)

    def hashes(self) -> Array:
        numbers = (np.append(shape, phase).tolist() for shape, phase in self.listed)
        return np.array([text_hash(repr(own)) for own in numbers])

    def fingerprint(self) -> Iterator[bytes]:
        yield repr(self.listed).encode()

    def describe(self, number: int) -> str:
        shape, phase = self.listed[number]
        if shape == AT_ONCE:
            return f"{'no pulse':<36}"
        times, rabis, _ = np.transpose(shape)
        area = np.trapezoid(rabis, times)
        return f"{times[-1]:.3f} µs, area {area:5.3f}, phase {phase:5.3f}   "

    def remarks(self) -> list[str]:
        if self.gain is None:
            return []
        if self.gain == 1:
            return ["optimising the pulses gained nothing over the fixed candidates"]
        return [f"optimised pulses: {self.gain:.2f} times less error than the fixed candidates"]

    def blocks(self, table: Observables, design: Design) -> Iterator[Block | Invisible]:
        yield from (Invisible.whole(table, owner) for owner in table.unexpanded)
        strings = Sorted.of(table, self.lattice)
        own = (self.listed, self.allow_bias, self.amplitude_error)
        yield from pulse_blocks(strings, *own, design.counts)

    def largest_amplitude_error(self) -> float:
        return self.amplitude_error

    def conserve_number(self, qubits: Sequence[int]) -> Array:
        return np.array([pulse.shape == AT_ONCE for pulse in self.listed])

    def spoilt_by(self, missing: Array, setting_of: Array) -> Array:
        """An empty site changes what a pulse does to the atoms around it."""
        if all(pulse.shape == AT_ONCE for pulse in self.listed):
            return missing
        around = map(self.lattice.surrounding, range(self.num_qubits))
        return np.array([np.bitwise_or.reduce(missing[atoms]) for atoms in around])

    def evolved(self, states: Array) -> Iterator[Array]:
        self.check_simulation()
        lattice = self.lattice
        return after_pulses(lattice.interactions, self.listed, lattice.drive.smoothing, states)

    def check_simulation(self) -> None:
        if self.num_qubits > MAX_SIMULATED_ATOMS:
            raise ValueError(
                f"Simulating pulses on {self.num_qubits} atoms is past the limit of "
                f"{MAX_SIMULATED_ATOMS}. Use fewer, or play them on a device with plan.append_to."
            )

    def pulses(self) -> list[Array]:
        return [pulse.rows() for pulse in self.listed]

    def sensitivities(self, table: Observables, shots: Array) -> dict[str, Array]:
        deviations = [Deviation(**{name: step}) for name, step in _STEPS.items()]
        found = self._shifts(table, shots, deviations)
        return {name: row / _STEPS[name] for name, row in zip(_STEPS, found, strict=True)}

    def appended_to(self, program: Any, playing: Playing) -> list[Any]:
        preparation = read_program(program, self.listed, self.lattice.interactions, playing)
        self._check_smoothing(preparation.smoothing, playing)
        sign = playing.phase_sign or 1
        signed = (Pulse(shape, rounded_phase(sign * phase)) for shape, phase in self.listed)
        return preparation.followed_by(list(signed))

    def _check_smoothing(self, smoothing: float, playing: Playing) -> None:
        planned = self.lattice.drive.smoothing
        if abs(smoothing - planned) <= _SAME_SMOOTHING:
            return
        (moved,) = self._shifts(playing.table, playing.shots, [Deviation(smoothing=smoothing)])
        if (moved > _TOLERATED_SHIFT * playing.stds).any():
            raise ValueError(
                f"The channel smooths its waveforms over {smoothing:.4f} µs, and the plan is for "
                f"{planned:g}. That could move an estimate by {moved.max():.2g}, beyond its bias "
                f"bound. Make the plan with smoothing={round(smoothing, 4):g} in GlobalPulses."
            )

    def _shifts(self, table: Observables, shots: Array, deviations: list[Deviation]) -> Array:
        strings = Sorted.of(table.expanded(), self.lattice)
        return shifts(strings, self.listed, self.allow_bias, shots, deviations)

    def pulse_columns(self) -> dict[str, Array]:
        return {"phase_rad": np.array([pulse.rows()[0, -1] for pulse in self.listed])}

    def write_table(self, path: PathLike, shots: Array) -> None:
        rows = (
            [number, *row, shots[number]]
            for number, pulse in enumerate(self.listed)
            for row in pulse.rows().tolist()
        )
        write_table(path, _COLUMNS, rows)


def _is_a_shape(rows: Array) -> bool:
    if rows.ndim != 2 or rows.shape[1] != 3 or not np.isfinite(rows).all():
        return False
    return not rows[0].any() and rows[-1, 1] == 0 and bool((np.diff(rows[:, 0]) > 0).all())
