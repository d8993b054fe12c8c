"""The Estimator's result for one PUB."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qiskit.primitives import DataBin, PrimitiveResult, PubResult

from .result import Result

if TYPE_CHECKING:
    import xarray


class EstimatorPubResult(PubResult):
    """Qiskit's ``PubResult``, which :func:`derive` and ``plot_scan`` take too.

    Attributes:
        estimates: The same numbers as a :class:`Result`, to be indexed and combined. Its points
            are the values of the parameter that is swept.
    """

    def __init__(self, data: DataBin, metadata: dict[str, Any], estimates: Result) -> None:
        super().__init__(data, metadata)
        self.estimates = estimates

    def to_xarray(self) -> xarray.Dataset:
        """As :meth:`Result.to_xarray`, with the swept parameter and the observables as axes."""
        return self.estimates.to_xarray()


def unwrapped(result: Any) -> Any:
    """Take what the Estimator gave for one PUB, and leave anything else as it is."""
    if isinstance(result, PrimitiveResult) and len(result) == 1:
        result = result[0]
    if isinstance(result, EstimatorPubResult):
        return result.estimates
    if isinstance(result, PubResult | PrimitiveResult | DataBin):
        raise TypeError(
            f"Got a {type(result).__name__}, which does not say how its values share their shots. "
            "Pass job.result()[i] itself, for one PUB of this package's Estimator."
        )
    return result
