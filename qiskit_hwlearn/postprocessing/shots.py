"""All batches of some records joined into one table of shots, and sorted by setting."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._arrays import Array, compact, group_by, group_rows
from .._bits import pack_row, unpack, unpack_rows
from ..kernels.design import Design, Sources, Stratum
from ..measurements.paulis.matches import Letters
from ..measurements.protocol import Settings, Space, concatenate, same_settings
from ..observables.symmetric import MAX_PROJECTOR_QUBITS
from ..records.batch import Batch
from ..records.records import Records

# A calibration with less of the best contrast, on any qubit, is a source of its own.
_POOR_CONTRAST = 0.5


class Shots:
    """The shots of some records. Its sorted forms are built when first needed."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self.batches = batches
        self._sorted: dict[Any, SortedShots] = {}

    @cached_property
    def words(self) -> Array:
        words = self._joined([batch.words for batch in self.batches])
        if self.missing is None or not self.batches[0].settings.is_inexact:
            return words
        return words & ~self.missing

    @cached_property
    def missing(self) -> Array | None:
        if all(batch.missing is None for batch in self.batches):
            return None
        marks = [0 * b.words if b.missing is None else b.missing for b in self.batches]
        missing = self._joined(marks)
        if not self.batches[0].settings.is_inexact:
            return missing
        return concatenate([batch.settings for batch in self.batches]).spoilt_by(missing)

    @property
    def totals(self) -> Array | None:
        totals = [batch.totals for batch in self.batches if batch.totals is not None]
        return np.concatenate(totals).astype(float) if totals else None

    @cached_property
    def twirl_of(self) -> Array | None:
        """Equal numbers mark the shots of one randomization. Other shots each have their own."""
        if all(batch.twirl_of is None for batch in self.batches):
            return None
        own = [np.arange(len(b)) if b.twirl_of is None else b.twirl_of for b in self.batches]
        offsets = np.cumsum([0, *(int(numbers.max()) + 1 for numbers in own)])
        return np.concatenate(
            [n.astype(np.int64) + at for n, at in zip(own, offsets, strict=False)]
        )

    @property
    def _width(self) -> int:
        return self.batches[0].settings.num_qubits

    def _joined(self, words: list[Array]) -> Array:
        if len(words) == 1 or not len(words[0]):
            return np.ascontiguousarray(words[0])
        lengths = list(map(len, self.batches))
        rows = zip(*words, strict=True)
        return np.array(
            [pack_row(np.hstack(list(map(unpack, r, repeat(0), lengths)))) for r in rows]
        )

    @cached_property
    def drawn_from(self) -> Space | None:
        """The space from which all settings were drawn uniformly, if there is one."""
        spaces = list(dict.fromkeys(batch.purpose.drawn_from for batch in self.batches))
        names = {json.dumps(space and space.to_tree()) for space in spaces if spaces[1:]}
        return spaces[0] if len(names) <= 1 else None

    def by_setting(self, mitigated: bool = False, kinds: tuple[int, ...] = ()) -> SortedShots:
        """Sort by distinct setting. With mitigation, poorly read shots are kept apart.

        So are batches of different ``kinds``.
        """
        noise = self._readout_noise if mitigated else None
        kinds = kinds if any(kinds) else (0,) * len(self.batches)
        key = (noise is not None, kinds)
        if key not in self._sorted:
            if noise is None:
                noise = np.ones((len(self.batches), self._width))
            zones = np.array([batch.settings.zone_of for batch in self.batches])
            first, source_of = group_rows(np.column_stack([noise, zones, kinds]))
            settings, setting_of, sources = self._listed(source_of)
            counts = np.bincount(setting_of, minlength=len(settings))
            design = Design(settings, counts, sources=Sources(sources, noise[first], any(kinds)))
            self._sorted[key] = self._sort(design, setting_of)
        return self._sorted[key]

    @cached_property
    def by_draw(self) -> SortedShots:
        settings, setting_of, _ = self._listed(np.zeros(len(self.batches), int))
        counts = np.bincount(setting_of, minlength=len(settings))
        return self._sort(Design(settings, counts, merge=False), setting_of)

    @cached_property
    def _readout_noise(self) -> Array | None:
        """The factor 1 / contrast² of each batch and qubit, where it is poor beside the best."""
        contrasts = np.ones((len(self.batches), self._width))
        for row, batch in zip(contrasts, self.batches, strict=True):
            if batch.calibration:
                row[:] = np.abs(batch.calibration.contrast) * batch.calibration.is_invertible
        best = contrasts.max(axis=0)
        is_poor = (contrasts < _POOR_CONTRAST * best).any(axis=1)
        if not is_poor.any():
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = np.where(best > 0, best / contrasts, 1.0)
        return np.where(is_poor[:, None], relative**2, 1.0)

    def _listed(self, source_of: Array) -> tuple[Settings, Array, Array]:
        """Join the lists of settings. Return the setting of each shot, and the source of each."""
        lists: list[tuple[Settings, int]] = []
        positions = []
        for batch, source in zip(self.batches, source_of, strict=True):
            # Batches of one plan share its draws, which the shadow kernel must know.
            same = (s == source and same_settings(known, batch.settings) for known, s in lists)
            number = next((i for i, is_same in enumerate(same) if is_same), len(lists))
            if number == len(lists):
                lists.append((batch.settings, source))
            offset = sum(len(known) for known, _ in lists[:number])
            positions.append(batch.setting_of.astype(np.intp) + offset)
        settings, sources = zip(*lists, strict=True)
        repeats = list(map(len, settings))
        return concatenate(settings), np.concatenate(positions), np.repeat(sources, repeats)

    def _sort(self, design: Design, setting_of: Array) -> SortedShots:
        place = design.place[setting_of]
        order = np.argsort(place, kind="stable") if (np.diff(place) < 0).any() else None
        flips = None
        words, totals = self.words, self.totals
        if design.flips is not None:
            flips = np.array([pack_row(row[setting_of]) for row in design.flips])
            if totals is None:
                words = words ^ flips[design.settings.zone_of]
            else:
                totals = np.where(design.flips[0, setting_of], self._width - totals, totals)
        as_given = SortedShots(
            design,
            words,
            flips,
            design.settings.zone_of,
            np.arange(len(place)),
            compact(np.arange(len(self.batches))).repeat(list(map(len, self.batches))),
            self.missing,
            totals,
            np.array([batch.detection_noise for batch in self.batches]),
        )
        return as_given if order is None else as_given._chosen(design, order)


@dataclass(frozen=True, eq=False)
class SortedShots:
    """Shots in the order of a design's settings, with bits flipped where an axis was reversed."""

    design: Design
    words: Array
    flips: Array | None  # for each zone, packed: the shots whose axis was reversed
    flip_row: Array  # of each qubit
    positions: Array  # of each shot in the records
    batch_of: Array
    missing: Array | None  # like ``words``
    totals: Array | None  # of each shot, if ``words`` has no rows
    noise_of_batch: Array  # the detection noise on its totals
    _cache: dict[Any, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def bounds(self) -> Array:
        """The first shot of each setting, and then their number."""
        return np.concatenate([[0], np.cumsum(self.design.counts)]).astype(np.int64)

    @cached_property
    def setting_of(self) -> Array:
        return np.arange(len(self.design)).repeat(np.diff(self.bounds))

    def of(self, design: Design) -> SortedShots:
        """The shots of this design, or of one of its strata."""
        if not isinstance(design, Stratum):
            return self
        if design not in self._cache:
            is_chosen = design.lifted(np.ones(len(design))) > 0
            chosen = np.flatnonzero(is_chosen[self.setting_of])
            self._cache[design] = self._chosen(design, chosen)
        return self._cache[design]

    def regrouped(self, labels: Array) -> tuple[SortedShots, Array]:
        """Make each label within each setting a setting of its own. Also list one shot of each."""
        first, cell_of = group_by([self.setting_of, labels])
        settings, sources = self.setting_of[first], self.design.sources
        design = Design(
            self.design.settings.take(settings),
            np.bincount(cell_of),
            merge=False,
            sources=sources and sources._replace(of_setting=sources.of_setting[settings]),
        )
        order = np.argsort(design.place[cell_of], kind="stable")
        return self._chosen(design, order), first[np.argsort(design.place)]

    def _chosen(self, design: Design, shots: Array) -> SortedShots:
        return replace(
            self,
            design=design,
            words=_take(self.words, shots),
            flips=None if self.flips is None else _take(self.flips, shots),
            positions=self.positions[shots],
            batch_of=self.batch_of[shots],
            missing=None if self.missing is None else _take(self.missing, shots),
            totals=None if self.totals is None else self.totals[shots],
            _cache={},
        )

    @property
    def are_like_bits(self) -> bool:
        """Whether totals are few and whole, so that :meth:`bits` can stand in for them."""
        return len(self.flip_row) <= MAX_PROJECTOR_QUBITS and not self.noise_of_batch.any()

    def bits(self, qubits: Array, shots: slice) -> Array:
        """Write out outcomes (qubits, shots). A total counts as ones on the first qubits."""
        if self.totals is None:
            return unpack_rows(self.words, qubits, shots)
        return qubits[:, None] < self.totals[shots]

    def detection_noise(self, shots: slice) -> Array:
        return self.noise_of_batch[self.batch_of[shots]]

    def masks(self, letters: Letters) -> Array:
        """For each zone and letter, the shots that measured it."""
        if "masks" not in self._cache:
            is_one_each = not self.design.num_repeated
            self._cache["masks"] = (
                letters.masks if is_one_each else letters.masks_at(self.setting_of)
            )
        return self._cache["masks"]

    def hamming_weights(self, qubits: Array) -> Array:
        """Count each shot's ones. The last count is kept, as spin moments all ask for one."""
        if self.totals is not None:
            return self.totals.astype(np.intp)
        last = self._cache.get("ones")
        if last is None or not np.array_equal(last[0], qubits):
            ones = np.zeros(len(self), dtype=np.min_scalar_type(len(qubits)))
            for qubit in qubits:
                ones += unpack(self.words[qubit], 0, len(self))
            last = self._cache["ones"] = (qubits, ones)
        return last[1]


def _take(words: Array, shots: Array) -> Array:
    low, high = int(shots.min()), int(shots.max()) + 1
    is_range = high - low == len(shots) and not (np.diff(shots) < 0).any()
    chosen = slice(None) if is_range else shots - low
    rows = [pack_row(unpack(row, low, high)[chosen]) for row in words]
    return np.array(rows) if rows else words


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
