"""Notes on artifacts of a fit: the grid, the bounds, tied values, an extrapolated root and suspect values."""

from collections.abc import Sequence

from ..formatting import format_list, format_number, format_taxon
from .note import NoteKind
from .search import ROUNDING_REMEDY


def _format_coarse_grid(error: float, has_driver: bool) -> str:
    remedy = (
        "more levels, or '+noise'" if has_driver else 'levels="exact", or more levels for a model that needs a grid'
    )
    return (
        f"Discretization on the grid changes this fit's log-likelihood by about {error:,.1f}: the levels are too "
        "coarse for the differences between close relatives. That can bias the rates and the model comparison. Use "
        f"{remedy}."
    )


def _format_ties(pairs: int, gain: float, has_noise: bool) -> str:
    remedy = "The noise is too small to prevent that. Let it be estimated." if has_noise else ROUNDING_REMEDY
    return (
        f"{pairs:,} pair(s) of sister tips are tied, with exactly equal values, probably from rounding. The slow rate "
        f"may be an artefact of the ties: it gains up to {gain:,.1f} log units from them. {remedy}"
    )


def _format_root_outside(is_held: bool) -> str:
    constraint = ", where only the bounds constrain it" if is_held else ""
    return (
        f"The root is estimated outside the range of the data{constraint}. It is an extrapolation of the model, so do "
        "not rely on the ancestral states of the deep nodes. Add fossils or give root= a plausible range; in a model "
        "with optima, try root='optimum'."
    )


COARSE_GRID = NoteKind("coarse_grid", _format_coarse_grid)
COARSE_DRIVER = NoteKind(
    "coarse_driver",
    "Discretizing the driver changes the log-likelihood by about {error:,.1f}, as its levels are too coarse for the "
    "differences between close relatives. The error is nearly the same in every model, but can bias sigma2_driver. "
    "Give the Driver more levels, narrower bounds or an se.",
)
CROWDED_LEVELS = NoteKind(
    "crowded",
    "{held} of the {total} values fall in just {few} of the {levels} levels, so the grid hides most of their "
    "differences. If the trait is skewed use a transform such as 'log'; otherwise use more levels or narrower bounds.",
)
DEPENDS_ON_BOUNDS = NoteKind(
    "rests_on_bounds",
    "This fit depends on its bounds: without them, its log-likelihood would change by {error:,.1f}. Unless they are "
    'real limits of the trait, the estimates are an artefact. Widen the bounds, or use levels="exact".',
)
ROOT_OUTSIDE = NoteKind("root_outside", _format_root_outside)
ROOT_ON_BOUNDS = NoteKind(
    "root_on_bounds",
    "The root state is constrained by the bounds, so its estimate and those of the deep nodes depend on them. Unless "
    "they are real limits of the trait, widen the bounds.",
)
TIES = NoteKind("ties", _format_ties)
UNRESOLVED = NoteKind(
    "unresolved",
    "At these parameters the exact engine could not resolve the likelihood: its last refinement changed it by "
    "{change:.2g}, and the error may be larger. The regimes differ too sharply for these branch lengths, or a value "
    "is extreme. Check for outliers, or allow for measurement error with se.",
)


_MAX_NAMED_TIPS = 5


def _format_deviations(tips: Sequence[str], values: Sequence[float], expected: Sequence[float]) -> str:
    entries = [
        f"{format_taxon(tip)} ({format_number(value)}, where its relatives predict about "
        f"{format_number(float(f'{expected_value:.3g}'))})"
        for tip, value, expected_value in zip(tips, values, expected, strict=True)
    ]
    omitted_count = len(entries) - _MAX_NAMED_TIPS
    return format_list([*entries[:_MAX_NAMED_TIPS], *([f"{omitted_count:,} more"] if omitted_count > 0 else [])])


def _format_outlying_values(tips: Sequence[str], values: Sequence[float], expected: Sequence[float]) -> str:
    count, pronoun = (
        ("One value is an outlier", "it") if len(tips) == 1 else (f"{len(tips):,} values are outliers", "them")
    )
    return (
        f"{count}: {_format_deviations(tips, values, expected)}. Check {pronoun} for an error in the units, the "
        "decimal point or the name. influence() has the details."
    )


def _format_influential_values(
    tips: Sequence[str], values: Sequence[float], expected: Sequence[float], left: str
) -> str:
    count, pronoun = ("one value", "it") if len(tips) == 1 else (f"{len(tips)} values", "them")
    return (
        f"The finding depends on {count}: {_format_deviations(tips, values, expected)}. Without {pronoun}, the "
        f"simplest hypothesis that fits is {left}. Check {pronoun}, and report both results."
    )


OUTLYING_VALUES = NoteKind("out_of_line", _format_outlying_values)
INFLUENTIAL_VALUES = NoteKind("rests_on_few", _format_influential_values)
