"""All states of a few qubits that the shots allow, and what holds for each of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._checks import distinct_qubits, miss_probability
from ..analyses.subsystems import check_resolved
from ..controls.errors import InvisibleObservableError
from ..observables.reading import ObservablesLike
from ..postprocessing.coordinates import Scan, points_along
from ..postprocessing.options import By, ByFactor, Extrapolate, Options
from ..records.records import Records
from .patch import as_rows, visible_on
from .region import Region, lower_root

MAX_PATCH_QUBITS = 5
# A sample covariance of d values needs several times d shots. The trial is in benchmarks/README.md.
_IMAGINED_FOR_EACH_VALUE = 2


class ConsistentStates:
    """What :func:`consistent_states` returns.

    Each method gives the extreme of some quantity over all these states. With probability 1 − δ
    the true state is among them, and then every bound holds, however many you ask for and in
    whatever way you chose them. For a scan, each has the axes of the scan in front.

    Attributes:
        qubits: Those of the patch, ascending.
        delta: δ.
    """

    def __init__(
        self,
        regions: list[Region],
        scan: Scan | None,
        qubits: Array,
        delta: float,
        read: Callable[..., Any],
    ) -> None:
        self.qubits = tuple(qubits.tolist())
        self.delta = delta
        self._regions = regions
        self._scan = scan
        self._read = read

    @property
    def points(self) -> Any:
        """As :attr:`Result.points`."""
        return points_along(self._scan.dimensions if self._scan else ())

    def bounds(
        self, observables: ObservablesLike, *, laid_out: bool | None = None
    ) -> tuple[Array, Array]:
        """Bound expectation values, whether they are visible or not.

        Args:
            observables: One or a nested list, on all qubits of the records. They may act only on
                those of the patch.
            laid_out: As in :func:`estimate`.

        Returns:
            The lowest and the highest values, each in the shape of the observables. For complex
            ones these are the corners of a rectangle.
        """
        table = self._read(observables, laid_out=laid_out)
        outside = np.setdiff1d(np.arange(table.num_qubits), self.qubits)
        if (is_outside := table.act_on(outside)).any():
            raise ValueError(
                f"{table.name(int(is_outside.argmax())).capitalize()} acts outside the qubits "
                f"{list(self.qubits)}. Call consistent_states with all of its qubits, or bound "
                "its terms patch by patch."
            )
        rows = as_rows(table.expanded().with_constants(), np.array(self.qubits), len(table))

        def extremes(sign: int, region: Region) -> Array:
            found = np.array([sign * region.least(sign * row) for row in rows]) + 0.0
            return (found.view(complex) if table.is_complex else found).reshape(table.given_shape)

        return self._at_each_point(partial(extremes, 1)), self._at_each_point(partial(extremes, -1))

    def min_negativity(self, qubits: Sequence[int]) -> Array:
        """The least negativity, (‖ρ^Γ‖₁ − 1) / 2, between some qubits and the rest of the patch.

        A value above 0 proves that the two parts are entangled. A Bell pair has ½.

        Args:
            qubits: Those that Γ transposes, numbered as in the records.
        """
        chosen = distinct_qubits(qubits, "qubits")
        if not set(chosen) < set(self.qubits):
            raise ValueError(
                f"qubits is {list(chosen)}, which does not cut the patch {list(self.qubits)} in "
                "two. Give some of its qubits, but not all, numbered as in the records."
            )
        places = np.searchsorted(self.qubits, chosen)
        return self._at_each_point(lambda region: region.least_negativity(places))

    def min_purity(self) -> Array:
        """The least tr ρ² of the patch."""
        return self._at_each_point(Region.least_purity)

    def max_entropy(self) -> Array:
        """The largest von Neumann entropy of the patch, in bits."""
        return self._at_each_point(Region.most_entropy)

    def _at_each_point(self, extreme: Callable[[Region], Any]) -> Array:
        found = np.array(list(map(extreme, self._regions)))
        return (self._scan.spread(found) if self._scan else found[0])[()]

    def __repr__(self) -> str:
        seen, count = self._regions[0].rows.shape
        points = f" at {len(self._regions):,} points" if self._scan else ""
        return (
            f"<ConsistentStates of the qubits {list(self.qubits)}{points}, with delta="
            f"{self.delta:g}: the shots show {seen} of their {count - 1} Pauli components>"
        )


def consistent_states(
    records: Records,
    qubits: Sequence[int],
    *,
    delta: float = 0.05,
    mitigate_readout: bool | None = None,
    extrapolate: Extrapolate = None,
    errors: str = "shots",
    by: By = None,
) -> ConsistentStates:
    """Find all states of a few qubits that agree with the shots, under any control.

    These are the density matrices whose visible means pass a χ² test against the estimates, after
    allowing for their bias bounds. As a state is positive, that limits the invisible means too.

    Args:
        records: The measured shots.
        qubits: The patch, of up to 5 qubits.
        delta: δ, the chance that the true state is left out, at any point of a scan.
        mitigate_readout: As in :func:`estimate`.
        extrapolate: As in :func:`estimate`.
        errors: As in :func:`estimate`.
        by: As in :func:`estimate`.

    Returns:
        The states, which give bounds on observables, the negativity, the purity and the entropy.

    Raises:
        ValueError: No state agrees with the shots.

    >>> counts = [{"00": 500, "11": 500}, {"01": 500, "10": 500}, {"00": 500, "11": 500}]
    >>> states = consistent_states(Records.from_counts(["X", "Y", "Z"], counts), [0, 1])
    >>> print(states.min_negativity([0]).round(2), np.round(states.bounds({"XY": 1, "YX": -1}), 1))
    0.49 [-0.  0.]
    """
    options = Options.read(records, mitigate_readout, extrapolate, errors, by)
    delta = miss_probability(delta)
    check_resolved(records, "their consistent states")
    patch = np.sort(distinct_qubits(qubits, "qubits", records.num_qubits))
    if len(patch) > MAX_PATCH_QUBITS:
        raise ValueError(
            f"A patch of {len(patch)} qubits is past the limit of {MAX_PATCH_QUBITS}, as the time "
            "for a bound grows about thirtyfold with each. Take smaller patches."
        )
    each = delta / (len(options.split(records)) if options.by else 1)
    regions, scan = options.at_each_point(
        records, lambda shots, _: _region(shots, patch, options, each)
    )
    return ConsistentStates(regions, scan, patch, delta, records._reader)


def _region(shots: ByFactor, patch: Array, options: Options, delta: float) -> Region:
    from scipy.special import chdtri

    rows, found = visible_on(shots, patch, options)
    if not len(rows):
        raise InvisibleObservableError(
            f"These records show nothing of the qubits {patch.tolist()} by themselves, so every "
            "state of them is allowed. Take a patch that holds all qubits which the settings mix."
        )
    added = found.imagined_variances(_IMAGINED_FOR_EACH_VALUE * len(rows))
    root = lower_root(found.covariance() + np.diag(added))
    radius = np.sqrt(chdtri(len(rows), delta))
    region = Region(rows, found.values, root, found.bias_bounds, radius)
    if (distance := region.distance()) > radius:
        raise ValueError(
            f"No state of the qubits {patch.tolist()} fits these shots: the best has χ² = "
            f"{distance**2:.4g}, and delta allows {radius**2:.4g}. The likely causes are a readout "
            "calibration that corrects too much, axes or a bit order other than stated, and a "
            "state that differs between settings, for which there is errors='settings'. Chance "
            f"does it in at most {delta:.2g} of all experiments. A smaller delta allows for that."
        )
    return region
