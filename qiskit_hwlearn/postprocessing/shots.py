"""All that an analysis sees of some records: one table of shots, sorted by setting."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._arrays import Array, compact, first_equal, group_by
from .._bits import pack_row, unpack
from .._hashing import digest, hashed, text_hash
from ..controls.protocol.estimating import concatenate
from ..model.design import Design
from ..plans.origin import Purpose
from ..records.batch import Batch, GateNoise
from ..records.labels import POINT, joined_label, label_groups, label_names
from ..records.records import Records
from .outcomes import Bits, ShotRun
from .readout import Reading, Readout

_RUN_FLOATS = 2**19  # A run of this many outcomes stays in the processor's cache.
_LEAST_RUN = 256


class Unit(Enum):
    """What counts as one independent sample. The name of a label can stand for its values, too."""

    SHOT = auto()  # or a randomization, for twirled shots
    SETTING = auto()  # a setting in one job
    DRAW = auto()  # a random setting, in whichever job


class RunState(NamedTuple):
    name: str | None
    number: Any
    wires: list[int] | None


@dataclass(frozen=True, eq=False)
class Shots:
    """The shots of one state, at one noise factor. Those of one job or twirl follow each other."""

    design: Design
    readouts: list[Readout]  # of each pool of the design
    unit: Unit | str
    _batches: Sequence[Batch]
    _positions: Array  # of each shot in the batches
    _bits: Bits

    @classmethod
    def of(cls, records: Records, mitigate: bool = False) -> Shots:
        """Sort the shots, once for as long as the records live."""
        known = _SORTED.setdefault(records, {})
        if mitigate not in known:
            known[mitigate] = _sorted(records._batches, mitigate, Unit.SHOT)
        return known[mitigate]

    def __len__(self) -> int:
        return len(self._positions)

    # What they are

    @property
    def settings(self) -> Any:
        return self.design.settings

    @property
    def num_qubits(self) -> int:
        return self._batches[0].settings.num_qubits

    @property
    def purposes(self) -> list[Purpose]:
        """How the settings of each job were chosen."""
        return [batch.purpose for batch in self._batches]

    @cached_property
    def drawn_from(self) -> Any:
        """The space from which all settings were drawn uniformly, if there is one."""
        spaces = list(dict.fromkeys(purpose.drawn_from for purpose in self.purposes))
        names = {json.dumps(space and space.to_tree()) for space in spaces if spaces[1:]}
        return spaces[0] if len(names) <= 1 else None

    @property
    def zones_by_job(self) -> list[Array]:
        return [batch.settings.zone_of for batch in self._batches]

    @cached_property
    def gate_noise(self) -> GateNoise | None:
        """That of the noisiest job, if all have one."""
        known = [batch.gate_noise for batch in self._batches if batch.gate_noise]
        return (
            max(known, key=lambda own: sum(own.errors))
            if len(known) == len(self._batches)
            else None
        )

    @property
    def state(self) -> RunState:
        """Which point of a sweep this is, and where its qubits were, as far as that is stored."""
        first = self._batches[0]
        numbers = (
            np.unique(joined_label(self._batches, POINT)) if POINT in first.labels else np.zeros(0)
        )
        number = numbers[0].item() if len(numbers) == 1 else None
        return RunState(first.state, number, first.provenance.get("physical_qubits"))

    @property
    def are_totals(self) -> bool:
        """Whether only the number of ones in each shot is known."""
        return self._bits.totals is not None

    @property
    def detection_noise(self) -> float:
        return max(batch.detection_noise for batch in self._batches)

    @property
    def are_corrected(self) -> bool:
        return any(readout.calibration for readout in self.readouts)

    @property
    def are_twirled(self) -> bool:
        return any(batch.twirl_of is not None for batch in self._batches)

    @property
    def num_twirls(self) -> int:
        """With no twirling, each shot is a randomization of its own."""
        return len(np.unique(self.names(Unit.SHOT))) if self.are_twirled else len(self)

    @property
    def are_selected(self) -> bool:
        return any(batch.is_selected for batch in self._batches)

    @property
    def have_losses(self) -> bool:
        return self._bits.missing is not None

    @cached_property
    def reach(self) -> Array:
        """The largest size of each qubit's outcome, shape (qubits + 1, pools)."""
        return np.transpose([readout.reach for readout in self.readouts])

    @property
    def dead_qubits(self) -> Array:
        """Those whose readout no calibration can invert."""
        return reduce(np.intersect1d, (np.array(own.dead, dtype=int) for own in self.readouts))

    def refuse_dead(self, qubits: Array) -> None:
        if calibration := self.readouts[0].calibration:
            calibration.check_invertible(np.intersect1d(qubits, self.dead_qubits))

    def refuse_crosstalk(self, qubits: Array) -> None:
        """For features that can only be corrected qubit by qubit."""
        for pair in filter(None, (own.flipping_together(qubits) for own in self.readouts)):
            raise ValueError(
                f"The calibration shows readout crosstalk between the qubits {pair}, and this "
                "quantity can only be corrected qubit by qubit. Estimate Pauli strings, which are "
                "corrected for it, or pass mitigate_readout=False. To accept the bias, state the "
                "rates yourself: records.with_readout_errors(records.readout_errors[0])."
            )

    # A column for each shot

    @cached_property
    def setting_of(self) -> Array:
        return np.arange(len(self.design)).repeat(np.diff(self.bounds()))

    @cached_property
    def batch_of(self) -> Array:
        lengths = list(map(len, self._batches))
        return compact(np.arange(len(lengths))).repeat(lengths)[self._positions]

    @cached_property
    def job_of(self) -> Array:
        return _jobs(self._batches)[self.batch_of]

    @cached_property
    def labels(self) -> dict[str, Array]:
        """The labels that vary, with their values numbered."""
        names = label_names(self._batches)
        groups = {name: label_groups(joined_label(self._batches, name)) for name in names}
        return {name: own[self._positions] for name, own in groups.items() if own.any()}

    def names(self, unit: Unit | str | None) -> Array:
        """Name the unit of each shot, or with ``None`` the shot itself.

        Names come from what the records store, so a unit has the same in every analysis.
        """
        if isinstance(unit, str):
            return hashed(self._batches[0].job_name, text_hash(unit), self.labels[unit])
        return _names(self._batches, unit)[self._positions]

    def ones(self, qubits: Array) -> Array:
        """The number of ones that each shot shows on some qubits."""
        return self._bits.ones(qubits)[: len(self)]

    def outcomes(self, qubits: Array) -> Array:
        """The y of some qubits in all shots: corrected, and 0 where it was not read."""
        runs = self.runs(np.array([0, len(self)]), len(qubits))
        return np.hstack([run.outcomes(qubits) for run in runs])

    @cached_property
    def importance(self) -> Array | None:
        """That of each shot, where post-selection has kept some outcomes more often."""
        if self.are_totals or not any(readout.has_importance for readout in self.readouts):
            return None
        runs = self.runs(np.array([0, len(self)]), self.num_qubits)
        parts = (np.ones(r.bounds[-1]) if r.importance is None else r.importance for r in runs)
        return np.concatenate(list(parts))

    def are_whole(self, qubits: Array) -> Array:
        """Mark the shots that read all these qubits."""
        runs = self.runs(np.array([0, len(self)]), 1)
        return np.concatenate([run.are_whole(qubits) for run in runs]) > 0

    # Cells and runs

    def bounds(self, is_pooled: bool = False) -> Array:
        """The first shot of each setting or pool, and then their number."""
        return self.design.pool_bounds if is_pooled else self.design.bounds

    @cached_property
    def cluster_bounds(self) -> Array | None:
        """The same for the shots of one setting and one unit, unless each shot is a unit."""
        are_lone = len(self.design) == len(self) and self.unit is not Unit.DRAW
        is_a_label = isinstance(self.unit, str)
        if (self.unit is Unit.SHOT and not self.are_twirled) or (are_lone and not is_a_label):
            return None
        names = self.names(self.unit)
        is_first = np.append(True, names[1:] != names[:-1])
        is_first[self.bounds()[:-1]] = True
        return np.append(np.flatnonzero(is_first), len(self))

    def runs(self, bounds: Array, width: int, window: slice | None = None) -> Iterator[ShotRun]:
        """Go through the shots, or some of them, in runs that each lie in one pool."""
        window = window or slice(0, len(self))
        length = max(_RUN_FLOATS // width, _LEAST_RUN)
        edges = np.clip(self.design.pool_bounds, window.start, window.stop)
        for pool in np.flatnonzero(np.diff(edges)).tolist():
            for start in range(edges[pool], edges[pool + 1], length):
                shots = slice(start, min(start + length, edges[pool + 1]))
                yield ShotRun(self._bits, self._masks, self.readouts[pool], pool, shots, bounds)

    @cached_property
    def _masks(self) -> Callable[[Array], Array]:
        """Turns sets of settings into sets of shots."""
        counts = self.design.counts.astype(np.intp)
        known: dict[int, tuple[Array, Array]] = {}

        def of_shots(masks: Array) -> Array:
            if id(masks) not in known:
                rows = (unpack(row, 0, len(counts)).repeat(counts) for row in masks)
                known[id(masks)] = masks, np.array(list(map(pack_row, rows)))
            return known[id(masks)][1]

        return of_shots if len(counts) < len(self) else lambda masks: masks

    # Other views of the same shots

    @cached_property
    def by_draw(self) -> Shots:
        """Sort by random draw. One that was measured in several jobs is still one."""
        return _sorted(self._batches, self.are_corrected, Unit.DRAW)

    @property
    def by_setting(self) -> Shots:
        return _sorted(self._batches, self.are_corrected, Unit.SHOT)

    def with_unit(self, unit: Unit | str) -> Shots:
        """Take errors over other units. Random draws stay the units where they are."""
        if unit == self.unit or self.unit is Unit.DRAW:
            return self
        if isinstance(unit, Unit):
            return replace(self, unit=unit)
        if unit not in self.labels:
            return self
        return replace(self._reordered(np.lexsort([self.labels[unit], self.setting_of])), unit=unit)

    def regrouped(self, groups: Array) -> tuple[Shots, Array]:
        """Make each group within each setting a setting of its own. Also list one shot of each."""
        first, cell_of = group_by([self.setting_of, groups])
        settings = self.setting_of[first]
        listed = self.settings.take(settings)
        design = Design(listed, np.bincount(cell_of), False, self.design.pool_of[settings])
        return replace(self._reordered(np.argsort(cell_of, kind="stable")), design=design), first

    def take(self, is_kept: Array) -> Shots:
        if is_kept.all():
            return self
        marks = np.zeros(len(self), dtype=bool)
        marks[self._positions] = is_kept
        parts = np.split(marks, np.cumsum(list(map(len, self._batches)))[:-1])
        batches = [b.take(own) for b, own in zip(self._batches, parts, strict=True) if own.any()]
        is_drawn = self.unit is Unit.DRAW
        taken = _sorted(batches, self.are_corrected, Unit.DRAW if is_drawn else Unit.SHOT)
        return taken.with_unit(self.unit if isinstance(self.unit, Unit) else Unit.SHOT)

    def imagined(self, seed: int) -> Shots:
        """Put random outcomes in place of the real ones, the same for a shot in any analysis."""
        return replace(self, _bits=self._bits.imagined(self.names(None), self.num_qubits, seed))

    def of_calibration(self, pool: int) -> Shots:
        """The wrong bits in a twirled calibration, as shots of one setting."""
        readout = self.readouts[pool]
        calibration = readout.calibration
        assert calibration is not None
        words, count = readout.flips
        batch = Batch(
            self.settings.take(slice(1)),
            np.zeros(count, dtype=np.uint8),
            words[:-1],
            identity=str(hash(calibration.as_taken)),
            twirl_of=np.arange(count) // readout.shots_per_twirl,
        )
        return _sorted([batch], False, Unit.SHOT)

    def _reordered(self, order: Array) -> Shots:
        return replace(self, _positions=self._positions[order], _bits=self._bits.take(order))


_SORTED: WeakKeyDictionary[Records, dict[bool, Shots]] = WeakKeyDictionary()


def _sorted(batches: Sequence[Batch], mitigate: bool, unit: Unit) -> Shots:
    pools = [Reading.of(batch, mitigate) for batch in batches]
    numbers = {pool: number for number, pool in enumerate(dict.fromkeys(pools))}
    readouts = [Readout(pool, batches[0].settings.num_qubits) for pool in numbers]
    pool_of = np.array([numbers[pool] for pool in pools])
    listing, listed_of = _distinct_lists(batches, pool_of, unit)
    lists = [batches[number].settings for number in listing]
    listed = concatenate(lists)
    draws = np.concatenate([batches[n].draws for n in listing]) if unit is Unit.DRAW else None
    counts = np.bincount(listed_of, minlength=len(listed))
    design = Design(listed, counts, None, pool_of[listing].repeat(list(map(len, lists))), draws)
    dead = [readouts[pool].dead for pool in pool_of]
    bits = Bits.of(batches, dead, listed, listed_of).flipped(design, listed_of)
    shots = Shots(design, readouts, unit, batches, np.arange(len(listed_of)), bits)
    keys = [first_equal(shots.names(Unit.SHOT))] if shots.are_twirled else []
    keys += [shots.job_of, design.place[listed_of]]
    keys = [key for key in keys if (key[1:] < key[:-1]).any() or key is keys[-1]]
    is_sorted = len(keys) == 1 and (keys[0][1:] >= keys[0][:-1]).all()
    return shots if is_sorted else shots._reordered(np.lexsort(keys))


def _distinct_lists(batches: Sequence[Batch], pool_of: Array, unit: Unit) -> tuple[Array, Array]:
    """Many jobs share their list of settings.

    Returns the first batch with each list, and the place of each shot's setting in all of those.
    """
    lists = {id(batch.settings): batch.settings for batch in batches}
    contents = {key: len(lists) > 1 and digest(own.to_tree()) for key, own in lists.items()}
    offsets: dict[Hashable, int] = {}
    listing = []
    places = []
    length = 0
    for number, batch in enumerate(batches):
        draws = batch.draw_names if unit is Unit.DRAW else None
        key = (contents[id(batch.settings)], pool_of[number], draws is None or draws.tobytes())
        if key not in offsets:
            offsets[key] = length
            length += len(batch.settings)
            listing.append(number)
        places.append(batch.setting_of.astype(np.intp) + offsets[key])
    return np.array(listing), np.concatenate(places)


def _jobs(batches: Sequence[Batch]) -> Array:
    """The first batch of each batch's job."""
    return compact(first_equal(np.array([batch.job_name for batch in batches])))


def _names(batches: Sequence[Batch], unit: Unit | None) -> Array:
    def of_batch(batch: Batch) -> Array:
        if unit is Unit.SETTING:
            return hashed(batch.job_name, batch.settings.hashes())[batch.setting_of]
        if unit is Unit.DRAW:
            return batch.draws[batch.setting_of]
        return batch.twirl_names() if unit is Unit.SHOT else batch.shot_names()

    return np.concatenate(list(map(of_batch, batches)))
