"""What all results have: values, error bars, a covariance and intervals."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._arrays import Array, read_only
from .._checks import failure_probability, one_of
from .._hashing import hashed, text_hash
from ..records.labels import levels_of
from .estimates import Estimates

_SHOWN = 6


class Scan(NamedTuple):
    label: str
    points: Array
    has_shots: Array  # A selection may have left none at some points.

    @classmethod
    def of(cls, label: str, measured: Sequence[Any], emptied: Any = ()) -> Scan:
        points, place = levels_of(np.array([*measured, *emptied]))
        has_shots = np.isin(np.arange(len(points)), place[: len(measured)])
        return cls(label, read_only(points), has_shots)

    def spread(self, values: Any, blank: Any = np.nan) -> Array:
        """Give an array for the points that have shots a first axis for all points."""
        values = np.asarray(values)
        if self.has_shots.all():
            return values
        shape = (len(self.points), *values.shape[1:])
        filled = np.full(shape, blank, dtype=np.result_type(values, np.asarray(blank)))
        filled[self.has_shots] = values
        return filled


class Origin:
    """Where a result's numbers came from. It is no dataclass, so that ``asdict`` stops here."""

    def __init__(self, estimates: Estimates | None, scan: Scan | None, lack: str = "") -> None:
        self.estimates = estimates
        self.scan = scan
        self.lack = lack  # why there are no estimates

    def behind(self, shown: Sequence[Array]) -> Estimates:
        """Return the estimates, if the result still shows their values, errors and bounds."""
        if self.estimates is None:
            raise ValueError(self.lack)
        pairs = zip(shown, _columns(self.estimates), strict=True)
        if not all(np.array_equal(theirs, ours, equal_nan=True) for theirs, ours in pairs):
            raise ValueError(
                "The numbers of this result were changed by hand, so its shots no longer give "
                "their errors. Make the change inside the function of derive."
            )
        return self.estimates

    def __deepcopy__(self, memo: Any) -> Origin:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A result that goes to another process leaves its shots behind."""
        lack = (
            "This result was copied from another process, and no longer knows its shots. Call "
            "covariance or derive there, or save the records and analyse them here."
        )
        return Origin, (None, self.scan, self.lack or lack)


@dataclass(frozen=True, eq=False, repr=False)
class BaseResult:
    evs: Array
    stds: Array
    bias_bounds: Array | float = 0.0
    _origin: Origin | None = field(default=None, kw_only=True)
    _is_read_only: ClassVar[bool] = True

    @classmethod
    def _of(
        cls, estimates: Estimates, shape: tuple[int, ...], scan: Scan | None, **fields: Any
    ) -> Self:
        shape = shape if scan is None else (len(scan.points), *shape)
        if scan is not None and len(estimates) < np.prod(shape):
            estimates = _with_gaps(estimates, scan)
        shown = read_only if cls._is_read_only else np.copy
        arrays = (shown(column.reshape(shape))[()] for column in _columns(estimates))
        return cls(*arrays, _origin=Origin(estimates, scan), **fields)

    @property
    def points(self) -> Array | None:
        """With ``by=``, the label's value at each place along the first axis. Else ``None``."""
        return self._scan.points if self._scan else None

    def covariance(self) -> Array:
        """Estimate the covariance of the values, which share shots and calibrations.

        It is C_ij = Σ r_iu r_ju over the independent units u of the data, such as shots, where
        r_iu is the influence of that unit on value i.

        Returns:
            The covariances, in the shape of ``evs`` twice over, so (M, M) for a list of M. The
            diagonal is ``stds**2``.

        Raises:
            ValueError: The values are medians of means, or too many for one matrix.
        """
        return self._estimates.covariance().reshape(np.shape(self.evs) * 2)[()]

    def intervals(self, delta: float = 0.05, *, method: str = "normal") -> tuple[Array, Array]:
        """Return lower and upper limits that hold for all values at once, bias included.

        Each of the M values gets δ/M (Bonferroni). Its half-width is its bias bound plus z · σ,
        with σ from ``stds`` and z the normal quantile at 1 − δ/(2M).

        Args:
            delta: δ, the chance that any interval misses its true value.
            method: ``"normal"`` is as above. ``"rigorous"`` is for results of :func:`estimate`.
                It holds for every state and any number of shots, and is wider: see
                :meth:`Plan.guaranteed_error`.

        Returns:
            The lower and the upper limits, each in the shape of ``evs``.
        """
        delta = failure_probability(delta)
        one_of(method, "method", ("normal", "rigorous"))
        if delta > 0.5:
            raise ValueError(
                f"delta={delta} is the chance of a miss. "
                f"For {delta:.0%} confidence, pass {1 - delta:.3g}."
            )
        if method == "rigorous":
            widths = self._rigorous_half_widths(delta).reshape(np.shape(self.evs))
        else:
            count = max(int(np.count_nonzero(~np.isnan(self.evs))), 1)
            quantile = -NormalDist().inv_cdf(delta / count / 2)
            widths = self.bias_bounds + np.multiply(quantile, self.stds)
        return self.evs - widths, self.evs + widths

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._listing()}>"

    def _listing(self) -> str:
        text = ", ".join(map(with_error, *(column[:_SHOWN] for column in self._shown)))
        text += ", ..." * (np.size(self.evs) > _SHOWN)
        if np.size(self.evs) > _SHOWN or np.ndim(self.evs) > 1:
            text += f" in shape {np.shape(self.evs)}"
        return text + self._by

    def _shaped(self, by_point: Any, blank: Any = np.nan) -> Array:
        """Bring an entry for each point that has shots into the shape of the result."""
        spread = self._scan.spread(by_point, blank) if self._scan else by_point
        return np.reshape(spread, np.shape(self.evs) + np.shape(by_point)[2:])

    @property
    def _by(self) -> str:
        return f" by {self._scan.label!r}" if self._scan else ""

    def _rigorous_half_widths(self, delta: float) -> Array:
        raise ValueError(
            "Rigorous intervals are known only for the linear estimates of estimate. Use "
            "method='normal'."
        )

    def _as_argument(self, values: Array) -> Any:
        """What the function of ``derive`` gets, for these values."""
        return values.reshape(np.shape(self.evs))[()]

    @property
    def _scan(self) -> Scan | None:
        return self._origin.scan if self._origin else None

    @property
    def _estimates(self) -> Estimates:
        return self._origin.behind(self._shown) if self._origin else self._typed_in

    @property
    def _shown(self) -> list[Array]:
        columns = np.broadcast_arrays(self.evs, self.stds, self.bias_bounds)
        return [np.asarray(column, dtype=float).ravel() for column in columns]

    @cached_property
    def _typed_in(self) -> Estimates:
        """Numbers that a user gave to the constructor count as independent."""
        values, stds, bounds = self._shown
        names = hashed(text_hash(uuid.uuid4().hex), np.arange(len(values)))
        return replace(Estimates.exact(values), bias_bounds=bounds).with_errors(names, stds)


def _with_gaps(estimates: Estimates, scan: Scan) -> Estimates:
    places = np.arange(len(estimates)).reshape(scan.has_shots.sum(), -1)
    nothing = Estimates.exact(np.array([np.nan])).undefined_at(np.array([True]))
    return Estimates.joined([estimates, nothing]).take(scan.spread(places, len(estimates)).ravel())


def _columns(estimates: Estimates) -> tuple[Array, Array, Array]:
    return estimates.values, estimates.stds, estimates.bias_bounds


def with_error(value: float, std: float, bias: float = 0.0) -> str:
    """Print a value to the second digit of its error."""
    suffix = f" (bias up to {bias:.2g})" if bias else ""
    if not 1e-9 < std < 1e9:
        return f"{value:.9g} ± {std:.2g}{suffix}"
    digits = max(1 - int(np.floor(np.log10(std))), 0)
    return f"{value:.{digits}f} ± {std:.{digits}f}{suffix}"
