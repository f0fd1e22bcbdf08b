"""Notes on a regression: its table, its response, and the reliability of its coefficients."""

from collections.abc import Sequence

from ..formatting import format_list, format_number, format_p_clause, format_taxon
from .note import NoteKind

NO_VALUE_EXPLANATION = (
    "A spline is limited to the fitted range, a logarithm needs values above 0, and a level must be in the fit."
)
EXCLUSION_REASON = "unbounded, or due to tied values or to slopes that happen to make a few residuals nearly equal"

_MAX_NAMED_COEFFICIENTS = 5


def _format_species(tips: Sequence[str]) -> tuple[str, str]:
    return format_list(map(format_taxon, tips)), "it" if len(tips) == 1 else "them"


def _format_influential_species(
    tips: Sequence[str], terms: Sequence[str], before: Sequence[float], after: Sequence[float]
) -> str:
    species, pronoun = _format_species(tips)
    changes = (
        f"{term} is {'significant' if without < with_all else 'no longer significant'} ({format_p_clause(without)}, "
        f"against {format_p_clause(with_all)})"
        for term, with_all, without in zip(terms, before, after, strict=True)
    )
    return (
        f"The result depends on {species}. Without {pronoun}, {format_list(changes)}. Check {pronoun}, and report both "
        "results."
    )


def _format_coefficient_shift(tips: Sequence[str], coefficient: str, before: float, after: float, errors: float) -> str:
    species, pronoun = _format_species(tips)
    return (
        f"An effect size depends on {species}. Without {pronoun}, the coefficient {coefficient} is "
        f"{format_number(after)} and not {format_number(before)}, a shift of {errors:.1f} standard errors. Check "
        f"{pronoun}, and report both results."
    )


def _format_sign_change(
    coefficients: Sequence[str],
    ours: Sequence[float],
    theirs: Sequence[float],
    model: str,
    other: str,
    tips: Sequence[str],
) -> str:
    entries = [
        f"{name} ({value:.2g}, {other_value:.2g})"
        for name, value, other_value in zip(coefficients, ours, theirs, strict=True)
    ]
    remainder = [f"{len(entries) - _MAX_NAMED_COEFFICIENTS} more"] if len(entries) > _MAX_NAMED_COEFFICIENTS else []
    count = "One coefficient changes" if len(entries) == 1 else f"{len(entries)} coefficients change"
    cause = f" The slope under {other} is driven by {_format_species(tips)[0]}. Check those data." if tips else ""
    return (
        f"{count} sign between {model} and {other}, which fits less well: "
        f"{format_list([*entries[:_MAX_NAMED_COEFFICIENTS], *remainder])}.{cause} Report that the sign depends on "
        "the model."
    )


def _format_few_origins(response: str, changes: int, trees: int) -> str:
    where = "the tree" if trees == 1 else "the median tree"
    if changes == 1:
        return (
            f"{response} requires only one change on {where} (parsimony). A trait that arose once, in one clade, is "
            "one observation, however many species have it: any other feature of that clade would explain it as "
            "well. Describe the pattern, but do not rely on the p-values."
        )
    return (
        f"{response} requires only {changes} changes on {where} (parsimony). Species that inherit one change are one "
        f"observation, so any finding depends on as few as {changes} origins or losses, and the tests have low power. "
        "Report that number, and add clades in which the trait arose independently."
    )


FEW_ORIGINS = NoteKind("few_origins", _format_few_origins)
NOISY_PREDICTOR = NoteKind(
    "noisy_predictor",
    "Close relatives differ in {predictor} as if it had noise, with a standard deviation of about {se:.2g}. If that "
    "is measurement error, it may attenuate the slope by as much as {share:.0%}, which the interval does not allow "
    "for. For a corrected slope, make a table of the two and use multivariate(tree, table, "
    '"BM+noise").slope({response!r}, {predictor!r}), with any other predictors in on=.',
)
COARSE_QUADRATURE = NoteKind(
    "coarse_sum",
    "The numerical integration of the likelihood did not converge: the last refinement changed it by {change:.2g}, "
    "and the error may be larger. That happens where terminal branches have almost no length. Lengthen those "
    "slightly, and check that the result holds.",
)
INFLUENTIAL_SPECIES = NoteKind("rests_on_species", _format_influential_species)
COEFFICIENT_SHIFT = NoteKind("moves_a_coefficient", _format_coefficient_shift)
SIGN_CHANGE = NoteKind("changes_sign", _format_sign_change)
LEGACY_FORMULA = NoteKind(
    "old_formula",
    "This regression was saved by 0.2.0, which interpreted its formula differently from R and from this version. The "
    "numbers here are the saved ones, under that interpretation. Fit it again.",
)
OTHER_LEVELS = NoteKind(
    "other_levels", "{count:,} tip(s) have none of the levels of {factor}, and are excluded: {tips:5}."
)
SINGLETON_LEVEL = NoteKind(
    "lone_level",
    "In {factor}, only one tip has the level {levels:5} ({tips:5}). Its coefficient is confounded with that species' "
    "residual, and is no evidence about the level. Merge it with another level.",
)
COLLINEAR = NoteKind(
    "collinear",
    "{one} and {other} are nearly collinear (r = {correlation:.4f}), so their effects can hardly be separated, and "
    "neither may be significant. Use one, or one and their ratio.",
)
BINARY_RESPONSE = NoteKind(
    "binary_response",
    "{response} takes only two values, but is fitted as continuous. The p-values and intervals are approximate, and "
    "predictions can fall outside those values. For a binary trait, give family='binary' (--family binary).",
)
COUNT_RESPONSE = NoteKind(
    "count_response",
    "{response} holds only whole numbers, from {least:.0f} to {most:.0f}, but is fitted as continuous. If they are "
    "counts or scores, the p-values and intervals are approximate, and predictions can be negative. For counts, give "
    "family='count' (--family count).",
)
NO_PREDICTION = NoteKind(
    "no_prediction",
    "There is no prediction for {tips:5}, whose predictors are outside the formula's domain. " + NO_VALUE_EXPLANATION,
)
NO_SIGNAL = NoteKind(
    "no_signal",
    "The residuals show no phylogenetic signal, so this is in effect a non-phylogenetic regression. The coefficients "
    "are valid, but do not interpret the rates.",
)
NO_STANDARD_ERRORS = NoteKind(
    "no_standard_errors",
    "Under {model} the coefficients have no standard errors: there are too few tips for that model, or its fit is not "
    "a maximum of the likelihood. Use a simpler model, such as BM.",
)
WEAK_REGIMES = NoteKind(
    "weak_regimes",
    "The coefficients under {model} depend on hidden regimes that the data support only weakly, and that a few very "
    "similar species could mimic. The intervals are widened to include those under one regime. Report the fit with "
    "one regime too.",
)
OVERFITTED_SLOPES = NoteKind(
    "tuned_slopes",
    "This model fits well only at slopes that happen to make a few relatives' residuals nearly equal. Such "
    "overfitting is common with many predictors on few tips, and is no evidence for the model. Use a simpler model, "
    "such as BM.",
)
DEPENDS_ON_MODEL = NoteKind(
    "depends_on_model",
    "The finding depends on the model: {dissent}, with about as good a fit. Report both, and treat it as inconclusive.",
)
