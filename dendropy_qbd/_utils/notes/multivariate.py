"""Notes on multivariate fits: on the comparison as a whole, on single models, and on mixture models."""

from collections.abc import Sequence

from ..formatting import format_taxon
from .estimates import UNBOUNDED_ALPHA
from .note import Note, NoteKind

_MAX_NAMED_PAIRS = 5


def _format_close_pairs(model: str, tips: Sequence[str], relatives: Sequence[str]) -> str:
    pairs = [f"{format_taxon(tip)} and {format_taxon(relative)}" for tip, relative in zip(tips, relatives, strict=True)]
    remainder = f"; and {len(pairs) - _MAX_NAMED_PAIRS:,} more pairs" if len(pairs) > _MAX_NAMED_PAIRS else ""
    return (
        f"These close relatives differ far more than their short branches allow under {model}: "
        f"{'; '.join(pairs[:_MAX_NAMED_PAIRS])}{remainder}. One such pair can determine the rates and the "
        "correlations. Check their branch lengths and values, and give se or use a model with '+noise'."
    )


CLOSE_PAIRS = NoteKind("close_pairs", _format_close_pairs)
LACKS_PREDICTORS = NoteKind(
    "lacks_predictors",
    "The fit excludes {count:,} species with a missing predictor: {tips:5}. To keep such species, make a numeric "
    "predictor one of the traits, which may have missing values.",
)
MIXTURES_EXCLUDED = NoteKind(
    "mixtures_left_out",
    "Hidden regimes and outliers were not fitted, as those models do not accept {obstacle}. {remedy}",
)
TOO_COMPLEX = NoteKind(
    "too_rich", "The models {rows} are excluded, as {count:,} values are too few for their parameters."
)
OUTLYING_SPECIES = NoteKind(
    "outlying_species",
    "Under {model}, these species are probably outliers: {tips:10}. Check their values for an error in the units, the "
    "decimal point or the name.",
)
OUTLYING_TRAIT_VALUES = NoteKind(
    "values_out_of_line",
    "Under {model}, these values are far from those predicted by the relatives and the other traits: {cells}. One "
    "wrong value can create or mask a correlation. Check them, and see whether the results hold with them set to NA.",
)
TRAIT_LOG_SCALES_PREFERRED = NoteKind(
    "traits_better_as_logs",
    "These traits fit clearly better as logarithms: {traits}. On the wrong scale, large species seem to evolve "
    "faster, which distorts the correlations and can be mistaken for regimes or outliers. Unless they are logarithms "
    "already, give them the transform 'log'.",
)
TRAIT_LOG_SCALES_SELECTED = NoteKind(
    "trait_log_scales_selected",
    "Logarithms were taken of {traits}, because they fit clearly better, and the untransformed values would give "
    "regimes or outliers. To keep the scale, give transform='none' (--transform none).",
)
COUNTED_ONCE = NoteKind(
    "counted_once",
    "These species duplicate the values of another at zero distance on the tree, and such values count once: "
    "{tips:5}. If they were measured independently, give their branches a positive length.",
)


MULTIVARIATE_NOT_CONVERGED = NoteKind(
    "row_still_rising",
    "The optimizer stopped before convergence, so the estimates and the AIC are not final. Use fewer traits, exclude "
    "those with many missing values, or choose a simpler model.",
)
NO_SHARED_SIGNAL = NoteKind(
    "no_shared_signal",
    "A model of independent species fits about as well, so these traits show no phylogenetic signal. Do not interpret "
    "the rates or the ancestral states. Check that the values are matched to the right tips.",
)


def create_unbounded_alpha_note() -> Note:
    """Create an `endless_pull` note for several traits, whose result has no `intervals()` to refer to."""
    return Note(
        "alpha is not bounded: these data set no upper limit on it, as an infinite alpha fits about as well. Do not "
        "report alpha, the half-life or the rates, which increase with alpha.",
        UNBOUNDED_ALPHA,
        {"names": ("alpha",)},
    )


INACCURATE_MIXTURE = NoteKind(
    "rough_mixture",
    "The log-likelihood may be wrong by about {error:.2g}, as there are too many regime histories to sum exactly. The "
    "verdict allows for that. Treat the estimates, and small differences from other models, as approximate.",
)
NO_OUTLYING_SPECIES = NoteKind(
    "no_outlying_species",
    "The data show no outliers: the model with '+noise' fits about as well. Do not interpret outlier_share or "
    "outlier_scale; report that model.",
)
FROZEN_REGIME = NoteKind(
    "frozen_regime",
    "The rate of the slow regime is nearly zero, so it represents species whose values are identical or nearly so. "
    "Check for copied, imputed or rounded values. Do not interpret the rates.",
)
TIED_TRAITS = NoteKind(
    "tied_traits",
    "Close relatives often have exactly the same value of {traits}, as with a count or coarse rounding. The slow "
    "regime may only mark where that trait is constant. Report regimes only if they are supported without it.",
)
MIXTURE_NOT_CONVERGED = NoteKind(
    "mixture_still_rising",
    "The optimizer stopped before convergence, so the estimates and the AIC are not final. Use fewer traits, or "
    "exclude one of two that are nearly collinear.",
)
