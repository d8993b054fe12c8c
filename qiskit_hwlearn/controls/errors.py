"""The refusal of an invisible observable, with its ways out."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from .._arrays import members
from ..model.invisible import Invisible
from ..observables.table import Observables
from ..observables.unexpanded import ProjectorSum
from .axes.space import AxisSpace
from .axes.table import PAULI_AXES

_MAX_ZONES_SUGGESTED = 4
_MAX_PAIRS_SEARCHED = 1_000_000


class InvisibleObservableError(ValueError):
    """The control, or the settings that were measured, cannot see an observable."""


def refuse_invisible(invisible: Invisible, table: Observables, viewer: str, ways_out: str) -> None:
    """Raise if anything is invisible to ``viewer``, such as "GlobalSU2()" or "these records"."""
    if not invisible:
        return
    owners = invisible.owners
    first = int(owners[0])
    others = f" So are {len(owners) - 1:,} more of the list." if len(owners) > 1 else ""
    subject = table.name(first).capitalize()
    bound = invisible.bounds(len(table))[first]
    cause = (
        f"{subject} is invisible to {viewer}, by up to {bound:.3g} in operator "
        f"norm, through these terms: {invisible.describe(first)}.{others}"
    )
    known = [item.way_out for item in invisible.missed if item.owner == first and item.way_out]
    control = known[0] if known else _weakest_control(table.select(owners))
    raise InvisibleObservableError("\n".join(filter(None, [cause, ways_out, control])))


def _weakest_control(table: Observables) -> str:
    opening = "The weakest built-in control that sees it is"
    zone_of = np.zeros(table.num_qubits, dtype=np.intp)
    if any(isinstance(item, ProjectorSum) for item in table.unexpanded.values()):
        return "LocalPauli() sees it."
    if not table.unexpanded and not AxisSpace(zone_of, (PAULI_AXES,)).invisible(table):
        return f"{opening} GlobalClifford()."
    zones = _find_zones(table)
    if zones is None:
        return f"{opening} LocalPauli()."
    if len(zones) == 1:
        return f"{opening} GlobalSU2()."
    opening = f"Global rotations need equal coefficients on XY and YX, and so on. {opening}"
    text = str(zones)
    if len(text) > 100:
        text = "[" + ", ".join(f"[{', '.join(map(str, zone[:4]))}, ...]" for zone in zones) + "]"
    if len(zones) == table.num_qubits:
        return f"{opening} LocalPauli(); Zoned({text}) does too."
    return f"{opening} Zoned({text}); LocalPauli() sees every observable."


def _find_zones(table: Observables) -> list[list[int]] | None:
    """Colour the qubits so that no invisible string has two letters in one zone."""
    zone_of = np.zeros(table.num_qubits, dtype=np.intp)
    apart: dict[int, set[int]] = defaultdict(set)
    for _ in range(8):
        space = AxisSpace(zone_of, (None,) * (zone_of.max() + 1))
        unseen = space.invisible(table).strings
        if not unseen:
            return [zone.tolist() for zone in members(zone_of)]
        if sum(len(batch) * batch.weight**2 for batch in unseen) > _MAX_PAIRS_SEARCHED:
            return None
        for batch in unseen:
            for qubits, letters in zip(batch.qubits, batch.letters, strict=True):
                for qubit, letter in zip(qubits.tolist(), letters, strict=True):
                    apart[qubit].update(qubits[letters != letter].tolist())
        for qubit in sorted(apart):
            taken = {zone_of[other] for other in apart[qubit] if other < qubit}
            zone_of[qubit] = min(set(range(len(taken) + 1)) - taken)
        if zone_of.max() >= _MAX_ZONES_SUGGESTED:
            return None
    return None
