"""Notes on a comparison as a whole: which models it includes, how they are ranked, and its sample of trees."""

from .note import NoteKind

NOISE_MODEL_PREFERRED = NoteKind(
    "noise_would_win",
    "{model}, which is not among the candidate models, is better than all of them by {lead:.1f} in {criterion}. "
    "Measurement error can be mistaken for attraction to an optimum (alpha > 0) or for regimes, so add it, and "
    "'+noise' versions of the other models.",
)
GRID_DISCREPANCY = NoteKind(
    "grid_gap",
    "BoundedBM lies {gap:.1f} log units {side} exact BM, from the grid and its bounds alone. Compare each model on "
    "the grid with BoundedBM. To reduce the difference use more levels, a transform, se='estimate' for all models, or "
    "wider bounds.",
)
WITH_CHARACTER = NoteKind(
    "with_character",
    "Every model's likelihood includes the observed character. In single-regime and independent models it has no "
    "effect on the trait.",
)
HISTORY_KNOWN = NoteKind(
    "history_known",
    "The models with painted regimes treat the regime history as known, and count no parameters for it in k.",
)
DIFFERENT_ROOT = NoteKind(
    "other_root",
    "{row} treats the root differently from the models fitted here, which alone can change its rank: in it {root}. "
    "Give compare the same root=, or levels='exact'.",
)
LOG_SCALE_PREFERRED = NoteKind(
    "better_as_logs",
    "The values fit clearly better as logarithms, by {gain:.1f} log units under diffusion with noise, allowing for "
    "the change of scale. On the wrong scale, large species seem to evolve faster, which can be mistaken for regimes "
    "or jumps. Unless they are logarithms already, give transform='log' (--transform log).",
)
LOG_SCALE_SELECTED = NoteKind(
    "log_scale_selected",
    "Logarithms were taken, because they fit clearly better, by {gain:.1f} log units under diffusion with noise, and "
    "the untransformed values would give regimes, jumps or outliers. To keep the scale, give transform='none' "
    "(--transform none).",
)


CORRELATED_EXCLUDED = NoteKind(
    "correlated_left_out",
    "Correlated is excluded, as {obstacle}. Without it, a trait that covaries with the driver instantaneously can be "
    "mistaken for one that lags. To include it, remove such values of the trait.",
)
RANKED_BY_AIC = NoteKind("ranked_by_aic", "AICc is undefined where n <= k + 1, so the models are ranked by AIC.")
WHITE_EXCLUDED = NoteKind("white_left_out", "White is excluded, as it does not accept values given as ranges.")
WEAK_CLADES = NoteKind(
    "weak_clades", "{weak:,} of the {clades:,} clades that are drawn are in under half of the trees."
)
