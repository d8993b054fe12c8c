"""Learn properties of quantum many-body states on devices with limited control."""

from ._version import __version__
from .observables.symmetric import SymmetricProjector, spin_observables
from .planning.plan import Plan
from .records.records import Records

__all__ = ["Plan", "Records", "SymmetricProjector", "__version__", "spin_observables"]
