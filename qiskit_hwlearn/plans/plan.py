"""The measurement plan."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from .._archive import Tree, read_archive, require, write_archive
from .._arrays import Array, read_only
from .._checks import counted, failure_probability, one_of, whole_number
from .._files import PathLike
from ..controls.axes.settings import AxisSettings
from ..controls.axes.table import unit_axes
from ..controls.errors import refuse_invisible
from ..controls.kinds import settings_from_tree
from ..controls.protocol.estimating import Settings
from ..controls.protocol.exporting import NO_PULSES, Playing, exports_of
from ..kernels.building import drawn_kernel, fitted_kernel
from ..kernels.kernel import Kernel
from ..kernels.tail_bounds import refuse_sampled, tails_at
from ..model.design import Design
from ..model.fit import least_squares
from ..model.weights import Fit, Fitter
from ..observables.reading import ObservableLike, ObservablesLike, read_observables, read_one
from ..observables.symmetric import SpinMoment
from ..observables.table import Observables
from .allocation import allocate, calibration_shots, fewest_shots
from .origin import Goal, Purpose, planned_substitutes, planned_weights

_UNSEEN = "Make a plan for it with make_plan."
_MAX_ROWS = 8
_CRUDE_GAP = 0.2


class Plan:
    """Which settings to measure, and how many shots each.

    Get one from :func:`make_plan`, :func:`random_plan`, :meth:`from_axes` or :meth:`load`.
    """

    def __init__(
        self,
        _settings: Settings,
        _shots: Array,
        _purpose: Purpose | None = None,
        _least_variance: float | None = None,
    ) -> None:
        self._settings = _settings
        self._shots = read_only(np.asarray(_shots, dtype=np.int64))
        self._purpose = _purpose or Purpose()
        self._least_variance = _least_variance
        self._is_unseen = False  # It was searched for, and no shots can have been taken with it.

    def _shown(self) -> Settings:
        """The settings, on their way to the user or to a device."""
        self._is_unseen = False
        return self._settings

    @classmethod
    def from_axes(cls, axes: ArrayLike, shots: ArrayLike, *, num_qubits: int | None = None) -> Plan:
        """Make a plan from settings of your own.

        Args:
            axes: Shape (settings, 3) for global axes, or (settings, qubits, 3).
            shots: The shots of each setting, or one number for all.
            num_qubits: The size of the system, needed with global axes.

        Returns:
            A plan with the settings in the order given. It is made for no observables, so its
            :attr:`variances` are ``None``.
        """
        vectors = unit_axes(axes)
        if vectors.ndim == 2 and num_qubits is not None:
            zone_of = np.zeros(whole_number(num_qubits, "num_qubits"), dtype=np.intp)
            settings = AxisSettings.from_zone_axes(vectors[:, None], zone_of)
        elif vectors.ndim == 3 and num_qubits in (None, vectors.shape[1]):
            zone_of = np.arange(vectors.shape[1])
            settings = AxisSettings.from_zone_axes(vectors, zone_of).simplified()
        else:
            raise ValueError(
                f"Axes of shape {vectors.shape} do not go with num_qubits={num_qubits}. Give "
                "(settings, 3) with num_qubits, or (settings, qubits, 3)."
            )
        counts = [whole_number(count, "shots") for count in np.ravel(shots).tolist()]
        if np.ndim(shots) and len(counts) != len(settings):
            raise ValueError(
                f"Got {len(counts)} shot counts for {len(settings)} settings. "
                "Give one for each, or a single number."
            )
        return cls(settings, np.broadcast_to(counts, len(settings)))

    @classmethod
    def from_kernel(cls, kernel: Kernel, shots: int) -> Plan:
        """Deal ``shots`` out to a kernel's settings, in proportion to its probabilities.

        Args:
            kernel: Gives the settings and their probabilities, as after
                :func:`~qiskit_hwlearn.kernels.reweight`.
            shots: The total. Each setting in use gets at least 2.

        Returns:
            A plan on the settings whose probability is above zero. It does not keep the kernel, so
            pass that to :func:`estimate` as ``kernel``.
        """
        used = np.flatnonzero(kernel.probabilities)
        counts = allocate(kernel.probabilities[used], whole_number(shots, "shots"))
        return cls(kernel._settings.take(used), counts)

    @property
    def axes(self) -> Array:
        """The axis along which each qubit is measured, shape (settings, qubits, 3). Read-only."""
        return self._shown().along_axes("See plan.circuits or plan.pulses.", AttributeError).axes()

    @property
    def circuits(self) -> list[QuantumCircuit]:
        """For a :class:`UnitarySet` or fermions, which have no axes: each setting's circuit."""
        return exports_of(self._shown()).bound_circuits()

    @property
    def orbital_rotations(self) -> Array:
        """For fermions: the matrix u of each setting, shape (settings, orbitals, orbitals).

        It is applied to both spins, as by ``ffsim.apply_orbital_rotation``, before the occupations
        are read. Read-only.
        """
        return read_only(exports_of(self._shown()).orbital_rotations())

    @property
    def pulses(self) -> list[Array]:
        """For :class:`GlobalPulses`: the pulse of each setting, as rows (time, Ω, Δ, φ).

        Units are µs and rad/µs. Ω and Δ run linearly from row to row, and φ holds from its row to
        the next. Ω starts and ends at 0. Reading at once is the single row (0, 0, 0, 0).
        """
        return exports_of(self._shown()).pulses()

    def append_to(
        self, program: Any, *, phase_sign: int | None = None, device: Any = None
    ) -> list[Any]:
        """For :class:`GlobalPulses`: follow a state's preparation with each readout pulse.

        Args:
            program: A ``pulser.Sequence`` with a global Rydberg channel, or a Braket
                ``AnalogHamiltonianSimulation`` whose amplitude and detunings end at 0. Its atoms
                must be those of the control, in the same order. It is never changed.
            phase_sign: +1 if the device's drive is Ω/2 (X cos φ + Y sin φ), as in Pulser and in
                Braket's simulator, and -1 if it has the opposite φ, as Aquila is documented to.
                A Braket program draws a warning until this is given.
            device: For Braket, the device or its ``properties``. Programs past its limits are
                refused. Without it, those past Aquila's draw a warning.

        Returns:
            A longer sequence or program for each setting. Run each with its :attr:`shots`, and
            pass the results to :meth:`Records.from_pulser` or :meth:`Records.from_braket`.
        """
        one_of(phase_sign, "phase_sign", (None, 1, -1))
        goal = self._purpose.goal
        if goal is None or self.variances is None:
            raise ValueError(NO_PULSES)
        stds = np.sqrt(self._variances / self.num_shots)
        playing = Playing(goal.observables, self._shots, stds, phase_sign, device)
        return exports_of(self._shown()).appended_to(program, playing)

    @property
    def shots(self) -> Array:
        """The shots of each setting, shape (settings,). Read-only."""
        return self._shots

    @property
    def num_qubits(self) -> int:
        """The number of qubits measured."""
        return self._settings.num_qubits

    @property
    def num_shots(self) -> int:
        """The number of shots in all."""
        return int(self._shots.sum())

    @cached_property
    def variances(self) -> Array | None:
        """The variance per shot of each observable of an adapted plan.

        It is taken at the guess, if the plan was given a ``state``. Otherwise it is taken at the
        maximally mixed state, where it is also the worst case for an observable on one support.
        For a :class:`SymmetricProjector` it then bounds the worst case.
        """
        goal = self._purpose.goal
        if goal is None:
            return None
        return read_only(goal.observables.for_given(self._variances, np.add))[()]

    @cached_property
    def _variances(self) -> Array:
        """Flat, with real and imaginary parts apart."""
        goal = self._purpose.goal
        assert goal is not None
        if goal.tuning is None:
            variances = self._played(least_squares).variances() * self.num_shots
        else:
            variances = goal.tuning.variances
        if goal.readout is not None:
            variances = variances + goal.readout.variances
        return variances

    @property
    def bias_bounds(self) -> Array | None:
        """The bias that an adapted plan accepts for each observable, in operator norm."""
        goal = self._purpose.goal
        if goal is None:
            return None
        return read_only(goal.observables.for_given(self._biases, np.hypot))[()]

    @cached_property
    def _biases(self) -> Array:
        goal = self._purpose.goal
        assert goal is not None
        if not self._settings.is_inexact and not self._settings.largest_amplitude_error():
            return goal.bias_bounds
        return goal.bias_bounds + self._played(goal.fitter or least_squares).bias_bounds()

    def _played(self, fitter: Fitter) -> Fit:
        assert self._purpose.goal is not None
        design = Design(self._settings, self._shots)
        return design.settings.as_played(fitter(design, self._purpose.goal.substitutes), design)

    @cached_property
    def sensitivities(self) -> dict[str, Array] | None:
        """For :class:`GlobalPulses`: how far an error of the device can move each estimate.

        Multiply ``"amplitude"`` by the relative error of Ω, ``"detuning"`` by the error of Δ in
        rad/µs, and ``"spacing"`` by the relative error of the distances, for couplings that fall
        as r⁻⁶. They hold for any state, to first order in an error that nearby atoms share.
        """
        goal = self._purpose.goal
        found = goal and exports_of(self._settings).sensitivities(goal.observables, self._shots)
        if goal is None or not found:
            return None
        table = goal.observables
        return {name: read_only(table.for_given(own, np.hypot))[()] for name, own in found.items()}

    @property
    def optimality_gap(self) -> float | None:
        """The fraction by which the largest variance exceeds that of the best plan, at most.

        ``None`` for plans that are random, given by hand, biased or tuned to a state, and for
        plans of few shots or of long products of projectors.
        """
        if self._least_variance is None or self.variances is None:
            return None
        largest = float(self._variances.max())
        return max(largest / self._least_variance - 1, 0.0) if self._least_variance else 0.0

    def guaranteed_error(
        self, observables: ObservablesLike | None = None, *, delta: float = 0.05
    ) -> float:
        """Return the error within which all estimates lie, bias included, on any state.

        It is the least ε at which the chances of a miss add up to at most δ. With e = ε − bias, an
        estimate's chance is at most the smaller of the bounds of Hoeffding (1963) and Bennett
        (1962)::

            2 exp(−e² / (2 Σ r²))
            2 exp(−V/J² · [(1 + u) ln(1 + u) − u]),  u = J e / V

        Here r is the half-range of each shot's part in the estimate, J the widest full range, and V
        the estimate's variance at the worst state. They take the place of Bernstein's inequality in
        the paper's Theorem 1 (Appendix A.2), for fixed numbers of shots in each setting.

        Args:
            observables: One or a nested list. By default, those that the plan was made for.
            delta: δ, the chance that any estimate misses it.

        Returns:
            ε, an absolute error in the units of the observables.

        Raises:
            InvisibleObservableError: The plan's settings do not determine an observable.
        """
        delta = failure_probability(delta)
        goal = self._purpose.goal
        if observables is not None:
            asked = self._read(observables, allow_complex=True)
            table, biases = planned_substitutes([self._purpose], asked, insist=False)
        elif goal is not None:
            asked = goal.observables
            table = goal.substitutes
            biases = goal.bias_bounds
        else:
            raise ValueError("This plan was not made for any observables. Pass those you mean.")
        refuse_sampled(table)
        tails, invisible = tails_at(self._settings, self._shots, table, biases, self._tuned(table))
        refuse_invisible(invisible, table, "this plan", _UNSEEN)
        return float(tails.common_error(delta) * np.sqrt(1 + asked.is_complex))

    def kernel(
        self, observable: ObservableLike, kind: str | None = None, *, invisible: str = "raise"
    ) -> Kernel:
        """Return the kernel that :func:`estimate` would use on this plan's records.

        Args:
            observable: One observable, on the plan's qubits.
            kind: ``"fitted"``, ``"shadow"`` or ``"planned"``, as ``kernel`` in :func:`estimate`.
                ``None`` means planned where the plan chose a bias or weights, and fitted otherwise.
            invisible: ``"project"`` gives the kernel of the visible part of an observable that the
                plan cannot see whole. ``"raise"`` refuses it.

        Returns:
            The kernel on the plan's settings, in their order, with their shares of the shots as its
            probabilities. Its bias is measured against ``observable``.

        Raises:
            InvisibleObservableError: The plan's settings do not determine the observable.
        """
        one_of(kind, "kind", (None, "fitted", "shadow", "planned"))
        one_of(invisible, "invisible", ("raise", "project"))
        if self._settings.is_inexact:
            self._settings.refuse_kernel()
        table = self._read(observable)
        asked = read_one(table)
        space = self._purpose.drawn_from
        tuned = None
        if kind in (None, "planned"):
            table = planned_substitutes([self._purpose], table, insist=kind == "planned")[0]
            tuned = self._tuned(table)
        if kind == "shadow" and space is not None:
            kernel, unseen = drawn_kernel(
                space, self._settings, self._shots / self.num_shots, asked
            )
        elif tuned is not None:
            kernel, unseen = fitted_kernel(self._settings, self._shots, table, tuned)
        else:
            kernel, unseen = fitted_kernel(self._settings, self._shots, read_one(table))
        if invisible == "raise":
            refuse_invisible(unseen, asked, "this plan", f"{_UNSEEN} Or pass invisible='project'.")
        return kernel._standing_for(asked)

    def __repr__(self) -> str:
        lines = _describe_settings(self._settings, self._shots, self._purpose)
        if self._purpose.goal is not None and self.variances is not None:
            variances = np.ravel(self.variances)
            goal = replace(self._purpose.goal, bias_bounds=self._biases)
            lines += _describe_goal(goal, variances, self.optimality_gap, self.num_shots)
            lines += _describe_sensitivities(self.sensitivities)
        return "\n".join(lines + [f"  {remark}" for remark in exports_of(self._settings).remarks()])

    def _read(self, observables: ObservablesLike, allow_complex: bool = False) -> Observables:
        are_modes = self._settings.are_modes
        return read_observables(
            observables, self.num_qubits, allow_complex=allow_complex, are_modes=are_modes
        )

    def _tuned(self, table: Observables) -> Fitter | None:
        (weights,) = planned_weights([self._purpose], table)
        return weights.fit if weights else None

    def _resized(self, shots: int) -> Plan:
        """Rescale to another budget, without optimising again."""
        if shots == self.num_shots:
            return self
        counts = allocate(
            self._shots / self.num_shots, shots, fewest_shots(len(self._shots), shots)
        )
        return Plan(self._settings, counts, self._purpose, self._least_variance)

    def to_csv(self, path: PathLike) -> None:
        """Write the table of pulses: axis, pulse area and phase, shots, and zone if any.

        Args:
            path: The file, which is replaced if it exists. It gets a row for each setting and zone,
                with angles in radians. For :class:`GlobalPulses` the rows are :attr:`pulses`.
                For :class:`DoubleWells` a row has a covering, its tilt and its tunnelling.
        """
        exports_of(self._shown()).write_table(path, self._shots)

    def save(self, path: PathLike) -> None:
        """Write the plan to a file that :meth:`load` reads.

        Args:
            path: The file. No suffix is added, and an old file is replaced only by a whole new one.
        """
        write_archive(path, "plan", self._to_tree())

    @classmethod
    def load(cls, path: PathLike) -> Plan:
        """Read a file written by :meth:`save`.

        Args:
            path: The name given to :meth:`save`. No suffix is added.

        Returns:
            The plan, with the observables that it was made for, if any.
        """
        return read_archive(path, "plan", cls._from_tree)

    def _to_tree(self) -> Tree:
        return {
            "settings": self._shown().to_tree(),
            "shots": self._shots,
            "purpose": self._purpose.to_tree(),
            "least_variance": self._least_variance,
        }

    @classmethod
    def _from_tree(cls, tree: Tree) -> Plan:
        settings = settings_from_tree(tree["settings"])
        shots = tree["shots"]
        require(shots.shape == (len(settings),) and shots.min() > 0, "shots and settings differ")
        return cls(settings, shots, Purpose.from_tree(tree["purpose"]), tree["least_variance"])


def _describe_settings(settings: Settings, shots: Array, purpose: Purpose) -> list[str]:
    count = counted(len(shots), "random setting" if purpose.drawn_from else "setting")
    size = f"{counted(shots.sum(), 'shot')} of {counted(settings.num_qubits, 'qubit')}"
    lines = [f"Plan: {size} in {count}"]
    for number in range(len(shots) if len(shots) <= _MAX_ROWS else 3):
        lines.append(
            f"  {exports_of(settings).describe(number)}  {counted(shots[number], 'shot'):>15}"
        )
    if len(shots) > _MAX_ROWS:
        lines.append(f"  ... and {len(shots) - 3:,} more")
    return lines


def _describe_goal(goal: Goal, variances: Array, gap: float | None, shots: int) -> list[str]:
    listed = _listed(variances)
    tuning = goal.tuning
    if tuning is not None:
        untuned = goal.observables.for_given(tuning.untuned_variances, np.add).ravel()
        listed += f" at the guess, where the plan for no guess has {_listed(untuned)}"
    elif any(not isinstance(item, SpinMoment) for item in goal.observables.unexpanded.values()):
        listed += " (for a projector, the worst case)"
    lines = [f"  predicted variance per shot: {listed}"]
    if tuning is not None and tuning.squeezing:
        lines.append(
            "  planned for the squeezing ξ²: {:.4g} in place of {:.4g}".format(*tuning.squeezing)
        )
    if tuning is not None and tuning.untuned_shots and tuning.untuned_shots < shots:
        lines.append(
            f"  a guarantee must hold for every state, and with no guess it takes only "
            f"{counted(tuning.untuned_shots, 'shot')}"
        )
    if gap is not None and gap > _CRUDE_GAP:
        lines.append(f"  within {1 + gap:.1f} times a crude lower bound on the optimum")
    elif gap is not None:
        lines.append(f"  at most {gap:.2%} above the optimum")
    if goal.readout is not None:
        zeros, ones = calibration_shots(goal.readout.shares * shots)
        lines.append(
            f"  with readout errors, and a calibration on top: {zeros:,} shots of all 0 and "
            f"{ones:,} of all 1"
        )
    if goal.bias_bounds.any():
        lines.append(f"  bias up to {goal.bias_bounds.max():.3g}")
    return lines


def _describe_sensitivities(sensitivities: dict[str, Array] | None) -> list[str]:
    amplitude, detuning, spacing = map(np.max, sensitivities.values()) if sensitivities else [0] * 3
    if not amplitude:
        return []
    return [
        f"  moved by up to {amplitude / 100:.2g} for 1% of amplitude, {detuning:.2g} for 1 rad/µs "
        f"of detuning, and {spacing / 100:.2g} for 1% of spacing"
    ]


def _listed(variances: Array) -> str:
    if len(variances) > 6:
        return f"{variances.min():.4g} to {variances.max():.4g}"
    return ", ".join(f"{value:.4g}" for value in variances)
