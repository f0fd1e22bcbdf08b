"""Notes on parameters that are redundant, unbounded by the data, or unidentifiable on this tree."""

from ..errors import format_items
from ..formatting import format_list
from .note import NoteKind


def _format_no_mean_reversion(has_driver: bool) -> str:
    return "The data show no attraction to an optimum: alpha is estimated at zero, " + (
        "so any effect of the driver is a linear trend, of alpha times the slope per unit of the driver. Do not "
        "interpret the optimum, the slope or the lag alone."
        if has_driver
        else "so the trait follows Brownian motion. Do not interpret the optimum or the half-life; report the model "
        "without alpha, such as BM."
    )


def _create_limit_kind(kind: str, side: str, interpretation: str) -> NoteKind:
    return NoteKind(
        kind,
        f"At a limit of the search: {{names}}. The likelihood is highest at or beyond the {side} limit, so the value "
        f"{interpretation}. Do not report it; intervals() gives its other confidence limit.",
    )


def _format_steady_trend(trends: dict[str | None, float]) -> str:
    trend_list = format_list(f"{trend:.2g}{f' in {regime!r}' if regime else ''}" for regime, trend in trends.items())
    return f"Instead of an optimum, the data estimate a linear trend, per unit time, of {trend_list}."


def _format_unidentifiable_trend(names: tuple[str, ...]) -> str:
    subject = "a trend" if len(names) == 1 else "the trend that the regimes have in common, only their differences"
    return (
        f"All tips are of the same age (the tree is ultrametric), so they cannot show {subject}: a trend is confounded "
        f"with the root state. The estimate of {format_items(names)} is arbitrary or set by the bounds, as are the "
        "states of the deep nodes. Add fossils, give the root's value as root=, or use a model with no trend."
    )


# A nested model fits equally well.
NO_MEAN_REVERSION = NoteKind("no_pull", _format_no_mean_reversion)
NO_MEAN_REVERSION_IN_REGIMES = NoteKind(
    "no_pull_in_regimes",
    "The data show no attraction to an optimum (alpha is about 0) in {regimes:5}: the trait follows Brownian motion "
    "or a trend there. Do not interpret {names:5} or the half-life; compare a model with one alpha for all regimes.",
)
NO_RESCALING = NoteKind(
    "no_rescaling",
    "The data show no departure from Brownian motion in this model: {names} is estimated at the boundary where the "
    "two are the same. Report BM, which fits as well.",
)
NO_NOISE = NoteKind(
    "no_noise",
    "The data show no noise at the tips beyond any standard errors that were given: se is estimated at zero, or is "
    "too small to estimate. Report the model without noise, which fits as well.",
)
NO_JUMPS = NoteKind(
    "no_jumps",
    "The data show no jumps: the model without them fits about as well. Do not interpret jump_rate or jump_sd; report "
    "that model, such as BM or BM+noise.",
)
ONLY_JUMPS = NoteKind(
    "only_jumps",
    "Jumps explain nearly all of the change along the branches, so sigma2, the Brownian rate between them, is too "
    "small to estimate. Do not report it; intervals() gives its upper confidence limit.",
)
NO_OUTLIERS = NoteKind(
    "no_outliers",
    "The data show no outliers: the model with '+noise' fits about as well. Do not interpret outlier_share or "
    "outlier_sd; report that model.",
)
CONFOUNDED_OUTLIERS = NoteKind(
    "outliers_or_other",
    "The data cannot distinguish outliers from this model's jumps or regimes: either is sufficient, but one is "
    "needed. Do not interpret the parameters of either; report outliers alone, as in BM+outliers or OU+outliers, "
    "which is simpler.",
)
MANY_OUTLIERS = NoteKind(
    "many_outliers",
    "The proportion of outliers is estimated at a tenth, the maximum that the model allows. So these are not a few "
    "wrong values: the errors vary widely in size, or the trait jumps. Compare 'Jumps+noise', and do not report "
    "outlier_share.",
)
SIMILAR_REGIMES = NoteKind(
    "regimes_alike",
    "The data show no second regime: the fitted regimes are nearly identical. Do not interpret the differences "
    "between them; report the model with one regime, such as BM or OU.",
)
FAST_SWITCHING = NoteKind(
    "regimes_blur",
    "Transitions are so frequent that the regimes average into one, so the data show no persistent regimes. Do not "
    "interpret them; compare a model with one regime, with and without '+noise'.",
)
ONE_REGIME_FITS = NoteKind(
    "one_regime_fits",
    "One regime fits about as well, so {names} cannot be estimated from these data. Do not interpret them; report the "
    "model with one regime, such as BM or OU.",
)
RARE_REGIME = NoteKind(
    "rare_regime",
    "The data carry little information on regime {regime}: lineages are seldom in it, or change too little in it. "
    "Very different values of {names:5} fit about as well. Use intervals() for their confidence intervals, and "
    "compare a model with fewer regimes.",
)

# Parameters that the data do not bound.
FLAT = NoteKind(
    "flat",
    "The likelihood is nearly flat in {names}: very different values fit about as well. Report the confidence "
    "interval from intervals() instead of the estimate, or use a simpler model.",
)
FLAT_OPTIMA = NoteKind(
    "flat_optima",
    "The likelihood is nearly flat in {names}: very different optima fit about as well, as when a regime has little "
    "effect on the tip values, or all lineages have spent the same times in the regimes. The ancestral states there "
    "are less certain than their intervals show. Add fossils, or merge regimes.",
)
FLAT_COMPANION = NoteKind(
    "flat_companion", "{subject} are uninformative about their own rate of change, {name}. Do not interpret it."
)
TOO_SMALL = _create_limit_kind("too_small", "lower", "is too small to estimate")
TOO_LARGE = _create_limit_kind("too_large", "upper", "is too large to estimate")
AT_LOWER_LIMIT = _create_limit_kind("at_lower_limit", "lower", "is only where the optimizer stopped")
AT_UPPER_LIMIT = _create_limit_kind("at_upper_limit", "upper", "is only where the optimizer stopped")
UNBOUNDED_OPTIMUM = NoteKind(
    "lost_optimum",
    "These data cannot bound {names}: a distant optimum with alpha near 0 fits about as well. Do not report the "
    "optimum or the half-life.",
)
STEADY_TREND = NoteKind("steady_trend", _format_steady_trend)
UNBOUNDED_ALPHA = NoteKind(
    "endless_pull",
    "These data set no upper limit on {names}: an alpha so large that no phylogenetic signal remains fits about as "
    "well. Report only the lower confidence limit from intervals().",
)
FAR_OPTIMUM = NoteKind(
    "far_optimum",
    "An optimum lies far outside the data: {names:5}. No species is near it, so it represents a directional trend or "
    "rare jumps, and not a value that selection favours. Do not report it as an optimum; see intervals(), and compare "
    "a model with rates, trends or '+noise'.",
)

# Parameters that are unidentifiable given the tree or the model.
UNIDENTIFIABLE_TREND = NoteKind("hidden_trend", _format_unidentifiable_trend)
OPTIMUM_OR_ROOT = NoteKind(
    "optimum_or_root",
    "All tips are of the same age and alpha is small (the root state has a weight of {remains:.0%} in their expected "
    "values), so {names:5} cannot be estimated separately from the root state. Do not interpret the optimum or the "
    "root. Use root='optimum', give the root's value, or add fossils.",
)
STAR_TREE = NoteKind(
    "star_tree",
    "The tree is a star with tips of the same age, so only the total variance is identifiable, and not {names:5} "
    "separately. Use a resolved tree, or BM with the measured standard errors as se.",
)
WHITE_WITH_NOISE = NoteKind(
    "white_with_noise",
    "White cannot distinguish sigma2 from noise at the tips: only sigma2 + se² is identifiable. Fit it without noise.",
)
