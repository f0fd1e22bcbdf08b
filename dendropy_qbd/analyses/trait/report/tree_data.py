"""The data that `tree.js` draws: lists with an entry for each node in preorder."""

import math
from typing import TypedDict

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.formatting import format_number
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.ancestors import build_clade_table
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.inference.shifts import ShiftEvidence
from dendropy_qbd.plot import branch_colors, style

from .shifts import format_bayes_factor

_SHADE_COUNT = 32
_DIGITS = 4
_AGE_DIGITS = 6


class Coloring(TypedDict):
    title: str
    palette: list[str]
    shade: list[int]
    is_scale: bool
    labels: list[str]
    """The labels of the two ends of a continuous scale, or else of each color."""


def _round_for_json(values: ArrayLike, digits: int = _DIGITS) -> list[float | None]:
    """Round to `digits` significant digits, with None for non-finite values, which JSON cannot represent."""
    numbers = np.asarray(values, dtype=float).tolist()
    return [float(f"{number:.{digits}g}") if math.isfinite(number) else None for number in numbers]


def _build_continuous_coloring(
    title: str, fractions: Floats, colormap: mpl.colors.Colormap, end_labels: list[str]
) -> Coloring:
    palette = [to_hex(color) for color in colormap(np.linspace(0, 1, _SHADE_COUNT))]
    shade = np.rint(fractions * (_SHADE_COUNT - 1)).astype(int).tolist()
    return Coloring(title=title, palette=palette, shade=shade, is_scale=True, labels=end_labels)


def _build_categorical_coloring(title: str, shade: list[int], labels: list[str]) -> Coloring:
    palette = [to_hex(color) for color in style.get_distinct_colors(len(labels))]
    return Coloring(title=title, palette=palette, shade=shade, is_scale=False, labels=labels)


def _build_trait_coloring(fit: Fit) -> Coloring:
    medians, untransformed = fit.transformed_states["median"].to_numpy(), fit.states["median"]
    fractions = (medians - medians.min()) / (np.ptp(medians) or 1.0)
    end_labels = [format_number(untransformed.min()), format_number(untransformed.max())]
    colormap = mpl.colormaps[style.SEQUENTIAL_COLORMAP]
    return _build_continuous_coloring(fit.study.records.name, fractions, colormap, end_labels)


def _list_observations(study: Study) -> list[list[float | None] | None]:
    """List each node's untransformed value, or the endpoints of its range."""
    values = study.records.values
    return [
        _round_for_json(sorted(set(values[node]))) if node in values else None for node in range(len(study.data.tree))
    ]


def _serialize_shifts(branches: pd.DataFrame) -> dict[str, object]:
    index, directions = pd.factorize(branches["direction"].fillna(""))
    return {
        "factor": [format_bayes_factor(factor) for factor in branches["bayes_factor"]],
        **{column: _round_for_json(branches[column]) for column in ("probability", "prior")},
        "direction": {"labels": directions.tolist(), "index": index.tolist()},
        "standing_out": np.flatnonzero(branches["stands_out"].eq(True)).tolist(),
    }


def build_tree_data(fit: Fit, shifts: ShiftEvidence | None) -> dict[str, object]:
    study, states = fit.study, fit.states
    colorings = [_build_trait_coloring(fit)]
    data: dict[str, object] = {
        "trait": study.records.name,
        "parent": study.data.tree.parent.tolist(),
        "name": [label or "" for label in study.source.display_labels],
        "age": _round_for_json(build_clade_table(study.source, study.data.tree)["age"].to_numpy(), _AGE_DIGITS),
        "observed": _list_observations(study),
        **{column: _round_for_json(states[column]) for column in ("median", "lower", "upper")},
        "colourings": colorings,
    }
    if fit.problem.infers_regimes:
        probabilities = fit.marginals.compute_phase_probabilities()
        labels = [str(label) for label in fit.problem.phase_labels]
        likeliest, max_probabilities = probabilities.argmax(axis=1).tolist(), probabilities.max(axis=1)
        data["phase"] = {"labels": labels, "index": likeliest, "probability": _round_for_json(max_probabilities)}
        colorings.append(_build_categorical_coloring("likeliest regime", likeliest, labels))
    if (painting := study.painting) is not None:
        node_regimes = [int(painting.root_regime), *painting.regime[painting.offsets[2:] - 1].tolist()]
        data["regime"] = {"labels": painting.names, "index": node_regimes}
        colorings.append(_build_categorical_coloring("painted regime at the node", node_regimes, list(painting.names)))
    if shifts is not None:
        branches = shifts.branches.reindex(states.index)
        data["shift"] = {"event": shifts.terms.event.capitalize(), **_serialize_shifts(branches)}
        fractions = branch_colors.normalize_bayes_factors(branches["bayes_factor"].to_numpy())
        title, end_labels = branch_colors.format_evidence_title(shifts), list(branch_colors.SCALE_END_LABELS)
        colorings.append(_build_continuous_coloring(title, fractions, branch_colors.SHIFT_COLORMAP, end_labels))
    return data
