"""Shots that were taken together."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._archive import Tree, present, require
from .._arrays import Array
from .._bits import unpack
from ..measurements.kinds import settings_from_tree
from ..measurements.protocol import Settings
from ..planning.origin import Purpose
from .calibration import Calibration, check_words


@dataclass(frozen=True, eq=False)
class Batch:
    """The shots of one job or one import, in the order in which they came."""

    settings: Settings  # some may have no shot
    setting_of: Array  # (shots,), positions in ``settings``
    words: Array  # (qubits, words), see ``bits``
    purpose: Purpose = field(default_factory=Purpose)
    calibration: Calibration | None = None
    provenance: Tree = field(default_factory=dict)  # JSON values only
    # Survives saving, so that a merge can tell the same shots from equal ones.
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)
    noise_factor: float | None = None  # by which folding raised the gate noise
    twirl_of: Array | None = None  # (shots,): equal numbers mark the shots of one randomization

    def __len__(self) -> int:
        return len(self.setting_of)

    def to_tree(self) -> Tree:
        return {
            "settings": self.settings.to_tree(),
            "setting_of": self.setting_of,
            "bits": self.words,
            "purpose": self.purpose.to_tree(),
            "calibration": None if self.calibration is None else self.calibration.to_tree(),
            "provenance": self.provenance,
            "id": self.identity,
        } | present(noise_factor=self.noise_factor, twirl_of=self.twirl_of)

    @classmethod
    def from_tree(cls, tree: Tree) -> Batch:
        settings, setting_of = settings_from_tree(tree["settings"]), tree["setting_of"]
        require(
            setting_of.ndim == 1
            and setting_of.dtype.kind in "iu"
            and 0 <= setting_of.min() <= setting_of.max() < len(settings),
            "a shot has no setting",
        )
        check_words(tree["bits"], settings.num_qubits, len(setting_of))
        stored = tree["calibration"]
        calibration = Calibration.from_tree(stored, settings.num_qubits) if stored else None
        purpose = Purpose.from_tree(tree["purpose"])
        provenance, identity = dict(tree["provenance"]), str(tree["id"])
        twirl_of = tree.get("twirl_of")
        require(twirl_of is None or twirl_of.shape == setting_of.shape, "twirls and shots differ")
        batch = cls(settings, setting_of, tree["bits"], purpose, calibration, provenance, identity)
        return replace(batch, noise_factor=tree.get("noise_factor"), twirl_of=twirl_of)


def warn_of_copies(batches: Sequence[Batch]) -> None:
    """Notice equal random shots, as from one seed used twice or one file imported twice."""
    seen: dict[tuple[int, int], Batch] = {}
    for batch in batches:
        twin = seen.setdefault((len(batch), hash(batch.words[:, :64].tobytes())), batch)
        if twin is batch or not np.array_equal(twin.words, batch.words):
            continue
        # Sharp outcomes repeat for real. They do not change within a setting, and no state is
        # sharp in very many settings.
        head = min(len(batch), 4096)
        changes = np.diff(unpack(batch.words, 0, head)).any(axis=0)
        is_same = np.diff(batch.setting_of[:head]) == 0
        if (changes & (is_same | (np.count_nonzero(~is_same) > 64))).sum() > 64:
            warnings.warn(
                f"Two parts of this merge hold the same {len(batch):,} outcomes in the same order, "
                "so the error bars will be too small. Use a different seed for each run, and "
                "import each file once.",
                stacklevel=3,
            )
            return
