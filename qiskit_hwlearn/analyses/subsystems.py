"""Subsystems as users list them, and their Pauli strings."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arrays import members
from .._checks import distinct_qubits
from ..controls.errors import InvisibleObservableError
from ..observables.strings import Strings
from ..observables.table import Observables
from ..postprocessing.coordinates import Coordinates, Dimension
from ..postprocessing.estimates import Estimates
from ..postprocessing.options import holds_totals
from ..postprocessing.shots import Shots
from ..records.records import Records

SubsystemsLike: TypeAlias = Sequence[int] | Sequence[Sequence[int]]
BOUNDS_INSTEAD = (
    "With the shots that you have, consistent_states(records, qubits) bounds the purity, the "
    "entanglement and any observable of a few qubits."
)


def read_subsystems(subsystems: Any, num_qubits: int) -> tuple[list[tuple[int, ...]], bool]:
    """List the subsystems, and say whether one was given alone."""
    given = list(subsystems) if np.iterable(subsystems) else []
    if not given:
        raise ValueError(
            f"subsystems must be a list of qubits or of such lists, got {subsystems!r}."
        )
    is_single = not np.iterable(given[0])
    listed = [
        distinct_qubits(qubits, f"Subsystem {number}", num_qubits)
        for number, qubits in enumerate([given] if is_single else given)
    ]
    return listed, is_single


def of_subsystems(quantity: str, listed: list[tuple[int, ...]], is_single: bool) -> Coordinates:
    qubits = Dimension("qubits", np.array([str(list(own)) for own in listed]))
    return (
        Coordinates(quantity, (), (qubits.take(0),))
        if is_single
        else Coordinates(quantity, (qubits,))
    )


def check_resolved(records: Records, what: str) -> None:
    if holds_totals(records):
        raise InvisibleObservableError(
            f"These records hold only totals, which cannot tell the qubits apart, and so cannot "
            f"give {what}. Use collective_spin or counting_statistics."
        )


def check_own_rotations(shots: Shots, qubits: Sequence[int], noun: str) -> None:
    """Refuse a ``noun``, such as "purity", that needs every Pauli string of the qubits."""
    settings = shots.settings
    if len(set(settings.zone_of[list(qubits)])) < len(qubits):
        raise InvisibleObservableError(
            f"The {noun} of qubits {list(qubits)} is not visible: two of them always share a "
            "rotation, as under global control, which hides terms such as XY − YX. Take one "
            "qubit from each zone, or measure with LocalPauli(), which sees all. " + BOUNDS_INSTEAD
        )


def check_enough_settings(shots: Shots, size: int, noun: str) -> None:
    """Refuse at once what a fit of all Pauli strings would refuse at length."""
    settings = shots.settings.as_axes()
    if settings is not None and len(settings) < 3**size:
        raise InvisibleObservableError(
            f"The {noun} is not visible in these records: it needs every Pauli string, which for "
            f"{size} qubits takes at least {3**size:,} settings, and there are {len(settings):,}. "
            f"Take more settings, or a smaller subsystem. {BOUNDS_INSTEAD}"
        )


def pauli_strings(qubits: Sequence[int], num_qubits: int) -> Observables:
    """All strings but the identity, counted in base 4 with the digits X, Y, Z, I.

    The qubits must ascend. The first has the leading digit.
    """
    words = np.array(list(itertools.product(range(4), repeat=len(qubits)))[:-1])
    batches = []
    for rows in members((words < 3).sum(axis=1)):
        places = np.nonzero(words[rows] < 3)[1].reshape(len(rows), -1)
        letters = np.take_along_axis(words[rows], places, axis=1)
        batches.append(Strings(rows, np.array(qubits)[places], letters, np.ones(len(rows))))
    return Observables.from_strings(num_qubits, (len(words),), batches)


def refuse_hidden_bias(found: Estimates, what: str) -> None:
    """For a result that has no place for bias bounds, they must vanish in its noise."""
    shift, noise = np.linalg.norm([found.bias_bounds, found.stds], axis=1)
    if shift > noise:
        raise ValueError(
            f"Rounded axes or inexact pulses can shift {what} by {shift / noise:.2g} times the "
            "shot noise, and the result has no place for that bound. Give the axes with more "
            "digits, or import the shots with their plan. Or pass the operators to estimate, which "
            "has bias_bounds."
        )
