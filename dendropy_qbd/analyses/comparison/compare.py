"""Fitting several models on the same data, scale and root."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Unpack, cast
from warnings import catch_warnings

from dendropy_qbd._utils.errors import ModelError, QBDError, QBDWarning, warn
from dendropy_qbd._utils.input_types import Observed, Tree
from dendropy_qbd._utils.notes.comparison import (
    DIFFERENT_ROOT,
    GRID_DISCREPANCY,
    HISTORY_KNOWN,
    LOG_SCALE_SELECTED,
    NOISE_MODEL_PREFERRED,
    WITH_CHARACTER,
)
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.progress import ProgressMonitor, open_monitor
from dendropy_qbd.data.preparation import require_variation
from dendropy_qbd.data.regimes.regimes import Regimes
from dendropy_qbd.data.root import resolve_root
from dendropy_qbd.data.study import Study, StudyOptions, create_study
from dendropy_qbd.data.transforms import normalize_transform
from dendropy_qbd.data.tree_samples import PaintedTrees, is_sample
from dendropy_qbd.diagnostics.grid_effects import create_driver_note
from dendropy_qbd.diagnostics.scale import create_scale_notes, measure_log_gain
from dendropy_qbd.inference.fit import Fit, get_fit
from dendropy_qbd.likelihood.grid.discretization import diagnose_crowding
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.diffusions import BoundedBM
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.selection.baselines import (
    NOISE_BASELINE,
    Baseline,
    fit_baselines,
    has_scale_dependent_fixed_value,
    list_baselines,
    select_unbeaten_baselines,
)
from dendropy_qbd.selection.candidate_fits import CandidateBatch, warn_of_failures
from dendropy_qbd.selection.candidates import (
    Candidate,
    add_required_candidates,
    attach_to_study,
    create_candidate,
    index_candidates,
    list_default_models,
    resolve_shared_levels,
    select_switching,
)
from dendropy_qbd.selection.model_selection import select_model
from dendropy_qbd.selection.options import CompareOptions, SearchOptions, split_options
from dendropy_qbd.selection.trait_policy import TraitPolicy

from ..trait.result import FitResult
from ..tree_samples.study_stream import StudyStream
from .driver_regression import regress_on_driver
from .result import Comparison, ComparisonArguments, TreeComparison
from .tree_sample import compare_sample

type _ModelArgument = Model | str | FitResult
type Models = Mapping[str, _ModelArgument] | Iterable[_ModelArgument] | _ModelArgument

_UNLISTED_MODEL_KEY = ""
_MAX_GRID_DIFFERENCE = 2.0  # The AIC penalty of two parameters, in log-likelihood units.
_SCALE_TREE_COUNT = 5  # The trees of a sample on which its scale is selected.


def _suggest_noise_model(fits: Mapping[str, Fit], noise_fit: Fit | None) -> list[Note]:
    """Return a note if `noise_fit` would rank first. It is advice on `models`, so it raises no warning."""
    if noise_fit is None or not noise_fit.problem.get_noise(noise_fit.values):
        return []
    ranking = select_model({**fits, _UNLISTED_MODEL_KEY: noise_fit}, TraitPolicy()).ranking
    best_name, *other_names = ranking.ranked
    if best_name != _UNLISTED_MODEL_KEY or not other_names:
        return []
    lead = ranking.compute_delta(other_names[0])
    return [NOISE_MODEL_PREFERRED(model=noise_fit.problem.name, lead=lead, criterion=ranking.criterion_label)]


def _diagnose_grid(study: Study, search: SearchOptions, fitter: Fitter) -> list[Note]:
    """Return notes on crowded levels, and on a difference of BoundedBM from exact BM, which are always fitted."""
    notes = [advice] if (advice := diagnose_crowding(study.data)) else []
    controls = CandidateBatch(study, {"exact": Candidate("BM"), "grid": Candidate(BoundedBM())})
    fits, failures = controls.run(search, fitter, ProgressMonitor())
    difference = 0.0 if failures else fits["grid"].optimum.log_likelihood - fits["exact"].optimum.log_likelihood
    if abs(difference) > _MAX_GRID_DIFFERENCE:
        notes.append(GRID_DISCREPANCY(gap=abs(difference), side="above" if difference > 0 else "below"))
    return notes


def _describe_assumptions(study: Study, fits: Mapping[str, Fit], prefitted_names: Iterable[str]) -> list[Note]:
    """Return notes on the assumptions of `fits` that affect their ranks."""
    notes = []
    if study.records.phases:
        notes.append(WITH_CHARACTER())
    if any(fit.problem.painting for fit in fits.values()):
        notes.append(HISTORY_KNOWN())
    for name in prefitted_names:
        problem = fits[name].problem
        get_root = partial(resolve_root, has_optima=bool(problem.alphas_by_optimum), on_grid=problem.grid is not None)
        if get_root(problem.data) != get_root(study.data):
            notes.append(DIFFERENT_ROOT(row=name, root=problem.root.describe_assumption(study.transform)))
    return notes


class _Request(NamedTuple):
    """The arguments of `compare` that are the same on every tree."""

    candidates: dict[str, Candidate] | None
    """None for the default models."""
    results: dict[Fit, FitResult]
    """The fitted results among the user's models, which the comparison returns as they are."""
    keeps_scale: bool
    notes: tuple[Note, ...] = ()


def _create_request(models: Models | None, transform: str | None) -> _Request:
    results: dict[Fit, FitResult] = {}

    def to_candidate(model: object) -> Candidate:
        if not isinstance(model, FitResult):
            return create_candidate(model)
        results[fit := get_fit(model)] = model
        return Candidate(fit.problem.model_spec, fit=fit)

    candidates = None if models is None else index_candidates(models, to_candidate)
    return _Request(candidates, results, keeps_scale=transform is not None and normalize_transform(transform) is None)


class _Outcome(NamedTuple):
    comparison: TreeComparison
    warnings: list[Note]
    failures: dict[str, QBDError]
    log_gain: float | None
    """The gain from logarithms, if they should replace the untransformed values for the default models."""


def _compare_models(
    request: _Request,
    study: Study,
    search: SearchOptions,
    monitor: ProgressMonitor,
    required_baselines: Collection[Baseline] = (),
) -> _Outcome:
    names, exclusion_notes = list_default_models(study) if request.candidates is None else ([], [])
    candidates = add_required_candidates(request.candidates or index_candidates(names), study)
    study = select_switching(study, (candidate.model for candidate in candidates.values()))
    prefitted = {
        name: attach_to_study(name, candidate.fit, study) for name, candidate in candidates.items() if candidate.fit
    }
    batch = CandidateBatch(study, {name: candidate for name, candidate in candidates.items() if not candidate.fit})
    batch.require_known_parameters(dict(search.fixed or {}))
    monitor.add_steps(len(candidates) - len(prefitted) + 1)  # The extra step is for the controls.
    fitter = Fitter(search.n_jobs, monitor.create_child())
    batch_outcomes = batch.run(search, fitter, monitor, with_notes=True)
    if not prefitted:
        batch_outcomes.require_fit()
    fits, failures = batch_outcomes.fits | prefitted, batch_outcomes.failures
    criterion, log_gain = select_model(fits, TraitPolicy()).ranking.criterion, measure_log_gain(study)
    tries_log_scale = log_gain is not None and not request.keeps_scale
    eligible_baselines = list_baselines(study, fits, criterion, tries_log_scale=tries_log_scale)
    baseline_fits = fit_baselines(study, dict.fromkeys([*eligible_baselines, *required_baselines]), search, fitter)
    selected = {*select_unbeaten_baselines(fits, baseline_fits, criterion), *required_baselines}
    baselines = tuple(
        baseline for baseline in baseline_fits if baseline in selected and baseline.name not in candidates
    )
    warnings = [] if study.options.exact else _diagnose_grid(study, search, fitter)

    driver_notes = [note] if (note := create_driver_note(next(iter(fits.values())).driver_error)) else []
    results = {name: request.results.get(fit) or FitResult(fit) for name, fit in fits.items()}
    outcomes = {name: results[name] if name in results else str(failures[name]) for name in candidates}
    outcomes |= {baseline.name: FitResult(baseline_fits[baseline]) for baseline in baselines}
    notes = [*request.notes, *create_scale_notes(log_gain), *warnings, *driver_notes]
    notes += _describe_assumptions(study, fits, prefitted) + exclusion_notes
    if not baselines:
        notes += _suggest_noise_model(fits, baseline_fits.get(NOISE_BASELINE))
    arguments = ComparisonArguments(study, tuple(prefitted), baselines, request.keeps_scale)
    comparison = TreeComparison(arguments, outcomes, notes, regress_on_driver(study, fits.values(), search))
    has_log_baseline = any(baseline.is_log_scale for baseline in eligible_baselines)
    if log_gain is None or not has_log_baseline or has_scale_dependent_fixed_value(fits.values()):
        return _Outcome(comparison, warnings, failures, None)
    # A gain that depends on the largest values counts only if a log-scale baseline also explains those values.
    needs_logs = log_gain.is_robust or any(baseline.is_log_scale for baseline in baselines)
    return _Outcome(comparison, warnings, failures, log_gain.gain if needs_logs else None)


def _compare_in_sample(
    request: _Request, study: Study, search: SearchOptions, monitor: ProgressMonitor, baselines: Collection[Baseline]
) -> TreeComparison:
    """Compare on one tree of a sample without warning: each warning is also a note, counted over the trees."""
    return _compare_models(request, study, search, monitor, baselines).comparison


def _try_create_log_study(tree: Tree, trait: Observed, regimes: Regimes | None, options: StudyOptions) -> Study | None:
    """Return the study with transform="log", or None if that is invalid. It repeats no warning on the input."""
    with catch_warnings(action="ignore", category=QBDWarning), suppress(QBDError):
        study = create_study(tree, trait, regimes=regimes, **(options | {"transform": "log"}))
        _ = study.data  # Validates the values, the errors and the bounds.
        return study
    return None


def _compare_on_tree(
    request: _Request,
    tree: Tree,
    trait: Observed,
    regimes: Regimes | None,
    options: StudyOptions,
    search: SearchOptions,
) -> _Outcome:
    """Compare on one tree. The default models are fitted again on the log scale, if the first pass calls for it."""
    study = create_study(tree, trait, regimes=regimes, **options)
    require_variation(study.records)
    with open_monitor("Comparing", "model", search.progress) as monitor:
        outcome = _compare_models(request, study, search, monitor)
    if request.candidates is not None or outcome.log_gain is None:
        return outcome
    log_study = _try_create_log_study(tree, trait, regimes, options)
    if log_study is None:
        return outcome
    log_request = request._replace(notes=(LOG_SCALE_SELECTED(gain=outcome.log_gain),))
    with open_monitor("Comparing logarithms", "model", search.progress) as monitor:
        return _compare_models(log_request, log_study, search, monitor)


def _select_log_scale(
    trees: PaintedTrees, trait: Observed, options: StudyOptions, search: SearchOptions
) -> Note | None:
    """Return the note that the whole sample takes logarithms, if one of its first trees would do so alone."""
    request = _Request(None, {}, keeps_scale=False)
    for tree, get_regimes in trees.peek(_SCALE_TREE_COUNT):
        with catch_warnings(action="ignore", category=QBDWarning), suppress(QBDError):  # The stream reports both.
            regimes = get_regimes(tree)
            study = create_study(tree, trait, regimes=regimes, **options)
            if not measure_log_gain(study) or not _try_create_log_study(tree, trait, regimes, options):
                continue
            if (gain := _compare_models(request, study, search, ProgressMonitor()).log_gain) is not None:
                return LOG_SCALE_SELECTED(gain=gain)
    return None


def compare(
    tree: Tree | Iterable[Tree], trait: Observed, models: Models | None = None, **options: Unpack[CompareOptions]
) -> Comparison:
    """Fit several models to one trait, and rank them.

    Every model has the same data, scale and root. The table gives the error of a model that fails. There is no grid,
    unless `levels` is a number, or a model, `bounds` or `driver` needs one. On a grid, BM and OU integrate the root
    over the bounds by default, and `BoundedBM` is always among the models: its distance from exact BM is the effect of
    the grid.

    Parameters
    ----------
    tree, trait : as for `QBDTraitModel`
        The data that every model shares. Given a list or stream of trees, or a list of `regimes`, the comparison is
        made on each. The table then has means, and the `share` of them on which a model is the one to report.
    models : list of names, `models` objects or fitted results, optional
        A result must be of the same data, and is not fitted again. A mapping gives the models your own names.
        By default BM, OU, Jumps, HiddenRates and HiddenOptima, each also with "+noise"; "BM+outliers" and
        "OU+outliers"; White; and Trend where the tips differ in depth. On a grid: BM, OU, BoundedBM, BoundedOU, QBD0
        and HiddenRates. With `phases`, also HiddenRegimes (on a grid, HiddenOptima), "HiddenRates(independent)" and
        "HiddenOptima(independent)". `regimes` adds BMS, OUM, OUMV, OUMA and OUMVA, unless you name a painted model
        yourself. With `driver`: BoundedBM, BoundedOU, HiddenRates, Correlated, DrivenRate and DrivenOptimum, each also
        with "+noise". For any list, a more complex winner must also clearly beat noise, a few outliers, jumps and a
        Gaussian model of the logarithms. Otherwise that baseline is added to the table and reported.
    **options
        The keywords of `QBDTraitModel`; `method`, `starts`, `fixed`, `rng`, `n_jobs` and `progress` of its `fit`; and
        `regimes`. A `fixed` parameter is fixed in every model that has it. For many trees or maps, `regimes`,
        `burnin` and `target` are as for `fit_tree_sample`. With the default models and no `transform`, logarithms are
        taken if they fit clearly better and the untransformed values would give regimes, jumps or outliers.
        `transform="none"` keeps the scale.

    Returns
    -------
    Comparison
        The table, a verdict on it, and each model's fit: over many trees or maps, its `TreeSample`.

    Examples
    --------
    >>> from dendropy_qbd import datasets
    >>> compare(datasets.load("mammals").tree, "home_range", ["BM", "OU"], transform="log").best.name
    'OU'
    """
    study_options, search = split_options(options, CompareOptions)
    maps, burnin, target = options.get("regimes"), options.get("burnin"), options.get("target")
    transform = study_options.get("transform")
    request = _create_request(models, transform)
    study_options["levels"] = resolve_shared_levels((request.candidates or {}).values(), study_options)
    if is_sample(tree, maps):
        for result in request.results.values():
            raise ModelError(
                f"{result.name} is fitted to one tree, so it cannot be compared over many trees. Give its model."
            )
        trees, notes = PaintedTrees(tree, maps, burnin), []
        if models is None and transform is None and (note := _select_log_scale(trees, trait, study_options, search)):
            study_options["transform"], notes = "log", [note]
        stream = StudyStream(trees, trait, study_options)
        return compare_sample(stream, partial(_compare_in_sample, request), search, target, notes)
    if burnin is not None or target is not None:
        raise ModelError("burnin and target are for many trees or maps. Give a list of those, or leave them out.")
    single_tree = cast(Tree, tree)
    regimes = maps(single_tree) if callable(maps) else cast(Regimes | None, maps)
    outcome = _compare_on_tree(request, single_tree, trait, regimes, study_options, search)
    for message in outcome.warnings:
        warn(message)
    warn_of_failures(outcome.failures)
    return outcome.comparison
