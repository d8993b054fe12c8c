"""A lattice gauge theory, and the classification of phases."""

from .gauge_theory import GaugeTheory

__all__ = ["GaugeTheory"]
