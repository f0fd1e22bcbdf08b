"""`FitResult`: a model at one parameter vector, and the quantities derived from it."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import format_items, warn
from dendropy_qbd._utils.input_types import NodeKey, NodeName, Seed, Tree
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.workers import resolve_seed, validate_count
from dendropy_qbd.data.regimes.regimes import Regimes
from dendropy_qbd.diagnostics.adequacy import build_adequacy_table
from dendropy_qbd.diagnostics.influence import build_influence_table
from dendropy_qbd.inference.ancestors import (
    compute_root_likelihoods,
    compute_tip_likelihoods,
    find_common_ancestor,
    get_exact_values,
    validate_transformed_flag,
)
from dendropy_qbd.inference.bootstrap import build_bootstrap_table
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.inference.grid_check import check_grid
from dendropy_qbd.inference.intervals import Calibration, build_interval_table
from dendropy_qbd.inference.profiles import compute_profile_curve
from dendropy_qbd.inference.rates import build_rate_table
from dendropy_qbd.inference.shifts import build_shift_table
from dendropy_qbd.inference.simulation import Simulation, simulate_fitted
from dendropy_qbd.inference.standard_errors import compute_standard_errors
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.models.chain.generator import Generator
from dendropy_qbd.models.chain.grid import Grid
from dendropy_qbd.optimize.optimum import compute_information_criteria
from dendropy_qbd.reporting.result import OutputOptions, Purpose, Result
from dendropy_qbd.reporting.sections import Message, Section

from . import storage
from .annotation import AnnotatingResult, EstimateAnnotations, build_fit_annotations
from .report.outputs import list_check_texts, list_output_files, list_report_sections
from .report.summary import list_summary_sections

_ARRAYS_PER_DRAW = 4


def _check_draw_size(fit: Fit, draw_count: int, noun: str) -> None:
    cell_count = _ARRAYS_PER_DRAW * draw_count * len(fit.study.data.tree)
    limits.check_limit(cell_count, "MAX_CELLS", f"The working size of these {noun}", "Make fewer at a time.")


class SingleTraitResult[State](Result[State]):
    """A result with estimates of one trait at the nodes of a tree."""

    @abstractmethod
    def _get_source(self) -> SourceTree: ...

    @abstractmethod
    def ancestral_states(self, transformed: bool = False) -> pd.DataFrame: ...

    def ancestor(self, *tips: NodeName, transformed: bool = False) -> pd.Series:
        """Estimate the common ancestor of some tips.

        Parameters
        ----------
        *tips : str, Taxon or Node
            Two or more tips. For a sample of trees, their common ancestor is that in the target.
        transformed : bool
            Give the values on the transformed scale, and not in the trait's own units.

        Returns
        -------
        pandas.Series
            Its row of `ancestral_states`.

        Examples
        --------
        >>> from dendropy_qbd import GaussianTraitModel, datasets
        >>> fit = GaussianTraitModel(datasets.load("mammals").tree, "body_mass", transform="log").fit()
        >>> bear = fit.ancestor("U. arctos", "U. americanus")
        >>> print(f"{bear['median']:.0f} kg, from {bear['lower']:.0f} to {bear['upper']:.0f}")
        150 kg, from 67 to 333
        """
        return self.ancestral_states(transformed).iloc[find_common_ancestor(self._get_source(), tips)]


class FitResult(AnnotatingResult[Fit], SingleTraitResult[Fit]):
    """The result of `fit`, `evaluate` or `load_result`.

    Attributes
    ----------
    name : str
        The name of the model.
    tree
        The tree that was fitted.
    params : pandas.Series
        On the transformed scale.
    log_likelihood, log_probability, aic, aicc, bic : float
        `aicc` is NaN where `n <= k + 1`, and `log_probability` with `levels="exact"`.
    k, n : int
        The numbers of estimated parameters, and of observed values and ranges.
    converged : bool
        False also on a plateau, and where there was no search.
    at_limit, flat : tuple of str
        The parameters that ended at a limit of the search, and those that the data barely constrain.
    starts : pandas.DataFrame
        A row for each start: its origin and its final values.
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        problem, optimum = fit.problem, fit.optimum
        self.name: str = problem.name
        self.tree: Tree = fit.study.source.original
        self.params = pd.Series(fit.values.copy(), index=problem.names, name=problem.name)
        self.log_likelihood = optimum.log_likelihood
        self.log_probability = math.nan if fit.study.options.exact else self.log_likelihood + problem.log_widths
        self.k, self.n = fit.k, fit.n
        self.aic, self.aicc, self.bic = compute_information_criteria(self.log_likelihood, self.k, self.n)
        self.converged, self.at_limit, self.flat = optimum.converged, optimum.at_limit, optimum.flat
        self.starts = pd.DataFrame(optimum.starts)

    def __repr__(self) -> str:
        status = "" if self.converged or self._state.settings is None else ", not converged"
        description = f"{self.name} for {self._state.study.trait_label}"
        return f"<FitResult: {description}, log-likelihood {self.log_likelihood:.4f}{status}>"

    def _list_sections(self, purpose: Purpose, options: OutputOptions) -> Iterable[Section]:
        match purpose:
            case "summary":
                return list_summary_sections(self._state)
            case "report":
                return list_report_sections(self, options)
            case "files":
                return [Section(list(list_output_files(self, options)))]

    def _list_printed_texts(self, options: OutputOptions) -> Iterator[str | Message]:
        yield from super()._list_printed_texts(options)
        yield from list_check_texts(self, options)

    @property
    def notes(self) -> tuple[Note, ...]:
        """The diagnostic messages of the fit."""
        return self._state.all_notes

    @property
    def grid_error(self) -> float:
        """The estimated log-likelihood error due to the trait's grid and the driver's. 0 without a grid."""
        return self._state.grid_error + self._state.driver_error

    @property
    def grid(self) -> Grid:
        """The levels, on the transformed scale. With `levels="exact"`, only the bins of `posterior` and the figures."""
        return self._state.study.data.grid

    @property
    def generator(self) -> Generator:
        """The fitted chain, for the functions of `dendropy_qbd.chain`."""
        return self._state.qbd.build_generator(self._state.values)

    @cached_property
    def drift(self) -> float:
        """γ, in levels per unit time. NaN where it depends on the level, and with `levels="exact"`."""
        return math.nan if self._state.study.options.exact else self._state.problem.compute_drift(self._state.values)

    def ancestral_states(self, transformed: bool = False) -> pd.DataFrame:
        """Estimate the trait and the regime at every node.

        With no grid the estimates include the error of estimated optima. The other parameters are taken as known.

        Parameters
        ----------
        transformed : bool
            Give the values on the transformed scale, and not in the trait's own units.

        Returns
        -------
        pandas.DataFrame
            A row for each node in preorder, tips included: `node`, `label`, `is_tip`, `mean`, `sd`, `median`, `lower`
            and `upper` (95% HPD), the likeliest regime as `phase`, and each one's probability as `phase_<name>`. A
            driver adds `driver_mean`, `driver_lower` and `driver_upper`, in place of the regimes if there is only one.
        """
        validate_transformed_flag(transformed, "For the common ancestor of some tips, use ancestor(tip, tip).")
        return (self._state.transformed_states if transformed else self._state.states).copy()

    def posterior(self, node: NodeKey) -> Floats:
        """Return the posterior distribution of one node.

        Parameters
        ----------
        node : Node, str, tuple or int
            A node, a label, a tuple of tips for their common ancestor, or an index in preorder.

        Returns
        -------
        numpy.ndarray
            The probability of each state, with a row for each level of `grid` and a column for each regime.
        """
        return self._state.marginals.compute_node_probabilities(self._state.study.get_node_index(node))

    def draw_states(self, draws: int = 1, *, rng: Seed | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw all the nodes jointly, given the data.

        Parameters
        ----------
        draws : int
            The number of draws.
        rng : int or random generator, optional
            The same seed gives the same draws.

        Returns
        -------
        values, regimes : pandas.DataFrame
            Each has a row for each node in preorder and a column for each draw.
        """
        fit = self._state
        _check_draw_size(fit, validate_count(draws, "draws"), "draws")
        generator = np.random.default_rng(resolve_seed(rng))
        values, phases = fit.problem.draw_states(fit.values, draws, generator, fit.known_parameters)
        exact = get_exact_values(fit.study, transformed=False)
        values = np.where(np.isnan(exact), fit.study.transform.inverse(values), exact)
        return pd.DataFrame(values.T), pd.DataFrame(np.array(fit.problem.phase_labels)[phases.T])

    def influence(self, transformed: bool = False) -> pd.DataFrame:
        """Compare each measured tip with what all the other data suggest, to find values that are out of line.

        Nothing is fitted again. A Gaussian model allows for the tip's effect on the root, the optima and the rate.

        Parameters
        ----------
        transformed : bool
            Give `expected` on the transformed scale, and not in the trait's own units.

        Returns
        -------
        pandas.DataFrame
            By the tip's label: the `expected` value, the `residual` from it in standard deviations on the transformed
            scale, and its two-sided `p_value`, multiplied by the number of tips. NaN where the others say nothing of
            a tip. Under "+outliers" these assume a valid measurement, and `outlier` is the probability of an outlier.

        Examples
        --------
        >>> from dendropy_qbd import GaussianTraitModel, datasets
        >>> fit = GaussianTraitModel(datasets.load("mammals").tree, "body_mass", transform="log").fit()
        >>> list(fit.influence().columns)
        ['expected', 'residual', 'p_value']
        """
        validate_transformed_flag(transformed)
        fit = self._state
        leave_one_out, problem = fit.leave_one_out, fit.problem
        outlier_probabilities = problem.compute_outlier_probabilities(fit.values) if problem.data.has_outliers else None
        return build_influence_table(fit.study, leave_one_out, outlier_probabilities, transformed)

    def shifts(self) -> pd.DataFrame:
        """Find the branches on which the regime changed or, under `Jumps`, the trait jumped.

        A long branch has a high prior probability of change, so sort by `bayes_factor` for the evidence.

        Returns
        -------
        pandas.DataFrame
            A row for each branch, likeliest first, with the index of `ancestral_states`: the child `node`, the
            `probability` of at least one change, the `expected` number, the likeliest `from` and `to`, the ages of its
            ends (`age_top`, `age_foot`), and the clade's `n_tips` with two that name it (`tip_a`, `tip_b`). `prior` is
            the probability of a change with no data, and `bayes_factor` the posterior odds over the prior odds, or NaN
            where a change was impossible or certain beforehand. Painted changes are assumed, and have neither.
            Under `Jumps`, `from` and `to` are empty, and `change` is the trait's mean net change along the branch, on
            the transformed scale.

        Examples
        --------
        >>> from dendropy_qbd import QBDTraitModel, datasets
        >>> tree = datasets.load("turtles").tree
        >>> fit = QBDTraitModel(tree, "length", "HiddenOptima+noise", levels="exact", transform="log").fit()
        >>> clearest = fit.shifts().nlargest(1, "bayes_factor").iloc[0]
        >>> print(clearest["tip_a"], clearest["tip_b"], clearest["n_tips"])
        Dipsochelys hololissa Geochelone carbonaria 25
        """
        return self._shifts.copy()

    @cached_property
    def _shifts(self) -> pd.DataFrame:
        return build_shift_table(self._state)

    def rates(self) -> pd.DataFrame:
        """Find the rate of evolution on each branch.

        With hidden regimes it is their rates, weighted by the time that the branch is expected to spend in each,
        given the data. The tree and the parameters are taken as known.

        Returns
        -------
        pandas.DataFrame
            A row for each branch, with the index of `ancestral_states`: the child `node`, the ages of its ends
            (`age_top`, `age_foot`), and `sigma2`, the mean variance per unit time along it, on the transformed scale.
            Where they could mislead, `attrs["note"]` says why, and is shown below the table.

        Examples
        --------
        >>> from dendropy_qbd import GaussianTraitModel, datasets
        >>> model = GaussianTraitModel(datasets.load("mammals").tree, "body_mass", "EB", transform="log")
        >>> rates = model.evaluate([1.0, -0.05]).rates()["sigma2"]
        >>> print(f"{rates.max():.2f} near the root, and {rates.min():.2f} near the tips")
        0.91 near the root, and 0.03 near the tips
        """
        return build_rate_table(self._state)

    def stochastic_maps(self, n: int = 1, rng: Seed | None = None) -> list[Regimes]:
        """Draw whole histories of the regime, given the data and the fitted parameters.

        Parameters
        ----------
        n : int
            The number of histories.
        rng : int or random generator, optional
            The same seed gives the same draws.

        Returns
        -------
        list of Regimes
            Each with the time of every change.
        """
        fit = self._state
        _check_draw_size(fit, validate_count(n, "n"), "maps")
        paintings = fit.draw_paintings(n, np.random.default_rng(resolve_seed(rng)))
        return [Regimes.from_painting(fit.study.source, painting) for painting in paintings]

    def _get_source(self) -> SourceTree:
        return self._state.study.source

    def _build_annotations(self, prefix: str | None) -> EstimateAnnotations:
        return build_fit_annotations(self._state, prefix)

    def _encode(self) -> str:
        return storage.encode_fit(self._state)

    def standard_errors(self) -> pd.Series:
        """Estimate the parameters' errors from the curvature at the maximum.

        Returns
        -------
        pandas.Series
            By name. NaN for a parameter that is fixed, flat or at a limit.
        """
        errors = pd.Series(compute_standard_errors(self._state.maximum), index=self._state.problem.names, name="se")
        if undefined := [name for name in errors.index[errors.isna()] if name not in self._state.fixed]:
            names = format_items(undefined, 30)
            warn(f"No standard error for {names}: flat, or at a limit. Use intervals() or bootstrap().")
        return errors

    def intervals(
        self,
        names: Sequence[str] | str | None = None,
        *,
        level: float = 0.95,
        calibrated: bool = False,
        replicates: int = 200,
        rng: Seed | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Find profile-likelihood intervals for the parameters.

        Those for `alpha` miss the truth too often unless they are calibrated, and the table's `attrs["note"]` says so.

        Parameters
        ----------
        names : str or list of str, optional
            By default every free parameter.
        level : float
            The coverage that is aimed at.
        calibrated : bool
            Widen each end as far as data sets simulated there, and fitted twice each, show to be needed.
        replicates : int
            The number of simulated data sets.
        rng : int or random generator, optional
            The same seed gives the same draws.
        n_jobs : int, optional
            The number of workers. By default every core.
        progress : bool, optional
            By default a bar appears on long work, in a terminal or a notebook.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `lower` and `upper`. An end that the data do not bound is the end of the parameter's domain,
            such as 0 or inf.

        Examples
        --------
        >>> from dendropy_qbd import GaussianTraitModel, datasets
        >>> fit = GaussianTraitModel(datasets.load("mammals").tree, "body_mass", transform="log").fit()
        >>> fit.intervals().round(3).loc["sigma2"].tolist()
        [0.078, 0.054, 0.119]
        """
        calibration = Calibration(replicates, rng, n_jobs) if calibrated else None
        maximum, open_ends = self._state.maximum, self._state.estimate_diagnostics.open_ends
        return build_interval_table(maximum, names, level, progress, calibration, n_jobs, open_ends)

    def adequacy(self, replicates: int = 200, rng: Seed | None = None, *, progress: bool | None = None) -> pd.DataFrame:
        """Check whether this model could have made the data, by statistics of the contrasts.

        Parameters
        ----------
        replicates : int
            How many data sets to simulate under the fit.
        rng : int or random generator, optional
            The same seed gives the same draws.
        progress : bool, optional
            By default a bar appears on long work, in a terminal or a notebook.

        Returns
        -------
        pandas.DataFrame
            The rows are `rate`, `rate_spread`, `slope_on_length`, `slope_on_value` and `slope_on_depth`. The columns
            are `observed`, the `lower` and `upper` ends of 95% of the simulated data, and a two-sided `p_value`. A
            small one means that the model misses that feature. A slope on something that does not vary is NaN.
        """
        fit, problem = self._state, self._state.problem
        free_mask = np.array([fit.settings is not None and name not in fit.fixed for name in problem.names], dtype=bool)
        return build_adequacy_table(
            problem, fit.values, free_mask, replicates, rng, progress, has_gradient=not fit.is_frozen
        )

    def profile(self, name: str, values: Sequence[float] | None = None) -> pd.Series:
        """Fix one parameter at several values, and fit the others at each.

        Parameters
        ----------
        name : str
            The name of the parameter.
        values : list of float, optional
            By default values around its estimate.

        Returns
        -------
        pandas.Series
            The best log-likelihood, indexed by the value.
        """
        return compute_profile_curve(self._state.maximum, name, values)

    def bootstrap(
        self,
        replicates: int = 100,
        *,
        rng: Seed | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Simulate from the fit, with the same missing values and errors, and fit again.

        Parameters
        ----------
        replicates : int
            The number of simulated data sets.
        rng : int or random generator, optional
            The same seed gives the same draws.
        n_jobs : int, optional
            The number of workers. By default every core.
        progress : bool, optional
            By default a bar appears on long work, in a terminal or a notebook.

        Returns
        -------
        pandas.DataFrame
            A row for each replicate: the parameters, `log_likelihood` and `converged`.
        """
        return build_bootstrap_table(self._state.maximum, replicates, rng, n_jobs, progress)

    def check_grid(self, factor: int = 2, *, n_jobs: int | None = None, progress: bool | None = None) -> pd.DataFrame:
        """Fit again on a finer grid, and warn if that matters.

        Parameters
        ----------
        factor : int
            The multiplier of the number of levels.
        n_jobs : int, optional
            The number of workers. By default every core.
        progress : bool, optional
            By default a bar appears on long work, in a terminal or a notebook.

        Returns
        -------
        pandas.DataFrame
            Rows for the likelihood, the parameters and the ancestors: the `fitted` and `finer` values, their `change`,
            and whether it `moved` enough to matter.
        """
        return check_grid(self._state, factor, n_jobs, progress)

    def simulate(self, tree: Tree | None = None, *, rng: Seed | None = None) -> Simulation:
        """Simulate new data from the fit, starting from the fitted root.

        Parameters
        ----------
        tree : dendropy.Tree or Bio.Phylo tree, optional
            By default the fitted one.
        rng : int or random generator, optional
            The same seed gives the same draws.

        Returns
        -------
        Simulation
            The tips' values, and the history behind them.
        """
        return simulate_fitted(self._state, tree, rng)

    def tip_likelihoods(self, *, log: bool = False) -> pd.DataFrame:
        """Compute the probability of each tip's data given the trait at the start of its branch, as the paper does.

        The regimes are taken as equally likely there.

        Parameters
        ----------
        log : bool
            Give logarithms, which stay in range on large trees.

        Returns
        -------
        pandas.DataFrame
            A row for each level, indexed by its trait value, and a column for each observed tip.
        """
        return compute_tip_likelihoods(self._state.study, self._state.qbd, self._state.values, log)

    def root_likelihoods(self, given: str = "trait_phase", *, log: bool = False) -> pd.DataFrame | pd.Series:
        """Compute the probability of all the data given the state at the start of the tree, as the paper does.

        Parameters
        ----------
        given : {"trait_phase", "level_phase", "trait"}
            Whether the rows are trait values or levels. With "trait" the regimes are equally likely.
        log : bool
            Give logarithms, which stay in range on large trees.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            A column for each regime, or a Series for "trait".
        """
        return compute_root_likelihoods(self._state.study, self._state.qbd, self._state.values, given, log)
