"""Which parameters differ between painted or observed regimes."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
lazy from scipy.optimize import minimize_scalar

from dendropy_qbd._utils.errors import QBDError
from dendropy_qbd._utils.formatting import format_list
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.models.hypotheses import OBSERVED_REGIMES, PAINTED_REGIMES, Hypothesis
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.optimize.fitter import Fitter

from .evidence import CLEAR_ODDS, Evidence, ModelScore
from .ranking import compute_criterion

_KNOWN_REGIMES = (PAINTED_REGIMES, OBSERVED_REGIMES)
_ROLES = (Role.RATE, Role.OPTIMUM, Role.MEAN_REVERSION, Role.TREND)
_CLEAR_MARGIN = math.log(CLEAR_ODDS)
_MAX_PROFILE_FITS = 10


def _get_regime_parameters(fit: Fit, role: Role) -> list[str]:
    parameters = fit.problem.parameters
    return [parameter.name for parameter in parameters if parameter.role is role and parameter.regime is not None]


def _get_varying_roles(fit: Fit) -> set[Role]:
    return {role for role in _ROLES if _get_regime_parameters(fit, role)}


def list_parsimonious_scores(hypothesis: Hypothesis, evidence: Evidence, fits: Mapping[str, Fit]) -> list[ModelScore]:
    """Return the model scores of `hypothesis`, best first, without any that fails to clearly beat a nested model."""
    model_scores = evidence.scores_by_hypothesis[hypothesis]
    if hypothesis not in _KNOWN_REGIMES:
        return model_scores
    roles = {entry: _get_varying_roles(fits[entry.model_name]) for entry in model_scores}
    return [
        entry
        for entry in model_scores
        if all(
            entry.score - other.score >= _CLEAR_MARGIN for other in model_scores if set() < roles[other] < roles[entry]
        )
    ]


def _is_better_than_shared_value(fit: Fit, role: Role, criterion: str) -> bool:
    """Return whether `fit` clearly beats the same model with one value of `role` for all regimes.

    No named model has one optimum and several rates, so the shared value is found by profiling.
    """
    names, data, settings = _get_regime_parameters(fit, role), fit.problem.data, fit.settings
    if settings is None or settings.fixed.keys() & names:
        return True  # The user fixed the difference, so only other models in the table can test it.
    estimates = [fit.params[name] for name in names]
    bounds = min(estimates), max(estimates)
    if role is Role.OPTIMUM:  # With a small alpha the estimates can lie far outside the data.
        bounds = float(np.nanmin(data.low)), float(np.nanmax(data.high))
    fitter = Fitter()

    def compute_loss(value: float) -> float:
        constrained = replace(settings, fixed=settings.fixed | dict.fromkeys(names, float(value)), start={})
        return -fitter.fit(fit.problem, constrained).log_likelihood

    try:
        loss = minimize_scalar(compute_loss, bounds=bounds, options={"maxiter": _MAX_PROFILE_FITS}).fun
    except QBDError:
        return False
    shared = compute_criterion(criterion, -loss, fit.k - len(names) + 1, fit.n)
    separate = compute_criterion(criterion, fit.optimum.log_likelihood, fit.k, fit.n)
    return (shared - separate) / 2 >= _CLEAR_MARGIN


def describe_regime_differences(model: str, evidence: Evidence, fits: Mapping[str, Fit], criterion: str) -> list[str]:
    """Return sentences on what differs between the regimes of `model`, if those are painted or observed."""
    fit = fits[model]
    if fit.hypothesis not in _KNOWN_REGIMES or not (varying := _get_varying_roles(fit)):
        return []
    model_scores = evidence.scores_by_hypothesis[fit.hypothesis]
    roles_by_model = {entry: _get_varying_roles(fits[entry.model_name]) for entry in model_scores}
    is_tested_by_table = len(varying) == 1 and len(evidence.weights) > 1

    def must_differ(role: Role) -> bool:
        best_with = max(entry.score for entry in model_scores if role in roles_by_model[entry])
        if any(best_with - entry.score < _CLEAR_MARGIN for entry in model_scores if role not in roles_by_model[entry]):
            return False
        return is_tested_by_table or _is_better_than_shared_value(fit, role, criterion)

    differing = [role for role in _ROLES if role in varying and must_differ(role)]
    if not differing:
        return ["The data do not clearly show which parameter differs between the regimes."]
    subject = format_list(f"the {role.value}" for role in differing)
    sentences = [f"{subject.capitalize()} {'differs' if len(differing) == 1 else 'differ'} between the regimes."]
    for role in (Role.RATE, Role.OPTIMUM):
        if role in differing:
            continue
        if any(roles >= {role, *differing} for roles in roles_by_model.values()):
            sentences.append(f"The data do not clearly show that the {role.value} does.")
        else:
            suggested_model = "OUMV" if fit.hypothesis == PAINTED_REGIMES else "HiddenRegimes"
            sentences.append(f"To test whether the {role.value} does too, add the model {suggested_model!r}.")
    return sentences
