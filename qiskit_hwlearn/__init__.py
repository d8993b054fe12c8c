"""Learn properties of quantum many-body states on devices with limited control."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from ._version import __version__
from .controls.builtin import (
    GlobalAxes,
    GlobalClifford,
    GlobalSU2,
    LocalPauli,
    LocalSU2,
    UnitarySet,
    Zoned,
)
from .controls.control import Control
from .controls.errors import InvisibleObservableError
from .observables.symmetric import SymmetricProjector, spin_observables
from .planning.plan import Plan
from .planning.random import random_plan
from .postprocessing.estimation import estimate
from .postprocessing.result import Result
from .records.records import Records
from .circuits.builder import MeasurementCircuits, build_circuits
from .runner.api import estimate_cost, resume, run, submit
from .runner.cost import Cost
from .runner.job import Job, JobError


def __getattr__(name: str) -> _ModuleType:
    if name in ("applications", "plotting"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
