"""Where a transpiler has put the qubits, so that an observable is read on the right ones."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from .._checks import one_of
from ..observables.reading import read_observables
from ..observables.table import Observables


class Layout(NamedTuple):
    wires: tuple[int, ...]  # the physical qubit on which each measured one ends
    is_open: bool  # whether an observable of that width could be meant for either

    def refuse_two_readings(self, table: Observables) -> None:
        if not self.is_open or sorted(self.wires) != list(range(table.num_qubits)):
            return
        if table.on_qubits(self.wires).fingerprints != table.fingerprints:
            raise ValueError(
                f"The circuit has the layout {list(self.wires)!r:.120} and fills its device, so "
                "these observables could be on its original qubits or on the physical ones. Pass "
                "laid_out=True if you have called apply_layout on them, and else laid_out=False."
            )


def read_on_records(
    observables: Any,
    num_qubits: int,
    layouts: Iterable[Layout | None],
    laid_out: bool | None,
    are_modes: bool,
) -> Observables:
    """Read observables, and move them to the qubits of the records if they are ``laid_out``."""
    one_of(laid_out, "laid_out", (None, False, True))
    distinct = set(layouts)
    if not laid_out:
        table = read_observables(observables, num_qubits, allow_complex=True, are_modes=are_modes)
        for layout in filter(None, distinct) if laid_out is None else ():
            layout.refuse_two_readings(table)
        return table
    orders = {layout and layout.wires for layout in distinct}
    if len(orders) > 1 or (wires := orders.pop()) is None:
        raise ValueError(
            "These records have no single layout to undo. Leave out laid_out, and give "
            "observables on the qubits that the plan was made for."
        )
    table = read_observables(observables, allow_complex=True)
    others = sorted(set(range(table.num_qubits)) - set(wires))
    if max(wires) >= table.num_qubits or table.act_on(others).any():
        raise ValueError(
            f"The records are of the physical qubits {list(wires)!r:.120}, and these observables "
            "act on others. Lay them out with the layout of the circuit that was run."
        )
    return table.on_qubits(wires)
