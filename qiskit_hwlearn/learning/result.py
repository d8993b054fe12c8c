"""What ``fit`` and ``learn_hamiltonian`` return, and the error bars of a solution."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, divided_or_zero, read_only
from .._warn import warn
from ..postprocessing.coordinates import Coordinates, Dimension
from ..postprocessing.estimates import Estimates, named_by
from ..postprocessing.printing import with_error
from ..postprocessing.result import Result
from .directions import Directions
from .weighting import Misfit, Weighting

_FALSE_ALARM = 1e-3
_MOST_ROWS = 30
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Result):
    """Fitted parameters, as a :class:`Result` that knows the shots behind them.

    It can also be indexed by name. A parameter that the data do not fix is NaN.

    Attributes:
        chi_squared: The misfit per degree of freedom, which is about 1 for the right model. It is
            NaN if nothing is left to test. :func:`learn_hamiltonian` also tests the slow drifts
            of the total spin and the energy by themselves, and reports that if only it fails.
        degrees_of_freedom: Their effective number. Values that repeat others, or that hardly
            scatter, count for less than one.
        p_value: The chance of so large a misfit under the right model. Below 0.001 the model counts
            as wrong, and the error bars grow by the root of the excess in χ². If it misses more
            than it explains, all values are NaN.
        unfixed: The changes of the parameters that the data cannot tell from none, along the first
            axis. For a model of a + b alone it is ``[[1, -1]]``.
    """

    chi_squared: float = field(default=np.nan, kw_only=True)
    degrees_of_freedom: int = field(default=0, kw_only=True)
    p_value: float = field(default=np.nan, kw_only=True)
    unfixed: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)

    def __getitem__(self, index: Any) -> Result:
        if not isinstance(index, str):
            return super().__getitem__(index)
        names = _names(self._coordinates)
        if index not in names:
            raise KeyError(f"No parameter is called {index!r}. The names are {names!r:.200}.")
        return self[np.unravel_index(names.index(index), self.shape)]

    def _listing(self) -> str:
        rows = map(with_error, *self._shown)
        names = _names(self._coordinates)
        width = max(map(len, names))
        lines = [f"  {name:{width}}  {row}" for name, row in zip(names, rows, strict=True)]
        lines[_MOST_ROWS:] = ["  ..."] * (len(lines) > _MOST_ROWS)
        test = Misfit(self.chi_squared, self.degrees_of_freedom, self.p_value)
        if len(self.unfixed):
            lines.append(f"Not fixed: {_written(self.unfixed.reshape(-1, len(names)), names)}")
        return "\n".join([f"{self._coordinates.quantity}s, with {_verdict(test)}", *lines])


class Solution(NamedTuple):
    """Parameters at which the weighted equations balance. Arrays on equations are whitened."""

    values: Array
    weighting: Weighting
    design: Array  # (equations, parameters), how far each parameter lowers each equation
    residuals: Array
    directions: Directions
    inverse: Array  # of the curvature

    @property
    def gains(self) -> Array:
        """The change of each parameter with each plain equation."""
        return self.weighting.on_equations(self.inverse @ self.design.T)

    def result(
        self,
        coordinates: Coordinates,
        advice: tuple[str, str],
        bends: Array,
        explained: float,
        bias_bounds: Array | float = 0.0,
        focus: Array | None = None,
    ) -> FitResult:
        """Test the model, and give the parameters that are fixed their error bars.

        Args:
            advice: For a model that does not fit, and for parameters that are not fixed.
            bends: Errors beyond those of first order.
            explained: The part of χ² that the model has removed. If more is left, it is void.
            bias_bounds: Those beside the data's own.
            focus: Patterns that get a test of their own, as in :meth:`Weighting.misfit`.
        """
        misfit = self.weighting.misfit(self.residuals, self.design)
        if focus is not None and not misfit.p_value < _FALSE_ALARM:
            focused = self.weighting.misfit(self.residuals, self.design, focus)
            misfit = focused if focused.p_value < _FALSE_ALARM else misfit
        unfixed, is_open = self.directions.open_steps()
        widening = 1.0
        if misfit.p_value < _FALSE_ALARM:
            # What is missing may have moved each parameter as far as it has left the data.
            excess = (misfit.per_degree - 1) * misfit.degrees
            widening = np.sqrt(1 + excess)
            effect = f"The error bars are {widening:.3g} times wider for that."
            if excess > explained:
                is_open[:] = True
                effect = "It misses more than it explains, so all values are NaN."
            warn(f"The model does not fit: it has {_verdict(misfit)}. {effect} {advice[0]}")
        if len(unfixed):
            warn(
                f"The data do not fix a step along {_written(unfixed, _names(coordinates))}. What "
                f"takes part in that is NaN. {advice[1]}"
            )
        found = self._estimates(is_open, widening)
        rows = np.flatnonzero(bends * ~is_open)
        if len(rows):
            found = found.with_errors(named_by(found.values[rows], bends[rows]), bends[rows], rows)
        found = found.changed(bias_bounds=found.bias_bounds + bias_bounds * ~is_open)
        return FitResult._of(
            found.undefined_at(is_open),
            coordinates,
            None,
            chi_squared=misfit.per_degree,
            degrees_of_freedom=round(misfit.degrees),
            p_value=misfit.p_value,
            unfixed=read_only(unfixed.reshape(len(unfixed), *coordinates.shape)),
        )

    def _estimates(self, is_open: Array, widening: float) -> Estimates:
        weighting = self.weighting
        gains = self.gains * ~is_open[:, None]
        jacobian = gains @ weighting.equations
        # Weights suit the shots that they came from better than they would suit new ones.
        on_own = jacobian @ weighting.draws
        on_new = on_own + gains @ weighting.gains
        ratios = divided_or_zero((on_new**2).sum(axis=1), (on_own**2).sum(axis=1)).clip(min=1)
        factors = widening * np.sqrt(ratios * (1 + np.where(is_open, 0, self.directions.leaks)))
        values = np.where(is_open, np.nan, self.values)
        found = weighting.data.mapped(factors[:, None] * jacobian, values)
        return found.changed(bias_bounds=found.bias_bounds / factors)


def named_axis(name: str, keys: Mapping[Any, Any]) -> Dimension:
    return Dimension(name, np.array(list(map(str, keys))))


def _names(coordinates: Coordinates) -> list[str]:
    if len(coordinates.shape) == 1 and coordinates.dimensions[0].name:
        name: Callable[[int], str] = coordinates.dimensions[0].text
        return list(map(name, range(coordinates.shape[0])))
    return [f"p{list(index) or ''}" for index in np.ndindex(coordinates.shape)]


def _verdict(misfit: Misfit) -> str:
    if not misfit.degrees:
        return "no degree of freedom left for a χ²"
    return (
        f"χ² = {misfit.per_degree:.2f} for each of {misfit.degrees:,.0f} degrees of freedom "
        f"(p = {misfit.p_value:.2g})"
    )


def _written(steps: Array, names: list[str]) -> str:
    factors = [f"({name})" if " " in name else name for name in names]
    texts = []
    for step in steps[:_MOST_NAMED]:
        places = np.flatnonzero(step)
        signs = np.where(step[places] * step[places[0]] < 0, "−", "+")
        sizes = (f"{abs(step[place]):.2g} × ".removeprefix("1 × ") for place in places)
        terms = [f"{a} {b}{factors[c]}" for a, b, c in zip(signs, sizes, places, strict=True)]
        terms[_MOST_NAMED:] = ["+ ..."] * (len(terms) > _MOST_NAMED)
        texts.append(" ".join(terms).removeprefix("+ "))
    more = f"; and {len(steps) - _MOST_NAMED:,} more" * (len(steps) > _MOST_NAMED)
    return "; ".join(texts) + more
