"""Baselines: simple models that can mimic complex ones. One that the leader does not clearly beat joins the table.

Some are fitted to the logarithms, because a wrong scale mimics complex models too.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd.data.options import validate_options
from dendropy_qbd.data.root import RootRule
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.models.hypotheses import (
    DIFFUSION,
    JUMPS,
    NOISY_DIFFUSION,
    OUTLYING_DIFFUSION,
    SINGLE_OPTIMUM,
    SKEW_SENSITIVE_HYPOTHESES,
    Hypothesis,
)
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.registry import GRID_MODELS, NOISE, OUTLIERS
from dendropy_qbd.optimize.fitter import Fitter

from .candidate_fits import CandidateBatch
from .candidates import Candidate, can_add_noise, has_ranges
from .options import SearchOptions
from .ranking import compute_criterion
from .trait_policy import TraitPolicy


class Baseline(NamedTuple):
    candidate: Candidate
    hypothesis: Hypothesis
    is_log_scale: bool = False

    @property
    def name(self) -> str:
        return f"{self.candidate.name}(log)" if self.is_log_scale else self.candidate.name

    def is_covered_by(self, fits: Iterable[Fit]) -> bool:
        matching_fits = (fit for fit in fits if fit.hypothesis == self.hypothesis)
        return any(fit.problem.data.has_outliers or self.candidate.suffix != OUTLIERS for fit in matching_fits)


NOISE_BASELINE = Baseline(Candidate("BM", NOISE), NOISY_DIFFUSION)
_BASELINES = (
    NOISE_BASELINE,
    Baseline(Candidate("BM", OUTLIERS), OUTLYING_DIFFUSION),
    Baseline(Candidate("OU", OUTLIERS), SINGLE_OPTIMUM),
    Baseline(Candidate("Jumps"), JUMPS),
)
_SCALE_FREE_ROLES = (
    Role.MEAN_REVERSION,
    Role.SWITCH,
    Role.JUMP_RATE,
    Role.OUTLIER_FRACTION,
    Role.RESCALING,
    Role.DRIVER_RATE,
)
_LOG_BASELINES = (
    Baseline(Candidate("BM"), DIFFUSION, is_log_scale=True),
    Baseline(Candidate("BM", NOISE), NOISY_DIFFUSION, is_log_scale=True),
    Baseline(Candidate("OU"), SINGLE_OPTIMUM, is_log_scale=True),
)


def has_scale_dependent_fixed_value(fits: Iterable[Fit]) -> bool:
    """Return whether the user fixed a parameter whose value depends on the scale of the trait."""
    return any(
        fit.fixed.get(parameter.name, parameter.held) != parameter.held
        for fit in fits
        for parameter in fit.problem.parameters
        if parameter.role not in _SCALE_FREE_ROLES and parameter.name not in fit.estimate_diagnostics.inactive_optima
    )


def create_log_study(study: Study) -> Study:
    """Return the same observations on the log scale, without a root or bounds that the logarithm cannot take.

    The means of specimens stay arithmetic, so that both scales have the same data.
    """
    options = study.options
    bounds = None if isinstance(options.bounds, tuple) and options.bounds[0] <= 0 else options.bounds
    root = options.root
    if isinstance(root, np.ndarray) or (isinstance(root, tuple) and root[0] <= 0):
        root = validate_options(options.levels, None, None, None, options.stem).root
    log_options = replace(options, transform="log", bounds=bounds, root=root)
    return replace(study, records=replace(study.records, specimens=False), options=log_options)


def _compute_log_jacobian(fit: Fit) -> float:
    """Return the term that converts the log-likelihood of a fit on the log scale to a density in the trait's units.

    Ranges contribute probabilities, which need no term. Equal exact values at one point of the tree count once, and
    an observed root is conditioned on.
    """
    data = fit.problem.data
    points, first_indices = np.unique(data.tree.anchor[data.exact], return_index=True)
    exact_values = data.low[data.exact][first_indices]
    if fit.problem.root.rule is RootRule.OBSERVED:
        exact_values = exact_values[points != 0]
    return -float(exact_values.sum() + data.low[data.measured & ~data.exact].sum())


def _should_fit(baseline: Baseline, leader: Hypothesis, study: Study) -> bool:
    if baseline is NOISE_BASELINE:  # It is cheap to fit, and a note reports when it would beat BM.
        return can_add_noise(study.data)
    return baseline.hypothesis.complexity < leader.complexity and bool(study.data.measured.any())


def list_baselines(study: Study, fits: Mapping[str, Fit], criterion: str, *, tries_log_scale: bool) -> list[Baseline]:
    """Return the baselines that `fits` lack, and that could overturn their leader."""
    evidence = TraitPolicy().compute_evidence(fits, criterion)
    leader = evidence.leader
    missing = [baseline for baseline in _BASELINES if not baseline.is_covered_by(fits.values())]
    baselines = [baseline for baseline in missing if _should_fit(baseline, leader, study)]
    has_outliers = fits[evidence.get_best_model(leader)].problem.data.has_outliers
    if tries_log_scale and (leader in SKEW_SENSITIVE_HYPOTHESES or has_outliers):
        baselines += [
            baseline for baseline in _LOG_BASELINES if not baseline.candidate.suffix or can_add_noise(study.data)
        ]
    return baselines


def _resolve_candidate(baseline: Baseline, study: Study) -> Candidate:
    model, suffix = baseline.candidate.model, baseline.candidate.suffix
    needs_grid = suffix != OUTLIERS and has_ranges(study.data) and not study.options.exact
    return Candidate(GRID_MODELS[model](), suffix) if needs_grid and model in GRID_MODELS else baseline.candidate


def _fit_on_scale(study: Study, baselines: list[Baseline], search: SearchOptions, fitter: Fitter) -> dict[str, Fit]:
    candidates = {baseline.name: _resolve_candidate(baseline, study) for baseline in baselines}
    return CandidateBatch(study, candidates).run(search, fitter, ProgressMonitor()).fits


def fit_baselines(
    study: Study, baselines: Collection[Baseline], search: SearchOptions, fitter: Fitter
) -> dict[Baseline, Fit]:
    """Fit `baselines`, and omit those that fail or whose likelihood is an artifact of tied values."""
    fits = _fit_on_scale(study, [baseline for baseline in baselines if not baseline.is_log_scale], search, fitter)
    if log_baselines := [baseline for baseline in baselines if baseline.is_log_scale]:
        # The values in `fixed`, and the fits that `fitter` has cached, are on the untransformed scale.
        fits |= _fit_on_scale(create_log_study(study), log_baselines, replace(search, fixed=None), Fitter())
    usable = {name: fit for name, fit in fits.items() if not (fit.is_unbounded or fit.depends_on_ties)}
    return {baseline: usable[baseline.name] for baseline in baselines if baseline.name in usable}


def compute_log_jacobians(fits: Mapping[Baseline, Fit]) -> dict[str, float]:
    """Return the log-Jacobian of each baseline on the log scale, by model name."""
    return {baseline.name: _compute_log_jacobian(fit) for baseline, fit in fits.items() if baseline.is_log_scale}


def select_unbeaten_baselines(
    fits: Mapping[str, Fit], baseline_fits: Mapping[Baseline, Fit], criterion: str
) -> list[Baseline]:
    """Return the baselines that would replace the leader of `fits`, if all `baseline_fits` were in the table."""
    evidence = TraitPolicy().compute_evidence(fits, criterion)
    leader = evidence.leader
    # The simplest hypothesis in a table is no finding, so only a wrong scale overturns it.
    eligible_fits = {
        baseline: fit
        for baseline, fit in baseline_fits.items()
        if (baseline.is_log_scale or leader != evidence.simplest)
        and baseline.name not in fits
        and not math.isnan(compute_criterion(criterion, fit.optimum.log_likelihood, fit.k, fit.n))
    }
    all_fits = {**fits, **{baseline.name: fit for baseline, fit in eligible_fits.items()}}
    policy = TraitPolicy(log_jacobians=compute_log_jacobians(eligible_fits))
    combined = policy.compute_evidence(all_fits, criterion)
    selected = policy.select_hypothesis(combined, all_fits)
    best_model, is_simpler = combined.get_best_model(selected), selected.complexity < leader.complexity
    matching = [baseline for baseline in eligible_fits if baseline.hypothesis == selected]
    return [baseline for baseline in matching if (baseline.name == best_model if baseline.is_log_scale else is_simpler)]
