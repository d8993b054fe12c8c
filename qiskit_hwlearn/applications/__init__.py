"""A lattice gauge theory, and the classification of phases.

:class:`PatchKernelPCA`, :func:`patch_states`, :func:`measured_features` and
:func:`simulated_features` need the ``phases`` extra. The rest works without it.
"""

from typing import TYPE_CHECKING, Any

from .features import measured_features, simulated_features
from .gauge_theory import GaugeTheory
from .stabilizers import patch_states
from .toric import product_state_circuit, random_clifford_layers, toric_code_circuit, toric_patches

if TYPE_CHECKING:
    from .transformer import PatchKernelPCA

__all__ = [
    "GaugeTheory",
    "PatchKernelPCA",
    "measured_features",
    "patch_states",
    "product_state_circuit",
    "random_clifford_layers",
    "simulated_features",
    "toric_code_circuit",
    "toric_patches",
]


def __getattr__(name: str) -> Any:
    # The transformer's base classes are scikit-learn's, which is optional and slow to import.
    if name == "PatchKernelPCA":
        from .transformer import PatchKernelPCA

        return PatchKernelPCA
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
