"""`QBDTraitModel` and `GaussianTraitModel`, which bind a model to a tree and a trait."""

import math

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, TreeError, format_choices, warn
from dendropy_qbd._utils.input_types import Bounds, Errors, Levels, Observed, Params, RootChoice, Seed, Tree
from dendropy_qbd._utils.progress import open_monitor
from dendropy_qbd._utils.workers import get_thread_count
from dendropy_qbd.data.options import DEFAULT_LEVEL_COUNT, Driver, is_exact, resolve_levels
from dendropy_qbd.data.preparation import require_variation
from dendropy_qbd.data.regimes.regimes import Regimes
from dendropy_qbd.data.study import Study, create_study
from dendropy_qbd.inference.fit import Fit, require_levels
from dendropy_qbd.io.tables.missing_codes import AUTOMATIC, Missing
from dendropy_qbd.likelihood.factory import create_problem, get_qbd_problem
from dendropy_qbd.likelihood.grid.discretization import diagnose_crowding
from dendropy_qbd.likelihood.grid.engine.evaluation import compute_log_probability_by_slices
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.chain.grid import Grid
from dendropy_qbd.models.diffusions import Trend
from dendropy_qbd.models.registry import resolve_with_suffix
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.optimum import Fixed, Optimum, validate_settings
from dendropy_qbd.optimize.search.local import DEFAULT_METHOD

from .result import FitResult


class _TraitModel:
    def __init__(self, study: Study, model: Model | str) -> None:
        self._study, self._problem = study, create_problem(study, model)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._problem.name} for {self._study.trait_label}>"

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameter names, in the order that a sequence of parameter values must follow."""
        return tuple(self._problem.names)

    @property
    def grid(self) -> Grid:
        """The levels, on the transformed scale. With no grid, only the bins of `posterior` and the figures."""
        return self._study.data.grid

    def log_likelihood(self, params: Params) -> float:
        """Compute the log density of the data, on the transformed scale.

        Parameters
        ----------
        params : mapping or sequence
            A value for each parameter, by name or in the order of `parameter_names`.

        Returns
        -------
        float
            -inf where the data are impossible.
        """
        values = self._problem.parse_params(params)
        resolved = self._problem.refine_resolution(values)
        if resolved.accuracy_note:
            warn(resolved.accuracy_note)
        return resolved.compute_log_likelihood(values, get_thread_count())

    def log_probability(self, params: Params) -> float:
        """Compute the log probability of the observed levels.

        Parameters
        ----------
        params : mapping or sequence
            A value for each parameter, by name or in the order of `parameter_names`.

        Returns
        -------
        float
            `log_likelihood`, plus the log of a level's width for each measured value.
        """
        require_levels(self._study, "log_probability", "Use log_likelihood")
        return self.log_likelihood(params) + self._problem.log_widths

    def gradient(self, params: Params) -> Floats:
        """Compute the derivatives of `log_likelihood`.

        Parameters
        ----------
        params : mapping or sequence
            A value for each parameter, by name or in the order of `parameter_names`.

        Returns
        -------
        numpy.ndarray
            One for each of `parameter_names`.
        """
        values = self._problem.parse_params(params)
        gradient_mask = np.ones(len(values), dtype=bool)
        resolved = self._problem.refine_resolution(values)
        _, gradient = resolved.compute_value_and_gradient(values, gradient_mask, get_thread_count())
        if gradient is None:
            raise ModelError(
                "The data are impossible at these parameters, so there is no gradient. Use positive rates."
            )
        return gradient

    def evaluate(self, params: Params) -> FitResult:
        """Make a result at these parameters, with no search.

        Parameters
        ----------
        params : mapping or sequence
            A value for each parameter, by name or in the order of `parameter_names`.

        Returns
        -------
        FitResult
            With ancestors, shifts and figures, as from `fit`.
        """
        values = self._problem.parse_params(params)
        optimum = Optimum(values, self.log_likelihood(values))
        return FitResult(Fit(self._study, self._problem, None, optimum))

    def fit(
        self,
        method: str = DEFAULT_METHOD,
        *,
        starts: int | None = None,
        start: Params | None = None,
        fixed: Fixed | None = None,
        rng: Seed | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> FitResult:
        """Maximise the likelihood. The same call gives the same fit, with any number of workers.

        Parameters
        ----------
        method : {"trust-BFGS", "BFGS", "Nelder-Mead"}
            The first, a quasi-Newton search within a trust region, is our own. The others are SciPy's.
        starts : int, optional
            The number of starting points. By default this follows the number of parameters.
        start : mapping or sequence, optional
            A first start, for some or all of the parameters.
        fixed : mapping, optional
            Parameters to fix at a value. None frees one that the model fixes, as in `{"alpha": None}`.
        rng : int or random generator, optional
            Draws the starts. The default is the seed 0.
        n_jobs : int, optional
            By default every core, or what `joblib.parallel_config` sets.
        progress : bool, optional
            By default a bar appears on long work, in a terminal or a notebook.

        Returns
        -------
        FitResult
            Its `notes` hold the diagnostics.

        Examples
        --------
        >>> from dendropy_qbd import GaussianTraitModel, datasets
        >>> model = GaussianTraitModel(datasets.load("mammals").tree, "home_range", "OU", transform="log")
        >>> model.fit().k, model.fit(fixed={"alpha": 0.05}).k
        (3, 2)
        """
        require_variation(self._study.records)
        settings = validate_settings(self._problem, method, starts, start, fixed, rng)
        with open_monitor(self._problem.name, "step", progress) as monitor:
            optimum = Fitter(n_jobs, monitor).fit(self._problem, settings)
        if not optimum.converged:
            warn(f"The fit of {self._problem.name} has not converged. {optimum.notes[0]}")
        return FitResult(Fit(self._study, self._problem, settings, optimum))


class QBDTraitModel(_TraitModel):
    """A quasi-birth-and-death model of one continuous trait on one tree.

    Parameters
    ----------
    tree : dendropy.Tree or Bio.Phylo tree
        Only a result's `annotate` changes it.
    trait : str, mapping, pandas.Series or dendropy.ContinuousCharacterMatrix
        The name of an annotation on the tips or their taxa, or values keyed by label, `Taxon` or `Node`.
        A value is a number, a `(low, high)` range, or missing. A named node with one child counts as a tip does.
    model : str or models.Model
        Any model, Gaussian and painted ones included. A name may end in "+noise", for a normal error at the tips whose
        sd, `se`, is estimated and adds to any given.
    levels : int or "exact", optional
        By default there is no grid, unless the model, `bounds`, `driver` or `root` needs one; it then has 101 levels.
        With "exact" there is never one: the trait is continuous and unbounded, and `bounds` only limits a uniform root.
    bounds : (float, float), "observed" or None
        In the trait's own units. "observed" is the data's range, and counts 2 in `k`. None widens that range
        by half its width on each side, on the transformed scale.
    transform : {"log", "log10", "sqrt", "logit"}, optional
        Parameters and likelihoods are on this scale. All else is in the trait's own units.
    se : float, anything that `trait` takes, or "estimate", optional
        Standard errors of the measurements. "estimate" adds the parameter `se`, on the transformed scale.
        By default, those that a Nexus matrix gives beside the values.
    node_values : anything that `trait` takes, optional
        Observations of internal nodes. A tuple of tips as a key means their common ancestor.
    phases : anything that `trait` takes, optional
        The observed states of a discrete character, which are the regimes: names or numbers from 1, or sets of them.
    root : {"uniform", "stationary", "fitzjohn", "ml", "optimum"}, a value, a range, or an array `(levels, phases)`
        By default "uniform" on a grid, and "optimum" with none: the root is at the optimum of its regime or, in
        a model without optima, estimated as with "ml".
    stem : float
        Time run before the root.
    missing : number, str, a list of them, "none" or "auto"
        Codes for a missing value. "auto" takes -999 and similar codes, with a warning, where they lie far from all
        other values, unless `read_traits` was told the codes.
    specimens : bool
        Take the rows of one taxon, or a list, as its specimens. It gets their mean on the transformed scale, with a
        standard error from the variance pooled within taxa.
    driver : Driver, or anything that `trait` takes, optional
        A second trait, whose likelihood is included. It acts in "DrivenRate", "DrivenOptimum", "Correlated" and a
        driven `models.Diffusion`. In any other model it evolves beside the trait, with no effect.
    regimes : Regimes, optional
        For a painted model, as in `GaussianTraitModel`.

    Examples
    --------
    >>> from dendropy_qbd import datasets
    >>> tree = datasets.load("mammals").tree
    >>> fit = QBDTraitModel(tree, "body_mass", "BoundedBM", transform="log").fit()
    >>> print(f"{fit.params['sigma2']:.2f}")
    0.08
    """

    def __init__(
        self,
        tree: Tree,
        trait: Observed,
        model: str | Model = "QBD0",
        *,
        levels: Levels | None = None,
        bounds: Bounds | None = None,
        transform: str | None = None,
        se: Errors | None = None,
        node_values: Observed | None = None,
        phases: Observed | None = None,
        root: RootChoice | None = None,
        stem: float = 0.0,
        missing: Missing = AUTOMATIC,
        specimens: bool = False,
        driver: Driver | Observed | None = None,
        regimes: Regimes | None = None,
    ) -> None:
        resolved, suffix = resolve_with_suffix(model)
        levels = resolve_levels(levels, [resolved], bounds=bounds, root=root, driver=driver)
        if root is None and isinstance(resolved, str) and driver is None and not is_exact(levels):
            root = "ml"  # As in GaussianTraitModel: the likelihood of a Gaussian model does not use the grid.
        study = create_study(
            tree,
            trait,
            levels=levels,
            bounds=bounds,
            transform=transform,
            se=se,
            node_values=node_values,
            phases=phases,
            root=root,
            stem=stem,
            missing=missing,
            specimens=specimens,
            driver=driver,
            regimes=regimes,
        )
        super().__init__(study.with_suffix(suffix), resolved)
        if self._problem.grid is not None and (advice := diagnose_crowding(self._study.data)):
            warn(advice)

    def log_probability(self, params: Params, *, algorithm: str = "pruning") -> float:
        """Compute the paper's quantity: the log probability of the observed levels.

        Parameters
        ----------
        params : mapping or sequence
            A value for each parameter, by name or in the order of `parameter_names`.
        algorithm : {"pruning", "slices"}
            The paper's Algorithm 2, or its Algorithm 1 for ultrametric trees.

        Returns
        -------
        float
            `log_likelihood`, plus the log of a level's width for each measured value.
        """
        if algorithm == "pruning":
            return super().log_probability(params)
        if algorithm != "slices":
            raise ModelError(f"There is no algorithm {algorithm!r}. {format_choices(algorithm, ('pruning', 'slices'))}")
        require_levels(self._study, "The algorithm 'slices'", "Use log_likelihood")
        if (chain := get_qbd_problem(self._problem)) is None:
            raise ModelError(f"The algorithm 'slices' does not take {self._problem.name}. Use algorithm='pruning'.")
        depth, source = self._study.data.tree.depth, self._study.source
        shallowest = min(source.tips, key=lambda tip: depth[tip])
        if not math.isclose(depth[shallowest], depth.max(), rel_tol=1e-6):
            raise TreeError(
                f"The algorithm 'slices' needs an ultrametric tree, but {source.describe_node(shallowest)} ends at "
                f"{depth[shallowest]:.8g} and the deepest tip at {depth.max():.8g}. Use algorithm='pruning'."
            )
        return compute_log_probability_by_slices(chain.build_evaluation(chain.parse_params(params), every_node=True))


class GaussianTraitModel(_TraitModel):
    """A model that needs no grid: Brownian motion, OU, or one of their painted or rescaled variants.

    Parameters
    ----------
    tree, trait : as for `QBDTraitModel`
        But the values cannot be ranges.
    model : str
        "BM" (`sigma2`), "OU" (`sigma2`, `alpha`, `theta`), "Trend" (`sigma2`, `trend`) or "White" (`sigma2`); a
        rescaled tree, "EB", "Lambda", "Kappa" or "Delta"; or a painted model. Any may end in "+noise".
    regimes : Regimes, optional
        Each has its own `sigma2` in "BMS" and its own `theta` in "OUM". "OUMV", "OUMA" and "OUMVA" add its own
        `sigma2`, `alpha` or both. The other models ignore them.
    levels, bounds : as for `QBDTraitModel`
        `bounds` limits a uniform root. Beyond that, they only give `posterior` and `log_probability` their grid.
    transform, se, node_values : as for `QBDTraitModel`
        The scale, the errors and the observed ancestors.
    root : as for `QBDTraitModel`
        With "ml" the root of BM is estimated, and that of OU is its optimum.
    stem, missing, specimens : as for `QBDTraitModel`
        The time before the root, and how to read the values.

    Examples
    --------
    >>> from dendropy_qbd import datasets
    >>> fit = GaussianTraitModel(datasets.load("mammals").tree, "body_mass", transform="log").fit()
    >>> print(f"{fit.log_likelihood:.4f}")
    -75.0785
    """

    def __init__(
        self,
        tree: Tree,
        trait: Observed,
        model: str = "BM",
        *,
        regimes: Regimes | None = None,
        levels: Levels = DEFAULT_LEVEL_COUNT,
        bounds: Bounds | None = None,
        transform: str | None = None,
        se: Errors | None = None,
        node_values: Observed | None = None,
        root: RootChoice = "ml",
        stem: float = 0.0,
        missing: Missing = AUTOMATIC,
        specimens: bool = False,
    ) -> None:
        resolved, suffix = resolve_with_suffix(model)
        if isinstance(resolved, Trend):
            resolved = resolved.name
        if not isinstance(resolved, str):
            raise ModelError(f"{resolved.name} is a QBD. Use QBDTraitModel, or a Gaussian model such as 'BM' or 'OU'.")
        study = create_study(
            tree,
            trait,
            levels=levels,
            bounds=bounds,
            transform=transform,
            se=se,
            node_values=node_values,
            regimes=regimes,
            root=root,
            stem=stem,
            missing=missing,
            specimens=specimens,
        )
        super().__init__(study.with_suffix(suffix), resolved)
