"""Shots that were taken together."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._archive import Tree, present, require
from .._arrays import Array, compact
from .._bits import if_any, take_shots
from .._hashing import hashed, text_hash
from ..controls.kinds import settings_from_tree
from ..controls.protocol.estimating import Settings
from ..plans.origin import Purpose
from .calibration import Calibration, ReadoutErrors, check_missing, check_words
from .draws import name_draws
from .stated_errors import StatedErrors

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
    point: str | None = None  # names the state within a sweep, so that no two are pooled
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

    @property
    def _needs_draw_names(self) -> bool:
        if self.draw_names is None:
            return False
        return not np.array_equal(self.draw_names, replace(self, draw_names=None).draws)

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
        return replace(self, calibration=calibration, twirls_readout=is_twirled)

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

    def to_tree(self) -> Tree:
        # As pairs, since a label may have any name, also one that means something to the archive.
        labels = [[name, values] for name, values in self.labels.items()]
        return {
            "settings": self.settings.to_tree(),
            "setting_of": self.setting_of,
            "bits": self.words,
            "purpose": self.purpose.to_tree(),
            "calibration": None if self.calibration is None else self.calibration.to_tree(),
            "provenance": self.provenance,
            "id": self.identity,
        } | present(
            noise_factor=self.noise_factor,
            twirl_of=self.twirl_of,
            missing=self.missing,
            labels=labels or None,
            totals=self.totals,
            detection_noise=self.detection_noise or None,
            is_selected=self.is_selected or None,
            subset=self.subset and self.subset._asdict(),
            is_blind_to_outcomes=self.is_blind_to_outcomes or None,
            flips=self.flips,
            twirls_readout=self.twirls_readout,
            draw_names=self.draw_names if self._needs_draw_names else None,
            point=self.point,
            sectors=self.sectors or None,
        )

    @classmethod
    def from_tree(
        cls, tree: Tree, settings: Settings | None = None, purpose: Purpose | None = None
    ) -> Batch:
        """Read a stored batch. Pass its settings and purpose if they have been read before."""
        settings = settings_from_tree(tree["settings"]) if settings is None else settings
        batch = cls(
            settings,
            tree["setting_of"],
            tree["bits"],
            purpose or Purpose.from_tree(tree["purpose"]),
            _calibration_from_tree(tree["calibration"], settings.num_qubits),
            dict(tree["provenance"]),
            str(tree["id"]),
            noise_factor=tree.get("noise_factor"),
            twirl_of=tree.get("twirl_of"),
            missing=if_any(tree.get("missing")),
            labels={str(name): values for name, values in tree.get("labels", ())},
            totals=tree.get("totals"),
            detection_noise=float(tree.get("detection_noise", 0)),
            is_selected=bool(tree.get("is_selected")),
            subset=Subset(**tree["subset"]) if "subset" in tree else None,
            is_blind_to_outcomes=bool(tree.get("is_blind_to_outcomes")),
            flips=if_any(tree.get("flips")),
            twirls_readout=tree.get("twirls_readout"),
            draw_names=tree.get("draw_names"),
            point=tree.get("point"),
            sectors=tuple(Sector(tuple(qubits), ones) for qubits, ones in tree.get("sectors", ())),
        )
        _check_shots(batch)
        _check_outcomes(batch)
        return batch


def _calibration_from_tree(tree: Tree | None, num_qubits: int) -> ReadoutErrors | None:
    if not tree:
        return None
    if "errors" in tree:
        return StatedErrors.from_tree(tree, num_qubits)
    return Calibration.from_tree(tree, num_qubits)


def _check_shots(batch: Batch) -> None:
    shape = batch.setting_of.shape
    require(_are_positions(batch.setting_of, len(batch.settings)), "a shot has no setting")
    require(batch.twirl_of is None or batch.twirl_of.shape == shape, "twirls and shots differ")
    for values in batch.labels.values():
        require(values.shape == shape and values.dtype.kind in LABEL_KINDS, "a bad label")
    if (names := batch.draw_names) is not None:
        require(names.shape == (len(batch.settings),) and names.dtype == "<u8", "a bad draw")
    if batch.subset is not None:
        require(_are_positions(*batch.subset), "a selected shot is out of range")
        require(batch.subset.positions.shape == shape, "selection and shots differ")


def _check_outcomes(batch: Batch) -> None:
    totals = batch.totals
    check_words(batch.words, batch.settings.num_qubits if totals is None else 0, len(batch))
    if batch.missing is not None:
        check_missing(batch.missing, batch.words, len(batch))
    if batch.flips is not None:
        check_words(batch.flips, max(len(batch.words), 1), len(batch))
    if totals is not None:
        require(totals.shape == (len(batch),), "totals and shots differ")
        require(totals.dtype.kind in "iuf" and np.isfinite(totals).all(), "a bad total")
    require(0 <= batch.detection_noise < np.inf, "a bad detection noise")


def _are_positions(values: Array, length: int) -> bool:
    is_list = values.ndim == 1 and values.dtype.kind in "iu"
    return bool(is_list and 0 <= values.min() <= values.max() < length)
