"""What tuned kernels need of the shots: folds, and the moments from which they learn."""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, group_by, members, slices
from ...kernels.tuned.cross_fitting import FOLDS
from ...kernels.tuned.learning import Moments
from ...kernels.tuned.model import Model
from ...kernels.weights import Combined, Modelled
from ..shots import SortedShots
from ..sums.outcomes import ReadOutcomes
from ..sums.packed import sums_of
from ..uncertainty.influences import Unit
from .clusters import runs_of

_RUN_SHOTS = 4096
_MIN_SPLIT = 6  # A setting with fewer shots goes whole into one fold, and keeps its error bar.


class Folded(NamedTuple):
    """Shots sorted by fold within each setting. Each such cell is a setting of the design."""

    shots: SortedShots
    fold_of: Array  # of each cell
    setting_of: Array


def folded(shots: SortedShots) -> Folded:
    """Deal at random, since shots from counts come sorted. Equal shots are dealt alike.

    The shots of one randomization are not independent, and stay together.
    """
    head = shots.words[:, :256] if shots.totals is None else shots.totals[:4096]
    rng = np.random.default_rng(zlib.crc32(head.tobytes()))
    setting_of = shots.setting_of
    units = runs_of(shots, Unit.SHOT)
    turn = np.empty(len(units.sizes), dtype=np.intp)
    turn[np.lexsort([rng.random(len(turn)), units.settings_of])] = np.arange(len(turn))
    is_split = np.bincount(units.settings_of)[units.settings_of] >= _MIN_SPLIT
    fold = (np.where(is_split, turn, units.settings_of) % FOLDS).repeat(units.sizes.astype(np.intp))
    regrouped, first = shots.regrouped(fold)
    return Folded(regrouped, fold[first], setting_of[first])


def moments_of(model: Model, outcomes: ReadOutcomes, place: Array) -> Moments:
    """Gather the shots of each setting under the model's setting ``place``, or skip them if −1."""
    shots = outcomes.shots
    layout = model.layout
    totals = np.zeros(len(model.sum_of))
    products = np.zeros(layout.num_pairs)
    for run in slices(len(shots), _RUN_SHOTS):
        cells, starts, lengths = np.unique(
            shots.setting_of[run], return_index=True, return_counts=True
        )
        is_used = (place[cells] >= 0) & (layout.sizes[place[cells]] > 0)
        settings = place[cells[is_used]]
        starts = starts[is_used]
        lengths = lengths[is_used]
        if not len(settings):
            continue
        alike = members(group_by([layout.sizes[settings], lengths])[1])
        entries = [layout.entries_of(settings[same]) for same in alike]
        wanted = np.unique(model.sum_of[np.concatenate([own.ravel() for own in entries])])
        values = _values(model, outcomes, wanted, run)
        for same, own in zip(alike, entries, strict=True):
            rows = np.searchsorted(wanted, model.sum_of[own])
            columns = starts[same, None] + np.arange(lengths[same[0]])
            seen = values[rows[:, :, None], columns[:, None]]
            np.add.at(totals, own, seen.sum(axis=2))
            np.add.at(products, layout.pairs_of(settings[same]), seen @ seen.swapaxes(1, 2))
    counts = np.bincount(place[place >= 0], shots.design.counts[place >= 0], len(model.design))
    return Moments(counts, totals, products)


def _values(model: Model, outcomes: ReadOutcomes, wanted: Array, shots: slice) -> Array:
    """Write out some of the model's sums, shape (sums, shots)."""
    rows = []
    for piece, first in zip(model.pieces, model.first_sums, strict=False):
        own = wanted[(wanted >= first) & (wanted < first + len(piece.leaders))] - first
        if len(own):
            is_whole = isinstance(piece.block, Combined | Modelled)
            terms = np.flatnonzero(is_whole | np.isin(piece.sum_of, own))
            block = piece.block if is_whole else piece.block.take(terms)
            values = sums_of(block, outcomes).completed(shots)
            if isinstance(piece.block, Modelled):
                rows.append(values[own] * piece.scales[own, None])
            else:
                rows.append(piece.add_up(terms, values, own))
    return np.vstack(rows)
