"""The coefficients of a Hamiltonian, from the equations of motion after some quenches."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Number, Real
from typing import Any, TypeAlias

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from .._arrays import Array
from .._warn import held_warnings
from ..analyses.subsystems import check_resolved
from ..controls.axes.control import GLOBAL_SU2
from ..controls.control import Control, check_control, space_of
from ..controls.errors import InvisibleObservableError
from ..controls.protocol.planning import ExactSpace
from ..observables.reading import ObservableLike
from ..observables.table import Observables
from ..postprocessing.coordinates import Coordinates, Dimension
from ..postprocessing.estimate import estimate_point, without_blocked
from ..postprocessing.estimates import Estimates
from ..postprocessing.options import Extrapolate, Options
from ..postprocessing.shots import Shots
from ..postprocessing.weighing import weigh
from ..records.records import Records
from .equations import Equations
from .motion import Motion
from .probes import ITSELF, Probes, find_probes
from .result import FitResult, named_axis

MAX_TERMS = 500
MAX_ENTRIES = 2**24  # equations times terms
# The largest angle in radians by which a spin may turn between two times. At π, nothing could tell
# its sense of rotation.
MAX_TURN = 2.0
_ADVICE = (
    "A term may be missing, the times too far apart, or the spins decay, for which there is fit.",
    "Take more shots or axes, or initial states that are tilted or differ from site to site. Or "
    "add up the terms that share a coefficient, or simulate the quenches and use fit.",
)

Terms: TypeAlias = Sequence[ObservableLike] | Mapping[str, ObservableLike]


def hamiltonian_observables(terms: Terms, control: Control = GLOBAL_SU2) -> list[SparsePauliOp]:
    """List what :func:`learn_hamiltonian` needs, to be planned for with :func:`make_plan`.

    Args:
        terms: The operators hⱼ of H = Σ cⱼhⱼ, as a list or by their names.
        control: What the device can do.

    Returns:
        Spin components or their sums, their commutators with the terms, and the terms themselves,
        as far as the control sees them. The squared coefficients of each add up to 1.

    Raises:
        InvisibleObservableError: The control sees no equation of motion for these terms.

    >>> len(hamiltonian_observables([{"ZZ": 1}, {"XI": 1, "IX": 1}]))
    10
    """
    check_control(control)
    table = _checked(control._read(_listed(terms), allow_complex=True))
    space = space_of(control, table.num_qubits)
    # Pulses stand in for global rotations, as well as they can.
    exact = space if isinstance(space, ExactSpace) else space_of(GLOBAL_SU2, table.num_qubits)
    assert isinstance(exact, ExactSpace)

    def is_visible(observables: Observables) -> Array:
        return ~np.isin(np.arange(len(observables)), exact.invisible(observables).owners)

    axes = exact.as_axes()
    zone_of = np.zeros(table.num_qubits) if axes is None else axes.zone_of
    probes = find_probes(table, zone_of, is_visible)
    _refuse_no_motion(probes, f"{control!r} sees", "LocalPauli() sees all.")
    return [probes.table.select([number]).operator() for number in range(len(probes.table))]


def learn_hamiltonian(
    records: Records,
    terms: Terms,
    *,
    by: str | Sequence[str] = ("state", "time"),
    mitigate_readout: bool | None = None,
    extrapolate: Extrapolate = None,
    errors: str = "shots",
    laid_out: bool | None = None,
) -> FitResult:
    """Find the coefficients of H = Σ cⱼhⱼ from states that evolve by exp(−iHt).

    Nothing is simulated, and the initial states need not be known. H must be the same for all of
    them and at all times.

    Args:
        records: Shots at two or more times after each of several quenches, best from a plan for
            :func:`hamiltonian_observables`. Times may be uneven, and differ between the quenches.
        terms: The operators hⱼ, as a list or by their names. Each may be a sum over many sites.
        by: The labels that tell the quenches apart, and last the one that holds the time.
        mitigate_readout: As in :func:`estimate`.
        extrapolate: As in :func:`estimate`.
        errors: As in :func:`estimate`.
        laid_out: As in :func:`estimate`.

    Returns:
        The coefficients, in radians for each unit of the time. Their ``bias_bounds`` hold the error
        of integrating between the times. A large ``chi_squared`` shows that a term is missing.

    Raises:
        InvisibleObservableError: The records show no equation of motion for these terms.
        ValueError: The times are too far apart for the Hamiltonian that was found.
    """
    options = Options.read(records, mitigate_readout, extrapolate, errors, by or ())
    check_resolved(records, "a Hamiltonian")
    table = _checked(records._reader(_listed(terms), laid_out=laid_out))
    with held_warnings():
        points, _ = options.at_each_point(records, lambda shots, point: (point, shots))
    times = _times([point for point, _ in points], options.by)
    shots = [own for _, by_factor in points for own in by_factor.values()]
    probes = find_probes(table, shots[0].settings.zone_of, partial(_is_visible, shots))
    advice = "Measure a plan for hamiltonian_observables(terms, control) at every point."
    _refuse_no_motion(probes, "These records show", advice)
    _check_size(len(np.unique(probes.probes)) * (len(points) - len(times)), len(table))

    def at_point(shots: Any, _: object) -> Estimates:
        return estimate_point(shots, probes.table, options).estimates

    data = Estimates.joined(options.at_each_point(records, at_point)[0])
    motion = Motion(table, Equations.of(probes, list(times.values()), len(table)), data)
    solution = motion.solution()
    _refuse_long_gaps(motion.rate(solution.values), times, options.by)
    axis = Dimension("term", np.arange(len(table)), namer=table.formula)
    axis = named_axis("term", terms) if isinstance(terms, Mapping) else axis
    return solution.result(
        Coordinates("Coefficient", (axis,)),
        _ADVICE,
        motion.effects_of_open(solution),
        explained=((solution.design @ solution.values) ** 2).sum(),
        bias_bounds=motion.integration_bounds(solution),
        focus=motion.equations.trends,
    )


def _is_visible(points: list[Shots], table: Observables) -> Array:
    """At every point. What inexact pulses miss by half or more is of no use."""
    is_seen = np.ones(len(table), dtype=bool)
    for shots in points:
        with held_warnings():
            readable, is_blocked = without_blocked(table, shots.dead_qubits.tolist())
        found = weigh(shots, readable, "fitted").fit
        is_seen &= ~is_blocked & (found.bias_bounds() < table.norm_bounds() / 2)
        is_seen[found.invisible.owners] = False
    return is_seen


def _listed(terms: Any) -> list[Any]:
    is_named = isinstance(terms, Mapping) and not any(isinstance(v, Number) for v in terms.values())
    if is_named:
        return list(terms.values())
    if isinstance(terms, list | tuple | np.ndarray):
        return list(terms)
    raise TypeError(
        f"terms is {terms!r:.80}, but must be a list of operators, or a dict from names to "
        "operators. For a SparsePauliOp, [op] has one coefficient, and list(op.paulis) one for "
        "each string."
    )


def _checked(table: Observables) -> Observables:
    if table.is_complex:
        raise ValueError(
            "A term is not Hermitian. Give h + h† and i(h − h†) as two terms, each with a real "
            "coefficient."
        )
    if len(table.shape) > 1:
        raise ValueError(f"The terms have the shape {table.shape}. Give a flat list.")
    if len(table) > MAX_TERMS:
        raise ValueError(
            f"{len(table):,} terms are past the limit of {MAX_TERMS}. Add up those that share a "
            "coefficient."
        )
    table = table.expanded()
    for owner in table.unexpanded:
        raise ValueError(
            f"Term {owner} has too many Pauli strings to write out. Give terms of few spins."
        )
    return table


def _check_size(num_equations: int, num_terms: int) -> None:
    if num_equations * num_terms > MAX_ENTRIES:
        raise ValueError(
            f"{num_equations:,} equations times {num_terms} terms are past the limit of "
            f"{MAX_ENTRIES:,}. Add up terms that share a coefficient, or select fewer quenches."
        )


def _refuse_no_motion(probes: Probes, subject: str, way_out: str) -> None:
    """The energy alone does not fix the scale of H."""
    if not ((probes.probes >= 0) & (probes.terms != ITSELF)).any():
        raise InvisibleObservableError(
            f"{subject} no equation of motion for these terms: each spin component commutes with "
            f"all of them, or has an invisible commutator with one. {way_out}"
        )


def _times(points: list[tuple[Any, ...]], labels: Sequence[str]) -> dict[tuple[Any, ...], Array]:
    """Those of each quench, which come in ascending order."""
    found = defaultdict(list)
    for point in points:
        time = point[-1]
        if isinstance(time, bool) or not isinstance(time, Real) or not math.isfinite(time):
            raise ValueError(
                f"The label {labels[-1]!r} has the value {time!r}, which is no time. List the "
                "label of the times last in by, and give it numbers."
            )
        found[point[:-1]].append(float(time))
    for quench, times in found.items():
        if len(times) < 2:
            raise ValueError(
                f"{_name(quench, labels)} has only the {labels[-1]} {times[0]:g}, and so shows no "
                "motion. Measure it at more times, or leave it out with records.select."
            )
    return {quench: np.array(times) for quench, times in found.items()}


def _name(quench: tuple[Any, ...], labels: Sequence[str]) -> str:
    values = ", ".join(f"{label} = {own!r}" for label, own in zip(labels, quench, strict=False))
    return f"The quench with {values}" if values else "The quench"


def _refuse_long_gaps(rate: float, times: Mapping[Any, Array], labels: Sequence[str]) -> None:
    for quench, own in times.items():
        gap = int(np.diff(own).argmax())
        if (turn := rate * np.diff(own)[gap]) > MAX_TURN:
            raise ValueError(
                f"{_name(quench, labels)} has no {labels[-1]} between {own[gap]:g} and "
                f"{own[gap + 1]:g}, in which a spin turns by {turn:.2g} rad or more. That is past "
                f"the limit of {MAX_TURN:g} for integrating. Measure at closer times, select those "
                "before the gap, or simulate the quenches and use fit."
            )
