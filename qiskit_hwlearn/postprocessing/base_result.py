"""What all results have: values with error bars, which can be indexed and combined as arrays."""

from __future__ import annotations

import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .._arrays import Array, read_only
from .._checks import import_extra, miss_probability, one_of
from .._hashing import hashed, text_hash
from .coordinates import Coordinates, Scan, points_along
from .estimates import Estimates
from .functions import Derived, in_parts, through
from .printing import listing

if TYPE_CHECKING:
    import xarray

    from .result import Result


class Origin:
    """Where a result's numbers came from. It is no dataclass, so that ``asdict`` stops here."""

    def __init__(
        self, estimates: Estimates | None, coordinates: Coordinates, scan: Scan | None, lack: str
    ) -> None:
        self.estimates = estimates
        self.coordinates = coordinates
        self.scan = scan
        self.lack = lack  # why there are no estimates

    def behind(self, shown: Sequence[Array]) -> Estimates:
        """Return the estimates, if the result still shows their values, errors and bounds."""
        if self.estimates is None:
            raise ValueError(self.lack)
        pairs = zip(shown, _columns(self.estimates, len(shown[0])), strict=True)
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
        return Origin, (None, self.coordinates.written_out(), self.scan, self.lack or lack)


def _operators(ufunc: np.ufunc) -> tuple[Any, Any]:
    return lambda self, other: ufunc(self, other), lambda self, other: ufunc(other, self)


@dataclass(frozen=True, eq=False, repr=False)
class BaseResult:
    evs: Array
    stds: Array
    bias_bounds: Array | float = 0.0
    _origin: Origin | None = field(default=None, kw_only=True)
    _is_read_only: ClassVar[bool] = True

    @classmethod
    def _of(
        cls, estimates: Estimates, coordinates: Coordinates, scan: Scan | None, **fields: Any
    ) -> Self:
        """With a scan, the coordinates are those of one point. Complex values come in parts."""
        if scan is not None:
            coordinates = coordinates._replace(dimensions=scan.dimensions + coordinates.dimensions)
            estimates = estimates if scan.has_shots.all() else _with_gaps(estimates, scan)
        shown = read_only if cls._is_read_only else np.copy
        columns = _columns(estimates, int(np.prod(coordinates.shape)))
        arrays = (shown(column.reshape(coordinates.shape))[()] for column in columns)
        return cls(*arrays, _origin=Origin(estimates, coordinates, scan, ""), **fields)

    @property
    def points(self) -> Any:
        """The label's values along the axis of a scan, a tuple of them for a grid, or ``None``."""
        return points_along(self._coordinates.scanned)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of ``evs``."""
        return np.shape(self.evs)

    def covariance(self) -> Array:
        """Estimate the covariance of the values, which share shots and calibrations.

        It is C_ij = Σ r_iu r_ju over the independent units u of the data, such as shots, where
        r_iu is the influence of that unit on value i. For complex values r_ju is conjugated.

        Returns:
            The covariances, in the shape of ``evs`` twice over, so (M, M) for a list of M. The
            diagonal is ``stds**2``.

        Raises:
            ValueError: The values are medians of means, or too many for one matrix.
        """
        matrix = self._estimates.covariance()
        if self._is_complex:
            matrix = matrix[::2] + 1j * matrix[1::2]
            matrix = matrix[:, ::2] - 1j * matrix[:, 1::2]
        return matrix.reshape(self.shape * 2)[()]

    def intervals(self, delta: float = 0.05, *, method: str = "normal") -> tuple[Array, Array]:
        """Return lower and upper limits that hold for all values at once, bias included.

        Each of the M values gets δ/M (Bonferroni). Its half-width is its bias bound plus z · σ,
        with σ from ``stds`` and z the normal quantile at 1 − δ/(2M). A complex value counts as
        two, and its limits are the corners of a rectangle.

        Args:
            delta: δ, the chance that any interval misses its true value.
            method: ``"normal"`` is as above. ``"rigorous"`` is for results of :func:`estimate`.
                It holds for every state and any number of shots, and is wider: see
                :meth:`Plan.guaranteed_error`.

        Returns:
            The lower and the upper limits, each in the shape of ``evs``.
        """
        delta = miss_probability(delta)
        one_of(method, "method", ("normal", "rigorous"))
        if method == "rigorous":
            widths = self._rigorous_half_widths(delta)
        else:
            parts = self._estimates if self._is_complex else None
            values, stds, bounds = _columns(parts, len(parts)) if parts else self._shown
            count = max(int(np.count_nonzero(~np.isnan(values))), 1)
            widths = bounds - NormalDist().inv_cdf(delta / count / 2) * stds
        widths = (widths.view(complex) if self._is_complex else widths).reshape(self.shape)
        return self.evs - widths, self.evs + widths

    def to_xarray(self) -> xarray.Dataset:
        """Give ``evs``, ``stds`` and ``bias_bounds`` with named axes. Needs the extra ``xarray``.

        Returns:
            A dataset, whose ``to_dataframe`` and ``to_netcdf`` make tables and files. It holds no
            covariances, so sums and ratios are to be taken before.
        """
        coordinates = self._coordinates.written_out()
        names = coordinates.names
        axes = names[: len(self.shape)]
        columns = zip(("evs", "stds", "bias_bounds"), self._shown, strict=True)
        values = (own.values for own in coordinates.dimensions + coordinates.fixed)
        return import_extra("xarray", "xarray").Dataset(
            {name: (axes, column.reshape(self.shape).copy()) for name, column in columns},
            dict(zip(names, values, strict=True)),
            {"quantity": coordinates.quantity},
        )

    # As an array. Each of these is a function that derive could be given.

    def __getitem__(self, index: Any) -> Result:
        found = derived(operator.itemgetter(index), [self], is_simple=True)
        return as_result(found, self._coordinates.indexed(index, found.shape))

    def __len__(self) -> int:
        return len(self.evs)

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return True

    @property
    def real(self) -> Result:
        """The real parts, with their own error bars."""
        return self._part(np.real, "Real")

    @property
    def imag(self) -> Result:
        """The imaginary parts, with their own error bars."""
        return self._part(np.imag, "Imaginary")

    def sum(self, axis: Any = None, dtype: None = None, out: None = None) -> Result:
        """Add up along all axes, or some by number or name. The rest is for ``np.sum``."""
        return self._reduced(np.sum, axis)

    def mean(self, axis: Any = None, dtype: None = None, out: None = None) -> Result:
        """Average along all axes, or some by number or name. The rest is for ``np.mean``."""
        return self._reduced(np.mean, axis)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        is_elementwise = method == "__call__" and not ufunc.signature and ufunc.nout == 1
        if options or not is_elementwise or not any(t.endswith("->d") for t in ufunc.types):
            raise TypeError(
                f"np.{ufunc.__name__} does not take a result in this way. Apply it to evs, or "
                "inside derive to get error bars."
            )
        results = [own for own in operands if isinstance(own, BaseResult)]

        def function(*values: Any) -> Any:
            waiting = iter(values)
            return ufunc(*(next(waiting) if isinstance(o, BaseResult) else o for o in operands))

        found = derived(function, results, is_simple=True)
        return as_result(
            found, Coordinates.broadcast([r._coordinates for r in results], found.shape)
        )

    __add__, __radd__ = _operators(np.add)
    __sub__, __rsub__ = _operators(np.subtract)
    __mul__, __rmul__ = _operators(np.multiply)
    __truediv__, __rtruediv__ = _operators(np.divide)
    __pow__, __rpow__ = _operators(np.power)

    def __neg__(self) -> Any:
        return np.negative(self)

    def __abs__(self) -> Any:
        return np.absolute(self)

    def _part(self, function: Callable[[Any], Any], word: str) -> Result:
        quantity = f"{word} part of the {self._coordinates.quantity.lower()}"
        found = derived(function, [self], is_simple=True)
        return as_result(found, self._coordinates._replace(quantity=quantity))

    def _reduced(self, function: Callable[..., Any], axis: Any) -> Result:
        count = len(self.shape)
        given = axis if isinstance(axis, list | tuple) else [axis]
        numbers = [self._coordinates.axis(own) if isinstance(own, str) else own for own in given]
        axes = normalize_axis_tuple(range(count) if axis is None else numbers, count)
        found = derived(partial(function, axis=axes), [self], is_simple=True)
        return as_result(found, self._coordinates.without(axes))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._listing()}>"

    def _listing(self) -> str:
        return listing((self.evs, self.stds, np.asarray(self.bias_bounds)), self._coordinates)

    def _shaped(self, by_point: Any, blank: Any = np.nan, join: Any = None) -> Array:
        """Bring rows for each point that has shots into the shape of the result.

        Args:
            join: Makes one entry of those for a real and an imaginary part. By default a complex.
        """
        entries = np.asarray(by_point)
        if self._is_complex:
            entries = (join or _complex)(entries[:, ::2], entries[:, 1::2])
        spread = self._scan.spread(entries, blank) if self._scan else entries
        return spread.reshape(self.shape + entries.shape[2:])

    def _rigorous_half_widths(self, delta: float) -> Array:
        raise ValueError(
            "Rigorous intervals are known only for the linear estimates of estimate. Use "
            "method='normal'."
        )

    def _as_argument(self, values: Any) -> Any:
        """What the function of ``derive`` gets, for these values of the estimates."""
        joined = _complex(values[::2], values[1::2]) if self._is_complex else values
        return joined.reshape(self.shape)[()]

    @property
    def _is_complex(self) -> bool:
        return bool(np.iscomplexobj(self.evs))

    @property
    def _scan(self) -> Scan | None:
        return self._origin.scan if self._origin else None

    @property
    def _coordinates(self) -> Coordinates:
        if self._origin and self._origin.coordinates.shape == self.shape:
            return self._origin.coordinates
        return Coordinates.plain(self.shape, "Value")

    @property
    def _estimates(self) -> Estimates:
        return self._origin.behind(self._shown) if self._origin else self._typed_in

    @property
    def _shown(self) -> list[Array]:
        return [
            1.0 * own.ravel() for own in np.broadcast_arrays(self.evs, self.stds, self.bias_bounds)
        ]

    @cached_property
    def _typed_in(self) -> Estimates:
        """Numbers that a user gave to the constructor count as independent, and so do parts."""
        values, stds, bounds = self._shown
        parts = 1 + self._is_complex
        exact = Estimates.exact(in_parts(values, self._is_complex))
        names = hashed(text_hash(uuid.uuid4().hex), np.arange(len(exact)))
        exact = replace(exact, bias_bounds=bounds.repeat(parts))
        return exact.with_errors(names, stds.repeat(parts) / np.sqrt(parts))


def derived(f: Callable[..., Any], results: Sequence[Any], is_simple: bool = False) -> Derived:
    """Apply a function to the ``evs`` of some results."""
    parts = [result._estimates for result in results]
    starts = np.cumsum([0, *map(len, parts)])

    def function(values: Any) -> Any:
        spans = zip(results, starts, starts[1:], strict=False)
        return f(*(result._as_argument(values[start:stop]) for result, start, stop in spans))

    return through(function, Estimates.joined(parts), is_simple)


def as_result(found: Derived, coordinates: Coordinates) -> Result:
    from .result import Result

    return Result._of(found.estimates, coordinates, None)


def _complex(real: Any, imaginary: Any) -> Any:
    return real + 1j * imaginary


def _with_gaps(estimates: Estimates, scan: Scan) -> Estimates:
    places = np.arange(len(estimates)).reshape(scan.has_shots.sum(), -1)
    nothing = Estimates.exact(np.array([np.nan])).undefined_at(np.array([True]))
    return Estimates.joined([estimates, nothing]).take(scan.spread(places, len(estimates)).ravel())


def _columns(estimates: Estimates, size: int) -> list[Array]:
    """The values, errors and bounds of so many numbers, which may be complex."""
    values, *others = estimates.values, estimates.stds, estimates.bias_bounds
    if len(estimates) == size:
        return [values, *others]
    return [_complex(values[::2], values[1::2]), *(np.hypot(o[::2], o[1::2]) for o in others)]
