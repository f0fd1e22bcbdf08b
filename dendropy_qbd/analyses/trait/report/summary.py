"""The summary of a fit."""

import math
from collections import Counter
from collections.abc import Collection, Iterable

from dendropy_qbd._utils.formatting import format_number, format_range
from dendropy_qbd.data.root import Root, RootRule
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.driver_effects import summarize_driver
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.io.tables.observations import find_sampled_ancestors
from dendropy_qbd.models.parameter import Parameter, Role
from dendropy_qbd.optimize.optimum import compute_information_criteria
from dendropy_qbd.reporting.sections import Preformatted, Section, build_note_section
from dendropy_qbd.reporting.text import build_field_section

from .findings import MAX_EXPONENT, format_half_life

_KIND_DESCRIPTIONS = {
    "jump_rate": "jumps per unit time",
    "rate": "per unit time",
    "decline": "per unit time, in the log of the rate",
    "variance": "variance per unit time",
    "trend": "change per unit time",
    "probability": "probability",
}
ROLE_DESCRIPTIONS = {
    Role.JUMP_RATE: "jumps per lineage and unit time",
    Role.JUMP_SIZE: "standard deviation of one jump",
    Role.OUTLIER_FRACTION: "fraction of the measurements that are outliers",
    Role.OUTLIER_SIZE: "standard deviation of an outlier's further error",
    Role.NOISE: "standard deviation of the noise at the tips",
    Role.SWITCH: "changes of regime per lineage and unit time",
    Role.SLOPE: "for each unit of the driver",
    Role.SCATTER: "variance among the tips",
}
_NOISE_FLOOR_RTOL = 2e-3


def format_counts(counts: dict[str, int]) -> list[str]:
    return [f"{count:,} {label}" for label, count in counts.items() if count > 0]


def _format_state_counts(observed: Iterable[frozenset[str]]) -> str:
    counts = Counter(" or ".join(sorted(states)) for states in observed)
    return ", ".join(f"{states}: {count:,}" for states, count in sorted(counts.items()))


def describe_data(study: Study) -> str:
    data, is_tip = study.data, study.data.tree.is_tip
    tip_counts = {
        "measured": int((data.measured & is_tip).sum()),
        "as ranges": int((data.known & ~data.measured & is_tip).sum()),
        "missing": int((~data.known & is_tip).sum()),
    }
    ancestor_count = sum(node in study.records.values for node in find_sampled_ancestors(study.source))
    other_counts = {
        "sampled ancestor" if ancestor_count == 1 else "sampled ancestors": ancestor_count,
        "internal nodes observed": int((data.known & ~is_tip).sum()) - ancestor_count,
        f"states observed ({_format_state_counts(data.phases.values())})": len(data.phases),
        "with a standard error": int((data.known_errors > 0).sum()),
    }
    if study.driver is not None:
        other_counts[f"with the driver, {study.driver.trait_label}"] = int(study.driver.data.known.sum())
    return "; ".join([f"{is_tip.sum():,} tips: {', '.join(format_counts(tip_counts))}", *format_counts(other_counts)])


def describe_levels(study: Study) -> str:
    grid = study.data.grid
    lower, upper = map(study.transform.to_original_scale, (grid.lower, grid.upper))
    return f"{grid.levels} levels from {format_range(lower, upper)}"


def get_grid_field(study: Study, *, on_grid: bool) -> dict[str, str]:
    """Return the "Grid" field of a summary, or no field if there is no grid."""
    clauses = [describe_levels(study)] if on_grid else []
    if study.driver is not None:
        clauses.append(f"the driver has {describe_levels(study.driver)}")
    return {"Grid": "; ".join(clauses)} if clauses else {}


def get_assumption_field(study: Study, root: Root) -> dict[str, str]:
    """Return the "Assumes" field, or no field for the default root: estimated or at the optimum, with no stem."""
    is_default = root.rule in (RootRule.ESTIMATED, RootRule.OPTIMUM) and not root.stem
    return {} if is_default else {"Assumes": root.describe_assumption(study.transform)}


def _describe_parameter(study: Study, parameter: Parameter, value: float) -> str:
    if parameter.kind == "value" and study.options.transform and abs(value) < MAX_EXPONENT:
        return f"{format_number(study.transform.to_original_scale(value))} in the trait's units"
    if parameter.kind == "probability" and parameter.role is Role.RESCALING:
        return "from 0 to 1, which is Brownian motion"
    if parameter.role is Role.NOISE and math.isclose(value, study.data.ties.min_noise_sd, rel_tol=_NOISE_FLOOR_RTOL):
        return "the rounding of the values, the least that tied sisters allow" if value else "no noise at the tips"
    if parameter.role in ROLE_DESCRIPTIONS:
        return ROLE_DESCRIPTIONS[parameter.role]
    description = _KIND_DESCRIPTIONS.get(parameter.kind, "")
    if parameter.role is Role.MEAN_REVERSION:
        return f"{description}; half-life {format_half_life(value)}"
    return description


def _format_parameters(fit: Fit) -> list[str]:
    width = max(map(len, fit.problem.names), default=0)
    at_limit, flat = fit.optimum.at_limit, fit.optimum.flat
    names_by_flag: dict[str, Collection[str]] = {"fixed": fit.fixed, "at a limit": at_limit, "flat": flat}
    names_by_flag["not bounded"] = fit.estimate_diagnostics.unbounded - {*at_limit, *flat}
    lines = []
    for parameter, value in zip(fit.problem.parameters, fit.values, strict=True):
        if parameter.name in fit.estimate_diagnostics.inactive_optima:
            continue
        flags = "".join(f" [{flag}]" for flag, names in names_by_flag.items() if parameter.name in names)
        line = f"  {parameter.name:<{width}}  {value:>11.5g}  {_describe_parameter(fit.study, parameter, value)}{flags}"
        lines.append(line.rstrip())
    return lines


def _get_search_field(fit: Fit) -> dict[str, str]:
    """Return the "Search" field, or no field if the search converged. `FitResult.starts` has the details."""
    if fit.settings is None:
        return {"Search": "none: evaluated at the given parameters"}
    return {} if fit.optimum.converged else {"Search": "NOT CONVERGED; see the notes"}


def list_estimate_sections(fit: Fit, title_prefix: str = "") -> list[Section]:
    study, log_likelihood = fit.study, fit.optimum.log_likelihood
    criteria = compute_information_criteria(log_likelihood, fit.k, fit.n)
    aicc = "undefined (too few values)" if math.isnan(criteria.aicc) else f"{criteria.aicc:.2f}"
    fields = {
        "Data": describe_data(study),
        **get_grid_field(study, on_grid=fit.problem.grid is not None),
        **get_assumption_field(study, fit.problem.root),
        **_get_search_field(fit),
        "Fit": f"log-likelihood {log_likelihood:.4f}, k = {fit.k}, n = {fit.n}",
        "": f"AIC {criteria.aic:.2f}, AICc {aicc}, BIC {criteria.bic:.2f}",
    }
    if log_likelihood > -math.inf:
        root = fit.states.iloc[0]
        median, lower, upper = (format_number(root[column]) for column in ("median", "lower", "upper"))
        fields["Root"] = f"median {median}, 95% HPD {lower} to {upper}"
        if fit.problem.root.is_at_optimum:
            fields["Root"] += " (assumed to lie at the optimum)"
    fields |= fit.problem.describe_details(fit.values, study.trait_label)
    if sentence := summarize_driver(fit):
        fields["Driver"] = sentence
    scale = f", on the {study.options.transform} scale" if study.options.transform else ""
    return [
        build_field_section(f"{title_prefix}{fit.problem.name} for {study.trait_label}", fields),
        Section(list(map(Preformatted, _format_parameters(fit))), f"Parameters{scale}"),
    ]


def list_summary_sections(fit: Fit) -> list[Section]:
    return [*list_estimate_sections(fit), build_note_section([*fit.scale_notes, *fit.all_notes])]
