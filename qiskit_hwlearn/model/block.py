"""The linear model: in setting v, the mean of a feature is ``rows[v] @ unknowns``.

The unknowns are expectation values of the state, and an observable is ``target @ unknowns``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from .._arrays import Array
from ..observables.strings import TooLargeError
from .features import Features
from .invisible import Invisible

MAX_ENTRIES = 100_000_000
MAX_WORK = 2e11


@dataclass(frozen=True, eq=False)
class Rows:
    """What is measured of one set of unknowns. Blocks that share this share its regression."""

    matrix: Callable[[], Array]  # (entries, unknowns)
    # The place of each row in a flat table (features of a term, settings), if not all have one.
    entries: Array | slice = field(default_factory=lambda: slice(None))
    errors: Array | float = 0.0  # by which rounding may have moved each row, relative to its norm
    is_generic: bool = False  # exact, and likely to be of full rank but poorly conditioned
    if_ill_conditioned: str | None = None  # a refusal, where round-off would then spoil the fit
    name: str | None = None  # is equal for equal matrices, if they are slow to form


# Takes what a fit leaves of each target, and whether that is more than rounding explains. Gives a
# bound on the bias of each term, and the part that counts as invisible.
Lack = Callable[[list[Array], list[Array]], tuple[Array, Invisible]]


@dataclass(frozen=True, eq=False)
class Block:
    """Terms that have the same rows, with one feature each. Or one term with several features.

    Args:
        owners: The observable of each term.
        rows: One for each set of unknowns. If ``features.where`` lists the settings that measure
            a term exactly, there is one unknown and no rows are needed.
        targets: For each set of unknowns, an array (terms, unknowns).
        kernel: In place of rows and targets, where the model has been solved in closed form, as
            for a shadow. Given some features, it says what to multiply each by in each setting,
            so that the mean over the shots is the estimate.
        biases: Bounds on what each term misses, whatever the fit.
        constant: What the only term needs beside its features.
    """

    owners: Array
    features: Features
    rows: tuple[Rows, ...] = ()
    targets: tuple[Array, ...] = ()
    lack: Lack | None = None
    kernel: Callable[[Array], Array] | None = None
    biases: Array | float = 0.0
    constant: float = 0.0


def is_affordable(num_rows: int, num_unknowns: float) -> bool:
    entries = num_rows * num_unknowns
    return entries <= MAX_ENTRIES and entries * min(num_rows, num_unknowns) <= MAX_WORK


def check_fit_size(num_rows: int, num_unknowns: float, what: str) -> None:
    if not is_affordable(num_rows, num_unknowns):
        raise TooLargeError(
            f"Fitting {what} takes {num_unknowns:,.0f} unknowns at {num_rows:,} settings, past "
            f"the limit of {MAX_ENTRIES:,} entries or {MAX_WORK:.0e} operations. Use an adapted "
            "plan, fewer settings with more shots each, or kernel='shadow'."
        )
