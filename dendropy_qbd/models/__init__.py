"""Models that map named parameters to QBD blocks: the paper's five, the diffusions, and user-defined ones."""

from .base import Model
from .custom import Custom, Diffusion
from .diffusions import BoundedBM, BoundedOU, Trend
from .hidden import HiddenOptima, HiddenRates, HiddenRegimes, HiddenTrends
from .paper_models import QBD0, QBD1, QBD2, QBD3, QBD4
from .parameter import Parameter

__all__ = [
    "QBD0",
    "QBD1",
    "QBD2",
    "QBD3",
    "QBD4",
    "BoundedBM",
    "BoundedOU",
    "Custom",
    "Diffusion",
    "HiddenOptima",
    "HiddenRates",
    "HiddenRegimes",
    "HiddenTrends",
    "Model",
    "Parameter",
    "Trend",
]
