"""A paragraph on what was done, for a paper."""

from collections.abc import Callable, Sequence

from dendropy_qbd._utils.formatting import format_list, format_number
from dendropy_qbd._utils.version import __version__
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.registry import NOISE, OUTLIERS
from dendropy_qbd.optimize.profiled import needs_search
from dendropy_qbd.optimize.search.local import METHOD_DESCRIPTIONS

from .findings import get_role_names
from .summary import describe_levels

REFERENCE = (
    "Nigus, H. K., Holland, B. R. and O'Reilly, M. M. (2025). Quasi-birth-and-death processes evolving within trees: "
    "Applications to comparative phylogenetics."
)
_SOFTWARE = f"dendropy-qbd {__version__}, which builds on Nigus, Holland and O'Reilly (2025)"
ERROR_DESCRIPTIONS = {
    NOISE: "each measurement has a further normal error of estimated size",
    OUTLIERS: (
        "each measurement has a normal error of estimated size, and an estimated fraction of them, at most a tenth, "
        "are outliers with a second such error"
    ),
}


def _describe_by_group(fits: dict[str, Fit], describe: Callable[[Fit], str]) -> list[str]:
    """Return one sentence if `describe` gives the same clause for every fit, and otherwise one for each group."""
    names_by_clause: dict[str, list[str]] = {}
    for name, fit in fits.items():
        names_by_clause.setdefault(describe(fit), []).append(name)
    if len(names_by_clause) == 1:
        return [f"{clause[0].upper()}{clause[1:]}." for clause in names_by_clause if clause]
    return [f"In {format_list(names)}, {clause}." for clause, names in names_by_clause.items() if clause]


def _describe_data(study: Study) -> list[str]:
    data, records, tips = study.data, study.records, study.data.tree.is_tip
    scale = f", on the {study.options.transform} scale," if study.options.transform else ""
    sentences = [
        f"We modelled the evolution of {records.name}{scale} on a phylogeny of {tips.sum():,} tips, "
        f"{(data.known & tips).sum():,} of them with data."
    ]
    if range_count := (data.known & ~data.measured).sum():
        sentences.append(f"Of the observations, {range_count:,} entered as ranges.")
    if ancestor_count := (data.known & ~tips).sum():
        sentences.append(f"The trait was also observed at {ancestor_count:,} of the internal nodes.")
    if records.errors is None:
        sentences.append("Measurement error was normal, with one standard deviation that was a parameter.")
    elif any(records.errors.values()):
        sentences.append("The standard errors of the measurements were taken as known.")
    if records.phases:
        sentences.append(f"The likelihood included a discrete character, observed in {len(records.phases):,} taxa.")
    if (driver := study.driver) is not None:
        sentences.append(
            f"The likelihood included a driver, {driver.trait_label}, observed in {driver.data.known.sum():,} taxa. It "
            f"evolved by Brownian motion on {describe_levels(driver)}."
        )
    return sentences


def _define_model(name: str, fit: Fit) -> str:
    description = fit.problem.description
    source = f" ({description.source})" if description.source else ""
    return f"In {name} the trait {description.definition}{source}."


def _describe_models(fits: dict[str, Fit], *, is_comparison: bool) -> list[str]:
    """Describe the models. One with noise is defined by its base model, if that is among `fits`."""
    verb = "evaluated" if any(fit.settings is None for fit in fits.values()) else "fitted"
    sentences = [f"We {verb} {'' if is_comparison else 'the model '}{format_list(fits)} using {_SOFTWARE}."]
    sentences += [
        _define_model(name, fit)
        for name, fit in fits.items()
        if not (fit.study.records.suffix and name == fit.problem.name and fit.problem.model_name in fits)
    ]
    for suffix, errors in ERROR_DESCRIPTIONS.items():
        if names := [name for name, fit in fits.items() if fit.study.records.suffix == suffix]:
            are_marked = all(name == fits[name].problem.name for name in names)
            sentences.append(f"In {f'a model marked {suffix}' if are_marked else format_list(names)}, {errors}.")
    return sentences + describe_assumptions(list(fits.values()))


def describe_assumptions(fits: list[Fit]) -> list[str]:
    """Describe the lower bound on the noise, and the painted regimes."""
    sentences = []
    if min_noise := max(fit.problem.min_noise for fit in fits):
        sd = format_number(min_noise)
        sentences.append(f"As sister tips were tied, that error was kept above the rounding, a sd of {sd}.")
    paintings = (fit.problem.painting for fit in fits)
    for names in dict.fromkeys(painting.names for painting in paintings if painting is not None):
        sentences.append(f"The history of the painted regimes ({format_list(names)}) was taken as known.")
    return sentences


def _describe_grid(fit: Fit) -> str:
    if fit.problem.grid is None:
        return "the trait was treated as continuous and unbounded"
    return f"the trait was divided into {describe_levels(fit.study)}"


def _describe_root(fit: Fit) -> str:
    return fit.problem.root.describe_assumption(fit.study.transform)


def _describe_search(fit: Fit) -> str:
    settings = fit.settings
    if settings is None:
        values_text = format_list(f"{name} = {format_number(value)}" for name, value in fit.params.items())
        return f"the parameters were set to {values_text}"
    if len(settings.fixed) == len(fit.params):
        return ""
    if not needs_search(fit.problem, settings):
        return "the maximum likelihood estimates were found in closed form"
    starts_clause = "from several starts" if len(fit.optimum.starts) > 1 else "from one start"
    return (
        f"the likelihood was maximised by {METHOD_DESCRIPTIONS[settings.method]} {starts_clause} (random seed "
        f"{settings.seed}), and finished by Newton's method"
    )


def describe_fixed_parameters(fit: Fit) -> str:
    fixed = {name: value for name, value in fit.fixed.items() if name not in fit.estimate_diagnostics.inactive_optima}
    if not fixed or fit.settings is None:
        return ""
    return "we fixed " + format_list(f"{name} at {format_number(value)}" for name, value in fixed.items())


def _describe_outcome(fits: dict[str, Fit]) -> list[str]:
    sentences = []
    unbounded = [name for name, fit in fits.items() if fit.is_unbounded]
    searched = [name for name, fit in fits.items() if fit.settings is not None and name not in unbounded]
    if unconverged := [name for name in searched if not fits[name].optimum.converged]:
        sentences.append(f"The search did not converge for {format_list(unconverged)}.")
    if unbounded:
        weight_clause = ", and was given no weight" if len(unbounded) < len(fits) else ""
        sentences.append(f"The likelihood of {format_list(unbounded)} was unbounded{weight_clause}.")
    return sentences


def _describe_ancestors(name: str, fit: Fit) -> str:
    transform = fit.study.options.transform
    scale = f"on the {transform} scale and transformed back" if transform else "on the trait's own scale"
    return (
        f"Ancestral states are marginal posterior medians under {name}, with 95% highest posterior density intervals, "
        f"found {scale}. They take the tree and the parameters as known{_describe_optimum_error(fit)}."
    )


def _describe_optimum_error(fit: Fit) -> str:
    estimated = [name for name in get_role_names(fit, Role.OPTIMUM) if name not in fit.known_parameters]
    if not estimated or fit.problem.grid:
        return ""
    return f", but for the error of the estimated {'optima' if len(estimated) > 1 else 'optimum'}"


def format_methods(
    name: str, fit: Fit, compared_fits: dict[str, Fit] | None = None, selection_sentences: Sequence[str] = ()
) -> str:
    """Format the methods paragraph. The ancestors are reported under `fit`, whose model is called `name`."""
    fits = compared_fits or {name: fit}
    sentences = [
        *_describe_data(fit.study),
        *_describe_models(fits, is_comparison=compared_fits is not None),
        *_describe_by_group(fits, _describe_grid),
        *_describe_by_group(fits, _describe_root),
        *_describe_by_group(fits, _describe_search),
        *_describe_by_group(fits, describe_fixed_parameters),
        *_describe_outcome(fits),
        *selection_sentences,
        _describe_ancestors(name, fit),
    ]
    return " ".join(sentences)
