"""Kernels K(V, b): their variances and bounds, and the trade of bias for variance."""

from .bias_variance import alpha_scan, least_error_kernel, ridge_path, tradeoff_error
from .building import shadow_kernel
from .kernel import Bound, Kernel
from .recipes import reweight, theorem_shots

__all__ = [
    "Bound",
    "Kernel",
    "alpha_scan",
    "least_error_kernel",
    "reweight",
    "ridge_path",
    "shadow_kernel",
    "theorem_shots",
    "tradeoff_error",
]
