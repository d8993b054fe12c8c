"""What the name of a column says."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

AXIS_FORMS = (("x", "y", "z"), ("theta", "phi"), ("pulse_area", "pulse_phase"), ("basis",))
_OUTCOME_ROLES = ("qubit", "bitstring", "result", "ones")  # The first that a table has is read.

_ROLES = {
    "x": "(?:n|axis)?_?x",
    "y": "(?:n|axis)?_?y",
    "z": "(?:n|axis)?_?z",
    "theta": "theta|polar(?:_angle)?",
    "phi": "phi|azimuth(?:al_angle)?",
    "pulse_area": "pulse_?area",
    "pulse_phase": "pulse_?phase",
    "basis": "(?:pauli_|measurement_)?(?:basis|bases|axis)|pauli(?:_letter)?",
    "setting": "setting(?:_?(?:number|no|id|index))?",
    "resolution": "axis_resolution",
    "bitstring": "bit_?strings?|bits|outcomes?",
    "result": "result|readout|measurement|state",  # the outcome, if nothing has a better name
    "qubit": "q|qubit|bit|ion|atom|site|spin",
    "ones": "(?:total|n|num|number_of)?_?ones",  # the outcome, if there are only totals
    "num_qubits": "(?:n|num|number_of)_?qubits",
    "noise": "detection_noise",
    "count": "counts?|occurrences",
    "shots": "(?:n|num|number_of)?_?shots",
}
_UNIT = "rad|radians?|deg|degrees?"
_NAME = re.compile(
    "(?:" + "|".join(f"(?P<{role}>{names})" for role, names in _ROLES.items()) + ")"
    rf"(?:_?(?:in_)?(?P<unit>{_UNIT}))?"
    r"(?:_(?:q|qubit)_?0_(?P<order>right|left|last|first)(?:most)?)?"
    r"(?:_missing_(?P<marker>[a-z]))?"
    r"(?:_?(?:q|qubit)?_?(?P<qubits>\d{1,6}(?:[-+]\d{1,6})*))?"
    rf"(?:_(?P<late_unit>{_UNIT}))?"
)
_SIGNS = str.maketrans({"θ": "theta", "φ": "phi", "°": "_deg"})
_ORDERS = {"right": "q0_right", "last": "q0_right", "left": "q0_left", "first": "q0_left"}


class Heading(NamedTuple):
    position: int
    name: str
    role: str
    unit: str | None
    order: str | None
    qubits: tuple[int, ...]  # empty if it is about all of them
    marker: str | None = None  # of a missing outcome


def plain_name(name: str) -> str:
    """Reduce ``θ (Deg)`` to ``theta_deg``."""
    split = re.sub("(?<=[a-z]{3})(?=[A-Z][a-z])", "_", unicodedata.normalize("NFKC", name))
    text = split.casefold().translate(_SIGNS)
    return re.sub(r"(?:(?!(?<=\d)[-+]\d)[\W_])+", "_", text).strip("_")


def known_columns(names: Sequence[str]) -> dict[str, list[Heading]]:
    """Sort the columns by their role. Those that have none are left out."""
    columns: dict[str, list[Heading]] = {}
    for position, name in enumerate(names):
        match = _NAME.fullmatch(plain_name(name))
        if match is None:
            continue
        role = next(role for role in _ROLES if match[role])
        qubits = _qubits(match["qubits"]) if match["qubits"] else ()
        unit = (match["unit"] or match["late_unit"] or "")[:3] or None
        if role in ("bitstring", "result") and qubits:
            role = "qubit"
        per_qubit = any(role in form for form in AXIS_FORMS)
        if per_qubit or len(qubits) == (role == "qubit"):
            order = _ORDERS.get(match["order"])
            column = Heading(position, name.strip(), role, unit, order, qubits, match["marker"])
            columns.setdefault(role, []).append(column)
    return columns


def names_a_setting(names: Sequence[str]) -> bool:
    roles = known_columns(names).keys()
    return "setting" in roles or any(roles >= set(form) for form in AXIS_FORMS)


def outcome_columns(columns: dict[str, list[Heading]]) -> list[Heading]:
    """The columns that hold the outcome, or none."""
    return next((columns[role] for role in _OUTCOME_ROLES if role in columns), [])


def in_named_order(table: Any, *roles: str) -> Any:
    """Sort the columns of a DataFrame by their names, if these are qubits or x, y and z."""
    names = list(getattr(table, "columns", ()))
    known = known_columns(list(map(str, names)))
    found = [own for role in roles for own in sorted(known.get(role, ()), key=lambda h: h.qubits)]
    return table[[names[own.position] for own in found]] if 0 < len(found) == len(names) else table


def _qubits(label: str) -> tuple[int, ...]:
    runs = [[int(end) for end in run.split("-")] for run in label.split("+")]
    return tuple(qubit for run in runs for qubit in range(min(run), max(run) + 1))
