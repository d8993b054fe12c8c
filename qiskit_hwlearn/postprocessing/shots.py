"""All batches of some records joined into one table of shots."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from .._arrays import Array
from ..controls.settings import AxisSettings, Settings, concatenate, pauli_letters, same_settings
from ..controls.space import Space
from ..kernels.design import Design
from ..records.batch import Batch
from ..records.bits import pack_row, unpack
from ..records.records import Records


class Shots:
    """The shots in the order in which they came. Its views are built when first needed."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self.batches = batches
        lists: list[Settings] = []
        positions = []
        for batch in batches:
            # Batches of one plan share its draws, which the shadow kernel must know.
            known = next(
                (i for i, s in enumerate(lists) if same_settings(s, batch.settings)), len(lists)
            )
            if known == len(lists):
                lists.append(batch.settings)
            positions.append(batch.setting_of.astype(np.intp) + sum(map(len, lists[:known])))
        self.settings = concatenate(lists)
        self.setting_of = np.concatenate(positions)
        self.counts = np.bincount(self.setting_of, minlength=len(self.settings))

    def __len__(self) -> int:
        return len(self.setting_of)

    @cached_property
    def words(self) -> Array:
        if len(self.batches) == 1:
            return np.ascontiguousarray(self.batches[0].words)
        return np.array([pack_row(self.outcomes(q)) for q in range(self.settings.num_qubits)])

    def outcomes(self, qubit: int) -> Array:
        return np.concatenate([unpack(b.words[qubit], 0, len(b)) for b in self.batches])

    @cached_property
    def drawn_from(self) -> Space | None:
        """The space from which all settings were drawn uniformly, if there is one."""
        first, *others = (batch.purpose.drawn_from for batch in self.batches)
        for other in others:
            if other is not first and _describe(other) != _describe(first):
                return None
        return first

    @cached_property
    def by_setting(self) -> SortedShots:
        return SortedShots(self, Design(self.settings, self.counts))

    @cached_property
    def by_draw(self) -> SortedShots:
        return SortedShots(self, Design(self.settings, self.counts, merge=False))

    @cached_property
    def paulis(self) -> PauliShots | None:
        """The view for settings that are all along ±X, ±Y or ±Z."""
        if not isinstance(self.settings, AxisSettings):
            return None
        letters = pauli_letters(np.abs(self.settings.table))
        return None if letters is None else PauliShots(self, self.settings, letters)


class SortedShots:
    """Shots sorted by the settings of a design, with bits flipped where an axis was reversed."""

    def __init__(self, shots: Shots, design: Design) -> None:
        self.design, self.batches = design, shots.batches
        self.bounds = np.concatenate([[0], np.cumsum(design.counts)]).astype(np.int64)
        place = design.place[shots.setting_of]
        in_order = not (np.diff(place) < 0).any()
        self.order = None if in_order else np.argsort(place, kind="stable")
        self._setting_of = shots.setting_of if in_order else shots.setting_of[self.order]
        self._shots_words = shots.words
        self._last_weights: tuple[tuple[int, ...], Array] | None = None

    def __len__(self) -> int:
        return int(self.bounds[-1])

    @property
    def first_single(self) -> int:
        """The first shot that is alone in its setting. All later ones are too."""
        return int(self.bounds[self.design.num_repeated])

    @cached_property
    def reversals(self) -> Array | None:
        """For each zone, packed: the shots whose axis was reversed."""
        settings = self.design.settings
        if not isinstance(settings, AxisSettings) or self.design.reversed_on(0) is None:
            return None
        leaders = np.unique(settings.zone_of, return_index=True)[1]
        flips = (np.asarray(self.design.reversed_on(qubit)) for qubit in leaders)
        return np.array([pack_row(row[self._setting_of]) for row in flips])

    @cached_property
    def words(self) -> Array:
        words = self._shots_words
        if self.order is not None:
            words = np.array([pack_row(unpack(row, 0, len(self))[self.order]) for row in words])
        if self.reversals is not None and isinstance(self.design.settings, AxisSettings):
            words = words ^ self.reversals[self.design.settings.zone_of]
        return words

    def settings_at(self, shots: slice) -> Array:
        return self.design.place[self._setting_of[shots]]

    def odd(self, supports: Array, shots: slice) -> Array:
        """Write out the parities of some shots as zeros and ones, shape (supports, shots)."""
        first = shots.start // 64
        words = self.words[:, first : -(-shots.stop // 64)]
        parity = words[supports[:, 0]]
        for qubits in supports.T[1:]:
            parity ^= words[qubits]
        return unpack(parity, shots.start - 64 * first, shots.stop - 64 * first)

    def hamming_weights(self, qubits: tuple[int, ...]) -> Array:
        """Count each shot's ones. The last count is kept, as spin moments all ask for one."""
        last = self._last_weights
        if last is None or last[0] != qubits:
            ones = np.zeros(len(self), dtype=np.min_scalar_type(len(qubits)))
            for qubit in qubits:
                ones += unpack(self.words[qubit], 0, len(self))
            last = self._last_weights = (qubits, ones)
        return last[1]


class PauliShots:
    """For each zone and letter, a bit vector of the shots that measured it."""

    def __init__(self, shots: Shots, settings: AxisSettings, letters: Array) -> None:
        self.zone_of = settings.zone_of
        reverse = settings.table.sum(axis=1) < 0
        one_each = np.array_equal(shots.setting_of, np.arange(len(settings)))
        masks, flips = [], []
        for row in settings.index:
            entries = row if one_each else row[shots.setting_of]
            measured = letters.take(entries)
            masks += [pack_row(measured == letter) for letter in range(3)]
            if reverse.any():
                flips.append(pack_row(reverse.take(entries)))
        self.masks = np.array(masks)
        self.words = shots.words ^ np.array(flips)[self.zone_of] if flips else shots.words


_PREPARED: WeakKeyDictionary[Records, Shots] = WeakKeyDictionary()


def shots_of(records: Records) -> Shots:
    """Join the batches, once for as long as the records live."""
    if not isinstance(records, Records):
        raise TypeError(
            f"Expected Records, got {type(records).__name__}. Get them from run, or from "
            "Records.from_counts, from_bits, from_csv or load."
        )
    found = _PREPARED.get(records)
    if found is None:
        found = _PREPARED[records] = Shots(records._batches)
    return found


def _describe(space: Space | None) -> str:
    return json.dumps(None if space is None else space.to_tree())
