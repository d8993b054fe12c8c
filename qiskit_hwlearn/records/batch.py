"""Shots that were taken together."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._archive import Tree, require
from .._arrays import Array, compact
from .._bits import if_any, take_shots
from .._hashing import hashed, text_hash
from ..controls.protocol.estimating import Settings
from ..plans.origin import Purpose
from .calibration import Calibration, ReadoutErrors
from .draws import name_draws
from .layout import Layout

_LEAST_PERIODS = 10
_LONGEST_PERIOD = 32
LABEL_KINDS = "biufU"  # of NumPy: booleans, numbers and text
UNKNOWN_FLIPS = (
    "These shots were twirled, and their file does not say whether their measurements were. If so, "
    "each qubit's two readout errors act as their mean: give with_readout_errors that mean for "
    "both, or pass mitigate_readout=False."
)


class Subset(NamedTuple):
    """Which shots of a job or an import a batch holds, if not all."""

    positions: Array  # (shots,)
    out_of: int

    @property
    def is_periodic(self) -> bool:
        """Whether it is a pattern such as every second shot, which no outcomes would give."""
        is_kept = np.zeros(self.out_of, dtype=bool)
        is_kept[self.positions] = True
        periods = range(2, min(self.out_of // _LEAST_PERIODS, _LONGEST_PERIOD) + 1)
        repeats = (np.array_equal(is_kept[period:], is_kept[:-period]) for period in periods)
        return not is_kept.all() and any(repeats)


class Sector(NamedTuple):
    """The outcomes that have so many ones on some qubits."""

    qubits: tuple[int, ...]
    ones: int


class GateNoise(NamedTuple):
    """What a run knew of the noise that it raised."""

    errors: tuple[float, ...]  # of each qubit: the rate by which its gates damp a Pauli on it
    are_reported: bool  # by the backend or a layer model. Otherwise they are typical ones.
    unraised: float  # the part of the noise that may be left at the factor 0
    is_injected: bool  # and not folded

    @classmethod
    def from_tree(cls, tree: Any) -> GateNoise | None:
        if tree is None:
            return None
        errors, are_reported, unraised, is_injected = tree
        found = cls(
            tuple(map(float, errors)), bool(are_reported), float(unraised), bool(is_injected)
        )
        require(
            all(0 <= own < np.inf for own in found.errors) and 0 <= unraised < 1,
            "bad gate errors",
        )
        return found


@dataclass(frozen=True, eq=False)
class Batch:
    """The shots of one job or one import, in the order in which they came."""

    settings: Settings  # some may have no shot
    setting_of: Array  # (shots,), positions in ``settings``
    words: Array  # (qubits, words), see ``bits``. It has no rows if there are only totals.
    purpose: Purpose = field(default_factory=Purpose)
    calibration: ReadoutErrors | None = None
    provenance: Tree = field(default_factory=dict)  # JSON values only
    # Survives saving, so that a merge can tell the same shots from equal ones.
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)
    noise_factor: float | None = None  # by which folding raised the gate noise
    gate_noise: GateNoise | None = None
    twirl_of: Array | None = None  # (shots,): equal numbers mark the shots of one randomization
    missing: Array | None = None  # like ``words``: 1 where a qubit was not read, and its bit is 0
    labels: dict[str, Array] = field(default_factory=dict)  # each (shots,)
    totals: Array | None = None  # (shots,): the number of ones, if qubits were not told apart
    detection_noise: float = 0.0  # the standard deviation of the noise on each total
    is_selected: bool = False  # by the user, who may have looked at the outcomes
    subset: Subset | None = None
    is_blind_to_outcomes: bool = False  # known not to have looked, except in post_select
    # Like ``words``, or one row for totals: 1 where the detector saw the opposite of the bit.
    flips: Array | None = None
    twirls_readout: bool | None = None  # ``None`` where the calibration tells, or nothing does
    draw_names: Array | None = None  # of each setting, if the list has lost some of its draws
    point: str | None = None  # what the user calls its state within a sweep
    state: str | None = None  # names the circuit and its values, so that no two are pooled
    layout: Layout | None = None  # of a circuit that the user has transpiled
    lacks_calibration: bool = False  # The job that was to bring it is not in.
    sectors: tuple[Sector, ...] = ()  # to which the shots were post-selected

    def __len__(self) -> int:
        return len(self.setting_of)

    @property
    def place_in_source(self) -> Subset:
        """The positions of the shots in the job or import that ``identity`` names."""
        return self.subset or Subset(np.arange(len(self)), len(self))

    @cached_property
    def job_name(self) -> np.uint64:
        """The same for all parts of one job or import."""
        return text_hash(f"{self.identity}/{self.subset.out_of if self.subset else len(self)}")

    def shot_names(self) -> Array:
        return self.job_name + self.place_in_source.positions.astype(np.uint64)

    def twirl_names(self) -> Array:
        """Name the randomization of each shot. With no twirling, a shot is its own."""
        return self.shot_names() if self.twirl_of is None else hashed(self.job_name, self.twirl_of)

    @cached_property
    def draws(self) -> Array:
        """The name of each setting, as a random draw."""
        if self.draw_names is not None:
            return self.draw_names
        return name_draws(self.settings, self.purpose.drawn_from)

    @cached_property
    def may_be_selected_by_outcomes(self) -> bool:
        is_suspect = self.is_selected and not self.is_blind_to_outcomes
        return is_suspect and not (self.subset and self.subset.is_periodic)

    @property
    def has_random_flips(self) -> bool | None:
        """Whether twirling flipped the qubits before they were read. Older files may not tell."""
        if self.twirls_readout is not None or self.twirl_of is None:
            return bool(self.twirls_readout)
        if isinstance(self.calibration, Calibration):
            return self.calibration.shots_per_twirl is not None
        return None

    def calibrated(self, calibration: ReadoutErrors) -> Batch:
        """Attach a calibration, and keep what the old one told of the twirling."""
        if self.has_random_flips is None and isinstance(calibration, Calibration):
            raise ValueError(UNKNOWN_FLIPS)  # From here on, the calibration would seem to tell.
        is_twirled = None if self.twirl_of is None else self.has_random_flips
        return replace(
            self, calibration=calibration, twirls_readout=is_twirled, lacks_calibration=False
        )

    def take(self, shots: ArrayLike) -> Batch:
        """Keep the shots that a mask marks, or those at some positions, in that order."""
        given = np.asarray(shots)
        chosen = np.flatnonzero(given) if given.dtype == bool else given.astype(np.intp)
        chosen = np.where(chosen < 0, chosen + len(self), chosen)
        if self.subset is None:
            subset = Subset(compact(chosen), len(self))
        else:
            subset = Subset(self.subset.positions[chosen], self.subset.out_of)
        taken = replace(
            self,
            setting_of=self.setting_of[chosen],
            words=take_shots(self.words, chosen),
            twirl_of=None if self.twirl_of is None else self.twirl_of[chosen],
            missing=None if self.missing is None else if_any(take_shots(self.missing, chosen)),
            labels={name: values[chosen] for name, values in self.labels.items()},
            totals=None if self.totals is None else self.totals[chosen],
            subset=subset,
            flips=None if self.flips is None else if_any(take_shots(self.flips, chosen)),
        )
        used, setting_of = np.unique(taken.setting_of, return_inverse=True)
        if not len(used) or 2 * len(used) > len(self.settings):
            return taken  # Sharing the list costs less than copying most of it.
        settings = self.settings.take(used).trimmed()
        return replace(
            taken, settings=settings, setting_of=compact(setting_of), draw_names=self.draws[used]
        )
