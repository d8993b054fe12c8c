"""Choose the engine for some records and a kernel, and run it in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._arrays import Array, slices
from .._checks import one_of
from ..controls.settings import CircuitSettings
from ..controls.space import AxisSpace, Space
from ..controls.symmetric import expand_for
from ..controls.visibility import Hidden
from ..kernels.fitted import fitted_groups
from ..kernels.given import given_groups
from ..kernels.kernel import Kernel
from ..kernels.shadow import shadow_groups
from ..kernels.symmetric import expand_unshared
from ..observables.table import Observables
from ..records.records import Records
from .pauli import PauliEngine, PauliShadowEngine
from .raw import RawEngine
from .readout import Readout
from .scatter import DrawsEngine, Engine, Estimates, SettingsEngine
from .shots import PauliShots, Shots, SortedShots, shots_of

MAX_COVARIANCE_OBSERVABLES = 4096
_BATCH_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Observables on records. ``kernel`` is "fitted", "shadow" or a kernel of the user's own."""

    records: Records
    table: Observables
    kernel: str | Kernel = "fitted"
    mitigate: bool = True

    @classmethod
    def of(
        cls, records: Records, table: Observables, kernel: str | Kernel, mitigate: bool | None
    ) -> Evaluation:
        """Take the user's ``mitigate_readout``, where ``None`` means wherever possible."""
        one_of(mitigate, "mitigate_readout", (None, True, False))
        if mitigate and not all(batch.calibration for batch in records._batches):
            raise ValueError(
                "mitigate_readout=True, but some of these shots have no readout calibration. "
                "Take them with run(..., mitigate_readout=True)."
            )
        return cls(records, table, kernel, mitigate is not False)

    @property
    def space(self) -> Space | None:
        """The space of the shadow kernel, if that is used.

        Settings that were not drawn uniformly are their own ensemble, and the shadow kernel of
        that ensemble is the fitted one.
        """
        return shots_of(self.records).drawn_from if self.kernel == "shadow" else None

    @property
    def is_mitigated(self) -> bool:
        return self.mitigate and any(batch.calibration for batch in self.records._batches)

    def run(self, errors: bool = True) -> tuple[Estimates, Hidden]:
        """Return the estimates, and a tally of what they leave out."""
        table, hidden = self.prepared()
        found = Estimates.zeros(len(table))
        found.values[:] = table.constants
        varying = table.varying()
        if not varying.any():
            return found, hidden
        engine = self._engine(table)
        quick = engine.is_quick(table)
        for owners in self._batches(table, engine, quick, varying):
            tally, some = Hidden(len(owners)), table.select(owners)
            if quick[owners[0]]:
                part = engine.quick(some, tally, errors)
            else:
                part = engine.scatter(some, tally).summed()
            for totals, column in zip(found, part, strict=True):
                totals[owners] += column
            hidden.absorb(tally, owners)
        if self.space is not None and not isinstance(engine, PauliEngine):
            hidden = self._never_seen(self.space, table, hidden)
        return found, hidden

    def covariance(self) -> Array:
        """The covariances that the data show. The diagonal lacks any worst-case bounds."""
        table = self.prepared()[0]
        if len(table) > MAX_COVARIANCE_OBSERVABLES:
            raise ValueError(
                f"A covariance matrix of {len(table):,} observables is past the limit of "
                f"{MAX_COVARIANCE_OBSERVABLES:,}. Estimate the sums that you need as observables."
            )
        engine = self._engine(table)
        blocks = list(slices(len(table), 2 * _BATCH_ENTRIES // engine.num_samples))

        def shares(block: slice) -> Array:
            some = table.select(np.arange(len(table))[block])
            return engine.scatter(some, Hidden(len(some))).shares

        matrix = np.zeros((len(table), len(table)))
        for number, rows in enumerate(blocks):
            first = shares(rows)
            matrix[rows, rows] = first @ first.T
            for columns in blocks[:number]:
                matrix[rows, columns] = first @ shares(columns).T
                matrix[columns, rows] = matrix[rows, columns].T
        return matrix

    def prepared(self) -> tuple[Observables, Hidden]:
        """Expand the symmetric observables that these settings only see as Pauli strings."""
        shots, space = shots_of(self.records), self.space
        if not self.table.symmetric:
            return self.table, Hidden(len(self.table))
        if space is None:
            settings = shots.by_setting.design.settings
            return expand_unshared(settings, self.table), Hidden(len(self.table))
        # The draws may by chance share an axis across zones, but the ensemble does not.
        spread = [
            owner
            for owner, item in self.table.symmetric.items()
            if isinstance(space, AxisSpace) and len(item._zones(space.zone_of)) > 1
        ]
        return expand_for(space, self.table.expanded(spread))

    def _engine(self, table: Observables) -> Engine:
        shots, space = shots_of(self.records), self.space
        if isinstance(self.kernel, Kernel):
            source = partial(given_groups, self.kernel, shots.by_setting.design)
            return SettingsEngine(shots.by_setting, source, self._readout(shots.by_setting))
        paulis = None if table.symmetric or self.is_mitigated else shots.paulis
        if space is not None:
            return self._shadow_engine(shots, space, paulis)
        if paulis is not None:
            return PauliEngine(shots, paulis)
        if self.is_mitigated or isinstance(shots.settings, CircuitSettings):
            source = partial(fitted_groups, shots.by_setting.design)
            return SettingsEngine(shots.by_setting, source, self._readout(shots.by_setting))
        return RawEngine(shots.by_setting)

    def _shadow_engine(self, shots: Shots, space: Space, paulis: PauliShots | None) -> Engine:
        if paulis is not None and isinstance(space, AxisSpace) and space.letter_odds is not None:
            return PauliShadowEngine(shots, paulis, space)
        design = shots.by_draw.design
        source = partial(shadow_groups, space, design.settings, 1 / (len(design) * design.counts))
        return DrawsEngine(shots.by_draw, source, self._readout(shots.by_draw))

    def _readout(self, shots: SortedShots) -> Readout | None:
        return Readout(shots) if self.is_mitigated else None

    def _never_seen(self, space: Space, table: Observables, hidden: Hidden) -> Hidden:
        """With finitely many settings the draws can miss a term, whose kernel is then 0."""
        if isinstance(space, AxisSpace) and any(axes is None for axes in space.choices):
            return hidden
        tally = Hidden(len(table))
        for _ in fitted_groups(shots_of(self.records).by_setting.design, table, tally):
            pass
        return tally

    @staticmethod
    def _batches(
        table: Observables, engine: Engine, quick: Array, varying: Array
    ) -> Iterator[Array]:
        if quick.any():
            yield np.flatnonzero(quick)
        rest = np.flatnonzero(varying & ~quick)
        size = _BATCH_ENTRIES // max(engine.num_samples, 8 * table.num_qubits)
        yield from (rest[chunk] for chunk in slices(len(rest), size))
