"""A ``BaseEstimatorV2`` that plans, measures and estimates."""

from .primitive import Estimator

__all__ = ["Estimator"]
