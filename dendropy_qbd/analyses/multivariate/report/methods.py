"""A paragraph on how several traits were fitted, for a paper."""

from itertools import compress

import numpy as np

from dendropy_qbd._utils.formatting import format_count, format_list, format_rounded
from dendropy_qbd._utils.version import __version__
from dendropy_qbd.analyses.comparison.report import describe_verdict_rule
from dendropy_qbd.data.multivariate.inputs import Inputs
from dendropy_qbd.models.hypotheses import PAINTED_REGIMES
from dendropy_qbd.models.registry import NOISE, OUTLIERS
from dendropy_qbd.optimize.multivariate.fitter import is_mixture
from dendropy_qbd.selection.evidence import CLEAR_ODDS

from ..state import MultivariateState

_MIN_REPORTED_ERROR = 0.001  # In log units. A smaller estimate is not to be trusted.
_DEFINITIONS = {
    "BM": "the traits wander at steady rates, by correlated Brownian motion (Felsenstein 1985)",
    "OU": (
        "the traits are attracted towards their optima, which are also their values at the root, by an "
        "Ornstein–Uhlenbeck process with one α (Hansen 1997)"
    ),
    "White": (
        "the species are independent draws from one multivariate normal distribution, whose covariance matrix replaces "
        "the rate matrix"
    ),
    "EB": "the whole rate matrix falls exponentially through time (Harmon et al. 2010)",
    "Lambda": "relatives share only one part, λ, of all the covariances that the tree implies (Pagel 1999)",
    "OUM": (
        "each trait has its own optimum in each painted regime, with one α, and starts at the optimum "
        "of the root's regime (Butler and King 2004)"
    ),
    "BMS": "each painted regime multiplies the whole rate matrix by its own factor (O'Meara et al. 2006)",
    "HiddenRates": (
        "lineages switch between two hidden regimes, at one rate in both directions, and each regime multiplies the "
        "whole rate matrix by its own factor"
    ),
}
_ERROR_DESCRIPTIONS = {
    NOISE: "each trait has a further, independent normal error of estimated size",
    OUTLIERS: (
        "each trait has an independent normal error of estimated size, and an estimated fraction of the species, at "
        "most a tenth, are outliers with a further error whose covariance is proportional to the rate matrix"
    ),
}


def get_base_name(name: str) -> str:
    return name.removesuffix(NOISE).removesuffix(OUTLIERS)


def _describe_data(inputs: Inputs) -> list[str]:
    sample = inputs.sample
    sentences = [
        f"We modelled the evolution of {format_list(map(inputs.format_trait, sample.traits))} in "
        f"{sample.species_count:,} taxa, on a phylogeny of {sample.tree.is_tip.sum():,} tips."
    ]
    if missing_count := int(np.isnan(sample.values[sample.measured]).sum()):
        sentences.append(f"The likelihood was integrated over {format_count(missing_count, 'missing value')}.")
    if sample.errors.any():
        has_errors = sample.errors.any(axis=0)
        is_propagated = any(inputs.transforms[trait] for trait in compress(sample.traits, has_errors))
        delta_clause = ", and carried through the transforms by the delta method" if is_propagated else ""
        sentences.append(f"The standard errors of the measurements were taken as known and independent{delta_clause}.")
    if inputs.on is not None:
        sentences.append(
            f"Each trait had its own regression on {inputs.on.text}, whose predictors were taken as exact, and the "
            "models describe the residuals."
        )
    return sentences


def _describe_models(state: MultivariateState) -> list[str]:
    names, painting = list(state.fits), state.inputs.sample.painting
    sentences = [
        f"We fitted {format_list(names)}, with a full evolutionary rate matrix, by maximum likelihood (not REML) in "
        f"dendropy-qbd {__version__}.",
        *(f"In {name} {_DEFINITIONS[name]}." for name in dict.fromkeys(map(get_base_name, names))),
        *(
            f"In a model marked {suffix}, {_ERROR_DESCRIPTIONS[suffix]}."
            for suffix in _ERROR_DESCRIPTIONS
            if any(suffix in name for name in names)
        ),
    ]
    if painting is not None and any(fit.problem.hypothesis == PAINTED_REGIMES for fit in state.fits.values()):
        sentences.append(f"The history of the painted regimes ({format_list(painting.names)}) was taken as known.")
    if errors := {name: fit.likelihood_error for name, fit in state.fits.items() if is_mixture(name)}:
        sentences.append(
            f"The likelihood of {format_list(errors)} was approximated by pruning with mixtures of normals, with an "
            f"estimated error of at most {format_rounded(max(_MIN_REPORTED_ERROR, *errors.values()))} log units."
        )
    return sentences


def _describe_outcome(state: MultivariateState) -> list[str]:
    sentences = []
    if unconverged := [name for name, fit in state.fits.items() if not fit.converged]:
        sentences.append(f"The search did not converge for {format_list(unconverged)}.")
    if state.failures:
        sentences.append(f"We could not fit {format_list(state.failures)}.")
    if len(state.fits) == 1:
        return sentences
    sentences.append(describe_verdict_rule(state.ranking.criterion_label))
    if any(OUTLIERS in name and get_base_name(name) == "BM" for name in state.fits):
        sentences.append(f"Outliers had to outweigh each simpler hypothesis the full {CLEAR_ODDS} times.")
    if any(fit.likelihood_error for fit in state.fits.values()):
        sentences.append("In that weighing, each approximate likelihood was lowered by its error.")
    if added := [name for name in state.baseline_scores if name in state.fits]:
        sentences.append(f"We added {format_list(added)} to the candidates, none of which was clearly better.")
    if beaten_baselines := [name for name in state.baseline_scores if name not in state.fits]:
        sentences.append(f"The leading model also had to beat {format_list(beaten_baselines)}.")
    if not state.verdict.is_settled:
        sentences.append(f"No winner could be named, so the choice of {state.name} is provisional.")
    return [*sentences, f"Estimates, intervals and tests are under {state.name}, and take that choice as given."]


def format_methods(state: MultivariateState, section_sentences: list[str]) -> str:
    """Format the methods paragraph, ending with `section_sentences` on the sections of the report."""
    sentences = [*_describe_data(state.inputs), *_describe_models(state), *_describe_outcome(state), *section_sentences]
    return " ".join(filter(None, sentences))
