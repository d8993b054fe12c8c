"""Settings with their shot counts, in the form that kernels are fitted to."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, group_by, members
from ..controls.protocol.estimating import Settings
from ..model.terms import Operators
from .regression import Regression

_CACHE_BYTES = 2**27
# Looking for equal settings in a larger table costs more than the estimate, and finds few.
_MAX_MERGED_ENTRIES = 5_000_000


class Sources(NamedTuple):
    """Shots of unlike quality or origin, which may be better fitted apart."""

    of_setting: Array
    readout_noise: Array  # (sources, qubits): the factor by which mitigation raises a variance
    stay_apart: bool = False  # even where their settings are equal


class Design:
    """The settings that have shots: those with several first, then those with one.

    Args:
        merge: Whether equal settings become one, by default where that is quick. Random draws
            must stay apart for the shadow kernel, whose error bar is taken over draws.
        names: With ``merge=False``, settings of the same name still become one.
    """

    def __init__(
        self,
        listed: Settings,
        counts: Array,
        merge: bool | None = None,
        sources: Sources | None = None,
        names: Array | None = None,
    ) -> None:
        self._listed_zones = listed.zone_of
        listed, self.flips = listed.canonical()
        first = group = np.arange(len(listed))
        if merge is None:
            merge = len(listed) * (int(listed.zone_of.max()) + 1) <= _MAX_MERGED_ENTRIES
        if merge:
            first, group = listed.groups()
            if sources is not None and (sources.stay_apart or (sources.readout_noise != 1).any()):
                first, group = group_by([group, sources.of_setting])
        elif names is not None:
            _, first, group = np.unique(names, return_index=True, return_inverse=True)
        totals = np.bincount(group, counts)
        # Keeping the given order, where possible, spares sorting the shots.
        rank = (totals == 1) + 2 * (totals == 0)
        order = np.argsort(first + len(listed) * rank, kind="stable")[: np.count_nonzero(totals)]
        number = np.full(len(totals), -1)
        number[order] = np.arange(len(order))
        is_unchanged = np.array_equal(first[order], np.arange(len(listed)))
        self.settings = listed if is_unchanged else listed.take(first[order])
        self.counts = totals[order]
        self.place = number[group]  # of each listed setting, -1 if it has no shot
        self.num_repeated = int(np.count_nonzero(self.counts != 1))
        self.sources = sources and sources._replace(of_setting=sources.of_setting[first[order]])
        self._regressions: dict[Hashable, Regression] = {}
        self._bytes = 0
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def families(self) -> Array | None:
        axes = self.settings.as_axes()
        return None if axes is None else axes.families()

    @cached_property
    def strata(self) -> list[Stratum]:
        """Split the settings by source and by family, unless all are alike."""
        labels = [self.families, self.sources and self.sources.of_setting]
        keys = [key for key in labels if key is not None and key.min() != key.max()]
        return [Stratum(self, rows) for rows in members(group_by(keys)[1])] if keys else []

    @property
    def has_uneven_readout(self) -> bool:
        return self.sources is not None and bool((self.sources.readout_noise != 1).any())

    def lifted(self, by_setting: Array) -> Array:
        """Turn an array over these settings into one over those of the whole design."""
        return by_setting

    def signs(self, supports: Array) -> Array:
        """The sign (terms, listed settings) by which reversed axes change each parity."""
        if self.flips is None:
            return np.ones((1, 1))
        return 1.0 - 2.0 * np.logical_xor.reduce(self.flips[self._listed_zones[supports]], axis=1)

    def regression(self, operators: Operators, usable: Array | slice = slice(None)) -> Regression:
        """Fit to some of the settings, and keep the fit within a fixed amount of memory."""
        with self._lock:
            found = self._regressions.get(operators.key)
        if found is None:
            found = Regression(operators.rows(), self.counts[usable], operators.errors())
            with self._lock:
                if self._bytes + found.nbytes <= _CACHE_BYTES:
                    self._regressions[operators.key] = found
                    self._bytes += found.nbytes
        return found


class Stratum(Design):
    """Some of the settings of a design, in the same order."""

    def __init__(self, whole: Design, rows: Array) -> None:
        super().__init__(whole.settings.take(rows).simplified(), whole.counts[rows], merge=False)
        self.rows = rows
        self._whole_size = len(whole)
        self.readout_noise = np.ones(whole.settings.num_qubits)
        if whole.sources is not None:
            self.readout_noise = whole.sources.readout_noise[whole.sources.of_setting[rows[0]]]

    def lifted(self, by_setting: Array) -> Array:
        whole = np.zeros((*by_setting.shape[:-1], self._whole_size))
        whole[..., self.rows] = by_setting
        return whole
