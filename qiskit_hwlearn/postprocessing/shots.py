"""All batches of some records joined into one table of shots, and sorted by setting."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import repeat
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._arrays import Array, add_all, compact, group_by, group_rows
from .._bits import pack_row, unpack, unpack_rows
from .._hashing import digest, hashed
from ..controls.paulis.matches import Letters
from ..controls.protocol.estimating import Settings, concatenate
from ..controls.protocol.planning import UniformSpace
from ..kernels.design import Design, Sources, Stratum
from ..observables.symmetric import MAX_PROJECTOR_QUBITS
from ..records.batch import Batch
from ..records.records import Records
from .uncertainty.influences import Unit
from .uncertainty.units import Units

# A calibration with less of the best contrast, on any qubit, is a source of its own.
_POOR_CONTRAST = 0.5


class Shots:
    """The shots of some records. Its sorted forms are built when first needed."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self.batches = batches
        self._sorted: dict[Any, SortedShots] = {}
        self.units = Units(batches)

    @cached_property
    def words(self) -> Array:
        words = self._joined([batch.words for batch in self.batches])
        if self.missing is None or not self._spreads_losses:
            return words
        return words & ~self.missing

    @cached_property
    def missing(self) -> Array | None:
        if all(batch.missing is None for batch in self.batches):
            return None
        marks = [0 * b.words if b.missing is None else b.missing for b in self.batches]
        missing = self._joined(marks)
        if not self._spreads_losses:
            return missing
        lists = [batch.settings for batch in self.batches]
        starts = np.cumsum([0, *map(len, lists)])
        numbers = [start + b.setting_of for start, b in zip(starts, self.batches, strict=False)]
        return concatenate(lists).spoilt_by(missing, np.concatenate(numbers))

    @property
    def _spreads_losses(self) -> bool:
        """Along an axis, a qubit is read without regard to the others."""
        return self.batches[0].settings.as_axes() is None

    @property
    def totals(self) -> Array | None:
        totals = [batch.totals for batch in self.batches if batch.totals is not None]
        return np.concatenate(totals).astype(float) if totals else None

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
    def drawn_from(self) -> UniformSpace | None:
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
            listing, settings, setting_of = self._listed(source_of)
            sources = source_of[listing].repeat([len(self.batches[i].settings) for i in listing])
            counts = np.bincount(setting_of, minlength=len(settings))
            design = Design(settings, counts, sources=Sources(sources, noise[first], any(kinds)))
            self._sorted[key] = self._sort(design, setting_of)
        return self._sorted[key]

    @property
    def by_draw(self) -> SortedShots:
        """Sort by random draw. One that was measured in several jobs is still one."""
        if Unit.DRAW not in self._sorted:
            self._sorted[Unit.DRAW] = self._sort_by_draw()
        return self._sorted[Unit.DRAW]

    def _sort_by_draw(self) -> SortedShots:
        own_names = (batch.draw_names for batch in self.batches)
        kinds = [None if names is None else names.tobytes() for names in own_names]
        listing, settings, setting_of = self._listed(kinds)
        names = np.concatenate([self.batches[number].draws for number in listing])
        counts = np.bincount(setting_of, minlength=len(settings))
        return self._sort(Design(settings, counts, merge=False, names=names), setting_of)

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

    def _listed(self, kinds: Iterable[Hashable]) -> tuple[list[int], Settings, Array]:
        """Join the distinct lists of settings of each kind of batch.

        Returns the first batch with each list, all their settings, and the setting of each shot.
        """
        lists = {id(batch.settings): batch.settings for batch in self.batches}
        contents = {key: len(lists) > 1 and digest(own.to_tree()) for key, own in lists.items()}
        offsets: dict[Hashable, int] = {}
        listing = []
        positions = []
        length = 0
        for number, (batch, kind) in enumerate(zip(self.batches, kinds, strict=True)):
            key = (contents[id(batch.settings)], kind)
            if key not in offsets:
                offsets[key] = length
                length += len(batch.settings)
                listing.append(number)
            positions.append(batch.setting_of.astype(np.intp) + offsets[key])
        settings = concatenate([self.batches[number].settings for number in listing])
        return listing, settings, np.concatenate(positions)

    def _sort(self, design: Design, setting_of: Array) -> SortedShots:
        """Within a setting, the shots of one job and of one randomization come together."""
        batch_of = compact(np.arange(len(self.batches))).repeat(list(map(len, self.batches)))
        units = [self.units.twirl_of, self.units.job_of[batch_of]]
        keys = [key for key in units if key is not None and (key[1:] < key[:-1]).any()]
        place = design.place[setting_of]
        order = np.lexsort([*keys, place]) if keys or (np.diff(place) < 0).any() else None
        words = self.words
        totals = self.totals
        flips = None
        flip_row = design.settings.zone_of
        if design.flips is not None:
            flips = np.array([pack_row(row[setting_of]) for row in design.flips])
            if totals is None:
                words = words ^ flips[flip_row]
            else:
                totals = np.where(design.flips[0, setting_of], self._width - totals, totals)
        if (stored := self._stored_flips()) is not None:
            flips = stored if flips is None else stored ^ flips[flip_row[: len(stored)]]
            flip_row = np.arange(self._width) % len(stored)
        noise = np.array([batch.detection_noise for batch in self.batches])
        positions = np.arange(len(place))
        as_given = SortedShots(
            self.units,
            design,
            words,
            flips,
            flip_row,
            positions,
            batch_of,
            self.missing,
            totals,
            noise,
        )
        return as_given if order is None else as_given._chosen(design, order)

    def _stored_flips(self) -> Array | None:
        if all(batch.flips is None for batch in self.batches):
            return None
        rows = max(len(self.words), 1)
        no_flips = (np.zeros((rows, batch.words.shape[1]), np.uint64) for batch in self.batches)
        pairs = zip(self.batches, no_flips, strict=True)
        return self._joined([none if b.flips is None else b.flips for b, none in pairs])


@dataclass(frozen=True, eq=False)
class SortedShots:
    """Shots in the order of a design's settings, with bits flipped where an axis was reversed."""

    units: Units
    design: Design
    words: Array
    flips: Array | None  # packed rows: the shots in which the detector saw the opposite bit
    flip_row: Array  # of each qubit
    positions: Array  # of each shot in the records
    batch_of: Array
    missing: Array | None  # like ``words``
    totals: Array | None  # of each shot, if ``words`` has no rows
    noise_of_batch: Array  # the detection noise on its totals
    cache: dict[Any, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def bounds(self) -> Array:
        """The first shot of each setting, and then their number."""
        return np.concatenate([[0], np.cumsum(self.design.counts)]).astype(np.int64)

    @cached_property
    def setting_of(self) -> Array:
        return np.arange(len(self.design)).repeat(np.diff(self.bounds))

    def names(self, unit: Unit | None, shots: Array | slice = slice(None)) -> Array:
        return self.units.names(unit)[self.positions[shots]]

    def imagined(self, seed: int) -> SortedShots:
        """Put random outcomes in place of the real ones."""
        if self.totals is not None:
            totals = imagined_totals(self.names(None), len(self.flip_row), seed)
            return replace(self, totals=totals, cache={})
        bits = imagined_bits(self.names(None), np.arange(len(self.words)), seed)
        return replace(self, words=np.array(list(map(pack_row, bits))), cache={})

    def of(self, design: Design) -> SortedShots:
        """The shots of this design, or of one of its strata."""
        if not isinstance(design, Stratum):
            return self
        if design not in self.cache:
            is_chosen = design.lifted(np.ones(len(design))) > 0
            chosen = np.flatnonzero(is_chosen[self.setting_of])
            self.cache[design] = self._chosen(design, chosen)
        return self.cache[design]

    def regrouped(self, labels: Array) -> tuple[SortedShots, Array]:
        """Make each label within each setting a setting of its own. Also list one shot of each."""
        first, cell_of = group_by([self.setting_of, labels])
        settings = self.setting_of[first]
        sources = self.design.sources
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
            cache={},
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
        if "masks" not in self.cache:
            is_one_each = not self.design.num_repeated
            self.cache["masks"] = (
                letters.masks if is_one_each else letters.masks_at(self.setting_of)
            )
        return self.cache["masks"]

    def hamming_weights(self, qubits: Array) -> Array:
        """Count each shot's ones. The last count is kept, as spin moments all ask for one."""
        if self.totals is not None:
            return self.totals.astype(np.intp)
        last = self.cache.get("ones")
        if last is None or not np.array_equal(last[0], qubits):
            ones = np.zeros(len(self), dtype=np.min_scalar_type(len(qubits)))
            for qubit in qubits:
                ones += unpack(self.words[qubit], 0, len(self))
            last = self.cache["ones"] = (qubits, ones)
        return last[1]


def imagined_bits(names: Array, qubits: Array, seed: int) -> Iterator[Array]:
    """Yield random bits for each qubit, which are the same for the same shot in any analysis."""
    words = cache(lambda number: hashed(names, seed, number))
    for qubit in qubits.tolist():
        yield (words(qubit // 64) >> np.uint64(qubit % 64) & np.uint64(1)).astype(np.uint8)


def imagined_totals(names: Array, size: int, seed: int) -> Array:
    words = (
        hashed(names, seed, at // 64) << np.uint64(max(at + 64 - size, 0))
        for at in range(0, size, 64)
    )
    return add_all(np.bitwise_count(word).astype(float) for word in words)


def _take(words: Array, shots: Array) -> Array:
    low = int(shots.min())
    high = int(shots.max()) + 1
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
