"""Fit several traits: choose the candidate models, and the baselines that the best one must beat."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TypedDict, Unpack
from warnings import catch_warnings

from dendropy_qbd._utils.errors import ModelError, QBDWarning, warn
from dendropy_qbd._utils.formatting import format_list
from dendropy_qbd._utils.input_types import Seed, Tree
from dendropy_qbd._utils.notes.multivariate import MIXTURES_EXCLUDED, TOO_COMPLEX, TRAIT_LOG_SCALES_SELECTED
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.progress import ProgressMonitor, open_monitor
from dendropy_qbd._utils.workers import get_max_threads
from dendropy_qbd.data.multivariate.inputs import Inputs, TraitErrors, Traits, Transforms, read_inputs
from dendropy_qbd.data.multivariate.sample import Sample
from dendropy_qbd.data.regimes.regimes import Regimes
from dendropy_qbd.io.tables.missing_codes import AUTOMATIC, Missing, validate_codes
from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit
from dendropy_qbd.models.hypotheses import REGIME_HYPOTHESES
from dendropy_qbd.models.registry import NOISE
from dendropy_qbd.optimize.multivariate.fitter import (
    MultivariateFitter,
    get_default_models,
    has_estimated_error,
    is_mixture,
    normalize_model_names,
    require_regimes,
)
from dendropy_qbd.selection.candidate_fits import Outcomes, fit_each, warn_of_failures
from dendropy_qbd.selection.multivariate_policy import (
    MultivariatePolicy,
    find_missing_baselines,
    find_unbeaten_baselines,
)
from dendropy_qbd.selection.options import SearchOptions, split_options
from dendropy_qbd.selection.verdict import Verdict

from .checks import drop_coincident_duplicates, find_coincident_conflict, select_log_traits
from .result import Multivariate
from .state import CallArguments, MultivariateState

_ESTIMATE = "estimate"


class MultivariateOptions(TypedDict, total=False):
    columns: str | Iterable[str] | None
    transform: Transforms
    se: TraitErrors
    regimes: Regimes | None
    missing: Missing
    rng: Seed | None
    n_jobs: int | None
    progress: bool | None


def _check_mixture_support(sample: Sample) -> Note | None:
    remedies = {}
    if missing_count := sample.species_count * len(sample.traits) - sample.value_count:
        remedies[f"missing values ({missing_count:,} here)"] = "keep the complete species, as with traits.dropna()"
    if sample.errors[sample.measured].any():
        remedies["known errors"] = "give se=0, and let '+noise' estimate the errors"
    if not remedies:
        return None
    return MIXTURES_EXCLUDED(obstacle=" or ".join(remedies), remedy=f"To try them, {'; and '.join(remedies.values())}.")


def _get_schedule_key(name: str) -> tuple[int, ...]:
    """Return a sort key that puts expensive models first, so that the threads finish together."""
    return not is_mixture(name), "Hidden" not in name, not has_estimated_error(name)


def _add_baselines(
    state: MultivariateState, fit_models: Callable[[list[str]], Outcomes[MultivariateFit]]
) -> MultivariateState:
    policy, criterion = MultivariatePolicy(), state.ranking.criterion
    evidence = policy.compute_evidence(state.fits, criterion)
    supports_mixtures = state.inputs.sample.is_complete_and_exact
    names = [name for name in find_missing_baselines(evidence) if supports_mixtures or not is_mixture(name)]
    fits = {name: fit for name, fit in fit_models(names).fits.items() if not fit.is_unbounded}
    scores = {name: policy.compute_score(name, fit, criterion) for name, fit in fits.items()}
    baseline_scores = {name: score for name, score in scores.items() if not math.isnan(score)}
    added = {name: fits[name] for name in find_unbeaten_baselines(evidence, baseline_scores)}
    return replace(state, fits=state.fits | added, baseline_scores=baseline_scores)


def _select_models(sample: Sample, arguments: CallArguments) -> tuple[list[str], list[Note]]:
    names = list(arguments.models or get_default_models(sample))
    if arguments.se == _ESTIMATE:
        names = list(dict.fromkeys(name if has_estimated_error(name) else name + NOISE for name in names))
    obstacle, gaussian = _check_mixture_support(sample), [name for name in names if not is_mixture(name)]
    if obstacle is None or gaussian == names:
        return names, []
    if not gaussian:
        raise ModelError(f"{names[0]} cannot take {obstacle.values['obstacle']}. {obstacle.values['remedy']}")
    return gaussian, [obstacle]


def _fit_candidates(
    inputs: Inputs, arguments: CallArguments, search: SearchOptions, monitor: ProgressMonitor
) -> MultivariateState:
    inputs = drop_coincident_duplicates(inputs)
    sample, conflict = inputs.sample, find_coincident_conflict(inputs)
    names, notes = _select_models(sample, arguments)
    require_regimes(names, sample)
    fitter = MultivariateFitter(sample)

    def fit_model(name: str) -> MultivariateFit:
        if conflict and not has_estimated_error(name):
            raise conflict
        return fitter.get_fit(name)

    def fit_models(names: list[str]) -> Outcomes[MultivariateFit]:
        monitor.add_steps(len(names))
        return fit_each(fit_model, names, _get_schedule_key, get_max_threads(search.n_jobs), monitor)

    fits, errors = outcomes = fit_models(names)
    outcomes.require_fit()
    # The first model always stays. A default model with too many parameters for AICc could only win by overfitting.
    too_complex = [name for name in list(fits)[1:] if fits[name].k + 1 >= sample.value_count]
    if too_complex and not arguments.models:
        fits = {name: fit for name, fit in fits.items() if name not in too_complex}
        notes.append(TOO_COMPLEX(rows=tuple(too_complex), count=sample.value_count))
    failures = {name: str(error) for name, error in errors.items()}
    return _add_baselines(MultivariateState(inputs, fits, failures, tuple(notes), arguments), fit_models)


def _build_skew_verdict(state: MultivariateState, log_scale_model: str, log_traits: list[str]) -> Verdict:
    """Build the verdict for a list of models whose regimes disappear when `log_traits` are logged."""
    without_regimes = [name for name in state.ranking.ranked if state.fits[name].hypothesis not in REGIME_HYPOTHESES]
    model = without_regimes[0] if without_regimes else state.name
    sentence = (
        f"No winner can be named on this scale: {state.name} leads, but logarithms of {format_list(log_traits)} "
        f"explain its regimes, and then the model to report is {log_scale_model}. The results here are under {model}. "
        f"Fit again with transform={dict.fromkeys(log_traits, 'log')}, or keep the scale with transform='none'."
    )
    return Verdict(model, state.verdict.weights, sentence, is_settled=False)


def _parse_arguments(model: object, options: MultivariateOptions) -> CallArguments:
    se, codes = options.get("se"), validate_codes(options.get("missing", AUTOMATIC))
    scalar_se = float(se) if isinstance(se, Real) else _ESTIMATE if isinstance(se, str) and se == _ESTIMATE else None
    return CallArguments(
        models=None if model is None else tuple(normalize_model_names(model)),
        se=scalar_se,
        has_errors_by_trait=se is not None and scalar_se is None,
        missing=None if codes is None else tuple(sorted(map(str, codes))),
    )


def multivariate(
    tree: Tree,
    traits: Traits,
    model: str | Iterable[str] | None = None,
    *,
    on: str | None = None,
    **options: Unpack[MultivariateOptions],
) -> Multivariate:
    """Fit several traits together: their rates, their correlations, and the regimes that they share.

    Parameters
    ----------
    tree : tree
        It may have fossils and polytomies.
    traits : DataFrame, mapping, character matrix or path
        A row for each taxon, matched by name, and a column of numbers for each trait, up to 40. A species may lack
        some of them.
    model : str or list of str, optional
        BM, OU, EB, Lambda, OUM, BMS or HiddenRates. "+noise" gives each trait an error of its own, and "BM+outliers"
        or "HiddenRates+outliers" lets a few whole species be far out. White has independent species and no "+noise".
        Several are compared, and the verdict's is used. By default BM, OU and HiddenRates, and with `regimes` BMS and
        OUM, each also with "+noise"; White; and "BM+outliers".
        HiddenRates and "+outliers" take no missing values and no known errors.
    on : str, optional
        The right side of a formula, such as "log(mass) + habitat", on which every trait is regressed. It names
        columns of `traits`, which are then no traits and take no `transform`. A species that lacks one is left out.
    **options
        `columns` lists the traits, if they are not all the other columns. `transform` is "log", "log10", "sqrt",
        "logit" or "none", or a mapping from traits to those. The default models take the logarithm of a trait that it
        does not name, if that fits clearly better and the untransformed values would give regimes or outliers.
        `se` gives known standard errors, in the traits' own units: a
        number, a table like `traits`, or a mapping from traits to a number, the name of a column, or values by
        taxon. `se="estimate"` adds "+noise" to every model. `regimes`, `missing`, `n_jobs` and `progress` are as for
        `compare`. `rng` is accepted, but the search draws nothing at random.

    Returns
    -------
    Multivariate
        The rate matrix, the correlations, and the table of models with its verdict.

    Examples
    --------
    >>> from dendropy_qbd import datasets
    >>> tree, traits = datasets.load("mammals")
    >>> fit = multivariate(tree, traits, "BM", transform="log")
    >>> print(f"{fit.rate_matrix['body_mass']['home_range']:.3f}")
    0.098
    """
    _, search = split_options(options, MultivariateOptions)
    arguments = _parse_arguments(model, options)
    read = partial(
        read_inputs,
        tree,
        traits,
        on=on,
        columns=options.get("columns"),
        se=None if arguments.se == _ESTIMATE else options.get("se"),
        regimes=options.get("regimes"),
        missing=options.get("missing", AUTOMATIC),
    )
    transform = options.get("transform")
    inputs = read(transform=transform)
    with open_monitor("Fitting", "model", search.progress) as monitor:
        state = _fit_candidates(inputs, arguments, search, monitor)
    is_checked = model is None or (len(state.fits) > 1 and state.best.hypothesis in REGIME_HYPOTHESES)
    if is_checked and (log_traits := select_log_traits(state.inputs, state.best, transform)):
        with catch_warnings(action="ignore", category=QBDWarning):  # The first read has emitted the warnings.
            inputs = read(transform=inputs.transforms | dict.fromkeys(log_traits, "log"))
        with open_monitor("Fitting logarithms", "model", search.progress) as monitor:
            log_state = _fit_candidates(inputs, arguments, search, monitor)
        if model is None:
            state = replace(log_state, notes=(TRAIT_LOG_SCALES_SELECTED(traits=tuple(log_traits)), *log_state.notes))
        elif log_state.best.hypothesis not in REGIME_HYPOTHESES:
            state = replace(state, saved_verdict=_build_skew_verdict(state, log_state.name, log_traits))
    warn_of_failures(state.failures)
    if not state.best.converged:
        warn(f"The fit of {state.name} has not converged. See its notes.")
    return Multivariate(state)
