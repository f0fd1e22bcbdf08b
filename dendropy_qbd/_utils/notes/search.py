"""Notes on an optimization that ended at no valid maximum, or at one that may be only local."""

from ..errors import format_items
from .note import NoteKind

ROUNDING_REMEDY = "Allow for the rounding: fit the model with '+noise', or give se, about 0.3 of the rounding step."


def _format_unbounded(pairs: int, traits: tuple[str, ...] = ()) -> str:
    if traits:
        return (
            f"The model can fit some values of {format_items(traits)} exactly, as when species at zero distance are "
            "equal, or few species have all these traits. The likelihood is unbounded there, so this is not a valid "
            "maximum, and it cannot be compared with other fits. Give se, or exclude one such species or trait."
        )
    cause = f"{pairs:,} pair(s) of sister tips are tied, with exactly equal values, and the" if pairs else "The"
    remedy = ROUNDING_REMEDY if pairs else "Merge that regime with another, or give se."
    return (
        f"{cause} slow rate fell to its lower limit to fit some values exactly. The likelihood is unbounded there, so "
        f"this is not a valid maximum, and it cannot be compared with other fits. {remedy}"
    )


UNBOUNDED = NoteKind("unbounded", _format_unbounded)
PLATEAU = NoteKind(
    "plateau",
    "The likelihood is on a plateau: the data show no phylogenetic signal, so the rates cannot be estimated. Do not "
    "interpret the rates or the ancestral states. Check that the values are matched to the right tips, and compare "
    "the model 'White'.",
)
NOT_CONVERGED = NoteKind(
    "still_rising",
    "The optimizer stopped before convergence, or at the edge of the valid parameter space, so the estimates and the "
    "AIC are not final. Fit again with start=result.params or more starts.",
)
UNCONFIRMED = NoteKind(
    "unconfirmed",
    "The maximum was not confirmed: only one start of the optimizer reached it, so it may be a local maximum. Fit "
    "again with starts={starts}, and see whether the log-likelihood increases.",
)
