"""Figures. Each function draws on `ax`, or on a new figure `width` millimetres wide, and returns the axes."""

from .curves import driver, rate_through_time
from .distributions import histogram, posterior, root_likelihoods, stationary, tip_likelihoods
from .fits import comparison, profile
from .multivariate import correlations, phylomorphospace
from .regressions import diagnostics, regression
from .trait_space import phenogram
from .trees import ancestral_tree, phase_tree, rates, regimes, shifts, tip_values

__all__ = [
    "ancestral_tree",
    "comparison",
    "correlations",
    "diagnostics",
    "driver",
    "histogram",
    "phase_tree",
    "phenogram",
    "phylomorphospace",
    "posterior",
    "profile",
    "rate_through_time",
    "rates",
    "regimes",
    "regression",
    "root_likelihoods",
    "shifts",
    "stationary",
    "tip_likelihoods",
    "tip_values",
]
