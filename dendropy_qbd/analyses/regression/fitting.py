"""Fitting a regression: each model of the residuals, on each tree."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Unpack

import pandas as pd

from dendropy_qbd._utils.arrays import Ints
from dendropy_qbd._utils.errors import ModelError, QBDError, TreeError, warn
from dendropy_qbd._utils.input_types import Errors, Tree
from dendropy_qbd._utils.progress import ProgressMonitor, open_monitor
from dendropy_qbd.data.discrete import BINARY, FAMILIES
from dendropy_qbd.data.formulas.matching import DesignMatcher, MatchedDesign
from dendropy_qbd.data.formulas.response import FamilyRequest, validate_family
from dendropy_qbd.data.options import EXACT, validate_options
from dendropy_qbd.data.records import Records
from dendropy_qbd.data.regimes.regimes import Regimes
from dendropy_qbd.data.study import Study, get_painting
from dendropy_qbd.data.tree_samples import NO_TREES_MESSAGE, Maps, PaintedTrees, to_sample, warn_of_burn_in
from dendropy_qbd.io.tables.columns import Table, load_table, match_rows_to_nodes
from dendropy_qbd.io.tables.missing_codes import AUTOMATIC, Missing, validate_codes
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.likelihood.gaussian.painted import PaintedProblem
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.parameter import THETA, Role
from dendropy_qbd.models.registry import NOISE, OUTLIERS, PAINTED
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.optimum import Fixed
from dendropy_qbd.selection.candidate_fits import CandidateBatch, Outcomes, warn_of_failures
from dendropy_qbd.selection.candidates import Candidate, index_candidates, require_no_missing_taxa
from dendropy_qbd.selection.options import SearchKeywords, split_options

from .basis import Basis
from .checks import require_separable_coincident_tips
from .fit import RegressionFit, build_regression_fit
from .pooling import PooledFit
from .result import Regression
from .state import RegressionState, extract_call_arguments

DEFAULT_MODELS = ("BM", "OU", "HiddenRates")
_OUTLIER_MODELS = ("BM", "OU")
_ROOTS = ("optimum", "ml", "stationary")
_UNSUPPORTED_OPTION_HINTS = {
    "transform": "Write the transform in the formula, as in 'log(range) ~ log(mass)'.",
    "phases": "Put the character in the formula as a factor, or paint it on the tree and give regimes=.",
    "driver": "Put that trait in the formula, or use compare with driver=.",
}


class RegressOptions(SearchKeywords, total=False):
    family: str | None
    se: Errors | None
    regimes: Maps
    root: str
    stem: float
    levels: str
    missing: Missing
    specimens: bool
    burnin: float | None


def _validate_options(options: RegressOptions) -> None:
    for name in _UNSUPPORTED_OPTION_HINTS.keys() & options.keys():
        raise ModelError(f"regress takes no {name}. {_UNSUPPORTED_OPTION_HINTS[name]}")
    if isinstance(options.get("regimes"), str | pd.Series):
        raise ModelError(f"regimes is a column, and not a history on the tree. {_UNSUPPORTED_OPTION_HINTS['phases']}")
    if options.get("levels", EXACT) != EXACT:
        raise ModelError("A regression has no grid. Leave out levels.")
    if not isinstance(root := options.get("root", _ROOTS[0]), str) or root not in _ROOTS:
        raise ModelError(
            f"root is {root!r}, but in a regression the root is the intercept. Leave it out, or give 'stationary' for "
            "a root that is drawn from the stationary distribution."
        )


def _resolve_candidates(model: object) -> dict[str, Candidate]:
    """Return the user's candidates, or none if `model` is None."""
    candidates = {} if model is None else index_candidates(model)
    if model is not None and not candidates:
        raise ModelError("There are no models for the residuals. Name some, or leave model out for the default ones.")
    return candidates


def _build_default_candidates(options: RegressOptions) -> dict[str, Candidate]:
    names = [*DEFAULT_MODELS, *(PAINTED if options.get("regimes") is not None else ())]
    if options.get("root") == "stationary":
        names = [name for name in names if name.startswith("OU")]
    has_noise = isinstance(se := options.get("se"), str) and se == "estimate"
    noise_names = [] if has_noise else [name + NOISE for name in names]
    return index_candidates([*names, *noise_names, *(name + OUTLIERS for name in names if name in _OUTLIER_MODELS)])


def _build_family_request(options: RegressOptions, candidates: dict[str, Candidate]) -> FamilyRequest:
    return FamilyRequest(
        family=validate_family(options.get("family")),
        models=[candidate.name for candidate in candidates.values()],
        se=options.get("se"),
        specimens=options.get("specimens", False),
        has_regimes=options.get("regimes") is not None,
        has_stem=bool(options.get("stem")),
        is_stationary=options.get("root") == "stationary",
    )


class _Regressor:
    """Fits the candidate models on one tree after another. With no `candidates`, it fits the default ones."""

    def __init__(
        self, source: SourceTree, matched: MatchedDesign, candidates: dict[str, Candidate], options: RegressOptions
    ) -> None:
        self._options, self._first_source = options, source
        self._are_default, self.candidates = not candidates, candidates or _build_default_candidates(options)
        if family := matched.design.family:  # Its observation model includes any noise, so there is no suffix.
            self.candidates = {FAMILIES[family].model: Candidate(FAMILIES[family].model.removesuffix(NOISE))}
        _, self.search = split_options(options, RegressOptions)
        self._matched, self.design = matched, matched.design
        self.nodes: list[Ints] = []
        self.tree_fits: list[dict[str, RegressionFit]] = []
        self.failures: dict[str, QBDError] = {}

    def _find_nodes(self, source: SourceTree) -> Ints:
        if source is self._first_source:
            return self._matched.nodes
        nodes = match_rows_to_nodes(source, self.design.table, quiet=True)
        require_no_missing_taxa(self.design.table.index[self.design.used & (nodes < 0)].tolist(), len(self.nodes), 0)
        return nodes

    def _build_study(self, source: SourceTree, basis: Basis, regimes: Regimes | None) -> Study:
        """Build the study of the pilot's residuals. With no intercept, the root is 0."""
        values, errors = basis.to_observations(basis.pilot), self._matched.errors(source, basis.nodes.tolist())
        name, specimens = self.design.formula.response.text, bool(self._options.get("specimens"))
        records = Records(name, values, errors, codes=self._matched.codes, specimens=specimens)
        if family := self.design.family:
            responses = dict(sorted(zip(basis.nodes.tolist(), self.design.response.tolist(), strict=True)))
            records = replace(records, family=family, responses=responses)
        root = self._options.get("root", _ROOTS[0])
        is_at_zero = self.design.intercept_direction is None and root != "stationary"
        options = validate_options(EXACT, None, None, 0.0 if is_at_zero else root, self._options.get("stem", 0.0))
        predictors = basis.free_predictors if basis.free_predictors.slopes else None
        return Study(source, records, options, get_painting(regimes, source), predictors)

    def _resolve_fixed(self, batch: CandidateBatch) -> Fixed:
        """Return the fixed parameters. With no intercept, the optimum at the root is fixed at 0."""
        fixed = dict(self.search.fixed or {})
        batch.require_known_parameters(fixed)
        for problem in batch.problems.values():
            optima = problem.select_names(problem.get_role_mask(Role.OPTIMUM))
            if conflicts := fixed.keys() & {*optima, *problem.names[problem.slope_slice]}:
                raise ModelError(
                    f"{min(conflicts)} is a coefficient of the regression, and cannot be fixed. Change the formula."
                )
        if self.design.intercept_direction is None:
            fixed[THETA.name] = 0.0
            for problem in batch.problems.values():
                if isinstance(problem, PaintedProblem):
                    fixed[THETA.with_regime(problem.root_regime_name).name] = 0.0
        return fixed

    def add_tree(self, source: SourceTree, regimes: Regimes | None, monitor: ProgressMonitor) -> None:
        nodes = self._find_nodes(source)
        basis = Basis(self.design, source.to_flat_tree(), nodes[self.design.used])
        study = self._build_study(source, basis, regimes)
        remaining = {name: candidate for name, candidate in self.candidates.items() if name not in self.failures}
        batch = CandidateBatch(study, remaining)
        if self._are_default:  # Keep the first. A model too complex for AICc could only win by overfitting.
            for name, problem in list(batch.problems.items())[1:]:
                if problem.count_estimated_parameters({}) + 1 >= len(basis.nodes):
                    batch.remove_model(name)
        search = replace(self.search, fixed=self._resolve_fixed(batch))
        if self.design.family == BINARY and (search.fixed or {}).get("lambda") == 1:
            require_separable_coincident_tips(self.design, study.data.tree.anchor[basis.nodes])
        fitter = Fitter(search.n_jobs, monitor.create_child())
        joint_fits, failures = batch.run(search, fitter, monitor)
        self.failures |= failures
        Outcomes(joint_fits, self.failures).require_fit()
        self.nodes.append(nodes)
        self.tree_fits.append({name: build_regression_fit(fit, basis, fitter) for name, fit in joint_fits.items()})

    def build_state(self) -> RegressionState:
        models = {name: PooledFit([fits[name] for fits in self.tree_fits]) for name in self.tree_fits[-1]}
        failures = {name: str(error) for name, error in self.failures.items()}
        return RegressionState(self.design, self.nodes, models, failures, extract_call_arguments(self._options))


def fit_formulas(
    tree: Tree | Iterable[Tree],
    formulas: Sequence[str],
    data: Table,
    model: object,
    options: RegressOptions,
    match: Callable[[list[DesignMatcher]], list[MatchedDesign]],
) -> list[RegressionState]:
    """Fit `formulas` in one pass over the trees, which may be a stream. `match` selects each formula's tips."""
    _validate_options(options)
    split_options(options, RegressOptions)  # Rejects an unknown option before the table is read.
    candidates = _resolve_candidates(model)
    family_request = _build_family_request(options, candidates)
    trees = PaintedTrees(to_sample(tree), options.get("regimes"), options.get("burnin"))
    regressors: list[_Regressor] = []
    with open_monitor("Regressing", "fit", options.get("progress")) as monitor:
        for current_tree, get_regimes in trees:
            source, regimes = wrap_tree(current_tree), get_regimes(current_tree)
            if not regressors:
                missing = options.get("missing", AUTOMATIC)
                codes, table = validate_codes(missing), load_table(data, source, missing)
                matches = match([DesignMatcher(source, text, table, codes, family_request) for text in formulas])
                regressors = [_Regressor(source, matched, candidates, options) for matched in matches]
                monitor.add_steps(trees.count * sum(len(regressor.candidates) for regressor in regressors))
            for regressor in regressors:
                regressor.add_tree(source, regimes, monitor)
    if not regressors:
        raise TreeError(NO_TREES_MESSAGE)
    states = [regressor.build_state() for regressor in regressors]
    warn_of_burn_in([float(regression.fit.study.data.tree.length.sum()) for regression in states[0].best.tree_fits])
    return states


def fit_matched(source: SourceTree, matched: MatchedDesign, model: object, options: RegressOptions) -> RegressionState:
    """Fit `matched` on one tree, with no progress bar."""
    regressor = _Regressor(source, matched, _resolve_candidates(model), options)
    regressor.add_tree(source, None, ProgressMonitor())
    return regressor.build_state()


def warn_of_failed_fits(state: RegressionState, prefix: str = "") -> None:
    warn_of_failures(state.failures, prefix)
    if not state.best.converged:
        warn(f"{prefix}The fit of the residuals under {state.name} has not converged. {state.best.failure_note}")


def regress(
    tree: Tree | Iterable[Tree],
    formula: str,
    data: Table,
    model: str | Model | Iterable[str | Model] | None = None,
    **options: Unpack[RegressOptions],
) -> Regression:
    """Regress one trait on others, with residuals that evolve along the tree.

    Parameters
    ----------
    tree : tree, or a list or stream of trees
        The coefficients from many trees are pooled by Rubin's rules.
    formula : str
        Such as "log(egg_mass) ~ log(mass) * habitat". A column of text is a factor. Put a name with spaces in
        backticks. The predictors are taken as exact.
    data : DataFrame, mapping or path
        A row for each taxon, matched by name. A tip that lacks a value in any column of the formula is left out.
    model : str, models.Model or a list of them, optional
        For the residuals: any model with no grid. Of several, the best by AICc is used. By default BM, OU and
        HiddenRates, and with `regimes` the painted models, each also with "+noise"; and BM and OU with "+outliers".
    **options
        `family="binary"` fits a yes or a no by the threshold model, with residuals under Lambda. A logical, a factor
        with two levels, or a numeric response of only 0 and 1 implies it, and TRUE, the second level or the larger
        number counts as 1. `family="count"` fits
        Poisson counts, whose logarithmic mean has residuals under BM+noise. These two take no other model, and no
        `se`, `specimens`, `regimes`, `stem` or `root`. `family="continuous"` fits any numbers as measurements.
        `se` gives the standard errors of the response's column, in its own units: a number, the name of a column,
        values by taxon, or "estimate". With `specimens=True` a taxon may have several rows, which are averaged on
        the scale that the formula gives each column, with errors from the response's variance within taxa.
        `root="stationary"` draws the root around the optimum. `regimes`, `stem`,
        `missing`, `burnin`, `method`, `starts`, `fixed`, `rng`, `n_jobs` and `progress` are as for `fit_trees`.

    Returns
    -------
    Regression
        The coefficients with their errors and tests, and the table of models.

    Examples
    --------
    >>> from dendropy_qbd import datasets
    >>> tree, traits = datasets.load("mammals")
    >>> fit = regress(tree, "log(home_range) ~ log(body_mass)", traits, "BM")
    >>> print(f"{fit.coefficients['estimate']['log(body_mass)']:.3f}")
    1.262
    """
    (state,) = fit_formulas(tree, [formula], data, model, options, lambda matchers: [matchers[0].build_design()])
    warn_of_failed_fits(state)
    return Regression(state)
