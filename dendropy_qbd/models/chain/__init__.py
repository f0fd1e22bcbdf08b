"""One lineage: the grid, the generator, and its stationary and transient distributions."""

from .generator import Generator
from .grid import Grid
from .stationary import drift, stationary_distribution
from .transient import LaplaceTransform, transient_distribution

__all__ = [
    "Generator",
    "Grid",
    "LaplaceTransform",
    "drift",
    "stationary_distribution",
    "transient_distribution",
]
