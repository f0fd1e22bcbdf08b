"""The sentences that describe one fit in a report."""

import math
from collections.abc import Iterator

from dendropy_qbd._utils.formatting import format_list, format_number, format_range, format_rounded
from dendropy_qbd.inference.driver_effects import format_driver_effect
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.inference.rates import get_rescaling_model
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.optimize.parameter_diagnosis import NEARLY_NEUTRAL

MAX_EXPONENT = 300  # Above this, the inverse transform overflows.


def get_role_names(fit: Fit, role: Role) -> list[str]:
    return [parameter.name for parameter in fit.problem.parameters if parameter.role is role]


def compute_half_life(alpha: float) -> float:
    return math.log(2) / alpha if alpha else math.inf


def format_half_life(alpha: float) -> str:
    return format_number(compute_half_life(alpha)) if alpha else "infinite"


def format_in_trait_units(fit: Fit, value: float) -> str:
    if fit.study.options.transform and abs(value) >= MAX_EXPONENT:
        return _format_with_scale(fit, value)
    return format_number(fit.study.transform.to_original_scale(value))


def _format_with_scale(fit: Fit, value: float) -> str:
    transform = fit.study.options.transform
    return f"{format_number(value)} on the {transform} scale" if transform else format_number(value)


def _format_regime_suffix(regime: str | None) -> str:
    return f" in regime {regime}" if regime else ""


def _get_reportable_values(fit: Fit, role: Role) -> dict[str, float]:
    """Return the reportable estimates with `role`, keyed by regime suffix: " in regime 1", or "" for all regimes."""
    return {
        _format_regime_suffix(parameter.regime): fit.params[parameter.name]
        for parameter in fit.problem.parameters
        if parameter.role is role and fit.estimate_diagnostics.is_reportable(parameter)
    }


def _describe_rates(fit: Fit) -> list[str]:
    if scatter := _get_reportable_values(fit, Role.SCATTER):
        return [f"The variance σ² is {format_number(*scatter.values())}."]
    rates = _get_reportable_values(fit, Role.RATE)
    if not rates:
        return []
    slowest, fastest = min(rates.values()), max(rates.values())
    contrast = f", a {format_rounded(fastest / slowest)}-fold difference" if 0 < slowest < fastest else ""
    return [f"The rate σ² is {format_list(format_number(rate) + suffix for suffix, rate in rates.items())}{contrast}."]


def _describe_heavy_tails(fit: Fit) -> Iterator[str]:
    if rate := sum(_get_reportable_values(fit, Role.JUMP_RATE).values()):
        yield f"A lineage jumps once in {format_rounded(1 / rate)} units of time, on average."
    for size in _get_reportable_values(fit, Role.JUMP_SIZE).values():
        yield f"A jump has a standard deviation of {_format_with_scale(fit, size)}."
    if fraction := sum(_get_reportable_values(fit, Role.OUTLIER_FRACTION).values()):
        yield f"About {format_rounded(100 * fraction)}% of the measurements are outliers."
    for size in _get_reportable_values(fit, Role.OUTLIER_SIZE).values():
        yield f"An outlier's further error has a standard deviation of {_format_with_scale(fit, size)}."


def _describe_zero_alphas(fit: Fit) -> list[str]:
    alphas = [parameter for parameter in fit.problem.parameters if parameter.role is Role.MEAN_REVERSION]
    return [
        f"α was fixed at 0{_format_regime_suffix(alpha.regime)}, which is Brownian motion with no optimum."
        for alpha in alphas
        if fit.fixed.get(alpha.name) == 0
    ]


def _describe_rescaling(fit: Fit) -> list[str]:
    model = get_rescaling_model(fit)
    if model is None:
        return []
    ((name, neutral),) = model.get_brownian_values(0.0).items()
    if name in fit.estimate_diagnostics.unbounded and math.isclose(fit.params[name], neutral, abs_tol=NEARLY_NEUTRAL):
        return [f"But the data show no such effect: the parameter '{name}' is {neutral:g}, as in Brownian motion."]
    if name in fit.estimate_diagnostics.weakly_bounded:
        return [f"The data barely constrain the parameter '{name}'."]
    if name in fit.estimate_diagnostics.unbounded:
        return [f"The data do not bound the parameter '{name}'."]
    return [f"The parameter '{name}' is {format_number(fit.params[name])}, where {neutral:g} would be Brownian motion."]


def _describe_unconstrained(fit: Fit) -> list[str]:
    problem, diagnostics = fit.problem, fit.estimate_diagnostics
    names = problem.select_names(~problem.get_role_mask(Role.NOISE) & ~problem.get_role_mask(Role.RESCALING))
    too_small = diagnostics.vanishing_rates
    weakly_bounded = [name for name in names if name in diagnostics.weakly_bounded]
    unbounded = [name for name in names if name in diagnostics.unbounded and name not in (*too_small, *weakly_bounded)]
    sentences = [f"{format_list(too_small)} came out too small to measure."] if too_small else []
    if unbounded:
        sentences.append(f"The data do not bound {format_list(unbounded)}.")
    if weakly_bounded:
        sentences.append(f"The data barely constrain {format_list(weakly_bounded)}.")
    return sentences


def _describe_parameters(fit: Fit) -> list[str]:
    if driver_sentence := format_driver_effect(fit):
        return [driver_sentence]
    sentences = _describe_rates(fit)
    if optima := _get_reportable_values(fit, Role.OPTIMUM):
        values_text = format_list(format_in_trait_units(fit, optimum) + suffix for suffix, optimum in optima.items())
        sentences.append(f"The optimum of {fit.study.records.name} is {values_text}.")
    if alphas := _get_reportable_values(fit, Role.MEAN_REVERSION):
        values_text = format_list(format_half_life(alpha) + suffix for suffix, alpha in alphas.items())
        height = format_number(fit.study.data.tree.depth.max())
        sentences.append(
            f"The half-life, the time to go half way there, is {values_text}, on a tree of height {height}."
        )
    if fit.estimate_diagnostics.alpha_may_be_zero:
        sentences.append("The data do not rule out α = 0, so they set no upper limit on a half-life.")
    if trends := _get_reportable_values(fit, Role.TREND):
        values_text = format_list(format_number(trend) + suffix for suffix, trend in trends.items())
        sentences.append(f"The trend per unit time is {values_text}.")
    for regime, trend in fit.estimate_diagnostics.trends.items():
        suffix = _format_regime_suffix(regime)
        sentences.append(f"The data show no optimum{suffix}, but a trend of {format_rounded(trend)} per unit time.")
    sentences += _describe_heavy_tails(fit)
    return [*sentences, *_describe_zero_alphas(fit), *_describe_rescaling(fit), *_describe_unconstrained(fit)]


def _describe_root(fit: Fit) -> str:
    root, name = fit.states.iloc[0], fit.study.records.name
    at_root = [parameter for parameter in fit.problem.parameters if parameter.name in fit.problem.optima_at_root]
    if fit.problem.root.is_at_optimum and any(map(fit.estimate_diagnostics.is_reportable, at_root)):
        return f"The root is assumed to lie at {'an' if len(fit.problem.phase_labels) > 1 else 'the'} optimum."
    if root["lower"] == root["upper"]:
        return f"At the root, {name} is taken to be {format_number(root['median'])}."
    interval = format_range(root["lower"], root["upper"])
    return f"At the root, {name} was about {format_number(root['median'])} (95% interval {interval})."


def describe_fit(fit: Fit, model_name: str | None = None) -> list[str]:
    """Return sentences on `fit`, headline first. `model_name` is its name in a comparison, if it has one."""
    name = model_name or fit.problem.name
    if fit.optimum.log_likelihood == -math.inf:
        return [f"The data are impossible under {name} at these parameters, so nothing can be estimated."]
    sentences = [f"Under {name}, {fit.study.trait_label} {fit.problem.description.definition}."]
    if fit.settings is None:
        sentences.append("The parameters were given, not estimated.")
    elif not fit.optimum.converged:
        sentences.append("The search has not converged, so do not rely on what follows.")
    return [*sentences, *_describe_parameters(fit), _describe_root(fit)]
