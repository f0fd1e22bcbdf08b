"""Continuous traits on phylogenies as quasi-birth-and-death processes: a plugin for DendroPy.

Start with `compare` or `regress`. The public interface is what `__all__` lists here and in the modules
`models`, `chain`, `datasets`, `limits`, `paper` and `plot`.
"""

import sys

from . import models
from ._utils import limits
from ._utils.errors import FileError, LimitError, ModelError, QBDError, QBDWarning, TraitError, TreeError
from ._utils.version import __version__
from .analyses import paper
from .analyses.comparison.compare import compare
from .analyses.comparison.result import Comparison
from .analyses.likelihood_ratio import LikelihoodRatioTest, likelihood_ratio_test
from .analyses.loading import load_result
from .analyses.multivariate.fitting import multivariate
from .analyses.multivariate.result import Multivariate
from .analyses.multivariate.signal import phylogenetic_signal
from .analyses.regression.fitting import regress
from .analyses.regression.formula_comparison import compare_formulas
from .analyses.regression.result import Regression
from .analyses.trait.result import FitResult
from .analyses.trait.trait_models import GaussianTraitModel, QBDTraitModel
from .analyses.tree_samples.fitting import fit_tree_sample, fit_trees
from .analyses.tree_samples.result import TreeSample
from .data import datasets
from .data.options import Driver
from .data.regimes.regimes import Regimes
from .inference.simulation import Simulation, simulate
from .io.formats.tree_files import read_tree, read_trees, tree_from_edges
from .io.tables.trait_files import read_traits
from .models import chain
lazy from . import plot  # noqa: F401  Matplotlib is slow to load.

__all__ = [
    "Comparison",
    "Driver",
    "FileError",
    "FitResult",
    "GaussianTraitModel",
    "LikelihoodRatioTest",
    "LimitError",
    "ModelError",
    "Multivariate",
    "QBDError",
    "QBDTraitModel",
    "QBDWarning",
    "Regimes",
    "Regression",
    "Simulation",
    "TraitError",
    "TreeError",
    "TreeSample",
    "__version__",
    "chain",
    "compare",
    "compare_formulas",
    "datasets",
    "fit_tree_sample",
    "fit_trees",
    "likelihood_ratio_test",
    "limits",
    "load_result",
    "models",
    "multivariate",
    "phylogenetic_signal",
    "read_traits",
    "read_tree",
    "read_trees",
    "regress",
    "simulate",
    "tree_from_edges",
]

# Documented import paths of modules that live in subpackages.
sys.modules.update(
    {f"{__name__}.{module.__name__.rpartition('.')[2]}": module for module in (chain, datasets, limits, paper)}
)
