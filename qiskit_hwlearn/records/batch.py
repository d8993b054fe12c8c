"""Shots that were taken together."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._archive import Tree, present, require
from .._arrays import Array, compact
from .._bits import if_any, take_shots
from ..measurements.kinds import settings_from_tree
from ..measurements.protocol import Settings
from ..planning.origin import Purpose
from .calibration import Calibration, ReadoutErrors, check_missing, check_words
from .stated_errors import StatedErrors

LABEL_KINDS = "biufU"  # of NumPy: booleans, numbers and text


class Subset(NamedTuple):
    """Which shots of a job or an import a batch holds, if not all."""

    positions: Array  # (shots,)
    out_of: int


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

    def __len__(self) -> int:
        return len(self.setting_of)

    @property
    def place_in_source(self) -> Subset:
        """The positions of the shots in the job or import that ``identity`` names."""
        return self.subset or Subset(np.arange(len(self)), len(self))

    def take(self, shots: ArrayLike) -> Batch:
        """Keep the shots that a mask marks, or those at some positions, in that order."""
        given = np.asarray(shots)
        chosen = np.flatnonzero(given) if given.dtype == bool else given.astype(np.intp)
        chosen = np.where(chosen < 0, chosen + len(self), chosen)
        if self.subset is None:
            subset = Subset(compact(chosen), len(self))
        else:
            subset = Subset(self.subset.positions[chosen], self.subset.out_of)
        return replace(
            self,
            setting_of=self.setting_of[chosen],
            words=take_shots(self.words, chosen),
            twirl_of=None if self.twirl_of is None else self.twirl_of[chosen],
            missing=None if self.missing is None else if_any(take_shots(self.missing, chosen)),
            labels={name: values[chosen] for name, values in self.labels.items()},
            totals=None if self.totals is None else self.totals[chosen],
            subset=subset,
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
    if batch.subset is not None:
        require(_are_positions(*batch.subset), "a selected shot is out of range")
        require(batch.subset.positions.shape == shape, "selection and shots differ")


def _check_outcomes(batch: Batch) -> None:
    totals = batch.totals
    check_words(batch.words, batch.settings.num_qubits if totals is None else 0, len(batch))
    if batch.missing is not None:
        check_missing(batch.missing, batch.words, len(batch))
    if totals is not None:
        require(totals.shape == (len(batch),), "totals and shots differ")
        require(totals.dtype.kind in "iuf" and np.isfinite(totals).all(), "a bad total")
    require(0 <= batch.detection_noise < np.inf, "a bad detection noise")


def _are_positions(values: Array, length: int) -> bool:
    is_list = values.ndim == 1 and values.dtype.kind in "iu"
    return bool(is_list and 0 <= values.min() <= values.max() < length)
