"""The methods paragraph of a regression, and the Python code that reproduces it."""

import numpy as np

from dendropy_qbd._utils.formatting import format_list, format_number
from dendropy_qbd._utils.notes.regression import EXCLUSION_REASON
from dendropy_qbd._utils.version import __version__
from dendropy_qbd.analyses.trait.report.call import (
    ScriptBuilder,
    format_arguments,
    format_missing_codes,
    format_models,
    format_search_keywords,
)
from dendropy_qbd.analyses.trait.report.findings import get_role_names
from dendropy_qbd.analyses.trait.report.methods import (
    ERROR_DESCRIPTIONS,
    describe_assumptions,
    describe_fixed_parameters,
)
from dendropy_qbd.data.formulas.family_descriptions import describe_family
from dendropy_qbd.data.root import RootRule
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.registry import WHITE

from ..state import RegressionState

_PAGEL_NAMES = {"Lambda": "Pagel's λ (lambda)", "Kappa": "Pagel's κ (kappa)", "Delta": "Pagel's δ (delta)"}


def _describe_estimator(fit: Fit) -> str:
    """Name the estimator. Least squares is maximum likelihood only where the residuals are jointly normal."""
    if fit.problem.has_heavy_tails:
        return "maximum likelihood, extending phylogenetic generalised least squares to residuals that are not normal"
    if fit.problem.model_name == WHITE:
        return f"{'weighted' if fit.problem.data.known_errors.any() else 'ordinary'} least squares, with no phylogeny"
    return "phylogenetic generalised least squares (PGLS)"


def _describe_regression(state: RegressionState, fit: Fit) -> list[str]:
    model = describe_family(state.design).model
    kind = f"maximum likelihood, as a {model}" if model else _describe_estimator(fit)
    return [
        f"We fitted the regression {state.design.formula.text} to {state.best.n:,} taxa by {kind}, "
        f"with dendropy-qbd {__version__}.",
        "The predictors were taken as exact." if state.design.formula.terms else "",
    ]


def _describe_residuals(state: RegressionState, fit: Fit) -> list[str]:
    if definition := describe_family(state.design).definition:
        method = "The likelihood was integrated numerically over these unobserved values, by pruning along the tree."
        return [definition, method, *describe_assumptions([fit])]
    problem = fit.problem
    source = f" ({problem.description.source})" if problem.description.source else ""
    alias_clause = f", which is {_PAGEL_NAMES[problem.model_name]}" if problem.model_name in _PAGEL_NAMES else ""
    sentences = [
        f"In the model of the residuals, {state.name}{alias_clause}, the residual "
        f"{problem.description.definition}{source}."
    ]
    if problem.root.rule is RootRule.STATIONARY:
        sentences.append("The residual at the root was drawn from the stationary distribution.")
    if stem := fit.study.options.stem:
        sentences.append(f"The root had a stem of length {format_number(stem)}.")
    if fit.study.records.specimens:
        sentences.append(
            "The specimens of each taxon were averaged, after any transform that all uses of a column share."
        )
        if problem.data.known_errors.any():
            sentences.append(
                "The standard errors of the mean response were found from its variance within taxa, pooled over all of "
                "them, and taken as known."
            )
    elif problem.data.known_errors.any():
        is_untransformed = state.design.formula.response.is_column
        delta_clause = "" if is_untransformed else " They were carried to its scale by the delta method."
        sentences.append(f"The standard errors of the response were taken as known.{delta_clause}")
    if errors := ERROR_DESCRIPTIONS.get(problem.data.observation.suffix):
        sentences.append(f"At the tips, {errors}.")
    return sentences + describe_assumptions([fit])


def _describe_estimates(state: RegressionState, fit: Fit) -> list[str]:
    sentences = []
    if fixed_clause := describe_fixed_parameters(fit):
        sentences.append(f"{fixed_clause[0].upper()}{fixed_clause[1:]}.")
    if len(fit.fixed) < len(fit.params):
        qualifier = "other" if fixed_clause else "model's"
        sentences.append(
            f"The {qualifier} parameters were estimated with the coefficients, by maximum likelihood (not REML)."
        )
    if not state.best.converged:
        sentences.append("The search did not converge.")
    return sentences


def _describe_selection(state: RegressionState) -> list[str]:
    sentences = []
    if len(state.models) > 1:
        sentences.append(f"The model was chosen by {state.ranking.criterion_label} from {format_list(state.models)}.")
        if excluded := [name for name, model in state.models.items() if model.is_artifact and name != state.name]:
            sentences.append(f"We excluded {format_list(excluded)}, whose likelihood was {EXCLUSION_REASON}.")
        sentences.append("The intervals and tests take that choice as given.")
    if state.failures:
        sentences.append(f"We could not fit {format_list(state.failures)}.")
    return sentences


def _describe_tests(state: RegressionState, fit: Fit) -> list[str]:
    is_curvature = state.design.family or fit.problem.has_heavy_tails
    method = "the curvature of the likelihood" if is_curvature else "least squares at the fitted covariance"
    if state.best.tree_fits[0].base_fit is not None:
        method += ", mixed with those of the model with normal residuals that it contains"
    sentences = [f"Standard errors of the coefficients are from {method}."]
    if state.design.formula.terms:
        sentences.append("Terms have Wald F tests of type II.")
    if (count := len(state.nodes)) > 1:
        sample = "trees" if fit.study.painting is None else "trees or maps"
        return [*sentences, f"The estimates from {count:,} {sample} were pooled by Rubin's rules."]
    return [*sentences, f"The t and F tests have {state.best.df:,.0f} residual degrees of freedom."]


def format_methods(state: RegressionState, section_sentences: list[str]) -> str:
    """Format the methods paragraph, ending with `section_sentences` on the sections of the report."""
    fit = state.best.tree_fits[0].fit
    sentences = [
        *_describe_regression(state, fit),
        *_describe_residuals(state, fit),
        *_describe_estimates(state, fit),
        *_describe_selection(state),
        *_describe_tests(state, fit),
        *section_sentences,
    ]
    return " ".join(filter(None, dict.fromkeys(sentences)))


def _is_one_tree(studies: list[Study]) -> bool:
    """Return whether `studies` share one tree, possibly with many maps of the regimes."""
    first, *others = (study.data.tree for study in studies)
    is_same = (np.array_equal(first.parent, t.parent) and np.array_equal(first.length, t.length) for t in others)
    return not others or (studies[0].painting is not None and all(is_same))


def _describe_inputs(state: RegressionState, studies: list[Study]) -> dict[str, str]:
    tree = f"the tree, of {len(studies[0].source.tips):,} tips"
    if not _is_one_tree(studies):
        has_burnin = state.call_arguments and state.call_arguments.burnin
        qualifier = ", and those of the burn-in before them" if has_burnin else " that were used"
        tree = f"the {len(studies):,} trees{qualifier}"
    layout = "a row for each specimen" if studies[0].records.specimens else "by taxon"
    columns = state.design.formula.column_names
    return {"tree": tree, "data": f"the table, {layout}, with the columns {columns!r}; {state.best.n:,} taxa were used"}


def _format_models(script: ScriptBuilder, state: RegressionState, fits: dict[str, Fit]) -> str:
    """Format the `model` argument. It names the models even if they were the defaults, which may change."""
    models = {name: script.format_model(fit) for name, fit in fits.items()}
    models |= {name: script.format_failed_model(name) for name in state.failures}
    is_renamed = any(name != fit.problem.model_name + fit.study.records.suffix for name, fit in fits.items())
    return format_models(models, with_names=is_renamed)


def _format_errors(script: ScriptBuilder, state: RegressionState, study: Study) -> str | None:
    call_arguments, errors = state.call_arguments, study.records.errors
    if study.records.specimens:  # They give the errors.
        return None
    if call_arguments is not None and not call_arguments.has_errors_by_taxon:
        return None if call_arguments.se is None else repr(call_arguments.se)
    if errors is None:
        return repr("estimate")
    column = state.design.formula.response.columns[0]
    return script.add_variable("se", f"the standard errors of {column!r}, by taxon") if errors else None


def _format_regimes(script: ScriptBuilder, studies: list[Study]) -> str | None:
    if (painting := studies[0].painting) is None:
        return None
    count_clause = f", for each of the {len(studies):,} fits" if len(studies) > 1 else ""
    return script.add_variable("regimes", f"the Regimes {list(painting.names)!r}{count_clause}")


def format_regression_call(state: RegressionState) -> str:
    """Return code that assigns the regression to the variable `fit`."""
    fits = {name: model.tree_fits[0].fit for name, model in state.models.items()}
    studies = [regression_fit.fit.study for regression_fit in state.best.tree_fits]
    script = ScriptBuilder(_describe_inputs(state, studies))
    options, codes = studies[0].options, studies[0].records.codes
    # The optima are regression coefficients, so only a formula with no intercept can have fixed one.
    optima = {name for fit in fits.values() for name in get_role_names(fit, Role.OPTIMUM)}
    family = state.design.family  # It determines the model, and takes no `se`.
    has_two_values = len(np.unique(state.design.response)) == 2  # Without `family`, 0 and 1 would imply "binary".
    keywords = {
        "family": repr(family or "continuous") if family or has_two_values else None,
        "model": None if family else _format_models(script, state, fits),
        "se": None if family else _format_errors(script, state, studies[0]),
        "specimens": repr(True) if studies[0].records.specimens else None,
        "regimes": _format_regimes(script, studies),
        "root": repr(options.root) if options.root in ("ml", "stationary") else None,
        "stem": repr(float(options.stem)) if options.stem else None,
        "missing": None if codes is None else format_missing_codes(codes),
        "burnin": repr(state.call_arguments.burnin) if state.call_arguments and state.call_arguments.burnin else None,
        **format_search_keywords(list(fits.values()), excluded=optima),
    }
    formula = state.design.formula
    used_keywords = {name: text for name, text in keywords.items() if text}
    arguments = format_arguments(["tree", repr(formula.text), "data"], used_keywords)
    caution = "# 0.2.0 made this fit, and read some formulas otherwise.\n" if formula.parse_options.old_rules else ""
    return script.render_script(f"{caution}fit = qbd.regress{arguments}")
