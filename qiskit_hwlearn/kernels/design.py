"""Settings with their shot counts, in the form that kernels are fitted to."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from .._arrays import Array
from ..controls.settings import AxisSettings, Settings
from .regression import Regression

_CACHE_BYTES = 2**27


class Design:
    """The settings that have shots: those with several first, then those with one.

    Args:
        merge: Whether equal settings become one. Random draws must stay apart for the shadow
            kernel, whose error bar is taken over draws.
    """

    def __init__(self, listed: Settings, counts: Array, merge: bool = True) -> None:
        self._flips: Array | None = None
        if isinstance(listed, AxisSettings):
            listed, self._flips = listed.canonical()
        first, group = listed.groups() if merge else (np.arange(len(listed)),) * 2
        totals = np.bincount(group, counts)
        # Keeping the given order, where possible, spares sorting the shots.
        order = np.lexsort([first, totals == 1, totals == 0])[: np.count_nonzero(totals)]
        number = np.full(len(totals), -1)
        number[order] = np.arange(len(order))
        unchanged = np.array_equal(first[order], np.arange(len(listed)))
        self.settings = listed if unchanged else listed.take(first[order])
        self.counts = totals[order]
        self.place = number[group]  # of each listed setting, -1 if it has no shot
        self.num_repeated = int(np.count_nonzero(self.counts != 1))
        self._regressions: dict[Hashable, Regression] = {}
        self._bytes = 0
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def letters(self) -> Array | None:
        """The letter of each (zone, setting), if all axes are X, Y or Z."""
        settings = self.settings
        if not isinstance(settings, AxisSettings) or settings.letters is None:
            return None
        return np.array([settings.letters[row] for row in settings.index])

    def reversed_on(self, qubit: int) -> Array | None:
        """Which listed settings had this qubit's axis reversed, so that its bits must flip."""
        if self._flips is None or not isinstance(self.settings, AxisSettings):
            return None
        return self._flips[self.settings.zone_of[qubit]]

    def signs(self, supports: Array) -> Array:
        """The sign (terms, listed settings) that this gives each parity."""
        if self._flips is None or not isinstance(self.settings, AxisSettings):
            return np.ones((1, 1))
        return 1.0 - 2.0 * np.logical_xor.reduce(
            self._flips[self.settings.zone_of[supports]], axis=1
        )

    def regression(self, key: Hashable, build: Callable[[], Regression]) -> Regression:
        """Keep regressions for later calls, within a fixed amount of memory."""
        with self._lock:
            found = self._regressions.get(key)
        if found is None:
            found = build()
            with self._lock:
                if key not in self._regressions and self._bytes + found.nbytes <= _CACHE_BYTES:
                    self._regressions[key] = found
                    self._bytes += found.nbytes
        return found
