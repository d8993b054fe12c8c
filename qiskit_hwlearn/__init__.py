"""Learn properties of quantum many-body states on devices with limited control.

The public interface is what ``__all__`` lists here and in ``kernels``, ``applications`` and
``plotting``. Every other module, and every name with a leading underscore, may change.
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from . import kernels
from ._version import __version__
from ._warn import HWLearnWarning
from .analyses.correlations import (
    CorrelationProfile,
    CorrelationResult,
    correlations,
)
from .analyses.counting import CountingResult, counting_statistics
from .analyses.derive import derive
from .analyses.overlap import OverlapResult, overlap
from .analyses.patches import patch_feature_labels, patch_features
from .analyses.purity import PurityResult, purity
from .analyses.reduced_state import reduced_state
from .analyses.spin import SpinResult, collective_spin
from .circuits.builder import MeasurementCircuits
from .controls.axes.control import (
    GlobalAxes,
    GlobalClifford,
    GlobalSU2,
    LocalPauli,
    LocalSU2,
    Zoned,
)
from .controls.control import Control
from .controls.errors import InvisibleObservableError
from .controls.fermions.control import DoubleWells, OrbitalRotations
from .controls.pulses.control import GlobalPulses
from .controls.unitaries.control import UnitarySet
from .estimator import Estimator
from .estimator.resuming import resume
from .learning.consistent import ConsistentStates, consistent_states
from .learning.fit import fit
from .learning.hamiltonian import hamiltonian_observables, learn_hamiltonian
from .learning.result import FitResult
from .observables.symmetric import SymmetricProjector, spin_observables
from .planning.make_plan import make_plan
from .plans.plan import Plan
from .plans.random import random_plan
from .postprocessing.estimate import estimate
from .postprocessing.extrapolation.pauli_paths import PauliPaths
from .postprocessing.pub_result import EstimatorPubResult
from .postprocessing.result import Extrapolation, Result
from .records.records import Records
from .runner.api import build_circuits, estimate_cost, run, submit, unique_layers
from .runner.cost import Cost
from .runner.job import Job, JobError

__all__ = [
    "ConsistentStates",
    "Control",
    "CorrelationProfile",
    "CorrelationResult",
    "Cost",
    "CountingResult",
    "DoubleWells",
    "Estimator",
    "EstimatorPubResult",
    "Extrapolation",
    "FitResult",
    "GlobalAxes",
    "GlobalClifford",
    "GlobalPulses",
    "GlobalSU2",
    "HWLearnWarning",
    "InvisibleObservableError",
    "Job",
    "JobError",
    "LocalPauli",
    "LocalSU2",
    "MeasurementCircuits",
    "OrbitalRotations",
    "OverlapResult",
    "PauliPaths",
    "Plan",
    "PurityResult",
    "Records",
    "Result",
    "SpinResult",
    "SymmetricProjector",
    "UnitarySet",
    "Zoned",
    "__version__",
    "build_circuits",
    "collective_spin",
    "consistent_states",
    "correlations",
    "counting_statistics",
    "derive",
    "estimate",
    "estimate_cost",
    "fit",
    "hamiltonian_observables",
    "kernels",
    "learn_hamiltonian",
    "make_plan",
    "overlap",
    "patch_feature_labels",
    "patch_features",
    "purity",
    "random_plan",
    "reduced_state",
    "resume",
    "run",
    "spin_observables",
    "submit",
    "unique_layers",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("applications", "plotting"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
